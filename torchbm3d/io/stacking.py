"""Several images as one array: numbered slices, or the images of one file."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from .image import AFFINE, NODATA, SPACING, FileError, Image, Source
from .units import Spacing

KIND = "stack"


def _form(image: Image) -> str:
    return f"{image.axes} {image.pixels.shape} {image.pixels.dtype.name}"


def _joined(images: list[Image], axis: str) -> Image:
    """With the first one's metadata. That of the others is named, so that its loss is told."""
    first = images[0]
    others = (what for image in images for what in image.extras if what not in first.extras)
    own = {f"{what} of the later images": None for what in others}
    joined = replace(first, axes=axis + first.axes, extras=first.extras | own)
    joined.pixels = np.stack([np.asarray(image.pixels) for image in images])
    if any(image.valid is not None for image in images):
        valid = [True if image.valid is None else image.valid for image in images]
        joined.valid = np.stack([np.broadcast_to(each, first.pixels.shape) for each in valid])
    return joined


def as_one(images: list[Image], name: str) -> Image:
    """A file's images side by side, for a format of this name that holds one array."""
    if len(images) == 1:
        return images[0]
    if len(forms := dict.fromkeys(map(_form, images))) > 1:
        raise FileError(f"{name} cannot hold images that differ ({', '.join(forms)}); write TIFF")
    affines = [image.extras.get(AFFINE, 0) for image in images]
    in_place = all(np.allclose(affine, affines[0], atol=1e-2) for affine in affines)
    seconds = in_place and images[0].layout.get("repeated after")
    joined = _joined(images, "T" if seconds else "R")
    if seconds:
        steps, metres = joined.extras.get(SPACING, ({}, None))
        joined.extras[SPACING] = Spacing(steps | {"T": seconds}, metres)
    elif not in_place:
        joined.extras[f"{AFFINE} of the later images"] = None
    return joined


def stacked(paths: list[Path], load: Callable[[Path], Source]) -> Source:
    """Files of one picture each, in order, as a volume."""
    parts = list[Source]()
    for path in paths:
        try:
            parts.append(load(path))
        except FileError as error:
            raise FileError(f"{path.name}: {error}") from error
        first, (image, *others) = parts[0].images[0], parts[-1].images
        if others or not set(image.axes) <= set("YXSC"):
            raise FileError(f"--stack needs one picture in each file, and {path.name} holds more")
        if _form(image) != _form(first) or image.extras.get(NODATA) != first.extras.get(NODATA):
            raise FileError(
                f"--stack needs slices of one size, type and no-data value: {paths[0].name} is "
                f"{_form(first)}, and {path.name} {_form(image)}"
            )
        parts[0].check_size((len(paths), *image.pixels.shape), image.pixels.dtype)
    volume = _joined([part.images[0] for part in parts], "Z")
    if volume.extras:
        volume.extras["the later slices' own metadata"] = None
    volume.layout = volume.layout | {"slices": parts, "guessed axes": False}
    for part, pixels in zip(parts, volume.pixels, strict=True):
        part.images[0].pixels = pixels  # a view, so that the volume is held once
    notes = [*dict.fromkeys(note for part in parts for note in part.notes)]
    return Source(KIND, paths, parts[0].limit, images=[volume], notes=notes)


def slices(source: Source) -> Iterator[Source]:
    """The files that a stack was read from, with its present pixels."""
    (volume,) = source.images
    for part, pixels in zip(volume.layout["slices"], volume.pixels, strict=True):
        image = replace(part.images[0], pixels=pixels, history=volume.history)
        yield replace(part, images=[image], notes=source.notes)
