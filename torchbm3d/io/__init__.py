"""Image files: read by their content, written by their extension.

A format is a module with up to three functions:

- ``read(source)`` gives the images to denoise.
- ``rewrite(source, path)`` writes the source again with their new pixels, and keeps all else. It
  returns False if it cannot.
- ``write(path, image, notes)`` makes a new file, and pops from ``image.extras`` what that holds.
"""

import contextlib
import importlib
import traceback
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from . import stacking
from .atomic import check_free, replacing, scratch
from .image import AFFINE, ALPHA, AXES, FileError, Image, Source
from .kinds import EXTENSIONS, FORMATS, extension, is_dicom, is_zarr, sniff

__all__ = ["EXTENSIONS", "Image", "Source", "extension", "is_dicom", "is_zarr"]

DEFAULT_LIMIT = 64 * 2**30
_HERE = Path(__file__).parent


def load(
    paths: list[Path],
    limit: float = DEFAULT_LIMIT,
    alone: bool = True,
    stack: bool = False,
    flat: bool = False,
) -> Source:
    """A file, a DICOM series or a stack, unless it declares more than ``limit`` bytes."""
    if stack and not is_dicom(paths[0]):
        return stacking.stacked(paths, lambda path: load([path], limit, alone=False))
    with _plainly("it is damaged or cut short"):
        source = Source(sniff(paths[0]), paths, limit, alone, stack, flat)
    name = FORMATS[source.kind][0]
    with _plainly(f"it is damaged, cut short, or a kind of {name} that the command does not read"):
        source.images = _format(source.kind).read(source)
    for image in source.images:
        if image.pixels.dtype.kind not in "iufc" or not image.pixels.size:
            raise FileError(f"expected numbers, got {image.pixels.shape} of {image.pixels.dtype}")
    return source


def read(path: Path) -> Image:
    """The one image in a file."""
    return stacking.as_one(load([path]).images, "one array")


def dicom_series(paths: list[Path]) -> list[list[Path]]:
    """The DICOM files that hold images, by their series."""
    with _plainly("its DICOM files are damaged"):
        found: list[list[Path]] = _format("dicom").by_series(paths) if paths else []
    return found


def check_target(path: Path, force: bool, dicom: bool) -> None:
    """Refuse a name that could not be written to. DICOM may have any."""
    kind = EXTENSIONS.get(extension(path) or "", "dicom" if dicom else None)
    if kind is None:
        endings = ", ".join(entry[1].split()[0] for entry in FORMATS.values())
        raise FileError(f"{path} must end in one of {endings}")
    if path.is_dir() and not (is_zarr(path) and kind == "zarr"):
        raise FileError(f"{path} is a folder")
    check_free(path, force)


def rehearse(source: Source, targets: list[Path], force: bool) -> None:
    """Write blank images and throw them away, so that :func:`save` fails before any denoising."""
    blanks = [replace(image, pixels=_blank(image.pixels), blank=True) for image in source.images]
    cause = f"it cannot be written to {targets[0]}"
    with _plainly(cause, True), scratch(targets[0].parent) as there:
        _write(replace(source, images=blanks, notes=[]), [there / t.name for t in targets])
        for path in there.iterdir():
            check_free(targets[0].parent / path.name, force)


def save(source: Source, targets: list[Path], force: bool) -> None:
    """Write all or nothing: to one file, or to one for each of the source's, in one folder."""
    cause = f"it cannot be written to {targets[0]}"
    with _plainly(cause, True), replacing(targets[0], force) as new:
        _write(source, [new.with_name(target.name) for target in targets])


def _blank(pixels: Any) -> Any:
    if isinstance(pixels, np.ndarray):
        return np.zeros(pixels.shape, pixels.dtype)
    return np.broadcast_to(np.zeros((), pixels.dtype), pixels.shape)


def _write(source: Source, paths: list[Path]) -> None:
    if source.kind == stacking.KIND and len(paths) > 1:
        for part, path in zip(stacking.slices(source), paths, strict=True):
            _write(part, [path])
        return
    kind = EXTENSIONS.get(extension(paths[0]) or "", source.kind)
    kind = source.kind if len(paths) > 1 else kind
    module, name = _format(kind), FORMATS[kind][0]
    if kind == source.kind and hasattr(module, "rewrite") and module.rewrite(source, paths[0]):
        return
    images = [_portable(image, source, lazy=kind == "zarr") for image in source.images]
    if (tilt := _tilt(images[0].extras.get(AFFINE, np.eye(4)))) > 0.1:
        source.notes.append(
            f"its slices are sheared by {tilt:.3g}°, as from a tilted gantry; a reader that drops "
            "the shear shows them out of place"
        )
    if hasattr(module, "write_all"):
        module.write_all(paths[0], images, source.notes)
    else:
        images = [stacking.as_one(images, name)]
        module.write(paths[0], images[0], source.notes)
    if lost := dict.fromkeys(what for image in images for what in image.extras):
        source.notes.append(f"as {name} it drops: {', '.join(lost)}")


def _tilt(affine: np.ndarray) -> float:
    """By how many degrees the axes are not at right angles."""
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0).clip(1e-30)
    return float(np.degrees(np.arcsin(np.abs(np.triu(axes.T @ axes, 1)).max().clip(0, 1))))


def _portable(image: Image, source: Source, lazy: bool) -> Image:
    """A copy whose extras name all that a new file could lose."""
    if not lazy:
        source.check_size(image.pixels.shape, image.pixels.dtype)
    named = image.axes not in ("YX", "YXS") and not image.layout.get("guessed axes")
    present = {ALPHA: image.alpha, AXES: named, "mask": image.valid is not None}
    extras = image.extras | {what: None for what in present if present[what]}
    return replace(image, pixels=image.pixels if lazy else np.asarray(image.pixels), extras=extras)


@contextlib.contextmanager
def _plainly(cause: str, writing: bool = False) -> Iterator[None]:
    """A library's own errors and warnings speak of its internals, so this cause stands for them."""
    try:
        with warnings.catch_warnings():
            if not writing:  # blocks are denoised while they are written, and may have to warn
                warnings.simplefilter("ignore")
            warnings.filterwarnings("ignore", module="astropy|mrcfile|pydicom|tifffile|zarr|PIL")
            yield
    except (FileError, FileExistsError, ImportError):
        raise
    except MemoryError as error:
        raise FileError("there is not enough memory for it") from error
    except Exception as error:
        raiser = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        if raiser.is_relative_to(_HERE.parent) and not raiser.is_relative_to(_HERE):
            raise  # by a model, on a block
        if isinstance(error, OSError) and error.errno not in (None, 22):  # 22: a wild offset
            raise FileError(f"{cause}: {error.strerror}" if writing else error.strerror) from error
        raise FileError(cause) from error


def _format(kind: str) -> Any:
    try:
        return importlib.import_module(f".{kind}", __package__)
    except ModuleNotFoundError as error:
        extra = "distributed" if kind == "zarr" else "cli"
        raise ImportError(
            f"{FORMATS[kind][0]} needs {error.name}: install the '{extra}' extra"
        ) from error
