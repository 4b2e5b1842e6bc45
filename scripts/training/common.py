"""The training scripts' photographs, their loop, and checkpoints to resume from."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from tqdm import trange

from torchbm3d import denoise


def photographs(parser: argparse.ArgumentParser, folders: list[Path], output: Path) -> list[Path]:
    """The images in these folders and below, once it is sure that the result can be saved."""
    if output.exists() or not output.parent.is_dir():
        parser.error(f"{output} must be a new file in a folder that exists")
    files = []
    for folder in folders:
        found = [p for p in folder.rglob("*") if p.suffix.lower() in Image.registered_extensions()]
        if not found:
            parser.error(f"{folder} holds no image")
        files += sorted(found)
    return files


def estimator_arguments(
    usage: str, examples: int, updates: int
) -> tuple[argparse.Namespace, list[Path]]:
    """The command line of a script that trains on simulated examples, and its photographs."""
    parser = argparse.ArgumentParser(description=usage.splitlines()[0])
    parser.add_argument("folder", type=Path, help="searched for photographs, with its subfolders")
    parser.add_argument("output", type=Path)
    parser.add_argument("--examples", type=int, default=examples)
    parser.add_argument("--updates", type=int, default=updates)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    return args, photographs(parser, [args.folder], args.output)


def with_cleaned(files: list[Path]) -> list[tuple[Image.Image, Image.Image]]:
    """Each photograph as it is, and with its own faint noise removed."""
    photos = [Image.open(path).convert("RGB") for path in files]
    cleaned = [denoise(np.array(photo), 4, channel_axis=-1, profile="fast") for photo in photos]
    return list(zip(photos, map(Image.fromarray, cleaned), strict=True))


class Checkpoint:
    """The state of a run, in a file beside its output."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.output, self.path = args.output, Path(f"{args.output}.checkpoint")
        self.settings = {name: str(value) for name, value in vars(args).items() if name != "output"}

    def restore(self, parts: list) -> Any:
        """Put these and torch's generator as they were last saved. Returns ``rest``, or None."""
        if not self.path.exists():
            return None
        settings, states, generator, rest = torch.load(self.path)
        if settings != self.settings:
            raise SystemExit(f"{self.path} is from a run with {settings}; use those, or delete it")
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
        torch.set_rng_state(generator)
        return rest

    def save(self, parts: list, rest: Any = None) -> None:
        """An interruption leaves the previous checkpoint whole."""
        states, partial = [part.state_dict() for part in parts], self.path.with_suffix(".partial")
        torch.save([self.settings, states, torch.get_rng_state(), rest], partial)
        partial.replace(self.path)

    def finish(self, model: torch.nn.Module) -> None:
        """Write the output, in half precision."""
        torch.save({name: value.half() for name, value in model.state_dict().items()}, self.output)
        self.path.unlink(missing_ok=True)


def fit(
    network: torch.nn.Module,
    optimisers: list[torch.optim.Optimizer],
    loss: Callable[[], torch.Tensor],
    args: argparse.Namespace,
) -> None:
    """Make ``args.updates`` updates at a rate that rises and then falls, and write the output."""
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(o, lambda k: min((k + 1) / 200, 1 - k / args.updates))
        for o in optimisers
    ]
    parts, checkpoint, recent = [network, *optimisers, *schedules], Checkpoint(args), 0.0
    checkpoint.restore(parts)
    bar = trange(schedules[0].last_epoch, args.updates, desc="training", mininterval=30)
    for update in bar:
        error = loss()
        error.backward()
        if not torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            bar.write(f"update {update} overflowed and is skipped")
            network.zero_grad()
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
        recent += (error.item() - recent) / min(update + 1, 300)
        bar.set_postfix_str(f"loss {recent:.3f}", refresh=False)
        if update % 500 == 499:
            checkpoint.save(parts)
    checkpoint.finish(network)
