"""WebP, always written without loss."""

from pathlib import Path

from PIL.WebPImagePlugin import WebPImageFile

from .image import ALPHA, EXIF, PROFILE, XMP, FileError, Image, Source
from .pictures import from_pillow, to_pillow

_UNDERSTOOD = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ICCP", b"EXIF", b"XMP ", b"ANIM", b"ANMF")


def read(source: Source) -> list[Image]:
    with WebPImageFile(source.path) as file:
        source.check_size((file.height, file.width, 4), "u1")
        if file.n_frames > 1:
            raise FileError("it is animated, and its frames would be lost; convert it to TIFF")
        image = from_pillow(file, source.notes)
    data, place = source.path.read_bytes(), 12
    while place + 8 <= len(data):
        kind, size = data[place : place + 4], int.from_bytes(data[place + 4 : place + 8], "little")
        if kind not in _UNDERSTOOD:
            image.extras[f"{kind.decode('latin1').strip()} chunk"] = None
        place += 8 + size + size % 2
    return [image]


def write(path: Path, image: Image, notes: list[str]) -> None:
    picture, options = to_pillow(image, "WebP", notes, 16383, ALPHA, PROFILE, EXIF, XMP)
    if picture.mode.startswith("L"):
        notes.append("WebP cannot hold grey, so it became RGB")
    picture.save(path, "WEBP", lossless=True, exact=True, quality=25, **options)
