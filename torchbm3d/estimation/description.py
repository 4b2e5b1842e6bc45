""":class:`Noise`, the description of noise that a user gives or that is estimated.

Users pickle :class:`Noise`. Give a new field a default.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..tensors.components import mix
from ..tensors.filling import box_mean, image_mean
from ..tensors.geometry import broadcasts, spread
from ..tensors.precision import positive, table
from ..tensors.spectrum import autocovariance, blotchiness, one_sided
from ..tensors.tracing import can_branch
from .network import knot_shares
from .places import by_place
from .survey import brightness_weights

# The variance is averaged this far around each pixel: over about a patch.
RADIUS = 3
STEPS = 2048
Array = Tensor | np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """The noise in a batch of B images, as :func:`estimate_noise` returns it.

    A model takes it wherever it takes a sigma. ``1.5 * noise`` is half as strong again, and
    ``noise[i]`` is that of one sample. It is in the units of the data. Its fields are internal:
    the noise is the sum of C independent components, each with a level and a spectrum of its own.
    """

    levels: Tensor  # (B, C) each component's standard deviation
    to_components: Tensor | None = None  # (B, C, C), if the components are not the channels
    to_channels: Tensor | None = None
    lags: Tensor | None = None  # (B, C, *lags), if it is not white
    curve: Tensor | None = None  # (B, C, knots) the variance by brightness, over levels²
    brightness: Tensor | None = None  # (B, C, 2) that of the first and the last knot
    places: Tensor | None = None  # broadcasts to (B, C, *spatial): the variance, over levels²
    gauge: Tensor | None = None  # (B, C, 2) where it is not zero, each place is measured against it

    __array_ufunc__ = None  # or a NumPy number times this would be an array of samples

    @property
    def sigma(self) -> Tensor:
        """(B, C) the standard deviation of a pixel in each channel, over the whole image."""
        if self.to_channels is None:
            return self.levels
        peak = positive(self.levels.amax(1, True))
        return (self.to_channels * (self.levels / peak)[:, None]).square().sum(-1).sqrt() * peak

    @property
    def covariance(self) -> Tensor:
        """(B, C, C) between the channels of a pixel."""
        if self.to_channels is None:
            return self.levels.square().diag_embed()
        parts = self.to_channels * self.levels[:, None]
        return (parts[:, :, None] * parts[:, None]).sum(-1)

    def __mul__(self, factor: float) -> "Noise":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if not 0 <= float(factor) < math.inf:
            raise ValueError(f"a Noise scales by a finite number from 0 up, got {factor}")
        return dataclasses.replace(self, levels=self.levels * float(factor))

    __rmul__ = __mul__

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, samples: int | slice) -> "Noise":
        if isinstance(samples, int):
            return self._each(lambda field: field[samples][None])
        return self._each(lambda field: field[samples])

    def to(self, device: torch.device | str) -> "Noise":
        """On another device."""
        return self._each(lambda field: field.to(device))

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Noise":
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        return Noise(change(next(fields)), *(None if f is None else change(f) for f in fields))

    def __repr__(self) -> str:
        return f"<Noise: {self}>"

    def __str__(self) -> str:
        return _summary(self)


def from_sigma(sigma: Tensor, channels: int) -> Noise:
    """White noise, from a sigma that broadcasts to (B, channels, *spatial)."""
    if sigma.shape[2:].numel() == 1:
        return Noise(sigma.flatten(1).expand(-1, channels))
    peak = spread(positive(sigma.detach().flatten(2).amax(2)), sigma)
    level = image_mean((sigma.detach() / peak).square(), sigma.ndim - 2).sqrt() * peak
    places = (sigma / positive(level)).square()
    return Noise(level.flatten(1).expand(-1, channels), places=places)


@table
def _mixing() -> np.ndarray:
    return np.stack([np.full((3, 3), 3**-0.5), np.eye(3)])


def copied(grey: Tensor, like: Tensor) -> Tensor:
    """``to_channels`` for colours whose noise is their own, but in grey samples (B,) is shared."""
    shared, own = _mixing(like)
    return torch.where(grey[:, None, None], shared, own)


def fitted_noise(noise: Noise, shape: tuple[int, ...], like: Tensor) -> Noise:
    """``noise`` for real data of this (B, C, *spatial), typed and placed as ``like`` is."""
    batch, channels = noise.levels.shape
    if channels != shape[1] or batch not in (1, shape[0]):
        raise ValueError(
            f"this Noise describes {batch} image(s) of {channels} real channel(s), "
            f"and x has {shape[0]} of {shape[1]}"
        )
    if noise.lags is not None and noise.lags.ndim != len(shape):
        raise ValueError(
            f"this Noise describes {noise.lags.ndim - 2} spatial axes, and the model has "
            f"{len(shape) - 2}; pass spatial_dims={len(shape) - 2} to estimate_noise"
        )
    if noise.places is not None and not broadcasts(noise.places.shape[2:], shape[2:]):
        raise ValueError(
            f"this Noise varies over an image of {tuple(noise.places.shape[2:])}, and x is "
            f"{tuple(shape[2:])}"
        )
    return noise._each(lambda f: f.to(like.dtype).to(like.device).expand(shape[0], *f.shape[1:]))


def is_gauged(noise: Noise) -> bool:
    """Whether any of it is measured place by place. This waits for the device."""
    return noise.gauge is not None and bool(noise.gauge.any())


def simplified(noise: Noise) -> Noise:
    """Without a spectrum or a curve that is flat. The result has the same bits, sooner."""
    if not can_branch(noise.levels):
        return noise
    if noise.lags is not None and not noise.lags.flatten(2)[..., 1:].any():
        noise = dataclasses.replace(noise, lags=None)
    if noise.curve is not None and (noise.curve == 1).all() and not is_gauged(noise):
        noise = dataclasses.replace(noise, curve=None)
    return noise


def shares(parts: Tensor, least: Tensor | float) -> Tensor:
    """Of the sigmas (B, K, C) that components give to K mixtures: their shares in its power."""
    power = parts.square() + least
    return power / power.sum(-1, keepdim=True)


def channel_lags(noise: Noise) -> Tensor | None:
    """The lags of each channel, where ``noise.lags`` has those of each component."""
    if noise.lags is None or noise.to_channels is None:
        return noise.lags
    unit = noise.levels / positive(noise.levels.amax(1, True))
    return mix(noise.lags, shares(noise.to_channels * unit[:, None], 1e-30))


def local_variance(noise: Noise, x: Tensor) -> Tensor | None:
    """Like ``x``: each component's variance around each pixel over levels², if that varies."""
    if noise.places is not None:
        return box_mean(noise.places, RADIUS).expand_as(x)
    if noise.curve is None or noise.brightness is None:
        return None
    return gauged(noise, x.detach(), by_brightness(noise, x.detach()))


