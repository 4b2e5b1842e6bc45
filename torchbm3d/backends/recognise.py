"""Which compositions of stages a kernel can stand in for. Each check returns why not, or None."""

from collections.abc import Collection

from torch import nn
from torch.nn.modules import module as hooks

from ..stages import Aggregator, PatchExtractor
from ..stages.step import Step


def stage_obstacle(step: Step, name: str, kinds: Collection[type]) -> str | None:
    """A stage that was replaced, subclassed or hooked has to run."""
    stage: nn.Module = getattr(step, name)
    if type(stage) not in kinds:
        return f"it has no kernel for the {name} {type(stage).__name__}"
    watched = (
        stage._forward_hooks,
        stage._forward_pre_hooks,
        hooks._global_forward_hooks,
        hooks._global_forward_pre_hooks,
    )
    if any(watched) or "forward" in vars(stage):
        return f"the {name} has a hook, which a kernel would not call"
    return None


def filter_obstacle(
    step: Step, transforms: Collection[type], shrinks: Collection[type], weightings: Collection[str]
) -> str | None:
    """Whether the four stages after the matcher are known, and fit each other."""
    kinds = {
        "extractor": [PatchExtractor],
        "transform": transforms,
        "shrink": shrinks,
        "aggregator": [Aggregator],
    }
    for name, allowed in kinds.items():
        if reason := stage_obstacle(step, name, allowed):
            return reason
        for setting in ("patch_size", "group_size"):
            expected = getattr(step.layout, setting)
            if getattr(getattr(step, name), setting, expected) != expected:
                return f"the {name} and the matcher differ in {setting}"
    if getattr(step.shrink, "shrinkage", "hard") != "hard":
        return f"it has no kernel for {step.shrink.shrinkage} shrinkage"
    if step.aggregator.weighting not in weightings:
        return f"it has no kernel for the weighting {step.aggregator.weighting!r}"
    return None
