"""Sharing numbered jobs among threads. Each thread enters a kernel once, and takes jobs there.

A queue is [next job, end, first job, then for each job whether it is finished].
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic

from .compiler import Pointer, inline

Phase = tuple[Callable[..., None], int, int]  # what to run, its first job and its end


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1024, "torchbm3d")  # it starts only those that are needed


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share(phases: Sequence[Phase], most: int) -> None:
    """Run the phases in order, on as many threads as torch has, or ``most``.

    Each is called with its queue, and a later one with that of the phase before too: a thread
    goes on as soon as all jobs are taken, so it has to :func:`wait` for those that it needs.
    """
    queues = [np.zeros(3 + end - first, np.int64) for _, first, end in phases]
    for queue, (_, first, end) in zip(queues, phases, strict=True):
        queue[:3] = first, end, first

    def work() -> None:
        for i, (run, _, _) in enumerate(phases):
            run(*queues[max(i - 1, 0) : i + 1][::-1])

    helpers = [_pool().submit(work) for _ in range(min(torch.get_num_threads(), most) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():  # one that has not started would find nothing left
            helper.result()


@inline
def take(queue: Pointer) -> int:
    """The next job's number, which no other thread gets; -1 if none is left."""
    job: int = _add(queue, 1)
    return job if job < queue[1] else -1


@inline
def finish(queue: Pointer, job: int) -> None:
    _add(queue + (3 + job - queue[2]), 1)


@inline
def wait(queue: Pointer, job: int) -> None:
    """Until a job that some thread has taken is finished. One that is not in the queue is."""
    while queue[2] <= job < queue[1] and not _read(queue + (3 + job - queue[2])):
        _nap(10)


_intrinsic: Any = intrinsic
# Microseconds. A thread that spun would hold up the others where there are more of them than cores.
_nap: Any = types.ExternalFunction("usleep", types.intc(types.uintc)) if os.name == "posix" else abs


@_intrinsic
def _add(_: Any, pointer: Any, amount: Any) -> Any:
    """Add atomically, and return what was there."""
    signature = types.int64(pointer, types.int64)
    return signature, lambda _, b, __, args: b.atomic_rmw("add", *args, "acq_rel")


@_intrinsic
def _read(_: Any, pointer: Any) -> Any:
    return types.int64(pointer), lambda _, b, __, args: b.load_atomic(*args, "acquire", 8)
