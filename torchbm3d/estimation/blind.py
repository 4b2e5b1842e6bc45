"""The blind estimate: from the sampled tiles of a batch to its :class:`Noise`."""

import functools
import math
import warnings
from importlib import resources

import numpy as np
import torch
from torch import Tensor

from ..messages import Advice
from ..tensors.components import varying
from ..tensors.geometry import spread
from ..tensors.precision import positive, table
from ..tensors.private_torch import outside_modes
from ..tensors.ranges import extremes
from ..tensors.spectrum import MOST_LAGS, blotchiness
from ..tensors.tracing import is_traced, opaque
from .description import Noise
from .network import FREQUENCIES, KNOTS, Guess, NoiseNetwork, covariances, volume_covariances
from .sampling import BLOCK, sample_blocks
from .statistics import SampledTiles
from .survey import Blocks, survey, without_spikes
from .white import estimate_blocks, saturate

# With fewer blocks than this a spectrum cannot be told, and the noise is taken as white.
FEWEST_BLOCKS = 48
# Values in the tiles that are surveyed at once.
MOST_VALUES = 1 << 22
# The factor on a camera's grain, chosen on the cc15 and PolyU photographs.
CAMERA = 1.6


def estimate_tiles(sampled: SampledTiles, colour: bool, check: bool) -> Noise:
    """Without ``colour``, each channel is taken alone. ``check`` warns if the tiles miss."""
    _, span, _, tiles, valid = sampled
    assert tiles is not None
    partial = check and not is_traced(tiles) and tiles.numel() < math.prod(sampled.shape)
    if partial and (~varying(tiles, valid).flatten(1).any(1) & (span.low < span.high)).any():
        cause = "the pixels that were sampled to estimate the noise are all masked or constant"
        advice = Advice(cause + ", so none was found; crop to the data, or give {a sigma|--sigma}")
        warnings.warn(advice, stacklevel=2)
    batch, channels, count = tiles.shape[:3]
    shape = (batch, channels) if colour else (batch * channels, 1)
    if count * (tiles.shape[-2] // BLOCK) * (tiles.shape[-1] // BLOCK) < FEWEST_BLOCKS:
        images, valid = tiles.flatten(0, 1), None if valid is None else valid.flatten(0, 1)
        sigma = estimate_blocks(sample_blocks(saturate(images, valid)))
        return Noise((sigma * _has_lone_pixels(images)).view(batch, channels))
    size = max(MOST_VALUES // (shape[1] * tiles.shape[2:].numel()), 1)
    images = tiles.reshape(*shape, *tiles.shape[2:])
    masks = None if valid is None else valid.reshape(images.shape)
    spans = [slice(first, first + size) for first in range(0, shape[0], size)]
    parts = [_estimate(images[at], None if masks is None else masks[at]) for at in spans]
    fields = (torch.cat(field) for field in zip(*parts, strict=True))
    levels, forward, inverse, *rest = (f.reshape(batch, channels, *f.shape[2:]) for f in fields)
    return Noise(levels, forward if colour else None, inverse if colour else None, *rest)


def _has_lone_pixels(tiles: Tensor) -> Tensor:
    """(M,) whether any inner pixel differs from all its neighbours, as none in a drawing does."""
    lone = torch.ones_like(tiles, dtype=torch.bool)
    for axis in (-2, -1):
        if tiles.shape[axis] > 2:
            lone = lone & (tiles != tiles.roll(1, axis)) & (tiles != tiles.roll(-1, axis))
            tiles, lone = (x.narrow(axis, 1, x.shape[axis] - 2) for x in (tiles, lone))
    return lone.flatten(1).any(1)


def _precision(device: torch.device) -> torch.dtype:
    # The threads decide the last bits of the network's sums. From float64, those are rounded away.
    return torch.float64 if device.type == "cpu" else torch.float32


@functools.cache
def shipped_network(device: torch.device) -> NoiseNetwork:
    """With the shipped weights, once for each device."""
    with outside_modes(), torch.random.fork_rng([]):
        model = NoiseNetwork().requires_grad_(False)
        with resources.files(__package__).joinpath("noise.pt").open("rb") as file:
            model.load_state_dict(torch.load(file, weights_only=True))
        return model.to(device, _precision(device))


def _shapes(tiles: Tensor, valid: Tensor | None) -> list[Tensor]:
    channels, lags = tiles.shape[1:2], (MOST_LAGS,) * (tiles.ndim - 3)
    fields = (), channels, channels, lags, (KNOTS,), (2,)
    return [tiles.new_empty(*tiles.shape[:2], *field) for field in fields]


@opaque("estimate_noise", fake=_shapes)
def _estimate(tiles: Tensor, valid: Tensor | None) -> list[Tensor]:
    with torch.inference_mode():  # the many small operations are quicker without bookkeeping
        fields = measure(tiles, valid, shipped_network(tiles.device))
    return [f.to(tiles.dtype, copy=True, memory_format=torch.contiguous_format) for f in fields]


def _decided(guess: Guess, depth: int, channels: int) -> tuple[Tensor, Tensor]:
    """The power (B, C, Z, 9, 9) at Z frequencies in depth, and the curve (B, C, knots).

    Where the network is sure that the noise is white and even, or absent, it is made exactly so.
    """
    fields = (f.unflatten(0, (-1, depth, channels)).transpose(1, 2) for f in guess)
    power, curve, variance, odds = fields
    # What a volume's slices have in common is mostly its content, so their differences decide.
    telling = slice(min(depth - 1, 1), None)
    alive = (variance[:, :, telling, None] > 0).to(odds.dtype)
    odds = (odds[:, :, telling] * alive).sum((1, 2), True) / alive.sum((1, 2), True).clamp_min(1)
    white, absent = odds.split(1, -1)
    # In doubt it is white: texture taken for noise costs more than a slight colour overlooked.
    white, absent = ((white + 3) / 2).clamp(0, 1), ((absent + 1) / 2).clamp(0, 1)
    power = torch.lerp(power, variance[..., None, None], white[..., None]) * (1 - absent[..., None])
    if depth > 1:
        # Noise rises no faster towards the lowest frequency in depth than it did before it.
        level = positive(covariances(power)[..., :1, :1])
        rise = (level[:, :, 1] / level[:, :, min(depth - 1, 2)]).clamp_min(1) ** 1.25
        lowest = torch.minimum(power[:, :, 0], power[:, :, 1] * rise)
        power = torch.cat([lowest[:, :, None], power[:, :, 1:]], 2)
    return power, torch.lerp(curve, torch.ones_like(curve), white)[:, :, telling].mean(2)


@table
def _grain() -> np.ndarray:
    return np.interp(np.hypot(*np.meshgrid(FREQUENCIES, FREQUENCIES)), (1 / 16, 1 / 4), (0, 1))


def _hidden_by_camera(power: Tensor) -> Tensor:
    """A factor on the power (B, 3, 1, 9, 9) of a photograph's colour components.

    A camera's own denoiser and JPEG leave less grain in flat areas, where it is measured, than in
    the rest. Their mark is coarse noise in brightness, and coarser noise in colour.
    """
    lags = covariances(power[:, :, 0])
    coarse = blotchiness(lags) / positive(lags[..., 0, 0])
    mark = coarse[:, 1:].amin(1) / coarse[:, 0].clamp_min(1)
    share = ((mark - 1.1) / 0.4).clamp(0, 1) * (coarse[:, 0] / 2 - 0.75).clamp(0, 1)
    return 1 + (CAMERA**2 - 1) * share.view(-1, 1, 1, 1, 1) * _grain(power)


def measure(tiles: Tensor, valid: Tensor | None, model: NoiseNetwork) -> list[Tensor]:
    """The fields of a :class:`Noise`, for tiles of one channel or of three colours."""
    tiles, channels = without_spikes(tiles), tiles.shape[1]
    low, high = (spread(end, tiles) for end in extremes(tiles))
    offset = torch.zeros_like(low).clamp(low, high)
    size = positive(torch.maximum(high - offset, offset - low))
    found = survey(((tiles - offset) / size).float(), valid, channels == 3)
    wide = _precision(tiles.device)
    blocks = [Blocks(e.to(wide), b.to(wide), t.to(wide), u) for e, b, t, u in found.blocks]
    guess = Guess(*(field.float() for field in model(blocks, found.linked)[-1]))
    power, curve = _decided(guess, tiles.shape[3] if tiles.ndim == 6 else 1, channels)
    if tiles.ndim == 6:
        lags = volume_covariances(power)
    else:
        power = power * _hidden_by_camera(power) if channels == 3 else power
        lags = covariances(power[:, :, 0])
    variance = lags.flatten(2)[..., 0]
    lags = lags / spread(positive(variance), lags)
    lags.flatten(2)[..., 0] = 1
    basis = found.basis or (torch.ones_like(variance)[..., None],) * 2
    brightness = found.brightness * size.view(-1, 1, 1) + offset.view(-1, 1, 1)
    return [variance.sqrt() * size.view(-1, 1), *basis, lags, curve, brightness]
