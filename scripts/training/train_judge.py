"""Train the judge of estimate_noise, on drawn content and a folder of clean photographs.

    python scripts/training/train_judge.py FOLDER judge.pt

It judges the shipped network's estimates, so train it again whenever that changes. A run that is
interrupted resumes from judge.pt.checkpoint.
"""

import argparse
import copy
from typing import Any, NamedTuple

import drawings
import simulation
import torch
import torch.nn.functional as F
from common import estimator_arguments, fit, with_cleaned
from simulation import (
    SIDE,
    between,
    camera,
    chance,
    log_between,
    microscope,
    noiseless,
    phone,
    pick,
    scanner,
    skewed,
    uneven,
    white,
)
from torch import Tensor
from tqdm import trange

from torchbm3d.estimation import places, survey
from torchbm3d.estimation.choice import signs_of
from torchbm3d.estimation.judge import Judge
from torchbm3d.estimation.measuring import first_estimate, shipped
from torchbm3d.estimation.network import covariances, knot_shares
from torchbm3d.estimation.sampling import as_tiles
from torchbm3d.estimation.signs import Signs
from torchbm3d.tensors.components import mix
from torchbm3d.tensors.filling import fill_gaps
from torchbm3d.tensors.spectrum import coefficient_variances

ON_SCENES = (
    [noiseless]
    + [white] * 4
    + [scanner] * 5
    + [microscope] * 3
    + [camera] * 7
    + [uneven] * 4
    + [skewed] * 3
    + [phone] * 3
)
ON_DRAWINGS = [noiseless] * 4 + [white] * 12 + [scanner, microscope] * 2 + [camera]
BATCH = 32
# An error below this is as good as none: the photographs' own grain is as large.
NEGLIGIBLE = (1.5 / 255) ** 2
# The dB by which the cautious estimate, or a map, has to be better.
MARGINS = torch.tensor([0.3, 0.15])


class Example(NamedTuple):
    """Three images: a picture's colour components, or its channels."""

    signs: Signs
    linked: Tensor  # (3,)
    gains: Tensor  # (3, 2) the dB that the cautious estimate gains, and that a map does
    structured: Tensor  # (3,)
    beneath: Tensor  # (3,) the variance of the white part of the noise
    weight: float = 1


def decibels(clean: Tensor, noise: Tensor, assumed: Tensor) -> Tensor:
    """Roughly a filter's error, from each coefficient's powers: Wiener's, and noise let through."""
    assumed, noise = assumed + 1e-12, noise + 1e-12
    error = clean * (assumed**2 + clean * noise) / (clean + assumed) ** 2
    error = error + noise * (-4 * assumed / noise).clamp_min(-30).exp()
    return 10 * (error[..., 1:].mean((1, 2, 3)) + NEGLIGIBLE).log10()


