"""The sigma of white noise, read from an image's flattest blocks.

Flatness is judged on a block's low DCT frequencies and the noise measured on its high ones. For
Gaussian noise the two are independent, so picking flat blocks does not bias the result.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..tensors.bases import separable
from ..tensors.geometry import Shape, spread
from ..tensors.precision import matmul, table
from ..tensors.ranges import extremes, power_of_two_scale
from ..tensors.tracing import opaque

# The flattest share of the blocks gives the first guess, and always counts.
FLATTEST = 0.03


@table
def _analysis(block: Shape) -> np.ndarray:
    """The DCT without its DC, from the lowest frequency to the highest."""
    frequency = np.square(np.indices(block).reshape(len(block), -1).T / block).sum(1)
    return separable("dct", block)[0][np.argsort(frequency, kind="stable")[1:]].T


def low_frequencies(blocks: Tensor) -> int:
    """How many of a block's frequencies count as low."""
    return (blocks.shape[2:].numel() - 1) * 5 // 8


def energies(blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each block's mean energy at low and at high frequencies, and whether to trust it."""
    pixels, block, low = blocks.flatten(2), tuple(blocks.shape[2:]), low_frequencies(blocks)
    energy = matmul(pixels - pixels[..., :1], _analysis(blocks, block)).square()
    varies = (pixels != pixels[..., :1]).any(-1)
    # Clipped and masked pixels carry no noise: the image's extremes, repeated, or a constant
    # line or corner where a block reaches into a mask.
    extreme = (pixels == pixels.amin((1, 2), True)) | (pixels == pixels.amax((1, 2), True))
    suspect = extreme.sum(-1) > 1
    corners = blocks
    for axis, size in enumerate(block, 2):
        if size >= 8:
            suspect |= (blocks == blocks.narrow(axis, 0, 1)).all(axis).flatten(2).any(-1)
        side = min(size, 3 if max(block) > 4 else 2)
        corners = corners.unfold(axis, side, max(size - side, 1))
    corners = corners.flatten(blocks.ndim).flatten(2, -2)
    suspect |= (corners == corners[..., :1]).all(-1).any(-1)
    clean = varies & ~suspect
    usable = torch.where(clean.any(1, keepdim=True), clean, varies)
    return energy[..., :low].mean(-1), energy[..., low:].mean(-1), usable


def _flattest(blocks: Tensor) -> Tensor:
    """(B, N, *block) to (B,). Zero where nothing varies."""
    if not low_frequencies(blocks):  # one or two pixels tell nothing
        return blocks.new_zeros(len(blocks))
    texture, noise, usable = energies(blocks)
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


@opaque("estimate_blocks", fake=lambda blocks: blocks.new_empty(blocks.shape[0]))
def estimate_blocks(blocks: Tensor) -> Tensor:
    """(B,) the noise in sampled blocks (B, N, *block), at any scale."""
    scale = power_of_two_scale(extremes(blocks).peak())
    return _flattest(blocks * spread(scale, blocks)) / scale
