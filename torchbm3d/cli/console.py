"""What the subcommands share: messages beside a progress bar, and the device."""

import sys
from pathlib import Path

import torch
from tqdm import tqdm


def say(text: str, error: bool = False) -> None:
    """Print a line, even with a file name that the terminal cannot encode."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), stream)


def report(path: Path, error: Exception) -> None:
    """One line for a file that failed."""
    cause = " ".join(str(error).split()) or type(error).__name__
    say(f"torchbm3d: {path}: {cause}", error=True)


def usable_device(name: str) -> torch.device:
    """The device, or an error that says why not."""
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use --device {name}: {str(error).splitlines()[0]}") from error
