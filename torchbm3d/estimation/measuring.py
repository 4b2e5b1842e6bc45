"""From tiles to the fields of a Noise: the survey, the first estimate, and the judge's say."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..tensors.geometry import spread
from ..tensors.precision import positive, table
from ..tensors.private_torch import outside_modes
from ..tensors.ranges import extremes
from ..tensors.spectrum import blotchiness
from ..tensors.tracing import can_branch
from .judge import Judge, Verdict
from .network import FREQUENCIES, NoiseNetwork, covariances, volume_covariances
from .places import by_block, gauge_of
from .signs import Signs, mosaic_power, read_signs
from .survey import Blocks, Survey, survey, without_spikes

# The factor on a camera's grain, chosen on the cc15 and PolyU photographs.
CAMERA = 1.6
# The log odds from which the judge is followed, chosen on the real images of the benchmarks.
CAUTIOUS, UNEVEN = 0.8, 1.5


class Estimate(NamedTuple):
    """The first network's, for the C components of B images."""

    power: Tensor  # (B, C, Z, 9, 9) at Z frequencies in depth
    curve: Tensor  # (B, C, knots)
    dismissed: Tensor  # (B, C) the variance that it saw, and took for no noise at all
    white: Tensor  # (B, C) how sure it is, from 0 to 1, that the noise is white and even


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
    return Estimate(power, curve, dismissed, white[:, :, 0, 0].expand_as(dismissed))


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


def signs_of(found: Survey, estimate: Estimate) -> tuple[Signs, Tensor]:
    """What the judge reads, and which images are colour components. A volume shows its slices."""
    power, curve, dismissed = (field.flatten(0, 1) for field in estimate[:3])
    batch, channels, depth = estimate.power.shape[:3]
    bands = (field.unflatten(0, (batch, depth, -1)) for field in found.blocks[0])
    blocks = Blocks(*(band[:, 0].flatten(0, 1).repeat_interleave(depth, 1) for band in bands))
    linked = blocks.usable.flatten(1).any(1).view(batch, -1).all(1) & (channels == 3)
    signs = read_signs(found.tiles, blocks, power.mean(1), curve, dismissed)
    return signs, linked.repeat_interleave(channels)


def _judge(found: Survey, estimate: Estimate) -> Verdict:
    """With fields (B, C)."""
    (signs, linked), device = signs_of(found, estimate), found.tiles.device
    verdict = shipped("judge", device)(Signs(*(f.to(_precision(device)) for f in signs)), linked)
    return Verdict(*(field.float().view_as(estimate.dismissed) for field in verdict))


def _alternates(found: Survey, bands: Tensor, dismissed: Tensor) -> Tensor:
    """(B, C) whether the estimate holds something that alternates by slice or by pixel.

    Thick slices do the first, and a sensor's mosaic the second. ``bands`` (B, C, Z) is the
    estimate's variance at each frequency in depth.
    """
    by_slice = bands[..., -2:].amax(-1) > 3.5 * bands[..., :2].amax(-1)
    strong = mosaic_power(found.tiles) > 0.1 * (bands.mean(2) + dismissed).view(-1, 1)
    by_pixel = strong.float().mean(1).view_as(by_slice) > 0.5
    return (by_slice | by_pixel) & (bands.mean(2) > dismissed)


def _may_be_uneven(found: Survey, power: Tensor) -> Tensor:
    """(B, C) False where a volume's slices share fine texture, which would be measured as noise."""
    batch, _, depth = power.shape[:3]
    finest = found.blocks[0].energy[..., -1].mean((1, 2)).view(batch, depth, -1)
    return finest[:, 0] < 1.3 * finest[:, -1]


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


def measure(tiles: Tensor, valid: Tensor | None, scene: Tensor | None) -> list[Tensor]:
    """The fields of a Noise, then the first estimate's levels and the odds of structure in it.

    The tiles have one channel or three colours. With those of a ``scene``, they hold only noise.
    """
    tiles, channels, volume = without_spikes(tiles), tiles.shape[1], tiles.ndim == 6
    lit = tiles if scene is None else without_spikes(scene)
    low, high = (spread(end, tiles) for end in extremes(lit))
    offset = torch.zeros_like(low).clamp(low, high)
    size = positive(torch.maximum(high - offset, offset - low))
    lit = ((lit - offset) / size).float()
    found = survey(lit if scene is None else (tiles / size).float(), valid, channels == 3, lit)
    network = shipped("noise", tiles.device)
    estimate = first_estimate(found, network, tiles.shape[3] if volume else 1, channels)

    (power, curve, dismissed, white), verdict = estimate, _judge(found, estimate)
    bands = covariances(power)[..., 0, 0]
    # It takes more to doubt what is just like white noise, or what only a few tiles show.
    sure = CAUTIOUS + 2 * white + 1.5 * (found.tiles.shape[1] < 16)
    first, cautious = bands.mean(2), verdict.cautious > verdict.uneven.maximum(sure)
    cautious = (cautious | _alternates(found, bands, dismissed)) & (scene is None)
    uneven = (verdict.uneven > UNEVEN) & ~cautious & (first > 0) & _may_be_uneven(found, power)
    beneath = verdict.variance.minimum(bands[..., :2].mean(2) + dismissed)
    power = torch.where(spread(cautious, power), spread(beneath, power), power)
    curve = curve.masked_fill(cautious[..., None], 1)
    power, gauge = _by_place(found, power, uneven)

    if channels == 3 and not volume and scene is None:
        power = power * _hidden_by_camera(power)
    lags = volume_covariances(power) if volume else covariances(power[:, :, 0])
    variance = lags.flatten(2)[..., 0]
    lags = lags / spread(positive(variance), lags)
    lags.flatten(2)[..., 0] = 1
    basis = found.basis or (torch.ones_like(variance)[..., None],) * 2
    size, offset = size.view(-1, 1, 1), offset.view(-1, 1, 1)
    levels, first = (v.sqrt() * size[..., 0] for v in (variance, first.where(cautious, variance)))
    brightness = found.brightness * size + offset
    return [levels, *basis, lags, curve, brightness, gauge * size, first, verdict.structured]
