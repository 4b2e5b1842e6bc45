"""Scratch memory that one tile after another reuses."""

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

# Values after the end of every buffer, which whole-vector loads and stores may run into.
SLACK = 256
INDEX = np.dtype(np.int32)


class Workspace:
    """Named buffers that start on a cache line. Reusing them saves page faults."""

    def __init__(self) -> None:
        self.buffers: dict[str, np.ndarray] = {}
        self.arrays: dict[str, np.ndarray] = {}

    def take(self, name: str, dtype: np.dtype, *shape: int) -> np.ndarray:
        """An array with arbitrary contents, valid until this name is taken again."""
        array = self.arrays.get(name)
        if array is None or array.shape != shape or array.dtype != dtype:
            size = (math.prod(shape) + SLACK) * dtype.itemsize
            if len(self.buffers.get(name, ())) < size:
                raw = np.zeros(size + 64, np.uint8)
                self.buffers[name] = raw[-raw.ctypes.data % 64 :]
            array = self.arrays[name] = np.ndarray(shape, dtype, self.buffers[name])
        return array

    def copies(self, images: list[Any], at: tuple[Any, ...]) -> list[np.ndarray]:
        """A contiguous copy of a part of each. The first stands in for any that is None."""
        parts: list[np.ndarray] = []
        for i, image in enumerate(images):
            if image is not None:
                copy = self.take(f"image {i}", image.dtype, *image[at].shape)
                copy[...] = image[at]
            parts.append(parts[0] if image is None else copy)
        return parts


_IDLE: deque[Workspace] = deque(maxlen=64)


@contextlib.contextmanager
def workspace() -> Iterator[Workspace]:
    """One that no other thread is using."""
    try:
        space = _IDLE.pop()
    except IndexError:
        space = Workspace()
    yield space
    _IDLE.append(space)
