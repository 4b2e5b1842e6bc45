"""A smooth first guess at missing pixels."""

import torch
import torch.nn.functional as F
from torch import Tensor


def box_sum(x: Tensor, radius: int, ndim: int) -> Tensor:
    """The sum over a window around each pixel, along the last ``ndim`` axes."""
    x = F.pad(x, (radius,) * (2 * ndim))
    for axis in range(x.ndim - ndim, x.ndim):
        x = x.unfold(axis, 2 * radius + 1, 1).sum(-1)
    return x


def fill_gaps(x: Tensor, known: Tensor, ndim: int = 2) -> Tensor:
    """``x`` where it is known, and elsewhere the mean of the nearest known pixels."""
    axes = tuple(range(-ndim, 0))
    total, count = torch.where(known, x, 0), known.expand(x.shape).to(x.real.dtype)
    wide = total.sum(axes, keepdim=True) / count.sum(axes, keepdim=True).clamp_min(1)
    for radius in (1, 2, 4, 8):
        total, count = box_sum(total, radius, ndim), box_sum(count, radius, ndim)
        x, known = torch.where(known, x, total / count.clamp_min(1)), count > 0
    return torch.where(known, x, wide)
