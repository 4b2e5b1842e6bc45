"""The noise of magnitude MRI: the root sum of squares of a signal plus complex Gaussian noise."""

import numbers
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..estimation import magnitude
from ..estimation.statistics import from_tiles
from ..messages import Advice
from ..models import Noise
from ..pipeline import inputs
from ..pipeline.inputs import Mask
from ..pipeline.options import AnySigma, CallOptions
from ..tensors import chi
from ..tensors.precision import positive
from ..tensors.tracing import can_branch
from .wrapper import Wrapper

MOST_COILS = 1024


class Rician(Wrapper):
    """Denoises ``|signal + noise|`` and removes the bias that makes a dark background grey.

    Args:
        denoiser: Any of the models. Its sigma or map, if it has one, is that of each real and
            imaginary part, as is that of a call. With neither, the noise is estimated: its sigma,
            and its correlation or its change from place to place. A :class:`Noise` describes the
            magnitudes: it decides what is removed, and the bias is estimated.
        coils: The image is the root sum of squares of so many coils, with independent noise.
    """

    coils = 1  # of a model that was stored without them

    def __init__(self, denoiser: Callable[..., Tensor], coils: int = 1) -> None:
        super().__init__(denoiser)
        whole = isinstance(coils, numbers.Integral) and not isinstance(coils, bool)
        if not (whole and 1 <= coils <= MOST_COILS):
            expected = f"must be a whole number from 1 to {MOST_COILS}"
            raise ValueError(Advice(f"{{coils|--coils}} {expected}, got {coils!r}"))
        self.coils = int(coils)

    def extra_repr(self) -> str:
        return f"coils={self.coils}"

    def forward(self, x: Tensor, sigma: AnySigma = None, *, mask: Mask | None = None) -> Tensor:
        """The estimate of the signal's magnitude, with the shape and dtype of ``x``."""
        real, options, span = self._read(x, mask, sigma)
        if not len(real):
            return x.clone()
        given, peak = self._given_sigma(options, x, real, span), self._spread(span.peak())
        left: Noise | float = 1.0
        if isinstance(given, Tensor):
            noise = options.stats.part(given)
        else:
            found = self._estimate(real, options, options.check_finite and given is None)
            noise = self._spread(found.sigma)
            options.stats.report("sigma", noise)
            if not can_branch(real) or found.uneven.any():
                with inputs.exact(real):
                    local = magnitude.sigma_map(real.detach() / positive(peak), self.coils) * peak
                noise = local.maximum(noise / 16).where(self._spread(found.uneven), noise)
            if self._takes_noise(options):
                left = Noise(real.new_ones(real.shape[:2]), lags=found.lags)
        unit = torch.maximum(noise, peak * 1e-9).clamp_min(1e-30)
        if isinstance(given, Noise):
            real = self._denoise(real, given, options)
            mean = real / unit
        else:
            mean = self._denoise(chi.stabilised_magnitude(real / unit, self.coils), left, options)
        y = chi.signal(mean, self.coils, not isinstance(given, Noise)) * unit
        return self._restored(torch.where(noise == 0, real, y), x, options)

    def estimate_sigma(self, x: Tensor, *, mask: Mask | None = None) -> Tensor:
        """(B,) that of each real and imaginary part; a typical one, if it changes with place."""
        real, options, _ = self._read(x, mask)
        return self._estimate(real, options, options.check_finite).sigma

    def _estimate(self, real: Tensor, options: CallOptions, check: bool) -> magnitude.Estimate:
        with inputs.exact(real):
            white = self._from_blocks(partial(magnitude.white_sigma, self.coils), real, options)
            decision = partial(magnitude.estimate, self.coils, white, check)
            return from_tiles(decision, real, options.mask, options.stats)
