"""A step as kernels get it: a frozen description, and tensors whose shapes have been checked.

The stages work out every threshold and table here, so no kernel has a second definition of one.
"""

import math
from collections.abc import Collection, Iterable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from .. import stages
from ..stages.aggregation import Taper, Weighting
from ..stages.correlation import CoefficientVariance
from ..stages.matching import STRONG_NOISE
from ..stages.stack import StackStep, StackWavelet
from ..stages.step import Step, StepInputs
from ..tensors.geometry import Shape, require_like
from ..tensors.private_torch import has_forward_hooks

MATCHERS = (stages.FFTMatcher, stages.AngularMatcher, stages.MotionMatcher)
_SHRINKS = (stages.HardThreshold, stages.GaussianThreshold, stages.WienerShrink)
# The stages that each kind of step may have after its matcher.
_COMMON = {"extractor": (stages.PatchExtractor,), "aggregator": (stages.Aggregator,)}
GROUPS = _COMMON | {
    "transform": (stages.GroupTransform,),
    "shrink": (*_SHRINKS, stages.LearnedShrink, stages.AlphaRooting),
    "variance": (CoefficientVariance,),
}
STACK = _COMMON | {"transform": (StackWavelet,), "shrink": (stages.HardThreshold,)}


class Search(NamedTuple):
    """A matcher."""

    patch_size: Shape
    step: Shape
    search_radius: Shape
    window: Shape
    group_size: int
    angular: bool
    cut: bool  # whether groups can be smaller than group_size
    prefilter: str | None  # its transform
    frames: int  # that are searched along the motion
    reach: Shape


class Filtering(NamedTuple):
    """The rest of a step."""

    search: Search
    rule: Literal["hard", "wiener", "learned", "stack"]
    transforms: tuple[str, ...]  # across the patch, and along the group
    keep_dc: bool
    taper: Taper
    kaiser_beta: float
    weighting: Weighting
    correlated: bool  # whether it has exact variances
    spins: int
    context: int
    rooting: bool = False  # whether what passes a hard threshold is sharpened, and the rest kept

    @property
    def has_adjoint(self) -> bool:
        """Whether a kernel gives its derivative."""
        return self.rule in ("hard", "wiener") and not self.rooting


class Adjoint(NamedTuple):
    """The derivative of a step."""

    step: Filtering
    surrogate: bool


class Guide(NamedTuple):
    """The tensors of a :class:`Search`. Each but the first is None where it does not apply."""

    image: Tensor  # (B, C, *spatial)
    penalty: Tensor | None  # (B, *window)
    cutoff: Tensor | None  # (B,)
    flat: Tensor | None  # (B,)
    prefilter: tuple[Tensor, Tensor] | None = None  # (B,) whether it is on, and (B, C) its limit
    noisy: Tensor | None = None  # if ``share`` of it has yet to be mixed into the image
    share: float = 0.0


class Operands(NamedTuple):
    """The tensors of a :class:`Filtering`."""

    noisy: Tensor  # (B, C, *spatial)
    pilot: Tensor | None  # likewise, if the rule takes one
    local: Tensor | None
    sigma: Tensor  # (B, C)
    limits: Tensor  # (B, C, K, P): thresholds, the Wiener filter's noise power, or deviations
    widths: Tensor | None  # likewise, those of a threshold's surrogate
    tables: dict[str, Tensor]  # learned weights, exact variances' covariance, or a root's power

    def detached(self) -> "Operands":
        """Outside autograd's graph, as kernels take them."""
        return Operands._make([*detached(self[:-1]), self.tables])


def _obstacle(name: str, stage: nn.Module, kinds: Collection[type]) -> str | None:
    """A stage that was replaced, subclassed or hooked has to run."""
    if type(stage) not in kinds:
        return f"it has no kernel for the {name} {type(stage).__name__}"
    if has_forward_hooks(stage) or "forward" in stage.__dict__:
        return f"the {name} has a hook, which a kernel would not call"
    return None


def search_of(matcher: Any) -> Search | str:
    """The description of a matcher, or why no kernel can stand in for it."""
    return _obstacle("matcher", matcher, MATCHERS) or described(matcher)


def described(matcher: stages.FFTMatcher) -> Search:
    """A matcher's settings."""
    return Search(
        matcher.patch_size,
        matcher.step,
        matcher.search_radius,
        matcher.window,
        matcher.group_size,
        isinstance(matcher, stages.AngularMatcher),
        matcher.max_distance is not None,
        None if matcher.prefilter is None else matcher.prefilter_transform,
        matcher.frames,
        matcher.reach,
    )


