"""The mirrored frame around an image, in which a step's references cover every pixel."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..tensors.geometry import Shape, last_axes
from .groups import Grid
from .matching import FFTMatcher

Sums = tuple[Tensor, Tensor]  # of the weighted estimates, and of their weights


class Frame(NamedTuple):
    """The mirror images around an image, and the references in all of it."""

    shift: int  # where the image starts, along every axis
    size: Shape
    grid: Grid


def frame_for(layout: FFTMatcher, shape: Sequence[int], shift: int) -> Frame:
    """The least frame in which the references cover every pixel."""
    size = covered(layout, tuple(n + shift for n in shape))
    return Frame(shift, size, layout.full_grid(size))


def covered(layout: FFTMatcher, shape: Shape) -> Shape:
    """The least shape from this one up that the grid ends flush with and that fills a group."""
    sides = zip(shape, layout.patch_size, layout.step, strict=True)
    size = [p + -(-max(n - p, 0) // s) * s for n, p, s in sides]
    while layout.candidates(tuple(size)) < layout.group_size:
        room = [n - p for n, p in zip(size, layout.patch_size, strict=True)]
        _, axis = min([(n, i) for i, n in enumerate(room) if n < layout.search_radius[i]])
        size[axis] += layout.step[axis]
    return tuple(size)


def quotient(framed: Iterable[Sums], shifts: Sequence[int], shape: Sequence[int]) -> Tensor:
    """The estimate of ``shape``, from the sums in the frame of each shift."""
    sums: list[Tensor] = []
    for parts, shift in zip(framed, shifts, strict=True):
        crop = last_axes([slice(shift, shift + n) for n in shape])
        sums = [sums[i] + part[crop] if sums else part[crop] for i, part in enumerate(parts)]
    return sums[0] / sums[1]
