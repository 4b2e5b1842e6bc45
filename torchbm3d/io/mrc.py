"""MRC and CCP4, as electron microscopy and crystallography write them."""

import shutil
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from .image import SPACING, FileError, Image, Source, narrowed
from .kinds import created, opened

_TYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32", "complex64")
_IMOD = 1146047817


def read(source: Source) -> list[Image]:
    with mrcfile.open(source.path, permissive=True, header_only=True) as file:
        header = file.header
        shape = mrcfile.utils.data_shape_from_header(header)
        source.check_size(shape, mrcfile.utils.data_dtype_from_header(header))
    with mrcfile.open(source.path, permissive=True) as file:
        if file.data is None:
            raise FileError("it is shorter than its header says")
        pixels, size = np.array(file.data), file.voxel_size
    # IMOD's bytes are unsigned, unless a flag after its stamp says otherwise.
    stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, 152)
    if pixels.dtype == np.int8 and stamp == _IMOD and not flags & 1:
        pixels = pixels.view(np.uint8)
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    named = pixels.ndim > 2 and sorted(order) == [1, 2, 3]
    axes = ("R" + ("".join("XYZ"[i - 1] for i in order) if named else "ZYX"))[-pixels.ndim :]
    if pixels.ndim == 3 and (header.ispg == 0 or source.path.suffix.lower() == ".mrcs"):
        axes = "RYX"  # particles, tilts or frames
        source.notes.append(
            "it is a stack of images, each denoised alone; a volume needs --axes ZYX"
        )
    image = Image(pixels, axes, extras={"the MRC header": None})
    image.add_spacing({axis: (size[axis.lower()], "angstrom") for axis in "XYZ"})
    return [image]


def rewrite(source: Source, path: Path) -> bool:
    (image,) = source.images
    with opened(source.path) as old, created(path) as new:
        shutil.copyfileobj(old, new)
    with mrcfile.open(path, "r+", permissive=True) as file:
        file.data[...] = image.pixels.view(np.int8) if file.data.itemsize == 1 else image.pixels
        _add_statistics(file.header, image.pixels)
        _add_label(file.header, image.history)
    return True


def _add_statistics(header: Any, pixels: np.ndarray) -> None:
    """Of the values as they were read: mrcfile's own know of neither NaN nor unsigned bytes."""
    values = pixels[np.isfinite(pixels)]
    if values.size and values.dtype.kind != "c":
        header.dmin, header.dmax = values.min(), values.max()
        header.dmean, header.rms = values.mean(dtype=np.float64), values.std(dtype=np.float32)


def _add_label(header: Any, text: str) -> None:
    """In the first of the ten places that is free."""
    if 0 <= header.nlabl < 10 and not header.label[header.nlabl].strip():
        header.label[header.nlabl], header.nlabl = text.encode()[:80], header.nlabl + 1


def write(path: Path, image: Image, notes: list[str]) -> None:
    pixels, axes = image.volume("MRC", 4)
    pixels = narrowed(pixels, "MRC", _TYPES, notes)
    if pixels.dtype == np.uint8:
        notes.append("MRC has no unsigned bytes, so they are stored in 16 bits")
    pictures = pixels.ndim == 4 and pixels.shape[2] == 1
    compression = {".gz": "gzip", ".bz2": "bzip2"}.get(path.suffix.lower())
    with mrcfile.new(path, compression=compression) as file:
        _add_label(file.header, image.history)
        file.set_data(np.ascontiguousarray((pixels[:, :, 0] if pictures else pixels).T))
        if pictures:
            file.set_image_stack()
        if SPACING in image.extras and image.extras[SPACING].metres and "T" not in axes:
            steps = image.extras.pop(SPACING).into("angstrom")[0]
            file.voxel_size = tuple(steps.get(axis, 0) for axis in "XYZ")
