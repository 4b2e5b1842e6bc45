"""The files that flags name beside the input: a mask, a map of sigma, a kernel."""

from pathlib import Path

import numpy as np

from .. import io
from ..io.image import AFFINE
from ..tensors.geometry import broadcasts
from .samples import depth_axis


def read(path: Path, flag: str) -> io.Image:
    """The one image in this flag's file."""
    try:
        if not path.exists():
            raise ValueError("it does not exist")
        return io.read(path)
    except ValueError as error:
        raise ValueError(f"{flag} {path}: {error}") from error


def laid_over(field: io.Image, image: io.Image, flag: str, notes: list[str]) -> np.ndarray:
    """The values of a mask or a map, with the axes of the image, to broadcast over it."""
    if not isinstance(image.pixels, np.ndarray):
        raise ValueError(f"{flag} needs the image in memory, and Zarr is read in blocks")
    values, axes = np.asarray(field.pixels), _axes_within(field, image)
    if flag == "--mask":
        values = np.nan_to_num(values) != 0
        if "S" in axes:  # a drawing program's mask is coloured, or else transparent
            samples = np.moveaxis(values, axes.index("S"), 0)
            colours = len(samples) - field.alpha
            values = samples[:colours].any(0) & samples[colours:].all(0)
            axes = axes.replace("S", "")
    sizes = {axis: n for axis, n in zip(axes, values.shape, strict=True) if n > 1}
    shape = [sizes.get(axis, 1) for axis in image.axes]
    if np.prod(shape) != values.size or not broadcasts(shape, image.pixels.shape):
        raise ValueError(
            f"{flag} has axes {field.axes} of {field.pixels.shape}, which do not fit the image's "
            f"{image.axes} of {image.pixels.shape}"
        )
    affines = [each.extras[AFFINE] for each in (field, image) if AFFINE in each.extras]
    if affines[1:] and not np.allclose(affines[0], affines[1], atol=1e-2):
        notes.append(f"{flag} has another affine, and was laid over the image pixel for pixel")
    return values.transpose(np.argsort([image.axes.find(axis) for axis in axes])).reshape(shape)


def _axes_within(field: io.Image, image: io.Image) -> str:
    """The image's names for the axes of the field."""
    depth, own = (None if (i := depth_axis(x)) is None else x.axes[i] for x in (image, field))
    if field.layout.get("guessed axes") or image.layout.get("guessed axes"):  # so order counts
        for names in (image.axes, f"YX{depth or ''}", "YX"):
            axes = "".join(axis for axis in image.axes if axis in names)
            if field.pixels.shape == tuple(image.pixels.shape[image.axes.index(a)] for a in axes):
                return axes
    if own and depth and depth not in field.axes:  # formats name a stack differently
        return field.axes.replace(own, depth)
    return field.axes
