"""Profiles: every parameter of each step, and the stages that those parameters build.

Users pickle these classes. Keep their names and this module's, and give a new field a default
that keeps the old behaviour.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from .. import stages
from ..stages.aggregation import Taper, Weighting
from ..stages.correlation import DISCOUNT, exact_variance, matching_penalty, within
from ..stages.geometry import PerAxis, Shape, per_axis
from ..stages.private_torch import outside_modes
from ..stages.stack import StackStep, StackWavelet
from ..stages.step import Step
from ..stages.threshold import Shrinkage


@dataclass(frozen=True, kw_only=True)
class _Blocks:
    """Where patches come from and how they go back. The stages document the fields."""

    patch_size: PerAxis = 8
    step: PerAxis = 3
    search_radius: PerAxis = 19
    group_size: int = 16
    even_window: bool = False
    shifts: tuple[int, ...] = (0,)
    window: Taper = "kaiser"
    kaiser_beta: float = 2.0
    weighting: Weighting = "variance"

    def _matcher(
        self, patch: Shape, kind: type[stages.FFTMatcher] = stages.FFTMatcher, **options: Any
    ) -> stages.FFTMatcher:
        return kind(
            patch,
            step=self.step,
            search_radius=self.search_radius,
            group_size=self.group_size,
            even_window=self.even_window,
            **options,
        )

    def _aggregator(self, patch: Shape) -> stages.Aggregator:
        return stages.Aggregator(
            patch, window=self.window, kaiser_beta=self.kaiser_beta, weighting=self.weighting
        )


@dataclass(frozen=True, kw_only=True)
class _Groups(_Blocks):
    """A step that filters group by group."""

    max_distance: float | tuple[float, float] | None = None
    patch_transform: str = "dct"
    group_transform: str = "haar"
    keep_dc: bool = True

    def _compose(
        self, matcher: stages.FFTMatcher, shrink: nn.Module, lags: np.ndarray | None, mix: float = 0
    ) -> Step:
        patch = matcher.patch_size
        transform = stages.GroupTransform(
            patch,
            self.group_size,
            patch_transform=self.patch_transform,
            group_transform=self.group_transform,
        )
        span = tuple(2 * r for r in matcher.search_radius)
        return Step(
            matcher,
            stages.PatchExtractor(patch),
            transform,
            shrink,
            self._aggregator(patch),
            guide_mix=mix,
            shifts=self.shifts,
            variance=None if lags is None else exact_variance(lags, transform, span),
        )


@dataclass(frozen=True, kw_only=True)
class HardStep(_Groups):
    """A first step: thresholding. ``spread`` makes it Gaussian; ``angular`` picks that matcher."""

    threshold: float | Tensor = 2.85
    shrinkage: Shrinkage = "hard"
    surrogate: float | None = None
    prefilter: float | None = None
    angular: bool = False
    spread: float | Literal["table"] | None = None
    cylindrical: bool = False

    def build(self, ndim: int, lags: np.ndarray | None = None) -> Step:
        """The stages for ``ndim`` spatial axes and, if correlated, this noise autocovariance."""
        patch = per_axis(self.patch_size, "patch_size", ndim)
        radius = per_axis(self.search_radius, "search_radius", ndim, least=0)
        penalty = None
        if lags is not None:
            window = tuple(slice(2 * r + 1 - self.even_window) for r in radius)
            with outside_modes():
                near = torch.tensor(within(lags, radius))
                penalty = DISCOUNT * matching_penalty(near, patch).numpy()[window]
        matcher = self._matcher(
            patch,
            stages.AngularMatcher if self.angular else stages.FFTMatcher,
            max_distance=self.max_distance,
            prefilter=self.prefilter,
            prefilter_transform=self.patch_transform,
            penalty=penalty,
        )
        options: dict[str, Any] = {
            "shrinkage": self.shrinkage,
            "keep_dc": self.keep_dc,
            "surrogate": self.surrogate,
        }
        if self.spread is None:
            return self._compose(matcher, stages.HardThreshold(self.threshold, **options), lags)
        shrink = stages.GaussianThreshold(
            self.threshold,
            patch_size=patch,
            group_size=self.group_size,
            spread=self.spread,
            cylindrical=self.cylindrical,
            **options,
        )
        return self._compose(matcher, shrink, lags)


@dataclass(frozen=True, kw_only=True)
class WienerStep(_Groups):
    """A later step: Wiener shrinkage, steered by the estimate before it."""

    noise_factor: float | Tensor = 0.6
    guide_mix: float = 0.15

    def build(self, ndim: int, lags: np.ndarray | None = None) -> Step:
        """The stages for ``ndim`` spatial axes and, if correlated, this noise autocovariance."""
        patch = per_axis(self.patch_size, "patch_size", ndim)
        shrink = stages.WienerShrink(self.noise_factor, keep_dc=self.keep_dc)
        matcher = self._matcher(patch, max_distance=self.max_distance)
        return self._compose(matcher, shrink, lags, self.guide_mix)


@dataclass(frozen=True, kw_only=True)
class LearnedStep(_Blocks):
    """A later step with learned shrinkage, and the shipped ``weights`` of that place in "best"."""

    guide_mix: float = 0.15
    weights: Literal["second", "third"] | None = "second"

    def build(self, ndim: int, lags: np.ndarray | None = None) -> Step:
        """The stages for ``ndim`` spatial axes."""
        if lags is not None:
            raise ValueError("learned shrinkage is trained on white noise; use another profile")
        patch = per_axis(self.patch_size, "patch_size", ndim)
        shrink = stages.LearnedShrink(patch, self.group_size)
        if self.weights is not None:
            if (patch, self.group_size) != ((8, 8), 16):
                raise ValueError("the shipped weights are for 8×8 patches in groups of 16")
            with resources.files(__package__).joinpath("best.pt").open("rb") as file:
                state = torch.load(file, weights_only=True)
            prefix = f"steps.{('second', 'third').index(self.weights) + 1}.shrink."
            shrink.load_state_dict({name: state[prefix + name] for name in shrink.state_dict()})
        return Step(
            self._matcher(patch),
            stages.PatchExtractor(patch),
            stages.GroupTransform(patch, self.group_size),
            shrink,
            self._aggregator(patch),
            guide_mix=self.guide_mix,
            shifts=self.shifts,
        )


@dataclass(frozen=True, kw_only=True)
class VolumeStep(_Blocks):
    """G-BM3D's first step. ``thresholds`` has one entry an octave, in sigma, from the finest."""

    patch_size: PerAxis = 16
    step: PerAxis = 16
    search_radius: PerAxis = 16
    even_window: bool = True
    shifts: tuple[int, ...] = (0, 4)
    window: Taper = "sine"
    weighting: Weighting = "tv"
    thresholds: tuple[float, ...] = (3.3, 3.0, 2.7)
    spins: int = 2
    shrinkage: Shrinkage = "hard"
    surrogate: float | None = None

    def build(self, ndim: int, lags: np.ndarray | None = None) -> Step:
        """The stages, for images with white noise."""
        if ndim != 2 or lags is not None:
            raise ValueError("a VolumeStep is for two spatial axes and white noise")
        if not self.thresholds or not min(self.thresholds) > 0:
            raise ValueError(
                f"thresholds must be one or more positive numbers, got {self.thresholds}"
            )
        patch, finest = per_axis(self.patch_size, "patch_size", 2), self.thresholds[0]
        return StackStep(
            self._matcher(patch),
            stages.PatchExtractor(patch),
            StackWavelet(len(self.thresholds)),
            stages.HardThreshold(
                finest, shrinkage=self.shrinkage, keep_dc=False, surrogate=self.surrogate
            ),
            self._aggregator(patch),
            octave_factors=tuple(t / finest for t in self.thresholds),
            spins=self.spins,
            shifts=self.shifts,
        )