def picture(photos: simulation.Photos, masked: bool) -> tuple[Tensor, Any, Any]:
    """The noisy and the clean image; the kind of drawing, if it is one; and the instrument."""
    kind = pick(drawings.KINDS) if chance(0.2 if masked else 0.5) else None
    instrument, scene = pick(ON_DRAWINGS if kind else ON_SCENES + [white] * 12 * masked), None
    flat = 0.3 if masked else 0.15 if instrument in (camera, phone, skewed) else 0.04
    if kind:
        scene = drawings.drawing(photos, kind)
    elif chance(flat):  # a wall or the sky
        scene = 0.1 + 0.7 * torch.rand(3, 1, 1) + between(0, 0.03) * simulation.smooth_field()
        scene = scene.clamp(0, 1)
    images = torch.stack(instrument(photos, scene))
    if not kind and chance(0.2):  # a pattern may be too faint to matter beside the noise
        pattern = pick([drawings.lattice, drawings.cloth])(photos)
        if chance(0.5):
            pattern = torch.rand(3, 2, 2).repeat(1, SIDE // 2, SIDE // 2)
        strength = (images[0] - images[1]).std() * log_between(0.08, 4)
        images = images + (pattern - pattern.mean()) / (pattern.std() + 1e-6) * strength
    # Faint noise is the hardest to see beneath texture.
    if instrument is white and chance(0.55 if kind else 0.4):
        images[0] = images[1] + log_between(1.5, 8) / 255 * torch.randn_like(images[1])
    return images, kind, instrument


def with_gaps(noisy: Tensor) -> tuple[Tensor, Tensor | None]:
    """With a background of zeros; or with gaps that are filled in, and their mask."""
    field = simulation.smooth_field(pick([3, 5, 10, 20]))
    valid = (field > field.quantile(between(0.1, 0.7))).expand_as(noisy)
    if chance(0.4):
        return noisy * valid, None
    if chance(0.4):
        valid = torch.rand_like(noisy) > log_between(0.02, 0.7)
    return fill_gaps(noisy, valid), valid


def example(photos: simulation.Photos, network: torch.nn.Module, masked: bool = False) -> Example:
    images, kind, instrument = picture(photos, masked)
    tile = (32, 32) if chance(0.96) else (pick([8, 16, 32]), pick([16, 32]))
    colour = chance({camera: 0.85, phone: 0.85, microscope: 0.15}.get(instrument, 0.35))

    def cut(x: Tensor | None) -> Tensor | None:
        return None if x is None else as_tiles(x[..., : 8 * tile[0], : 8 * tile[1]], tile)

    seen, valid = map(cut, with_gaps(images[:1]) if masked else (images[:1], None))
    found = survey.survey(survey.without_spikes(seen), valid, colour)
    estimate = first_estimate(found, network, 1, 3)
    (signs, linked), power, curve = signs_of(found, estimate), estimate.power[0], estimate.curve[0]

    if found.basis is not None:
        images = mix(images, found.basis.forward.expand(2, 3, 3))
    clean, noise = map(survey.block_spectra, cut(torch.stack([images[1], images[0] - images[1]])))
    spectrum, local = noise.mean((1, 2), True), noise[..., 1:].mean(-1, True)
    local = local / (local.mean((1, 2), True) + 1e-20)
    floor = (spectrum[..., 1:] + 1e-12).log().mean((1, 2, 3)).exp()
    beneath = floor * (local + 0.03).log().mean((1, 2, 3)).exp()

    lags = covariances(power[:, 0]) * 1e6  # or faint noise would fall below their floor
    expected = coefficient_variances(lags, "dct", (8, 8))[:, None, None] / 1e6
    by_light = (knot_shares(found.blocks[0].brightness) * curve[:, None, None]).sum(-1, True)
    gauge = places.readings(expected).view(1, 3, 2).sqrt()
    mapped = places.by_block(images[:1, :, : 8 * tile[0], : 8 * tile[1]], gauge)
    mapped = as_tiles(mapped, (tile[0] // 8, tile[1] // 8))[0].flatten(2)[..., None]
    choices = expected * by_light, beneath.view(3, 1, 1, 1), expected * mapped
    there = found.blocks[0].usable[..., None] if masked else 1
    truth = clean * there, spectrum * local * there
    usual, cautious, by_place = (decibels(*truth, choice) for choice in choices)
    # A map that wins on even noise does so by luck.
    by_place = by_place if instrument in (uneven, scanner) else by_place.maximum(usual)
    gains = torch.stack([usual.minimum(by_place) - cautious, usual.minimum(cautious) - by_place], 1)
    structured = (usual - cautious > 2) & (kind not in (None, drawings.gaussian, drawings.grain))
    # A crowded sky is much like correlated speckle, and erasing it is the worse mistake.
    weight = 4 if kind is drawings.stars else 1
    signs = signs._replace(tiles=signs.tiles.half())
    return Example(signs, linked, gains - MARGINS, structured.float(), beneath, weight)


def loss(judge: Judge, examples: list[Example]) -> Tensor:
    """On some tiles of some examples. A wrong choice counts by what it would cost."""
    chosen = [pick(examples) for _ in range(BATCH)]
    tiles, usable, *rest = map(torch.cat, zip(*(e.signs for e in chosen), strict=True))
    some = torch.randperm(64)[: pick([4, 9, 16, 25, 36, 48, 64, 64])]
    signs = Signs(tiles[:, some].float(), usable[:, some], *rest)
    linked, gains, structured, beneath = (torch.cat([e[i] for e in chosen]) for i in (1, 2, 3, 4))
    verdict, odds = judge(signs, linked), F.binary_cross_entropy_with_logits
    error = odds(
        torch.stack(verdict[:2], 1), (gains > 0).float(), gains.abs().clamp_max(4), reduction="none"
    )
    error = error.sum(1) + 0.3 * odds(verdict.structured, structured, reduction="none")
    excess = ((verdict.variance + NEGLIGIBLE / 9) / (beneath + NEGLIGIBLE / 9)).log()
    error = error + excess.abs() * torch.where(gains[:, 0] > 0, 2, 0.2)
    weight = torch.tensor([e.weight for e in chosen]).repeat_interleave(3)
    return (error * weight * (signs.variance > 0)).mean()


def train(examples: list[Example], args: argparse.Namespace) -> None:
    judge = Judge()
    hidden = [p for p in judge.parameters() if p.ndim == 2 and p is not judge.decide.weight]
    rest = [p for p in judge.parameters() if not any(p is h for h in hidden)]
    optimisers = [
        torch.optim.Muon(hidden, 0.006, weight_decay=0.1),
        torch.optim.AdamW(rest, 0.002, betas=(0.9, 0.99), weight_decay=0.01),
    ]
    fit(judge, optimisers, lambda: loss(judge, examples), args)


def main() -> None:
    args, files = estimator_arguments(__doc__, examples=72000, updates=36000)
    photos = with_cleaned(files)
    network, examples = copy.deepcopy(shipped("noise", torch.device("cpu"))).float(), []
    torch.set_flush_denormal(True)
    for i in trange(args.examples, desc="simulating", mininterval=30):
        torch.manual_seed(args.seed * args.examples + i)
        examples.append(example(photos, network, masked=9 * i >= 8 * args.examples))
    torch.manual_seed(args.seed)
    train(examples, args)


if __name__ == "__main__":
    main()
