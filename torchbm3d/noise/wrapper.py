"""The base class of the noise models: it reads their input and calls their denoiser."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..estimation.blind import trust
from ..estimation.description import channel_lags
from ..estimation.sampling import sample_blocks
from ..estimation.statistics import SampledTiles, T, from_tiles
from ..models import Denoiser, Noise
from ..pipeline import inputs
from ..pipeline.inputs import Mask
from ..pipeline.options import AnySigma, CallOptions
from ..tensors.ranges import Extremes, extremes


class Wrapper(nn.Module):
    """A noise model around ``denoiser(x, sigma)``, taking the shapes that the denoiser takes."""

    # For blocks: how often it calls the denoiser, and how far it looks around a pixel itself.
    calls, margin = 1, 0
    takes_sigma = True
    passes_on = False  # whether the denoiser gets the sigma and the mask of the call

    def __init__(self, denoiser: Callable[..., Tensor]) -> None:
        super().__init__()
        if not callable(denoiser) or isinstance(denoiser, type):
            raise TypeError(f"expected a denoiser such as BM3D(), got {denoiser!r}")
        self.denoiser, self.ndim = denoiser, getattr(denoiser, "ndim", 2)

    def _within(self) -> list[Callable[..., Tensor]]:
        """The denoiser and all within it, but for the wrappers that only pass the call on."""
        if not isinstance(self.denoiser, Wrapper):
            return [self.denoiser]
        deeper = self.denoiser._within()
        return deeper if self.denoiser.passes_on else [self.denoiser, *deeper]

    def _options(self, sigma: AnySigma = None) -> CallOptions:
        """Those of the call and of the model, however deeply that is wrapped."""
        within = self._within()
        return CallOptions.of(within[0], sigma, within[-1])

    def _takes_noise(self, options: CallOptions) -> bool:
        """Whether the denoiser takes a :class:`Noise`. Otherwise it takes a number."""
        return isinstance(self._within()[0], Denoiser) and not options.correlated

    def _read(
        self, x: Tensor, mask: Mask | None, sigma: AnySigma = None
    ) -> tuple[Tensor, CallOptions, Extremes]:
        """``x`` as real (B, C, *spatial) with its gaps filled in, the options, and its range."""
        inputs.check_tensor(x)
        if x.is_complex():
            raise TypeError(f"{type(self).__name__} takes real data; complex data needs no wrapper")
        given = sigma.sigma if isinstance(sigma, CallOptions) else sigma
        if given is not None and not self.takes_sigma:
            raise TypeError(f"{type(self).__name__} describes its own noise, and takes no sigma")
        shape = inputs.batched_shape(x.shape, self.ndim, certain=isinstance(sigma, CallOptions))
        valid = inputs.check_mask(mask, x, shape)
        options = replace(self._options(sigma), mask=valid, sampled=None)
        real = inputs.filled(x.reshape(shape), options.mask, options.stats)
        span = options.stats.decide(lambda span: span, (extremes, real))
        real = real * inputs.require_finite_data(span) if options.check_finite else real
        return real, options, span

    def _from_blocks(self, decision: Callable[..., T], real: Tensor, options: CallOptions) -> T:
        """``decision(blocks, valid)`` of the blocks that are sampled from the data and its mask."""
        sampled = [(sample_blocks, values) for values in (real.detach(), options.mask)]
        return options.stats.decide(decision, *sampled)

    def _trust(self, sigma: Tensor, real: Tensor, options: CallOptions) -> tuple[Tensor, Noise]:
        """(B,) a factor on an estimated sigma, below 1 if content is in it; and a blind call's."""

        def decision(sampled: SampledTiles) -> tuple[Tensor, Noise]:
            return trust(sampled, sigma, options.check_finite)

        with inputs.exact(real):
            return from_tiles(decision, real, options.mask, options.stats)

    def _restored(self, y: Tensor, x: Tensor, options: CallOptions) -> Tensor:
        """Undo :meth:`_read`."""
        y = inputs.restored(y, x.reshape(y.shape), options.mask, options.check_finite)
        return y.reshape(x.shape)

    def _given_sigma(
        self, options: CallOptions, x: Tensor, real: Tensor, span: Extremes
    ) -> Tensor | Noise | None:
        """The sigma that was told, in the data's units, to broadcast over the whole of it."""
        sigma = options.fitted(real.shape, x.dtype, real, x.ndim == real.ndim).sigma
        if not isinstance(sigma, Tensor):
            return sigma if isinstance(sigma, Noise) else None
        if options.check_finite:
            sigma = sigma * inputs.require_finite(sigma.detach(), real.new_zeros(1, 1))
        units, peak = options.sigma_units, span.peak()
        return inputs.in_data_units(sigma, units, x.dtype, peak, options.data_range)

    def _level(self, noise: Tensor | Noise) -> Tensor:
        """The standard deviation, to broadcast over the data."""
        return self._spread(noise.sigma) if isinstance(noise, Noise) else noise

    def _spread(self, values: Tensor) -> Tensor:
        """(B,) or (B, C), shaped to broadcast over the data."""
        return values.reshape(len(values), -1, *(1,) * self.ndim)

    def _denoise(
        self,
        x: Tensor,
        sigma: Tensor | float | Noise,
        options: CallOptions,
        white: float | None = None,
    ) -> Tensor:
        """Call the denoiser with a sigma in the units of ``x``, whatever units it was set to."""
        with inputs.exact(x):
            if not isinstance(self.denoiser, (Denoiser, Wrapper)):
                return self.denoiser(x, self._level(sigma) if isinstance(sigma, Noise) else sigma)
            options = replace(options, sigma=sigma, sigma_units="data", data_range=white, mask=None)
            y: Tensor = self.denoiser(x, options)
            return y


def stabilised(noise: Tensor | Noise) -> float | Noise:
    """What is left to say of noise once a transform has given it a sigma of 1 everywhere."""
    if not isinstance(noise, Noise):
        return 1.0
    return Noise(torch.ones_like(noise.levels), lags=channel_lags(noise))
