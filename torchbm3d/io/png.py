"""PNG. libpng decodes it, since Pillow reads 16-bit colour as 8-bit; pypng handles the chunks."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import png

from .image import PROFILE, Image, check_size

_CHUNKS = {
    "gamma and chromaticities": (b"gAMA", b"cHRM", b"sRGB", b"cICP"),
    "PNG resolution": (b"pHYs",),
    "PNG text and EXIF": (b"tEXt", b"zTXt", b"iTXt", b"eXIf"),
}
HOLDS = {PROFILE, "axes", "alpha", "bit depth below 8", *_CHUNKS}


def read(path: Path, limit: float) -> Image:
    data = path.read_bytes()
    chunks = png.Reader(bytes=data).chunks()
    width, height, bits, kind = struct.unpack(">IIBB", next(chunks)[1][:10])
    check_size(
        (height, width, {0: 1, 4: 2, 2: 3}.get(kind, 4)), "u2" if bits == 16 else "u1", limit
    )
    found = [chunk for chunk in chunks if chunk[0] != b"IDAT"]
    if b"acTL" in dict(found):
        raise ValueError("it is an animated PNG, and its frames would be lost; convert it to TIFF")
    pixels = imagecodecs.png_decode(data)  # fewer than 8 bits are scaled up to 8
    image = Image(pixels, "YXS"[: pixels.ndim], alpha=int(pixels.shape[2:] in ((2,), (4,))))
    if kind == 3:
        image.notes.append("a palette cannot hold denoised colours, so it became 8-bit RGB")
    elif bits < 8 and not image.alpha:
        image.extras["bit depth below 8"] = bits
    for name, kinds in _CHUNKS.items():
        if kept := [chunk for chunk in found if chunk[0] in kinds]:
            image.extras[name] = kept
    if profile := dict(found).get(b"iCCP"):
        image.extras[PROFILE] = zlib.decompressobj().decompress(
            profile.split(b"\0", 1)[1][1:], 1 << 26
        )
    return image


def write(path: Path, image: Image) -> None:
    pixels = image.plane("PNG", ("uint8", "uint16"))
    height, width, samples = pixels.shape
    if "CMYK colour" in image.extras:
        raise ValueError("PNG cannot hold CMYK colour; write TIFF or JPEG")
    bits = image.extras.get("bit depth below 8", 8 * pixels.itemsize)
    if bits < 8:
        pixels = np.round(pixels * (((1 << bits) - 1) / 255)).astype(np.uint8)
    writer = png.Writer(width, height, greyscale=samples < 3, alpha=samples % 2 == 0, bitdepth=bits)
    encoded, rows = io.BytesIO(), pixels.reshape(height, -1)
    if bits < 8:
        writer.write(encoded, rows)
    else:
        writer.write_packed(encoded, (row.astype(f">u{bits // 8}").tobytes() for row in rows))
    header, *rest = png.Reader(bytes=encoded.getvalue()).chunks()
    extra = [chunk for name in _CHUNKS for chunk in image.extras.get(name, ())]
    if PROFILE in image.extras:
        extra.insert(0, (b"iCCP", b"ICC profile\0\0" + zlib.compress(image.extras[PROFILE])))
    with path.open("wb") as file:
        png.write_chunks(file, [header, *extra, *rest])
