"""An image as a file holds it: pixels, the meaning of their axes, and all that goes with them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .units import Spacing

# Metadata that more than one format holds, by the name that a user is told if it is dropped.
PROFILE, EXIF, XMP, DPI = "colour profile", "EXIF data", "XMP data", "resolution"
AFFINE, SPACING, CHANNELS = "affine", "voxel size", "channel names"
ORIENTATION, INVERTED, BITS, TABLE = "orientation", "white is zero", "bit depth", "lookup table"
CMYK, PREMULTIPLIED = "CMYK colour", "premultiplied alpha"
ALPHA, AXES, NODATA, MOSAIC = "alpha", "axes", "no-data value", "colour filter pattern"

# Axes that are searched across: depth, time, and a stack of which the file says no more.
STACKS = "ZDTIQ"
AS_RGB = "a palette cannot hold denoised colours, so it became 8-bit RGB"
Window = Callable[[np.ndarray], np.ndarray]


class FileError(ValueError):
    """A cause in the terms of the file and the flags."""


@dataclass
class Image:
    """What every format reads and writes.

    Attributes:
        pixels: A NumPy array; for Zarr, an array that is read or computed on demand.
        axes: A letter for each axis: Y and X; S for the samples of a colour pixel; C for separate
            channels; one of STACKS; or any other, such as R, for images that have to stay apart.
        alpha: How many of the last samples are alpha.
        extras: Metadata by name. A writer pops what it holds, and the user is told the rest.
        valid: False where the file says, other than by a value, that there is no data.
        layout: Where the pixels were in the file, and how they were stored.
        window: How bright a viewer shows each value, from 0 to 1, if the file says.
        history: What was done to it, for a format that records that.
        blank: The pixels are zeros that only test whether the image can be written.
    """

    pixels: Any
    axes: str
    alpha: int = 0
    extras: dict[str, Any] = field(default_factory=dict)
    valid: np.ndarray | None = None
    layout: dict[str, Any] = field(default_factory=dict)
    window: Window | None = None
    history: str = ""
    blank: bool = False

    def add_spacing(self, steps: Mapping[str, tuple[object, object]]) -> None:
        """Each axis' step and the name of its unit, unless they say nothing."""
        if spacing := Spacing.of(steps):
            self.extras[SPACING] = spacing

    def is_data(self, values: np.ndarray) -> np.ndarray:
        """Which of these values are finite, and not declared to stand for no data."""
        valid: np.ndarray = np.isfinite(values)
        if values.dtype.kind == "f" and values.itemsize > 2:  # the type's limit stands for that too
            valid &= np.abs(values) < 0.998 * np.finfo(values.dtype).max
        for nodata in self.extras.get(NODATA, ()):
            valid &= values != nodata
        return valid

    def plane(self, name: str, dtypes: tuple[str, ...], longest: int = 2**31 - 1) -> np.ndarray:
        """The pixels as (Y, X, samples), for a format that holds one picture of these types."""
        sizes = dict(zip(self.axes, self.pixels.shape, strict=True))
        height, width, samples = sizes["Y"], sizes["X"], sizes.get("S", 1)
        if self.pixels.size != height * width * samples or samples > 4:
            raise FileError(
                f"{name} cannot hold axes {self.axes} of {self.pixels.shape}; write TIFF"
            )
        if self.pixels.dtype.name not in dtypes:
            raise FileError(f"{name} cannot hold {self.pixels.dtype.name} values; write TIFF")
        if max(height, width) > longest:
            raise FileError(f"{name} cannot hold more than {longest} pixels a side; write TIFF")
        if CMYK in self.extras:
            raise FileError(f"{name} cannot hold CMYK colour; write TIFF or JPEG")
        self.extras.pop(AXES, None)
        order = [self.axes.index(axis) for axis in "YXS" if axis in sizes]
        pixels = np.moveaxis(self.pixels, order, range(len(order)))
        return pixels.reshape(height, width, -1).astype(pixels.dtype.name)

    def volume(self, name: str, most: int) -> tuple[np.ndarray, str]:
        """The pixels with X first, then Y, depth, time and the rest; and those axes.

        Readers take the third axis for depth and the fourth for time, so no other gets there.
        """
        if "S" in self.axes:
            raise FileError(f"{name} cannot hold colour; write TIFF")
        axes = with_depth(self.axes)
        order = sorted(range(len(axes)), key=lambda i: ("XYZT" + axes).index(axes[i]))
        pixels, axes = self.pixels.transpose(order), "".join(axes[i] for i in order)
        if len(axes) > 2 and "Z" not in axes:
            added = "Z" if "T" in axes or most < 5 else "ZT"
            pixels = np.expand_dims(pixels, tuple(range(2, 2 + len(added))))
            axes = "XY" + added + axes[2:]
        if len(axes) > most:
            raise FileError(f"{name} cannot hold axes {self.axes}; write TIFF")
        if "XYZT".startswith(axes):
            self.extras.pop(AXES, None)
        return pixels, axes


@dataclass
class Source:
    """The file, or the files of one series, and the images to denoise in it.

    Attributes:
        alone: No other file of its folder is denoised with it.
        stack: The user says that the files are the slices of one volume.
        flat: It is to become a picture, so slices that it shows side by side stay so.
        notes: Lines for the user, to which reading and writing add.
    """

    kind: str
    paths: list[Path]
    limit: float
    alone: bool = True
    stack: bool = False
    flat: bool = False
    images: list[Image] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path:
        """The first file."""
        return self.paths[0]

    def check_size(self, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        """Refuse what a header declares, before anything is allocated for it."""
        size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
        if size > self.limit:
            raise FileError(
                f"it declares {tuple(shape)} pixels, {size / 2**30:.3g} GiB, above the limit of "
                f"{self.limit / 2**30:.3g} GiB; raise --max-gib if that is right"
            )


def linear(black: float, white: float) -> Window | None:
    """The window between two values, unless they leave no room for one."""
    low, span = np.float64(black), float(white) - float(black)
    return (lambda values: (values - low) / span) if 0 < span < math.inf else None


def narrowed(
    pixels: np.ndarray, name: str, dtypes: tuple[str, ...], notes: list[str]
) -> np.ndarray:
    """For a format that holds these types, of which float32 is the widest float."""
    if pixels.dtype.name == "float64":
        notes.append(f"{name} cannot hold float64, so values were rounded to float32")
        return pixels.astype(np.float32)
    if pixels.dtype.name not in dtypes:
        raise FileError(f"{name} cannot hold {pixels.dtype.name} values; write NIfTI or TIFF")
    return pixels


def guess_axes(shape: tuple[int, ...]) -> str:
    """Axes for a bare array: a last axis of up to four is colour, and the rest is a stack."""
    samples = len(shape) > 2 and shape[-1] <= 4
    if not 2 <= len(shape) - samples <= 5:
        raise FileError(f"an array of {shape} is no image: expected two to five axes")
    return "TCZYX"[5 + samples - len(shape) :] + "S" * samples


def with_depth(axes: str) -> str:
    """With the innermost unnamed stack as Z, for a format that has to name it."""
    last = max(map(axes.rfind, "DIQ"))
    return axes if "Z" in axes or last < 0 else f"{axes[:last]}Z{axes[last + 1 :]}"
