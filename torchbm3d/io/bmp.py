"""Windows bitmaps."""

from pathlib import Path

from PIL.BmpImagePlugin import BmpImageFile

from .image import BITS, DPI, Image, Source
from .pictures import from_pillow, to_pillow


def read(source: Source) -> list[Image]:
    with BmpImageFile(source.path) as file:
        source.check_size((file.height, file.width, 4), "u1")
        image = from_pillow(file, source.notes)
    with source.path.open("rb") as file:
        header = file.read(74)
    if int.from_bytes(header[14:18], "little") >= 108 and header[70:] not in (b"BGRs", b" niW"):
        image.extras["colour space"] = None  # Pillow passes over it
    if header[28] == 32 and not image.alpha:
        image.extras["the fourth byte of its pixels"] = None  # some programs keep alpha there
    return [image]


def write(path: Path, image: Image, notes: list[str]) -> None:
    picture, options = to_pillow(image, "BMP", notes, 2**31 - 1, DPI)
    if image.extras.get(BITS) == 1:
        picture = picture.point(lambda value: 255 * (value > 127), "1")
        del image.extras[BITS]
    picture.save(path, "BMP", **{"dpi": (0, 0), **options})
