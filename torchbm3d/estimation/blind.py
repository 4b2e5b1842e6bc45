"""The blind estimate: from the sampled tiles of a batch to its :class:`Noise`."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import Advice, NoiseWarning
from ..tensors.components import varying
from ..tensors.precision import positive
from ..tensors.spectrum import MOST_LAGS
from ..tensors.tracing import guard, is_traced, opaque
from .description import Noise
from .measuring import measure
from .network import KNOTS
from .sampling import BLOCK, sample_blocks
from .statistics import SampledTiles
from .white import estimate_blocks, saturate

# With fewer blocks than this a spectrum cannot be told, and the noise is taken as white.
FEWEST_BLOCKS = 48
# Values in the tiles that are surveyed at once.
MOST_VALUES = 1 << 22
# A cautious sigma that is so many times below the first estimate gets a warning.
DOUBT = 1.25


def estimate_tiles(sampled: SampledTiles, colour: bool, check: bool) -> Noise:
    """Without ``colour``, each channel is taken alone. ``check`` waits for the device, to warn."""
    _, span, _, tiles, valid = sampled
    assert tiles is not None
    partial = check and not is_traced(tiles) and tiles.numel() < math.prod(sampled.shape)
    if partial and (~varying(tiles, valid).flatten(1).any(1) & (span.low < span.high)).any():
        cause = "the pixels that were sampled to estimate the noise are all masked or constant"
        advice = Advice(cause + ", so none was found; crop to the data, or give {a sigma|--sigma}")
        warnings.warn(advice, stacklevel=2)
    noise, first, _ = examine(tiles, valid, colour)
    if not check:
        return noise
    one = _warn_of_doubt(noise.sigma, replace(noise, levels=first).sigma)
    return replace(noise, levels=noise.levels * one)


def trust(sampled: SampledTiles, sigma: Tensor, check: bool) -> tuple[Tensor, Noise]:
    """(B,) a factor on a simpler estimate's sigma (B,), below 1 if that holds content; and ours."""
    assert sampled.tiles is not None
    noise, first, _ = examine(sampled.tiles, sampled.valid, colour=False)
    found, doubted = noise.levels.amax(1), (first > noise.levels).any(1)
    if noise.lags is None:  # too few pixels for a second opinion
        return torch.ones_like(sigma), noise
    factor = (found / positive(sigma)).clamp(0.01, 1)
    factor = factor.where(doubted | (factor < 0.5), 1)
    one = _warn_of_doubt((factor * sigma)[:, None], sigma[:, None]) if check else 1
    return factor * one, noise


@guard("warn_of_doubt")
def _warn_of_doubt(taken: Tensor, first: Tensor) -> None:
    """Warn if the sigma (B, C) that is taken is well below the first estimate."""
    doubted = first > DOUBT * taken
    if doubted.any():
        worst = (first * doubted).argmax()
        where = f" in {int(doubted.any(1).sum())} of {len(first)} images" * (len(first) > 1)
        advice = Advice(
            f"fine detail{where} could be content or noise of sigma {first.flatten()[worst]:.3g}, "
            f"so only white noise of sigma {taken.flatten()[worst]:.3g} is removed; to settle it, "
            "give {a sigma|--sigma}, or give two or more shots of the scene "
            "{to estimate_noise with repeats=True|with --repeats}"
        )
        warnings.warn(advice, NoiseWarning, stacklevel=2)


class Finding(NamedTuple):
    """The noise in B images, and what the judge thought of the first estimate."""

    noise: Noise
    first: Tensor  # (B, C) the levels of that estimate
    structured: Tensor  # (B, C) the log odds that it held content which no noise resembles


def examine(
    tiles: Tensor, valid: Tensor | None, colour: bool, scene: Tensor | None = None
) -> Finding:
    """Of tiles (B, C, N, *tile). With tiles of a ``scene``, they hold its noise and no more."""
    batch, channels, count = tiles.shape[:3]
    shape = (batch, channels) if colour else (batch * channels, 1)
    if count * (tiles.shape[-2] // BLOCK) * (tiles.shape[-1] // BLOCK) < FEWEST_BLOCKS:
        images, valid = tiles.flatten(0, 1), None if valid is None else valid.flatten(0, 1)
        sigma = estimate_blocks(sample_blocks(saturate(images, valid)))
        sigma = (sigma * _has_lone_pixels(images)).view(batch, channels)
        noise = Noise(sigma, gauge=sigma.new_zeros(batch, channels, 2))
        return Finding(noise, sigma, torch.zeros_like(sigma))
    size = max(MOST_VALUES // (shape[1] * tiles.shape[2:].numel()), 1)
    images, spans = tiles.reshape(*shape, *tiles.shape[2:]), range(0, shape[0], size)

    def part(x: "Tensor | None", first: int) -> "Tensor | None":
        return None if x is None else x.reshape(images.shape)[first : first + size]

    parts = [_estimate(images[i : i + size], part(valid, i), part(scene, i)) for i in spans]
    fields = (torch.cat(field) for field in zip(*parts, strict=True))
    levels, forward, inverse, lags, curve, brightness, gauge, first, structured = (
        f.reshape(batch, channels, *f.shape[2:]) for f in fields
    )
    noise = Noise(levels, forward, inverse, lags, curve, brightness, gauge=gauge)
    noise = noise if colour else replace(noise, to_components=None, to_channels=None)
    return Finding(noise, first, structured)


def _has_lone_pixels(tiles: Tensor) -> Tensor:
    """(M,) whether any inner pixel differs from all its neighbours, as none in a drawing does."""
    lone = torch.ones_like(tiles, dtype=torch.bool)
    for axis in (-2, -1):
        if tiles.shape[axis] > 2:
            lone = lone & (tiles != tiles.roll(1, axis)) & (tiles != tiles.roll(-1, axis))
            tiles, lone = (x.narrow(axis, 1, x.shape[axis] - 2) for x in (tiles, lone))
    return lone.flatten(1).any(1)


def _shapes(tiles: Tensor, *_: Tensor | None) -> list[Tensor]:
    channels, lags = tiles.shape[1:2], (MOST_LAGS,) * (tiles.ndim - 3)
    fields = (), channels, channels, lags, (KNOTS,), (2,), (2,), (), ()
    return [tiles.new_empty(*tiles.shape[:2], *field) for field in fields]


@opaque("estimate_noise", fake=_shapes)
def _estimate(tiles: Tensor, valid: Tensor | None, scene: Tensor | None = None) -> list[Tensor]:
    with torch.inference_mode():  # the many small operations are quicker without bookkeeping
        fields = measure(tiles, valid, scene)
    return [f.to(tiles.dtype, copy=True, memory_format=torch.contiguous_format) for f in fields]
