"""G-BM3D's first step: all groups side by side as one volume, filtered by a wavelet transform."""

import math

import numpy as np
import torch
from torch import Tensor

from .aggregation import Aggregator
from .bases import wavelet_level
from .extraction import PatchExtractor
from .geometry import Grid, Matches, Shape
from .matching import FFTMatcher
from .precision import Constant, Stage, matmul, table
from .spectrum import FLOOR, along_axes, response
from .step import Inputs, Step
from .threshold import HardThreshold

# A level is a banded matrix: HOP outputs come from the same HOP inputs and MARGIN on each side.
HOP, MARGIN = 4, 4


@table
def _band_responses(level: int, count: int) -> np.ndarray:
    """From lags to the variance in a level's low and high band, over that of white noise."""
    rows = np.eye(32 << level)
    for done in range(level + 1):
        length = len(rows) >> done
        rows[:length] = wavelet_level("bior1.5", length) @ rows[:length]
    return np.concatenate([response(row / np.linalg.norm(row), count) for row in rows[[8, 24]]])


class VolumeWavelet(Stage):
    """A circular multi-level transform of (..., H, W, K): bior1.5 across the image, Haar along K.

    Each level interleaves its bands, low-pass at the even indices, and the next level
    transforms the entries that are low-pass along all three axes.

    Args:
        levels: H and W must be multiples of ``2 ** (levels + 1)``, and K of ``2 ** levels``.
    """

    settings = ("levels",)

    def __init__(self, levels: int = 3) -> None:
        super().__init__()
        self.levels = levels
        size = HOP + 4 * MARGIN
        matrix = wavelet_level("bior1.5", size)[np.arange(size).reshape(2, -1).T.ravel()]
        band = np.s_[2 * MARGIN : -2 * MARGIN, MARGIN:-MARGIN]
        self.analysis = Constant(matrix[band].T)
        self.synthesis = Constant(np.linalg.inv(matrix)[band].T)
        self.haar = Constant(wavelet_level("haar", 2))  # its own inverse

    def forward(self, volume: Tensor) -> list[Tensor]:
        """The levels from the finest, then the approximation."""
        bands = []
        for _ in range(self.levels):
            bands.append(self._level(volume, self.analysis))
            volume = bands[-1][..., ::2, ::2, ::2]
        return [*bands, volume]

    def inverse(self, bands: list[Tensor]) -> Tensor:
        """The volume."""
        volume = bands[-1]
        for level in reversed(bands[:-1]):
            level = level.clone()
            level[..., ::2, ::2, ::2] = volume
            volume = self._level(level, self.synthesis)
        return volume

    def _level(self, x: Tensor, band: Constant) -> Tensor:
        x = matmul(x.reshape(-1, 2), self.haar.like(x)).view(x.shape)
        matrix = band.like(x).T
        for axis in (-3, -2):
            wrapped = torch.cat(
                [x.narrow(axis, -MARGIN, MARGIN), x, x.narrow(axis, 0, MARGIN)], axis
            )
            spans = wrapped.flatten(axis + 1).unfold(-2, HOP + 2 * MARGIN, HOP)
            x = matmul(matrix, spans.mT).view(x.shape)
        return x


