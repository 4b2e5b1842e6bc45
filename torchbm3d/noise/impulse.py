"""Salt-and-pepper noise: find the pixels that were replaced, fill them, then filter."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..models import Noise, inputs
from ..models.inputs import Mask, Sigma
from ..models.known import Known
from ..stages.filling import box_sum, fill_gaps
from .wrapper import Wrapper

# The denoiser's sigma in each round of filling, as a share of the distance from pepper to salt.
ROUNDS = np.geomspace(0.08, 0.02, 5).tolist()


class Impulse(Wrapper):
    """Denoises an image in which some pixels are stuck at black or white.

    Those pixels are filled from their neighbours and refined by five calls of the denoiser. One
    more call removes Gaussian noise: that of the call's sigma, the denoiser's, or an estimate.

    Args:
        denoiser: Any of the models.
        values: The values of pepper and salt. If not given, 0 and the denoiser's ``data_range``.
    """

    def __init__(
        self, denoiser: Callable[..., Tensor], *, values: tuple[float, float] | None = None
    ) -> None:
        super().__init__(denoiser)
        if values is not None and not (len(values) == 2 and values[0] < values[1]):
            raise ValueError(f"values must be (pepper, salt) with pepper below salt, got {values}")
        self.values = values

    def forward(
        self, x: Tensor, sigma: Sigma | Noise | Known | None = None, *, mask: Mask | None = None
    ) -> Tensor:
        """The estimate, with the shape and dtype of ``x``."""
        real, known = self._read(x, mask, sigma)
        trusted, contrast = self._detect(real, x.dtype, known)
        y, noise = fill_gaps(real, trusted, self.ndim), self._given_sigma(known, x, real)
        if noise is None:
            noise = self._spread(self._estimate(y, trusted, known.mask))
        for share in ROUNDS:
            level = torch.maximum(share * contrast, self._level(noise))
            y = torch.where(trusted, real, self._denoise(y, level, known, known.data_range))
        return self._restored(self._denoise(y, noise, known, known.data_range), x, known)

    def estimate_sigma(self, x: Tensor, *, mask: Mask | None = None) -> Tensor:
        """(B,) the Gaussian noise beneath the impulses."""
        real, known = self._read(x, mask)
        trusted, _ = self._detect(real, x.dtype, known)
        return self._estimate(fill_gaps(real, trusted, self.ndim), trusted, known.mask)

    def _estimate(self, filled: Tensor, trusted: Tensor, valid: Tensor | None) -> Tensor:
        # Filled pixels carry almost none of the noise.
        share = self._mean(trusted.to(filled.dtype), valid).flatten().clamp_min(0.1)
        return inputs.estimate(inputs.saturate(filled, valid)) / share.sqrt()

    def _detect(self, real: Tensor, dtype: torch.dtype, known: Known) -> tuple[Tensor, Tensor]:
        """Which pixels to trust, and the distance from pepper to salt."""
        if self.values is None:
            salt = self._spread(inputs.white_level(known.data_range, dtype, inputs.extremes(real)))
            pepper = torch.zeros_like(salt)
        else:
            pepper, salt = (self._spread(real.new_full((len(real),), v)) for v in self.values)
        return ~(self._stuck(real == pepper) | self._stuck(real == salt)), salt - pepper

    def _stuck(self, extreme: Tensor) -> Tensor:
        """The pixels at an extreme value, but for those within a region that is really so."""
        same = box_sum(extreme.float(), 3, self.ndim)
        return extreme & (3 * same <= 2 * box_sum(torch.ones_like(same), 3, self.ndim))
