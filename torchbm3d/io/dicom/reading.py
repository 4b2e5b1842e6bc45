"""Which of a series' pictures make an image, and where that lies in the patient."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pydicom
from pydicom.pixels import apply_modality_lut, apply_voi_lut

from ..image import AFFINE, BITS, INVERTED, FileError, Image, Source, Window, linear
from .frames import Frame, read_frames

# What tells apart the images of a series that share a position, and puts them in order.
_REPEATS = ("EchoNumbers", "TemporalPositionIdentifier", "InstanceNumber")
_FRAME_TIME = 0x00181063, 0x00181065
_VIEW = "WindowCenter", "WindowWidth", "VOILUTFunction", "VOILUTSequence"


def read(source: Source) -> list[Image]:
    frames = []
    for path in source.paths:
        try:
            frames += read_frames(path, source)
        except Exception as error:
            if len(source.paths) == 1:
                raise
            cause = error if isinstance(error, FileError) else "it is damaged or cut short"
            raise FileError(f"{path.name}: {cause}") from error
    images = [_image(group, axis, source) for group, axis in _arranged(frames, source.stack)]
    firsts = [image.layout["frames"][0] for image in images]
    times = [f.get("MRTimingAndRelatedParametersSequence", "RepetitionTime") for f in firsts]
    if times[0] and len({*map(_kind, firsts)}) == len({*times}) == 1:
        images[0].layout["repeated after"] = float(times[0]) / 1000
    return images


def _kind(frame: Frame) -> str:
    """What differs between volumes that are no repeats of each other."""
    echo = frame.file.get("EchoNumbers"), frame.get("MREchoSequence", "EffectiveEchoTime")
    types = frame.file.get("ImageType"), frame.get("MRImageFrameTypeSequence", "FrameType")
    return str((echo, types))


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
            film = pointer in _FRAME_TIME or frame.file.get("NumberOfSlices") == len(frame.whole)
            groups[id(frame.file), "Q" if film else "R"].append((frame.number, frame))
            continue
        plane = next((i for i, p in enumerate(planes) if abs(p - place[0]).max() < 1e-3), None)
        if plane is None:
            plane, planes = len(planes), [*planes, place[0]]
        depth = float(place[1] @ planes[plane][2])
        key = plane, frame.stored.shape, frame.stored.dtype, _kind(frame)
        # The second picture at a position belongs to the second volume, and so on.
        seen[key, round(depth, 2)] += 1
        groups[(key, seen[key, round(depth, 2)]), "Z"].append((depth, frame))
    ordered = {key: sorted(group, key=lambda item: item[0]) for key, group in groups.items()}
    return [([frame for _, frame in group], axis) for (_, axis), group in ordered.items()]


def _image(frames: list[Frame], axis: str, source: Source) -> Image:
    first, scalings = frames[0], [frame.scaling() for frame in frames]
    dtype = np.result_type(*{scaling.real_type() for scaling in scalings})
    pixels = np.stack([s.real(f.stored, dtype) for s, f in zip(scalings, frames, strict=True)])
    valid, one = np.stack([frame.valid() for frame in frames]), len(frames) == 1
    image = Image(pixels[0] if one else pixels, (axis + "YXS")[one : pixels.ndim])
    image.valid = None if valid.all() else valid.reshape(image.pixels.shape)
    image.layout["frames"], image.extras["the DICOM header"] = frames, None
    image.layout["speckled"] = first.file.get("Modality") in ("US", "IVUS", "OPT", "IVOCT")
    if one and source.flat:
        image.window = _window(first, pixels[valid & np.isfinite(pixels)])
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
            source.notes.append("its slices are not evenly spaced, so some may be missing")
        affine = np.eye(4)
        affine[:3] = np.stack([row * (across or 1), column * (down or 1), move, start], 1)
        # DICOM's x and y point the other way.
        image.extras[AFFINE] = np.diag([-1, -1, 1, 1]) @ affine
    image.add_spacing({name: (step, "mm") for name, step in steps.items()})
    return image


def _window(frame: Frame, values: np.ndarray) -> Window | None:
    """The header's table or first window. Else its stored bits, or the range of the values."""
    file, view = frame.file, pydicom.Dataset()
    view.update({name: frame.get("FrameVOILUTSequence", name) for name in _VIEW})
    table, width = view.VOILUTSequence, np.ravel(view.WindowWidth or 0)[0]
    centred = view.WindowCenter is not None
    if (colour := file.SamplesPerPixel > 1) or not (table or (width > 0 and centred)):
        if values.dtype.kind == "u" and (colour or file.BitsStored < 16):
            return linear(0, 2**file.BitsStored - 1) if file.BitsStored != 8 else None
        return linear(values.min(), values.max()) if values.size else None
    view.PhotometricInterpretation, view.BitsStored, view.PixelRepresentation = "MONOCHROME2", 8, 0
    # The usual function is for integers.
    view.VOILUTFunction = view.VOILUTFunction or ("LINEAR" if width >= 2 else "LINEAR_EXACT")
    view.set_original_encoding(*file.original_encoding)

    def shown(values: np.ndarray) -> Any:
        values = apply_modality_lut(values, file) if "ModalityLUTSequence" in file else values
        white = 2 ** table[0].LUTDescriptor[2] - 1 if table else 255
        return apply_voi_lut(values.round().astype(int) if table else values, view) / white

    return shown
