"""Speckle, as in SAR, OCT and ultrasound intensities: the signal times gamma noise."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..estimation.blind import estimate_tiles
from ..estimation.statistics import from_tiles
from ..messages import Advice
from ..models import Noise
from ..pipeline import inputs
from ..pipeline.inputs import Mask
from ..pipeline.options import CallOptions
from ..tensors.filling import box_mean, means
from ..tensors.precision import positive
from ..tensors.ranges import Extremes
from ..tensors.tracing import opaque
from .wrapper import Wrapper, stabilised

# A pixel counts as at least this share of its surroundings, or a zero's logarithm would swamp them.
FAINTEST = 0.003


@opaque("require_intensities", fake=torch.empty_like)
def _require_intensities(least: Tensor) -> Tensor:
    if least < 0:
        cause = "{Speckle|--noise speckle} takes intensities, which are not negative"
        way_out = "convert decibels with 10 ** (x / 10){, and pass mask= for no-data|}"
        raise ValueError(Advice(f"{cause}, got {least.item():g}; {way_out}"))
    return torch.ones_like(least)


class Speckle(Wrapper):
    """Denoises the intensity ``x = signal * Gamma(looks, 1 / looks)``. Square amplitudes first.

    The logarithm makes the noise additive, but skewed. So that first estimate gets the cube root of
    what it leaves, which is nearly Gaussian, and is denoised again. The result is scaled by up to
    5 % to keep the mean of ``x``.

    Args:
        denoiser: Any of the models. Its own sigma is not used.
        looks: The equivalent number of looks of white speckle. If not given, it is estimated for
            each sample and channel, and so is the speckle's correlation between pixels.
    """

    calls, margin = 2, 2
    takes_sigma = False

    def __init__(self, denoiser: Callable[..., Tensor], looks: float | None = None) -> None:
        super().__init__(denoiser)
        if looks is not None and not 0 < looks < math.inf:
            raise ValueError(f"looks must be positive and finite, got {looks}")
        self.looks = looks

    def extra_repr(self) -> str:
        return f"looks={self.looks}"

    def forward(
        self, x: Tensor, known: CallOptions | None = None, *, mask: Mask | None = None
    ) -> Tensor:
        """The estimate of the intensity, with the shape and dtype of ``x``."""
        real, options, span = self._read(x, mask, known)
        log, dark = self._logarithm(real, options, span)
        looks, noise = self._looks(log, options)
        looks, sigma = self._spread(looks), self._level(noise)
        unit = sigma.clamp_min(1e-4)
        y = self._denoise(log / unit, stabilised(noise), options) * unit
        y = y - (looks.digamma() - looks.log())
        # The cube root of gamma noise has about this mean (Wilson and Hilferty).
        mean = 1 - 1 / (9 * looks.clamp_min(0.25))
        unit = looks.rsqrt() / mean
        again = y + 3 * (((log - y) / 3).exp() / mean - 1)
        y = self._denoise(again / unit, stabilised(noise), options) * unit
        y = _with_mean_of(y.exp() * self._peak(span), real, options)
        return self._restored(torch.where(dark | (sigma == 0), real, y), x, options)

    def estimate_looks(self, x: Tensor, *, mask: Mask | None = None) -> Tensor:
        """(B, C) the looks that a call on ``x`` uses."""
        real, options, span = self._read(x, mask)
        return self._looks(self._logarithm(real, options, span)[0], options)[0]

    def _peak(self, span: Extremes) -> Tensor:
        return positive(self._spread(span.peak()))

    def _logarithm(
        self, real: Tensor, options: CallOptions, span: Extremes
    ) -> tuple[Tensor, Tensor]:
        """Of the data over its peak; and where there is no signal at all."""
        scaled = real / self._peak(span)
        if options.check_finite:
            scaled = scaled * _require_intensities(span.low.amin())
        around = box_mean(scaled.detach(), self.margin)
        return torch.maximum(scaled, FAINTEST * around).clamp_min(1e-20).log(), around == 0

    def _looks(self, log: Tensor, options: CallOptions) -> tuple[Tensor, Tensor | Noise]:
        """(B, C) the looks, and the noise that they mean for the logarithm."""
        if self.looks is not None:
            looks = log.new_full(log.shape[:2], self.looks)
            return looks, self._spread(looks[:, 0].polygamma(1).sqrt())
        with inputs.exact(log):
            estimate = functools.partial(estimate_tiles, colour=False, check=options.check_finite)
            noise = from_tiles(estimate, log, options.mask, options.stats)
        # The logarithm's variance is trigamma(looks). Newton's method inverts its reciprocal.
        variance = noise.sigma.square().clamp_min(1e-6)
        looks = 0.5 + 1 / variance
        for _ in range(4):
            trigamma = looks.polygamma(1)
            looks = looks + trigamma * (1 - trigamma / variance) / looks.polygamma(2)
        options.stats.report("looks", looks)
        return looks, noise


def _with_mean_of(y: Tensor, x: Tensor, options: CallOptions) -> Tensor:
    """``y`` scaled by up to 5 %, so that each sample's valid pixels have the mean of ``x``."""
    valid = [(means, v if options.mask is None else v * options.mask) for v in (x, y)]
    ratio = options.stats.decide(_ratio, *valid)
    return y * ratio.clamp(0.95, 1.05)


def _ratio(wanted: Tensor, found: Tensor) -> Tensor:
    wanted, found = wanted.mean(1, True), found.mean(1, True)
    return wanted / positive(torch.maximum(found, wanted.abs() / 2))
