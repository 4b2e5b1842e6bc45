"""A series with new pixels, which says that it is derived and from what."""

import copy
import io
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from ..image import FileError, Image, Source
from ..kinds import created

# Void once the pixels are stored plainly, or have other values.
_STALE = ["ExtendedOffsetTable", "ExtendedOffsetTableLengths"]
_STALE += [f"{end}ImagePixelValue" for end in ("Smallest", "Largest")]
_STALE += [f"{end}PixelValueInSeries" for end in ("Smallest", "Largest")]


def rewrite(source: Source, path: Path) -> bool:
    """A series goes to files of its own names, beside ``path``."""
    files: dict[int, tuple[Any, np.ndarray]] = {}
    for image in source.images:
        frames = image.layout["frames"]
        pictures = image.pixels.reshape(-1, *frames[0].stored.shape)
        for frame, values in zip(frames, pictures, strict=True):
            if id(frame.file) not in files:
                files[id(frame.file)] = frame.file, frame.whole.copy()
            stored = np.where(frame.valid(), frame.scaling().stored(values), frame.stored)
            files[id(frame.file)][1][frame.number][frame.tile] = stored
    series = uid.generate_uid()
    for file, stored in files.values():
        derived = _derived(file, series, source.images[0].history)
        _set_pixels(derived, stored, source.notes)
        target = path.with_name(Path(file.filename).name) if len(files) > 1 else path
        encoded = io.BytesIO()  # pydicom seeks, and gzip cannot
        pydicom.dcmwrite(encoded, derived, enforce_file_format=True)
        with created(target) as stream:
            stream.write(encoded.getbuffer())
    return True


def _derived(original: Any, series: str, history: str) -> Any:
    file, reference = copy.deepcopy(original), pydicom.Dataset()
    reference.ReferencedSOPClassUID = file.get("SOPClassUID")
    reference.ReferencedSOPInstanceUID = file.get("SOPInstanceUID")
    file.SourceImageSequence = [reference]
    file.SeriesInstanceUID, file.SOPInstanceUID = series, uid.generate_uid()
    file.file_meta.MediaStorageSOPInstanceUID = file.SOPInstanceUID
    # An enhanced image may only be primary.
    enhanced = bool(file.dir("FunctionalGroupsSequence"))
    kind = np.ravel(file.get("ImageType") or []).tolist()
    file.ImageType = ["DERIVED", "PRIMARY" if enhanced else "SECONDARY", *kind[2:]]
    for element in file.iterall() if enhanced else ():
        if element.keyword == "FrameType":
            element.value = ["DERIVED", *np.ravel(element.value).tolist()[1:]]
    earlier = [file.DerivationDescription] if file.get("DerivationDescription") else []
    file.DerivationDescription = "; ".join([*earlier, history])[-1024:]
    file.SeriesDescription = f"{(file.get('SeriesDescription') or '')[:55]} denoised".strip()
    file.preamble = bytes(128)  # it may be a TIFF header that points to the old pixels
    for name in _STALE:
        file.pop(name, None)
    return file


def _set_pixels(file: Any, stored: np.ndarray, notes: list[str]) -> None:
    syntax = file.file_meta.TransferSyntaxUID
    if syntax.is_compressed:
        notes.append("its pixels are stored without compression")
        file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        if file.pop("IconImageSequence", None):
            notes.append("its icon is dropped")
    if file.SamplesPerPixel == 3:  # it was decoded to this
        file.PhotometricInterpretation, file.PlanarConfiguration = "RGB", 0
    if stored.dtype.kind != "f":
        low = -(1 << (file.BitsStored - 1)) * file.PixelRepresentation
        stored = stored.clip(low, low + (1 << file.BitsStored) - 1)
    if not syntax.is_little_endian and stored.itemsize > 2:
        raise FileError("it is big-endian DICOM of more than 16 bits; write TIFF or NIfTI")
    order: Any = "<" if syntax.is_little_endian else ">"
    data = stored.astype(stored.dtype.newbyteorder(order)).tobytes()
    name = next(n for n in ("PixelData", "FloatPixelData", "DoubleFloatPixelData") if n in file)
    kind = {"f4": "OF", "f8": "OD", "u1": "OB", "i1": "OB"}.get(stored.dtype.str[1:], "OW")
    file.add_new(name, kind, data + bytes(len(data) % 2))


def write(path: Path, image: Image, notes: list[str]) -> None:
    raise FileError("DICOM is only written from DICOM, and a series only to a folder")
