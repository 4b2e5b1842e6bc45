"""Scratch memory that one tile after another reuses."""

from collections import deque
from typing import Self

import numpy as np

# Values after the end of every buffer, which whole-vector loads and stores may run into.
SLACK = 256
INDEX = np.dtype(np.int32)


Wanted = tuple[tuple[str, np.dtype, int], ...]  # names, types and numbers of values


class Workspace:
    """Named buffers that start on a cache line. Reusing them saves page faults."""

    def __init__(self) -> None:
        self.buffers: dict[str, np.ndarray] = {}
        self.taken: dict[Wanted, list[np.ndarray]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:  # else another thread may still be writing to it
            _IDLE.append(self)

    def take(self, wanted: Wanted) -> list[np.ndarray]:
        """Flat arrays with arbitrary contents, each valid until its name is taken again."""
        if wanted not in self.taken:
            if len(self.taken) > 64:
                self.taken.clear()
            self.taken[wanted] = [self._array(*each) for each in wanted]
        return self.taken[wanted]

    def _array(self, name: str, dtype: np.dtype, count: int) -> np.ndarray:
        size = (count + SLACK) * dtype.itemsize
        if len(self.buffers.get(name, ())) < size:
            raw = np.zeros(size + 64, np.uint8)
            self.buffers[name] = raw[-raw.ctypes.data % 64 :]
            self.taken.clear()  # which would keep the old one
        return np.ndarray(count, dtype, self.buffers[name])


_IDLE: deque[Workspace] = deque(maxlen=256)


def workspace() -> Workspace:
    """One that no other thread is using, until its ``with`` block ends."""
    try:
        return _IDLE.pop()
    except IndexError:
        return Workspace()
