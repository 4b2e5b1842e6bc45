"""PNG. libpng codes the pixels, since Pillow cuts 16-bit colour to 8; pypng handles the chunks."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import png

from .image import ALPHA, AS_RGB, BITS, DPI, EXIF, PROFILE, FileError, Image, Source
from .pictures import add_exif, shown

Chunk = tuple[bytes, bytes]
_NAMES = dict.fromkeys((b"gAMA", b"cHRM", b"sRGB", b"cICP"), "gamma and chromaticities")
_NAMES |= dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "text") | {b"tIME": "date"}
# What is void once a palette or a transparent colour has become samples.
_OF_THE_TYPE = (b"hIST", b"bKGD", b"sBIT")
_INCH = 0.0254


def read(source: Source) -> list[Image]:
    data = source.path.read_bytes()
    chunks = png.Reader(bytes=data).chunks()
    width, height, bits, kind = struct.unpack(">IIBB", next(chunks)[1][:10])
    source.check_size((height, width, {0: 1, 4: 2, 2: 3}.get(kind, 4)), "u2" if bits > 8 else "u1")
    found = [(bytes(name), bytes(body)) for name, body in chunks]
    if b"acTL" in dict(found):
        raise FileError("it is an animated PNG, and its frames would be lost; convert it to TIFF")
    pixels = imagecodecs.png_decode(data)  # fewer than 8 bits are scaled up to 8
    image = Image(pixels, "YXS"[: pixels.ndim], alpha=int(pixels.shape[2:] in ((2,), (4,))))
    if kind == 3:
        source.notes.append(AS_RGB)
    elif bits < 8 and not image.alpha:
        image.extras[BITS] = bits
    if after := len(data) - 33 - sum(12 + len(body) for _, body in found):
        source.notes.append(f"the data after its picture is dropped, {after} bytes")
    image.layout["chunks"] = []
    for name, body in found:
        if name in _OF_THE_TYPE and (kind == 3 or b"tRNS" in dict(found)):
            source.notes.append(f"its {name.decode()} chunk no longer fits, and is dropped")
        elif name not in (b"IDAT", b"IEND", b"tRNS") and (name, kind) != (b"PLTE", 3):
            image.layout["chunks"].append((name, body))
            _add_extra(image, name, body)
    return [image]


def _add_extra(image: Image, name: bytes, body: bytes) -> None:
    if name == b"iCCP":
        packed = body.split(b"\0", 1)[1][1:]
        image.extras[PROFILE] = zlib.decompressobj().decompress(packed, 1 << 26)
    elif name == b"eXIf":
        add_exif(image, body)
    elif name == b"pHYs" and body[8:] == b"\1":
        image.extras[DPI] = tuple(count * _INCH for count in struct.unpack(">II", body[:8]))
    else:
        image.extras[_NAMES.get(name, f"{name.decode()} chunk")] = None


def rewrite(source: Source, path: Path) -> bool:
    (image,) = source.images
    _encode(path, np.atleast_3d(image.pixels), image.extras.get(BITS), image.layout["chunks"])
    return True


def write(path: Path, image: Image, notes: list[str]) -> None:
    pixels, extras, chunks = shown(image, "PNG", notes, deep=True), image.extras, list[Chunk]()
    if pixels.shape[2] % 2 == 0:
        if not image.alpha:
            notes.append("PNG shows the last of its channels as alpha")
        extras.pop(ALPHA, None)
    if PROFILE in extras:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(extras.pop(PROFILE))))
    if EXIF in extras:
        chunks.append((b"eXIf", extras.pop(EXIF)))
    if DPI in extras and max(extras[DPI]) < 2**31 * _INCH:
        per_metre = (round(n / _INCH) for n in extras.pop(DPI))
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    packed = extras.get(BITS) in (1, 2, 4) and pixels.shape[2] == 1
    _encode(path, pixels, extras.pop(BITS) if packed else None, chunks)


def _encode(path: Path, pixels: np.ndarray, bits: int | None, chunks: list[Chunk]) -> None:
    if bits:
        rows = np.round(pixels[..., 0] * (((1 << bits) - 1) / 255)).astype(np.uint8)
        file = io.BytesIO()
        png.Writer(*rows.shape[::-1], greyscale=True, bitdepth=bits).write(file, rows)
        encoded = file.getvalue()
    else:
        pixels = pixels[..., 0] if pixels.shape[2] == 1 else pixels
        encoded = bytes(imagecodecs.png_encode(pixels.copy()))
    header, *rest = png.Reader(bytes=encoded).chunks()
    with path.open("wb") as output:
        png.write_chunks(output, [header, *chunks, *rest])
