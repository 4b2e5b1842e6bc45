"""One step of the method: five stages in a row, run over the image in chunks."""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .aggregation import Aggregator
from .correlation import CoefficientVariance, matching_penalty
from .extraction import PatchExtractor
from .geometry import Grid, Index, Matches, Shape, last_axes, mirror, spread, tile_shape, tiles
from .matching import FFTMatcher
from .precision import Stage
from .spectrum import coefficient_variances, group_variances, two_sided

# A CPU is fastest on chunks that stay near its cache; an accelerator on few, large launches.
CPU_BUDGET = 48 << 20
ACCELERATOR_BUDGET = 2 << 30

# Custom operators take only tensors and numbers, so they find their step by its id.
LIVE_STEPS: "weakref.WeakValueDictionary[int, Step]" = weakref.WeakValueDictionary()


class Inputs(NamedTuple):
    """What a step works on, with the images mirrored until the reference grid covers them."""

    noisy: Tensor  # (B, C, *spatial)
    pilot: Tensor | None  # (B, C, *spatial)
    guide: Tensor  # (B, matched channels, *spatial)
    sigma: Tensor  # (B, C)
    level: Tensor  # (B,)
    spectrum: Tensor | None = None  # (B, C, K, P): each coefficient's variance, over sigma²
    local: Tensor | None = None  # (B, C, *spatial): the variance around each pixel, over sigma²
    penalty: Tensor | None = None  # (B, *window), for the matcher

    def check(self, step: "Step") -> None:
        """Refuse parts that do not fit each other, before a kernel reads them."""
        noisy = self.noisy
        shapes = {
            "pilot": noisy.shape,
            "guide": (len(noisy), self.guide.shape[1], *noisy.shape[2:]),
            "sigma": noisy.shape[:2],
            "level": noisy.shape[:1],
            "spectrum": (*noisy.shape[:2], *step.spectrum_shape),
            "local": noisy.shape,
            "penalty": (len(noisy), *step.layout.window),
        }
        for name, shape in shapes.items():
            part = getattr(self, name)
            if part is not None and (part.shape, part.dtype, part.device) != (
                shape,
                noisy.dtype,
                noisy.device,
            ):
                raise ValueError(
                    f"expected {name} as {tuple(shape)} {noisy.dtype} on {noisy.device}, "
                    f"got {tuple(part.shape)} {part.dtype} on {part.device}"
                )


@dataclass(frozen=True)
class Execution:
    """How a step is run. None of it changes the result beyond rounding.

    Attributes:
        match: A faster equivalent of the matcher.
        accumulate: A faster equivalent of :meth:`Step.accumulate`.
        memory_budget: Bytes for the tensors of one chunk.
        origin: Where the data starts in a larger array, so that sums keep that array's order.
        advance: Called with each finished fraction of the step.
    """

    match: Callable[..., Matches] | None = None
    accumulate: Callable[..., tuple[Tensor, Tensor]] | None = None
    memory_budget: int | None = None
    origin: Shape | None = None
    advance: Callable[[float], object] | None = None


