"""The command's messages, printed beside its progress bar, and the check of its device."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
from tqdm import tqdm

from ..messages import for_command


def say(text: str, error: bool = False) -> None:
    """Print a line, even with a file name that the terminal cannot encode."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), stream)


def report(path: Path, error: Exception) -> None:
    """One line for a file that failed."""
    say(f"torchbm3d: {path}: {for_command(error) or type(error).__name__}", error=True)


@contextlib.contextmanager
def warnings_about(path: Path) -> Iterator[None]:
    """Print a warning as one line about this file."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(
            f"{path}: {for_command(message)}", True
        )
        yield


def usable_device(name: str) -> torch.device:
    """The device, or an error that says why not."""
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use --device {name}: {str(error).splitlines()[0]}") from error
