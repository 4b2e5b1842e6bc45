"""NIfTI-1 and NIfTI-2, plain or gzipped. Pixels are in the file's real units, after its scaling."""

import gzip
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from .image import Image, check_size

HEADER = "affine and voxel size"
HOLDS = {HEADER, "axes"}


def read(path: Path, limit: float) -> Image:
    with path.open("rb") as raw:
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        start = stream.read(348)
        if start[344:347] != b"n+1" and start[4:7] != b"n+2":
            raise ValueError("it is gzipped, but no NIfTI file")
        stream.seek(0)
        file = (nibabel.Nifti2Image if start[4:7] == b"n+2" else nibabel.Nifti1Image).from_stream(
            stream
        )
        stored: Any = file.dataobj
        scaled = (stored.slope, stored.inter) != (1, 0)
        check_size(file.shape, np.float64 if scaled else stored.dtype, limit)
        if stored.dtype.kind not in "iufc" or not 2 <= len(file.shape) <= 7:
            raise ValueError(f"expected numbers on 2 to 7 axes, got {stored.dtype} {file.shape}")
        pixels = np.array(stored.get_unscaled())
    if scaled:
        pixels = pixels * np.float64(stored.slope) + np.float64(stored.inter)
    header = (type(file), file.header, stored.slope, stored.inter)
    return Image(pixels, "XYZTUVW"[: pixels.ndim], extras={HEADER: header})


def write(path: Path, image: Image) -> None:
    pixels = image.pixels
    if HEADER in image.extras:
        kind, header, slope, inter = image.extras[HEADER]
        dtype = header.get_data_dtype()
        if (slope, inter) != (1, 0):
            pixels = (pixels - np.float64(inter)) / np.float64(slope)
            if dtype.kind in "iu":
                pixels = pixels.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        file = kind(pixels.astype(dtype), None, header)
        file.header.set_slope_inter(slope, inter)
    else:
        if "S" in image.axes:
            raise ValueError("NIfTI cannot hold colour; write TIFF")
        order = sorted(range(pixels.ndim), key=lambda i: ("XYZT" + image.axes).index(image.axes[i]))
        pixels = pixels.transpose(order).astype("f4" if pixels.dtype == "f2" else pixels.dtype)
        file = nibabel.Nifti1Image(pixels, np.eye(4), dtype=pixels.dtype)
    file.to_filename(path)