class Step(Stage):
    """match → extract → transform → shrink → invert → aggregate.

    Args:
        matcher, extractor, transform, shrink, aggregator: The stages. Each can be replaced.
        guide_mix: Match on ``pilot + guide_mix * (noisy - pilot)``. A little noise breaks the
            ties that a smooth pilot leaves.
        shifts: Repeat with the reference grid moved by each of these along every axis.
        variance: For correlated noise, its variance in each coefficient.
    """

    settings: tuple[str, ...] = ("guide_mix", "shifts")

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        step = super().__new__(cls)
        LIVE_STEPS[id(step)] = step
        return step

    def __init__(
        self,
        matcher: FFTMatcher,
        extractor: PatchExtractor,
        transform: nn.Module,
        shrink: nn.Module,
        aggregator: Aggregator,
        *,
        guide_mix: float = 0.0,
        shifts: tuple[int, ...] = (0,),
        variance: CoefficientVariance | None = None,
    ) -> None:
        super().__init__()
        if not 0 <= guide_mix <= 1:
            raise ValueError(f"guide_mix must lie between 0 and 1, got {guide_mix}")
        if not shifts or not all(isinstance(shift, int) and shift >= 0 for shift in shifts):
            raise ValueError(f"shifts must be one or more integers from 0 up, got {shifts!r}")
        if variance is not None and matcher.max_distance is not None:
            raise ValueError("correlated noise needs groups of a fixed size, so no max_distance")
        self.matcher = matcher
        self.extractor = extractor
        self.transform: Any = transform
        self.shrink: Any = shrink
        self.aggregator = aggregator
        self.variance = variance
        self.guide_mix, self.shifts = guide_mix, tuple(shifts)
        # Kept here so that a replaced matcher need be no more than a callable module.
        self.__dict__["default_layout"] = matcher

    @property
    def layout(self) -> FFTMatcher:
        """The matcher that says where references lie and how far their members can be."""
        layout: FFTMatcher = self.__dict__["default_layout"]
        return self.matcher if isinstance(self.matcher, FFTMatcher) else layout

    @property
    def context(self) -> int:
        """How many neighbouring references on each side a group's estimate depends on."""
        return 0

    @property
    def follows_offset(self) -> bool:
        """Whether adding a constant to the input adds it to the output."""
        return bool(getattr(self.shrink, "keep_dc", False))

    @property
    def needs_8bit(self) -> bool:
        """Whether a stage has a constant on the 8-bit scale, and expects the data on it."""
        return self.layout.needs_8bit or getattr(self.shrink, "needs_8bit", False)

    @property
    def spectrum_shape(self) -> Shape:
        """The shape of :meth:`variances`, for one channel."""
        return self.layout.group_size, math.prod(self.layout.patch_size)

    @property
    def reach(self) -> Shape:
        """An output pixel depends on inputs at most this far away."""
        layout = self.layout
        spans = zip(layout.search_radius, layout.patch_size, layout.step, strict=True)
        return tuple(2 * r + p - 1 + self.context * s for r, p, s in spans)

    def forward(
        self,
        noisy: Tensor,
        sigma: Tensor,
        pilot: Tensor | None = None,
        *,
        matched_channels: int | None = None,
        level: Tensor | None = None,
        lags: Tensor | None = None,
        local: Tensor | None = None,
        execution: Execution | None = None,
    ) -> Tensor:
        """Denoise (B, C, *spatial).

        Args:
            noisy: The image.
            sigma: (B, C), positive.
            pilot: An earlier estimate, to match on and to give to the shrinkage.
            matched_channels: Match on the first so many channels; on all, if not given.
            level: (B,), the noise that picks Lebrun's regime, if not that of channel 0.
            lags: (B, C, *lags), the noise's correlation between pixels, if it is not white.
            local: Like ``noisy``: the variance around each pixel over sigma², if that varies.
            execution: How to run.
        """
        execution = execution or Execution()
        shape, patch = tuple(noisy.shape[2:]), self.layout.patch_size
        level = sigma[:, 0].detach() if level is None else level
        # Mirroring an axis thinner than a patch repeats its noise, which then adds up coherently.
        repeats = math.prod([max(p / n, 1.0) for p, n in zip(patch, shape, strict=True)])
        if repeats > 1:
            sigma = sigma * math.sqrt(repeats)
        spectrum = penalty = None
        if lags is not None:
            spectrum = self.variances(lags)
            penalty = self.penalty(lags[:, :matched_channels], sigma[:, :matched_channels])

        sums = None
        for shift in self.shifts:
            before = (shift,) * len(shape)
            size = self.covered(tuple(n + shift for n in shape))
            images = [None if x is None else mirror(x, before, size) for x in (noisy, pilot, local)]
            inputs = self._inputs(images, sigma, level, matched_channels)
            inputs = inputs._replace(spectrum=spectrum, penalty=penalty)
            parts = (execution.accumulate or self.accumulate)(inputs, execution)
            del images, inputs
            crop: Index = (..., *(slice(shift, shift + n) for n in shape))
            top, bottom = parts[0][crop], parts[1][crop]
            sums = (top, bottom) if sums is None else (sums[0] + top, sums[1] + bottom)
        assert sums is not None
        return sums[0] / sums[1]

    def variances(self, lags: Tensor) -> Tensor:
        """(B, C, K, P) the noise in each coefficient of a group, over sigma²."""
        transform, layout = getattr(self.transform, "patch_transform", "dct"), self.layout
        patch = coefficient_variances(lags, transform, layout.patch_size)
        return group_variances(patch, layout.group_size)

    def penalty(self, lags: Tensor, sigma: Tensor) -> Tensor | None:
        """(B, *window) what keeps the matcher from grouping patches for their shared noise."""
        if type(self.matcher) is not FFTMatcher:
            return None
        layout = self.layout
        near = (two_sided(lags, layout.search_radius) * spread(sigma.detach().square(), lags)).sum(
            1
        )
        near = near[last_axes([slice(n) for n in layout.window])]
        return matching_penalty(near, layout.patch_size)

    def accumulate(self, inputs: Inputs, execution: Execution) -> tuple[Tensor, Tensor]:
        """The numerator and the denominator of the estimate, chunk by chunk."""
        noisy = inputs.noisy
        count = self.layout.full_grid(tuple(noisy.shape[2:])).shape
        budget = execution.memory_budget or (CPU_BUDGET if noisy.is_cpu else ACCELERATOR_BUDGET)
        most = max(budget // (self.floats_per_reference(inputs) * noisy.element_size()), 1)
        # The tiles do not depend on the batch, so a sample's result does not either.
        chunks = tiles(count, tile_shape(count, max(most, (4 * self.context) ** 2)))
        samples = max(most // math.prod(count), 1)
        recompute = torch.is_grad_enabled() and (len(chunks) > 1 or samples < len(noisy))

        sums = torch.zeros_like(noisy), torch.zeros_like(noisy)
        for first in range(0, len(noisy), samples):
            batch = slice(first, first + samples)
            for references in chunks:
                area, grid, core = self.locate(references, count, tuple(noisy.shape[2:]))
                at = (batch, slice(None), *area)
                guide, sigma = inputs.guide[at], inputs.sigma[batch]
                match = execution.match or self.matcher
                penalty = () if inputs.penalty is None else (inputs.penalty[batch],)
                matches = match(
                    guide, sigma[:, : guide.shape[1]].detach(), grid, inputs.level[batch], *penalty
                )
                pilot, local = (None if x is None else x[at] for x in (inputs.pilot, inputs.local))
                spectrum = None if inputs.spectrum is None else inputs.spectrum[batch]
                arguments = (noisy[at], pilot, sigma, spectrum, local, matches, grid, core)
                if recompute and self.needs_gradient(noisy, inputs.pilot, sigma, local):
                    # Backward keeps only the matches, and filters the chunk again.
                    parts = checkpoint(
                        self.filter, *arguments, use_reentrant=False, preserve_rng_state=False
                    )
                else:
                    parts = self.filter(*arguments)
                for total, part in zip(sums, parts, strict=True):
                    total[at].add_(part)
                if execution.advance:
                    execution.advance(len(guide) / (len(noisy) * len(chunks) * len(self.shifts)))
        return sums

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
        """Collaborative filtering of one chunk. ``core`` is the part of ``grid`` that it owns."""
        spectra = self.transform(self.extractor(noisy, matches), matches.size)  # (B, C, N, K, P)
        if pilot is not None:
            pilot = self.transform(self.extractor(pilot, matches), matches.size)
        noise = sigma[..., None, None, None]
        if spectrum is not None:
            noise = noise * spectrum[:, :, None].sqrt()
        if local is not None:  # each group is brought to the noise that sigma stands for
            members = matches.at_centres(local, self.layout.patch_size)
            # Matching favours quiet patches, so their mean alone would understate the reference's.
            around = ((members[..., 0] + members.mean(-1)) / 2)[..., None, None].sqrt()
            spectra, pilot = spectra / around, None if pilot is None else pilot / around
        variance = None if self.variance is None else self.variance(matches, noisy)
        shrunk = self.shrink(spectra, noise if variance is None else noise * variance.sqrt(), pilot)

        spectra, kept = (shrunk, None) if isinstance(shrunk, Tensor) else shrunk
        if local is not None:
            spectra = spectra * around
        if kept is not None:
            kept = (kept if variance is None else kept * variance).sum((-2, -1))
        groups = self.transform.inverse(spectra, matches.size)
        sums: tuple[Tensor, Tensor] = self.aggregator(groups, matches, noisy.shape[2:], kept, sigma)
        return sums

    def needs_gradient(self, *tensors: Tensor | None) -> bool:
        """Whether autograd has to record this step, given its inputs."""
        return torch.is_grad_enabled() and any(
            t is not None and t.requires_grad
            for t in (*tensors, *self.parameters(), *self.buffers())
        )

    def floats_per_reference(self, inputs: Inputs) -> int:
        """An estimate of the values alive at once for each reference of a chunk."""
        layout, channels, matched = self.layout, inputs.noisy.shape[1], inputs.guide.shape[1]
        pixels, members = math.prod(layout.patch_size), layout.group_size
        matching = (5 * matched + 2) * math.prod(layout.fft_size)
        filtering = channels * pixels * (8 * members + 4 * math.prod(layout.step))
        return max(matching, filtering + (0 if self.variance is None else pixels * members**2))

    def covered(self, shape: Shape) -> Shape:
        """The least shape from this one up that the grid ends flush with and that fills a group."""
        layout = self.layout
        size = [
            p + -(-max(n - p, 0) // s) * s
            for n, p, s in zip(shape, layout.patch_size, layout.step, strict=True)
        ]
        while layout.candidates(tuple(size)) < layout.group_size:
            room = [n - p for n, p in zip(size, layout.patch_size, strict=True)]
            _, axis = min(
                (n, axis) for axis, n in enumerate(room) if n < layout.search_radius[axis]
            )
            size[axis] += layout.step[axis]
        return tuple(size)

    def _inputs(
        self, images: list[Tensor | None], sigma: Tensor, level: Tensor, matched: int | None
    ) -> Inputs:
        noisy, pilot, local = images
        assert noisy is not None
        guide = (noisy if pilot is None else pilot).detach()[:, :matched]
        if pilot is not None and self.guide_mix:
            guide = (noisy.detach()[:, :matched] - guide).mul_(self.guide_mix).add_(guide)
        return Inputs(noisy, pilot, guide, sigma, level, local=local)

    def locate(
        self, references: tuple[range, ...], count: Shape, shape: Shape
    ) -> tuple[list[slice], Grid, tuple[slice, ...]]:
        """The pixels that a tile needs, its grid in those pixels, and its own part of that grid."""
        layout = self.layout
        area, start, extent, core = [], [], [], []
        for axis, own in enumerate(references):
            step, radius = layout.step[axis], layout.search_radius[axis]
            first, end = max(own.start - self.context, 0), min(own.stop + self.context, count[axis])
            low = max(first * step - radius, 0)
            high = min((end - 1) * step + radius + layout.patch_size[axis], shape[axis])
            area.append(slice(low, high))
            start.append(first * step - low)
            extent.append(end - first)
            core.append(slice(own.start - first, own.stop - first))
        return area, Grid(tuple(start), tuple(extent)), tuple(core)
