"""Where patches lie: the reference grid, the members of its groups, and mirrored borders."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Shape = tuple[int, ...]
Index = tuple[Any, ...]
PerAxis = int | Sequence[int]


class Grid(NamedTuple):
    """Reference patches: ``shape`` of them, the first at ``start``, one step apart."""

    start: Shape
    shape: Shape


class Matches(NamedTuple):
    """The groups found for N reference patches, in raster order.

    Attributes:
        position: (B, N, K, ndim) first pixel of each member. The reference is member 0.
        size: (B, N) how many of the K members count, a power of two; None when all do.
    """

    position: Tensor
    size: Tensor | None = None

    def rows(self, shape: Sequence[int]) -> Tensor:
        """Each member's row in a table of all (B, *shape) patch positions, as (B * N * K,)."""
        row = torch.arange(len(self.position), device=self.position.device).view(-1, 1, 1)
        for extent, coordinate in zip(shape, self.position.unbind(-1), strict=True):
            row = torch.add(coordinate, row, alpha=extent)
        return row.flatten()

    def are_sparse(self, places: Shape) -> bool:
        """Whether members are so few that a table of all patch positions would be mostly waste."""
        return 2 * math.prod(self.position.shape[1:3]) < math.prod(places)

    def moved(self, by: Sequence[int]) -> "Matches":
        """With every member further along each axis."""
        if all(shift == 0 for shift in by):
            return self
        pairs = zip(self.position.unbind(-1), by, strict=True)
        return Matches(torch.stack([corner + shift for corner, shift in pairs], -1), self.size)

    def around(self, count: Shape, references: Sequence[range], margin: int) -> "Matches":
        """Part of a grid of ``count``, and ``margin`` more on every side, its edges repeated."""

        def cut(x: Tensor) -> Tensor:
            x = x.unflatten(1, count)
            for axis, own in enumerate(references):
                index = torch.arange(own.start - margin, own.stop + margin, device=x.device)
                x = x.index_select(1 + axis, index.clamp(0, count[axis] - 1))
            return x.flatten(1, len(count))

        return Matches(cut(self.position), None if self.size is None else cut(self.size))

    def at_centres(self, image: Tensor, patch_size: Shape) -> Tensor:
        """(B, C, *spatial) at the centre of each of the K members, as (B, C, N, K)."""
        centres = self.moved([p // 2 for p in patch_size])
        values = image.movedim(1, -1).flatten(0, -2).index_select(0, centres.rows(image.shape[2:]))
        return values.view(*self.position.shape[:3], -1).movedim(3, 1)

    def pixels(self, shape: Sequence[int], patch_size: Shape) -> Tensor:
        """Each member's pixels in a flattened image, as (B, 1, N * K * P)."""
        flat = torch.arange(math.prod(shape), device=self.position.device).view(1, 1, *shape)
        first_patch = flat[last_axes([slice(p) for p in patch_size])].flatten()
        corner = self.rows(shape).view(len(self.position), 1, -1, 1) % flat.numel()
        return (corner + first_patch).flatten(2)


def per_axis(value: PerAxis, name: str, ndim: int | None = None, least: int = 1) -> Shape:
    """One checked integer for each axis. Without ``ndim``, a lone integer means two axes."""
    values = tuple(value) if isinstance(value, Sequence) else (value,) * (ndim or 2)
    if not all(isinstance(v, numbers.Integral) and not isinstance(v, bool) for v in values):
        raise TypeError(f"{name} must be an integer or one integer per axis, got {value!r}")
    if len(values) not in ((ndim,) if ndim else (2, 3)):
        raise ValueError(f"{name} needs {ndim or '2 or 3'} values, one per axis, got {value!r}")
    if min(values) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return tuple(int(v) for v in values)


def check_layout(x: Tensor, patch_size: Shape) -> None:
    """Refuse anything but (B, C, *spatial) with room for one patch."""
    if x.ndim != len(patch_size) + 2 or min(positions(x.shape[2:], patch_size)) < 1:
        raise ValueError(
            f"expected (B, C) and {len(patch_size)} spatial axes of at least {patch_size}, "
            f"got {tuple(x.shape)}"
        )


def last_axes(slices: Iterable[slice]) -> Index:
    """An index that applies these slices to the last axes."""
    return (..., *slices)


def spread(values: Tensor, like: Tensor) -> Tensor:
    """Values for the first axes of ``like``, such as (B,) or (B, C), to broadcast over the rest."""
    return values.reshape(*values.shape, *(1,) * (like.ndim - values.ndim))


def positions(shape: Sequence[int], patch_size: Shape) -> Shape:
    """How many places a patch can take along each axis."""
    return tuple(n - p + 1 for n, p in zip(shape, patch_size, strict=True))


def sliding(x: Tensor, size: Shape, step: Shape | None = None) -> Tensor:
    """A view of the overlapping boxes in (B, C, *spatial), as (B, C, *count, *size)."""
    for axis, extent in enumerate(size):
        x = x.unfold(2 + axis, extent, step[axis] if step else 1)
    return x


def mirror(x: Tensor, before: Shape, size: Shape) -> Tensor:
    """Extend the last axes to ``size`` by reflection, ``before`` pixels of it in front.

    Unlike ``F.pad``, this reflects as often as needed, so that one pixel is enough.
    """
    for axis, (lead, total) in enumerate(zip(before, size, strict=True), x.ndim - len(size)):
        extent = x.shape[axis]
        if total == extent:
            continue
        rest = total - lead - extent
        if max(lead, rest) <= extent:
            ends = x.narrow(axis, 0, lead), x.narrow(axis, extent - rest, rest)
            x = torch.cat([ends[0].flip(axis), x, ends[1].flip(axis)], axis)
        else:
            index = torch.arange(-lead, total - lead, device=x.device) % (2 * extent)
            x = x.index_select(axis, torch.minimum(index, 2 * extent - 1 - index))
    return x
