"""Patch extraction: from an image and its matches to groups."""

import math

from torch import Tensor

from ..tensors.geometry import PerAxis, check_layout, per_axis, positions, sliding
from .base import Stage
from .groups import Matches


class PatchExtractor(Stage):
    """Stacks matched patches into groups.

    Args:
        patch_size: An integer for square patches, or one for each of 2 or 3 axes.

    Example:
        >>> import torch
        >>> PatchExtractor(8)(torch.zeros(2, 3, 10, 12)).shape
        torch.Size([2, 3, 15, 64])
    """

    settings = ("patch_size",)

    def __init__(self, patch_size: PerAxis = 8) -> None:
        super().__init__()
        self.patch_size = per_axis(patch_size, "patch_size")

    def forward(self, x: Tensor, matches: Matches | None = None) -> Tensor:
        """(B, C, *spatial) to groups (B, C, N, K, P), with the P pixels of a patch flattened.

        Without matches, the patch at every position: (B, C, positions, P).
        """
        check_layout(x, self.patch_size)
        batch, channels, pixels = *x.shape[:2], math.prod(self.patch_size)
        patches = sliding(x, self.patch_size)  # (B, C, *positions, *patch)
        if matches is None:
            return patches.reshape(batch, channels, -1, pixels)
        places = positions(x.shape[2:], self.patch_size)
        if matches.are_sparse(places):
            index = matches.pixels(x.shape[2:], self.patch_size).expand(-1, channels, -1)
            values = x.flatten(2).gather(2, index)
            return values.unflatten(2, (*matches.position.shape[1:3], pixels))
        table = patches.movedim(1, x.ndim - 1).reshape(-1, channels * pixels)
        groups = table.index_select(0, matches.rows(places))
        return groups.view(*matches.position.shape[:3], channels, pixels).movedim(3, 1)
