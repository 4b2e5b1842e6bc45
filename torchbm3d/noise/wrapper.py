"""What the noise models share: the forms of their input, and the call to their denoiser."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..models import Denoiser, inputs
from ..models.inputs import Sigma


class Wrapper(nn.Module):
    """A noise model around ``denoiser(x, sigma)``, taking the shapes that the denoiser takes."""

    def __init__(self, denoiser: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(denoiser) or isinstance(denoiser, type):
            raise TypeError(f"expected a denoiser such as BM3D(), got {denoiser!r}")
        self.denoiser, self.ndim = denoiser, getattr(denoiser, "ndim", 2)

    def _batched(self, x: Tensor) -> Tensor:
        """``x`` as real (B, C, *spatial)."""
        inputs.check_tensor(x)
        if x.is_complex():
            raise TypeError(f"{type(self).__name__} takes real data; complex data needs no wrapper")
        real = inputs.to_real(x.reshape(inputs.batched_shape(x.shape, self.ndim)))
        if getattr(self.denoiser, "check_finite", True):
            real = real * inputs.require_finite(
                real.new_zeros(()), inputs.extremes(real).peak[None]
            )
        return real

    def _given_sigma(self, sigma: Sigma | None, x: Tensor, real: Tensor) -> Tensor | None:
        """The call's sigma or else the denoiser's, in the data's units, as (B, C, 1, ...)."""
        sigma = getattr(self.denoiser, "sigma", None) if sigma is None else sigma
        if sigma is None:
            return None
        table = inputs.sigma_table(sigma, real.shape, real, x.ndim == real.ndim)
        if getattr(self.denoiser, "check_finite", True):
            table = table * inputs.require_finite(table.detach(), real.new_zeros(1, 1))
        units, white = (
            getattr(self.denoiser, "sigma_units", "auto"),
            getattr(self.denoiser, "data_range", None),
        )
        return self._spread(
            inputs.in_data_units(table, units, x.dtype, inputs.extremes(real), white)
        )

    def _spread(self, values: Tensor) -> Tensor:
        """(B,) or (B, C), shaped to broadcast over the data."""
        return values.reshape(len(values), -1, *(1,) * self.ndim)

    def _denoise(self, x: Tensor, sigma: Tensor | float, data_range: float | None = None) -> Tensor:
        """Call the denoiser with a sigma in the units of ``x``, whatever units it was set to."""
        denoiser = self.denoiser
        if isinstance(denoiser, Denoiser):
            denoiser = copy.copy(denoiser)
            denoiser.sigma_units, denoiser.data_range = "data", data_range
        with torch.autocast(x.device.type, enabled=False):
            return denoiser(x, sigma)
