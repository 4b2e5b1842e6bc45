"""Tiles on threads: the same order of results whatever their number, and reusable scratch memory."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import DTypeLike

Job = TypeVar("Job")
Result = TypeVar("Result")

# Values after the end of every buffer, which whole-vector loads and stores may run into.
SLACK = 256


class Workspace:
    """Named buffers that start on a cache line. Reusing them saves page faults."""

    def __init__(self) -> None:
        self.buffers: dict[str, np.ndarray] = {}

    def take(self, name: str, dtype: DTypeLike, *shape: int) -> np.ndarray:
        """An array with arbitrary contents, valid until this name is taken again."""
        size = (
            (math.prod(shape) + SLACK) * 8
            if dtype != np.float32
            else (math.prod(shape) + SLACK) * 4
        )
        buffer = self.buffers.get(name)
        if buffer is None or len(buffer) < size:
            raw = np.zeros(size + 64, np.uint8)
            buffer = self.buffers[name] = raw[-raw.ctypes.data % 64 :]
        return np.ndarray(shape, dtype, buffer)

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
