"""The autocovariance of stationary noise, and the variance that it gives to a filter's output.

``lags[..., i, j]`` is the correlation of two pixels i rows and j columns apart, in either
direction. Separable transforms cannot tell one diagonal from the other, so nothing is lost on them.
Exact variances can, and take the centred autocovariance, which has the negative lags too.
"""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .bases import basis
from .geometry import Shape, spread
from .precision import matmul, table

# Lags from here on count as zero.
MOST_LAGS = 32
# Keeps a frequency that the noise lacks from a threshold of zero and an infinite weight.
FLOOR = 1e-6


def along_axes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply one (outputs, inputs) matrix to each of the last axes."""
    for matrix in matrices:
        x = matmul(x.movedim(-len(matrices), -1), matrix.T)
    return x


def response(taps: np.ndarray, count: int, stride: int = 1, outputs: int = 1) -> np.ndarray:
    """(outputs, count): from a signal's lags to those of it filtered and then subsampled."""
    matrix = np.zeros((outputs, count))
    for shift, weight in enumerate(np.correlate(taps, taps, "full").real, 1 - len(taps)):
        lag = np.abs(np.arange(outputs) * stride + shift)
        matrix[lag < count, lag[lag < count]] += weight
    return matrix


@table
def _responses(transform: str, size: int, count: int) -> np.ndarray:
    return np.concatenate([response(row, count) for row in basis(transform, size)[0]])


def coefficient_variances(lags: Tensor, transform: str, patch_size: Shape) -> Tensor:
    """(..., P) the variance of each coefficient of a patch; white noise would have 1 in all."""
    counts = lags.shape[-len(patch_size) :]
    matrices = [_responses(lags, transform, *pair) for pair in zip(patch_size, counts, strict=True)]
    return along_axes(lags, matrices).flatten(-len(patch_size)).clamp_min(FLOOR)


def blotchiness(lags: Tensor) -> Tensor:
    """(B, C) the variance that noise leaves in the mean of a patch, over what white noise does."""
    rows = [_responses(lags, "dct", 8 if lags.ndim == 4 else 4, n)[:1] for n in lags.shape[2:]]
    return along_axes(lags, rows).flatten(1)


def white_unless(correlated: Tensor, lags: Tensor) -> Tensor:
    """Lags (B, ...) in the samples that are ``correlated``, and those of white noise elsewhere."""
    return lags * (spread(correlated, lags) | (lags == 1))


def group_variances(patch: Tensor, group_size: int) -> Tensor:
    """(..., K, P) the variances in a group's spectrum, from those of a patch, (..., P).

    Members overlap, so they share their noise, and it adds up in the group's first rows: most of
    all at the frequencies where it is strong. The power law follows the means of the exact
    variances, :class:`CoefficientVariance`, which cost several times as much as a whole step.
    """
    row = torch.arange(1, group_size + 1, device=patch.device, dtype=patch.dtype)[:, None]
    return patch[..., None, :] * (patch[..., None, :].clamp(1, 16).log() * row.rsqrt()).exp()


def two_sided(lags: Tensor, reach: Shape) -> Tensor:
    """The lags, centred: from -reach to reach along each axis."""
    ends = [(0, r + 1 - int(n)) for r, n in zip(reach, lags.shape[-len(reach) :], strict=True)]
    lags = F.pad(lags, [n for end in reversed(ends) for n in end])
    for axis, extent in enumerate(reach, -len(reach)):
        lags = torch.cat([lags.narrow(axis, 1, extent).flip(axis), lags], axis)
    return lags


def autocovariance(power: np.ndarray) -> np.ndarray:
    """The autocovariance of unit-variance noise, centred on lag zero, from its power spectrum."""
    lags = np.fft.ifftn(power).real
    centred: np.ndarray = np.fft.fftshift(lags / lags.flat[0])
    return centred[tuple(slice(1 - n % 2, None) for n in lags.shape)]


def within(centred: Tensor, reach: Shape) -> Tensor:
    """Centred lags from -reach to reach along each axis, zero where they are not known."""
    sides = zip(centred.shape[-len(reach) :], reach, strict=True)
    return F.pad(centred, [r - int(n) // 2 for n, r in sides for _ in "ab"][::-1])


def one_sided(circular: Tensor, ndim: int) -> Tensor:
    """The lags of an autocovariance whose lag zero comes first, as an inverse FFT leaves it."""
    for axis in range(-ndim, 0):
        size = int(circular.shape[axis])
        lag = torch.arange(min(size // 2 + 1, MOST_LAGS), device=circular.device)
        circular = (circular.index_select(axis, lag) + circular.index_select(axis, -lag % size)) / 2
    return circular
