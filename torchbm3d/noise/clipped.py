"""Noise that was cut off at black or white, which moves the mean there away from the limit."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..pipeline.options import CallOptions
from ..tensors.filling import box_mean, means
from ..tensors.precision import look_up, positive, table
from ..tensors.private_torch import outside_modes
from ..tensors.ranges import Extremes
from ..tensors.tracing import can_branch, guard
from .correction import Correction

# Sigma is measured this far around each pixel, among those with clipped ones within NEAR.
RADIUS, NEAR = 8, 2
# A denoiser removes about this share of the noise's standard deviation.
REMOVED = 0.93
# So many sigmas from the limit, clipping no longer matters.
REACH = 4.0


class Clipped(Correction):
    """Denoises an image whose noise was cut off at a limit, and takes out the bias of that.

    A denoiser finds the mean of the clipped values, so shadows come out too bright and highlights
    too dark. This measures sigma from what the denoiser removed there, and inverts that mean.

    Args:
        denoiser: Any of the models, or a noise model around one.
        low: The value of black, in the units of the data. If not given, each sample's least.
        high: The value of white. If not given, each sample's greatest.
    """

    margin = NEAR + 3 * RADIUS

    def __init__(
        self, denoiser: Callable[..., Tensor], low: float | None = None, high: float | None = None
    ) -> None:
        super().__init__(denoiser)
        if not (-math.inf if low is None else low) < (math.inf if high is None else high):
            raise ValueError(f"low must be below high, got low={low} and high={high}")
        self.low, self.high = low, high

    def extra_repr(self) -> str:
        return f"low={self.low}, high={self.high}"

    def _corrected(
        self, x: Tensor, denoise: Callable[[Tensor], Tensor], options: CallOptions, span: Extremes
    ) -> Tensor:
        limits = [
            end if given is None else torch.full_like(end, given)
            for end, given in zip(span, (self.low, self.high), strict=True)
        ]
        if options.check_finite and (self.low, self.high) != (None, None):
            x = x * _require_within(torch.stack([*limits, *span]))
        y = denoise(x)
        unit, result = self._spread(positive(span.peak())), y
        for limit, sign in zip(map(self._spread, limits), (1, -1), strict=True):
            noisy, mean = (sign * (values - limit) / unit for values in (x.detach(), y))
            sure = self._spread(is_clipped(noisy, options))
            if not can_branch(x) or sure.any():
                result = result - sign * unit * sure * _bias(noisy, mean)
        return result


def is_clipped(above: Tensor, options: CallOptions) -> Tensor:
    """(B,) from 0 to 1: whether values that lie so far above a limit are noise, cut off there.

    Such noise is as dense just above the limit as the share of clipped pixels predicts. Counts of
    photons, a blanked background, and noise that a tone curve has stretched leave a gap there.
    """
    above = above.clamp_min(0)
    share = box_mean((above == 0).to(above.dtype), NEAR + 1)
    among = (share > 0.08) & (share < 0.7)
    among = among if options.mask is None else among & options.mask
    signal = torch.special.ndtri(1 - share.clamp(0.08, 0.7))
    sigma = box_mean(above, NEAR + 1) / _mean(signal)
    found = (among & (above > 0) & (above < 0.4 * sigma)).to(above.dtype)
    expected = among * (torch.special.ndtr(0.4 - signal) - share)

    def decision(found: Tensor, expected: Tensor) -> Tensor:
        ratio = found.flatten(1).sum(1) / positive(expected.flatten(1).sum(1))
        return ((ratio - 0.78) / 0.1).clamp(0, 1)

    return options.stats.decide(decision, (means, found), (means, expected))


def _bias(noisy: Tensor, mean: Tensor) -> Tensor:
    """How far clipping at zero has raised the mean that a denoiser found in these values."""
    (bias, variance), removed = _clipped_normal(mean), (noisy - mean.detach()).abs()
    share = box_mean((noisy <= 0).to(noisy.dtype), NEAR)
    weight = share * (1 - share)  # an area that is wholly black shows no noise
    total = box_mean(weight, RADIUS)
    sigma = 2 * box_mean(weight * removed, RADIUS) / positive(total)
    for _ in range(2):
        found = box_mean(weight * removed.minimum(5 * sigma) ** 2, RADIUS)
        left = look_up(variance, mean.detach() / positive(sigma), REACH).clamp_min(0.2)
        sigma = (found / positive(box_mean(weight * left, RADIUS))).sqrt() / REMOVED
    sigma = sigma * (50 * total).clamp_max(1)  # a stray clipped pixel shows no bias
    return (sigma * look_up(bias, mean / sigma.clamp_min(1e-10), REACH)).minimum(mean)


def _mean(signal: Tensor) -> Tensor:
    """That of ``max(signal + Normal(0, 1), 0)``."""
    return signal * torch.special.ndtr(signal) + (-(signal**2) / 2).exp() / math.sqrt(2 * math.pi)


@table
def _clipped_normal() -> np.ndarray:
    """The bias and the variance of that, by its mean."""
    with outside_modes():
        signal = torch.linspace(-3, REACH + 1, 1000, dtype=torch.float64, device="cpu")
        mean = _mean(signal)
        moments = mean - signal, signal * mean + torch.special.ndtr(signal) - mean**2
        return np.stack([np.interp(np.linspace(0, REACH, 513), mean, each) for each in moments])


@guard("require_within")
def _require_within(ends: Tensor) -> None:
    """Raise unless the last two of (4, B) lie within the first two, but for rounding."""
    for low, high, least, most in ends.T.tolist():
        if max(low - least, most - high) > 0.005 * max(-least, most):
            raise ValueError(
                f"x runs from {least:g} to {most:g}, so it was not clipped at {low:g} and "
                f"{high:g}; give low and high in the units of x, or leave them out"
            )
