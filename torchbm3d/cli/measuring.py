"""Arguments, data and tables for the scripts that measure the library."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..io import protocol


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
    print(
        "| " + " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )
