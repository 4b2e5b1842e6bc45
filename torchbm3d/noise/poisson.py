"""Photon noise plus read noise, by the generalised Anscombe transform."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.white import energies, low_frequencies, saturate
from ..messages import Advice
from ..models import Noise
from ..pipeline import inputs
from ..pipeline.inputs import Mask
from ..pipeline.options import CallOptions
from ..tensors.filling import box_mean
from ..tensors.light import CLOSE, RADIUS, with_light_of
from ..tensors.precision import positive
from ..tensors.ranges import extremes
from ..tensors.spectrum import white_unless
from ..tensors.tracing import opaque
from .wrapper import Wrapper, stabilised

# A block counts as flat while its low frequencies hold less than this share of the noise expected.
FLAT = 1.2
# The fit misses noise whose pulses vary or spread over pixels. A blind estimate that is so many
# times higher stands in for it: sooner at a few photons, where it can hardly be reading texture.
MISSED, MISSED_IF_DIM = 1.6, 1.2


class Camera(NamedTuple):
    """The noise model's parameters, each (B,) and in the units of the data."""

    gain: Tensor
    read_sigma: Tensor
    offset: Tensor


class PoissonGaussian(Wrapper):
    """Denoises ``x = gain * Poisson(photons) + offset + Normal(0, read_sigma²)``.

    The data is transformed to noise of sigma 1, denoised, and taken back by the closed form of the
    exact unbiased inverse (Mäkitalo and Foi). The result has the units and the light of ``x``.

    Args:
        denoiser: Any of the models. Its own sigma is not used.
        gain: The value of one photon. Fitted for each sample if not given.
        read_sigma: The Gaussian part. Fitted for each sample if not given.
        offset: The value of no light.
    """

    takes_sigma = False

    def __init__(
        self,
        denoiser: Callable[..., Tensor],
        *,
        gain: float | None = None,
        read_sigma: float | None = None,
        offset: float = 0.0,
    ) -> None:
        super().__init__(denoiser)
        if gain is not None and not 0 < gain < math.inf:
            raise ValueError(Advice(f"{{gain|--gain}} must be positive and finite, got {gain}"))
        if read_sigma is not None and not 0 <= read_sigma < math.inf:
            raise ValueError(f"read_sigma must be finite and not negative, got {read_sigma}")
        if not math.isfinite(offset):
            raise ValueError(Advice(f"{{offset|--offset}} must be finite, got {offset}"))
        self.gain, self.read_sigma, self.offset = gain, read_sigma, offset

    def extra_repr(self) -> str:
        return f"gain={self.gain}, read_sigma={self.read_sigma}, offset={self.offset}"

    def forward(
        self, x: Tensor, known: CallOptions | None = None, *, mask: Mask | None = None
    ) -> Tensor:
        """The estimate, with the shape and dtype of ``x``."""
        real, options, span = self._read(x, mask, known)
        camera, noise = self._camera(real, options)
        gain, read_sigma, offset = map(self._spread, camera)
        read = (read_sigma / gain).square()
        stable = 2 * ((real - offset) / gain + 3 / 8 + read).clamp_min(1e-12).sqrt()
        noise = noise if self._takes_noise(options) else 1.0
        d = self._denoise(stable, noise, options).clamp_min(2 * math.sqrt(3 / 8))
        series = d**2 / 4 + 1.5**0.5 / (4 * d) - 11 / (8 * d**2) + 5 * 1.5**0.5 / (8 * d**3)
        light = (series - 1 / 8 - read).clamp_min(1e-4) * gain + (offset - self.offset)
        # The inverse is unbiased, but the denoiser is not. Scaling makes nothing negative; where
        # the data is so too, a shift serves better than a large factor on little light.
        above = real - self.offset
        weight = light + box_mean((-above).clamp_min(0), RADIUS)
        y = with_light_of(above, light, CLOSE[self.ndim], options.stats.origin(), weight)
        y = y + self.offset
        # Data without noise has no gain to fit.
        y = torch.where(self._spread(span.low == span.high), real, y)
        return self._restored(y, x, options)

    def fit(self, x: Tensor, *, mask: Mask | None = None) -> Camera:
        """The parameters that a call on ``x`` uses: those given, and the rest fitted.

        Read noise and offset cannot be told apart from one image. Where the fit would need a
        negative read variance, the offset is raised instead.
        """
        real, options, _ = self._read(x, mask)
        return self._camera(real, options)[0]

    def _camera(self, x: Tensor, options: CallOptions) -> tuple[Camera, Noise | float]:
        """With the noise that its transform leaves."""
        noise: Noise | float = 1.0
        if self.gain is not None and self.read_sigma is not None:
            ones = x.new_ones(len(x))
            return Camera(self.gain * ones, self.read_sigma * ones, self.offset * ones), noise
        camera, sigma = self._from_blocks(self._fitted, x, options)
        if self.gain is None:
            factor, blind = self._trust(sigma, x, options)
            if blind.lags is not None:
                ratio = (blind.levels / positive(sigma)[:, None]).square().mean(1).sqrt()
                dim = sigma < 4 * ratio * camera.gain  # 16 photons, by the blind estimate
                missed = ((ratio > MISSED) | (dim & (ratio > MISSED_IF_DIM))) & (sigma > 0)
                factor = ratio.where(missed, factor)
                noise = stabilised(replace(blind, lags=white_unless(missed, blind.lags)))
            read = camera.read_sigma * (factor if self.read_sigma is None else 1)
            camera = camera._replace(gain=camera.gain * factor**2, read_sigma=read)
        options.stats.report("camera", camera)
        return camera, noise

    def _fitted(self, blocks: Tensor, valid: Tensor | None) -> tuple[Camera, Tensor]:
        """With the sigma that it means at the mean brightness of the blocks that vary."""
        ones, blocks = blocks.new_ones(len(blocks)), saturate(blocks, valid) - self.offset
        scale = extremes(blocks).peak().clamp_min(1e-30)
        with inputs.exact(blocks):
            slope = None if self.gain is None else self.gain / scale
            gain, floor, light = _fit_line(blocks / self._spread(scale), slope)
        sigma = (gain * light + floor).clamp_min(0).sqrt() * scale
        if self.read_sigma is not None:
            return Camera(gain * scale, self.read_sigma * ones, self.offset * ones), sigma
        offset = self.offset + (-floor).clamp_min(0) / gain * scale
        return Camera(gain * scale, floor.clamp_min(0).sqrt() * scale, offset), sigma


