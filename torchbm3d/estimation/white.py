"""The sigma of white noise, read from the high frequencies of an image's flattest blocks."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..stages.base import Stage
from ..tensors.bases import separable
from ..tensors.geometry import Shape, spread
from ..tensors.precision import Constant, matmul
from ..tensors.ranges import extremes, power_of_two_scale
from ..tensors.tracing import opaque

# The flattest share of the blocks gives the first guess, and always counts.
FLATTEST = 0.03


class NoiseEstimator(Stage):
    """Estimates the sigma of white noise from blocks of one shape.

    Flatness is judged on a block's low DCT frequencies and the noise measured on its high ones.
    For Gaussian noise the two are independent, so picking flat blocks does not bias the result.
    """

    def __init__(self, block: Shape) -> None:
        super().__init__()
        self.block = block
        frequency = np.square(np.indices(block).reshape(len(block), -1).T / block).sum(1)
        order = np.argsort(frequency, kind="stable")[1:]
        self.analysis = Constant(separable("dct", block)[0][order].T)
        self.low = len(order) * 5 // 8

    def forward(self, blocks: Tensor) -> Tensor:
        """(B, N, *block) to (B,). Zero where nothing varies."""
        if not self.low:  # one or two pixels tell nothing
            return blocks.new_zeros(len(blocks))
        texture, noise, usable = self.measure(blocks)
        texture, order = texture.masked_fill(~usable, math.inf).sort(stable=True)
        # Running means, from the flattest block on. A scan adds in one order on any thread count.
        rank = torch.arange(1, texture.shape[1] + 1, device=blocks.device)
        variance = _running_sum(noise.gather(1, order)) / rank
        count = usable.sum(1, keepdim=True)
        least = torch.minimum((count * FLATTEST).long().clamp_min(64), count).clamp_min(1)
        taken = least
        for _ in range(3):
            # Noise alone leaves half of all blocks below this limit; texture leaves fewer.
            flat = (texture <= variance.gather(1, taken - 1)).sum(1, keepdim=True)
            taken = torch.maximum(flat, least)
        return (variance.gather(1, taken - 1) * (count > 0))[:, 0].sqrt()

    def measure(self, blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each block's mean energy at low and at high frequencies, and whether to trust it."""
        pixels = blocks.flatten(2)
        energy = matmul(pixels - pixels[..., :1], self.analysis.like(blocks)).square()
        varies = (pixels != pixels[..., :1]).any(-1)
        # Clipped and masked pixels carry no noise: the image's extremes, repeated, or a constant
        # line or corner where a block reaches into a mask.
        extreme = (pixels == pixels.amin((1, 2), True)) | (pixels == pixels.amax((1, 2), True))
        suspect = extreme.sum(-1) > 1
        corners = blocks
        for axis, size in enumerate(self.block, 2):
            if size >= 8:
                suspect |= (blocks == blocks.narrow(axis, 0, 1)).all(axis).flatten(2).any(-1)
            side = min(size, 3 if max(self.block) > 4 else 2)
            corners = corners.unfold(axis, side, max(size - side, 1))
        corners = corners.flatten(blocks.ndim).flatten(2, -2)
        suspect |= (corners == corners[..., :1]).all(-1).any(-1)
        clean = varies & ~suspect
        usable = torch.where(clean.any(1, keepdim=True), clean, varies)
        return energy[..., : self.low].mean(-1), energy[..., self.low :].mean(-1), usable


def _running_sum(x: Tensor) -> Tensor:
    if x.is_cpu:
        return x.cumsum(1)
    # CUDA has no deterministic cumsum for floats; doubling the stride needs none.
    for power in range((x.shape[1] - 1).bit_length()):
        x = x + torch.nn.functional.pad(x, (1 << power, -(1 << power)))
    return x


def saturate(x: Tensor, mask: Tensor | None) -> Tensor:
    """Masked pixels at the sample's maximum, where estimators of white noise pass them over."""
    return x if mask is None else torch.where(mask, x, x.amax(tuple(range(1, x.ndim)), True))


noise_estimator = functools.cache(NoiseEstimator)  # so that a call copies no table


@opaque("estimate_blocks", fake=lambda blocks: blocks.new_empty(blocks.shape[0]))
def estimate_blocks(blocks: Tensor) -> Tensor:
    """(B,) the noise in sampled blocks (B, N, *block), at any scale."""
    scale = power_of_two_scale(extremes(blocks).peak())
    estimator = noise_estimator(tuple(blocks.shape[2:]))
    sigma: Tensor = estimator(blocks * spread(scale, blocks))
    return sigma / scale
