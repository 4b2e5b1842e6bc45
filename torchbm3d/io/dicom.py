"""DICOM: a file or a series, in real units. It is written as a derived series."""

import copy
import io
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import generate_frames

from .image import AFFINE, BITS, INVERTED, FileError, Image, Source
from .kinds import created, opened
from .units import Scaling

# What tells apart the images of a series that share a position, and puts them in order.
_REPEATS = ("EchoNumbers", "TemporalPositionIdentifier", "InstanceNumber")
_FRAME_TIME, _FRAME_OFFSETS = (0x00181063, 0x00181065), 0x3004000C
# Void once the pixels are stored plainly, or have other values.
_STALE = ["ExtendedOffsetTable", "ExtendedOffsetTableLengths"]
_STALE += [f"{end}ImagePixelValue" for end in ("Smallest", "Largest")]
_STALE += [f"{end}PixelValueInSeries" for end in ("Smallest", "Largest")]
_LOSSLESS_JPEG = (uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit)


class Frame(NamedTuple):
    """One picture of a file."""

    file: Any
    number: int
    stored: np.ndarray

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
        position = self.get("PlanePositionSequence", "ImagePositionPatient")
        own = "PerFrameFunctionalGroupsSequence" in self.file or _frames(self.file) == 1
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


def _frames(file: Any) -> int:
    return int(file.get("NumberOfFrames") or 1)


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


def read(source: Source) -> list[Image]:
    frames = []
    for path in source.paths:
        try:
            frames += _read_frames(_load(path), source)
        except Exception as error:
            if len(source.paths) == 1:
                raise
            cause = error if isinstance(error, FileError) else "it is damaged or cut short"
            raise FileError(f"{path.name}: {cause}") from error
    return [_image(group, axis, source.notes) for group, axis in _arranged(frames, source.stack)]


def _read_frames(file: Any, source: Source) -> list[Frame]:
    if "Rows" not in file or file.get("Modality") == "SEG":
        raise FileError("it holds no image to denoise")
    if file.PhotometricInterpretation == "PALETTE COLOR" or file.BitsAllocated == 1:
        raise FileError("it holds a palette's indices or single bits, not values")
    if "ModalityLUTSequence" in file:
        source.notes.append("its modality table is not linear, so stored values are denoised")
    shape = (_frames(file), file.Rows, file.Columns, file.SamplesPerPixel)
    source.check_size((len(source.paths), *shape), f"u{file.BitsAllocated // 8}")
    stored = _decoded(file).reshape(shape if shape[3] > 1 else shape[:3])
    return [Frame(file, number, each) for number, each in enumerate(stored)]


def _decoded(file: Any) -> np.ndarray:
    if "TransferSyntaxUID" not in file.file_meta:  # a bare data set, as old scanners write
        file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    syntax = file.file_meta.TransferSyntaxUID
    if syntax in (*_LOSSLESS_JPEG, *uid.JPEGLSTransferSyntaxes) and file.SamplesPerPixel == 1:
        # pydicom would need a further package for these.
        decode = imagecodecs.jpeg8_decode if syntax in _LOSSLESS_JPEG else imagecodecs.jpegls_decode
        coded = generate_frames(file.PixelData, number_of_frames=_frames(file))
        size, spare = file.BitsAllocated // 8, file.BitsAllocated - file.BitsStored
        shifted = np.stack([decode(frame) for frame in coded]).astype(f"u{size}") << spare
        return np.asarray(shifted.view(f"{'ui'[file.PixelRepresentation]}{size}") >> spare)
    try:
        return np.asarray(pydicom.pixels.pixel_array(file))
    except (RuntimeError, NotImplementedError) as error:
        raise FileError(
            f"its pixels, coded as {syntax.name}, could not be decoded; pylibjpeg or GDCM may, "
            "if installed"
        ) from error


def _arranged(frames: list[Frame], stack: bool) -> list[tuple[list[Frame], str]]:
    """Frames that make one image, in order, and the axis along which they lie."""

    def rank(frame: Frame) -> list[float]:
        return [float(np.ravel(frame.file.get(name) or 0)[0]) for name in _REPEATS]

    groups: dict[Any, list[tuple[float, Frame]]] = defaultdict(list)
    seen, planes = Counter[Any](), list[np.ndarray]()
    for frame in sorted(frames, key=rank):
        if (place := frame.place()) is None and stack:
            groups[(frame.stored.shape, frame.stored.dtype), "Z"].append((0, frame))
            continue
        if place is None:
            pointer = frame.file.get("FrameIncrementPointer", _FRAME_TIME[0])
            film = pointer in _FRAME_TIME or frame.file.get("NumberOfSlices") == _frames(frame.file)
            groups[id(frame.file), "Q" if film else "R"].append((frame.number, frame))
            continue
        plane = next((i for i, p in enumerate(planes) if abs(p - place[0]).max() < 1e-3), None)
        if plane is None:
            plane, planes = len(planes), [*planes, place[0]]
        depth = float(place[1] @ planes[plane][2])
        kind = str(frame.file.get("ImageType")), str(frame.file.get("EchoNumbers"))
        key = plane, frame.stored.shape, frame.stored.dtype, kind
        # The second picture at a position belongs to the second volume, and so on.
        seen[key, round(depth, 2)] += 1
        groups[(key, seen[key, round(depth, 2)]), "Z"].append((depth, frame))
    ordered = {key: sorted(group, key=lambda item: item[0]) for key, group in groups.items()}
    return [([frame for _, frame in group], axis) for (_, axis), group in ordered.items()]


