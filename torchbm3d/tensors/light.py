"""Giving back the light that a denoiser lost or added, near where it did so.

Filters lean towards the median of skewed noise, and so darken an image of few photons.
"""

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from .filling import box_mean
from .geometry import Shape
from .precision import positive, table

# Light is counted under tents that stand this far apart, in an image and in a volume. Close ones
# follow a bias better, and bring back more of the noise's blotches.
WIDE, CLOSE = {2: 64, 3: 16}, {2: 24, 3: 12}
RADIUS = 2


def reach(spacing: int) -> int:
    """How far away the pixels are on which one of :func:`with_light_of` depends."""
    return 2 * spacing - 1 + RADIUS


@table
def _ramp(spacing: int) -> np.ndarray:
    return (np.arange(spacing) + 0.5) / spacing


def with_light_of(
    x: Tensor, y: Tensor, spacing: int, origin: Shape = (), weight: Tensor | None = None
) -> Tensor:
    """``y`` with the sum of ``x``, in each channel of (B, C, *spatial).

    What is missing under a tent is shared out there by ``weight``: unless given, by how much was
    removed around each pixel. The tents add up to 1 everywhere, so all of it comes back.
    A block starts at ``origin`` in its image.
    """
    shape, lost = x.shape[2:], x - y
    ramp, starts = _ramp(x, spacing), [first % spacing for first in origin or (0,) * len(shape)]
    sides = ramp / spacing, (1 - ramp) / spacing
    weight = box_mean(lost.abs(), RADIUS) if weight is None else weight

    def under_tents(values: Tensor) -> Tensor:
        for start, size in zip(starts[::-1], shape[::-1], strict=True):
            cells = F.pad(values, (start, -(start + size) % spacing)).unflatten(-1, (-1, spacing))
            rising, falling = ((cells * side).sum(-1) for side in sides)
            values = (F.pad(rising, (1, 0)) + F.pad(falling, (0, 1))).movedim(-1, 2).contiguous()
        return values

    share = under_tents(lost) / positive(under_tents(weight))
    for start, size in zip(starts, shape, strict=True):
        peaks = share.movedim(2, -1)[..., None]
        share = (peaks.diff(dim=-2) * ramp + peaks[..., :-1, :]).flatten(-2).narrow(-1, start, size)
    return y + weight * share
