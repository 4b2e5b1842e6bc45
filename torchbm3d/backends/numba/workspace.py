"""Scratch memory that one tile after another reuses."""

from collections import deque
from typing import Self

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
        self.taken: dict[tuple[Wanted, int], list[PerThread]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:  # else another thread may still be writing to it
            _IDLE.append(self)

    def array(self, name: str, dtype: np.dtype, count: int) -> np.ndarray:
        """A flat array with arbitrary contents, valid until its name is taken again."""
        return np.ndarray(count, dtype, self._rows(name, 1, (count + SLACK) * dtype.itemsize))

    def take(self, wanted: Wanted, threads: int) -> list[PerThread]:
        """Such arrays for each of so many threads."""
        if (found := self.taken.get((wanted, threads))) is None:
            if len(self.taken) > 64:
                self.taken.clear()
            each = (
                self._rows(name, threads, (n + SLACK) * t.itemsize).view(t) for name, t, n in wanted
            )
            found = [PerThread(rows, rows.shape[1]) for rows in each]
            self.taken[wanted, threads] = found
        return found

    def _rows(self, name: str, rows: int, size: int) -> np.ndarray:
        held = self.buffers[name].shape if name in self.buffers else (0, 0)
        if held[0] < rows or held[1] < size:
            rows, size = max(held[0], rows), -(-max(held[1], size) // 64) * 64
            raw = np.zeros(rows * size + 64, np.uint8)
            self.buffers[name] = np.ndarray((rows, size), np.uint8, raw, -raw.ctypes.data % 64)
            self.taken.clear()  # which would keep the old one
        return self.buffers[name]


_IDLE: deque[Workspace] = deque(maxlen=256)


def workspace() -> Workspace:
    """One that no other thread is using, until its ``with`` block ends."""
    try:
        return _IDLE.pop()
    except IndexError:
        return Workspace()
