"""Train the fusion of BM3D(profile="best") on folders of clean photographs.

    python scripts/training/train_fusion.py FOLDER [FOLDER ...] weights.pt

Load the result with ``BM3D(profile="best").load_state_dict(torch.load("weights.pt"))``.
A run that is interrupted resumes from weights.pt.checkpoint, and ends with the same weights.
It starts from the shipped weights for Gaussian noise, and learns the noise that blind calls meet.
Every sixth image of the first folder is held out, and the gain on those is reported.
"""

import argparse
import functools
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import drawings
import numpy as np
import simulation
import soap
import torch
from common import Checkpoint, photographs, with_cleaned
from simulation import between, chance, log_between, pick
from torch import Tensor
from tqdm import trange

from torchbm3d import BM3D, NoiseWarning, estimate_noise
from torchbm3d.estimation.description import local_variance
from torchbm3d.models.base import pipeline_of
from torchbm3d.pipeline.filtering import estimates
from torchbm3d.stages import LearnedFusion
from torchbm3d.stages.step import StepInputs
from torchbm3d.tensors.components import mix
from torchbm3d.tensors.light import WIDE, with_light_of

# How many examples there are of each kind: with a sigma, and blind from simulation.py.
TOLD = {"grey": 17, "colour": 2, "points": 2, "overstated": 1}
CAMERAS = {"camera": 5, "phone": 1, "developed": 4}
BLIND = {"white": 2, "scanner": 3, "microscope": 3, "skewed": 2, "coherent": 1} | CAMERAS
OPPONENT = torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / torch.tensor([[3], [2], [6]]).sqrt()
CROP, RATE = 80, 0.0035
BLIND_SHARE = 0.7  # the length of their gradient, over that of the examples with a sigma
# Making an example costs as much as training on it, so each stays for a while and is used again.
ROUND, NEW, KEPT = 25, 6, 1500  # updates in a round; its new examples; those that are drawn from


class Picture(NamedTuple):
    """With the noise that the model will be given."""

    kind: str
    noisy: Tensor
    clean: Tensor
    sigma: float | None  # None, if the noise is to be estimated
    factor: float = 1  # on that noise
    wrong: Tensor | float = 1  # a factor on its variance, by channel and place


class Example(NamedTuple):
    """What the steps made of a noisy picture, in units of each channel's sigma."""

    images: Tensor  # (6, C, H, W): the target, the noisy picture, three estimates, local variance
    lags: Tensor | None  # (C, *lags), if the noise was estimated
    weight: float  # of its error in the loss


def textured(photos: simulation.Photos) -> Tensor:
    """A scene. Smooth ones teach little, so most of those are passed over."""
    while True:
        x = simulation.scene(photos) if chance(0.08) else simulation.crop(photos, most=1)
        if chance(float(x.diff(dim=1).std() + x.diff(dim=2).std()) / 0.09):
            return x


def points(photos: simulation.Photos) -> Tensor:
    """Stars in the dark: a crowd, or a few that may be as small as a pixel."""
    x = drawings.stars(photos)
    if chance(0.3):
        return x
    x = torch.rand_like(x) ** between(0, 4) * (torch.rand_like(x) < log_between(3e-4, 1e-2))
    x = simulation.blur(x, between(0.4, 2)) if chance(0.6) else x
    return x / x.max()


def blind_picture(photos: simulation.Photos, kind: str) -> Picture:
    # The estimate counts a photograph's own grain as noise, so the target must not have it.
    photos = [(cleaned, cleaned) for _, cleaned in photos]
    scene = points(photos).clamp_min(0) + log_between(0.005, 0.1) if chance(0.05) else None
    noisy, clean = getattr(simulation, kind)(photos, scene)
    channels = slice(None) if kind in CAMERAS and chance(0.9) else slice(1, 2)
    factor = log_between(0.5, 2) if chance(0.2) else 1
    # The estimator has learned these very simulations. It fits real noise less well.
    fields = [simulation.smooth_field(pick([2, 4, 8])) for _ in range(4)]
    size = between(0, 0.4) * chance({"white": 0, "developed": 0.25}.get(kind, 0.8))
    wrong = ((torch.cat(fields[1:]) + fields[0] - 1) * size).exp()
    return Picture(kind, noisy[channels], clean[channels], None, factor, wrong[channels])


