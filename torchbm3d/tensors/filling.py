"""Sums over windows, and from them a smooth first guess at missing pixels."""

import functools
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .geometry import mirror
from .tracing import can_branch

# Gaps are filled from ever wider windows, each around the sums of the last.
RADII = (1, 2, 4, 8)


def box_sum(x: Tensor, radius: int, ndim: int) -> Tensor:
    """The sum over a window around each pixel, along the last ``ndim`` axes."""
    return _sliding_sums(F.pad(x, (radius,) * (2 * ndim)), radius, ndim)


def box_mean(x: Tensor, radius: int) -> Tensor:
    """The mean over a window around each pixel of (B, C, *spatial), mirrored at its borders."""
    size = tuple(n + 2 * radius for n in x.shape[2:])
    sums = _sliding_sums(mirror(x, (radius,) * len(size), size), radius, len(size))
    return sums / (2 * radius + 1) ** len(size)


def box_range(images: Sequence[Tensor], radius: int) -> tuple[Tensor, Tensor]:
    """The least and the greatest value that any of these (B, C, H, W) has around each pixel."""
    size, ends = tuple(n + 2 * radius for n in images[0].shape[2:]), []
    for pick in (torch.minimum, torch.maximum):
        x = mirror(functools.reduce(pick, images), (radius, radius), size)
        for axis in (2, 3):
            x = functools.reduce(pick, x.unfold(axis, 2 * radius + 1, 1).unbind(-1))
        ends.append(x)
    return ends[0], ends[1]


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


def means(x: Tensor) -> Tensor:
    """(B, C, 1, ...) of each channel. On a CPU in float64, so that no order of the sums shows."""
    wide = torch.promote_types(x.dtype, torch.float64) if x.is_cpu else x.dtype
    return image_mean(x.mean(-1, True, dtype=wide), x.ndim - 2).to(x.dtype)


def valid_mean(total: Tensor, count: Tensor) -> Tensor:
    """From the means of the data with zeros in its gaps, and of its mask."""
    return total / count.clamp_min(1e-12)


def fill_gaps(
    x: Tensor, valid: Tensor, ndim: int = 2, mean: Callable[[Tensor, Tensor], Tensor] | None = None
) -> Tensor:
    """``x`` where it is valid, and elsewhere the mean of the nearest valid pixels.

    Where none is near, it is the mean of all. If ``x`` is only a part, ``mean`` finds that from the
    data with zeros in its gaps, and the mask.
    """
    total, count = torch.where(valid, x, 0), valid.expand(x.shape).to(x.real.dtype)
    if mean is None:
        far = valid_mean(image_mean(total, ndim), image_mean(count, ndim))
    else:
        far = mean(total, count)
    for radius in RADII:
        if can_branch(valid) and valid.all():
            break
        total, count = box_sum(total, radius, ndim), box_sum(count, radius, ndim)
        x, valid = torch.where(valid, x, total / count.clamp_min(1)), count > 0
    return torch.where(valid, x, far)
