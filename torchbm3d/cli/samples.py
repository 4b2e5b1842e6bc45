"""From a file's axes to a model's (B, C, *spatial), and back."""

import math

import numpy as np

from ..io import Image
from ..io.image import STACKS
from ..pipeline.color import MANY_BANDS

# Volumes gain from each other if they have this share of their edges in common.
SHARED = 0.3
# A series is denoised in equal parts of at most so many values or volumes, whichever is more.
SERIES_VALUES, SERIES_VOLUMES = 1 << 26, 16


def depth_axis(image: Image, video: bool = False) -> int | None:
    """The axis along which the image is a stack: Z, or T for a video; else the innermost stack."""
    shape = image.pixels.shape
    stacks = [i for i, axis in enumerate(image.axes) if axis in STACKS and shape[i] > 1]
    named = (i for i in stacks if image.axes[i] == ("T" if video else "Z"))
    return next(named, stacks[-1] if stacks else None)


def shots_axis(image: Image) -> int:
    """The axis that holds shots of one scene: time, or else the outermost stack."""
    if not isinstance(image.pixels, np.ndarray):
        raise ValueError("--repeats needs the shots in memory, and Zarr is read in blocks")
    sizes = dict(zip(image.axes, image.pixels.shape, strict=True))
    for axis in "T" + image.axes:
        if axis in STACKS + "R" and sizes.get(axis, 1) > 1:
            return image.axes.index(axis)
    raise ValueError(
        "--repeats needs two or more shots, and this is one; for a folder of them, add --stack"
    )


def series_axis(image: Image) -> int | None:
    """The axis beside depth, if the volumes along it show one scene and so help each other."""
    pixels, axes, depth = image.pixels, image.axes, depth_axis(image)
    names = STACKS + "C" * bool(image.layout.get("guessed axes"))
    found = [i for i, a in enumerate(axes) if a in names and i != depth and pixels.shape[i] > 1]
    if depth is None or not found or "S" in axes or not isinstance(pixels, np.ndarray):
        return None
    series = max(found, key=lambda i: pixels.shape[i])
    every = {series: -(-pixels.shape[series] // 16), depth: -(-pixels.shape[depth] // 8)}
    whole = [every.get(i, 1 if axis in "YX" else pixels.shape[i]) for i, axis in enumerate(axes)]
    some = pixels[tuple(slice(step // 2, None, step) for step in whole)]
    some = np.moveaxis(some, (series, axes.index("Y"), axes.index("X")), (0, -2, -1))
    some = np.where(image.is_data(some), some.real, 0).astype(float)
    fine = np.diff(np.diff(some), axis=-2)
    fine = fine[:, (fine != 0).any(0)]
    if not fine.size or np.median(np.abs(np.diff(fine, axis=0))) < np.median(np.abs(fine)) / 2:
        return None  # copies, whose noise is the same too
    # Neighbouring rows have their edges in common, but not their noise.
    edges = some[..., 2:] - some[..., :-2]
    first, second = (
        rows.reshape(len(some), -1) for rows in (edges[..., 1:, :], edges[..., :-1, :])
    )
    shared = first @ second.T
    own = np.trace(shared)
    return series if shared.sum() - own > SHARED * abs(own) * (len(some) - 1) else None


class Samples:
    """An image's colour samples as channels, and all its other axes as the batch.

    Separate channels (C) are part of the batch: each has its own structure and noise.
    With ``bands``, many of them are taken as a spectrum, and stay together. So do the volumes
    along the axis ``series``.
    """

    def __init__(
        self, image: Image, ndim: int, bands: bool, series: int | None, video: bool
    ) -> None:
        shape, axes = image.pixels.shape, image.axes
        depth = depth_axis(image, video) if ndim == 3 else None
        self.spatial = sorted(i for i, axis in enumerate(axes) if axis in "YX" or i == depth)
        if video:  # time comes first, wherever the file has it
            self.spatial.sort(key=lambda i: i != depth)
        colour = [i for i, axis in enumerate(axes) if axis == "S"]
        if bands and not colour and "C" in axes and shape[axes.index("C")] >= MANY_BANDS:
            colour = [axes.index("C")]
        self.series = None if colour else series
        colour = colour if self.series is None else [self.series]
        self.batch = [i for i in range(len(axes)) if i not in self.spatial + colour]
        self.batch_axes = [(axes[i], shape[i]) for i in self.batch]
        self.order, self.file_shape = self.batch + colour + self.spatial, shape
        sizes = [math.prod(shape[i] for i in part) for part in (self.batch, colour)]
        self.shape = (*sizes, *(1, *(shape[i] for i in self.spatial))[-ndim:])
        self.channels = sizes[1] - image.alpha

    def batches(self, most: int, along: int | None) -> list[slice]:
        """Runs of at most so many samples; or each line of samples along one of the file's axes."""
        count = self.shape[0]
        if along is None:
            return [slice(first, first + most) for first in range(0, count, most)]
        step = math.prod(self.file_shape[i] for i in self.batch if i > along)
        span = step * self.file_shape[along]
        return [slice(i, i + span - step + 1, step) for i in range(count) if i % span < step]

    def channel_parts(self) -> list[slice]:
        """The channels that are denoised together: all, unless they are a long series."""
        most = max(SERIES_VALUES // math.prod(self.shape[2:]), SERIES_VOLUMES)
        count = 1 if self.series is None else -(-self.channels // most)
        return [slice(*(self.channels * j // count for j in (i, i + 1))) for i in range(count)]

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """What broadcasts to the file's pixels, as (B, C, *spatial) with alpha."""
        return np.broadcast_to(values, self.file_shape).transpose(self.order).reshape(self.shape)

    def restored(self, data: np.ndarray) -> np.ndarray:
        """Undo :meth:`arranged`."""
        shape = [self.file_shape[i] for i in self.order]
        return data.reshape(shape).transpose(np.argsort(self.order))

    def per_channel(self, values: list[float]) -> float | np.ndarray:
        """One value for all, or one for each of the file's channels, to broadcast over the data."""
        if len(values) == 1:
            return values[0]
        ones, separate = (1,) * (len(self.shape) - 2), dict(self.batch_axes).get("C", 1)
        colours = self.channels if self.series is None else 1
        if len(values) == colours:
            return np.reshape(values, (1, -1, *ones))
        if len(values) != separate:
            channels = max(separate, colours)
            raise ValueError(
                f"--sigma has {len(values)} values, and the file {channels} channel(s)"
            )
        along = np.reshape(values, [n if axis == "C" else 1 for axis, n in self.batch_axes])
        return np.broadcast_to(along, [n for _, n in self.batch_axes]).reshape(-1, 1, *ones)
