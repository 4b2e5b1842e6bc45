"""The passes over an array: one for each statistic of the whole, and a lazy one for the result."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import torch
from torch import Tensor

from ..estimation.statistics import Listener
from ..models import Denoiser
from ..noise import Bayer
from ..noise.wrapper import Wrapper
from ..pipeline import inputs
from ..pipeline.inputs import from_numpy
from ..pipeline.options import CallOptions
from ..tensors.geometry import Shape
from .grid import Grid, Pixels, within
from .reach import Filtering, layers, reach_of
from .standin import Block, Rehearsal, Unanswered

Mask = Pixels | Callable[[np.ndarray], np.ndarray] | None


class Progress(NamedTuple):
    """How far the call on one chunk of samples has come."""

    answers: list[Any] | None
    calls: list[Filtering]  # of the innermost model, so far
    done: bool


@dataclass(frozen=True)
class Job:
    """What every task of a pass is given."""

    model: Denoiser | Wrapper
    options: CallOptions
    dtype: np.dtype
    rule: Callable[[np.ndarray], np.ndarray] | None  # makes a block's mask
    listener: Listener | None
    grid: Grid

    def call(self, x: np.ndarray, valid: np.ndarray | None, samples: slice, stats: Block) -> Tensor:
        """The model on a block."""
        sigma: Any = self.options.sigma
        sigma = None if sigma is None else sigma[samples]
        options = replace(self.options, sigma=sigma, stats=stats)
        masked = {} if valid is None else {"mask": valid}  # a subclass need not take one
        with torch.no_grad():
            y: Tensor = self.model(from_numpy(x, _device(self.model)), options, **masked)
        return y


def in_blocks(
    x: Pixels,
    model: Denoiser | Wrapper,
    mask: Mask,
    batched: bool = True,
    listener: Listener | None = None,
) -> da.Array:
    """The lazy result for (B, C, *spatial), in the chunks in which it is computed."""
    if not x.shape[0]:
        return da.zeros(x.shape, dtype=x.dtype, chunks=x.chunks)

    def grid(calls: list[Filtering] | None) -> Grid:
        return Grid(x.chunks, reach_of(model, calls), mask is not None)

    rule = mask if callable(mask) else None
    job = Job(model, _options(model, x, batched), x.dtype, rule, listener, grid(None))
    # A block that holds all of its samples answers its own questions.
    states = [Progress(None, [], True)] * len(x.chunks[0])
    if max(job.grid.counts[2:]) > 1:
        states = [_advance(job, 0, [], None)] * len(states)
    while not states[0].done:
        job = replace(job, grid=grid(_most(states)))
        shares = _each_block(_share, x, mask, job, states, (1,) * len(x.shape), object)
        shares = shares.rechunk((1, *shares.shape[1:]), method="tasks")
        # Computed now: in one graph with the next pass, Dask would keep every chunk for it.
        decided = _mapped(_decide, [shares], job, states, (1,) * shares.ndim, object)
        states = list(decided.compute().flat)
    job = replace(job, grid=grid(_most(states) or None))
    return _each_block(_denoise, x, mask, job, states, job.grid.chunks, x.dtype)


def _device(model: Denoiser | Wrapper) -> torch.device:
    return next(model.buffers()).device


def _options(model: Denoiser | Wrapper, x: Pixels, batched: bool) -> CallOptions:
    """With the sigma that a direct call would use, laid out so that samples can be taken of it."""
    (wrappers, inner), shape = layers(model), x.shape
    wrappers = [wrapper for wrapper in wrappers if not wrapper.passes_on]
    while wrappers and isinstance(wrappers[0], Bayer):  # the sigma within it is that of the planes
        wrappers, batched = wrappers[1:], True
        shape = (shape[0], 4, *((n + 1) // 2 for n in shape[2:]))
    options = wrappers[0]._options() if wrappers else CallOptions.of(inner)
    if wrappers and not wrappers[0].takes_sigma:
        return replace(options, sigma=None)
    empty = from_numpy(np.empty((0, 1), x.dtype))
    with torch.no_grad():
        like = inputs.to_real(empty).to(_device(inner))
        return options.fitted(shape, empty.dtype, like, batched)


def _most(states: list[Progress]) -> list[Filtering]:
    """For each call of the innermost model, the most that any sample needs."""
    calls = zip(*(state.calls for state in states), strict=True)
    return [Filtering(*map(any, zip(*call, strict=True))) for call in calls]


def _each_block(
    task: Any, x: Pixels, mask: Mask, job: Job, states: list[Progress], chunks: Any, dtype: Any
) -> da.Array:
    valid = mask.blocks(job.grid) if isinstance(mask, Pixels) else None
    return _mapped(task, [x.blocks(job.grid), valid], job, states, chunks, dtype)


def _mapped(
    task: Any, arrays: list[Any], job: Job, states: list[Progress], chunks: Any, dtype: Any
) -> da.Array:
    boxes = np.fromiter(states, object, len(states)).reshape(-1, *(1,) * (len(chunks) - 1))
    result: da.Array = da.map_blocks(
        task,
        *arrays,
        da.from_array(boxes, chunks=1, name=False),
        job=dask.delayed(job, traverse=False),
        chunks=chunks,
        dtype=dtype,
        meta=np.empty((0,) * len(chunks), dtype),
    )
    return result


def _boxed(value: Any, ndim: int) -> np.ndarray:
    return np.fromiter([value], object, 1).reshape((1,) * ndim)


def _denoise(
    x: np.ndarray, valid: np.ndarray | None, box: np.ndarray, *, job: Job, block_id: Shape = ()
) -> np.ndarray:
    grid, state = job.grid, box.item()
    valid = valid if job.rule is None else job.rule(x)
    area = grid.needed(block_id, gaps=valid is not None and not valid.all())
    own, part = grid.own(block_id), within(area, grid.held(block_id))
    answers = None if state.answers is None else iter(state.answers)
    listener = job.listener if state.done and not any(block_id[1:]) else None
    stats = Block(grid.shape[2:], area[2:], own[2:], answers, listener)
    y = job.call(np.asarray(x[part]), None if valid is None else valid[part], own[0], stats)
    return y[within(own, area)].cpu().numpy().astype(x.dtype)


def _share(
    x: np.ndarray, valid: np.ndarray | None, box: np.ndarray, *, job: Job, block_id: Shape = ()
) -> np.ndarray:
    try:
        _denoise(x, valid, box, job=job, block_id=block_id)
    except Unanswered as question:
        return _boxed(question.args[0], x.ndim)
    raise RuntimeError("the model does not do the same in every block, so it cannot run in blocks")


def _decide(shares: np.ndarray, box: np.ndarray, *, job: Job, block_id: Shape = ()) -> np.ndarray:
    return _boxed(_advance(job, block_id[0], box.item().answers, list(shares.flat)), box.ndim)


def _advance(job: Job, chunk: int, answers: list[Any], shares: list[Any] | None) -> Progress:
    stats, done = Rehearsal(job.grid.shape[2:], answers, shares), False
    samples, channels, *_ = job.grid.own((chunk, *(0,) * (len(job.grid.shape) - 1)))
    x = np.zeros([part.stop - part.start for part in (samples, channels, *stats.area)], job.dtype)
    with contextlib.suppress(Unanswered):
        job.call(x, np.ones(x.shape, bool) if job.grid.masked else None, samples, stats)
        done = True
    return Progress(stats.decided, stats.calls, done)
