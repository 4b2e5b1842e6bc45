"""The noise level of an image, read from the high frequencies of its flattest blocks."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .bases import separable
from .geometry import Shape
from .precision import Constant, Stage, matmul

# Blocks sampled from each channel. More would cost time and add no accuracy.
MOST_BLOCKS = 8192
# The flattest share of the blocks gives the first guess, and always counts.
FLATTEST = 0.03


def block_shape(shape: Sequence[int]) -> Shape:
    """8² in an image and 4³ in a volume, or as much of that as fits."""
    side = 8 if sum(n >= 4 for n in shape) < 3 else 4
    return tuple(min(n, side) for n in shape)


def block_starts(shape: Sequence[int]) -> list[range]:
    """Where the sampled blocks start along each axis: an even lattice over the whole image."""
    places = [n - p + 1 for n, p in zip(shape, block_shape(shape), strict=True)]
    stride = max(int((math.prod(places) / MOST_BLOCKS) ** (1 / len(shape))), 2)
    while math.prod([-(-n // stride) for n in places]) > MOST_BLOCKS:
        stride += 1 + stride // 16
    return [range(0, n, stride) for n in places]


def block_pixels(shape: Sequence[int]) -> list[Tensor]:
    """For each axis, the coordinates of the sampled blocks' pixels, block after block."""
    axes = zip(block_starts(shape), block_shape(shape), strict=True)
    return [(torch.tensor(starts)[:, None] + torch.arange(size)).ravel() for starts, size in axes]


def sample_blocks(x: Tensor) -> Tensor:
    """(B, C, *spatial) to (B, blocks, *block), the channels pooled."""
    shape = x.shape[2:]
    for axis, (size, starts) in enumerate(
        zip(block_shape(shape), block_starts(shape), strict=True), 2
    ):
        x = x.unfold(axis, size, starts.step)
    return x.flatten(1, len(shape) + 1)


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
