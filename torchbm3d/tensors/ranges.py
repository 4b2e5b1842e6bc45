"""The range of each sample's values, and a scale that keeps their squares finite."""

from typing import NamedTuple

import torch
from torch import Tensor

from .tracing import can_branch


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


def power_of_two_scale(size: Tensor) -> Tensor:
    """An exact factor that keeps squares of this size in range; 1 for all ordinary data."""
    if can_branch(size) and all(1e-3 < each < 1e6 for each in size.flatten().tolist()):
        return torch.ones_like(size)
    exponent = size.clamp_min(torch.finfo(size.dtype).tiny).log2().round()
    ordinary = (exponent.abs() <= 20) & (exponent >= -10) | (size == 0)
    limit = 126 if size.dtype == torch.float32 else 1022
    return torch.exp2(-exponent.masked_fill(ordinary, 0).clamp(-limit, limit))
