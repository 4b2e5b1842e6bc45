"""Salt-and-pepper noise: find the pixels that were replaced, fill them, then filter."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..estimation.sampling import sample_blocks
from ..estimation.statistics import from_tiles
from ..estimation.white import estimate_blocks, saturate
from ..pipeline import inputs
from ..pipeline.inputs import Mask
from ..pipeline.options import AnySigma, CallOptions
from ..tensors.filling import RADII, box_sum, means
from ..tensors.ranges import Extremes
from .wrapper import Wrapper

# The denoiser's sigma in each round of filling, as a share of the distance from pepper to salt.
ROUNDS = np.geomspace(0.08, 0.02, 5).tolist()
# An extreme value is real if it fills most of the window that reaches this far around it.
RADIUS = 3


class Impulse(Wrapper):
    """Denoises an image in which some pixels are stuck at black or white.

    Those pixels are filled from their neighbours and refined by five calls of the denoiser. One
    more call removes Gaussian noise: that of the call's sigma, the denoiser's, or an estimate.

    Args:
        denoiser: Any of the models.
        values: The values of pepper and salt. If not given, 0 and the denoiser's ``data_range``.
    """

    calls, margin = len(ROUNDS) + 1, RADIUS + sum(RADII)

    def __init__(
        self, denoiser: Callable[..., Tensor], *, values: tuple[float, float] | None = None
    ) -> None:
        super().__init__(denoiser)
        if values is not None and not (len(values) == 2 and values[0] < values[1]):
            raise ValueError(f"values must be (pepper, salt) with pepper below salt, got {values}")
        self.values = values

    def forward(self, x: Tensor, sigma: AnySigma = None, *, mask: Mask | None = None) -> Tensor:
        """The estimate, with the shape and dtype of ``x``."""
        real, options, span = self._read(x, mask, sigma)
        trusted, contrast = self._detect(real, x.dtype, options, span)
        y = inputs.filled(real, trusted, options.stats)
        noise = self._given_sigma(options, x, real, span)
        if noise is None:
            noise = self._spread(self._estimate(y, trusted, options))
            options.stats.report("sigma", noise)
        if options.color != "pca":  # the rounds hardly change the range or the colours
            sampled = from_tiles(lambda sampled: sampled, y, None, options.stats, y.shape[1] > 1)
            options = replace(options, sampled=sampled)
        for share in ROUNDS:
            level = torch.maximum(share * contrast, self._level(noise))
            y = torch.where(trusted, real, self._denoise(y, level, options, options.data_range))
        return self._restored(self._denoise(y, noise, options, options.data_range), x, options)

    def estimate_sigma(self, x: Tensor, *, mask: Mask | None = None) -> Tensor:
        """(B,) the Gaussian noise beneath the impulses."""
        real, options, span = self._read(x, mask)
        trusted, _ = self._detect(real, x.dtype, options, span)
        return self._estimate(inputs.filled(real, trusted, options.stats), trusted, options)

    def _estimate(self, filled: Tensor, trusted: Tensor, options: CallOptions) -> Tensor:
        valid = torch.ones_like(trusted) if options.mask is None else options.mask
        sigma = options.stats.decide(
            _beneath,
            *[(sample_blocks, values) for values in (filled.detach(), options.mask)],
            *[(means, chosen.to(filled.dtype)) for chosen in (trusted & valid, valid)],
        )
        return sigma * self._trust(sigma, filled, replace(options, mask=trusted & valid))[0]

    def _detect(
        self, real: Tensor, dtype: torch.dtype, options: CallOptions, span: Extremes
    ) -> tuple[Tensor, Tensor]:
        """Which pixels to trust, and the distance from pepper to salt."""
        if self.values is None:
            salt = self._spread(inputs.white_level(options.data_range, dtype, span.peak()))
            pepper = torch.zeros_like(salt)
        else:
            pepper, salt = (self._spread(real.new_full((len(real),), v)) for v in self.values)
        return ~(self._stuck(real == pepper) | self._stuck(real == salt)), salt - pepper

    def _stuck(self, extreme: Tensor) -> Tensor:
        """The pixels at an extreme value, but for those within a region that is really so."""
        same = box_sum(extreme.float(), RADIUS, self.ndim)
        return extreme & (3 * same <= 2 * box_sum(torch.ones_like(same), RADIUS, self.ndim))


def _beneath(blocks: Tensor, valid: Tensor | None, trusted: Tensor, present: Tensor) -> Tensor:
    # Filled pixels carry almost none of the noise.
    share = (trusted.flatten(1).sum(1) / present.flatten(1).sum(1).clamp_min(1e-12)).clamp_min(0.1)
    return estimate_blocks(saturate(blocks, valid)) / share.sqrt()
