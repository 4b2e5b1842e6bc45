"""Giving back a faint pattern that repeats, such as a weave, from what the steps removed.

A group of patches is too small to lift it out of the noise. In a large window it gathers in a few
frequencies, which stand far above their neighbours as no frequency of noise does.
"""

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ..tensors.geometry import Shape
from ..tensors.precision import matmul, table

# Windows overlap by half. Patterns finer than four pixels are mostly the sensor's own.
WINDOW, HOP, FREQUENCIES = 128, 64, 31
# A peak has so many times the amplitude of the frequencies around it.
PEAK = 2.0


@table
def _waves() -> np.ndarray:
    """Windowed cosines, then sines. With all frequencies, analysis and synthesis would be exact."""
    angle = np.pi * (np.arange(WINDOW) + 0.5) / WINDOW
    waves = np.exp(2j * np.c_[:FREQUENCIES] * angle) * np.sin(angle)
    waves[1:] *= 2**0.5
    return np.concatenate([waves.real, waves.imag]) / WINDOW**0.5


@table
def _nearby(radius: int) -> np.ndarray:
    near = np.abs(np.arange(FREQUENCIES) - np.c_[:FREQUENCIES]) <= radius
    return np.asarray(near / near.sum(0))


@table
def _fine_enough() -> np.ndarray:
    return np.asarray(np.hypot(*np.indices((FREQUENCIES,) * 2)) > 5, float)


def _gains(size: Tensor) -> Tensor:
    """For amplitudes (..., FREQUENCIES, FREQUENCIES): near 1 at a peak, and 0 elsewhere."""
    square, line = _nearby(size, 4), _nearby(size, 8)
    usual = matmul(matmul(size, square).mT, square).mT
    # A sensor's rows or columns fill a whole line of frequencies, and are no pattern.
    usual = usual.maximum(0.8 * matmul(size, line).maximum(matmul(size.mT, line).mT))
    return (1 - (PEAK * usual / size).clamp_max(1).square().square()) * _fine_enough(size)


def patterns(removed: Tensor, origin: Shape) -> Tensor:
    """Those in (B, C, H, W), which starts at ``origin`` in a larger image if it is a block."""
    (height, width), waves = removed.shape[2:], _waves(removed)
    top, left = (first % HOP for first in origin or (0, 0))
    ends = [HOP + n for n in (left, -(left + width) % HOP, top, -(top + height) % HOP)]
    x = F.pad(removed, ends)
    for _ in range(2):  # each turn takes the last axis to (windows, waves), and moves it forward
        x = matmul(x.unfold(-1, WINDOW, HOP).contiguous(), waves.T).flatten(-2).mT
    parts = x.unflatten(3, (-1, 2, FREQUENCIES)).unflatten(2, (-1, 2, FREQUENCIES))
    size = (parts.square().sum(3).sum(-2) + 1e-30).sqrt().transpose(3, 4)
    x = (parts * _gains(size).transpose(3, 4)[:, :, :, None, :, :, None]).reshape(x.shape)
    for _ in range(2):
        x = matmul(x.unflatten(-1, (-1, 2 * FREQUENCIES)).contiguous(), waves)
        x = (x[..., 1:, :HOP] + x[..., :-1, HOP:]).flatten(-2).mT
    return x[..., top : top + height, left : left + width]