@opaque("fit_line", fake=lambda x, _: tuple(x.new_empty(x.shape[0]) for _ in range(3)))
def _fit_line(blocks: Tensor, slope: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Variance against mean over the blocks that hold only noise: (B,) slope, intercept, light."""
    if not low_frequencies(blocks):
        way_out = "give {gain and read_sigma|--gain and --read-sigma}"
        raise ValueError(Advice(f"the image is too small to fit the noise; {way_out}"))
    texture, variance, _ = energies(blocks)
    pixels = blocks.flatten(2)
    mean = pixels.mean(-1)
    # Repeated zeros are ordinary at low counts, but repeats of the maximum are saturation.
    usable = (variance > 0) & ((pixels == pixels.amax((1, 2), True)).sum(-1) <= 1)
    weight = usable + 1e-12
    light = (weight * mean).sum(1) / weight.sum(1)
    for _ in range(10):
        share = weight / weight.sum(1, keepdim=True)
        centre, level = ((share * values).sum(1, keepdim=True) for values in (mean, variance))
        if slope is None:
            spread = (share * (mean - centre).square()).sum(1, keepdim=True)
            moment = (share * (mean - centre) * variance).sum(1, keepdim=True)
            gain = moment / spread.clamp_min(1e-20)
            # Purely Gaussian noise is the limit of a small gain.
            gain = torch.maximum(gain, level.sqrt() / 300).clamp_min(1e-6)
        else:
            gain = slope[:, None]
        expected = torch.maximum(level + gain * (mean - centre), level / 4).clamp_min(1e-20)
        flat = usable & (texture < FLAT * expected)
        weight = (flat + 1e-6) * (level.clamp_min(1e-20) / expected).square() * (usable + 1e-12)
    gain, floor = gain[:, 0], (level - gain * centre)[:, 0]
    # Data that is mostly zeros has no read noise, and its flat blocks are those with weak pulses.
    sparse = usable & ((pixels == 0).float().mean(-1) > 0.5) & (pixels >= 0).all(-1)
    mostly = 2 * sparse.sum(1) > usable.sum(1)
    if slope is None:
        gain = ((variance * sparse).sum(1) / positive((mean * sparse).sum(1))).where(mostly, gain)
    return gain.clone(), floor.masked_fill(mostly, 0), light
