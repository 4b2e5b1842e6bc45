"""The range and the middle of each sample's values, and a scale that keeps their squares finite."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .precision import table


class Extremes(NamedTuple):
    """The least and the greatest value of each sample, both (B,)."""

    low: Tensor
    high: Tensor

    def peak(self) -> Tensor:
        """The greatest magnitude."""
        return torch.maximum(-self.low, self.high)


def extremes(x: Tensor) -> Extremes:
    """Of (B, ...). NaN and infinity show in them, so they double as the finiteness check."""
    values = x.detach().flatten(1)
    return Extremes(values.amin(1), values.amax(1))


def quantile_of(values: Tensor, chosen: Tensor, share: float) -> Tensor:
    """Of the chosen values along the last axis: the one above this share of them. 0 if none is."""
    ordered, count = values.masked_fill(~chosen, torch.inf).sort()[0], chosen.sum(-1, True)
    return ordered.gather(-1, (count * share).long()).where(count > 0, 0)[..., 0]


def mean_of(values: Tensor, chosen: Tensor) -> Tensor:
    """Of the chosen values along the last axis. 0 if none is."""
    return values.where(chosen, 0).sum(-1) / chosen.sum(-1).clamp_min(1)


@table
def _octaves(limit: int, factors: bool) -> np.ndarray:
    """The upper ends of zero and of each octave but the last, or the factors for all those."""
    exponent = np.arange(-limit, limit + 1.0)
    scales = np.where((exponent >= -10) & (exponent <= 20), 1, 2**-exponent)
    return np.r_[1, scales] if factors else np.r_[0, 2 ** (exponent[:-1] + 0.5)]


def power_of_two_scale(size: Tensor) -> Tensor:
    """An exact factor that keeps squares of this size in range; 1 for all ordinary data."""
    limit = 126 if size.dtype == torch.float32 else 1022
    octave = torch.bucketize(size.contiguous(), _octaves(size, limit, False))
    return _octaves(size, limit, True).index_select(0, octave)
