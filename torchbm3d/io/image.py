"""An image as a file holds it: pixels, the meaning of their axes, and all that goes with them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

PROFILE = "colour profile"


@dataclass
class Image:
    """What every format reads and writes.

    Attributes:
        pixels: A NumPy array, or a Dask array for Zarr.
        axes: A letter for each axis: Y and X; S for the samples of a colour pixel; C for separate
            channels; Z, T or any other for a stack.
        alpha: How many of the last samples are alpha.
        extras: Metadata, by the name that a user is told if the output cannot hold it.
        layout: How the file was encoded, for a writer of the same format.
        notes: What reading had to change.
    """

    pixels: Any
    axes: str
    alpha: int = 0
    extras: dict[str, Any] = field(default_factory=dict)
    layout: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def plane(self, name: str, dtypes: tuple[str, ...]) -> np.ndarray:
        """The pixels as (Y, X, samples), for a format that holds one picture of these types."""
        sizes = dict(zip(self.axes, self.pixels.shape, strict=True))
        if self.pixels.size != sizes["Y"] * sizes["X"] * sizes.get("S", 1) or sizes.get("S", 1) > 4:
            raise ValueError(
                f"{name} cannot hold axes {self.axes} of {self.pixels.shape}; write TIFF"
            )
        if self.pixels.dtype.name not in dtypes:
            raise ValueError(f"{name} cannot hold {self.pixels.dtype.name} values; write TIFF")
        order = [self.axes.index(axis) for axis in "YXS" if axis in sizes]
        pixels = np.moveaxis(self.pixels, order, range(len(order)))
        return pixels.reshape(sizes["Y"], sizes["X"], -1).astype(pixels.dtype.name)


def guess_axes(shape: tuple[int, ...]) -> str:
    """Axes for a bare array: a last axis of up to four is colour, and the rest is a stack."""
    samples = len(shape) > 2 and shape[-1] <= 4
    if not 2 <= len(shape) - samples <= 5:
        raise ValueError(f"an array of {shape} is no image: expected two to five axes")
    return "TCZYX"[5 + samples - len(shape) :] + "S" * samples


def check_size(shape: tuple[int, ...], dtype: DTypeLike, limit: float) -> None:
    """Refuse what a header declares, before anything is allocated for it."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if size > limit:
        raise ValueError(
            f"it declares {tuple(shape)} pixels, {size / 2**30:.3g} GiB, above the limit of "
            f"{limit / 2**30:.3g} GiB; raise --max-gib if that is right"
        )
