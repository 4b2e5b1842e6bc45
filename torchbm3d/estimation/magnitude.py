"""The sigma beneath the magnitudes of MRI, and how it changes from place to place.

With many coils, a sigma that is 1 % too low leaves the background grey. So where there is a
background, sigma is read from its mean, which is more exact than any variance.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors import chi
from ..tensors.filling import box_mean
from ..tensors.geometry import spread
from ..tensors.precision import positive
from ..tensors.ranges import mean_of, quantile_of
from ..tensors.spectrum import blotchiness, white_unless
from . import places
from .blind import trust
from .sampling import BLOCK
from .statistics import SampledTiles
from .survey import square_means
from .white import estimate_blocks

# A map is smoothed this far around each pixel.
RADIUS = 8
# A dark area may be a background if it has this share of the image.
BACKGROUND = 0.08


class Estimate(NamedTuple):
    """The noise in B samples, whose channels share one sigma."""

    sigma: Tensor  # (B,) of each real and imaginary part
    lags: Tensor | None  # (B, C, *lags)
    uneven: Tensor  # (B,) whether it has to be measured by place


def estimate(coils: int, as_white: Tensor, check: bool, sampled: SampledTiles) -> Estimate:
    """From tiles and :func:`white_sigma`. ``check`` waits for the device, to warn."""
    factor, blind = trust(sampled, as_white, check)
    sigma = as_white * factor
    if blind.lags is None or blind.gauge is None:  # too few pixels to tell more
        return Estimate(sigma, None, torch.zeros_like(sigma, dtype=torch.bool))
    assert sampled.tiles is not None
    unit = positive(sampled.span.peak())
    tiles = sampled.tiles if sampled.valid is None else sampled.tiles * sampled.valid
    mean, variance, usable = block_moments(tiles / spread(unit, tiles))
    sigma = sigma / unit

    # The blind estimate is rougher than that of white noise, but sees correlated and uneven noise.
    rough = _beneath(blind.levels.mean(1) / unit, mean, usable, coils)
    coarse = blotchiness(blind.lags if blind.lags.ndim == 4 else blind.lags[:, :, 0]).mean(1)
    correlated = coarse > 1.5
    missed = correlated | (rough > 1.2 * sigma)

    dark = darkest(mean, usable, coils)
    # The sigma if those blocks are background. Otherwise they are too bright for their variance.
    ceiling = mean_of(mean, dark) / chi.floor(coils)
    expected = ceiling**2 * chi.floor_variance(coils) * (1 - coarse / BLOCK**2)
    alike = quantile_of(variance, dark, 0.5) > 0.85 * expected
    wide = dark.sum(1) > BACKGROUND * usable.sum(1)
    background = (missed & alike & wide & (rough > ceiling / 2)) | (sigma > 0.94 * ceiling)

    # The white estimate and the background both show the quietest places, and the rough one all.
    quiet = (1.08 * sigma.maximum(ceiling)).where(background, 1.12 * sigma)
    uneven = (blind.gauge.flatten(1).any(1) | (rough > quiet)) & ~correlated
    sigma = ceiling.where(background & dark.any(1) & ~uneven, rough.where(missed, sigma))
    return Estimate(sigma * unit, white_unless(correlated, blind.lags), uneven)


def block_moments(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(B, N) the mean and variance of each 8×8 block of (B, ...), and whether it is positive."""
    mean, power, sign = (square_means(v, BLOCK).flatten(1) for v in (x, x**2, x.sign()))
    return mean, power - mean**2, sign > 0.9


def darkest(mean: Tensor, usable: Tensor, coils: int) -> Tensor:
    """The blocks that are as dark as the darkest, but for noise: the background, if any."""
    dark = usable & (mean <= quantile_of(mean, usable, 0.02)[:, None])
    for _ in range(4):
        dark = usable & (mean <= mean_of(mean, dark)[:, None] * (1 + 0.25 / coils**0.5))
    return dark


def white_sigma(coils: int, blocks: Tensor, valid: Tensor | None) -> Tensor:
    """(B,) if the noise is white: from the blocks that hold signal, or else from the background."""
    blocks = blocks if valid is None else blocks * valid
    mean, floor = blocks.flatten(2).mean(-1), chi.floor(coils)
    # What it is if the flattest blocks are background, and more than it is otherwise.
    ceiling = estimate_blocks(blocks) / chi.floor_variance(coils) ** 0.5
    # Bright tissue is nearly Gaussian, and the best guide.
    bright, lit = (mean > (floor + above) * ceiling[:, None] for above in (1.75, 0.4))
    chosen = torch.where(bright.sum(1, True) >= 32, bright, lit)
    sigma = _beneath(estimate_blocks(blocks * spread(chosen, blocks)), mean, chosen, coils)
    return torch.where(chosen.sum(1) >= 32, torch.minimum(sigma, ceiling), ceiling)


def _beneath(deviation: Tensor, mean: Tensor, chosen: Tensor, coils: int) -> Tensor:
    """The sigma that gives the chosen magnitudes, with these means (..., N), this deviation."""
    sigma = deviation
    for _ in range(4):
        share = mean_of(chi.variance(mean / positive(sigma)[..., None], coils), chosen)
        sigma = deviation / share.clamp_min(0.4).sqrt()
    return sigma


def sigma_map(x: Tensor, coils: int) -> Tensor:
    """(B, 1, *spatial) the sigma of white noise around each pixel, in magnitudes of at most 1."""
    whole = places.in_whole_blocks(x)
    (fine, broad), mean = places.block_readings(whole), square_means(whole, BLOCK)
    # Anatomy adds more to the broad reading than to the fine one, and noise as much.
    deviation = (1.25 * fine * (fine / positive(broad)).clamp_max(1) ** 0.3).sqrt()
    sigma = _beneath(deviation, mean[..., None], (mean > 0)[..., None], coils)
    ceiling = mean.abs() / chi.floor(coils)
    sigma = places.medians(ceiling.where(1.25 * sigma > ceiling, sigma)).mean(1, True)
    return box_mean(places.for_pixels(sigma, x), RADIUS)
