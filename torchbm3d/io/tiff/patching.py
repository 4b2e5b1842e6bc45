"""A copy of a TIFF with new pixels in its pages.

Instruments keep their metadata in private tags and at offsets that only they know. All of it stays
valid if nothing moves.
"""

import io
import re
import shutil
import struct
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from ..image import BITS, Image, Source
from ..pyramid import shrunk
from .reading import is_copy
from .tags import JPEG_TAGS, lossless
from .writing import wants_ome


def rewrite(source: Source, path: Path) -> bool:
    if not all("series" in image.layout for image in source.images):
        return False
    shutil.copyfile(source.path, path)
    notes: list[str] = []
    try:
        with path.open("r+b") as handle:
            with _opened(handle, source) as file:
                if wants_ome(path) and not (file.is_ome or wants_ome(source.path)):
                    return False
                written = [_replace_image(file, image, notes) for image in source.images]
            with _opened(handle, source) as file:
                for (index, level), stored in (item for each in written for item in each.items()):
                    found = file.series[index].levels[level].asarray()
                    if not np.array_equal(found, stored, equal_nan=stored.dtype.kind in "fc"):
                        return False
                _rename(file, source.path.name, path.name)
            _unmark_cloud_layout(handle)
    except OSError:
        raise
    except Exception:  # pages that are laid out in a way unknown here get a new file
        return False
    if rest := source.images[0].layout.get("rest"):
        notes.append(f"copied as it was: {rest}")
    source.notes += dict.fromkeys(notes)
    return True


def _opened(handle: IO[bytes], source: Source) -> Any:
    # OME's description knows the file by its old name.
    return tifffile.TiffFile(handle, name=source.path.name, offset=0, _multifile=False)


def _replace_image(file: Any, image: Image, notes: list[str]) -> dict[Any, np.ndarray]:
    """Returns what each series and level should now hold."""
    keys, pixels, written = image.layout["series"], image.pixels, {}
    if bits := image.extras.get(BITS):
        top = (1 << bits) - 1
        pixels = (
            np.round(pixels * (top / 255)).astype(np.uint8) if bits < 8 else pixels.clip(0, top)
        )
    for (index, first), values in zip(keys, pixels.reshape(len(keys), -1), strict=True):
        levels = file.series[index].levels
        written[index, first] = values = values.reshape(levels[first].shape)
        for number, level in enumerate([] if first else levels[1:], 1):
            if is_copy(level):
                written[index, number] = values = shrunk(values, level.shape, image.is_data)
                notes.append("its pyramid was made again from the result")
    for (index, level), values in written.items():
        _replace_series(file, file.series[index].levels[level], values, notes)
    return written


def _replace_series(file: Any, series: Any, pixels: np.ndarray, notes: list[str]) -> None:
    handle, key = file.filehandle, series.keyframe
    if series.dataoffset is not None:  # plain and in one piece, with or without further pages
        handle.seek(series.dataoffset)
        handle.write(np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(file.byteorder)).data)
        return
    compression = lossless(key.compression)
    if compression != key.compression:
        notes.append(f"its {key.compression.name} compression became Deflate, which loses nothing")
    encoded = _encoded(pixels.reshape(-1, *key.shaped[2:]), key, compression)
    for frame in list(series):
        page, segments = frame.aspage(), [s for _ in range(key.shaped[0]) for s in next(encoded)]
        offsets = []
        for data, offset, room in zip(segments, page.dataoffsets, page.databytecounts, strict=True):
            # What is left of the room stays as it is: some programs overstate it.
            fits = len(data) <= room
            offsets.append(handle.seek(offset) if fits else handle.seek(0, io.SEEK_END))
            handle.write(data)
        if compression != 1 or tuple(offsets) != page.dataoffsets:
            places, sizes = (324, 325) if key.is_tiled else (273, 279)
            for code, values in ((places, offsets), (sizes, [*map(len, segments)])):
                page.tags[code].overwrite(values, dtype="Q" if file.is_bigtiff else "I")
        if key.fillorder != 1:
            page.tags[266].overwrite(1)
        if compression != key.compression:
            page.tags[259].overwrite(compression)
            if key.photometric == PHOTOMETRIC.YCBCR:
                page.tags[262].overwrite(PHOTOMETRIC.RGB)
            _remove_tags(file, page, JPEG_TAGS | {292, 293})  # the last two are a fax's options


def _encoded(planes: np.ndarray, key: Any, compression: Any) -> Iterator[list[bytes]]:
    """The strips or tiles of each of (N, Y, X, samples), for a page like ``key``."""
    if (bits := key.bitspersample) != 8 * planes.itemsize or key.dtype == bool:
        shifts = np.arange(bits, dtype=np.uint8)[::-1]
        digits = (((plane[..., None] >> shifts) & 1).reshape(len(plane), -1) for plane in planes)
        planes = np.stack([np.packbits(rows, 1) for rows in digits])[..., None]
    file, several = io.BytesIO(), planes.shape[3] > 1
    tifffile.imwrite(
        file,
        planes if several else planes[..., 0],
        byteorder=key.parent.byteorder,
        photometric="minisblack",
        planarconfig="contig" if several else None,
        compression=compression,
        predictor=key.predictor if compression != 1 else None,
        tile=(key.tilelength, key.tilewidth) if key.is_tiled else None,
        rowsperstrip=key.rowsperstrip or None,
        metadata=None,
    )
    with tifffile.TiffFile(file, offset=0) as encoded:
        data = file.getvalue()
        for page in encoded.series[0]:
            assert page is not None
            spans = zip(page.dataoffsets, page.databytecounts, strict=True)
            yield [data[a : a + n] for a, n in spans]


def _remove_tags(file: Any, page: Any, codes: set[int]) -> None:
    handle, form = file.filehandle, file.tiff
    handle.seek(page.offset)
    (count,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
    entries = [handle.read(form.tagsize) for _ in range(count)]
    kept = [e for e in entries if struct.unpack_from(file.byteorder + "H", e)[0] not in codes]
    link = handle.read(form.offsetsize)
    handle.seek(page.offset)
    handle.write(b"".join([struct.pack(form.tagnoformat, len(kept)), *kept, link]))


def _rename(file: Any, old: str, new: str) -> None:
    """OME's description names the file of each plane, and would lead a reader to the noisy one."""
    if not file.is_ome or old == new:
        return
    tag = file.pages.first.tags[270]
    file.filehandle.seek(tag.valueoffset)
    text = file.filehandle.read(tag.count)
    names = set(re.findall(rb'<(?:\w+:)?UUID[^>]*? (FileName="[^"]*")', text))
    before, after = (f'FileName="{escape(name)}"'.encode(errors="replace") for name in (old, new))
    if before in names or len(names) == 1:
        tag.overwrite(text.replace(before if before in names else names.pop(), after))


def _unmark_cloud_layout(handle: IO[bytes]) -> None:
    """GDAL asks for this of a program that moves the tiles of a cloud-optimised GeoTIFF."""
    handle.seek(0)
    if (place := handle.read(1024).find(b"KNOWN_INCOMPATIBLE_EDITION=NO\n ")) >= 0:
        handle.seek(place)
        handle.write(b"KNOWN_INCOMPATIBLE_EDITION=YES\n")