def _image(frames: list[Frame], axis: str, notes: list[str]) -> Image:
    first, scalings = frames[0], [frame.scaling() for frame in frames]
    dtype = np.result_type(*{scaling.real_type() for scaling in scalings})
    pixels = np.stack([s.real(f.stored, dtype) for s, f in zip(scalings, frames, strict=True)])
    valid, one = np.stack([frame.valid() for frame in frames]), len(frames) == 1
    image = Image(pixels[0] if one else pixels, (axis + "YXS")[one : pixels.ndim])
    image.valid = None if valid.all() else valid.reshape(image.pixels.shape)
    image.layout["frames"], image.extras["the DICOM header"] = frames, None
    if first.file.PhotometricInterpretation == "MONOCHROME1":
        image.extras[INVERTED] = True
        if dtype == np.uint16 and 8 < first.file.BitsStored < 16:
            image.extras[BITS] = first.file.BitsStored  # white is not where the type ends
    down, across = first.get("PixelMeasuresSequence", "PixelSpacing") or (0, 0)
    steps = {"X": float(across), "Y": float(down)}
    if places := [place for frame in frames if (place := frame.place())]:
        (row, column, normal), start = places[0]
        moves = np.diff([position for _, position in places], axis=0)
        thickness = first.get("PixelMeasuresSequence", "SliceThickness")
        move = normal * float(thickness or 1) if one else moves.mean(0)
        steps["Z"] = float(np.linalg.norm(move))
        if not one and abs(moves - move).max() > 0.05 * steps["Z"]:
            notes.append("its slices are not evenly spaced, so some may be missing")
        affine = np.eye(4)
        affine[:3] = np.stack([row * (across or 1), column * (down or 1), move, start], 1)
        # DICOM's x and y point the other way.
        image.extras[AFFINE] = np.diag([-1, -1, 1, 1]) @ affine
    image.add_spacing({name: (step, "mm") for name, step in steps.items()})
    return image


def rewrite(source: Source, path: Path) -> bool:
    """A series goes to files of its own names, beside ``path``."""
    files: dict[int, tuple[Any, dict[int, np.ndarray]]] = {}
    for image in source.images:
        frames = image.layout["frames"]
        pictures = image.pixels.reshape(-1, *frames[0].stored.shape)
        for frame, values in zip(frames, pictures, strict=True):
            stored = np.where(frame.valid(), frame.scaling().stored(values), frame.stored)
            files.setdefault(id(frame.file), (frame.file, {}))[1][frame.number] = stored
    series = uid.generate_uid()
    for file, planes in files.values():
        derived = _derived(file, series)
        _set_pixels(derived, np.stack([planes[i] for i in range(len(planes))]), source.notes)
        target = path.with_name(Path(file.filename).name) if len(files) > 1 else path
        encoded = io.BytesIO()  # pydicom seeks, and gzip cannot
        pydicom.dcmwrite(encoded, derived, enforce_file_format=True)
        with created(target) as stream:
            stream.write(encoded.getbuffer())
    return True


def _derived(original: Any, series: str) -> Any:
    file, reference = copy.deepcopy(original), pydicom.Dataset()
    reference.ReferencedSOPClassUID = file.get("SOPClassUID")
    reference.ReferencedSOPInstanceUID = file.get("SOPInstanceUID")
    file.SourceImageSequence = [reference]
    file.SeriesInstanceUID, file.SOPInstanceUID = series, uid.generate_uid()
    file.file_meta.MediaStorageSOPInstanceUID = file.SOPInstanceUID
    # An enhanced image may only be primary.
    enhanced = "SharedFunctionalGroupsSequence" in file
    kind = np.ravel(file.get("ImageType") or []).tolist()
    file.ImageType = ["DERIVED", "PRIMARY" if enhanced else "SECONDARY", *kind[2:]]
    earlier = [file.DerivationDescription] if file.get("DerivationDescription") else []
    file.DerivationDescription = "; ".join([*earlier, "Denoised by torchbm3d"])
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
