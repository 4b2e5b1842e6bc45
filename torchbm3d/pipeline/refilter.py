"""Refiltering: a second pass on what a first took out (Mäkinen, Azzari and Foi, 2020).

Regular texture that is too faint to show in a group still adds up over a whole image. So it stands
out in the Fourier transform of the residual, and can be put back.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ..stages.step import Step, StepInputs
from ..tensors.geometry import spread
from ..tensors.precision import Constant
from ..tensors.spectrum import one_sided, two_sided, within

# The least power that noise is taken to have at a frequency, over its mean.
FLOOR = 1e-3


class Refilter(nn.Module):
    """Puts the peaks of the residual's spectrum back into an estimate.

    Args:
        step: The Wiener step that then removes the noise that came with them.
        lags: The noise's centred autocovariance, if the model's steps hold it and calls do not.
        threshold: How many times the noise's magnitude makes a peak.
    """

    def __init__(self, step: Step, lags: np.ndarray | None = None, threshold: float = 3.0) -> None:
        super().__init__()
        self.step, self.threshold = step, threshold
        self.lags = None if lags is None else Constant(lags)

    def forward(
        self, inputs: StepInputs, estimate: Tensor, width: int = 1
    ) -> tuple[Tensor, Tensor]:
        """The estimate (B, C, *spatial) with the peaks, and the noise's power that came with them.

        A peak takes the frequencies within ``width`` of it along.
        """
        noisy, axes = inputs.noisy, tuple(range(2, estimate.ndim))
        unit = spread(inputs.sigma, noisy) * (1 if inputs.local is None else inputs.local.sqrt())
        residual = torch.fft.fftn((noisy - estimate) / unit, dim=axes, norm="ortho")
        power = self._power(inputs.lags, noisy)
        peaks = residual.abs().square() > self.threshold**2 * power
        for axis in axes:
            for _ in range(width):
                peaks = peaks | peaks.roll(1, axis) | peaks.roll(-1, axis)
        detail = torch.fft.ifftn(residual * peaks, dim=axes, norm="ortho").real * unit
        return estimate + detail, power * peaks

    def _power(self, lags: Tensor | None, like: Tensor) -> Tensor:
        """The noise's power at each frequency of an image, over sigma²."""
        shape = [int(n) for n in like.shape[2:]]
        if self.lags is not None:
            lags = self.lags.like(like)
        elif lags is not None:
            lags = two_sided(lags.detach(), tuple(n - 1 for n in lags.shape[2:]))
        else:
            return like.new_ones(())
        sides = zip(lags.shape[-len(shape) :], shape, strict=True)
        lags = within(lags, tuple([min(int(m), n - 1) // 2 for m, n in sides]))
        # The spectrum of symmetric lags is real, so where they lie changes only its phase.
        power: Tensor = torch.fft.fftn(lags, shape, tuple(range(-len(shape), 0))).abs()
        return power.clamp_min(FLOOR)


def refiltered(inputs: StepInputs, y: Tensor, power: Tensor) -> StepInputs:
    """The inputs of the step that follows :class:`Refilter`, from the tensors that it returns."""
    lags = torch.fft.ifftn(power + 1e-9, dim=tuple(range(2, y.ndim))).real
    lags = one_sided(lags, y.ndim - 2)
    variance = lags.flatten(2)[..., 0]
    share, lags = variance.sqrt(), lags / spread(variance, lags)
    sigma, level = inputs.sigma * share, inputs.level * share[:, 0]
    return inputs._replace(noisy=y, sigma=sigma, level=level, pilot=y, lags=lags)
