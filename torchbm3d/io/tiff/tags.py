"""A TIFF's metadata, as far as it can go into a new file, and the names of the rest."""

import functools
import math
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..image import (
    CHANNELS,
    DPI,
    MOSAIC,
    NODATA,
    ORIENTATION,
    PROFILE,
    SPACING,
    TABLE,
    XMP,
    Image,
    linear,
)
from ..units import Spacing

# What says how the pixels are stored, or is read into an extra of its own.
_OWN = {254, 255, 256, 257, 258, 259, 262, 266, 273, 274, 277, 278, 279, 282, 283, 284, 296, 297}
_OWN |= {317, 320, 322, 323, 324, 325, 330, 338, 339, 700, 32997, 32998, 34675, 42113, 50838, 50839}
JPEG_TAGS = {347, *range(512, 522), 529, 530, 531, 532}
# These hold offsets into their file, so they cannot move to another.
_POINTERS = {288, 289, 400, 33471, 33560, 33628, 34412, 34665, 34853, 37500, 40965, 50740}
_NAMES = dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737), "georeference")
_NAMES |= {34665: "EXIF tags", 34853: "GPS tags", 33421: MOSAIC, 33422: MOSAIC}


def add_metadata(image: Image, file: Any, series: Any, index: int) -> None:
    """That of a series, which has this place among the file's."""
    page, extras = series.keyframe, image.extras
    value = page.tags.valueof
    image.layout["options"] = {"byteorder": file.byteorder, "compression": page.compression}
    found = {PROFILE: page.iccprofile, XMP: value(700), NODATA: _nodata(value(42113), series.dtype)}
    if isinstance(found[XMP], str):
        found[XMP] = found[XMP].encode()
    if value(274) in range(2, 9):
        found[ORIENTATION] = int(value(274))
    stated = 282 in page.tags and 283 in page.tags
    resolved = stated and all(0 < n < math.inf for n in page.resolution)
    across, down = page.resolution if resolved else (1, 1)
    if resolved and page.resolutionunit in (2, 3) and not file.is_imagej:
        found[DPI] = page.get_resolution("inch")
    if series.kind in ("ome", "mmstack") and file.is_ome:
        found[SPACING], found[CHANNELS], bits = _from_ome(file.ome_metadata, index)
        extras["the rest of its OME metadata"] = None
        image.window = linear(0, 2**bits - 1) if 8 < bits < 16 and series.dtype == "u2" else None
    elif file.is_imagej:
        settings = file.imagej_metadata or {}
        found[SPACING] = _from_imagej(settings, 1 / across, 1 / down)
        if series.dtype != np.uint8 and TABLE not in extras:
            image.window = linear(settings.get("min", 0), settings.get("max", 0))
        extras["ImageJ's settings"] = None
    elif page.resolutionunit != 2:  # dots an inch are for printing
        unit = {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
        found[SPACING] = Spacing.of({"X": (1 / across, unit), "Y": (1 / down, unit)})
    extras.update({name: each for name, each in found.items() if each})
    own = (file.shaped_metadata or [{}])[0]
    if own.keys() - {"shape", "axes", "truncated"}:
        extras["the fields of its description"] = None
    described = file.is_ome or file.is_imagej or file.is_shaped
    image.layout["tags"] = {}
    for tag in _others(page):
        name = _NAMES.get(tag.code) or f"tag {tag.name}"
        if not (tag.code == 270 and described):
            extras[name] = None
            if tag.code not in _POINTERS and tag.dtype not in (13, 18):
                image.layout["tags"].setdefault(name, []).append(_raw(tag, file))
    if page.samplesperpixel == 1 and 33422 in page.tags:
        extras[MOSAIC] = page.tags[33422].count
    second = series[1] if len(series) > 1 else None
    if second is not None and second.offset and _others(second.aspage()):
        extras["the tags of its later pages"] = None


def _others(page: Any) -> list[Any]:
    tags = [tag for tag in page.tags if tag.code not in _OWN | JPEG_TAGS and tag.count]
    return [tag for tag in tags if not (tag.code == 305 and tag.value == "tifffile.py")]


def _raw(tag: Any, file: Any) -> tuple[int, int, int, bytes, bool]:
    """As tifffile takes an extra tag."""
    file.filehandle.seek(tag.valueoffset)
    return tag.code, int(tag.dtype), tag.count, file.filehandle.read(tag.valuebytecount), True


def _nodata(text: object, dtype: np.dtype) -> tuple[float, ...]:
    """GDAL's, which is text, as the pixels would hold it."""
    try:
        value = float(str(text).replace(",", "."))
    except ValueError:
        return ()
    value = float(dtype.type(value)) if dtype.kind == "f" else value
    return (value,) if math.isfinite(value) else ()


def _from_imagej(settings: dict[str, Any], across: float, down: float) -> Spacing | None:
    unit = settings.get("unit")
    return Spacing.of(
        {
            "X": (across, unit),
            "Y": (down, settings.get("yunit", unit)),
            "Z": (settings.get("spacing"), settings.get("zunit", unit)),
            "T": (settings.get("finterval"), settings.get("tunit")),
        }
    )


@functools.lru_cache(1)  # a plate has hundreds of images in one description
def _ome_images(xml: str) -> list[ElementTree.Element]:
    return ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")


def _from_ome(xml: str, index: int) -> tuple[Spacing | None, list[str], int]:
    described = _ome_images(xml)
    if index >= len(described):
        return None, [], 0
    get = described[index].get
    steps = {a: (get(f"PhysicalSize{a}"), get(f"PhysicalSize{a}Unit", "µm")) for a in "XYZ"}
    steps["T"] = get("TimeIncrement"), get("TimeIncrementUnit", "s")
    names = [channel.get("Name", "") for channel in described[index].findall("{*}Channel")]
    bits = get("SignificantBits", "")
    return Spacing.of(steps), names if all(names) else [], int(bits) if bits.isdecimal() else 0


def lossless(compression: Any) -> Any:
    """This compression if it keeps every value and can be written, and else Deflate."""
    kinds = tifffile.COMPRESSION
    kept = kinds.NONE, kinds.LZW, kinds.PACKBITS, kinds.ZSTD, kinds.DEFLATE, kinds.LZMA
    return compression if compression in kept else kinds.ADOBE_DEFLATE
