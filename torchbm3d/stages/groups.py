"""The grid of reference patches, and the members of their groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.geometry import Shape, last_axes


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
