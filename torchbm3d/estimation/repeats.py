"""The noise in several shots of one scene: what differs between them, whatever the scene holds."""

from dataclasses import replace

import torch
from torch import Tensor

from ..messages import Advice
from ..tensors.precision import positive
from ..tensors.spectrum import blotchiness
from .blind import Finding, examine
from .description import Noise, by_brightness, channel_lags, gauged
from .sampling import BLOCK, MOST_PIXELS, sample_tiles
from .survey import square_means

# The light may change by this share from one shot to the next.
FLICKER = 0.1
# A map of the noise is the mean of those of so many pairs.
MAPPED = 8


def estimate_repeats(shots: Tensor, valid: Tensor | None) -> Noise:
    """That of one of the real shots (T, C, *spatial)."""
    tiles, colour = sample_tiles(shots), shots.shape[1] == 3
    each = None if valid is None else sample_tiles(valid)
    scene, differences = tiles.mean(0, True), _differences(tiles, each)
    every = -(-differences[:, 0].numel() // MOST_PIXELS)

    def joined(pairs: Tensor) -> Tensor:
        return torch.cat(pairs[::every, None].unbind(), 2)

    known = None if each is None else joined(each[1:] & each[:-1])
    behind = joined(scene.expand_as(differences))
    noise = examine(joined(differences), known, colour, behind).noise
    alone = examine(tiles[:1], None if each is None else each[:1], colour)
    _check_alike(tiles, differences, noise, alone)
    if noise.gauge is None or not noise.gauge.any():
        return noise
    # One shot's texture would sway a measurement by place, so it is made here and kept.
    lit = by_brightness(noise, shots.mean(0, True))
    pairs = _differences(shots[: MAPPED + 1], None if valid is None else valid[: MAPPED + 1])
    places = torch.stack([gauged(noise, pair, lit) for pair in pairs.split(1)]).mean(0)
    return replace(noise, places=places, gauge=noise.gauge * 0)


def _differences(shots: Tensor, valid: Tensor | None) -> Tensor:
    """From each shot to the next, as strong as the noise of one, without a change of the light."""
    axes, peak = tuple(range(2, shots.ndim)), positive(shots.abs().amax())
    # Clipped and masked pixels hold no noise, and have to stay constant to be passed over.
    known = (shots[1:] != shots[:-1]) | (shots[1:] != shots[1:].roll(1, -1))
    known = known if valid is None else known & valid[1:] & valid[:-1]

    def centred(x: Tensor) -> Tensor:
        return (x - (x * known).sum(axes, True) / known.sum(axes, True).clamp_min(1)) * known

    later, earlier = centred(shots[1:] / peak), centred(shots[:-1] / peak)
    change, scene = later - earlier, (later + earlier) / 2
    gain = (change * scene).sum(axes, True) / positive(scene.square().sum(axes, True))
    return (change - gain.clamp(-FLICKER, FLICKER) * scene) * (peak / 2**0.5)


def _check_alike(tiles: Tensor, differences: Tensor, noise: Noise, alone: Finding) -> None:
    """Refuse shots whose differences hold content. ``alone`` is what the first shot shows."""
    unit = positive(tiles.abs().amax())
    side, lags = min(BLOCK, *tiles.shape[-2:]), channel_lags(noise)
    held, changed = (
        square_means(x / unit, side).flatten(2).var(2, correction=0).sum(1)
        for x in (tiles, differences)
    )
    variance = (noise.sigma / unit).square()
    coarse = 1 if lags is None else blotchiness(lags if lags.ndim == 4 else lags[:, :, 0])
    # Coarse content shows in the means of blocks, where little of the noise is left.
    unlike = changed > 4 * (variance * coarse).sum() / side**2 + 0.2 * (held[1:] + held[:-1])
    # Fine content passes for noise in the differences, but one shot shows what it is.
    most = variance.sum() > 0.4 * (tiles[0] / unit).flatten(1).var(1, correction=0).sum()
    plain = alone.structured.amax() > 0 and noise.sigma.amax() > 2 * alone.noise.sigma.amax()
    many = unlike.float().mean() > 0.05  # a flash or a transient in a long series does no harm
    if many or (most and plain):
        first = int(unlike.byte().argmax())
        which = f"shots {first} and {first + 1}" if many else "the shots"
        cause = f"{which} show different scenes, or one that has moved"
        raise ValueError(Advice(cause + "; align them, or leave out {repeats=True|--repeats}"))
