"""Which pages of a TIFF are its images, and what their values mean."""

from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ..image import AS_RGB, BITS, CMYK, INVERTED, PREMULTIPLIED, TABLE, FileError, Image, Source
from ..kinds import RAW
from .tags import add_metadata

_BESIDE = ("thumbnail", "label", "macro", "overview")
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)


def read(source: Source) -> list[Image]:
    with tifffile.TiffFile(source.path, _multifile=False) as file:
        if not file.series:
            raise FileError("the TIFF holds no image")
        # tifffile falls back on the bare pages where OME's description is not of this file alone.
        in_set = file.is_ome and file.series[0].kind not in ("ome", "mmstack")
        if not (in_set and source.alone and b"<TiffData" in file.pages.first.description.encode()):
            images = _images(file, source)
            if in_set:
                source.notes.append("it is part of an OME set of files, and is denoised on its own")
                axis = _axis_in_set(source, file)
                for image in images:
                    image.axes = image.axes.replace("I", axis)
            return images
    with tifffile.TiffFile(source.path) as file:
        images = _images(file, source)
        if any(series.is_multifile for series in file.series):
            source.notes.append("the files of its OME set are written as one")
            for image in images:
                del image.layout["series"]
        return images


def _axis_in_set(source: Source, own: Any) -> str:
    """The axis along which a file's pages lie in its set, if the set says and it is one axis."""
    if len(own.pages) > 1:
        with tifffile.TiffFile(source.path) as file:
            for series in (series for series in file.series if series.kind == "ome"):
                pages = {i: p.index for i, p in enumerate(series) if p and p.parent is file}
                if list(pages.values()) == list(range(len(own.pages))):
                    places = np.unravel_index(list(pages), series.shape[: -series.keyframe.ndim])
                    axes = [a for a, at in zip(series.axes, places, strict=False) if np.ptp(at)]
                    return axes[0] if len(axes) == 1 else "R"
    return "R"


def is_copy(level: Any) -> bool:
    """Whether a level of a pyramid is known to be one: tifffile also goes by the size alone."""
    return bool(level.keyframe.is_reduced or level.keyframe.is_subifd or level.kind != "generic")


