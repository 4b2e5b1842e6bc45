"""JPEG, turned upright by its EXIF orientation."""

from pathlib import Path

import numpy as np
import PIL.Image
from PIL import ImageOps
from PIL.JpegImagePlugin import JpegImageFile

from .image import PROFILE, Image, check_size

_INFO = {PROFILE: "icc_profile", "EXIF data": "exif", "XMP data": "xmp", "JPEG resolution": "dpi"}
HOLDS = {"axes", "CMYK colour", *_INFO}


def read(path: Path, limit: float) -> Image:
    # Opened by its class, so that the caller's limit applies and not Pillow's.
    with JpegImageFile(path) as file:
        check_size((file.height, file.width, len(file.mode)), "u1", limit)
        upright = ImageOps.exif_transpose(file)
    extras = {name: upright.info[key] for name, key in _INFO.items() if upright.info.get(key)}
    if upright.mode == "CMYK":
        extras["CMYK colour"] = True
    pixels = np.array(upright)
    return Image(pixels, "YXS"[: pixels.ndim], extras=extras)


def write(path: Path, image: Image) -> None:
    pixels = image.plane("JPEG", ("uint8", "uint16"))
    if pixels.dtype == np.uint16:
        image.notes.append("JPEG cannot hold 16 bits, so values were scaled to 8")
        pixels = np.round(pixels / 257).astype(np.uint8)
    height, width, samples = pixels.shape
    mode = "CMYK" if "CMYK colour" in image.extras else "L" if samples < 3 else "RGB"
    if len(mode) != samples - image.alpha:
        raise ValueError(f"JPEG cannot hold {samples - image.alpha} channels; write TIFF")
    picture = PIL.Image.frombytes(mode, (width, height), pixels[..., : len(mode)].tobytes())
    info = {key: image.extras[name] for name, key in _INFO.items() if name in image.extras}
    picture.save(path, "JPEG", quality=95, subsampling=0, **info)
    image.notes.append("JPEG is lossy; written at quality 95")
