"""One step of the method: five stages in a row."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..tensors.geometry import Shape, last_axes, mirror, spread
from ..tensors.spectrum import coefficient_variances, group_variances, two_sided
from .aggregation import Aggregator
from .base import Stage
from .correlation import CoefficientVariance, matching_penalty
from .extraction import PatchExtractor
from .framing import Sums, frame_for, quotient
from .groups import Grid, Matches
from .matching import FFTMatcher
from .tracking import MotionMatcher

STAGES = ("matcher", "extractor", "transform", "shrink", "aggregator")


class StepInputs(NamedTuple):
    """The images that a step works on, and the noise in them."""

    noisy: Tensor  # (B, C, *spatial)
    sigma: Tensor  # (B, C), positive
    level: Tensor  # (B,) the noise that picks Lebrun's regime
    pilot: Tensor | None = None  # an earlier estimate, to match on and to steer the shrinkage
    lags: Tensor | None = None  # (B, C, *lags): the correlation between pixels, if there is any
    local: Tensor | None = None  # (B, C, *spatial): the variance around each pixel, over sigma²
    matched: int | None = None  # patches are compared on the first so many channels, or on all
    flow: Tensor | None = None  # (B, 2, T - 1, h, w): the motion in a video
    # Step.prepare adds these.
    guide_mix: float = 0.0
    spectrum: Tensor | None = None  # (B, C, K, P): each coefficient's variance, over sigma²
    penalty: Tensor | None = None  # (B, *window), for the matcher

    def tensors(self) -> list[Tensor]:
        """The fields that are tensors."""
        return [field for field in self if isinstance(field, Tensor)]

    def guide(self) -> Tensor:
        """The image on which patches are compared."""
        guide = (self.noisy if self.pilot is None else self.pilot).detach()[:, : self.matched]
        if self.pilot is None or not self.guide_mix:
            return guide
        return (self.noisy.detach()[:, : self.matched] - guide).mul_(self.guide_mix).add_(guide)

    def match(self, matcher: nn.Module, grid: Grid) -> Matches:
        """The groups that a matcher finds in the guide."""
        sigma = self.sigma[:, : self.matched].detach()
        penalty = () if self.penalty is None else (self.penalty,)
        flow = {} if self.flow is None else {"flow": self.flow}
        matches: Matches = matcher(self.guide(), sigma, grid, self.level, *penalty, **flow)
        return matches


class Step(Stage):
    """match → extract → transform → shrink → invert → aggregate.

    A call holds all groups of the image at once. The models get the same result tile by tile.

    Args:
        matcher, extractor, transform, shrink, aggregator: The stages. Each can be replaced.
        guide_mix: Match on ``pilot + guide_mix * (noisy - pilot)``. A little noise breaks the
            ties that a smooth pilot leaves.
        shifts: Repeat with the reference grid moved by each of these along every axis.
        variance: For correlated noise, its variance in each coefficient.
    """

    settings: tuple[str, ...] = (*STAGES, "variance", "guide_mix", "shifts")
    default_layout: FFTMatcher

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
        self.matcher, self.extractor = matcher, extractor
        self.transform: Any = transform
        self.shrink: Any = shrink
        self.aggregator, self.variance = aggregator, variance
        self.guide_mix, self.shifts = float(guide_mix), tuple(shifts)
        # Kept here so that a replaced matcher need be no more than a callable module.
        self.__dict__["default_layout"] = matcher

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
        flow: Tensor | None = None,
        matches: Sequence[Matches] | None = None,
    ) -> Tensor:
        """Denoise (B, C, *spatial). :class:`StepInputs` describes the arguments.

        ``matches`` has the groups for each shift, if they are known already.
        """
        level = sigma[:, 0].detach() if level is None else level
        given = StepInputs(noisy, sigma, level, pilot, lags, local, matched_channels, flow)
        prepared, sums = self.prepare(given), []
        for i, shift in enumerate(self.shifts):
            inputs, grid = self.framed(prepared, shift)
            groups = inputs.match(self.matcher, grid) if matches is None else matches[i]
            groups = groups.around(grid.shape, [range(n) for n in grid.shape], self.context)
            sums.append(self.filter(inputs, groups, grid.shape))
        return quotient(sums, self.shifts, noisy.shape[2:])

    def filter(self, inputs: StepInputs, matches: Matches, count: Shape) -> Sums:
        """Collaborative filtering of the groups of a grid of ``count`` references."""
        noisy, pilot, sigma = inputs.noisy, inputs.pilot, inputs.sigma
        spectra = self.transform(self.extractor(noisy, matches), matches.size)  # (B, C, N, K, P)
        if pilot is not None:
            pilot = self.transform(self.extractor(pilot, matches), matches.size)
        noise = self.deviation(inputs)[:, :, None]
        if inputs.local is not None:  # each group is brought to the noise that sigma stands for
            members = matches.at_centres(inputs.local, self.layout.patch_size)
            # Matching favours quiet patches, so their mean alone would understate the reference's.
            around = ((members[..., 0] + members.mean(-1)) / 2)[..., None, None].sqrt()
            spectra, pilot = spectra / around, None if pilot is None else pilot / around
        variance = None if self.variance is None else self.variance(matches, noisy)
        shrunk = self.shrink(spectra, noise if variance is None else noise * variance.sqrt(), pilot)

        spectra, kept = (shrunk, None) if isinstance(shrunk, Tensor) else shrunk
        if inputs.local is not None:
            spectra = spectra * around
        if kept is not None:
            kept = (kept if variance is None else kept * variance).sum((-2, -1))
        groups = self.transform.inverse(spectra, matches.size)
        sums: Sums = self.aggregator(groups, matches, noisy.shape[2:], kept, sigma)
        return sums

    def prepare(self, inputs: StepInputs) -> StepInputs:
        """With the noise's tables for this step's patches and search window."""
        sigma, lags, matched, layout = inputs.sigma, inputs.lags, inputs.matched, self.layout
        # Mirroring an axis thinner than a patch repeats its noise, which then adds up coherently.
        sides = zip(layout.patch_size, inputs.noisy.shape[2:], strict=True)
        repeats = [p / n for p, n in sides if p > n]
        sigma = sigma * math.sqrt(math.prod(repeats)) if repeats else sigma
        spectrum = None if lags is None else self.variances(lags)
        penalty = None
        if lags is not None and type(self.matcher) in (FFTMatcher, MotionMatcher):
            power = spread(sigma[:, :matched].detach().square(), lags)
            near = (two_sided(lags[:, :matched], layout.search_radius) * power).sum(1)
            near = near[last_axes([slice(n) for n in layout.window])]
            penalty = matching_penalty(near, layout.patch_size)
        mix = self.guide_mix
        return inputs._replace(sigma=sigma, guide_mix=mix, spectrum=spectrum, penalty=penalty)

    def framed(self, inputs: StepInputs, shift: int) -> tuple[StepInputs, Grid]:
        """The inputs with their images mirrored into a frame, and the references in that."""
        _, size, grid = frame_for(self.layout, inputs.noisy.shape[2:], shift)
        noisy, pilot, local = inputs.noisy, inputs.pilot, inputs.local
        box = (shift,) * len(size), size
        pilot, local = (None if x is None else mirror(x, *box) for x in (pilot, local))
        return inputs._replace(noisy=mirror(noisy, *box), pilot=pilot, local=local), grid

    def variances(self, lags: Tensor) -> Tensor:
        """(B, C, K, P) the noise in each coefficient of a group, over sigma²."""
        transform, layout = getattr(self.transform, "patch_transform", "dct"), self.layout
        patch = coefficient_variances(lags, transform, layout.patch_size)
        return group_variances(patch, layout.group_size)

    def deviation(self, inputs: StepInputs) -> Tensor:
        """The noise in each coefficient, to broadcast as :meth:`variances` does."""
        sigma = inputs.sigma[..., None, None]
        return sigma if inputs.spectrum is None else sigma * inputs.spectrum.sqrt()

    @property
    def layout(self) -> FFTMatcher:
        """The matcher that says where references lie and how far their members can be."""
        return self.matcher if isinstance(self.matcher, FFTMatcher) else self.default_layout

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