def told_picture(photos: simulation.Photos, kind: str) -> Picture:
    photos = [(photo, photo) for photo, _ in photos]
    sigma, factor = float((25 * (0.6 * torch.randn(())).exp()).clamp(3, 120)) / 255, 1
    if kind == "points":
        scene, sigma = points(photos)[:1].expand(3, -1, -1), log_between(0.5, 40) / 255
    elif kind == "overstated":
        scene, factor = simulation.scene(photos) * chance(0.7), log_between(1.6, 14)
    else:
        scene = textured(photos)
    shares = torch.rand(1, 3) + torch.tensor([0.3, 0.6, 0.1])
    clean = mix(scene[None], (OPPONENT if kind == "colour" else shares / shares.sum())[None])[0]
    return Picture(kind, clean + sigma * torch.randn_like(clean), clean, sigma, factor)


def simulate(photos: simulation.Photos, kind: str, seed: int) -> Picture:
    torch.manual_seed(seed)
    return (blind_picture if kind in BLIND else told_picture)(photos, kind)


@torch.no_grad()
def prepare(model: BM3D, picture: Picture) -> Example | None:
    """Run the steps, unless no noise is found."""
    noisy, clean, lags, local = picture.noisy[None], picture.clean[None], None, None
    levels, blind = torch.full(noisy.shape[:2], picture.sigma or 0.0), picture.sigma is None
    if blind:
        noise = estimate_noise(noisy)
        levels, lags, local = noise.levels, noise.lags, local_variance(noise, noisy) * picture.wrong
        clean = with_light_of(noisy, clean, WIDE[2])  # as the result will have it
        if noise.to_components is not None:
            noisy, clean = mix(noisy, noise.to_components), mix(clean, noise.to_components)
    if (levels := levels * picture.factor).min() < 1e-4:
        return None
    inputs = StepInputs(noisy, levels, levels[:, 0], lags=lags, local=local, matched=1)
    found = estimates(pipeline_of(model)._replace(estimated=blind), inputs)
    clean, noisy, first, second, last = (
        (x - found[-1].mean()) / levels[..., None, None] for x in (clean, noisy, *found)
    )
    # The error over that of the steps is nearly what PSNR measures.
    error = float((last - clean).square().mean())
    weight = 1 / (error + 0.03 / picture.factor**2)
    if picture.kind == "overstated":  # its user wants a smooth result
        clean = first.lerp(clean, 0.6)
        weight = 0.07 / float((first - clean).square().mean() + 0.004 / picture.factor**2)
    elif picture.kind in CAMERAS:  # real ones are too unlike them for a bolder change
        clean = last.lerp(clean, 0.75)
    local = torch.ones_like(last) if local is None else local.clamp_min(1e-4)
    images = torch.cat([clean, noisy, first, second, last, local])
    return Example(images, None if lags is None else lags[0], weight)


def errors(fusion: LearnedFusion, examples: list[Example]) -> Tensor:
    """The mean squared error of each, after the fusion. They have one shape."""
    target, noisy, *found, local = torch.stack([e.images for e in examples], 1)
    lags = None if examples[0].lags is None else torch.stack([e.lags for e in examples])
    y = fusion(noisy, found, noisy.new_ones(noisy.shape[:2]), lags, local, True)
    return (y - target).square().mean((1, 2, 3))


