"""Train the fusion of BM3D(profile="best") on folders of clean photographs.

    python scripts/training/train_fusion.py FOLDER [FOLDER ...] weights.pt

Load the result with ``BM3D(profile="best").load_state_dict(torch.load("weights.pt"))``.
A run that is interrupted resumes from weights.pt.checkpoint, and ends with the same weights.
Every sixth image of the first folder is held out, and the gain on those is reported.
"""

import argparse
import functools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import simulation
import soap
import torch
import torch.nn.functional as F
from common import Checkpoint, photographs
from PIL import Image
from torch import Tensor
from tqdm import trange

from torchbm3d import BM3D, estimate_noise
from torchbm3d.estimation.description import local_variance
from torchbm3d.models.base import pipeline_of
from torchbm3d.pipeline.filtering import estimates
from torchbm3d.stages import LearnedFusion
from torchbm3d.stages.step import StepInputs
from torchbm3d.tensors.components import mix
from torchbm3d.tensors.spectrum import MOST_LAGS

# Two kinds with white noise, and three whose noise is as estimate_noise finds it.
KINDS = ["grey"] * 17 + ["colour"] * 2 + ["camera"] * 2 + ["scanner"] * 2 + ["microscope"]
OPPONENT = torch.tensor([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / torch.tensor([[3], [2], [6]]).sqrt()
CROP, RATE, COLOUR_SHARE = 80, 0.007, 0.25
# Making an example costs as much as training on it, so each stays for a while and is used again.
ROUND, NEW, KEPT = 25, 6, 800  # updates in a round; its new examples; those that are drawn from


class Example(NamedTuple):
    """What the steps made of a noisy picture, in units of each channel's sigma."""

    images: Tensor  # (6, C, H, W): last estimate; clean, noisy, first, second less that; local
    lags: Tensor  # (C, *lags)
    error: float  # of the last estimate


def textured(photos: simulation.Photos) -> Tensor:
    """A scene. Smooth ones teach little, so most of those are passed over."""
    while True:
        x = simulation.scene(photos) if simulation.chance(0.08) else simulation.crop(photos, most=1)
        if simulation.chance(float(x.diff(dim=1).std() + x.diff(dim=2).std()) / 0.09):
            return x


def simulate(
    photos: simulation.Photos, kind: str, seed: int
) -> tuple[Tensor, Tensor, float | None]:
    """A noisy picture, the clean one, and sigma if it is known."""
    torch.manual_seed(seed)
    if kind not in ("grey", "colour"):
        noisy, clean = getattr(simulation, kind)(photos)
        channels = slice(None) if kind == "camera" else slice(1, 2)
        return noisy[channels], clean[channels], None
    shares = torch.rand(1, 3) + torch.tensor([0.3, 0.6, 0.1])
    matrix = OPPONENT if kind == "colour" else shares / shares.sum()
    clean = mix(textured(photos)[None], matrix[None])[0]
    sigma = float((25 * (0.6 * torch.randn(())).exp()).clamp(3, 120)) / 255
    return clean + sigma * torch.randn_like(clean), clean, sigma


@torch.no_grad()
def prepare(model: BM3D, noisy: Tensor, clean: Tensor, sigma: float | None) -> Example | None:
    """Run the steps, unless no noise is found."""
    noisy, clean, lags, local = noisy[None], clean[None], None, None
    levels = torch.full(noisy.shape[:2], sigma or 0.0)
    if sigma is None:
        noise = estimate_noise(noisy)
        levels, lags, local = noise.levels, noise.lags, local_variance(noise, noisy)
        if noise.to_components is not None:
            noisy, clean = mix(noisy, noise.to_components), mix(clean, noise.to_components)
    if levels.min() < 1e-4:
        return None
    inputs = StepInputs(noisy, levels, levels[:, 0], lags=lags, local=local, matched=1)
    *earlier, last = estimates(pipeline_of(model), inputs)
    images = torch.cat([last - last.mean(), *(x - last for x in (clean, noisy, *earlier))])
    images = images / levels[..., None, None]
    local = torch.ones_like(last) if local is None else local.clamp_min(1e-4)
    lags = (
        F.pad(torch.ones_like(last[..., :1, :1]), (0, MOST_LAGS - 1) * 2) if lags is None else lags
    )
    return Example(torch.cat([images, local]), lags[0], float(images[1].square().mean()))


def errors(fusion: LearnedFusion, examples: list[Example]) -> Tensor:
    """The mean squared error of each, after the fusion. They have one shape."""
    last, clean, *others, local = torch.stack([e.images for e in examples], 1)
    noisy, first, second = (x + last for x in others)
    lags = torch.stack([e.lags for e in examples])
    y = fusion(noisy, [first, second, last], last.new_ones(last.shape[:2]), lags, local, True)
    return (y - last - clean).square().mean((1, 2, 3))


def batch(examples: list[Example], rng: np.random.Generator) -> list[Example]:
    """Crops of twelve channels in all: of four colour pictures, or of twelve grey ones."""
    channels = 3 if rng.random() < COLOUR_SHARE else 1
    examples, crops = [e for e in examples if len(e.lags) == channels] or examples[:1], []
    for index in rng.integers(len(examples), size=12 // len(examples[0].lags)):
        y, x = rng.integers(simulation.SIDE - CROP + 1, size=2)
        crop = examples[index].images[..., y : y + CROP, x : x + CROP]
        crops.append(examples[index]._replace(images=crop.flip(-1) if rng.integers(2) else crop))
    return crops


def gradients(fusion: LearnedFusion, crops: list[Example]) -> tuple[Tensor, ...]:
    """Of the error over that of the steps, which is nearly what PSNR measures."""
    loss = (errors(fusion, crops) / torch.tensor([e.error + 0.03 for e in crops])).mean()
    return torch.autograd.grad(loss, list(fusion.parameters()))


@torch.no_grad()
def gain(fusion: LearnedFusion, examples: list[Example]) -> float:
    """The mean gain over the last step, in dB."""
    return float(np.mean([10 * np.log10(e.error / float(errors(fusion, [e]))) for e in examples]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", type=Path, nargs="+", help="searched with their subfolders")
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=Path, help="from train_shrinkage.py; else the shipped ones")
    parser.add_argument("--updates", type=int, default=14000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    files = photographs(parser, args.folders, args.output)
    apart = photographs(parser, args.folders[:1], args.output)[3::6]

    def opened(paths: list[Path]) -> simulation.Photos:
        return [(photo, photo) for photo in (Image.open(path).convert("RGB") for path in paths)]

    model, photos = BM3D(profile="best"), opened([path for path in files if path not in apart])
    if args.steps:
        state = torch.load(args.steps)
        model.load_state_dict(model.state_dict() | {k: state[k] for k in state if "steps." in k})
    fusion = model.fusion = LearnedFusion().requires_grad_()
    # Two threads with half a batch each are faster than torch's threads within each operation.
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(2, initializer=torch.set_flush_denormal, initargs=(True,))

    def examples(photos: simulation.Photos, kinds: list[str], seeds: range) -> list[Example | None]:
        pictures = [simulate(photos, kinds[seed * 7 % len(kinds)], seed) for seed in seeds]
        return list(pool.map(lambda picture: prepare(model, *picture), pictures))

    held, spare = {}, opened(apart)
    for kind in dict.fromkeys(KINDS) if apart else ():
        held[kind] = [e for e in examples(spare, [kind], range(8 + 16 * (kind == "grey"))) if e]

    parameters, checkpoint = list(fusion.parameters()), Checkpoint(args)
    first, states = checkpoint.restore([fusion]) or (0, [soap.start(p) for p in parameters])
    made: dict[int, Example | None] = {}
    for update in (bar := trange(first, args.updates, desc="training", mininterval=60)):
        # The examples of the last rounds would hardly be used, so none are made there.
        count = (min(update, args.updates * 9 // 10) // ROUND + 1) * NEW + (args.seed << 24)
        if count - 1 not in made:
            wanted = range(max(count - KEPT, args.seed << 24), count)
            new = range(max(wanted.start, max(made, default=-1) + 1), count)
            made |= zip(new, examples(photos, KINDS, new), strict=True)
            made = {seed: made[seed] for seed in wanted}
            usable = [example for example in made.values() if example]
        crops = batch(usable, np.random.default_rng([args.seed, update]))
        halves = pool.map(functools.partial(gradients, fusion), [crops[::2], crops[1::2]])
        total = [(a + b) / 2 for a, b in zip(*halves, strict=True)]
        norm = float(torch.nn.utils.get_total_norm(total))
        rate = RATE * min((update + 1) / 100, 1 - update / args.updates)
        if np.isfinite(norm):
            step = functools.partial(soap.step, rate=rate)
            list(pool.map(step, parameters, [g / max(norm / 0.1, 1) for g in total], states))
        if (update + 1) % max(args.updates // 14, 1) == 0:
            checkpoint.save([fusion], (update + 1, states))
            gains = pool.map(functools.partial(gain, fusion), held.values())
            listed = ", ".join(f"{kind} {db:+.3f}" for kind, db in zip(held, gains, strict=True))
            bar.write(f"{update + 1} updates; dB over the steps, held out: {listed}")
    checkpoint.finish(model)


if __name__ == "__main__":
    main()
