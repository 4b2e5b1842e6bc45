"""Signs that what is about to be removed has structure, which noise has not.

Noise is as strong between neighbouring pixels as anywhere, goes up as often as down, has a bell's
tails and a smooth spectrum. Text has gaps, stars are one-sided, a barcode has two values, and a
lattice has peaks in its spectrum.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors.geometry import sliding, spread
from ..tensors.precision import positive, table
from ..tensors.spectrum import along_axes
from .network import FREQUENCIES, covariances, knot_shares
from .places import gauge_of, readings
from .survey import Blocks, block_spectra, square_means

MOST_TILES = 64
TILE_SIGNS, IMAGE_SIGNS = 50, 47
# Two of the latter: the lowest part of the spectrum, and a mean that leans towards it.
TROUGH, FLOOR = 0, 2
# In units of the estimate's variance, less than this counts as nothing.
TINY = 1e-6


class Signs(NamedTuple):
    """Of K tiles in each of M images. Most are a third of the logarithm of a ratio."""

    tiles: Tensor  # (M, K, TILE_SIGNS)
    usable: Tensor  # (M, K) the share of a tile that can hold noise
    image: Tensor  # (M, IMAGE_SIGNS)
    variance: Tensor  # (M,) the estimate's, which is their unit


def _log(*values: Tensor) -> Tensor:
    return (torch.stack(values, -1) + TINY).log() / 3


def _low_means(energy: Tensor) -> list[Tensor]:
    """Means along the last axis that lean ever more towards the least values."""
    mean = energy.mean(-1, True)
    root = (energy + (1e-5 * mean + TINY)).rsqrt_()
    return [mean[..., 0], root.mean(-1) ** -2, 1 / root.square_().mean(-1)]


def _shape(x: Tensor) -> Tensor:
    """(..., 3) skewness, kurtosis, and their gap, which is zero for any two values."""
    x = x - x.mean(-1, True)
    square = x.square()
    variance = square.mean(-1) + TINY
    skew = (square * x).mean(-1) / variance**1.5
    kurtosis = square.square_().mean(-1) / variance.square()
    gap = (kurtosis - skew.square() - 1).clamp_min(1e-4)
    return torch.stack([skew.asinh(), (kurtosis / 3 + 0.1).log(), (gap / 2).log()], -1)


def _pixels(x: Tensor) -> list[Tensor]:
    """How quiet the quietest few pixels of each tile are, and the shape of its finest detail."""
    across, down = x.diff(dim=-1), x.diff(dim=-2)
    corner = across.diff(dim=-2).square_()
    slope = across[..., 1:, :].square() + down[..., 1:].square()
    quiet = [
        mean for e in (corner, slope) for mean in _low_means(square_means(e, 2).flatten(2) / 4)
    ]
    detail = -across[..., 1:-1, :].diff(dim=-1) - down[..., 1:-1].diff(dim=-2)
    # In small squares, one edge cannot decide for the tile.
    side = (min(6, *detail.shape[2:]),) * 2
    squares = _shape(sliding(detail, side, side).flatten(4).flatten(2, 3)).mean(2) * 3
    return [
        _log(*quiet, square_means(corner, 3).amin((2, 3)) / 4),
        _shape(detail.flatten(2)),
        squares,
    ]


@table
def _window(size: int) -> np.ndarray:
    window = np.hanning(size + 2)[1:-1]
    return np.asarray(window / np.linalg.norm(window))


@table
def _resampling(size: int, count: int) -> np.ndarray:
    frequency = np.abs(np.fft.fftfreq(size))[:count]
    return np.stack([np.interp(frequency, FREQUENCIES, row) for row in np.eye(len(FREQUENCIES))], 1)


def _spectrum(found: Tensor, expected: Tensor) -> Tensor:
    """(..., 9) the floor of periodograms, and their peaks and troughs beside the estimate."""
    floor, ratio = square_means(found, 3).flatten(2), found / expected
    ends = ratio[..., ratio.shape[-2] // 2, 0] + ratio[..., 0, -1]  # where a mosaic has its peaks
    ratio = ratio[..., 1:, 1:].flatten(2)
    mean = ratio.mean(-1) + TINY
    peaks = ratio.amax(-1), ratio.square().mean(-1) / mean, ratio.sqrt().mean(-1).square()
    floors = floor.amin(-1), *_low_means(floor)[1:], found.amin((2, 3))
    return _log(*floors, mean, *(peak / mean for peak in peaks), ends)


def _periodogram(x: Tensor) -> Tensor:
    spectrum = torch.fft.rfft2(x * (_window(x, x.shape[2])[:, None] * _window(x, x.shape[3])))
    return spectrum.real.square() + spectrum.imag.square()


@table
def _alternating(size: int) -> np.ndarray:
    window = np.hanning(size + 2)[1:-1]
    return np.stack([window, window * (-1) ** np.arange(size)]) / window.sum()


def mosaic_power(tiles: Tensor) -> Tensor:
    """(M, N) the variance of the pattern that repeats every two pixels in each tile."""
    waves = [_alternating(tiles, size) for size in tiles.shape[2:]]
    return along_axes(tiles - tiles.mean((2, 3), True), waves).flatten(2)[..., 1:].square().sum(-1)


def _strength(found: Tensor, claimed: Tensor) -> Tensor:
    """(M, K, 8) from the :func:`readings` of each block, and the variance that is claimed there."""
    fine, broad = found.log().mean(2).unbind(-1)
    claimed, least = claimed.log().mean(2), found.amin(2).log().unbind(-1)
    uneven = found[..., 0].mean(2).log() - fine
    excess = [fine - claimed, broad - claimed, broad - fine]
    return torch.stack([claimed, fine, *least, uneven, *excess], -1).asinh()


def read_signs(
    tiles: Tensor, blocks: Blocks, power: Tensor, curve: Tensor, dismissed: Tensor
) -> Signs:
    """In tiles (M, N, h, w) with these blocks, for an estimate's fields."""
    power = power + spread(dismissed, power)  # so that noise which was overlooked is judged too
    (images, count, h, w), device = tiles.shape, tiles.device
    variance = covariances(power)[:, 0, 0]
    # Where no noise is claimed there is nothing to judge, and an infinite unit blanks the tiles.
    unit = variance.masked_fill(variance < 1e-30, torch.inf)[:, None, None]
    power, usable = (power / unit).clamp_min(1e-9), blocks.usable.to(tiles.dtype).mean(-1)
    # Tiles from all over the image, and of those the ones that are not masked or constant.
    rank = torch.arange(count, device=device) * 0.618034 % 1 + (usable > 0.5) + (usable > 0)
    chosen = torch.arange(images, device=device)[:, None], rank.topk(min(count, MOST_TILES))[1]
    x, light, usable = tiles[chosen], blocks.brightness[chosen], usable[chosen]
    level = x.mean((2, 3), True)
    x = (x - level).mul_(unit[..., None].rsqrt()).clamp_(-1e4, 1e4)

    gauge = gauge_of(covariances(power)).square()
    found = readings(block_spectra(x)) / gauge[:, None, None] + TINY
    strength = _strength(found, (knot_shares(light) * curve[:, None, None]).sum(-1))
    periodogram = _periodogram(x)
    expected = along_axes(power, [_resampling(x, h, h), _resampling(x, w, w // 2 + 1)])
    expected = expected[:, None] + 1e-3
    facts = [usable, blocks.ties[chosen].mean(-1), light.mean(-1), light.amax(-1) - light.amin(-1)]
    signs = [
        strength,
        _spectrum(periodogram, expected),
        _shape(x.flatten(2)),
        torch.stack(facts, -1),
    ]
    signs += [*_pixels(x), *_pixels(2 * square_means(x, 2))]

    share, level = usable / positive(usable.sum(1, True)), level.flatten(1)
    contrast = ((level - (level * share).sum(1, True)).square() * share).sum(1) / unit[:, 0, 0]
    # Tiles with edges in them count less, so that they do not hide the floor.
    calm = share / (1 + found[..., 1].mean(2))
    mean = (periodogram * spread(calm / positive(calm.sum(1, True)), x)).sum(1, True)
    image = [_spectrum(mean, expected)[:, 0], _log(contrast.clamp_max(1e8), usable.sum(1))]
    image += [_log(*gauge.unbind(1)), _log(power[:, ::2, ::2]).flatten(1), curve.log()]
    image.append(dismissed[:, None] / unit[:, 0])
    return Signs(torch.cat(signs, -1), usable, torch.cat(image, -1), variance)
