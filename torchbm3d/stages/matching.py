"""Block matching: for each reference patch, the most similar patches near it."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors import geometry
from ..tensors.bases import separable
from ..tensors.geometry import PerAxis, Shape, last_axes, per_axis, positions, sliding, spread
from ..tensors.precision import Constant, matmul, table
from ..tensors.tracing import can_branch
from .base import Stage
from .groups import Grid, Matches

# Lebrun's second regime starts above sigma 40; the margin absorbs the rounding of 40 / 255 * 255.
STRONG_NOISE = 40.001


def moments(x: Tensor, patch_size: Shape) -> tuple[Tensor, Tensor]:
    """The mean of the patch at every position, and its sum of squares about that mean."""
    mean, energy, count = x, None, 1
    for axis, size in enumerate(patch_size, 2):  # axis by axis, no large squares cancel
        parts = mean.unfold(axis, size, 1).movedim(-1, 0).contiguous()
        mean = parts.mean(0)
        scatter = (parts - mean).square().sum(0) * count
        energy = scatter if energy is None else scatter + energy.unfold(axis, size, 1).sum(-1)
        count *= size
    assert energy is not None
    return mean, energy


@table
def _patch_matrices(transform: str, patch_size: Shape) -> np.ndarray:
    return np.stack(separable(transform, patch_size)).swapaxes(1, 2)


def prefiltered(guide: Tensor, limit: Tensor, transform: str, patch_size: Shape) -> Tensor:
    """Every patch without its coefficients below ``limit`` (B, C), as (B, C * P, *positions)."""
    analysis, synthesis = _patch_matrices(guide, transform, patch_size).unbind()
    spectra = matmul(sliding(guide, patch_size).flatten(guide.ndim).contiguous(), analysis)
    spectra = spectra * (spectra.abs() > spread(limit, spectra))
    return matmul(spectra, synthesis).real.movedim(-1, 2).flatten(1, 2)


def window_offsets(window: Shape, radius: Shape) -> np.ndarray:
    """(candidates, axes) from a reference to each of its candidates."""
    return np.indices(window).reshape(len(window), -1).T - radius


class FFTMatcher(Stage):
    """Groups patches by squared distance, computed as a correlation in the Fourier domain.

    ``|r - q|² = |r|² + |q|² - 2 r·q``, and the products ``r·q`` for all ``q`` in a search window
    are one cross-correlation (Sanders and Larkin, Theorem 1). Channels are summed.

    Args:
        patch_size: An integer for square patches, or one for each of 2 or 3 axes.
        step: The spacing of reference patches, from 1 to ``patch_size``.
        search_radius: The largest offset of a candidate.
        group_size: Members of a group, the reference included.
        even_window: Drop the offset ``+search_radius``, as G-BM3D does.
        max_distance: Members further than this mean squared difference are left out, and the
            group is rounded down to a power of two. A pair gives the values up to sigma 40 and
            above it. Both are meant for data on the 8-bit scale.
        prefilter: Above sigma 40, compare patches after zeroing their coefficients below this
            many sigma (Lebrun, section 2.2).
        prefilter_transform: The transform in which that happens.
        penalty: A table shaped like the search window, added to the squared distances in units
            of the noise's variance.

    Example:
        >>> matches = FFTMatcher(8, step=4, search_radius=5)(torch.rand(2, 1, 16, 20))
        >>> matches.position.shape
        torch.Size([2, 12, 16, 2])
    """

    settings: tuple[str, ...] = ("patch_size", "step", "search_radius", "group_size", "even_window")
    settings += ("max_distance", "prefilter", "prefilter_transform", "penalty")
    frames = 0  # that are searched along the motion

    def __init__(
        self,
        patch_size: PerAxis = 8,
        *,
        step: PerAxis = 3,
        search_radius: PerAxis = 19,
        group_size: int = 16,
        even_window: bool = False,
        max_distance: float | tuple[float, float] | None = None,
        prefilter: float | None = None,
        prefilter_transform: str = "dct",
        penalty: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.patch_size = per_axis(patch_size, "patch_size")
        ndim = len(self.patch_size)
        self.step = per_axis(step, "step", ndim)
        self.search_radius = per_axis(search_radius, "search_radius", ndim, least=int(even_window))
        self.even_window = bool(even_window)
        self.window = tuple(2 * r + 1 - even_window for r in self.search_radius)
        (self.group_size,) = per_axis(group_size, "group_size", 1)
        if any(s > p for s, p in zip(self.step, self.patch_size, strict=True)):
            raise ValueError(
                f"step {self.step} above patch_size {self.patch_size} would leave pixels uncovered"
            )
        if self.candidates() < group_size:
            raise ValueError(
                f"search_radius {self.search_radius} leaves a corner patch {self.candidates()} "
                f"candidates, fewer than group_size {group_size}"
            )
        self.max_distance = None
        if max_distance is not None:
            if group_size & (group_size - 1):
                raise ValueError(
                    f"max_distance needs a power of two as group_size, got {group_size}"
                )
            weak, strong = np.broadcast_to(max_distance, 2).tolist()
            if not (weak >= 0 and strong >= 0):
                raise ValueError(f"max_distance must not be negative, got {max_distance}")
            self.max_distance = (float(weak), float(strong))
        self.prefilter, self.prefilter_transform = prefilter, prefilter_transform
        if prefilter is not None:
            if not prefilter >= 0:
                raise ValueError(f"prefilter must not be negative, got {prefilter}")
            separable(prefilter_transform, self.patch_size)  # refuses an unknown one
        if penalty is not None and (penalty.shape != self.window or not penalty.min() >= 0):
            raise ValueError(f"penalty must be shaped {self.window} and not negative")
        self.penalty = None if penalty is None else Constant(penalty)
        self.offsets = Constant(window_offsets(self.window, self.search_radius))

    @property
    def reach(self) -> Shape:
        """How far a member can lie from its reference."""
        return self.search_radius

    @property
    def needs_8bit(self) -> bool:
        """Whether a setting is a constant on the 8-bit scale."""
        return self.max_distance is not None or self.prefilter is not None

    def candidates(self, shape: Shape | None = None) -> int:
        """The fewest candidates that any reference has, in an image of this shape or a huge one."""
        reach = [w - r for w, r in zip(self.window, self.search_radius, strict=True)]
        if shape is not None:
            reach = [min(reach[i], n) for i, n in enumerate(positions(shape, self.patch_size))]
        return math.prod(reach)

    def full_grid(self, shape: Shape) -> Grid:
        """All reference patches that fit into an image."""
        places = positions(shape, self.patch_size)
        count = tuple((n - 1) // s + 1 for n, s in zip(places, self.step, strict=True))
        return Grid((0,) * len(count), count)

    def check(self, guide: Tensor, grid: Grid | None = None) -> None:
        """Refuse an image that cannot fill a group, and references that lie outside it."""
        geometry.check_layout(guide, self.patch_size)
        shape = tuple(guide.shape[2:])
        if self.candidates(shape) < self.group_size:
            raise ValueError(f"an image of {shape} is too small for groups of {self.group_size}")
        if grid is not None:
            spans = zip(*grid, self.step, positions(shape, self.patch_size), strict=True)
            if not all(0 <= a <= a + (n - 1) * s < places for a, n, s, places in spans):
                raise ValueError(f"{grid} does not lie within an image of {shape}")

    def forward(
        self,
        guide: Tensor,
        sigma: Tensor | None = None,
        grid: Grid | None = None,
        level: Tensor | None = None,
        penalty: Tensor | None = None,
    ) -> Matches:
        """Find the groups. No gradient flows through them.

        Args:
            guide: (B, C, *spatial), the image to compare patches on.
            sigma: (B, C), the noise in it.
            grid: The reference patches; all that fit, if not given.
            level: (B,), the noise that picks Lebrun's regime, if not that of channel 0.
            penalty: (B, *window), added to the squared distances.
        """
        self.check(guide, grid)
        guide, shape = guide.detach(), tuple(guide.shape[2:])
        sigma = guide.new_zeros(guide.shape[:2]) if sigma is None else sigma.detach()
        level = sigma[:, 0] if level is None else level
        grid = grid or self.full_grid(shape)

        distance = self.distances(guide, sigma, grid)  # (B, *grid, *window)
        if self.prefilter is not None and (not can_branch(guide) or (level > STRONG_NOISE).any()):
            strong = spread(level > STRONG_NOISE, distance)
            thresholded = self._prefiltered_distances(guide, sigma, grid)
            distance = torch.where(strong, thresholded, distance)
        penalty = self.total_penalty(sigma, penalty)
        if penalty is not None:
            distance = distance + penalty.view(-1, *(1,) * len(shape), *self.window)
        return self._select(distance, grid, shape, self.cutoff(level, guide.shape[1]))

    def distances(self, guide: Tensor, sigma: Tensor, grid: Grid) -> Tensor:
        """(B, *grid, *window) from each reference to its candidates; infinite outside the image."""
        mean, energy = moments(guide, self.patch_size)
        # With r and q taken about their means: |r|² + |q|² - 2 r·q + pixels (mean r - mean q)².
        shift = self._around(mean, grid) - self._at(mean, grid)
        energy = energy.sum(1, keepdim=True)
        distance = self._around(energy, grid, fill=math.inf) + self._at(energy, grid)
        distance.add_(self._correlate(guide, mean, grid), alpha=-2)
        return distance.add_(_sum_channels(shift.square_()), alpha=math.prod(self.patch_size))[:, 0]

    def total_penalty(self, sigma: Tensor, given: Tensor | None) -> Tensor | None:
        """(B, *window) the matcher's own penalty and that of a call, if there is either."""
        geometry.require_like(sigma, penalty=(given, (len(sigma), *self.window)))
        if self.penalty is None:
            return given
        own = self.penalty.like(sigma)[None]
        own = own * spread(sigma.square().sum(1), own)
        return own if given is None else own + given

    def cutoff(self, level: Tensor, channels: int) -> Tensor | None:
        """(B,) the largest summed squared distance that a member may have."""
        if self.max_distance is None:
            return None
        weak, strong = self.max_distance
        limit = torch.full_like(level, weak).masked_fill(level > STRONG_NOISE, strong)
        return limit * (channels * math.prod(self.patch_size))

    def prefiltered(self, guide: Tensor, sigma: Tensor) -> Tensor:
        """Every patch without its small coefficients, as (B, C * P, *positions)."""
        assert self.prefilter is not None
        return prefiltered(guide, self.prefilter * sigma, self.prefilter_transform, self.patch_size)

    def _prefiltered_distances(self, guide: Tensor, sigma: Tensor, grid: Grid) -> Tensor:
        # Thresholded patches no longer overlap consistently, so there is no correlation to use.
        patches = self.prefiltered(guide, sigma)
        reference, axis = self._at(patches, grid), guide.ndim
        rows = self._around(patches, grid, fill=math.inf).split(1, axis)
        return torch.cat([(row - reference).square_().sum(1) for row in rows], axis - 1)

    def _correlate(self, guide: Tensor, mean: Tensor, grid: Grid) -> Tensor:
        """(B, 1, *grid, *window) products of each mean-free reference with its candidates."""
        size = self.fft_size
        axes = tuple(range(-len(size), 0))
        # Removing the local mean keeps a large offset from drowning the products in rounding.
        centre = self._at(mean, grid)
        region = self._around(guide, grid, size, fill=None) - centre
        inner = (slice(r, r + p) for r, p in zip(self.search_radius, self.patch_size, strict=True))
        # Axis by axis, the patch's zero padding is not transformed.
        kernel = torch.fft.rfft(region[last_axes(inner)], size[-1])
        for axis in axes[:-1]:
            kernel = torch.fft.fft(kernel, size[axis], axis)
        spectrum = _sum_channels(torch.fft.rfftn(region, dim=axes).mul_(kernel.conj()))
        products: Tensor = torch.fft.irfftn(spectrum, size, axes)
        return products[last_axes([slice(w) for w in self.window])]

    @property
    def fft_size(self) -> Shape:
        """The pixels that a search window covers, rounded up to a size that transforms quickly."""
        covered = (w + p - 1 for w, p in zip(self.window, self.patch_size, strict=True))
        return tuple(n + -n % (8 if n > 24 else 4) for n in covered)

    def _at(self, values: Tensor, grid: Grid) -> Tensor:
        """Values at the references, shaped to broadcast over the window."""
        spans = zip(grid.start, grid.shape, self.step, strict=True)
        picked = values[last_axes([slice(a, a + (n - 1) * s + 1, s) for a, n, s in spans])]
        return picked.view(*picked.shape, *(1,) * len(self.step))

    def _around(
        self, values: Tensor, grid: Grid, size: Shape | None = None, fill: float | None = 0.0
    ) -> Tensor:
        """Each reference's search window in ``values``. Outside is ``fill``, or the edge value."""
        size = size or self.window
        pad: list[int] = []
        for axis, extent in enumerate(values.shape[2:]):
            first = grid.start[axis] - self.search_radius[axis]
            end = first + (grid.shape[axis] - 1) * self.step[axis] + size[axis]
            pad = [-first, end - extent, *pad]
        mode = "replicate" if fill is None else "constant"
        return sliding(F.pad(values, pad, mode, fill), size, self.step)

    def _select(self, distance: Tensor, grid: Grid, shape: Shape, cutoff: Tensor | None) -> Matches:
        distance = distance.reshape(len(distance), math.prod(grid.shape), -1)
        # The reference leads its group even among ties, so every pixel gets an estimate.
        own = 0
        for radius, width in zip(self.search_radius, self.window, strict=True):
            own = own * width + radius
        distance.select(-1, own).fill_(-math.inf)
        nearest, index = distance.topk(self.group_size, largest=False)
        offsets = self.offsets.like(distance).long()[index]
        coordinates = []
        for axis, (offset, places) in enumerate(
            zip(offsets.unbind(-1), positions(shape, self.patch_size), strict=True)
        ):
            start, step, count = grid.start[axis], self.step[axis], grid.shape[axis]
            corner = torch.arange(start, start + count * step, step, device=index.device)
            inner = math.prod(grid.shape[axis + 1 :]) * self.group_size
            offset = offset.view(len(index), -1, count, inner)
            # Only NaN in the guide can select a candidate outside the image.
            coordinates.append((offset + corner[:, None]).clamp_(0, places - 1).view_as(index))
        position = torch.stack(coordinates, -1)
        if cutoff is None:
            return Matches(position)
        close = (nearest <= cutoff.view(-1, 1, 1)).sum(-1).clamp_min(1)
        return Matches(position, (close + 0.5).log2().floor().exp2().round().long())


