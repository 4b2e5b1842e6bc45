"""Sharing numbered jobs among threads, which take one after another without returning to Python.

A queue is [next job, end, first job, then for each job whether it is finished].
"""

import contextlib
import ctypes
import functools
import os
import struct
import threading
from collections.abc import Sequence
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import binding

from .compiler import SIGNATURE, Kernel
from .translation import Constants, Pointer, inline
from .values import INT, INT32, Value, cast, code, external

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
_FORKED = 0x40  # Linux's PF_FORKNOEXEC


def yielder(system: str) -> Any:
    """The system's function that lets another thread have the core."""
    if system == "nt":
        return ctypes.CDLL("kernel32").SwitchToThread
    return ctypes.CDLL(None).sched_yield


def _openmp() -> Any:
    """The way to torch's own threads on Linux. They spin after its work, and would slow others.

    A forked process cannot use them: OpenMP would wait for its parent's.
    """
    with contextlib.suppress(OSError, AttributeError):
        flags = int(Path("/proc/self/stat").read_bytes().rsplit(b")")[-1].split()[6])
        library = Path(torch.__file__).with_name("lib") / "libtorch_cpu.so"
        start = ctypes.CDLL(str(library)).GOMP_parallel
        start.argtypes = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint
        return None if flags & _FORKED else start
    return None


@functools.cache
def _pool() -> futures.Executor:
    return futures.ThreadPoolExecutor(1024, "torchbm3d")  # it starts only those that are needed


binding.add_symbol("torchbm3d_yield", ctypes.cast(yielder(os.name), ctypes.c_void_p).value)
_OPENMP = [_openmp()]
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_OPENMP.clear)
    os.register_at_fork(after_in_child=_pool.cache_clear)


class Phase(NamedTuple):
    """A kernel, its jobs, and its arguments after the two queues."""

    kernel: Kernel
    first: int
    end: int
    arguments: tuple[Any, ...]


def share(phases: Sequence[Phase], threads: int) -> None:
    """Run the phases in order, on up to so many threads.

    Each gets its queue and that of the phase before: a thread goes on as soon as all jobs are
    taken, so it has to :func:`wait` for those that it needs.
    """
    plan = bytearray(32)
    for kernel, first, end, arguments in phases:
        words = kernel.pack(arguments)
        plan += struct.pack("qq", kernel.address, len(words) // 8) + words
        plan += struct.pack("qqq", first, end, first) + bytes(8 * (end - first))
    table = np.frombuffer(plan, np.int64)
    words = _RUN.pack((table, len(table), threads))
    if threads > 1 and any(_OPENMP):
        # For a smaller team than torch's, OpenMP would end the other threads.
        _OPENMP[0](_RUN.address, words, torch.get_num_threads(), 0)
    else:
        _in_pool(words, threads, (table, phases))


def _in_pool(words: bytes, threads: int, held: object) -> None:
    """Each helper holds the arrays, as Ctrl-C may take the caller away."""

    def helper(seat: threading.Lock, _: object) -> None:
        if seat.acquire(blocking=False):
            run(words)
            seat.release()

    run, seats = _ENTRY(_RUN.address), [threading.Lock() for _ in range(threads - 1)]
    with contextlib.suppress(RuntimeError):  # no thread can start, or the main one has ended
        for seat in seats:
            _pool().submit(helper, seat, held)
    run(words)
    # Taken for good: even a submit that raised may have queued its helper, which must not run now.
    for seat in seats:
        seat.acquire()


def run_phases(c: Constants, _: Any, __: Any, plan: Pointer, length: int, threads: int) -> None:
    """What each thread runs. It reads no argument but the first, so OpenMP can call it.

    The plan is [threads so far, an empty queue], then [kernel, length, arguments, queue] for each.
    """
    thread, before, at = _add(plan, 1), plan + 1, 4
    while thread < threads and at < length:
        kernel = code.builder.inttoptr(plan[at].ir, SIGNATURE.as_pointer())
        queue = plan + (at + 2 + plan[at + 1])
        code.builder.call(kernel, [(plan + (at + 2)).ir, thread.ir, queue.ir, before.ir])
        before, at = queue, at + 5 + plan[at + 1] + queue[1] - queue[2]


_RUN = Kernel(run_phases)


@inline
def take(queue: Pointer) -> int:
    """The next job's number, which no other thread gets; -1 if none is left."""
    job: int = _add(queue, 1)
    return job if job < queue[1] else -1


def finish(queue: Pointer, job: int) -> None:
    _add(queue + (3 + job - queue[2]), 1)


@inline
def wait(queue: Pointer, job: int) -> None:
    """Until a job that some thread has taken is finished. One that is not in the queue is."""
    while queue[2] <= job < queue[1] and not _read(queue + (3 + job - queue[2])):
        external("torchbm3d_yield", INT32)  # there may be more threads than cores


def _add(pointer: Pointer, amount: int) -> Any:
    """Add atomically, and return what was there."""
    return Value(code.builder.atomic_rmw("add", pointer.ir, cast(amount, INT), "acq_rel"))


def _read(pointer: Pointer) -> Value:
    return Value(code.builder.load_atomic(pointer.ir, "acquire", 8, typ=INT))
