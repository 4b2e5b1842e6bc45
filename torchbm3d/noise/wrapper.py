"""What the noise models share: the forms of their input, and the call to their denoiser."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..models import Denoiser, Noise, description, inputs
from ..models.inputs import Mask, Sigma


class Wrapper(nn.Module):
    """A noise model around ``denoiser(x, sigma)``, taking the shapes that the denoiser takes."""

    def __init__(self, denoiser: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(denoiser) or isinstance(denoiser, type):
            raise TypeError(f"expected a denoiser such as BM3D(), got {denoiser!r}")
        self.denoiser, self.ndim = denoiser, getattr(denoiser, "ndim", 2)

    def _batched(self, x: Tensor, mask: Mask | None) -> tuple[Tensor, Tensor | None]:
        """``x`` as real (B, C, *spatial) with its masked pixels filled in, and the mask like it."""
        inputs.check_tensor(x)
        if x.is_complex():
            raise TypeError(f"{type(self).__name__} takes real data; complex data needs no wrapper")
        shape = inputs.batched_shape(x.shape, self.ndim)
        valid = inputs.check_mask(mask, x, shape)
        real = inputs.filled(x.reshape(shape), valid)
        if getattr(self.denoiser, "check_finite", True):
            real = real * inputs.require_finite(
                real.new_zeros(()), inputs.extremes(real).peak[None]
            )
        return real, valid

    def _restored(self, y: Tensor, x: Tensor, valid: Tensor | None) -> Tensor:
        """Undo :meth:`_batched`."""
        return inputs.restored(y, x.reshape(y.shape), valid).reshape(x.shape)

    def _given_sigma(
        self, sigma: Sigma | Noise | None, x: Tensor, real: Tensor
    ) -> Tensor | Noise | None:
        """The call's sigma or else the denoiser's, in the data's units, to broadcast over it."""
        sigma = getattr(self.denoiser, "sigma", None) if sigma is None else sigma
        if sigma is None:
            return None
        if isinstance(sigma, Noise):
            return description.fitted(sigma, real.shape, real)
        field = inputs.sigma_field(sigma, real.shape, real, x.ndim == real.ndim)
        if getattr(self.denoiser, "check_finite", True):
            field = field * inputs.require_finite(field.detach(), real.new_zeros(1, 1))
        units, white = (
            getattr(self.denoiser, "sigma_units", "auto"),
            getattr(self.denoiser, "data_range", None),
        )
        return inputs.in_data_units(field, units, x.dtype, inputs.extremes(real), white)

    def _level(self, noise: Tensor | Noise) -> Tensor:
        """The standard deviation, to broadcast over the data."""
        return self._spread(noise.sigma) if isinstance(noise, Noise) else noise

    def _spread(self, values: Tensor) -> Tensor:
        """(B,) or (B, C), shaped to broadcast over the data."""
        return values.reshape(len(values), -1, *(1,) * self.ndim)

    def _mean(self, x: Tensor, valid: Tensor | None) -> Tensor:
        """Of each sample's valid pixels, to broadcast over the data."""
        if valid is None:
            return self._spread(x.flatten(1).mean(1))
        return self._spread((x * valid).flatten(1).sum(1) / valid.flatten(1).sum(1).clamp_min(1))

    def _denoise(
        self, x: Tensor, sigma: Tensor | float | Noise, data_range: float | None = None
    ) -> Tensor:
        """Call the denoiser with a sigma in the units of ``x``, whatever units it was set to."""
        denoiser = self.denoiser
        if isinstance(denoiser, Denoiser):
            denoiser = copy.copy(denoiser)
            denoiser.sigma_units, denoiser.data_range = "data", data_range
        elif isinstance(sigma, Noise):
            sigma = self._level(sigma)
        with inputs.exact(x):
            return denoiser(x, sigma)


def stabilised(noise: Tensor | Noise) -> float | Noise:
    """What is left to say of noise once a transform has given it a sigma of 1 everywhere."""
    if not isinstance(noise, Noise):
        return 1.0
    return Noise(torch.ones_like(noise.levels), lags=description.channel_lags(noise))