def batch(examples: list[Example], blind: bool, rng: np.random.Generator) -> list[Example]:
    """Crops of six channels in all: of two colour pictures, or of six grey ones."""
    examples, crops = [e for e in examples if (e.lags is not None) == blind] or examples, []
    channels = examples[rng.integers(len(examples))].images.shape[1]
    examples = [e for e in examples if e.images.shape[1] == channels]
    for index in rng.integers(len(examples), size=6 // channels):
        y, x = rng.integers(simulation.SIDE - CROP + 1, size=2)
        crop = examples[index].images[..., y : y + CROP, x : x + CROP]
        crops.append(examples[index]._replace(images=crop.flip(-1) if rng.integers(2) else crop))
    return crops


def gradients(fusion: LearnedFusion, bfloat16: bool, crops: list[Example]) -> list[Tensor]:
    """Of a fixed length. Those of blind examples are ten times as long, and would drown others."""
    with torch.autocast("cpu", enabled=bfloat16):
        loss = (errors(fusion, crops) * torch.tensor([e.weight for e in crops])).mean()
    found = torch.autograd.grad(loss, list(fusion.parameters()))
    length = torch.nn.utils.get_total_norm(found)
    return [(g / length).nan_to_num_(0, 0, 0) for g in found]


@torch.no_grad()
def gain(fusion: LearnedFusion, examples: list[Example]) -> float:
    """The mean gain over the last step, in dB."""
    ratios = [(e.images[4] - e.images[0]).square().mean() / errors(fusion, [e]) for e in examples]
    return float(10 * torch.cat(ratios).log10().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", type=Path, nargs="+", help="searched with their subfolders")
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=Path, help="from train_shrinkage.py; else the shipped ones")
    parser.add_argument("--updates", type=int, default=36000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bfloat16", action="store_true", help="faster, on a CPU that has it")
    args = parser.parse_args()
    files = photographs(parser, args.folders, args.output)
    apart = photographs(parser, args.folders[:1], args.output)[3::6]

    photos, spare = with_cleaned([path for path in files if path not in apart]), with_cleaned(apart)
    model, mixture = BM3D(profile="best"), [*Counter(TOLD | BLIND).elements()]
    if args.steps:
        state = torch.load(args.steps)
        model.load_state_dict(model.state_dict() | {k: state[k] for k in state if "steps." in k})
    fusion = model.fusion = replace(model.profile, fused_noise="gaussian").build_fusion(2)
    fusion.requires_grad_()
    # Two threads with half a batch each are faster than torch's threads within each operation.
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", NoiseWarning)
    pool = ThreadPoolExecutor(2, initializer=torch.set_flush_denormal, initargs=(True,))

    def examples(photos: simulation.Photos, kinds: list[str], seeds: range) -> list[Example | None]:
        pictures = [simulate(photos, kinds[seed * 7 % len(kinds)], seed) for seed in seeds]
        return list(pool.map(lambda picture: prepare(model, picture), pictures))

    held = {}
    for kind in TOLD | BLIND if apart else ():
        held[kind] = [e for e in examples(spare, [kind], range(16)) if e]

    parameters, checkpoint = list(fusion.parameters()), Checkpoint(args)
    first, states = checkpoint.restore([fusion]) or (0, [soap.start(p) for p in parameters])
    made: dict[int, Example | None] = {}
    for update in (bar := trange(first, args.updates, desc="training", mininterval=60)):
        # The examples of the last rounds would hardly be used, so none are made there.
        # Those of the first sixteenth are made at once.
        count = (min(update, args.updates * 9 // 10) + args.updates // 16) // ROUND * NEW
        count += NEW + (args.seed << 24)
        if count - 1 not in made:
            wanted = range(max(count - KEPT, args.seed << 24), count)
            new = range(max(wanted.start, max(made, default=-1) + 1), count)
            made |= zip(new, examples(photos, mixture, new), strict=True)
            made = {seed: made[seed] for seed in wanted}
            usable = [example for example in made.values() if example]
        rng = np.random.default_rng([args.seed, update])
        crops = [batch(usable, blind, rng) for blind in (False, True)]
        halves = pool.map(functools.partial(gradients, fusion, args.bfloat16), crops)
        total = [told + BLIND_SHARE * blind for told, blind in zip(*halves, strict=True)]
        rate = RATE * min((update + 1) / 100, 1 - update / args.updates)
        list(pool.map(functools.partial(soap.step, rate=rate), parameters, total, states))
        if (update + 1) % max(args.updates // 14, 1) == 0:
            checkpoint.save([fusion], (update + 1, states))
            gains = pool.map(functools.partial(gain, fusion), held.values())
            listed = ", ".join(f"{kind} {db:+.3f}" for kind, db in zip(held, gains, strict=True))
            bar.write(f"{update + 1} updates; dB over the steps, held out: {listed}")
    checkpoint.finish(model)


if __name__ == "__main__":
    main()
