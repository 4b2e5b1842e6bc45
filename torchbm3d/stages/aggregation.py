"""Aggregation: from overlapping estimates of patches back to an image."""

import functools
import math
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..messages import check_choice
from ..tensors.geometry import PerAxis, Shape, per_axis, positions
from ..tensors.precision import Constant
from .base import Stage
from .groups import Matches

Taper = Literal["kaiser", "sine", "none"]
Weighting = Literal["variance", "std", "tv", "none"]


class Aggregator(Stage):
    """Adds weighted, tapered patches back where they came from (Lebrun, eq. 3).

    It returns a numerator and a denominator, so that chunks can be summed before one division.

    Args:
        patch_size: An integer for square patches, or one for each of 2 or 3 axes.
        window: The taper across a patch.
        kaiser_beta: The Kaiser window's shape.
        weighting: A group's weight is one over: "variance", the noise that it kept; "std", the
            standard deviation of its estimate; "none", 1. With "tv", each member's weight is one
            over its own total variation.
    """

    settings = ("patch_size", "window", "kaiser_beta", "weighting")

    def __init__(
        self,
        patch_size: PerAxis = 8,
        *,
        window: Taper = "kaiser",
        kaiser_beta: float = 2.0,
        weighting: Weighting = "variance",
    ) -> None:
        super().__init__()
        check_choice("window", window, get_args(Taper))
        check_choice("weighting", weighting, get_args(Weighting))
        if not 0 <= kaiser_beta <= 20:
            raise ValueError(f"kaiser_beta must lie between 0 and 20, got {kaiser_beta}")
        self.patch_size = per_axis(patch_size, "patch_size")
        self.window, self.kaiser_beta, self.weighting = window, float(kaiser_beta), weighting
        self.taper = Constant(functools.reduce(np.kron, map(self.taper_along, self.patch_size)))

    def taper_along(self, size: int) -> np.ndarray:
        """The taper along one axis."""
        return taper(self.window, self.kaiser_beta, size)

    def forward(
        self,
        groups: Tensor,
        matches: Matches,
        shape: Sequence[int],
        variance: Tensor | None = None,
        sigma: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The weighted sum of the estimates and the sum of the weights, both (B, C, *shape).

        Args:
            groups: (B, C, N, K, P), the estimates.
            matches: Where they belong.
            shape: The image's spatial shape.
            variance: (B, C, N), the noise left in each group, in units of sigma².
            sigma: (B, C); "std" and "tv" measure against it, so that flat groups stay finite.
        """
        batch, channels, _, members, pixels = groups.shape
        member = torch.ones(members, dtype=groups.dtype, device=groups.device)
        if matches.size is not None:
            rank = torch.arange(members, device=groups.device)
            member = member * (rank < matches.size[:, None, :, None])
        weight = self._weights(groups, member, variance, sigma) * member  # (B, C, N, K)

        places = positions(shape, self.patch_size)
        if matches.are_sparse(places):
            index = matches.pixels(shape, self.patch_size).expand(-1, channels, -1)
            weight = weight[..., None] * self.taper.like(groups)
            empty = groups.new_zeros(batch, channels, math.prod(shape))
            terms = groups * weight, weight
            top, bottom = (empty.scatter_add(2, index, v.flatten(2)) for v in terms)
            return top.view(batch, channels, *shape), bottom.view(batch, channels, *shape)

        # Sum per position first; the taper and the fold then run once a position.
        rows = matches.rows(places)
        sums = []
        for values in (groups * weight[..., None], weight[..., None]):
            table = values.new_zeros(batch * math.prod(places), channels, values.shape[-1])
            table.index_add_(0, rows, values.movedim(1, 3).flatten(0, 2))
            table = table.view(batch, -1, channels, values.shape[-1]).permute(0, 2, 3, 1)
            patches = table.contiguous() * self.taper.like(groups).view(pixels, 1)
            sums.append(fold(patches, self.patch_size, tuple(shape)))
        return sums[0], sums[1]

    def _weights(
        self, groups: Tensor, member: Tensor, variance: Tensor | None, sigma: Tensor | None
    ) -> Tensor:
        if self.weighting == "variance" and variance is not None:
            # Unlike clamp_min, this has the same gradient at 1 in every version of torch.
            return 1 / variance.masked_fill(variance <= 1, 1)[..., None]
        if self.weighting in ("variance", "none"):
            return groups.new_ones(groups.shape[:4])
        if sigma is not None:
            groups = groups / sigma[..., None, None, None]
        if self.weighting == "tv":
            cubes = groups.unflatten(-1, self.patch_size)
            steps = [cubes.diff(dim=axis).abs().flatten(4).sum(-1) for axis in range(4, cubes.ndim)]
            return 1 / (torch.stack(steps).sum(0) + 1)
        share = (member / (member.sum(-1, keepdim=True) * groups.shape[-1]))[..., None]
        centred = groups - (groups * share).sum((-2, -1), keepdim=True)
        return ((centred.square() * share).sum((-2, -1)) + 1e-4).rsqrt()[..., None]


@functools.cache
def taper(kind: Taper, beta: float, size: int) -> np.ndarray:
    """The weights of a patch's pixels along one axis."""
    if kind == "sine":
        return np.sin(np.pi * (np.arange(size) + 0.5) / size)
    return np.kaiser(size, beta if kind == "kaiser" else 0)


def fold(patches: Tensor, patch_size: Shape, shape: Shape) -> Tensor:
    """Overlap-add the patch at every position: (B, C, P, positions) to (B, C, *shape)."""
    batch, channels = patches.shape[:2]
    if len(shape) == 2:
        return F.fold(patches.flatten(1, 2), shape, patch_size)
    # F.fold knows two axes, so fold the planes and then stack those along the depth.
    depth, area = shape[0] - patch_size[0] + 1, shape[1] * shape[2]
    planes = patches.reshape(-1, patch_size[1] * patch_size[2], depth, patches.shape[-1] // depth)
    planes = F.fold(planes.transpose(1, 2).flatten(0, 1), shape[1:], patch_size[1:])
    planes = planes.view(batch, channels * patch_size[0], depth * area)
    return F.fold(planes, (shape[0], area), (patch_size[0], 1)).view(batch, channels, *shape)
