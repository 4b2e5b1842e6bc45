"""JPEG, turned upright by its EXIF orientation. Pillow codes the pixels; segments are copied."""

import io
import re
from pathlib import Path
from typing import IO

import PIL.Image
from PIL.JpegImagePlugin import JpegImageFile

from .image import CMYK, DPI, EXIF, ORIENTATION, PROFILE, XMP, Image, Source
from .pictures import EXIF_MARK, from_pillow, to_pillow, turn_upright

_XMP_MARK = b"http://ns.adobe.com/xap/1.0/\0"
_LONGEST, _COMMENT = 65500, 0xFE
# Segments that are read into extras, or that describe the encoding.
_UNDERSTOOD = (b"JFIF\0", EXIF_MARK, _XMP_MARK, b"ICC_PROFILE\0", b"Adobe", b"MPF\0")
_MARKER = re.compile(b"\xff([^\0\x01\xd0-\xd8\xff])")
Segment = tuple[int, bytes]


def _split(data: bytes) -> tuple[list[Segment], bytes, bytes]:
    """The first picture's metadata, the rest of it, and whatever follows it."""
    segments, coded, place, kept = [], [], 2, 2
    while (marker := _MARKER.search(data, place)) and marker[1] != b"\xd9":
        code, start = marker[1][0], marker.end()
        place = start + max(int.from_bytes(data[start : start + 2]), 2)
        if 0xE0 <= code <= 0xEF or code == _COMMENT:
            segments.append((code, data[start + 2 : place]))
            coded.append(data[kept : marker.start()])
            kept = place
    end = marker.end() if marker else len(data)
    return segments, b"".join([*coded, data[kept:end]]), data[end:]


def read(source: Source) -> list[Image]:
    # Opened by its class, so that the caller's limit applies and not Pillow's.
    with JpegImageFile(source.path) as file:
        source.check_size((file.height, file.width, len(file.mode)), "u1")
        image = from_pillow(file, source.notes)
        if file.mode == "CMYK":
            image.extras[CMYK] = True
        if (orientation := file.getexif().get(274)) in range(2, 9):  # XMP may state it too
            image.extras[ORIENTATION] = orientation
    turn_upright(image, source.notes)
    image.layout["segments"], _, after = _split(source.path.read_bytes())
    for code, body in image.layout["segments"]:
        if not body.startswith(_UNDERSTOOD):
            names = {_COMMENT: "comment", 0xED: "IPTC data"}
            image.extras[names.get(code, f"APP{code - 0xE0} segment")] = None
    if after.strip(b"\0\xff"):
        what = "its second picture" if b"\xff\xd8\xff" in after else "the data after its picture"
        source.notes.append(f"{what} is dropped, {len(after)} bytes")
    return [image]


def rewrite(source: Source, path: Path) -> bool:
    (image,), encoded = source.images, io.BytesIO()
    _encode(encoded, Image(image.pixels, image.axes), CMYK in image.extras, source.notes)
    own, coded, _ = _split(encoded.getvalue())
    # The encoder says how its colours are coded, and the index of further pictures is void.
    segments = [s for s in image.layout["segments"] if not s[1].startswith((b"Adobe", b"MPF\0"))]
    segments += [segment for segment in own if segment[1].startswith(b"Adobe")]
    with path.open("wb") as file:
        file.write(b"\xff\xd8")
        for code, body in segments:
            for mark, what in ((EXIF_MARK, EXIF), (_XMP_MARK, XMP)):
                # Turning it upright changed these, but not their length.
                if body.startswith(mark) and len(mark + image.extras.get(what, b"")) == len(body):
                    body = mark + image.extras.get(what, b"")
            file.write(bytes([0xFF, code]) + (len(body) + 2).to_bytes(2) + body)
        file.write(coded)
    return True


def write(path: Path, image: Image, notes: list[str]) -> None:
    with path.open("wb") as file:
        _encode(file, image, image.extras.pop(CMYK, False), notes)


def _encode(file: IO[bytes], image: Image, cmyk: bool, notes: list[str]) -> None:
    # A segment has room for 64 kB.
    holds = [PROFILE, DPI, *(x for x in (EXIF, XMP) if len(image.extras.get(x, "")) < 65500)]
    if cmyk:
        turn_upright(image, notes)
        inks = image.plane("JPEG", ("uint8",), _LONGEST)
        picture = PIL.Image.frombytes("CMYK", inks.shape[1::-1], inks[..., :4].tobytes())
        options = {"icc_profile": image.extras.pop(PROFILE, None)}
    else:
        picture, options = to_pillow(image, "JPEG", notes, _LONGEST, *holds)
    if "exif" in options:
        options["exif"] = EXIF_MARK + options["exif"]
    picture.save(file, "JPEG", quality=95, subsampling=0, **options)
    notes.append("JPEG is lossy; written at quality 95")
