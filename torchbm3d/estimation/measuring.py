"""From tiles to the fields of a Noise: the survey, the first estimate, and the judge's say."""

import functools
from importlib import resources

import numpy as np
import torch
from torch import Tensor, nn

from ..tensors.geometry import spread
from ..tensors.precision import positive, table
from ..tensors.private_torch import outside_modes
from ..tensors.ranges import extremes
from ..tensors.spectrum import blotchiness
from ..tensors.tracing import can_branch
from .choice import Estimate, choose
from .judge import Judge
from .network import FREQUENCIES, NoiseNetwork, covariances, volume_covariances
from .places import by_block, gauge_of
from .survey import Blocks, Survey, survey, without_spikes

# The factor on a camera's grain, chosen on the cc15 and PolyU photographs.
CAMERA = 1.6


def _precision(device: torch.device) -> torch.dtype:
    # The threads decide the last bits of the network's sums. From float64, those are rounded away.
    return torch.float64 if device.type == "cpu" else torch.float32


@functools.cache
def shipped(name: str, device: torch.device) -> nn.Module:
    """The network "noise" or "judge" with its weights, once for each device."""
    with outside_modes(), torch.random.fork_rng([]):
        model = {"noise": NoiseNetwork, "judge": Judge}[name]().requires_grad_(False)
        with resources.files(__package__).joinpath(f"{name}.pt").open("rb") as file:
            model.load_state_dict(torch.load(file, weights_only=True))
        return model.to(device, _precision(device))


def first_estimate(found: Survey, network: nn.Module, depth: int, channels: int) -> Estimate:
    """Where the network is sure that the noise is white and even, or absent, it is made so."""
    wide = next(network.parameters()).dtype
    blocks = [Blocks(e.to(wide), b.to(wide), t.to(wide), u) for e, b, t, u in found.blocks]
    guess = network(blocks, found.linked)[-1]
    fields = (f.float().unflatten(0, (-1, depth, channels)).transpose(1, 2) for f in guess)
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
    curve = torch.lerp(curve, torch.ones_like(curve), white)[:, :, telling].mean(2)
    dismissed = absent[:, :, 0, 0] * variance[:, :, telling].mean(2)
    white = white[:, :, 0, 0].expand_as(dismissed)
    return Estimate(power, curve, dismissed, white, covariances(power)[..., 0, 0])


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


def _by_place(found: Survey, power: Tensor, uneven: Tensor) -> tuple[Tensor, Tensor]:
    """The power and the gauge, for noise that is to be measured place by place where ``uneven``."""
    if can_branch(uneven) and not uneven.any():
        return power, power.new_zeros(*uneven.shape, 2)
    lags = covariances(power.mean(2))
    variance, gauge = lags[..., :1, 0], gauge_of(lags)
    # The network expects even noise, and sees a slight colour in any other.
    white = ((gauge[..., :1].square() / positive(variance)).log().abs() < 0.25) & uneven[..., None]
    power = torch.where(spread(white, power), spread(variance, power), power)
    gauge = torch.where(white, variance.sqrt(), gauge)
    # Its level is that of the quieter places, and is set to the mean of those that have noise.
    local = by_block(found.tiles.unflatten(0, uneven.shape), gauge).flatten(2)
    factor = (local.sum(2) / (local > 1e-6).sum(2).clamp_min(1)).where(uneven, 1)
    return power * spread(factor, power), gauge * (factor.sqrt() * uneven)[..., None]


def _beneath_overlay(tiles: Tensor) -> Tensor:
    """As grey, if they are grey but for vivid marks, whose clean colours would hide the noise."""
    rows = tiles[..., ::8, :]
    colour, changing = (rows.amax(1) - rows.amin(1))[..., 1:], (rows.diff() != 0).any(1)
    low, high = extremes(rows)
    vivid = colour > spread(high - low, colour) / 10
    kinds = colour == 0, (colour > 0) & ~vivid, vivid
    grey, faint, marks = ((kind & changing).flatten(1).sum(1) for kind in kinds)
    overlaid = grey > marks + 10 * faint
    return torch.where(spread(overlaid, tiles), tiles[:, 1:2], tiles)


def measure(tiles: Tensor, valid: Tensor | None, scene: Tensor | None) -> list[Tensor]:
    """The fields of a Noise, then the first estimate's levels and the odds of structure in it.

    The tiles have one channel or three colours. With those of a ``scene``, they hold only noise.
    """
    tiles = _beneath_overlay(tiles) if tiles.shape[1] == 3 and scene is None else tiles
    tiles, channels, volume = without_spikes(tiles), tiles.shape[1], tiles.ndim == 6
    lit = tiles if scene is None else without_spikes(scene)
    low, high = (spread(end, tiles) for end in extremes(lit))
    offset = torch.zeros_like(low).clamp(low, high)
    size = positive(torch.maximum(high - offset, offset - low))
    lit = ((lit - offset) / size).float()
    found = survey(lit if scene is None else (tiles / size).float(), valid, channels == 3, lit)
    network = shipped("noise", tiles.device)
    estimate = first_estimate(found, network, tiles.shape[3] if volume else 1, channels)

    power, curve, first = estimate.power, estimate.curve, estimate.variances.mean(2)
    cautious, uneven, beneath, structured = choose(found, estimate, shipped("judge", tiles.device))
    cautious = cautious & (scene is None)
    power = torch.where(spread(cautious, power), spread(beneath, power), power)
    curve = curve.masked_fill(cautious[..., None], 1)
    power, gauge = _by_place(found, power, uneven)

    if channels == 3 and not volume and scene is None:
        power = power * _hidden_by_camera(power)
    lags = volume_covariances(power) if volume else covariances(power[:, :, 0])
    variance = lags.flatten(2)[..., 0]
    lags = lags / spread(positive(variance), lags)
    lags = lags * (lags.abs() > 1e-6)  # so that white noise is exactly white
    lags.flatten(2)[..., 0] = 1
    basis = found.basis or (torch.ones_like(variance)[..., None],) * 2
    size, offset = size.view(-1, 1, 1), offset.view(-1, 1, 1)
    levels, first = (v.sqrt() * size[..., 0] for v in (variance, first.where(cautious, variance)))
    brightness = found.brightness * size + offset
    return [levels, *basis, lags, curve, brightness, gauge * size, first, structured]