@dataclass(frozen=True)
class Profile:
    """The steps of a model, in order. Each later step takes the one before as its pilot.

    Example:
        >>> profile = Profile(HardStep(patch_transform="bior1.5"), WienerStep(group_size=32))
        >>> profile.replace(first={"threshold": 3.0}).first.threshold
        3.0
    """

    first: HardStep | VolumeStep
    second: WienerStep | LearnedStep
    third: WienerStep | LearnedStep | None = None

    def __post_init__(self) -> None:
        later = WienerStep | LearnedStep
        if not (
            isinstance(self.first, HardStep | VolumeStep)
            and isinstance(self.second, later)
            and isinstance(self.third, later | None)
        ):
            raise TypeError(
                "a Profile takes a HardStep or VolumeStep, then one or two of WienerStep and "
                f"LearnedStep, got {[type(step).__name__ for step in vars(self).values()]}"
            )

    def replace(self, **changes: Mapping[str, Any]) -> "Profile":
        """A copy with some fields of ``first``, ``second`` or ``third`` changed."""
        for name in changes:
            if vars(self).get(name) is None:
                raise TypeError(f"this profile has no step {name!r}")
        steps = {
            name: dataclasses.replace(getattr(self, name), **changes[name]) for name in changes
        }
        return dataclasses.replace(self, **steps)
