"""Timing, and the arguments, data and tables of the scripts."""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from . import protocol


def timed(method: Callable[..., torch.Tensor], *arguments: Any) -> tuple[torch.Tensor, float]:
    """The result on the CPU, which waits for the device, and the seconds that it took."""
    start = time.perf_counter()
    return method(*arguments).cpu(), time.perf_counter() - start


def parser(description: str, sections: Sequence[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the data folder that docs/benchmarks.md describes")
    if sections:
        parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    return parser


def images(folder: Path) -> list[torch.Tensor]:
    return [protocol.load_clean(path) for path in protocol.image_files(folder)]


def volume(data: Path, name: str, part: Any = ...) -> torch.Tensor:
    return torch.tensor(np.load(data / "volumes" / f"{name}.npz")["volume"][part][None]) / 255


def header(*titles: object) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells: object) -> None:
    """A line of a Markdown table."""
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)
