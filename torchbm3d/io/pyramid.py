"""The smaller copies of an image that some files hold, made again from a denoised one."""

from collections.abc import Callable
from typing import Any

import numpy as np


def shrunk(
    pixels: Any,
    shape: tuple[int, ...],
    is_data: Callable[[np.ndarray], np.ndarray],
    area: tuple[slice, ...] | None = None,
) -> np.ndarray:
    """An area of ``pixels`` at this smaller shape: the mean of the data that each pixel covers."""
    area = area or tuple(slice(0, n) for n in shape)
    axes = zip(pixels.shape, shape, area, strict=True)
    edges = [_edges(n, m)[part.start : part.stop + 1] for n, m, part in axes]
    values = np.asarray(pixels[tuple(slice(edge[0], edge[-1]) for edge in edges)])
    starts, valid = [edge[:-1] - edge[0] for edge in edges], is_data(values)
    total, count = np.where(valid, values, 0), valid
    for axis, places in enumerate(starts):
        if len(places) < total.shape[axis]:
            total = np.add.reduceat(total, places, axis, np.result_type(total, np.float64))
            count = np.add.reduceat(count, places, axis, np.int32)
    mean = total / np.maximum(count, 1)
    mean = mean.round() if values.dtype.kind in "iu" else mean
    return np.where(count, mean.astype(values.dtype), values[np.ix_(*starts)])


def _edges(size: int, count: int) -> np.ndarray:
    factor = max(round(size / count), 1)
    if count in (size // factor, -(-size // factor)):  # whole pixels, as most programs take them
        return np.minimum(np.arange(count + 1) * factor, size)
    return np.arange(count + 1) * size // count
