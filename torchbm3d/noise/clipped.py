"""Noise that was cut off at black or white, which moves the mean there away from the limit."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..pipeline.options import CallOptions
from ..tensors.filling import box_mean
from ..tensors.precision import look_up, positive, table
from ..tensors.ranges import Extremes
from ..tensors.tracing import can_branch, guard
from .correction import Correction, quantum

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
        unit, step = self._spread(positive(span.peak())), self._spread(quantum(x, options))
        (low, high), y = map(self._spread, limits), denoise(x)
        removed, bias = (x - y).detach() / unit, torch.zeros_like(y)
        for limit, sign in ((low, 1), (high, -1)):
            clipped = sign * (x - limit) <= 0
            if not can_branch(x) or clipped.any():
                above = sign * (y - limit) / unit
                bias = bias + sign * _bias(above, removed, clipped.to(x.dtype), step / unit)
        return (y - bias * unit).clamp(low, high)


def _bias(above: Tensor, removed: Tensor, clipped: Tensor, step: Tensor) -> Tensor:
    """How far clipping has raised a mean that lies so far ``above`` the limit."""
    bias, variance = _clipped_normal(above)
    share = box_mean(clipped, NEAR)
    weight = share * (1 - share)  # an area that is wholly black shows no noise
    total = box_mean(weight, RADIUS)
    sigma = 2 * box_mean(weight * removed.abs(), RADIUS) / positive(total)
    for _ in range(2):
        found = box_mean(weight * removed.abs().minimum(5 * sigma) ** 2, RADIUS)
        left = look_up(variance, above.detach() / positive(sigma), REACH).clamp_min(0.2)
        sigma = (found / positive(box_mean(weight * left, RADIUS))).sqrt() / REMOVED
    # Counts of photons have zeros too, but no bias. Nor has noise that only touches the limit.
    sigma = (sigma**2 - (1.5 * step) ** 2).clamp_min(1e-20).sqrt()
    return sigma * look_up(bias, above / sigma, REACH) * (50 * total).clamp_max(1)


@table
def _clipped_normal() -> np.ndarray:
    """The bias and the variance of ``max(signal + Normal(0, 1), 0)``, by its mean."""
    signal = np.linspace(-3, REACH + 1, 1000)
    above = np.array([math.erfc(-s / 2**0.5) / 2 for s in signal])
    mean = signal * above + np.exp(-(signal**2) / 2) / (2 * np.pi) ** 0.5
    moments = mean - signal, signal * mean + above - mean**2
    return np.stack([np.interp(np.linspace(0, REACH, 513), mean, values) for values in moments])


@guard("require_within")
def _require_within(ends: Tensor) -> None:
    """Raise unless the last two of (4, B) lie within the first two, but for rounding."""
    for low, high, least, most in ends.T.tolist():
        if max(low - least, most - high) > 0.005 * max(-least, most):
            raise ValueError(
                f"x runs from {least:g} to {most:g}, so it was not clipped at {low:g} and "
                f"{high:g}; give low and high in the units of x, or leave them out"
            )
