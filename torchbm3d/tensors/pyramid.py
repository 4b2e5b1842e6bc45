"""Half-size images, in which a patch spans blotches that it could not at full size.

Products and sums are separate operations: fused ones round differently at the end of a row, and a
block would then not equal its part of the whole.
"""

import numpy as np
import torch
from torch import Tensor

from .geometry import Shape, mirror, spread
from .precision import table
from .spectrum import FLOOR, along_axes, blotchiness, response

TAPS = (1 / 8, 3 / 8, 3 / 8, 1 / 8)
# A shorter axis would leave less than a patch, and keeps its size.
SHORTEST = 16
# A pixel of double(halve(x)) depends on pixels at most this far away.
REACH = 4
# The half-size result has errors of its own, so the other keeps a fifth of the say.
TRUST = 0.8


def axes(shape: Shape) -> list[int]:
    """Which of the last axes are halved, counted from the end."""
    return [axis for axis, n in enumerate(shape, -len(shape)) if n >= SHORTEST]


def _extended(x: Tensor, axis: int, size: int) -> Tensor:
    return mirror(x, (1,) + (0,) * (-1 - axis), (size, *x.shape[x.ndim + axis + 1 :]))


def halve(x: Tensor) -> Tensor:
    """(B, C, *spatial) smoothed by TAPS, at every second pixel."""
    for axis in axes(tuple(x.shape[2:])):
        size = x.shape[axis] + x.shape[axis] % 2 + 2
        a, b, c, d = _extended(x, axis, size).unfold(axis, len(TAPS), 2).unbind(-1)
        x = (b + c).mul_(3).add_(a).add_(d).div_(8)
    return x


def double(x: Tensor, shape: Shape) -> Tensor:
    """Back to ``shape``, by linear interpolation."""
    for axis in reversed(axes(shape)):
        before, _, after = _extended(x / 4, axis, x.shape[axis] + 2).unfold(axis, 3, 1).unbind(-1)
        own = x * 0.75
        pairs = torch.stack([own + before, own + after], axis)
        x = pairs.flatten(axis - 1, axis).narrow(axis, 0, shape[axis])
    return x


@table
def _halving(count: int, halved: bool) -> np.ndarray:
    return response(np.array(TAPS), count, 2, count // 2 + 2) if halved else np.eye(count)


def halve_lags(lags: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
    """The lags of noise after :func:`halve`, and (B, C) the factor on its sigma."""
    matrices = [_halving(lags, lags.shape[a], a in axes(shape)) for a in range(-len(shape), 0)]
    small = along_axes(lags, matrices)
    variance = small.flatten(2)[..., 0].clamp_min(FLOOR)
    return small / spread(variance, small), variance.sqrt()


def coarse_share(lags: Tensor) -> Tensor:
    """(B, C) how far the half-size result replaces the other: not at all for white noise."""
    return (blotchiness(lags) - 1.5).clamp(0, 1) * TRUST
