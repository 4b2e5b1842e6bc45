"""The non-central chi distribution: the root sum of squares of a signal and its noise in coils.

Each coil adds complex Gaussian noise, and with one coil the distribution is Rice's. All values are
in units of the sigma of a real or an imaginary part.
"""

import math

import numpy as np
from torch import Tensor

from .precision import look_up, table

# sqrt(z² - coils + SHIFT) has a more even variance than the magnitude z itself.
SHIFT = 0.5
# The tables reach this far above the magnitude of no signal, and are constant beyond.
REACH, ENTRIES = 16.0, 1025


def floor(coils: int) -> float:
    """The mean magnitude where there is no signal."""
    return 2**0.5 * math.exp(math.lgamma(coils + 0.5) - math.lgamma(coils))


def floor_variance(coils: int) -> float:
    """The magnitude's variance there."""
    return 2 * coils - floor(coils) ** 2


def stabilised_magnitude(z: Tensor, coils: int) -> Tensor:
    """A function of the magnitude whose variance is more even, and near 1."""
    return (z.square() - (coils - SHIFT)).clamp_min(1e-12).sqrt()


def signal(mean: Tensor, coils: int, stabilised: bool) -> Tensor:
    """That at which the magnitude, or :func:`stabilised_magnitude`, has this mean."""
    excess = look_up(_excess(mean, coils, stabilised), mean, floor(coils) + REACH)
    return (mean.clamp_min(0).square() - excess).clamp_min(1e-12).sqrt()


def variance(mean: Tensor, coils: int) -> Tensor:
    """That of a magnitude with this mean: about a half without signal, and 1 with much."""
    return 2 * coils - look_up(_excess(mean, coils, False), mean, floor(coils) + REACH)


@table
def _excess(coils: int, stabilised: bool) -> np.ndarray:
    """``mean² - signal²`` for each mean, by quadrature."""
    most = floor(coils) + REACH
    signals, z = np.linspace(1e-9, most + 1, 400)[:, None], np.linspace(1e-9, most + 9, 2500)
    values = np.sqrt(np.maximum(z**2 - (coils - SHIFT), 0)) if stabilised else z
    # It is a Poisson mixture of central chi distributions, each with k more coils.
    k = np.arange((most + 9) ** 2 // 2)[:, None]

    def normalised(log: np.ndarray) -> np.ndarray:
        weights = np.exp(log - log.max(1, keepdims=True))
        return np.asarray(weights / weights.sum(1, keepdims=True))

    central = normalised((2 * (coils + k) - 1) * np.log(z) - z**2 / 2) @ values
    mean = normalised(k.T * np.log(signals**2 / 2) - np.log(k.clip(1)).cumsum()) @ central
    return np.interp(np.linspace(0, most, ENTRIES), mean, mean**2 - signals[:, 0] ** 2)