def gauged(noise: Noise, x: Tensor, otherwise: Tensor) -> Tensor:
    """The variance that is measured in ``x``, in those components that have a gauge."""
    if noise.gauge is None or (can_branch(x) and not noise.gauge.any()):
        return otherwise
    parts = x if noise.to_components is None else mix(x, noise.to_components)
    measured = box_mean(by_place(parts, noise.gauge), RADIUS)
    return measured.where(spread(noise.gauge[..., 0] > 0, x), otherwise)


def by_brightness(noise: Noise, x: Tensor) -> Tensor:
    """The variance that the curve gives for the brightness around each pixel of ``x``."""
    assert noise.curve is not None
    assert noise.brightness is not None
    light = x
    if noise.to_components is not None:
        light = mix(light, brightness_weights(noise.to_components))
    low, high = (spread(end, x) for end in noise.brightness.unbind(-1))
    light = box_mean((light - low).div_(positive(high - low)), RADIUS)
    # One look-up in a fine table takes fewer passes over the image than interpolating.
    knots = knot_shares(torch.linspace(0, 1, STEPS + 1, dtype=x.dtype, device=x.device))
    index = light.mul_(STEPS).add_(0.5).clamp_(0, STEPS).long().clamp_(0, STEPS)
    return (noise.curve[:, :, None] * knots).sum(-1).gather(2, index.flatten(2)).view(x.shape)


def joined(parts: list[Noise]) -> Noise:
    """The estimates for several batches of one shape, as one."""
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return Noise(torch.cat(next(fields)), *(None if f[0] is None else torch.cat(f) for f in fields))


def _summary(noise: Noise) -> str:
    sigma, noisy = noise.sigma.detach(), noise.levels > 0
    if not noisy.any():
        return "no noise, sigma 0"
    ratio = 1 if noise.lags is None else blotchiness(noise.lags)[noisy].median()
    words = ["coarse noise" if ratio > 1.5 else "fine noise" if ratio < 0.6 else "white noise"]
    curve = noise.curve
    if curve is not None and (curve.amax(-1) / curve.amin(-1))[noisy].median() > 2:
        words.append("varying with brightness")
    if noise.places is not None or is_gauged(noise):
        words[1:] = ["varying with place"]
    if noise.to_channels is not None:
        unit = dataclasses.replace(noise, levels=noise.levels / noise.levels.amax())
        limit = 0.3 * unit.sigma[:, None] * unit.sigma[..., None]
        if (unit.covariance.triu(1).abs() > limit).any():
            words.append("shared between channels")
    columns = sigma.T if sigma.shape[1] <= 8 else sigma.flatten()[None]
    spans = [dict.fromkeys(f"{float(v):.4g}" for v in column.aminmax()) for column in columns]
    return ", ".join([*words, "sigma " + " / ".join(" to ".join(span) for span in spans)])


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


def folded(centred: np.ndarray) -> Tensor:
    """One of :func:`given_lags`, as a :class:`Noise` holds it."""
    return one_sided(torch.tensor(np.fft.ifftshift(centred)), centred.ndim)
