"""Train the two learned steps of BM3D(profile="best") on a folder of clean photographs.

    python scripts/train_shrinkage.py FOLDER weights.pt

Load the result with ``BM3D(profile="best").load_state_dict(torch.load("weights.pt"))``.
The steps are trained one after the other, each through the aggregation, on the pilots that the
steps before it give.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from tqdm import trange

from torchbm3d import BM3D
from torchbm3d.models import Profile

SCALES = (0.4, 0.5, 0.7, 1.0, 1.4)
CROP, MARGIN = 72, 12
CROPS_PER_UPDATE = 3
# Every so many crops is in colour, where two of three channels were not matched on.
COLOUR_EVERY = 12


def load(folder: Path) -> list[torch.Tensor]:
    """Each photograph at several scales, as (3, H, W) bytes."""
    images = []
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in Image.registered_extensions():
            photo = Image.open(path).convert("RGB")
            sizes = [[round(n * scale) for n in photo.size] for scale in SCALES]
            images += [photo.resize(s, Image.LANCZOS) for s in sizes if min(s) >= CROP + 2 * MARGIN]
    if not images:
        raise SystemExit(f"{folder} holds no image of at least {CROP + 2 * MARGIN} pixels a side")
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


def train(best: BM3D, index: int, images: list, updates: int, rng: np.random.Generator) -> None:
    """Fit step ``index`` of ``best``, starting from the weights that it has."""
    earlier = BM3D(profile=best.profile)
    earlier.steps = best.steps[:index]
    # Fewer references than in use: neighbouring groups teach nearly the same thing.
    step = dataclasses.replace(best.profile.second, step=4, shifts=(0,))
    student = BM3D(profile=Profile(best.profile.first, step), memory_budget=1 << 30)
    shrink = student.steps[1].shrink = best.steps[index].shrink.requires_grad_()
    # Muon reaches the same gain on the layers' matrices in far fewer updates than Adam does.
    optimisers = [
        torch.optim.Muon(
            [shrink.encode, shrink.relate, shrink.decode], 0.012, weight_decay=0.02, momentum=0.9
        ),
        torch.optim.Adam([shrink.atoms, shrink.bias, shrink.base], 0.006, betas=(0.9, 0.99)),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(optimiser, lambda k: min((k + 1) / 50, 1 - k / updates))
        for optimiser in optimisers
    ]
    inner = (..., slice(MARGIN, -MARGIN), slice(MARGIN, -MARGIN))
    gain, bar = 0.0, trange(updates, desc=f"step {index + 1}", mininterval=5)
    for _ in bar:
        for _ in range(CROPS_PER_UPDATE):
            clean, sigma = sample(images, rng)
            noisy = clean + sigma * torch.randn_like(clean)
            pilot = earlier(noisy, sigma)[inner]
            error = (student(noisy[inner], sigma, pilot=pilot) - clean[inner]).square().mean()
            before = (pilot - clean[inner]).square().mean()
            # A photograph's error grows about as sigma does, so this weighs all levels alike.
            (error / (before + 0.01 * sigma)).backward()
            gain += (10 * float((before / error.detach()).log10()) - gain) / 500
        torch.nn.utils.clip_grad_norm_(shrink.parameters(), 0.3)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
        bar.set_postfix_str(f"{gain:+.3f} dB over the pilot", refresh=False)
    shrink.requires_grad_(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--updates", type=int, default=4000, help="for each of the two steps")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.output.exists() or not args.output.parent.is_dir():
        parser.error(f"{args.output} must be a new file in a folder that exists")

    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    rng, images = np.random.default_rng(args.seed), load(args.folder)
    blank = {"weights": None}
    best = BM3D(profile=BM3D.profiles["best"].replace(second=blank, third=blank))
    train(best, 1, images, args.updates, rng)
    best.steps[2].load_state_dict(best.steps[1].state_dict())
    train(best, 2, images, args.updates, rng)
    torch.save({name: value.half() for name, value in best.state_dict().items()}, args.output)


if __name__ == "__main__":
    main()