def filtering_of(step: Any, search: Search | str) -> Filtering | str:
    """The description of a step, or why no kernel can stand in for it or for its matcher."""
    if isinstance(search, str):
        return search
    if type(step) not in (Step, StackStep):
        return f"it has no kernel for the step {type(step).__name__}"
    stacked = isinstance(step, StackStep)
    transform, shrink, aggregator = step.transform, step.shrink, step.aggregator
    for name, kinds in (STACK if stacked else GROUPS).items():
        if (stage := getattr(step, name)) is None:
            continue
        if reason := _obstacle(name, stage, kinds):
            return reason
        for setting in ("patch_size", "group_size"):
            if vars(stage).get(setting, value := getattr(search, setting)) != value:
                return f"the {name} and the matcher differ in {setting}"
    if vars(shrink).get("shrinkage", "hard") != "hard":
        return f"it has no kernel for {shrink.shrinkage} shrinkage"
    if aggregator.weighting not in (("tv",) if stacked else ("variance", "none")):
        return f"it has no kernel for the weighting {aggregator.weighting!r}"
    if stacked and (shrink.keep_dc or transform.octaves != len(step.octave_factors)):
        return "its kernel has one threshold for each whole octave"
    rooting = isinstance(shrink, stages.AlphaRooting)
    if rooting and "dft" in (transform.patch_transform, transform.group_transform):
        return "it has no kernel that sharpens complex spectra"
    rules: Any = {stages.WienerShrink: "wiener", stages.LearnedShrink: "learned"}
    return Filtering(
        search,
        "stack" if stacked else rules.get(type(shrink), "hard"),
        () if stacked else (transform.patch_transform, transform.group_transform),
        bool(shrink.keep_dc),
        aggregator.window,
        aggregator.kaiser_beta,
        aggregator.weighting,
        step.variance is not None,
        step.spins if stacked else 1,
        step.context,
        rooting,
    )


def guide_of(matcher: stages.FFTMatcher, inputs: StepInputs) -> Guide:
    """For a matcher that :func:`search_of` describes."""
    image, sigma, level = inputs.guide(), inputs.sigma[:, : inputs.matched].detach(), inputs.level
    if image.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"expected float32 or float64, got {image.dtype}")
    require_like(image, sigma=(sigma, image.shape[:2]), level=(level, image.shape[:1]))
    return Guide(
        image,
        matcher.total_penalty(sigma, inputs.penalty),
        matcher.cutoff(level, image.shape[1]),
        matcher.flatness(sigma) if isinstance(matcher, stages.AngularMatcher) else None,
        None if matcher.prefilter is None else (level > STRONG_NOISE, matcher.prefilter * sigma),
    )


def detached(tensors: Iterable[Tensor | None]) -> list[Any]:
    """Each outside autograd's graph; None stays None."""
    return [x.detach() if x is not None and x.requires_grad else x for x in tensors]


def settings_of(step: Any) -> list[Tensor]:
    """The tensors in a step that :func:`filtering_of` describes. Its shrinkage holds them all."""
    shrink = step.shrink
    values = [getattr(shrink, name) for name in shrink.settings + shrink.weight_names]
    return [value for value in values if isinstance(value, Tensor)]


def operands_of(step: Any, spec: Filtering, inputs: StepInputs) -> Operands:
    """For a step that :func:`filtering_of` describes. Gradients flow through all but the tables."""
    noisy, shrink, shape = inputs.noisy, step.shrink, inputs.noisy.shape
    size = (*shape[:2], spec.search.group_size, math.prod(spec.search.patch_size))
    if spec.rule == "stack":
        size = (*shape[:2], len(step.octave_factors), 4)
    require_like(noisy, pilot=(inputs.pilot, shape), local=(inputs.local, shape))
    require_like(noisy, sigma=(inputs.sigma, shape[:2]), spectrum=(inputs.spectrum, size))
    guided = spec.rule in ("wiener", "learned")
    if guided and inputs.pilot is None:
        raise ValueError(f"{type(shrink).__name__} needs a pilot")

    limits, widths = step.deviation(inputs).expand(size), None
    if spec.rule == "wiener":
        limits = shrink.noise_power(limits)
    elif spec.rule != "learned":
        limits, widths = shrink.limit(limits), shrink.surrogate_width(limits)
    if spec.rule == "stack":
        limits = limits * limits.new_tensor(step.octave_factors)[:, None]
    tables = {name: getattr(shrink, name).detach() for name in shrink.weight_names}
    if spec.correlated:
        tables["covariance"] = step.variance.covariance.like(noisy)
    if spec.rooting:
        tables["power"] = noisy.new_full((), shrink.power)
    pilot = inputs.pilot if guided else None
    return Operands(noisy, pilot, inputs.local, inputs.sigma, limits, widths, tables)
