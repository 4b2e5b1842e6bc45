"""G-BM3D's first step: all groups side by side as one stack, filtered by a wavelet transform."""

import numpy as np
import torch
from torch import Tensor

from ..tensors.bases import wavelet_octave
from ..tensors.geometry import Shape
from ..tensors.precision import Constant, matmul, table
from ..tensors.spectrum import FLOOR, along_axes, response
from .aggregation import Aggregator
from .base import Stage
from .extraction import PatchExtractor
from .framing import Sums
from .groups import Matches
from .matching import FFTMatcher
from .step import STAGES, Step, StepInputs
from .threshold import HardThreshold

# An octave is a banded matrix: HOP outputs come from the same HOP inputs and MARGIN on each side.
HOP, MARGIN = 4, 4


@table
def _band_responses(octave: int, count: int) -> np.ndarray:
    """From lags to the variance in an octave's low and high band, over that of white noise."""
    rows = np.eye(32 << octave)
    for done in range(octave + 1):
        length = len(rows) >> done
        rows[:length] = wavelet_octave("bior1.5", length) @ rows[:length]
    return np.concatenate([response(row / np.linalg.norm(row), count) for row in rows[[8, 24]]])


class StackWavelet(Stage):
    """A circular transform of (..., H, W, K): bior1.5 across the image, Haar along K.

    Each octave interleaves its bands, low-pass at the even indices, and the next octave
    transforms the entries that are low-pass along all three axes.

    Args:
        octaves: H and W must be multiples of ``2 ** (octaves + 1)``, and K of ``2 ** octaves``.
    """

    settings = ("octaves",)

    def __init__(self, octaves: int = 3) -> None:
        super().__init__()
        self.octaves = octaves
        size = HOP + 4 * MARGIN
        matrix = wavelet_octave("bior1.5", size)[np.arange(size).reshape(2, -1).T.ravel()]
        band = np.s_[2 * MARGIN : -2 * MARGIN, MARGIN:-MARGIN]
        self.analysis = Constant(matrix[band].T)
        self.synthesis = Constant(np.linalg.inv(matrix)[band].T)
        self.haar = Constant(wavelet_octave("haar", 2))  # its own inverse

    def forward(self, stack: Tensor) -> list[Tensor]:
        """The octaves from the finest, then the approximation."""
        bands = []
        for _ in range(self.octaves):
            bands.append(self._octave(stack, self.analysis))
            stack = bands[-1][..., ::2, ::2, ::2]
        return [*bands, stack]

    def inverse(self, bands: list[Tensor]) -> Tensor:
        """The stack."""
        stack = bands[-1]
        for octave in reversed(bands[:-1]):
            octave = octave.clone()
            octave[..., ::2, ::2, ::2] = stack
            stack = self._octave(octave, self.synthesis)
        return stack

    def _octave(self, x: Tensor, band: Constant) -> Tensor:
        x = matmul(x.reshape(-1, 2), self.haar.like(x)).view(x.shape)
        matrix = band.like(x).T
        for axis in (-3, -2):
            ends = x.narrow(axis, -MARGIN, MARGIN), x.narrow(axis, 0, MARGIN)
            wrapped = torch.cat([ends[0], x, ends[1]], axis)
            spans = wrapped.flatten(axis + 1).unfold(-2, HOP + 2 * MARGIN, HOP)
            x = matmul(matrix, spans.mT).view(x.shape)
        return x


