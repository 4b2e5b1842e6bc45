"""Scratch memory that one tile after another reuses."""

from collections import deque
from typing import Any, Self

import numpy as np

from .compiler import PerThread

# Values after the end of every buffer, which whole-vector loads and stores may run into.
SLACK = 256
INDEX = np.dtype(np.int32)


Wanted = tuple[tuple[str, np.dtype, int], ...]  # names, types and numbers of values


class Workspace:
    """Named buffers that start on a cache line. Reusing them saves page faults."""

    def __init__(self) -> None:
        self.buffers: dict[str, np.ndarray] = {}
        self.taken: dict[tuple[Wanted, int], list[Any]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:  # else another thread may still be writing to it
            _IDLE.append(self)

    def take(self, wanted: Wanted, threads: int = 0) -> list[Any]:
        """Flat arrays with arbitrary contents, each valid until its name is taken again.

        With ``threads``, each of so many has its own.
        """
        if (wanted, threads) not in self.taken:
            if len(self.taken) > 64:
                self.taken.clear()
            self.taken[wanted, threads] = [self._array(*each, threads) for each in wanted]
        return self.taken[wanted, threads]

    def _array(self, name: str, dtype: np.dtype, count: int, threads: int) -> Any:
        rows, size = max(threads, 1), ((count + SLACK) * dtype.itemsize | 63) + 1
        held = self.buffers[name].shape if name in self.buffers else (0, 0)
        if held[0] < rows or held[1] < size:
            rows, size = max(held[0], rows), max(held[1], size)
            raw = np.zeros(rows * size + 64, np.uint8)
            self.buffers[name] = np.ndarray((rows, size), np.uint8, raw, -raw.ctypes.data % 64)
            self.taken.clear()  # which would keep the old one
        values = self.buffers[name].view(dtype)
        return PerThread(values, values.shape[1]) if threads else values[0, :count]


_IDLE: deque[Workspace] = deque(maxlen=256)


def workspace() -> Workspace:
    """One that no other thread is using, until its ``with`` block ends."""
    try:
        return _IDLE.pop()
    except IndexError:
        return Workspace()
