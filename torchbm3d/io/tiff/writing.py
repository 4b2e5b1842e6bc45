"""A new TIFF: OME if its name says so, ImageJ's if that holds its voxel size, or else plain."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..image import (
    ALPHA,
    AXES,
    CHANNELS,
    CMYK,
    DPI,
    INVERTED,
    NODATA,
    ORIENTATION,
    PREMULTIPLIED,
    PROFILE,
    SPACING,
    TABLE,
    XMP,
    FileError,
    Image,
    with_depth,
)
from .tags import lossless


def wants_ome(path: Path) -> bool:
    """Whether this is the name of an OME-TIFF."""
    return path.stem.lower().endswith(".ome")


def write_all(path: Path, images: list[Image], notes: list[str]) -> None:
    """Each image as a series."""
    ome = wants_ome(path) or any(CHANNELS in image.extras for image in images)
    arranged = [_arranged(image, ome) for image in images]
    pixels, axes = arranged[0]
    imagej = not ome and len(images) == 1 and SPACING in images[0].extras and _fits(pixels, axes)
    large = sum(image.pixels.nbytes for image in images) > 2**32 - 2**26
    order = images[0].layout.get("options", {}).get("byteorder")
    imagej &= not large and not images[0].extras.keys() & {DPI, "tag ImageDescription"}
    with tifffile.TiffWriter(path, ome=ome, imagej=imagej, bigtiff=large, byteorder=order) as file:
        for image, (pixels, axes) in zip(images, arranged, strict=True):
            options = _colour(image, pixels, axes) | _tags(image, described=ome or imagej)
            apart = len(axes) - len(axes.lstrip("R")) if ome else 0  # OME's images have five axes
            options["metadata"] = {"axes": axes[apart:]}
            if ome or imagej:
                _calibrate(options, image, dict(zip(axes, pixels.shape, strict=True)), ome)
            for index in np.ndindex(pixels.shape[:apart]):
                file.write(pixels[index], **options)


def _arranged(image: Image, ome: bool) -> tuple[np.ndarray, str]:
    """With the picture's axes last, as pages are."""
    pixels, axes = image.pixels, image.axes
    image.extras.pop(AXES, None)
    if "S" in axes and pixels.shape[axes.index("S")] == 1:
        pixels, axes = pixels.squeeze(axes.index("S")), axes.replace("S", "")
    order = list(range(len(axes)))
    if not axes.endswith(("YX", "YXS")):
        order = [i for i, a in enumerate(axes) if a not in "YXS"][::-1]
        order += [axes.index(a) for a in "YXS" if a in axes]
    if ome:
        if pixels.dtype.name in ("float16", "int64", "uint64"):
            raise FileError(f"OME-TIFF cannot hold {pixels.dtype.name}; leave .ome out of the name")
        axes = "".join(axis if axis in "TZCYXS" else "R" for axis in with_depth(axes))
        order.sort(key=lambda i: axes[i] != "R")
    return pixels.transpose(order), "".join(axes[i] for i in order)


def _fits(pixels: np.ndarray, axes: str) -> bool:
    """Whether ImageJ reads this back as it is."""
    in_order = "".join(axis for axis in "TZCYX" if axis in axes) == axes
    held = pixels.dtype.name in ("uint8", "uint16", "float32")
    return in_order and min(pixels.shape) > 1 and held


def _colour(image: Image, pixels: np.ndarray, axes: str) -> dict[str, Any]:
    extras = image.extras
    colours = pixels.shape[axes.index("S")] - image.alpha if "S" in axes else 1
    kind: Any = "rgb" if colours >= 3 and image.layout.get("rgb", True) else "minisblack"
    kind = "separated" if extras.pop(CMYK, False) else kind
    kind = "miniswhite" if extras.pop(INVERTED, False) else kind
    options = {"photometric": extras.pop("photometric interpretation", kind)}
    if TABLE in extras and extras[TABLE].shape[1] == 256**pixels.itemsize and "S" not in axes:
        options = {"photometric": "palette", "colormap": extras.pop(TABLE)}
    if "S" in axes:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
        if image.alpha:
            alpha = "assocalpha" if extras.pop(PREMULTIPLIED, False) else "unassalpha"
            plain = colours - {"rgb": 3, "separated": 4}.get(kind, 1)
            options["extrasamples"] = [0] * plain + [alpha] + [0] * (image.alpha - 1)
            extras.pop(ALPHA, None)
    return options


def _tags(image: Image, described: bool) -> dict[str, Any]:
    extras, tags = image.extras, []
    compression = image.layout.get("options", {}).get("compression", 1)
    options = {"iccprofile": extras.pop(PROFILE, None), "compression": lossless(compression)}
    flat = not described and SPACING in extras and extras[SPACING].steps.keys() == {"X", "Y"}
    if flat:
        steps, unit = extras.pop(SPACING).into("cm")
        options["resolution"] = 1 / steps["X"], 1 / steps["Y"]
        options["resolutionunit"] = "centimeter" if unit else "none"
    if dpi := extras.pop(DPI, None):  # if there are both, they were read from the same tags
        options |= {} if flat else {"resolution": dpi, "resolutionunit": "inch"}
    if ORIENTATION in extras:
        tags.append((274, "H", 1, extras.pop(ORIENTATION), False))
    if XMP in extras:
        tags.append((700, "B", len(extras[XMP]), extras.pop(XMP), True))
    if NODATA in extras:
        tags.append((42113, "s", 0, f"{extras.pop(NODATA)[0]:.17g}", True))
    for name, raw in image.layout.get("tags", {}).items():
        if own := {270: "description", 305: "software"}.get(raw[0][0]):
            if own == "description" and described:
                continue
            options[own] = raw[0][3].rstrip(b"\0")
        else:
            tags += raw
        del extras[name]
    return options | {"extratags": tags}


def _calibrate(options: dict[str, Any], image: Image, sizes: dict[str, int], ome: bool) -> None:
    metadata, extras = options["metadata"], image.extras
    if len(extras.get(CHANNELS, ())) == sizes.get("C", 1):
        metadata["Channel"] = {"Name": extras.pop(CHANNELS)}
    if SPACING not in extras or (ome and not extras[SPACING].metres):  # OME would take it for µm
        return
    steps, unit = extras.pop(SPACING).into("m", "mm", "µm" if ome else "um", "nm")
    if ome:
        for axis, step in steps.items():
            name = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
            metadata |= {name: step, f"{name}Unit": "s" if axis == "T" else unit}
    else:
        options["resolution"] = 1 / steps.get("X", 1), 1 / steps.get("Y", 1)
        found = {"unit": unit, "spacing": steps.get("Z"), "finterval": steps.get("T")}
        metadata |= {name: value for name, value in found.items() if value}
