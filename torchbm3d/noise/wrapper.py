"""What the noise models share: the forms of their input, and the call to their denoiser."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..models import Denoiser, Noise, description, inputs
from ..models.inputs import Extremes, Mask, Sigma
from ..models.known import Known, fitted, told
from ..models.whole import T
from ..stages.estimation import sample_blocks
from ..stages.filling import means
from ..stages.precision import positive


class Wrapper(nn.Module):
    """A noise model around ``denoiser(x, sigma)``, taking the shapes that the denoiser takes."""

    # For blocks: how often it calls the denoiser, and how far it looks around a pixel itself.
    calls, margin = 1, 0
    takes_sigma = True

    def __init__(self, denoiser: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(denoiser) or isinstance(denoiser, type):
            raise TypeError(f"expected a denoiser such as BM3D(), got {denoiser!r}")
        self.denoiser, self.ndim = denoiser, getattr(denoiser, "ndim", 2)

    def _told(self, sigma: Sigma | Noise | Known | None = None) -> Known:
        """What the call and the model, however deeply it is wrapped, say about the input."""
        model = self.denoiser
        while isinstance(model, Wrapper):
            model = model.denoiser
        return told(self.denoiser, sigma, model)

    def _read(
        self, x: Tensor, mask: Mask | None, sigma: Sigma | Noise | Known | None = None
    ) -> tuple[Tensor, Known, Extremes]:
        """``x`` as real (B, C, *spatial) with its gaps filled in, what is known, and its range."""
        inputs.check_tensor(x)
        if x.is_complex():
            raise TypeError(f"{type(self).__name__} takes real data; complex data needs no wrapper")
        given = sigma.sigma if isinstance(sigma, Known) else sigma
        if given is not None and not self.takes_sigma:
            raise TypeError(f"{type(self).__name__} describes its own noise, and takes no sigma")
        shape = inputs.batched_shape(x.shape, self.ndim, certain=isinstance(sigma, Known))
        known = replace(self._told(sigma), mask=inputs.check_mask(mask, x, shape), facts=None)
        real = inputs.filled(x.reshape(shape), known.mask, known.whole)
        span = known.whole.decide(lambda span: span, (inputs.extremes, real))
        return real * inputs.require_finite_data(span) if known.check_finite else real, known, span

    def _from_blocks(self, decision: Callable[..., T], real: Tensor, known: Known) -> T:
        """``decision(blocks, valid)`` of the blocks that are sampled from the data and its mask."""
        sampled = [(sample_blocks, values) for values in (real.detach(), known.mask)]
        return known.whole.decide(decision, *sampled)

    def _restored(self, y: Tensor, x: Tensor, known: Known) -> Tensor:
        """Undo :meth:`_read`."""
        return inputs.restored(y, x.reshape(y.shape), known.mask).reshape(x.shape)

    def _given_sigma(
        self, known: Known, x: Tensor, real: Tensor, span: Extremes
    ) -> Tensor | Noise | None:
        """The sigma that was told, in the data's units, to broadcast over the whole of it."""
        sigma = fitted(known, real.shape, x.dtype, real, x.ndim == real.ndim).sigma
        if not isinstance(sigma, Tensor):
            return sigma if isinstance(sigma, Noise) else None
        if known.check_finite:
            sigma = sigma * inputs.require_finite(sigma.detach(), real.new_zeros(1, 1))
        return inputs.in_data_units(sigma, known.sigma_units, x.dtype, span, known.data_range)

    def _level(self, noise: Tensor | Noise) -> Tensor:
        """The standard deviation, to broadcast over the data."""
        return self._spread(noise.sigma) if isinstance(noise, Noise) else noise

    def _spread(self, values: Tensor) -> Tensor:
        """(B,) or (B, C), shaped to broadcast over the data."""
        return values.reshape(len(values), -1, *(1,) * self.ndim)

    def _with_mean_of(self, y: Tensor, x: Tensor, known: Known) -> Tensor:
        """``y`` scaled by up to 5 %, so that each sample's valid pixels have the mean of ``x``."""
        valid = [(means, v if known.mask is None else v * known.mask) for v in (x, y)]
        ratio = known.whole.decide(_ratio, *valid)
        return y * ratio.clamp(0.95, 1.05)

    def _denoise(
        self, x: Tensor, sigma: Tensor | float | Noise, known: Known, white: float | None = None
    ) -> Tensor:
        """Call the denoiser with a sigma in the units of ``x``, whatever units it was set to."""
        with inputs.exact(x):
            if not isinstance(self.denoiser, (Denoiser, Wrapper)):
                return self.denoiser(x, self._level(sigma) if isinstance(sigma, Noise) else sigma)
            known = replace(known, sigma=sigma, sigma_units="data", data_range=white, mask=None)
            y: Tensor = self.denoiser(x, known)
            return y


def _ratio(wanted: Tensor, found: Tensor) -> Tensor:
    wanted, found = wanted.mean(1, True), found.mean(1, True)
    return wanted / positive(torch.maximum(found, wanted.abs() / 2))


def stabilised(noise: Tensor | Noise) -> float | Noise:
    """What is left to say of noise once a transform has given it a sigma of 1 everywhere."""
    if not isinstance(noise, Noise):
        return 1.0
    return Noise(torch.ones_like(noise.levels), lags=description.channel_lags(noise))
