"""Loading a ``state_dict`` of "best" so that it gives the result that it gave when it was stored.

Weights of format 1 were trained without a fusion, and for other searches. The fusion of format 2
trusted any noise.
"""

import dataclasses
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
    return dataclasses.replace(profile, fusion=fused, fused_noise="any" if fused else "gaussian")


def follow(model: Any, state: dict[str, Any], prefix: str) -> None:
    """Change the model to the kind that this state is from. Its stages and their hooks stay."""
    before, fused = model.profile, any(key.startswith(f"{prefix}fusion.") for key in state)
    for index, learned in enumerate((before.second, before.third), 1):
        if not hasattr(learned, "weights") or f"{prefix}steps.{index}.shrink.base" not in state:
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


def add_doubt(_: object, state: dict[str, Any], prefix: str) -> None:
    """Give a fusion's state the parameter that format 2 lacks, as zeros."""
    if (spectrum := state.get(f"{prefix}spectrum")) is not None:
        state.setdefault(f"{prefix}doubt", spectrum.new_zeros(len(spectrum)))
