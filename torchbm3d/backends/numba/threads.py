"""Tiles on threads: results in one order whatever their number, and reusable scratch memory."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch

Job = TypeVar("Job")
Result = TypeVar("Result")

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

    def copy(self, name: str, array: np.ndarray) -> np.ndarray:
        """A contiguous copy."""
        target = self.take(name, array.dtype, *array.shape)
        target[...] = array
        return target


_IDLE: deque[Workspace] = deque(maxlen=64)


def in_order(work: Callable[[Job, Workspace], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    """``work`` for each job, on as many threads as torch is set to use.

    The threads last for one call, so a forked process inherits none. The caller only waits
    between short jobs, so Ctrl-C reaches it.
    """

    def run(job: Job) -> Result:
        try:
            workspace = _IDLE.pop()
        except IndexError:
            workspace = Workspace()
        result = work(job, workspace)
        _IDLE.append(workspace)
        return result

    threads = min(torch.get_num_threads(), len(jobs))
    if threads <= 1:
        yield from map(run, jobs)
        return
    pool = ThreadPoolExecutor(threads, "torchbm3d")
    pending: deque[Future[Result]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(run, job))
            if len(pending) > 4 * threads:  # bounds the memory of results that wait their turn
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
