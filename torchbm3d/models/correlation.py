"""The correlation of noise as users give it: a kernel or a power spectrum."""

import numpy as np
import torch
from torch import Tensor

from ..stages.correlation import autocovariance, within
from ..stages.spectrum import MOST_LAGS

Array = Tensor | np.ndarray


def given_lags(
    correlation: Array | None, power_spectrum: Array | None, ndim: int
) -> list[np.ndarray]:
    """The centred autocovariance for each channel, or one for all; none if nothing is given."""
    if correlation is not None and power_spectrum is not None:
        raise ValueError("give correlation or power_spectrum, not both")
    if correlation is not None:
        kernels = _stack(correlation, "correlation", ndim)
        size = [2 * n - 1 for n in kernels.shape[1:]]
        spectra = np.abs(np.fft.fftn(kernels, size, range(1, 1 + ndim))) ** 2
    elif power_spectrum is not None:
        spectra = _stack(power_spectrum, "power_spectrum", ndim)
        if spectra.min() < 0:
            raise ValueError("power_spectrum must not be negative")
    else:
        return []
    return [autocovariance(power) for power in spectra]


def one_sided(lags: np.ndarray) -> np.ndarray:
    """A centred autocovariance in the form of :mod:`~torchbm3d.stages.spectrum`."""
    lags = within(lags, tuple(min(n // 2, MOST_LAGS - 1) for n in lags.shape))
    for axis, size in enumerate(lags.shape):
        lags = (lags + np.flip(lags, axis)).take(range(size // 2, size), axis) / 2
    return lags


def _stack(values: Array, name: str, ndim: int) -> np.ndarray:
    array = values.detach().cpu() if isinstance(values, Tensor) else torch.tensor(np.array(values))
    if array.is_complex() or array.ndim < ndim or sum(n != 1 for n in array.shape[:-ndim]) > 1:
        raise ValueError(
            f"{name} must be real and {ndim}-D, or a stack of one for each channel, "
            f"got {array.dtype} {tuple(array.shape)}"
        )
    if not array.numel() or not array.isfinite().all() or not array.flatten(-ndim).any(-1).all():
        raise ValueError(f"{name} must be finite and not all zero")
    return array.reshape(-1, *array.shape[-ndim:]).double().numpy()