def _images(file: Any, source: Source) -> list[Image]:
    found = {
        (i, k): level
        for i, series in enumerate(file.series)
        for k, level in enumerate(series.levels)
        if not (k and is_copy(level))
    }
    if file.is_dng or any(s.keyframe.photometric == PHOTOMETRIC.CFA for s in found.values()):
        raise FileError(f"it is {RAW}")
    _require_whole(file)
    masks = [series for series in found.values() if series.keyframe.is_mask]
    pictures = {
        key: series
        for key, series in found.items()
        if not (series.keyframe.is_reduced or series.keyframe.is_mask)
        and (series.kind == "ome" or series.name.lower() not in _BESIDE)
    } or {(0, 0): file.series[0]}
    main = max(pictures.values(), key=lambda s: (s.keyframe.size // _form(s)[1], s.dtype.itemsize))
    chosen = {key: s for key, s in pictures.items() if s.kind == "ome" or _form(s) == _form(main)}
    # Pages that were appended one by one are a stack.
    stack = all(s.kind == "shaped" and s.shape == main.keyframe.shape for s in chosen.values())
    groups = [chosen] if stack else [{key: series} for key, series in chosen.items()]
    source.check_size((sum(series.size for series in chosen.values()),), main.dtype)
    images = [_image(file, group, source) for group in groups]
    first = images[0]
    if len(images) == len(masks) == 1 and masks[0].shape == _picture_shape(first):
        sizes = zip(first.axes, first.pixels.shape, strict=True)
        first.valid = masks[0].asarray().reshape([n if a in "YX" else 1 for a, n in sizes]) > 0
    if rest := [_name(series) for key, series in found.items() if key not in chosen]:
        first.layout["rest"] = ", ".join(dict.fromkeys(rest))
        first.extras[first.layout["rest"]] = None
    if any(is_copy(level) for series in chosen.values() for level in series.levels[1:]):
        first.extras["its pyramid"] = None
    return images


def _form(series: Any) -> tuple[np.dtype, int]:
    return series.dtype, series.keyframe.samplesperpixel


def _picture_shape(image: Image) -> tuple[int, ...]:
    return tuple(image.pixels.shape[image.axes.index(axis)] for axis in "YX")


def _name(series: Any) -> str:
    page = series.keyframe
    kind = "mask" if page.is_mask else "thumbnail" if page.is_reduced else f"{page.dtype} preview"
    return f"its {page.imagewidth}x{page.imagelength} {kind} page"


def _require_whole(file: Any) -> None:
    """tifffile reads the pages that it finds in a cut file, and fills missing ones with zeros."""
    first, handle = file.series[0], file.filehandle
    handle.seek(file.pages.next_page_offset or 0)
    ends = handle.read(file.tiff.offsetsize) == bytes(file.tiff.offsetsize)
    if file.is_imagej and not file.is_ome:
        declared = (file.imagej_metadata or {}).get("images", 1)
        whole = first.size >= declared * first.keyframe.imagelength * first.keyframe.imagewidth
    else:
        whole = ends and all(page is not None for series in file.series for page in series)
    if not whole:
        raise FileError("some of its pages, or of the files of its OME set, are missing")


def _image(file: Any, group: dict[tuple[int, int], Any], source: Source) -> Image:
    first, *others = group.values()
    page = first.keyframe
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise FileError(f"its compression, {name}, is not read; Pillow or GDAL may open it")
    if page.photometric == PHOTOMETRIC.PALETTE:
        source.check_size((len(group), *first.shape, 3), first.dtype)
    pixels = (
        np.stack([series.asarray() for series in group.values()]) if others else first.asarray()
    )
    image = Image(pixels, "I" * bool(others) + first.axes.replace("E", "C"))
    # From the first that is alpha on, samples are left alone.
    image.alpha = len(np.trim_zeros(np.array(page.extrasamples, int), "f"))
    image.layout["series"] = list(group)
    _read_colour(image, page, file.is_imagej, source.notes)
    add_metadata(image, file, first, next(iter(group))[0])
    return image


def _read_colour(image: Image, page: Any, imagej: bool, notes: list[str]) -> None:
    bits, kind, extras = page.bitspersample, page.photometric, image.extras
    if kind == PHOTOMETRIC.PALETTE:
        table = page.colormap
        steps = np.diff(table[0].astype(int))
        if not imagej and not ((table == table[0]).all() and steps.min() * steps.max() >= 0):
            _look_up(image, table)
            notes.append(AS_RGB)
            return
        extras[TABLE] = table  # intensities, shown through a table
    elif kind == PHOTOMETRIC.SEPARATED:
        extras[CMYK] = True
    elif kind == PHOTOMETRIC.MINISWHITE and 262 in page.tags:
        extras[INVERTED] = True
    elif kind > PHOTOMETRIC.RGB and not (kind == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        extras["photometric interpretation"] = int(kind)
    if 1 in page.extrasamples:
        extras[PREMULTIPLIED] = True
    image.layout["rgb"] = kind > PHOTOMETRIC.MINISBLACK
    if image.pixels.dtype.kind in "bu" and isinstance(bits, int) and bits not in (8, 16, 32, 64):
        extras[BITS] = bits
        if bits < 8:  # as PNG's are
            image.pixels = np.round(image.pixels * (255 / ((1 << bits) - 1))).astype(np.uint8)


def _look_up(image: Image, table: np.ndarray) -> None:
    colours = (table.T >> 8 if table.max() > 255 else table.T).astype(np.uint8)
    samples = image.pixels[..., None]
    if "S" in image.axes:
        samples = np.moveaxis(image.pixels, image.axes.index("S"), -1)
    alpha = (samples[..., 1:] >> 8 if samples.itemsize > 1 else samples[..., 1:]).astype(np.uint8)
    image.pixels = np.concatenate([colours[samples[..., 0].astype(np.uint16)], alpha], -1)
    image.axes = image.axes.replace("S", "") + "S"
    del image.layout["series"]  # the pages cannot take these pixels
