"""Scratch memory that one tile after another reuses."""

import math
from collections import deque
from typing import Any, Self

import numpy as np

# Values after the end of every buffer, which whole-vector loads and stores may run into.
SLACK = 256
INDEX = np.dtype(np.int32)


class Workspace:
    """Named buffers that start on a cache line. Reusing them saves page faults."""

    def __init__(self) -> None:
        self.buffers: dict[str, np.ndarray] = {}
        self.arrays: dict[str, np.ndarray] = {}
        self.wanted: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _IDLE.append(self)

    def take_all(self, wanted: list[Any]) -> list[np.ndarray]:
        """:meth:`take` for each entry. Most tiles pass the same list as the one before."""
        if wanted is not self.wanted:
            self.taken, self.wanted = [self.take(*each) for each in wanted], wanted
        return self.taken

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
                copy = self.take(f"image {i}", image.dtype, *(part := image[at]).shape)
                copy[...] = part
            parts.append(parts[0] if image is None else copy)
        return parts


_IDLE: deque[Workspace] = deque(maxlen=64)


def workspace() -> Workspace:
    """One that no other thread is using, until its ``with`` block ends."""
    try:
        return _IDLE.pop()
    except IndexError:
        return Workspace()
