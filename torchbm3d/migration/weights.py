"""Loading a ``state_dict`` of "best" that was stored without a fusion, or with one.

Weights without a fusion were trained without one, and for other searches. They give the result
that they gave then.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

# The fields in which the steps of "best" differ, without a fusion and with one.
_FIELDS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "first": (
        {"search_radius": 16, "even_window": True},
        {"search_radius": 23, "even_window": False},
    ),
    "second": ({"step": 3}, {"step": 4}),
    "third": ({"step": 3, "shifts": (2,)}, {"step": 4, "shifts": (3,)}),
}
_SEARCH = ("step", "search_radius", "even_window", "window", "offsets")


def with_fusion(profile: Any, fused: bool) -> Any:
    """The profile with a fusion or without. A step whose search was customised keeps it."""
    for name, fields in _FIELDS.items():
        if fields[not fused].items() <= vars(getattr(profile, name)).items():
            profile = profile.replace(**{name: fields[fused]})
    return dataclasses.replace(profile, fusion=fused)


def follow(model: Any, keys: Collection[str]) -> None:
    """Change the model to the kind that these keys are from. Its stages and their hooks stay."""
    before, fused = model.profile, any(key.startswith("fusion.") for key in keys)
    for index, learned in enumerate((before.second, before.third), 1):
        if not hasattr(learned, "weights") or f"steps.{index}.shrink.base" not in keys:
            return
    if fused in (before.fusion, model.fusion is not None):
        return
    model.profile = after = with_fusion(before, fused)
    for name, step in zip(_FIELDS, model.steps, strict=False):
        if getattr(after, name) is not getattr(before, name):
            built = getattr(after, name).build(model.ndim)
            for field in _SEARCH:
                setattr(step.layout, field, getattr(built.matcher, field))
            step.shifts = built.shifts
    fusion = after.build_fusion(model.ndim)
    model.fusion = fusion and fusion.to(model.steps[1].shrink.base)
