"""Groups that were found once, to be filtered again and again.

A kernel reads and writes wherever a group says. So groups are confined to their search windows
when they are kept, and serve only a step and an image of the geometry that they were found for.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..stages import FFTMatcher
from ..stages.framing import frame_for
from ..stages.groups import Matches
from ..stages.step import Step
from ..tensors.geometry import Shape, positions

_PARTS = "images", "image size", "patch_size", "step", "search_radius", "group_size", "shifts"


def geometry(step: Step, x: Tensor) -> tuple[Any, ...]:
    """All that decides the shape of a step's groups in (B, C, *spatial), and where they can lie."""
    layout, size = step.layout, tuple([int(n) for n in x.shape[2:]])
    search = layout.patch_size, layout.step, layout.reach, layout.group_size
    return int(x.shape[0]), size, *search, step.shifts


class Groups(NamedTuple):
    """Those of one step."""

    geometry: tuple[Any, ...]
    by_shift: list[Matches]

    def checked(self, step: Step, x: Tensor) -> list[Matches]:
        """On the device of ``x``, if they fit it and the step."""
        for name, found, wanted in zip(_PARTS, self.geometry, geometry(step, x), strict=True):
            if found != wanted:
                raise ValueError(
                    f"these matches were found with {name} {found}, and this call has {wanted}; "
                    "call match on a model with the same profile and color"
                )
        return [Matches(*[t.to(x.device) for t in each if t is not None]) for each in self.by_shift]


def confined(layout: FFTMatcher, matches: Matches, shape: Shape) -> Matches:
    """As kernels take them: int32, with sizes, and each member within its window and ``shape``."""
    (position, size), count, axes = matches, layout.full_grid(shape).shape, []
    position = position.int().unflatten(1, count)
    for axis, places in enumerate(positions(shape, layout.patch_size)):
        corner = torch.arange(count[axis], device=position.device).int() * layout.step[axis]
        corner, radius = corner.view(-1, *(1,) * (len(count) - axis)), layout.reach[axis]
        low, high = (corner - radius).clamp_min(0), (corner + radius).clamp_max(places - 1)
        axes.append(position[..., axis].clamp(low, high))
    position, most = torch.stack(axes, -1).flatten(1, len(count)), layout.group_size
    size = position.new_full(position.shape[:2], most) if size is None else size.clamp(1, most)
    return Matches(position.contiguous(), size.int().contiguous())


def from_tensors(step: Step, x: Tensor, tensors: list[Tensor]) -> list[Matches]:
    """A position and a size for each shift, or none, from a traced program that anyone can feed."""
    layout, found = step.layout, []
    for i, shift in enumerate(step.shifts if tensors else ()):
        frame, matches = frame_for(layout, x.shape[2:], shift), tensors[2 * i : 2 * i + 2]
        shape = len(x), math.prod(frame.grid.shape), layout.group_size, x.ndim - 2
        if [(t.shape, t.device) for t in matches] != [(shape, x.device), (shape[:2], x.device)]:
            raise ValueError(f"expected matches of {shape} on {x.device}")
        found.append(confined(layout, Matches(*matches), frame.size))
    return found
