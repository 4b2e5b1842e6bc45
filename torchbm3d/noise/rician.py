"""The noise of magnitude MRI: the modulus of a signal plus complex Gaussian noise."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..estimation.white import estimate_blocks
from ..pipeline.inputs import Mask
from ..pipeline.options import AnySigma, CallOptions
from ..tensors.precision import Constant, positive, table
from .wrapper import Wrapper, stabilised

# sqrt(z² - SHIFT), in units of sigma, has a more even variance than z itself.
SHIFT = 0.5
# The inverse is tabulated for stabilised means from 0 up to REACH, and constant beyond.
REACH, ENTRIES = 16.0, 1025
RAYLEIGH_STD = (2 - np.pi / 2) ** 0.5


def _expectation(function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Signals, in sigma, and the mean of a function of their magnitude, by quadrature."""
    signal, z = np.linspace(0, REACH + 1, 400)[:, None], np.linspace(0, REACH + 9, 2500)
    density = z * np.exp(-(z**2 + signal**2) / 2) * np.i0(z * signal)
    return signal[:, 0], density @ function(z) / density.sum(1)


@functools.cache
def _excess() -> np.ndarray:
    """``m² - signal²`` as a function of m, the mean of the stabilised magnitude."""
    signal, mean = _expectation(lambda z: np.sqrt(np.maximum(z**2 - SHIFT, 0)))
    return np.interp(np.linspace(0, REACH, ENTRIES), mean, mean**2 - signal**2)


@table
def _deviation() -> np.ndarray:
    """The magnitude's standard deviation as a function of its mean."""
    signal, mean = _expectation(lambda z: z)
    return np.interp(np.linspace(0, REACH, ENTRIES), mean, np.sqrt(signal**2 + 2 - mean**2))


def _look_up(values: Tensor, mean: Tensor) -> Tensor:
    place = (mean * ((ENTRIES - 1) / REACH)).nan_to_num().clamp(0, ENTRIES - 1.01)
    below = place.long()
    return torch.lerp(values[below], values[below + 1], place - below)


class Rician(Wrapper):
    """Denoises ``|signal + noise|`` and removes the bias that makes a dark background grey.

    Args:
        denoiser: Any of the models. Its sigma, if it has one, is that of each of the noise's two
            parts, as is the sigma of a call. With neither, it is estimated.
    """

    def __init__(self, denoiser: Callable[..., Tensor]) -> None:
        super().__init__(denoiser)
        self.excess = Constant(_excess())

    def forward(self, x: Tensor, sigma: AnySigma = None, *, mask: Mask | None = None) -> Tensor:
        """The estimate of the signal's magnitude, with the shape and dtype of ``x``."""
        real, options, span = self._read(x, mask, sigma)
        given = self._given_sigma(options, x, real, span)
        if given is None:
            given = self._spread(self._sigma(real, options))
            options.stats.report("sigma", given)
        noise, peak = options.stats.part(self._level(given)), self._spread(span.peak())
        unit = torch.maximum(noise, peak * 1e-9).clamp_min(1e-30)
        stable = ((real / unit).square() - SHIFT).clamp_min(1e-12).sqrt()
        mean = self._denoise(stable, stabilised(given), options).clamp_min(0)
        excess = _look_up(self.excess.like(mean), mean)
        y = (mean.square() - excess).clamp_min(1e-12).sqrt() * unit
        return self._restored(torch.where(noise == 0, real, y), x, options)

    def estimate_sigma(self, x: Tensor, *, mask: Mask | None = None) -> Tensor:
        """(B,) from the parts of ``x`` that hold signal, or else from its background."""
        real, options, _ = self._read(x, mask)
        return self._sigma(real, options)

    def _sigma(self, real: Tensor, options: CallOptions) -> Tensor:
        sigma = self._from_blocks(self._estimate, real, options)
        return sigma * self._trust(sigma, real, options)[0]

    def _estimate(self, blocks: Tensor, valid: Tensor | None) -> Tensor:
        blocks = blocks if valid is None else blocks * valid
        # What it is if the flattest blocks are background, and more than it is otherwise.
        sigma = ceiling = estimate_blocks(blocks) / RAYLEIGH_STD
        mean = blocks.flatten(2).mean(-1)
        # The background's mean is 1.25 sigma. Tissue at 3 is nearly Gaussian, and the best guide.
        bright, lit = mean > 3 * ceiling[:, None], mean > 1.65 * ceiling[:, None]
        chosen = torch.where(bright.sum(1, True) >= 32, bright, lit)
        measured = estimate_blocks(blocks * self._spread(chosen))
        for _ in range(3):
            deviation = _look_up(_deviation(mean), mean / positive(sigma)[:, None])
            even = (deviation.square() * chosen).sum(1) / chosen.sum(1).clamp_min(1)
            sigma = measured / even.sqrt().clamp_min(RAYLEIGH_STD)
        return torch.where(chosen.sum(1) >= 32, torch.minimum(sigma, ceiling), ceiling)
