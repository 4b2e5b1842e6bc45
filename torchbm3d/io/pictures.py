"""Shared by PNG, JPEG, WebP and BMP: orientation, EXIF data, and conversion for viewing."""

import re
import struct
from typing import Any

import numpy as np
import PIL.Image

from .image import (
    ALPHA,
    AS_RGB,
    BITS,
    DPI,
    EXIF,
    INVERTED,
    ORIENTATION,
    PREMULTIPLIED,
    PROFILE,
    TABLE,
    XMP,
    FileError,
    Image,
)

EXIF_MARK = b"Exif\0\0"
# Pillow's names for what it reads and writes.
INFO = {PROFILE: "icc_profile", EXIF: "exif", XMP: "xmp", DPI: "dpi"}


def _orientation(exif: bytes) -> tuple[int, int, int]:
    """Its value, where that stands, and where the link to the thumbnail does."""
    order = "<" if exif.startswith(b"II") else ">"
    try:
        (start,) = struct.unpack_from(order + "I", exif, 4)
        (count,) = struct.unpack_from(order + "H", exif, start)
        for entry in range(start + 2, start + 2 + 12 * count, 12):
            code, kind = struct.unpack_from(order + "HH", exif, entry)
            (value,) = struct.unpack_from(order + "HI"[kind == 4], exif, entry + 8)
            if code == 274 and 1 <= value <= 8:
                return value, entry, start + 2 + 12 * count
    except struct.error:  # viewers pass over damaged EXIF data too
        pass
    return 1, 0, 0


def add_exif(image: Image, exif: bytes) -> None:
    """With the orientation that it states."""
    image.extras[EXIF] = exif = exif.removeprefix(EXIF_MARK)
    if (orientation := _orientation(exif)[0]) > 1:
        image.extras[ORIENTATION] = orientation


def turn_upright(image: Image, notes: list[str]) -> None:
    """Apply the orientation to the pixels, and take it out of the metadata."""
    orientation, extras = image.extras.pop(ORIENTATION, 1), image.extras
    if orientation == 1:
        return
    y, x = image.axes.index("Y"), image.axes.index("X")
    if orientation > 4:
        image.pixels = image.pixels.swapaxes(y, x)
        extras.update({DPI: extras[DPI][::-1]} if DPI in extras else {})
    image.pixels = np.flip(image.pixels, [(), (x,), (y, x), (y,)][(orientation - 1) % 4])
    if XMP in extras:
        extras[XMP] = re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", extras[XMP])
    exif = bytearray(extras.get(EXIF, b""))
    if entry := (found := _orientation(bytes(exif)))[1]:
        order, link = "<" if exif.startswith(b"II") else ">", slice(found[2], found[2] + 4)
        struct.pack_into(order + "HIHH", exif, entry + 2, 3, 1, 1, 0)
        if any(exif[link]):
            notes.append("it was turned upright, and so drops its EXIF thumbnail")
            exif[link] = bytes(4)
        extras[EXIF] = bytes(exif)


def shown(
    image: Image, name: str, notes: list[str], longest: int = 2**31 - 1, deep: bool = False
) -> np.ndarray:
    """(Y, X, samples) of 8 or 16 bits that look as the source does, with no metadata to help.

    For a ``deep`` format, which holds 16 bits, such values are not cut to a window.
    """
    extras = image.extras
    if "photometric interpretation" in extras:
        raise FileError(f"{name} cannot hold its colour space; write TIFF")
    turn_upright(image, notes)
    if image.window and deep and image.pixels.dtype.name == "uint16":
        notes.append("it keeps all 16 bits, and may look dark; WebP would show the display window")
    elif image.window and image.pixels.dtype.kind != "c":
        notes.append("it shows the values through their display window, in 8 bits")
        levels = np.nan_to_num(image.window(image.pixels)).clip(0, 1)
        image.pixels = np.round(255 * levels).astype(np.uint8)
        extras.pop(BITS, None)
    pixels = image.plane(name, ("uint8", "uint16"), longest)
    white, colours = np.iinfo(pixels.dtype).max, pixels[..., : pixels.shape[2] - image.alpha]
    if TABLE in extras and (extras[TABLE] == extras[TABLE][0]).all():
        table = extras.pop(TABLE)[0]
        index = colours // (255 // (len(table) - 1)) if len(table) < 256 else colours
        colours[...] = np.round(table[index] * (white / (65535 if table.max() > 255 else 255)))
    elif extras.get(BITS, 0) > 8:
        notes.append(f"its {extras[BITS]}-bit values were scaled to 16 bits")
        pixels[...] = np.round(pixels * (white / ((1 << extras.pop(BITS)) - 1))).clip(0, white)
    if extras.pop(INVERTED, False):
        colours[...] = white - colours
    if extras.pop(PREMULTIPLIED, False):
        colours[...] = np.round(colours * (white / pixels[..., -1:].clip(1))).clip(0, white)
    return pixels


def from_pillow(picture: PIL.Image.Image, notes: list[str]) -> Image:
    """With the metadata that Pillow finds."""
    info: dict[Any, Any] = picture.info
    extras = {name: info[key] for name, key in INFO.items() if info.get(key)}
    if not all(extras.get(DPI, (1,))):
        del extras[DPI]
    if picture.mode == "1":
        picture, extras[BITS] = picture.convert("L"), 1
    elif picture.mode == "P":
        picture = picture.convert("RGB")
        notes.append(AS_RGB)
    pixels = np.array(picture)
    image = Image(pixels, "YXS"[: pixels.ndim], int(picture.mode == "RGBA"), extras)
    if EXIF in extras:
        add_exif(image, extras[EXIF])
    return image


def to_pillow(
    image: Image, name: str, notes: list[str], longest: int, *holds: str
) -> tuple[PIL.Image.Image, dict[str, Any]]:
    """A picture of 8 bits, and the options that save those of its extras that a format holds."""
    pixels = shown(image, name, notes, longest)
    if pixels.dtype == np.uint16:
        notes.append(f"{name} cannot hold 16 bits, so values were scaled to 8")
        pixels = np.round(pixels / 257).astype(np.uint8)
    colours = pixels.shape[2] - image.alpha
    if colours not in (1, 3):
        raise FileError(f"{name} cannot hold {colours} channels; write TIFF")
    alpha = ALPHA in holds and image.alpha == 1
    if alpha:
        image.extras.pop(ALPHA, None)
    pixels = pixels[..., : colours + alpha]
    options = {INFO[what]: image.extras.pop(what) for what in holds if image.extras.get(what)}
    return PIL.Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels), options
