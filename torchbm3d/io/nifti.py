"""NIfTI-1, NIfTI-2 and Analyze, in one file or as .hdr and .img. Pixels are in real units."""

import shutil
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from .image import AFFINE, SPACING, FileError, Image, Source, linear
from .kinds import extension, opened, with_ending
from .units import Scaling, Spacing

# Fields beyond the geometry that say something if they are set.
_FIELDS = ("descrip", "aux_file", "intent_code", "intent_name", "slice_code", "dim_info")


def read(source: Source) -> list[Image]:
    if extension(source.path) in (".hdr", ".img"):
        if not (data := with_ending(source.path, ".img")).is_file():
            raise FileError(f"its pixels, {data.name}, are missing")
        return [_image(nibabel.load(with_ending(source.path, ".hdr"), mmap=False), source)]
    with opened(source.path) as stream:
        kind = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
        stream.seek(0)
        return [_image(kind.from_stream(stream), source)]  # type: ignore[arg-type]


def _image(file: Any, source: Source) -> Image:
    stored, header = file.dataobj, file.header
    if stored.dtype.kind not in "iufc" or not 2 <= len(file.shape) <= 7:
        kind = "colours" if stored.dtype.names else stored.dtype
        raise FileError(f"expected numbers on 2 to 7 axes, got {kind} {file.shape}")
    scaling = Scaling(stored.dtype, stored.slope, stored.inter)
    dtype = stored.dtype if scaling[1:] == (1, 0) else np.result_type(stored.dtype, np.float64)
    source.check_size(file.shape, dtype)
    image = Image(scaling.real(stored.get_unscaled(), dtype), "XYZTUVW"[: len(file.shape)])
    image.layout = {"header": header, "scaling": scaling, "offset": stored.offset}
    image.extras[AFFINE] = file.affine
    image.window = linear(header["cal_min"], header["cal_max"])
    nifti = isinstance(header, nibabel.Nifti1Header)
    length, time = header.get_xyzt_units() if nifti else ("mm", "sec")
    steps = zip("XYZT", header.get_zooms(), (length, length, length, time), strict=False)
    image.add_spacing({axis: (step, unit) for axis, step, unit in steps})
    extended = nifti and header.extensions
    if extended or any(header[name].item() for name in _FIELDS if name in header):
        image.extras["the header's other fields"] = None
    return image


def rewrite(source: Source, path: Path) -> bool:
    (image,) = source.images
    header, scaling = image.layout["header"], image.layout["scaling"]
    stored = scaling.stored(image.pixels)
    if isinstance(header, nibabel.Nifti1Header):
        file = _kind(path, isinstance(header, nibabel.Nifti2Header))(stored, None, header)
        file.header.set_slope_inter(scaling.slope, scaling.intercept)
        file.to_filename(path)
        return True
    if not _is_pair(path):
        return False
    for ending in (".hdr", ".img", ".mat"):  # SPM keeps Analyze's affine in the last
        if with_ending(source.path, ending).is_file():
            shutil.copyfile(with_ending(source.path, ending), with_ending(path, ending))
    with with_ending(path, ".img").open("r+b") as data:
        data.seek(image.layout["offset"])
        data.write(stored.tobytes("F"))
    return True


def write(path: Path, image: Image, notes: list[str]) -> None:
    pixels, axes = image.volume("NIfTI", 7)
    pixels = pixels.astype("f4" if pixels.dtype == "f2" else pixels.dtype)
    spacing = image.extras.pop(SPACING, Spacing({}, None))
    steps, unit = spacing.into("meter", "mm", "micron")
    zooms = [steps.get(axis, 1.0) for axis in axes]
    affine = image.extras.pop(AFFINE, np.diag([*(steps.get(axis, 1.0) for axis in "XYZ"), 1]))
    file = _kind(path, max(pixels.shape) > 32767)(pixels, affine, dtype=pixels.dtype)
    file.header.set_zooms([*file.header.get_zooms()[:3], *zooms[3:]])
    file.header.set_xyzt_units(unit, "sec" if "T" in steps else None)
    file.to_filename(path)


def _is_pair(path: Path) -> bool:
    return extension(path) in (".hdr", ".img")


def _kind(path: Path, second: bool) -> Any:
    return getattr(nibabel, f"Nifti{1 + second}{'Pair' if _is_pair(path) else 'Image'}")
