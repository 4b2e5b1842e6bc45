"""Profiles: every parameter of each step, and the stages that those parameters build.

Users pickle these classes. Keep their names and this module's, and give a new field a default
that keeps the old behaviour.
"""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from .. import stages
from ..messages import check_choice
from ..stages.aggregation import Taper, Weighting
from ..stages.correlation import DISCOUNT, exact_variance, matching_penalty
from ..stages.stack import StackStep, StackWavelet
from ..stages.step import Step
from ..stages.threshold import Shrinkage
from ..tensors.geometry import PerAxis, per_axis
from ..tensors.private_torch import outside_modes
from ..tensors.spectrum import within

_USUAL: dict[str, type] = {"matcher": stages.FFTMatcher, "extractor": stages.PatchExtractor}
_USUAL |= {"transform": stages.GroupTransform, "aggregator": stages.Aggregator}
_FUSIONS = {"any": "best.pt", "gaussian": "gaussian_fusion.pt"}


@functools.cache
def _shipped(name: str) -> Any:
    with outside_modes(), resources.files(__package__).joinpath(name).open("rb") as file:
        return torch.load(file, weights_only=True)


def _load_shipped(stage: nn.Module, prefix: str, file: str = "best.pt") -> None:
    shipped = _shipped(file).items()
    stage.load_state_dict({k.removeprefix(prefix): v for k, v in shipped if k.startswith(prefix)})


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

    def _make(self, kind: Any, ndim: int, **others: Any) -> Any:
        """A stage or a step, given those of the fields that it has arguments for."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields["patch_size"] = per_axis(self.patch_size, "patch_size", ndim)
        return kind(**{name: fields[name] for name in kind.settings if name in fields} | others)

    def _compose(self, ndim: int, lags: np.ndarray | None, kind: Any = Step, **own: Any) -> Step:
        """A step with these of its arguments, and the usual stages for the rest."""
        for name, usual in _USUAL.items():
            own[name] = own[name] if name in own else self._make(usual, ndim)
        if lags is not None:
            span = tuple(2 * r for r in own["matcher"].search_radius)
            own["variance"] = exact_variance(lags, own["transform"], span)
        step: Step = self._make(kind, ndim, **own)
        return step


@dataclass(frozen=True, kw_only=True)
class _Groups(_Blocks):
    """A step that filters group by group."""

    max_distance: float | tuple[float, float] | None = None
    patch_transform: str = "dct"
    group_transform: str = "haar"
    keep_dc: bool = True
    frames: int = 0
    motion_radius: int = 3
    own_penalty: float = 0.0

    def _compose(self, ndim: int, lags: np.ndarray | None, kind: Any = Step, **own: Any) -> Step:
        if self.frames:
            others = "even_window", "max_distance", "prefilter", "angular"
            if any(getattr(self, name, None) for name in others) or any(self.shifts):
                raise ValueError(f"a step with frames takes no {', '.join(others)} or shifts")
            own["matcher"] = self._make(stages.MotionMatcher, ndim)
        return super()._compose(ndim, lags, kind, **own)


@dataclass(frozen=True, kw_only=True)
class HardStep(_Groups):
    """A first step: thresholding. Its fields are passed to the stages, which describe them.

    - To :class:`FFTMatcher`: ``patch_size``, ``step``, ``search_radius``, ``group_size``,
      ``even_window``, ``max_distance`` and ``prefilter``. ``angular`` picks
      :class:`AngularMatcher` instead. ``frames`` picks :class:`MotionMatcher`, which also gets
      ``motion_radius`` and ``own_penalty``.
    - To :class:`GroupTransform`: ``patch_transform`` and ``group_transform``.
    - To :class:`HardThreshold`: ``threshold``, ``shrinkage``, ``keep_dc`` and ``surrogate``. With
      ``spread``, they and ``cylindrical`` go to :class:`GaussianThreshold`.
    - To :class:`Aggregator`: ``window``, ``kaiser_beta`` and ``weighting``.

    The step is repeated with its grid of references moved by each of ``shifts``.
    """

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
                near = within(torch.tensor(lags), radius)
                penalty = DISCOUNT * matching_penalty(near, patch).numpy()[window]
        kind = stages.AngularMatcher if self.angular else stages.FFTMatcher
        matcher = self._make(kind, ndim, prefilter_transform=self.patch_transform, penalty=penalty)
        rule = stages.HardThreshold if self.spread is None else stages.GaussianThreshold
        return self._compose(ndim, lags, matcher=matcher, shrink=self._make(rule, ndim))


@dataclass(frozen=True, kw_only=True)
class WienerStep(_Groups):
    """A later step: Wiener shrinkage, steered by the estimate before it.

    ``noise_factor`` goes to :class:`WienerShrink`. Patches are compared on the pilot plus
    ``guide_mix`` of the noise, which breaks ties. The other fields are as in :class:`HardStep`.
    """

    noise_factor: float | Tensor = 0.6
    guide_mix: float = 0.15

    def build(self, ndim: int, lags: np.ndarray | None = None) -> Step:
        """The stages for ``ndim`` spatial axes and, if correlated, this noise autocovariance."""
        return self._compose(ndim, lags, shrink=self._make(stages.WienerShrink, ndim))


@dataclass(frozen=True, kw_only=True)
class LearnedStep(_Blocks):
    """A later step with learned shrinkage, and the shipped ``weights`` of that place in "best"."""

    guide_mix: float = 0.15
    weights: Literal["second", "third"] | None = "second"

    def build(self, ndim: int, lags: np.ndarray | None = None) -> Step:
        """The stages for ``ndim`` spatial axes."""
        if lags is not None:
            raise ValueError("learned shrinkage takes no exact variances; build it without lags")
        shrink = self._make(stages.LearnedShrink, ndim)
        if self.weights is not None:
            if (shrink.patch_size, self.group_size) != ((8, 8), 16):
                raise ValueError("the shipped weights are for 8×8 patches in groups of 16")
            _load_shipped(shrink, f"steps.{('second', 'third').index(self.weights) + 1}.shrink.")
        return self._compose(ndim, None, shrink=shrink)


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
        finest, wavelet = self.thresholds[0], StackWavelet(len(self.thresholds))
        shrink = self._make(stages.HardThreshold, 2, threshold=finest, keep_dc=False)
        own = {"transform": wavelet, "octave_factors": [t / finest for t in self.thresholds]}
        return self._compose(2, None, StackStep, shrink=shrink, **own)


@dataclass(frozen=True)
class Profile:
    """The steps of a model, in order. Each later step takes the one before as its pilot.

    With ``fusion``, the shipped :class:`~torchbm3d.stages.LearnedFusion` joins the results of
    three steps. It was trained on those of "best". ``fused_noise`` picks its weights: "any" are
    those of "best", and "gaussian" were trained on nearly Gaussian noise of a known strength.

    Example:
        >>> profile = Profile(HardStep(patch_transform="bior1.5"), WienerStep(group_size=32))
        >>> profile.replace(first={"threshold": 3.0}).first.threshold
        3.0
    """

    first: HardStep | VolumeStep
    second: WienerStep | LearnedStep
    third: WienerStep | LearnedStep | None = None
    fusion: bool = False
    fused_noise: Literal["any", "gaussian"] = "gaussian"

    def __post_init__(self) -> None:
        later, steps = WienerStep | LearnedStep, (self.first, self.second, self.third)
        if not (
            isinstance(self.first, HardStep | VolumeStep)
            and isinstance(self.second, later)
            and isinstance(self.third, later | None)
        ):
            raise TypeError(
                "a Profile takes a HardStep or VolumeStep, then one or two of WienerStep and "
                f"LearnedStep, got {[type(step).__name__ for step in steps]}"
            )

    def build_fusion(self, ndim: int) -> nn.Module | None:
        """The stage that follows the steps, if there is one."""
        if not self.fusion or self.third is None:
            return None
        if ndim != 2:
            raise ValueError("the fusion is for two spatial axes")
        check_choice("fused_noise", self.fused_noise, _FUSIONS)
        _load_shipped(fusion := stages.LearnedFusion(), "fusion.", _FUSIONS[self.fused_noise])
        return fusion

    def replace(self, **changes: Mapping[str, Any]) -> "Profile":
        """A copy with some fields of ``first``, ``second`` or ``third`` changed."""
        for name in changes:
            if not isinstance(vars(self).get(name), _Blocks):
                raise TypeError(f"this profile has no step {name!r}")
        steps = {k: dataclasses.replace(getattr(self, k), **v) for k, v in changes.items()}
        return dataclasses.replace(self, **steps)
