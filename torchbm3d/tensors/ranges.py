"""The range of each sample's values, and a scale that keeps their squares finite."""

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


@table
def _octaves(limit: int) -> np.ndarray:
    """The upper ends of zero and of each octave, and the factors for those."""
    exponent = np.arange(-limit, limit + 1.0)
    scales = np.where((exponent >= -10) & (exponent <= 20), 1, 2**-exponent)
    return np.stack([np.r_[0, 2 ** (exponent + 0.5)], np.r_[1, scales]])


def power_of_two_scale(size: Tensor) -> Tensor:
    """An exact factor that keeps squares of this size in range; 1 for all ordinary data."""
    ends, scales = _octaves(size, 126 if size.dtype == torch.float32 else 1022)
    return scales[torch.bucketize(size.contiguous(), ends[:-1])]
