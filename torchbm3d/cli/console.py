"""What the subcommands share: messages beside a progress bar, and the device."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
from tqdm import tqdm

# The library's messages name arguments, where the command's users know flags.
_FLAGS = {
    "give gain and read_sigma": "give --gain and --read-sigma",
    "give a sigma": "give --sigma",
    ", and pass mask= for no-data": "",
    "gain must": "--gain must",
    "offset must": "--offset must",
    "Speckle takes": "--noise speckle takes",
}


def say(text: str, error: bool = False) -> None:
    """Print a line, even with a file name that the terminal cannot encode."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding), stream)


def report(path: Path, error: Exception) -> None:
    """One line for a file that failed."""
    say(f"torchbm3d: {path}: {_line(error) or type(error).__name__}", error=True)


def _line(message: object) -> str:
    text = " ".join(str(message).split())
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    return text


@contextlib.contextmanager
def warnings_about(path: Path) -> Iterator[None]:
    """Print a warning as one line about this file."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"{path}: {_line(message)}", True)
        yield


def usable_device(name: str) -> torch.device:
    """The device, or an error that says why not."""
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use --device {name}: {str(error).splitlines()[0]}") from error
