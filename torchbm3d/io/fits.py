"""FITS. Pixels are in real units, and rows in the order in which they are stored."""

import re
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from .image import MOSAIC, NODATA, FileError, Image, Source
from .units import Scaling

# By the start of an axis' type. One of any other type holds images that stay apart.
_AXES = {"T": "TIME UTC TAI TT TDB MJD", "C": "WAV AWAV FREQ VEL VRAD VOPT FELO ENER LAMBDA SPEC"}
# Planes that describe the image, in extensions of these names.
_ANCILLARY = r"ERR|DQ|VAR|IVAR|STAT|UNC|SIGMA|WHT|WEIGHT|MASK|BPM|FLAG|QUAL|CTX|CON$"


def _opened(path: Path) -> Any:
    return fits.open(path, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False)


def _axis(header: Any, number: int) -> str:
    kind = str(header.get(f"CTYPE{number}", "")).upper()
    if kind in ("", "Z", "LINEAR", "PIXEL"):
        return "Q" if number == 3 else "R"
    return next((a for a, starts in _AXES.items() if kind.startswith(tuple(starts.split()))), "R")


def read(source: Source) -> list[Image]:
    with _opened(source.path) as file:
        found = {i: hdu for i, hdu in enumerate(file) if hdu.is_image and len(hdu.shape) >= 2}
        if not found:
            raise FileError("it holds no image, only tables or spectra")
        # The chips of a mosaic are named alike; errors, weights and flags are not.
        names = {i: re.sub(r"[\d_]+|^[NS](?=\d)", "", hdu.name) for i, hdu in found.items()}
        main = next((n for n in names.values() if not re.search(_ANCILLARY, n)), None)
        alike = {main, ""} if main == "PRIMARY" else {main or next(iter(names.values()))}
        images = [_image(found[i], i, source) for i in found if names[i] in alike]
        for image in images:
            headers = file[image.layout["index"]].header, file[0].header
            named = " ".join(str(h.get(key)) for h in headers for key in ("BAYERPAT", "COLORTYP"))
            # Some programs say only that it is valid.
            pattern = re.search(r"\b[RGBCMYW]{4,}\b", named.upper().replace("VALID", "RGGB"))
            if pattern and image.pixels.shape[:-2] != (3,):  # debayering may leave the keyword
                image.extras[MOSAIC] = len(pattern[0])
        if rest := [hdu.name or f"number {i}" for i, hdu in found.items() if names[i] not in alike]:
            source.notes.append(f"these extensions are not denoised: {', '.join(rest)}")
        if len(file) > len(images) + (0 not in found):
            images[0].extras["its other extensions"] = None
    return images


def _image(hdu: Any, index: int, source: Source) -> Image:
    header, bits = hdu.header, hdu.header["BITPIX"]
    dtype = np.dtype("u1" if bits == 8 else f"{'f' if bits < 0 else 'i'}{abs(bits) // 8}")
    scaling = Scaling(dtype, header.get("BSCALE", 1), header.get("BZERO", 0))
    source.check_size(hdu.shape, scaling.real_type())
    axes = "".join(_axis(header, number) for number in range(len(hdu.shape), 2, -1)) + "YX"
    image = Image(scaling.real(hdu.data), axes, extras={"the FITS header": None})
    if bits > 0 and isinstance(header.get("BLANK"), int):
        image.extras[NODATA] = (scaling.real(np.array(header["BLANK"])).item(),)
    image.layout = {"index": index, "scaling": scaling}
    return image


def rewrite(source: Source, path: Path) -> bool:
    with _opened(source.path) as file:
        for image in source.images:
            hdu, scaling = file[image.layout["index"]], image.layout["scaling"]
            hdu.data[...] = scaling.stored(image.pixels)
            if isinstance(hdu, fits.CompImageHDU) and scaling.dtype.kind == "f":
                # Tiles of floats are rounded to a share of their noise, which is now gone.
                hdu.compression_type, hdu.quantize_level = "GZIP_2", 0.0
            elif isinstance(hdu, fits.CompImageHDU) and hdu.compression_type == "HCOMPRESS_1":
                hdu.hcomp_scale = 0  # any other loses detail
            hdu.header.extend(_history(image), bottom=True)
            if "CHECKSUM" in hdu.header or "DATASUM" in hdu.header:
                hdu.add_checksum()
        _save(file, path, source.path.suffix.lower() == ".fz")
    return True


def _history(image: Image) -> list[tuple[str, str]]:
    return [("HISTORY", line) for line in textwrap.wrap(image.history, 72, break_on_hyphens=False)]


def _save(file: Any, path: Path, was_packed: bool = False) -> None:
    """With its images in tiles if the name is one of fpack's, and plain if it no longer is."""
    if (packed := path.suffix.lower() == ".fz") or was_packed:
        hdus = [_recoded(hdu, packed) for hdu in file]
        file = fits.HDUList([fits.PrimaryHDU()] * (hdus[0] is not file[0]) + hdus)
    file.writeto(path, output_verify="ignore", checksum=packed or was_packed)


def _recoded(hdu: Any, packed: bool) -> Any:
    if not (hdu.is_image and hdu.shape) or packed == isinstance(hdu, fits.CompImageHDU):
        return hdu
    kind = "RICE_1" if 0 < hdu.header["BITPIX"] < 64 else "GZIP_2"
    options = {"compression_type": kind, "quantize_level": 0.0} if packed else {}
    new = (fits.CompImageHDU if packed else fits.ImageHDU)(hdu.data, hdu.header, **options)
    # astropy takes the data that it is given for real values.
    new.header.update({key: hdu.header[key] for key in ("BSCALE", "BZERO") if key in hdu.header})
    return new


def write(path: Path, image: Image, notes: list[str]) -> None:
    if image.pixels.dtype.kind == "c":
        raise FileError("FITS cannot hold complex values; write NIfTI")
    if "S" in image.axes:  # a plane for each colour
        image.axes = image.axes.replace("S", "C")
    pixels, axes = image.volume("FITS", 9)
    # Here axes are named, so none is needed to hold a place.
    kept = [i for i, axis in enumerate(axes) if i < 2 or pixels.shape[i] > 1]
    pixels = pixels.reshape([pixels.shape[i] for i in kept])
    hdu = fits.PrimaryHDU(pixels.T.astype("f4" if pixels.dtype == "f2" else pixels.dtype))
    for number, i in enumerate(kept[2:], 3):
        hdu.header[f"CTYPE{number}"] = {"Z": "Z", "T": "TIME"}.get(axes[i], "INDEX")
    hdu.header.extend(_history(image))
    _save(fits.HDUList([hdu]), path)
