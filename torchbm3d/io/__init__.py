"""Image files: read by their content, written by their extension."""

import importlib
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import replacing
from .image import Image, check_size

EXTENSIONS = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".npy": "npy",
    ".zarr": "zarr",
}
_SIGNATURES = {
    "png": (b"\x89PNG",),
    "jpeg": (b"\xff\xd8\xff",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "nifti": (b"\x1f\x8b",),
}
DEFAULT_LIMIT = 64 * 2**30


def extension(path: Path) -> str | None:
    """The known extension that a name ends in, in lower case."""
    return next((known for known in EXTENSIONS if path.name.lower().endswith(known)), None)


def is_zarr(path: Path) -> bool:
    """Whether this folder is a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def read(path: Path, limit: float = DEFAULT_LIMIT) -> Image:
    """Read a file, unless its header declares more than ``limit`` bytes."""
    image: Image = _format(_sniff(path)).read(path, limit)
    return image


def write(path: Path, image: Image, *, force: bool = False, limit: float = DEFAULT_LIMIT) -> None:
    """Write all or nothing, and add to ``image.notes`` what the format cannot hold."""
    suffix = check_target(path, force)
    name = EXTENSIONS[suffix]
    if name != "zarr":
        check_size(image.pixels.shape, image.pixels.dtype, limit)
        image.pixels = np.asarray(image.pixels)
    named_axes = image.axes not in ("YX", "YXS") and not image.layout.get("guessed axes")
    present = [*image.extras, *["alpha"] * bool(image.alpha), *["axes"] * named_axes]
    if lost := [what for what in present if what not in _format(name).HOLDS]:
        image.notes.append(f"{name.upper()} cannot hold, and so drops: {', '.join(lost)}")
    with replacing(path, force, suffix) as temporary:
        _format(name).write(temporary, image)


def check_target(path: Path, force: bool) -> str:
    """Refuse an output that could not be written, before any work. Returns its extension."""
    suffix = extension(path)
    if suffix is None:
        raise ValueError(f"{path} must end in one of {', '.join(EXTENSIONS)}")
    if path.is_dir() and not (is_zarr(path) and suffix == ".zarr"):
        raise ValueError(f"{path} is a folder")
    if (path.exists() or path.is_symlink()) and not force:
        raise FileExistsError(f"{path} exists; use --force to replace it")
    return suffix


def _sniff(path: Path) -> str:
    if is_zarr(path):
        return "zarr"
    with path.open("rb") as file:
        start = file.read(348)
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return name
    if start[344:347] == b"n+1" or start[4:7] == b"n+2":
        return "nifti"
    raise ValueError("it is not PNG, JPEG, TIFF, NIfTI or NPY" if start else "it is empty")


def _format(name: str) -> Any:
    try:
        return importlib.import_module(f".{name}", __package__)
    except ModuleNotFoundError as error:
        extra = "distributed" if name == "zarr" else "cli"
        raise ImportError(
            f"{name.upper()} needs {error.name}: install the '{extra}' extra"
        ) from error
