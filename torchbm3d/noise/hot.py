"""Hot and dead pixels: find those that stand out from their neighbours, and fill them in."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..pipeline.options import CallOptions
from ..tensors.filling import box_mean, box_sum, means
from ..tensors.geometry import mirror
from ..tensors.ranges import Extremes, extremes
from .correction import Correction

# The eight neighbours, the nearest first.
AROUND = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1))
# A star's flanks have at least this share of its height, if it is 1.2 pixels wide at half of that.
FLANK = 0.08
# In busy areas, a spike has to be the higher the fewer hot pixels the calm areas show. At this
# share of them it needs one more range of its neighbours; at none, MOST of those ranges.
RATE, MOST = 4e-4, 12


class HotPixels(Correction):
    """Denoises an image in which a few pixels are far too bright or too dark, by any amount.

    They are replaced by their neighbours' mean, where two touch as well. Stars and other spots that
    are at least 1.2 pixels wide stay. In a volume, each slice is looked at alone.

    Args:
        denoiser: Any of the models, or a noise model around one.
    """

    margin = 12

    def _corrected(
        self, x: Tensor, denoise: Callable[[Tensor], Tensor], options: CallOptions, span: Extremes
    ) -> Tensor:
        shape = options.stats.shape(x.shape)
        if min(shape[-2:]) < 3:
            return denoise(x)
        # A single photon in the dark is no spike, nor is one level of a quantised image.
        least = _quantum(x, options)
        least = least.where(span.low == 0, least.minimum((span.high - span.low) / 200))
        planes = x.flatten(1, -3)
        near = _neighbours(F.pad(planes, (2,) * 4, mode="reflect"), 1)
        low, high = _range(near)
        found = _spikes(planes.detach(), low.detach(), high.detach(), least)
        height, alone, lean = (values.view(x.shape) for values in found)
        sure = (alone & (height > 2)).to(x.dtype)
        readings = (means, sure), (means, sure * lean)
        rate, lean = options.stats.decide(lambda *shares: shares, *readings)
        # The neighbours of hot pixels lean either way. If most lean along, these are sharp stars.
        stars = lean > (0.4 * rate).maximum(3 * (rate / math.prod(shape[2:])).sqrt())
        hot = (height * (rate + alone * (RATE / MOST)) > RATE) & ~stars
        guess = torch.stack(near[:4]).clamp(low, high).mean(0)
        return denoise(torch.where(hot, guess.view(x.shape), x))


def _quantum(x: Tensor, options: CallOptions) -> Tensor:
    """(B,) the least difference between neighbours: one level, or one photon. 0 if none differ."""
    steps = x.detach().diff(dim=-1, prepend=x.detach()[..., :1]).abs()
    steps = steps.masked_fill(steps == 0, torch.inf)
    if options.mask is not None:  # what was filled in lies between the levels
        steps = steps.masked_fill(~(options.mask & options.mask.roll(1, -1)), torch.inf)
    return options.stats.decide(lambda span: span.low, (extremes, steps)).nan_to_num(posinf=0)


def _spikes(x: Tensor, low: Tensor, high: Tensor, least: Tensor) -> tuple[Tensor, ...]:
    """How far each pixel is beyond doubt, in ranges of its neighbours; and whether it is alone.

    Last, 1 if its nearest neighbours lie on its side of the diagonal ones, and -1 if not.
    """
    excess, least = x - x.clamp(low, high), least.view(-1, 1, 1, 1)
    side, excess, busy = excess.sign(), excess.abs(), box_mean(high - low, 3)
    # In Gaussian noise the mean excess is 0.27 sigma, and fine texture raises it.
    sigma = (box_mean(excess.minimum(2 * busy), 4) / 0.27).maximum(least)
    spike = excess > 4 * sigma

    padded = mirror(x, (2, 2), (x.shape[-2] + 4, x.shape[-1] + 4))
    right, left, below, above, *corners = _neighbours(padded, 1)
    ring = _range(_neighbours(padded, 2))
    sky = ring[0] + ring[1]
    flank = torch.minimum(side * (left + right - sky), side * (above + below - sky)) / 2
    star = spike & (flank > (FLANK * excess).maximum(1.5 * (ring[1] - ring[0])))
    star &= FLANK * excess < high - low
    height = (excess - 4 * sigma) / busy.maximum(high - low).maximum(least).clamp_min(1e-30)
    beside_star = box_sum(star.to(x.dtype), 1, 2) > 0
    # Dots that crowd are a pattern, such as a halftone.
    alone = box_sum(spike.to(x.dtype), 4, 2) == 1
    lean = side * (left + right + above + below - torch.stack(corners).sum(0)).sign()
    return height.clamp(0, 1e6).masked_fill(beside_star, 0), alone, lean


def _neighbours(padded: Tensor, distance: int) -> list[Tensor]:
    height, width = (n - 4 for n in padded.shape[-2:])
    starts = ((2 + distance * i, 2 + distance * j) for i, j in AROUND)
    return [padded[..., i : i + height, j : j + width] for i, j in starts]


def _range(values: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The second least and the second greatest, so that one of them may be hot as well."""
    ends = []
    for outer, inner in ((torch.minimum, torch.maximum), (torch.maximum, torch.minimum)):
        first, second = outer(*values[:2]), inner(*values[:2])
        for value in values[2:]:
            first, second = outer(first, value), outer(second, inner(first, value))
        ends.append(second)
    return ends[0], ends[1]
