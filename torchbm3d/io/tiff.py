"""TIFF, with ImageJ and OME stacks read by their axes."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from .image import PROFILE, Image, check_size

HOLDS = {
    PROFILE,
    "axes",
    "alpha",
    "CMYK colour",
    "TIFF resolution",
    "TIFF orientation",
    "TIFF description",
    "TIFF metadata",
    "lookup table",
    "photometric interpretation",
    "ImageJ voxel size and settings",
    "OME voxel size and channels",
}
_LOSSLESS = {COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD}
_IMAGEJ_OWN = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack"}


def read(path: Path, limit: float) -> Image:
    with tifffile.TiffFile(path) as file:
        if not file.series:
            raise ValueError("the TIFF holds no image")
        first, page = file.series[0], file.series[0].keyframe
        kinds = [f"{series.shape} {series.dtype}" for series in file.series]
        if len(set(kinds)) > 1:
            raise ValueError(
                f"its pages differ in size or type ({', '.join(dict.fromkeys(kinds))}); "
                "split the file"
            )
        palette = page.photometric == PHOTOMETRIC.PALETTE
        check_size((len(kinds), *first.shape, *(3,) * palette), first.dtype, limit)
        _require_whole(file)
        several = len(kinds) > 1
        pixels = (
            np.stack([series.asarray() for series in file.series]) if several else first.asarray()
        )
        image = Image(
            pixels, "I" * several + first.axes, alpha=sum(s != 0 for s in page.extrasamples)
        )
        _read_colour(image, page, file.is_imagej)
        _read_metadata(image, file, page)
        if len(first.levels) > 1:
            image.notes.append("only the pyramid's full resolution is kept")
    return image


def _require_whole(file: tifffile.TiffFile) -> None:
    """tifffile reads the pages that it finds in a cut file, and fills missing ones with zeros."""
    first, handle = file.series[0], file.filehandle
    handle.seek(file.pages.next_page_offset or 0)
    ends = handle.read(file.tiff.offsetsize) == bytes(file.tiff.offsetsize)
    if file.is_imagej:
        declared = (file.imagej_metadata or {}).get("images", 1)
        whole = first.size >= declared * first.keyframe.imagelength * first.keyframe.imagewidth
    else:
        whole = ends and all(page is not None for series in file.series for page in series)
    if not whole:
        raise ValueError("some of its pages are missing")


def _read_colour(image: Image, page: Any, imagej: bool) -> None:
    if page.photometric == PHOTOMETRIC.PALETTE:
        table = page.colormap
        if imagej or (table == table[0]).all():  # intensities, shown through a table
            image.extras["lookup table"] = table
        else:
            colours = (table.T >> 8 if table.max() > 255 else table.T).astype(np.uint8)
            image.pixels, image.axes = colours[image.pixels.astype(np.uint16)], image.axes + "S"
            image.notes.append("a palette cannot hold denoised colours, so it became 8-bit RGB")
    elif page.photometric == PHOTOMETRIC.SEPARATED:
        image.extras["CMYK colour"] = True
    elif page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        pass  # decoded to RGB
    elif page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB):
        image.extras["photometric interpretation"] = int(page.photometric)
    if image.pixels.dtype == bool:
        image.pixels = image.pixels * np.uint8(255)
        image.layout["bilevel"] = True
    elif page.bitspersample != 8 * image.pixels.itemsize:
        image.notes.append(
            f"its {page.bitspersample}-bit values are stored as {image.pixels.dtype}"
        )
    image.layout["rgb"] = page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    image.layout["extrasamples"] = tuple(page.extrasamples)


def _read_metadata(image: Image, file: tifffile.TiffFile, page: Any) -> None:
    compression = page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    image.layout["options"] = {"byteorder": file.byteorder, "compression": compression}
    if file.is_bigtiff:
        image.layout["options"]["bigtiff"] = True
    tag = page.tags.valueof
    if page.iccprofile:
        image.extras[PROFILE] = page.iccprofile
    if (
        tag("XResolution")
        and tag("YResolution")
        and (page.resolution, page.resolutionunit) != ((1, 1), 1)
    ):
        image.extras["TIFF resolution"] = (
            (tag("XResolution"), tag("YResolution")),
            page.resolutionunit,
        )
    if tag("Orientation", 1) != 1:
        image.extras["TIFF orientation"] = int(tag("Orientation"))
    if file.is_imagej:
        settings = {k: v for k, v in (file.imagej_metadata or {}).items() if k not in _IMAGEJ_OWN}
        image.extras["ImageJ voxel size and settings"] = settings
    elif file.is_ome:
        image.extras["OME voxel size and channels"] = _ome_settings(file.ome_metadata or "")
        image.notes.append(
            "of its OME metadata, the axes, voxel size, time step and channel names are kept"
        )
    elif page.description and page.description != page.shaped_description:
        image.extras["TIFF description"] = page.description.encode()
    own = (file.shaped_metadata or [{}])[0]
    if fields := {k: v for k, v in own.items() if k not in ("shape", "axes", "truncated")}:
        image.extras["TIFF metadata"] = fields


def _ome_settings(xml: str) -> dict[str, Any]:
    def listed(value: Any) -> list[Any]:
        return value if isinstance(value, list) else [value]

    pixels = listed(tifffile.xml2dict(xml)["OME"]["Image"])[0]["Pixels"]
    settings = {k: v for k, v in pixels.items() if k.startswith(("PhysicalSize", "TimeIncrement"))}
    names = [channel.get("Name") for channel in listed(pixels.get("Channel", {}))]
    return settings | ({"Channel": {"Name": list(map(str, names))}} if None not in names else {})


def write(path: Path, image: Image) -> None:
    extras, layout, pixels, axes = image.extras, image.layout, image.pixels, image.axes
    if not axes.endswith(("YX", "YXS")):  # TIFF's pages are its last axes
        wanted = [i for i, a in enumerate(axes) if a not in "YXS"][::-1]
        wanted += [axes.index(a) for a in "YXS" if a in axes]
        pixels, axes = pixels.transpose(wanted), "".join(axes[i] for i in wanted)
    if "S" in axes and pixels.shape[axes.index("S")] == 1:
        pixels, axes = pixels.squeeze(axes.index("S")), axes.replace("S", "")
    colours = pixels.shape[axes.index("S")] - image.alpha if "S" in axes else 1
    photometric = "rgb" if colours >= 3 and layout.get("rgb", True) else "minisblack"
    options: dict[str, Any] = {
        "photometric": "separated"
        if "CMYK colour" in extras
        else extras.get("photometric interpretation", photometric),
        "metadata": {**extras.get("TIFF metadata", {}), "axes": axes},
        "iccprofile": extras.get(PROFILE),
        "colormap": extras.get("lookup table"),
        "description": extras.get("TIFF description"),
        "ome": False,
        **layout.get("options", {}),
    }
    if "S" in axes:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
        options["extrasamples"] = (
            layout.get("extrasamples") or ("unassalpha",) * image.alpha or None
        )
    if "TIFF resolution" in extras:
        options["resolution"], options["resolutionunit"] = extras["TIFF resolution"]
    if "TIFF orientation" in extras:
        options["extratags"] = [(274, "H", 1, extras["TIFF orientation"], False)]
    for kind, name in (
        ("imagej", "ImageJ voxel size and settings"),
        ("ome", "OME voxel size and channels"),
    ):
        if name in extras:
            options[kind] = True
            options["metadata"] = {**extras[name], "axes": axes}
    if options.get("imagej") and not set(axes) <= set("TZCYXS"):
        del options["metadata"]["axes"]
    if "lookup table" in extras and not options.get("imagej"):
        options["photometric"] = "palette"
    tifffile.imwrite(path, pixels > 127 if layout.get("bilevel") else pixels, **options)
