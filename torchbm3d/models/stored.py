"""A ``state_dict`` of "best" decides whether the model has a fusion.

Weights that were stored without one were trained without one, and on a denser grid of references.
They give the result that they gave then.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

from .profiles import LearnedStep

_LEARNED = {"second": 1, "third": 2}
# The learned steps' distance between references, by whether a fusion follows.
STEP = {False: 3, True: 4}


def follow(model: Any, keys: Collection[str]) -> None:
    """Change the model to the kind that these keys are from. Its other settings and hooks stay."""
    profile, fused = model.profile, any(key.startswith("fusion.") for key in keys)
    for name, index in _LEARNED.items():
        learned = isinstance(getattr(profile, name), LearnedStep)
        if not learned or f"steps.{index}.shrink.base" not in keys:
            return
    if fused == profile.fusion or fused == (model.fusion is not None):
        return
    for name, index in _LEARNED.items():
        matcher = model.steps[index].layout
        if matcher.step == (STEP[not fused],) * 2:
            matcher.step = (STEP[fused],) * 2
            profile = profile.replace(**{name: {"step": STEP[fused]}})
    model.profile = dataclasses.replace(profile, fusion=fused)
    fusion = model.profile.build_fusion(model.ndim)
    model.fusion = fusion and fusion.to(model.steps[1].shrink.base)
