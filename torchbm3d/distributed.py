"""Denoising block by block, for arrays that do not fit in memory. Needs the "distributed" extra."""

import copy
import math
from typing import Any

import numpy as np
import torch

from .models import Denoiser, inputs
from .models.functional import from_numpy
from .stages.estimation import block_shape, block_starts
from .stages.geometry import Shape, last_axes

try:
    import dask
    import dask.array as da
    from dask.array.overlap import ensure_minimum_chunksize, overlap
    from dask.graph_manipulation import bind
except ImportError as error:
    raise ImportError(
        "torchbm3d.distributed needs Dask: install the 'distributed' extra"
    ) from error

__all__ = ["denoise_blocks", "halo"]


def halo(model: Denoiser) -> Shape:
    """How many pixels beyond a block, along each spatial axis, its result depends on."""
    steps = list(model.steps)[: None if model.wiener else 1]
    return tuple(map(sum, zip(*(step.reach for step in steps), strict=True)))


def denoise_blocks(array: Any, model: Denoiser) -> da.Array:
    """A lazy array that equals ``model(array)`` to rounding, whatever the chunks.

    Sigma, its units and the data's range are settled once, in a first pass over the array.

    Args:
        array: A Dask array, or anything that ``dask.array.asarray`` takes, in one of the model's
            shapes. A stack of slices for a 2-D model is a batch: pass ``stack[:, None]``.
        model: Any of the four models, on the device that the workers should use.
    """
    if not isinstance(model, Denoiser):
        raise TypeError(
            f"expected BM3D, GBM3D, BM4D or GaussianThresholdBM3D, got {type(model).__name__}"
        )
    array = da.asarray(array)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"expected an array of numbers, got {array.dtype}")
    if math.isnan(array.size):
        raise ValueError("the array's chunk sizes are unknown; call compute_chunk_sizes() first")
    added = len(inputs.batched_shape(array.shape, model.ndim)) - array.ndim
    if added == 1 and array.shape[0] > 64:
        raise ValueError(
            f"{array.shape} would be {array.shape[0]} channels, all held in every block; pass "
            "array[:, None] for a stack of slices, or array[None] if they are channels"
        )
    x, model = array[(None,) * added], copy.deepcopy(model)
    model.progress = False
    worker_model = dask.delayed(model, traverse=False)
    settled = _settle(x, model, worker_model, batched=not added)

    # A block's references must fall on those of the whole array, in every step.
    period = [
        math.lcm(*steps) for steps in zip(*(step.layout.step for step in model.steps), strict=True)
    ]
    chunks, depth = [x.chunks[0], (x.shape[1],)], {0: 0, 1: 0}
    for axis, (reach, grid) in enumerate(zip(halo(model), period, strict=True), 2):
        needed = reach + grid - 1
        chunks.append(ensure_minimum_chunksize(min(needed, x.shape[axis]), x.chunks[axis]))
        depth[axis] = needed if len(chunks[-1]) > 1 else 0
    # Reading the chunks again after the first pass spares the workers from holding them all.
    blocks = overlap(
        bind(x, settled).rechunk(tuple(chunks)), depth, boundary="none", allow_rechunk=False
    )
    result = da.map_blocks(
        _denoise_block,
        blocks,
        settled,
        model=worker_model,
        edges=[np.cumsum((0, *c)).tolist() for c in chunks[2:]],
        depth=list(depth.values())[2:],
        period=period,
        chunks=tuple(chunks),
        dtype=array.dtype,
        meta=np.empty((0,) * x.ndim, array.dtype),
    )
    restored: da.Array = result[(0,) * added].rechunk(array.chunks)
    return restored


def estimate_blockwise(x: da.Array) -> da.Array:
    """(B,) what ``estimate_sigma`` gives for (B, C, *spatial), from the same sampled blocks."""
    shape = x.shape[2:]
    for axis, (size, starts) in enumerate(
        zip(block_shape(shape), block_starts(shape), strict=True), 2
    ):
        x = da.take(x, np.add.outer(starts, np.arange(size)).ravel(), axis)
    x = x.rechunk(dict.fromkeys(range(1, x.ndim), -1))
    sigma: da.Array = x.map_blocks(
        _estimate, block_shape(shape), drop_axis=range(1, x.ndim), meta=np.empty(0)
    )
    return sigma


def _estimate(lattice: np.ndarray, block: Shape) -> np.ndarray:
    x = inputs.to_real(from_numpy(lattice))
    for axis, size in enumerate(block, 2):
        x = x.unfold(axis, size, size)
    return inputs.estimate_blocks(x.flatten(1, len(block) + 1)).double().numpy()


def _settle(x: da.Array, model: Denoiser, worker_model: Any, batched: bool) -> da.Array:
    """Each sample's least and greatest value and its sigmas, as (B, 2 + real channels, 1, ...)."""
    parts, axes = (x.real, x.imag) if x.dtype.kind == "c" else (x,), tuple(range(1, x.ndim))
    bounds = da.stack([bound for part in parts for bound in (part.min(axes), part.max(axes))], 1)
    if model.sigma is not None:  # a misshapen sigma should not wait for the first pass to be found
        inputs.sigma_table(model.sigma, x.shape, torch.zeros(()), batched)
    estimate = estimate_blockwise(x) if model.sigma is None else None
    table = dask.delayed(_sigma_and_range)(worker_model, bounds, estimate, x.shape, batched)
    columns = da.from_delayed(table, (len(x), 2 + x.shape[1] * len(parts)), float)
    spread: da.Array = columns.rechunk((x.chunks[0], -1))[(..., *(None,) * model.ndim)]
    return spread


@torch.no_grad()
def _sigma_and_range(
    model: Denoiser, bounds: np.ndarray, estimate: np.ndarray | None, shape: Shape, batched: bool
) -> np.ndarray:
    values = from_numpy(bounds)
    span = inputs.extremes(inputs.to_real(values))
    dtype = values.dtype.to_complex() if bounds.shape[1] == 4 else values.dtype
    sigma = model._settle(None, shape, dtype, span, batched, lambda: torch.tensor(estimate))
    return torch.column_stack([column.double() for column in (*span, sigma)]).numpy()


@torch.no_grad()
def _denoise_block(
    block: np.ndarray,
    settled: np.ndarray,
    *,
    model: Denoiser,
    edges: list[list[int]],
    depth: list[int],
    period: list[int],
    block_id: Shape = (),
) -> np.ndarray:
    origin, aligned, own = [], [], []
    for index, edge, margin, grid in zip(block_id[2:], edges, depth, period, strict=True):
        first = max(edge[index] - margin, 0)
        origin.append(first + -first % grid)
        aligned.append(slice(origin[-1] - first, None))
        own.append(slice(edge[index] - origin[-1], edge[index + 1] - origin[-1]))
    x = from_numpy(np.asarray(block[last_axes(aligned)])).to(next(model.buffers()).device)
    table = torch.tensor(settled).flatten(1).to(inputs.to_real(x[:0]).dtype).to(x.device)
    y = model._run(
        x, table[:, 2:], span=inputs.Extremes(table[:, 0], table[:, 1]), origin=tuple(origin)
    )
    return y[last_axes(own)].cpu().numpy().astype(block.dtype)
