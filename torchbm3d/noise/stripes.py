"""Banding: an offset for each row or column, as a sensor's readout adds it."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ..estimation.banding import row_offsets
from ..estimation.sampling import sample_columns, sample_rows
from ..pipeline.options import CallOptions
from ..tensors.filling import box_sum
from ..tensors.ranges import Extremes
from .correction import Correction


class Stripes(Correction):
    """Denoises an image in which each row or each column has a random offset of its own.

    The offsets are found in each channel and slice, and subtracted. What is unlike them stays: a
    horizon, a single line, a fence that repeats, and slow changes of brightness.

    Args:
        denoiser: Any of the models, or a noise model around one.
        axis: -2 for an offset in each row, and -1 for each column; or the same counted from the
            first spatial axis, as 0 and 1 in an image. If not given, whichever is found.
    """

    margin = 2

    def __init__(self, denoiser: Callable[..., Tensor], axis: int | None = None) -> None:
        super().__init__(denoiser)
        rows, columns = self.ndim - 2, self.ndim - 1
        if axis not in (None, -2, -1, rows, columns):
            raise ValueError(
                f"axis must be -2 or {rows} for rows, or -1 or {columns} for columns, got {axis!r}"
            )
        self.axis = None if axis is None else int(axis) % self.ndim - self.ndim

    def extra_repr(self) -> str:
        return f"axis={self.axis}"

    def _corrected(
        self, x: Tensor, denoise: Callable[[Tensor], Tensor], options: CallOptions, span: Extremes
    ) -> Tensor:
        low, high = map(self._spread, span)
        # Where the sensor was saturated, or the background blanked, there are no stripes.
        extreme = (x == low) | (x == high)
        valid = ~(extreme & (box_sum(extreme.to(x.dtype), self.margin, 2) > 2 * self.margin + 1))
        valid = valid if options.mask is None else valid & options.mask
        y = x
        for axis, sample in ((-2, sample_rows), (-1, sample_columns)):
            if self.axis in (None, axis):
                readings = (sample, x.detach()), (sample, valid)
                found = options.stats.decide(partial(_offsets, axis), *readings)
                y = y - options.stats.part(found)
        return denoise(y.clamp(low, high).where(valid, x))


def _offsets(axis: int, lines: Tensor, valid: Tensor) -> Tensor:
    """One for each line along this axis, to broadcast over the image."""
    found = row_offsets(lines.movedim(axis, -2), valid.movedim(axis, -2))
    return found[..., None].movedim(-2, axis)