class StackStep(Step):
    """Global volume thresholding (Sanders and Larkin, section 3).

    The reference blocks tile the image, and each one's matches are stacked behind it.

    Args:
        matcher, extractor, transform, shrink, aggregator: The stages. Each can be replaced.
        octave_factors: The threshold of each octave from the finest, relative to the stage's own.
        spins: Average over this many circular shifts of the stack (eq. 19).
        shifts: Repeat with the blocks moved by each of these (eq. 24).
    """

    settings = (*STAGES, "octave_factors", "spins", "shifts")

    def __init__(
        self,
        matcher: FFTMatcher,
        extractor: PatchExtractor,
        transform: StackWavelet,
        shrink: HardThreshold,
        aggregator: Aggregator,
        *,
        octave_factors: tuple[float, ...],
        spins: int = 2,
        shifts: tuple[int, ...] = (0, 4),
    ) -> None:
        super().__init__(matcher, extractor, transform, shrink, aggregator, shifts=shifts)
        cell = 1 << transform.octaves
        if any(p % (2 * cell) for p in matcher.patch_size) or matcher.group_size % cell:
            raise ValueError(
                f"{transform.octaves} octaves need patch_size a multiple of {2 * cell} and "
                f"group_size one of {cell}, got {matcher.patch_size} and {matcher.group_size}"
            )
        if matcher.step != matcher.patch_size:
            raise ValueError(f"blocks must tile the image: step {matcher.step} is not patch_size")
        if not 1 <= spins <= cell:
            raise ValueError(f"spins must lie between 1 and {cell}, got {spins}")
        self.octave_factors, self.spins = tuple(map(float, octave_factors)), spins

    @property
    def follows_offset(self) -> bool:
        return True  # the approximation band is never shrunk

    @property
    def context(self) -> int:
        margin = (MARGIN + 1) << len(self.octave_factors)  # how far the wavelet reaches
        return -(-margin // min(self.layout.patch_size))

    def variances(self, lags: Tensor) -> Tensor:
        """(B, C, octaves, 4) the noise in each band across the image, over sigma²."""
        bands = [
            along_axes(lags, [_band_responses(lags, octave, n) for n in lags.shape[2:]])
            for octave in range(len(self.octave_factors))
        ]
        return torch.stack(bands, 2).flatten(3).clamp_min(FLOOR)

    def filter(self, inputs: StepInputs, matches: Matches, count: Shape) -> Sums:
        """``matches`` has ``context`` more blocks on every side, where the wavelet wraps round."""
        context, axes = self.context, (-3, -2, -1)
        wide = tuple(n + 2 * context for n in count)
        stack = self._stacked(inputs.noisy, matches, wide)
        spun = [stack.roll((h,) * 3, axes) for h in range(self.spins)]
        bands = self.transform(torch.stack(spun))
        local = inputs.local
        if local is not None:  # a block's noise is that around its reference
            local = self._stacked(local, Matches(matches.position[:, :, :1]), wide)[..., 0]
            local = torch.stack([local.roll((h, h), (-2, -1)) for h in range(self.spins)])
        deviation = self.deviation(inputs).expand(-1, -1, len(self.octave_factors), -1)
        for octave, factor in enumerate(self.octave_factors):
            noise = factor * deviation[:, :, octave, None]
            if inputs.spectrum is not None:
                cells = [n // 2 for n in bands[octave].shape[-3:-1]]
                noise = noise.view(*noise.shape[:2], 2, 2).tile(cells)
            if local is not None:
                corners = local[..., :: 2 << octave, :: 2 << octave].sqrt()
                noise = noise * corners.repeat_interleave(2, -1).repeat_interleave(2, -2)
            shrunk = self.shrink(bands[octave], noise[..., None], None)
            bands[octave] = shrunk if isinstance(shrunk, Tensor) else shrunk[0]
        spun = self.transform.inverse(bands).unbind()
        stack = torch.stack([v.roll((-h,) * 3, axes) for h, v in enumerate(spun)]).mean(0)

        own = slice(context, -context)
        blocks = stack.unflatten(3, (wide[1], -1)).unflatten(2, (wide[0], -1))[:, :, own, :, own]
        groups = blocks.permute(0, 1, 2, 4, 6, 3, 5).flatten(-2).flatten(2, 3)
        matches = Matches(matches.position.unflatten(1, wide)[:, own, own].flatten(1, 2))
        sums: Sums = self.aggregator(groups, matches, inputs.noisy.shape[2:], None, inputs.sigma)
        return sums

    def _stacked(self, image: Tensor, matches: Matches, count: Shape) -> Tensor:
        """(B, C, H, W, K): the blocks side by side, each with its matches behind it."""
        blocks = self.extractor(image, matches).unflatten(2, count)
        blocks = blocks.unflatten(-1, self.layout.patch_size).permute(0, 1, 2, 5, 3, 6, 4)
        stack: Tensor = blocks.flatten(4, 5).flatten(2, 3)
        return stack
