"""Train the two learned steps of BM3D(profile="best") on a folder of clean photographs.

    python scripts/training/train_shrinkage.py FOLDER weights.pt

The steps are trained one after the other, each through the aggregation, on the pilots that the
steps before it give. A run that is interrupted resumes from weights.pt.checkpoint.

``BM3D(profile="best").load_state_dict(torch.load("weights.pt"))`` runs the steps alone. To add a
fusion, go on with ``train_fusion.py --steps weights.pt``.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import torch
from common import Checkpoint, photographs
from PIL import Image
from tqdm import trange

from torchbm3d import BM3D
from torchbm3d.migration.weights import with_fusion
from torchbm3d.models import Profile

SCALES = (0.4, 0.5, 0.7, 1.0, 1.4)
CROP, MARGIN = 72, 12
CROPS_PER_UPDATE = 3
# Every so many crops is in colour, where two of three channels were not matched on.
COLOUR_EVERY = 12


def load(files: list[Path]) -> list[torch.Tensor]:
    """Each photograph at several scales, as (3, H, W) bytes."""
    images = []
    for path in files:
        photo = Image.open(path).convert("RGB")
        sizes = [[round(n * scale) for n in photo.size] for scale in SCALES]
        images += [photo.resize(s, Image.LANCZOS) for s in sizes if min(s) >= CROP + 2 * MARGIN]
    if not images:
        raise SystemExit(f"no image has at least {CROP + 2 * MARGIN} pixels a side")
    return [torch.from_numpy(np.array(image)).permute(2, 0, 1) for image in images]


def sample(images: list[torch.Tensor], rng: np.random.Generator) -> tuple[torch.Tensor, float]:
    """A random crop, turned and mirrored, and a noise level for it."""
    image, side = images[rng.integers(len(images))], CROP + 2 * MARGIN
    y, x = (rng.integers(n - side + 1) for n in image.shape[1:])
    crop = image[:, y : y + side, x : x + side].rot90(int(rng.integers(4)), (1, 2)) / 255
    crop = crop.flip(2) if rng.integers(2) else crop
    if rng.integers(COLOUR_EVERY):
        crop = (crop * torch.tensor([0.3, 0.59, 0.11])[:, None, None]).sum(0, keepdim=True)
    return crop.contiguous(), float(np.clip(25 * np.exp(0.7 * rng.normal()), 3, 120)) / 255


def optimisers_for(shrink: torch.nn.Module) -> list[torch.optim.Optimizer]:
    """Muon reaches the same gain on the layers' matrices in far fewer updates than Adam does."""
    return [
        torch.optim.Muon(
            [shrink.encode, shrink.relate, shrink.decode], 0.012, weight_decay=0.02, momentum=0.9
        ),
        torch.optim.Adam([shrink.atoms, shrink.bias, shrink.base], 0.006, betas=(0.9, 0.99)),
    ]


def add_gradients(earlier: BM3D, student: BM3D, clean: torch.Tensor, sigma: float) -> float:
    """Of the student's error on one crop. Returns its gain over the pilot, in dB."""
    inner = (..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))
    noisy = clean + sigma * torch.randn_like(clean)
    pilot = earlier(noisy, sigma)[inner]
    error = (student(noisy[inner], sigma, pilot=pilot) - clean[inner]).square().mean()
    before = (pilot - clean[inner]).square().mean()
    # A photograph's error grows about as sigma does, so this weighs all levels alike.
    (error / (before + 0.01 * sigma)).backward()
    return 10 * float((before / error.detach()).log10())


def train(best: BM3D, images: list, args: argparse.Namespace, checkpoint: Checkpoint) -> None:
    """Fit the second step, and then the third, starting from the second's weights."""
    rng, updates = np.random.default_rng(args.seed), args.updates
    optimisers = {index: optimisers_for(best.steps[index].shrink) for index in (1, 2)}
    parts = [best, *optimisers[1], *optimisers[2]]
    first, rng.bit_generator.state = checkpoint.restore(parts) or (0, rng.bit_generator.state)
    earlier = BM3D(profile=best.profile)
    # Few references: neighbouring groups teach nearly the same thing.
    step = dataclasses.replace(best.profile.second, step=4, shifts=(0,))
    student = BM3D(profile=Profile(best.profile.first, step), memory_budget=1 << 30)
    gain, bar = 0.0, trange(first, 2 * updates, desc="training", mininterval=5)
    for count in bar:
        index, update = 1 + count // updates, count % updates
        if count == updates:
            best.steps[2].load_state_dict(best.steps[1].state_dict())
        earlier.steps = best.requires_grad_(False).steps[:index]
        shrink = student.steps[1].shrink = best.steps[index].shrink.requires_grad_()
        for _ in range(CROPS_PER_UPDATE):
            gain += (add_gradients(earlier, student, *sample(images, rng)) - gain) / 500
        torch.nn.utils.clip_grad_norm_(shrink.parameters(), 0.3)
        for optimiser in optimisers[index]:
            share = min((update + 1) / 50, 1 - update / updates)
            optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * share
            optimiser.step()
            optimiser.zero_grad()
        bar.set_postfix_str(f"step {index + 1}: {gain:+.3f} dB over the pilot", refresh=False)
        if (count + 1) % max(updates // 20, 1) == 0:
            checkpoint.save(parts, (count + 1, rng.bit_generator.state))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="searched for photographs, with its subfolders")
    parser.add_argument("output", type=Path)
    parser.add_argument("--updates", type=int, default=4000, help="for each of the two steps")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    images, checkpoint = load(photographs(parser, [args.folder], args.output)), Checkpoint(args)

    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    blank = {"weights": None}
    best = BM3D(
        profile=with_fusion(BM3D.profiles["best"], False).replace(second=blank, third=blank)
    )
    train(best, images, args, checkpoint)
    checkpoint.finish(best)


if __name__ == "__main__":
    main()
