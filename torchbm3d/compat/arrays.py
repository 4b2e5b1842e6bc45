"""Images and noise as the reference packages take them."""

from typing import Any, NamedTuple

import numpy as np

from ..tensors.spectrum import autocovariance


class Spectrum(NamedTuple):
    """The noise in one channel."""

    variance: float  # of a pixel
    colour: np.ndarray | None = None  # the power at each frequency over its mean, if not white
    lags: np.ndarray | None = None  # that, as a centred autocovariance
    patterned: bool = False

    @classmethod
    def of(cls, power: np.ndarray, patterned: bool | None = None) -> "Spectrum":
        """From the variance of a pixel that each frequency's power would give to white noise."""
        mean = float(power.mean())
        if np.ptp(power) <= 1e-6 * mean:
            return cls(mean)
        lags = autocovariance(power)
        patterned = _is_patterned(lags) if patterned is None else patterned
        return cls(mean, power / mean, lags, patterned)

    @property
    def power(self) -> np.ndarray:
        """What :meth:`of` was given."""
        return self.variance * (np.ones(()) if self.colour is None else self.colour)


def _is_patterned(lags: np.ndarray) -> bool:
    """Whether an image's noise has diagonals, waves or endless stripes.

    Those need exact variances. Other noise does as well or better at two scales, and is faster.
    """
    if lags.ndim != 2:
        return False
    far = lags.copy()
    far[tuple(slice(max(n // 2 - 3, 0), n // 2 + 4) for n in lags.shape)] = 0
    return bool(np.abs(far - far[::-1]).max() > 0.2 or far.min() < -0.2 or far.max() > 0.98)


def real(values: Any, name: str) -> np.ndarray:
    """As float64."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; torchbm3d's own models take complex images")
    if array.dtype.kind not in "buif" or not array.size:
        raise TypeError(f"expected {name} to be an array of numbers, got {values!r:.60}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return array.astype(np.float64, copy=False)


def planes(values: Any, name: str) -> np.ndarray:
    """(M, N) or (M, N, C) as (C, M, N)."""
    return np.moveaxis(volume(values, name), -1, 0)


def volume(values: Any, name: str) -> np.ndarray:
    """With three axes, of which an image lacks the last."""
    array = real(values, name)
    if array.ndim not in (2, 3):
        raise ValueError(f"expected {name} to have 2 or 3 axes, got {array.shape}")
    return np.atleast_3d(array)


def image(channels: np.ndarray) -> np.ndarray:
    """Undo :func:`planes`. One channel has no axis."""
    return channels[0] if len(channels) == 1 else np.stack(list(channels), -1)


def spectra(sigma_psd: Any, z: np.ndarray, channel_axis: int) -> list[Spectrum]:
    """For each channel of (C, *spatial), from a sigma or a power spectrum for all or for each."""
    (count, *shape), parts = z.shape, None
    if isinstance(sigma_psd, list | tuple) and len(sigma_psd) == count > 1:
        parts = [real(part, "sigma_psd") for part in sigma_psd]
    elif (given := real(sigma_psd, "sigma_psd")).size == count and given.squeeze().ndim <= 1:
        parts = list(given.ravel())
    elif given.ndim >= len(shape) + 1 and given.shape[channel_axis] == count:
        parts = list(np.moveaxis(given, channel_axis, 0))
    if parts is None:
        return [_spectrum(given, tuple(shape))] * count
    return [_spectrum(part, tuple(shape)) for part in parts]


def _spectrum(given: np.ndarray, shape: tuple[int, ...]) -> Spectrum:
    if given.min() < -1e-9 * given.max() or given.max() < 0:
        raise ValueError(f"sigma_psd must not be negative, got {given.min():g}")
    if given.size == 1:
        return Spectrum(given.item() ** 2)
    sides = iter(given.squeeze().shape)  # it may be sampled on another grid than the image's
    if given.squeeze().ndim != sum(n > 1 for n in shape):
        raise ValueError(
            f"expected sigma_psd to be a standard deviation or a power spectrum of {shape}, for "
            f"all channels or for each, got {given.shape}"
        )
    power = given.clip(0).reshape([next(sides) if n > 1 else 1 for n in shape])
    return Spectrum.of(power / given.size)
