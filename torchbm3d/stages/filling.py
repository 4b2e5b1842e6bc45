"""Sums over windows, and from them a smooth first guess at missing pixels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .geometry import mirror


def box_sum(x: Tensor, radius: int, ndim: int) -> Tensor:
    """The sum over a window around each pixel, along the last ``ndim`` axes."""
    return _sliding_sums(F.pad(x, (radius,) * (2 * ndim)), radius, ndim)


def box_mean(x: Tensor, radius: int) -> Tensor:
    """The mean over a window around each pixel of (B, C, *spatial), mirrored at its borders."""
    size = tuple(n + 2 * radius for n in x.shape[2:])
    sums = _sliding_sums(mirror(x, (radius,) * len(size), size), radius, len(size))
    return sums / (2 * radius + 1) ** len(size)


def _sliding_sums(x: Tensor, radius: int, ndim: int) -> Tensor:
    for axis in range(x.ndim - ndim, x.ndim):
        first, second, *rest = x.unfold(axis, 2 * radius + 1, 1).unbind(-1)
        x = first + second
        for part in rest:
            x = x.add_(part)
    return x


def image_mean(x: Tensor, ndim: int) -> Tensor:
    """The mean over the last axes, one at a time, so that the threads do not change its bits."""
    for axis in range(-1, -1 - ndim, -1):
        x = x.mean(axis, keepdim=True)
    return x


def fill_gaps(x: Tensor, valid: Tensor, ndim: int = 2) -> Tensor:
    """``x`` where it is valid, and elsewhere the mean of the nearest valid pixels."""
    total, count = torch.where(valid, x, 0), valid.expand(x.shape).to(x.real.dtype)
    wide = image_mean(total, ndim) / image_mean(count, ndim).clamp_min(1e-12)
    for radius in (1, 2, 4, 8):
        total, count = box_sum(total, radius, ndim), box_sum(count, radius, ndim)
        x, valid = torch.where(valid, x, total / count.clamp_min(1)), count > 0
    return torch.where(valid, x, wide)
