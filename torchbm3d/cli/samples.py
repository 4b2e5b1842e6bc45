"""From a file's axes to a model's (B, C, *spatial), and back."""

import math
from typing import Any

import numpy as np

from ..io import Image
from ..models.color import MANY_BANDS


def depth_axis(image: Image) -> int | None:
    """The axis along which the image is a stack: Z, or else the innermost of the others."""
    shape = image.pixels.shape
    stacks = [i for i, axis in enumerate(image.axes) if axis not in "YXSC" and shape[i] > 1]
    return next((i for i in stacks if image.axes[i] == "Z"), stacks[-1] if stacks else None)


class Samples:
    """An image's colour samples as channels, and all its other axes as the batch.

    Separate channels (C) are part of the batch: each has its own structure and noise.
    With ``bands``, many of them are taken as a spectrum, and stay together.
    """

    def __init__(self, image: Image, ndim: int, bands: bool) -> None:
        pixels, axes = image.pixels, image.axes
        depth = depth_axis(image) if ndim == 3 else None
        spatial = sorted(i for i, axis in enumerate(axes) if axis in "YX" or i == depth)
        colour = [i for i, axis in enumerate(axes) if axis == "S"]
        if bands and not colour and "C" in axes and pixels.shape[axes.index("C")] >= MANY_BANDS:
            colour = [axes.index("C")]
        batch = [i for i in range(len(axes)) if i not in spatial + colour]
        self.batch_axes = {axes[i]: pixels.shape[i] for i in batch}
        self.order = batch + colour + spatial
        self.shape = [pixels.shape[i] for i in self.order]
        sizes = [math.prod(pixels.shape[i] for i in part) for part in (batch, colour)]
        extent = (1, *(pixels.shape[i] for i in spatial))[-ndim:]
        whole = pixels.transpose(self.order).reshape((*sizes, *extent))
        colours = sizes[1] - image.alpha
        self.data, self.alpha = whole[:, :colours], whole[:, colours:]

    def per_channel(self, values: list[float]) -> float | np.ndarray:
        """One value for all, or one for each of the file's channels, to broadcast over the data."""
        if len(values) == 1:
            return values[0]
        ones, separate = (1,) * (self.data.ndim - 2), self.batch_axes.get("C", 1)
        if len(values) == self.data.shape[1]:
            return np.reshape(values, (1, -1, *ones))
        if len(values) != separate:
            channels = max(separate, self.data.shape[1])
            raise ValueError(
                f"--sigma has {len(values)} values, and the file {channels} channel(s)"
            )
        along = np.reshape(values, [n if axis == "C" else 1 for axis, n in self.batch_axes.items()])
        return np.broadcast_to(along, tuple(self.batch_axes.values())).reshape(-1, 1, *ones)

    def restore(self, data: Any) -> Any:
        """Pixels in the file's order again, with the alpha that they had."""
        whole = np.concatenate([data, self.alpha], 1) if self.alpha.size else data
        return whole.reshape(self.shape).transpose(np.argsort(self.order).tolist())