class AngularMatcher(FFTMatcher):
    """Groups patches by the angle between them once their means are removed (Feng et al., eq. 6).

    Brightness and contrast do not count. The distance is ``1 - cos``, which sorts as the angle
    does. A flat patch has no direction: here it is at 0 from another flat one, and at a right
    angle to any textured one. The arguments are those of :class:`FFTMatcher`, without the
    three that need a squared distance: ``max_distance``, ``prefilter`` and ``penalty``.
    """

    def flatness(self, sigma: Tensor) -> Tensor:
        """(B,) the energy below which a patch counts as flat: that of a hundredth of the noise."""
        if self.needs_8bit or self.penalty is not None:
            raise ValueError("angular distance takes no max_distance, prefilter or correlation")
        return (1e-4 * math.prod(self.patch_size) * sigma.square().sum(1)).clamp_min(1e-30)

    def distances(self, guide: Tensor, sigma: Tensor, grid: Grid) -> Tensor:
        mean, energy = moments(guide, self.patch_size)
        flat = self.flatness(sigma)
        scale = (energy.sum(1, keepdim=True) + spread(flat, guide)).rsqrt()
        products = self._correlate(guide, mean, grid)
        cosine = (products + spread(flat, products)) * self._at(scale, grid)
        one = self._around(torch.ones_like(scale), grid, fill=math.inf)
        return (one - cosine * self._around(scale, grid))[:, 0]


def _sum_channels(x: Tensor) -> Tensor:
    return x if x.shape[1] == 1 else x.sum(1, keepdim=True)