class VolumeStep(Step):
    """Global volume thresholding (Sanders and Larkin, section 3).

    The reference blocks tile the image, and each one's matches are stacked behind it.

    Args:
        matcher, extractor, transform, shrink, aggregator: The stages. Each can be replaced.
        level_factors: The threshold of each level from the finest, relative to the stage's own.
        spins: Average over this many circular shifts of the volume (eq. 19).
        shifts: Repeat with the blocks moved by each of these (eq. 24).
    """

    settings = ("level_factors", "spins", "shifts")

    def __init__(
        self,
        matcher: FFTMatcher,
        extractor: PatchExtractor,
        transform: VolumeWavelet,
        shrink: HardThreshold,
        aggregator: Aggregator,
        *,
        level_factors: tuple[float, ...],
        spins: int = 2,
        shifts: tuple[int, ...] = (0, 4),
    ) -> None:
        super().__init__(matcher, extractor, transform, shrink, aggregator, shifts=shifts)
        cell = 1 << transform.levels
        if any(p % (2 * cell) for p in matcher.patch_size) or matcher.group_size % cell:
            raise ValueError(
                f"{transform.levels} levels need patch_size a multiple of {2 * cell} and "
                f"group_size one of {cell}, got {matcher.patch_size} and {matcher.group_size}"
            )
        if matcher.step != matcher.patch_size:
            raise ValueError(f"blocks must tile the image: step {matcher.step} is not patch_size")
        if not 1 <= spins <= cell:
            raise ValueError(f"spins must lie between 1 and {cell}, got {spins}")
        self.level_factors, self.spins = level_factors, spins

    @property
    def follows_offset(self) -> bool:
        return True  # the approximation band is never shrunk

    @property
    def margin(self) -> int:
        """A filtered voxel depends on voxels less than this far away."""
        return (MARGIN + 1) << len(self.level_factors)

    @property
    def context(self) -> int:
        return -(-self.margin // min(self.layout.patch_size))

    @property
    def spectrum_shape(self) -> Shape:
        return len(self.level_factors), 2, 2

    def variances(self, lags: Tensor) -> Tensor:
        """(B, C, levels, 2, 2) the noise in each band, over sigma²."""
        bands = [
            along_axes(lags, [_band_responses(lags, level, n) for n in lags.shape[2:]])
            for level in range(len(self.level_factors))
        ]
        return torch.stack(bands, 2).clamp_min(FLOOR)

    def floats_per_reference(self, inputs: Inputs) -> int:
        voxels = math.prod(self.layout.patch_size) * self.layout.group_size
        return inputs.noisy.shape[1] * 10 * self.spins * voxels

    def filter(
        self,
        noisy: Tensor,
        pilot: Tensor | None,
        sigma: Tensor,
        spectrum: Tensor | None,
        local: Tensor | None,
        matches: Matches,
        grid: Grid,
        core: tuple[slice, ...],
    ) -> tuple[Tensor, Tensor]:
        patch, context = self.layout.patch_size, self.context
        blocks = self.extractor(noisy, matches).unflatten(2, grid.shape)  # (B, C, Y, X, K, P)
        # The transform is circular. Surrounding the tile with its neighbours, or with its edge
        # blocks where the image ends, keeps the wrap away from the blocks that count.
        for axis, own in enumerate(core, 2):
            index = torch.arange(own.start - context, own.stop + context, device=noisy.device)
            index = index.clamp(0, blocks.shape[axis] - 1)
            blocks = blocks.index_select(axis, index)
            if local is not None:  # a block's noise is that around its reference
                side = patch[axis - 2]
                pixels = index[:, None] * side + torch.arange(side, device=noisy.device)
                local = local.index_select(axis, pixels.flatten() + grid.start[axis - 2])
        volume = (
            blocks.unflatten(-1, patch).permute(0, 1, 2, 5, 3, 6, 4).flatten(4, 5).flatten(2, 3)
        )

        axes = (-3, -2, -1)
        bands = self.transform(
            torch.stack([volume.roll((h,) * 3, axes) for h in range(self.spins)])
        )
        if local is not None:
            local = torch.stack([local.roll((h, h), (-2, -1)) for h in range(self.spins)])
        for level, factor in enumerate(self.level_factors):
            noise = factor * sigma[..., None, None]
            if spectrum is not None:
                cells = [n // 2 for n in bands[level].shape[-3:-1]]
                noise = noise * spectrum[:, :, level].sqrt().tile(cells)
            if local is not None:
                corners = local[..., :: 2 << level, :: 2 << level].sqrt()
                noise = noise * corners.repeat_interleave(2, -1).repeat_interleave(2, -2)
            shrunk = self.shrink(bands[level], noise[..., None], None)
            bands[level] = shrunk if isinstance(shrunk, Tensor) else shrunk[0]
        spun = self.transform.inverse(bands).unbind()
        volume = torch.stack([v.roll((-h,) * 3, axes) for h, v in enumerate(spun)]).mean(0)

        blocks = volume.unflatten(3, (-1, patch[1])).unflatten(2, (-1, patch[0]))
        blocks = blocks[:, :, context:-context, :, context:-context].permute(0, 1, 2, 4, 6, 3, 5)
        position = matches.position.unflatten(1, grid.shape)[:, core[0], core[1]].flatten(1, 2)
        groups = blocks.flatten(-2).flatten(2, 3)
        sums: tuple[Tensor, Tensor] = self.aggregator(
            groups, Matches(position), noisy.shape[2:], None, sigma
        )
        return sums
