"""The training scripts' photographs, and checkpoints to resume from."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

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
