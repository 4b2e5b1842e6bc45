"""Scratch memory that one tile after another reuses."""

from collections import Counter, deque
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from .compiler import PerThread

# Values after the end of every buffer, which whole-vector loads and stores may run into.
SLACK = 256
INDEX = np.dtype(np.int32)


Scratch = TypeVar("Scratch", bound=NamedTuple)


class Room(NamedTuple):
    """A kernel's wish for so many values."""

    dtype: np.dtype
    values: int


class Workspace:
    """Named buffers that start on a cache line. Reusing them saves page faults."""

    def __init__(self) -> None:
        self.buffers: dict[str, np.ndarray] = {}
        self.taken: dict[tuple[Any, int], Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:  # else another thread may still be writing to it
            _IDLE.append(self)

    def array(self, name: str, dtype: np.dtype, count: int) -> np.ndarray:
        """A flat array with arbitrary contents, valid until its name is taken again."""
        return np.ndarray(count, dtype, self._rows(name, 1, (count + SLACK) * dtype.itemsize))

    def take(self, wanted: Scratch, threads: int) -> Scratch:
        """With such an array for each thread in place of each :class:`Room`.

        A thread runs one kernel at a time, so all get the same memory, which stays in its cache.
        """
        if (wanted, threads) not in self.taken:
            if len(self.taken) > 64:
                self.taken.clear()
            self.taken[wanted, threads] = self._divided(wanted, threads)
        return cast(Scratch, self.taken[wanted, threads])

    def _divided(self, wanted: Any, threads: int) -> Any:
        starts, ends = {}, Counter[np.dtype]()
        for name, room in wanted._asdict().items():
            if isinstance(room, Room):
                starts[name] = room.dtype, ends[room.dtype]
                ends[room.dtype] += (room.values + SLACK) // 16 * 16 + 16
        # Whole numbers are kept apart: as floats they are denormal, and slow even when unused.
        rows = {t: self._rows(t.name, threads, n * t.itemsize).view(t) for t, n in ends.items()}
        own = {
            name: PerThread(rows[t][0, at:], rows[t].shape[1]) for name, (t, at) in starts.items()
        }
        return wanted._replace(**own)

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
