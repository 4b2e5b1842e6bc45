"""The noise of magnitude MRI: the modulus of a signal plus complex Gaussian noise."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..models import inputs
from ..models.inputs import Sigma
from ..stages.estimation import sample_blocks
from ..stages.precision import Constant
from .wrapper import Wrapper

# sqrt(z² - SHIFT), in units of sigma, has a more even variance than z itself.
SHIFT = 0.5
# The inverse is tabulated for stabilised means from 0 up to REACH, and constant beyond.
REACH, ENTRIES = 16.0, 1025
RAYLEIGH_STD = (2 - np.pi / 2) ** 0.5


@functools.cache
def _excess() -> np.ndarray:
    """``m² - signal²`` as a function of m, the mean of the stabilised magnitude, by quadrature."""
    signal, z = np.linspace(0, REACH + 1, 400)[:, None], np.linspace(0, REACH + 9, 2500)
    density = z * np.exp(-(z**2 + signal**2) / 2) * np.i0(z * signal)
    mean = density @ np.sqrt(np.maximum(z**2 - SHIFT, 0)) / density.sum(1)
    return np.interp(np.linspace(0, REACH, ENTRIES), mean, mean**2 - signal[:, 0] ** 2)


class Rician(Wrapper):
    """Denoises ``|signal + noise|`` and removes the bias that makes a dark background grey.

    Args:
        denoiser: Any of the models. Its sigma, if it has one, is that of each of the noise's two
            parts, as is the sigma of a call. With neither, it is estimated.
    """

    def __init__(self, denoiser: Callable[..., Tensor]) -> None:
        super().__init__(denoiser)
        self.excess = Constant(_excess())

    def forward(self, x: Tensor, sigma: Sigma | None = None) -> Tensor:
        """The estimate of the signal's magnitude, with the shape and dtype of ``x``."""
        real = self._batched(x)
        given = self._given_sigma(sigma, x, real)
        noise = self._spread(self.estimate_sigma(real)) if given is None else given
        unit = torch.maximum(noise, self._spread(inputs.extremes(real).peak) * 1e-9).clamp_min(
            1e-30
        )
        mean = self._denoise(
            ((real / unit).square() - SHIFT).clamp_min(1e-12).sqrt(), 1.0
        ).clamp_min(0)
        place = (mean * ((ENTRIES - 1) / REACH)).nan_to_num().clamp_max(ENTRIES - 1.01)
        table, below = self.excess.like(mean), place.long()
        excess = torch.lerp(table[below], table[below + 1], place - below)
        y = (mean.square() - excess).clamp_min(1e-12).sqrt() * unit
        return inputs.from_real(torch.where(noise == 0, real, y), x.dtype).reshape(x.shape)

    def estimate_sigma(self, x: Tensor) -> Tensor:
        """(B,) from the bright parts of ``x``, where the noise is nearly Gaussian."""
        blocks = sample_blocks(self._batched(x).detach())
        # What it is if the flattest blocks are background, and more than it is otherwise.
        ceiling = inputs.estimate_blocks(blocks) / RAYLEIGH_STD
        bright = blocks.flatten(2).mean(-1) > 3 * ceiling[:, None]
        sigma = inputs.estimate_blocks(blocks * self._spread(bright))
        return torch.where(bright.sum(1) >= 32, torch.minimum(sigma, ceiling), ceiling)
