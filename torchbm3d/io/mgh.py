"""FreeSurfer's MGH, and MGZ, which is that gzipped."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHImage

from .image import AFFINE, SPACING, Image, Source, narrowed
from .kinds import created, opened
from .units import Spacing

_TYPES = ("uint8", "int16", "uint16", "int32", "float32")


def read(source: Source) -> list[Image]:
    with opened(source.path) as stream:
        file: Any = MGHImage.from_stream(stream)  # type: ignore[arg-type]
        source.check_size(file.shape, file.get_data_dtype())
        pixels = np.array(file.dataobj)
        stream.seek(0)
        header = stream.read(DATA_OFFSET)
        stream.seek(DATA_OFFSET + pixels.nbytes)
        footer = stream.read()  # nibabel reads the scan's timing from it, but not the tags
    image = Image(pixels, "XYZT"[: pixels.ndim], extras={AFFINE: file.affine})
    steps = zip("XYZT", file.header.get_zooms(), ("mm", "mm", "mm", "ms"), strict=False)
    image.add_spacing({axis: (step, unit) for axis, step, unit in steps})
    if any(footer):
        image.extras["scan parameters and tags"] = None
    image.layout["around"] = header, footer
    return [image]


def rewrite(source: Source, path: Path) -> bool:
    (image,) = source.images
    header, footer = image.layout["around"]
    with created(path) as file:
        stored = image.pixels.astype(image.pixels.dtype.newbyteorder(">"))
        file.writelines([header, stored.tobytes("F"), footer])
    return True


def write(path: Path, image: Image, notes: list[str]) -> None:
    pixels = narrowed(image.volume("MGH", 4)[0], "MGH", _TYPES, notes)
    spacing = image.extras.pop(SPACING, Spacing({}, None))
    steps = spacing.into("mm")[0]
    affine = np.diag([*(steps.get(axis, 1.0) for axis in "XYZ"), 1])
    if AFFINE in image.extras:  # it is in the unit of the voxel size
        affine[:3] = image.extras.pop(AFFINE)[:3] * (spacing.metres or 1e-3) * 1e3
    file = MGHImage(np.atleast_3d(pixels), affine)
    file.header["tr"] = 1e3 * steps.get("T", 0)
    with created(path) as stream:
        stream.write(file.to_bytes())
