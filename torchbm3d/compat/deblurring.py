"""Deblurring by two regularised inversions, each followed by a stage (Dabov et al., 2008).

After a strong blur, two rounds of PnP-ADMM restore detail that the inversions held back.
"""

from typing import Any

import numpy as np

from .arrays import Spectrum
from .running import run

# Tuned on the Kodak photographs. The first two scale the spectrum that each inversion expects of
# the image. The last scales ADMM's sigma, from the noise that the second inversion leaves.
FIRST, SECOND, LEVEL = 1.5, 100.0, 1.2
# ADMM helps only where that inversion multiplies the noise's variance by more than this.
AMPLIFIED = 10


def deblur(z: np.ndarray, noise: list[Spectrum], psf: np.ndarray, profile: Any) -> np.ndarray:
    """(C, M, N) that was convolved with ``psf`` circularly."""
    shape, total = z.shape[1:], psf.sum()
    if psf.ndim != 2 or any(k > n for k, n in zip(psf.shape, shape, strict=True)) or not total:
        raise ValueError(
            f"expected a 2-D psf of at most {shape} whose sum is not zero, got {psf.shape} with "
            f"a sum of {total:g}"
        )
    if any(each.power.shape not in ((), shape) for each in noise):
        raise ValueError(f"to deblur, a power spectrum has to be of the image's size, {shape}")
    padded = np.pad(psf / total, [(0, n - k) for k, n in zip(psf.shape, shape, strict=True)])
    # The reference rounds the middle of an even side to an even index.
    blur = np.fft.fft2(np.roll(padded, [-round((k - 1) / 2) for k in psf.shape], (0, 1)))
    data, variance = np.fft.fft2(z), z.var((1, 2), keepdims=True)
    power = np.stack([np.broadcast_to(each.power, shape) for each in noise])
    # Noise that does not wrap round leaks into every frequency.
    power = np.maximum(power, 1e-3 * power.mean((1, 2), keepdims=True))

    def inverse(signal: np.ndarray) -> np.ndarray:
        """The Wiener filter for an image with this power spectrum."""
        below = signal * (np.abs(blur) ** 2 + 1e-12) + power
        response: np.ndarray = signal * blur.conj() / np.where(below > 0, below, 1)
        response[:, 0, 0] = 1
        return response

    def stage(response: np.ndarray, pilot: np.ndarray | None) -> np.ndarray:
        left = [Spectrum.of(each, patterned=False) for each in power * np.abs(response) ** 2]
        return run(np.fft.ifft2(data * response).real, left, profile, pilot, pilot is not None)[0]

    frequency = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    y = stage(inverse(FIRST * variance / (4 * frequency + 0.04)), None)
    response = inverse(SECOND * np.abs(np.fft.fft2(y, norm="ortho")) ** 2)
    y = stage(response, y)

    left = (power * np.abs(response) ** 2).mean((1, 2), keepdims=True)
    if left.mean() > AMPLIFIED * power.mean():
        level, dual = LEVEL**2 * left, np.zeros_like(y)
        response, white = inverse(level), [*map(Spectrum, level.flat)]
        for _ in range(2):
            x = y + np.fft.ifft2(response * (data - blur * np.fft.fft2(y - dual))).real
            y = run(x, white, profile)[0]
            dual = x - y
    result: np.ndarray = y / total
    return result
