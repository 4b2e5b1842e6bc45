""":func:`~torchbm3d.tensors.components.convert` in one pass over up to three channels."""

import functools

import numpy as np
import torch
from torch import Tensor

from ...tensors.components import Conversion
from .compiler import Kernel
from .threads import Phase, share, take
from .translation import Constants, Pointer, unrolled

PIECE = 1 << 15  # pixels in a job
PIECES = 16  # that are worth another thread


def convert(x: Tensor, conversion: Conversion) -> Tensor:
    """For (B, C, *spatial), with a matrix (B, C, C) if there is one."""
    offset, scale, matrix, back = conversion
    if matrix is None and not any(offset.tolist()) and {*scale.tolist()} == {1}:
        return x.resolve_neg().contiguous()
    values = x.resolve_neg().contiguous().numpy()
    ends = np.empty((len(values), 2), values.dtype)
    ends[:, 0], ends[:, 1] = offset.numpy(), scale.numpy()
    y, mixed = x.new_empty(values.shape), 0 if matrix is None else values.shape[1]
    weights = np.empty((len(x), mixed, mixed), values.dtype)
    weights[...] = 0 if matrix is None else matrix.numpy()
    pixels, kernel = values[0].size // max(mixed, 1), _kernel(mixed, values.dtype)
    arguments = values, y.numpy(), pixels, ends, weights, back
    threads = min(torch.get_num_threads(), -(-values.size // (PIECE * PIECES)))
    share([Phase(kernel, 0, len(x) * -(-pixels // PIECE), arguments)], threads)
    return y


@functools.cache
def _kernel(mixed: int, dtype: np.dtype) -> Kernel:
    return Kernel(convert_pieces, mixes=mixed > 0, channels=max(mixed, 1))


def convert_pieces(
    c: Constants,
    queue: Pointer,
    _: Pointer,
    x: Pointer,
    y: Pointer,
    pixels: int,
    ends: Pointer,
    weights: Pointer,
    back: bool,
) -> None:
    pieces = -(-pixels // PIECE)
    while (job := take(queue)) >= 0:
        sample, first = job // pieces, job % pieces * PIECE
        source = x + (sample * c.channels * pixels + first)
        offset, scale = ends[2 * sample], ends[2 * sample + 1]
        for k in range(sample * c.channels, (sample + 1) * c.channels):
            row, target = weights + k * c.channels, y + (k * pixels + first)
            for at in range(min(PIECE, pixels - first)):
                total = source[at] if back else (source[at] - offset) * scale
                if c.mixes:
                    total *= row[0]
                    for channel in unrolled(1, c.channels):
                        value = source[channel * pixels + at]
                        total += (value if back else (value - offset) * scale) * row[channel]
                target[at] = total / scale + offset if back else total
