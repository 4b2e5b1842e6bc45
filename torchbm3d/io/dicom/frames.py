"""The pictures in a DICOM file, and what its header says of each."""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.pixels import convert_color_space, pixel_array

from ..image import FileError, Source
from ..kinds import opened
from ..units import Scaling

_FRAME_OFFSETS, _MOSAIC_SLICES = 0x3004000C, 0x0019100A


class Frame(NamedTuple):
    """One picture of a file, or one slice of a mosaic with its own position."""

    file: Any
    whole: np.ndarray  # all the file's stored values
    number: int
    tile: tuple[slice, ...] = ()
    position: Any = None

    @property
    def stored(self) -> np.ndarray:
        """Its values, before scaling."""
        return np.asarray(self.whole[self.number][self.tile])

    def get(self, group: str, name: str) -> Any:
        """An attribute, wherever the file keeps it."""
        each = self.file.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.file.get("SharedFunctionalGroupsSequence") or []
        holders = [*each[self.number : self.number + 1], *shared]
        items = [item for holder in holders for item in holder.get(group) or ()]
        found = (item.get(name) for item in (*items, self.file))
        return next((value for value in found if value not in (None, "")), None)

    def scaling(self) -> Scaling:
        """From stored to real values."""
        group = "PixelValueTransformationSequence"
        slope, intercept = self.get(group, "RescaleSlope"), self.get(group, "RescaleIntercept")
        return Scaling(self.stored.dtype, float(slope or 1), float(intercept or 0))

    def place(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The directions of a row, a column and the normal; and the first pixel's position."""
        along = self.get("PlaneOrientationSequence", "ImageOrientationPatient")
        position = self.position or self.get("PlanePositionSequence", "ImagePositionPatient")
        own = "PerFrameFunctionalGroupsSequence" in self.file or len(self.whole) == 1
        if not (along and position and (own or _FRAME_OFFSETS in self.file)):
            return None
        row, column = np.reshape(np.array(along, float), (2, 3))
        normal = np.cross(row, column)
        offset = 0.0 if own else float(self.file[_FRAME_OFFSETS].value[self.number])
        return np.stack([row, column, normal]), np.array(position, float) + offset * normal

    def valid(self) -> np.ndarray:
        """False where the scanner has padded it."""
        if (first := self.file.get("PixelPaddingValue")) is None:
            return np.ones(self.stored.shape, bool)
        last = self.file.get("PixelPaddingRangeLimit", first)
        low, high = np.sort(np.array([first, last]).astype(self.stored.dtype))
        return np.asarray((self.stored < low) | (self.stored > high))


def _load(path: Path, pixels: bool = True) -> Any:
    with opened(path) as stream:
        file = pydicom.dcmread(stream, stop_before_pixels=not pixels, force=True)
    file.filename, file.buffer = str(path), None
    return file


def by_series(paths: list[Path]) -> list[list[Path]]:
    """Those that hold images. A file that cannot be read is a series of its own."""
    series = defaultdict(list)
    for path in paths:
        try:
            file = _load(path, pixels=False)
            kind = file.file_meta.get("MediaStorageSOPClassUID")
            if "Rows" in file or kind is None or "Image" in kind.name:  # not a report or an index
                series[file.get("SeriesInstanceUID") or path].append(path)
        except Exception:  # reading it in full tells the user
            series[path].append(path)
    return list(series.values())


def read_frames(path: Path, source: Source) -> list[Frame]:
    """Those of one file."""
    file = _load(path)
    if "Rows" not in file or file.get("Modality") == "SEG":
        raise FileError("it holds no image to denoise")
    if file.PhotometricInterpretation == "PALETTE COLOR" or file.BitsAllocated == 1:
        raise FileError("it holds a palette's indices or single bits, not values")
    if "ModalityLUTSequence" in file:
        source.notes.append("its modality table is not linear, so stored values are denoised")
    shape = (int(file.get("NumberOfFrames") or 1), file.Rows, file.Columns, file.SamplesPerPixel)
    source.check_size((len(source.paths), *shape), f"u{file.BitsAllocated // 8}")
    stored = _decoded(file, shape[0]).reshape(shape if shape[3] > 1 else shape[:3])
    if "MOSAIC" in (file.get("ImageType") or ()) and len(stored) == 1 and not source.flat:
        return _slices(file, stored, source.notes)
    return [Frame(file, stored, number) for number in range(len(stored))]


def _slices(file: Any, stored: np.ndarray, notes: list[str]) -> list[Frame]:
    """Siemens lays a volume's slices side by side, and describes them in its private header."""
    from nibabel.nicom import dicomwrappers  # which warns, so only if needed

    described: Any = dicomwrappers.wrapper_from_data(file)
    if not described.is_mosaic:
        count = file[_MOSAIC_SLICES].value if _MOSAIC_SLICES in file else None
        count = int.from_bytes(count, "little") if isinstance(count, bytes) else count
        loss = "their order in space is a guess" if count else "it is taken as one picture"
        notes.append(f"it is a mosaic of slices without Siemens' own header, so {loss}")
        if not count:
            return [Frame(file, stored, 0)]
        described = dicomwrappers.MosaicWrapper(file, {"tags": {}}, count)
        described.slice_normal = np.cross(*described.image_orient_patient.T)
    (height, width, count), frames = described.image_shape, []
    for i in range(count):
        row, column = divmod(i, described.mosaic_size)
        tile = slice(row * height, (row + 1) * height), slice(column * width, (column + 1) * width)
        position = described.image_position + i * described.voxel_sizes[2] * described.slice_normal
        frames.append(Frame(file, stored, 0, tile, tuple(position)))
    return frames


def _decoded(file: Any, count: int) -> np.ndarray:
    if "TransferSyntaxUID" not in file.file_meta:  # a bare data set, as old scanners write
        file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    syntax = file.file_meta.TransferSyntaxUID
    try:
        return np.asarray(pixel_array(file))
    except (RuntimeError, NotImplementedError):  # pydicom would need a further package
        space = "RGB" if file.SamplesPerPixel == 3 else None  # so that nothing is converted
    jpeg = partial(imagecodecs.jpeg8_decode, colorspace=space, outcolorspace=space)
    decoders: dict[str, Any] = dict.fromkeys(uid.JPEGTransferSyntaxes, jpeg)
    decoders |= dict.fromkeys(uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode)
    decoders |= dict.fromkeys(uid.JPEG2000TransferSyntaxes, imagecodecs.jpeg2k_decode)
    coded = generate_frames(file.PixelData, number_of_frames=count)
    try:
        frames = np.stack([decoders[syntax](frame) for frame in coded])
    except (RuntimeError, KeyError) as error:
        raise FileError(f"its pixels, coded as {syntax.name}, could not be decoded") from error
    size, spare = file.BitsAllocated // 8, file.BitsAllocated - file.BitsStored
    kind = f"{'ui'[file.PixelRepresentation]}{size}"
    stored: np.ndarray = (frames.astype(f"u{size}") << spare).view(kind) >> spare
    ybr = file.PhotometricInterpretation.startswith("YBR_FULL")
    return convert_color_space(stored, "YBR_FULL", "RGB") if ybr else stored
