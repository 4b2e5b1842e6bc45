"""Which files ``torchbm3d denoise`` reads together, and where each result goes."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import io
from ..io.kinds import unread, with_ending
from .console import say

# OME's description of a set of TIFF files, without which the set does not open.
COMPANION = ".companion.ome"


class Job(NamedTuple):
    """A file, a DICOM series or a stack; and one target for all of it, or one for each file."""

    paths: list[Path]
    targets: list[Path]
    alone: bool = True  # no other file of its folder is denoised
    stack: bool = False

    @property
    def names(self) -> tuple[Path, Path]:
        """What a message calls the input and the output."""
        source, target = (each[0].parent if each[1:] else each[0] for each in self[:2])
        return source, target


def find_jobs(source: Path, target: Path, stack: bool) -> list[Job]:
    """All that the command's two paths stand for."""
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist")
    to_folder = target.is_dir() and not io.is_zarr(target)
    if not source.is_dir() or io.is_zarr(source):
        if stack:
            raise ValueError(f"--stack needs a folder of slices, and {source} is one image")
        into = to_folder and not io.extension(target)
        return [Job([source], [target / source.name if into else target])]
    to_file = not to_folder and bool(io.extension(target))
    if target.is_file() and not to_file:
        raise ValueError(f"{source} is a folder, so {target} must be one too")
    files, series = _listed(source, target, below=not stack)
    if stack and not series:
        slices, gaps = _in_order([path for path in files if not path.name.endswith(COMPANION)])
        series, files = [slices], []
        if gaps:
            say(f"{source}: the slices' numbers jump after {gaps[0].name}", error=True)
    if to_file:
        if not series:
            raise ValueError(
                f"{source} is a folder, and {target} a file: add --stack to read its slices as one "
                "volume, or name a folder to denoise each file alone"
            )
        if len(series) > 1 or files:
            held = f"{len(series)} DICOM series" + " and other images" * bool(files)
            raise ValueError(f"{source} holds {held}, so name a folder for them")
        return [Job(series[0], [target], stack=stack)]
    groups = sorted([*([path] for path in files), *series])
    return [
        Job(paths, [target / p.relative_to(source) for p in paths], False, stack and len(paths) > 1)
        for paths in groups
    ]


def _in_order(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Slices in the order of their numbers, and those after which some seem to be missing."""
    numbers = {path: [*map(int, re.findall(r"\d+", path.stem))] for path in paths}
    paths = sorted(paths, key=lambda path: numbers[path])
    if len(names := {re.sub(r"\d+", "#", path.stem.lower()): path.name for path in paths}) > 1:
        a, b, *_ = names.values()
        raise ValueError(f"--stack needs names that differ only in a number, got {a} and {b}")
    columns = zip(*map(numbers.__getitem__, paths), strict=True)
    counter = next((column for column in columns if len(set(column)) == len(paths)), None)
    if counter is None:
        raise ValueError(
            "--stack needs one number that counts the slices, and these names have none; give "
            "each channel or position a folder of its own"
        )
    paths = [p for _, p in sorted(zip(counter, paths, strict=True))]
    steps = np.diff(sorted(counter))
    return paths, [path for path, step in zip(paths, steps, strict=False) if step > steps.min()]


def _listed(source: Path, target: Path, below: bool) -> tuple[list[Path], list[list[Path]]]:
    """The images in a folder, and its DICOM series."""
    found, series, skipped = [], [], Counter[str | None]()
    for folder, subfolders, names in os.walk(source, onerror=_raise):
        inner = [Path(folder, name) for name in subfolders if not name.startswith(".")]
        inner = [path for path in inner if path.resolve() != target.resolve() and below]
        subfolders[:] = [path.name for path in inner if not io.is_zarr(path)]
        found += [path for path in inner if io.is_zarr(path)]
        files = sorted(Path(folder, name) for name in names if not name.startswith("."))
        files = [path for path in files if path.resolve() != target.resolve()]
        dicom = set(filter(io.is_dicom, files))
        own = io.dicom_series(sorted(dicom))
        series += own
        skipped[None] += len(names) - len(files) + len(dicom) - sum(map(len, own))
        for path in (path for path in files if path not in dicom):
            if path.suffix.lower() in (".img", ".mat") and with_ending(path, ".hdr").is_file():
                continue  # it goes with its header
            if (io.extension(path) and not unread(path)) or path.name.endswith(COMPANION):
                found.append(path)
            else:
                skipped[unread(path)] += 1
    for what, count in (+skipped).items():
        kind = f"file(s) of {what}" if what else "hidden or other file(s)"
        say(f"{source}: skipping {count} {kind}", error=True)
    if not found and not series:
        raise ValueError(f"{source} holds no image in a format that the command reads")
    return found, series


def _raise(error: OSError) -> None:
    raise error
