"""Denoising block by block, for arrays that do not fit in memory. Needs the "distributed" extra."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .models import Denoiser, Noise, estimation, inputs
from .models.base import Facts
from .models.description import RADIUS
from .models.filtering import Settled
from .models.functional import from_numpy
from .stages import pyramid
from .stages.geometry import Shape, last_axes
from .stages.survey import as_tiles, tile_pixels, tile_size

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
    """How many pixels beyond a block, along each spatial axis, its result depends on.

    For a model that estimates its noise, it allows for noise that is filtered at two scales.
    """
    return _reach(model, _may_halve(model))


def _may_halve(model: Denoiser) -> bool:
    if isinstance(model.sigma, Noise):
        return _halves(model.sigma)
    return model.sigma is None or hasattr(model, "lags")


def _halves(noise: Noise) -> bool:
    return noise.lags is not None and bool(pyramid.coarse_share(noise.lags).any())


def _reach(model: Denoiser, halves: bool) -> Shape:
    steps = list(model.steps)[: None if model.wiener else 1]
    reach = [sum(each) for each in zip(*(step.reach for step in steps), strict=True)]
    if halves:
        pairs = zip(reach, steps[0].reach, strict=True)
        reach = [max(whole, 2 * first) + pyramid.REACH for whole, first in pairs]
    sigma = model.sigma
    even = isinstance(sigma, float) or (isinstance(sigma, Tensor) and sigma.numel() == 1)
    return tuple(n + RADIUS * (not even) for n in reach)


def denoise_blocks(array: Any, model: Denoiser) -> da.Array:
    """A lazy array that equals ``model(array)`` to rounding, whatever the chunks.

    The noise, its units and the data's range are settled once, in a first pass over the array.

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
    settled = _first_pass(x, model, worker_model, batched=not added)

    # A block's references must fall on those of the whole array, in every step.
    period = [
        math.lcm(*steps) * (1 + _may_halve(model))
        for steps in zip(*(step.layout.step for step in model.steps), strict=True)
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


def estimate_blockwise(x: da.Array) -> list[Noise]:
    """What ``estimate_noise`` gives for each chunk of samples of (B, C, *spatial)."""
    size, colour = tile_size(x.shape[2:]), x.shape[1] == 3 and x.dtype.kind != "c"
    found = _lattice(x).map_blocks(
        lambda lattice: _boxed(estimation.estimate(_tiles(lattice, size), None, colour), x.ndim),
        chunks=(1,) * x.ndim,
        meta=np.empty((0,) * x.ndim, object),
    )
    return list(found.compute().flat)


def _lattice(x: da.Array) -> da.Array:
    """The pixels that a direct call would sample, in one chunk for each chunk of samples."""
    for axis, pixels in enumerate(tile_pixels(x.shape[2:]), 2):
        x = da.take(x, pixels.numpy(), axis)
    whole: da.Array = x.rechunk(dict.fromkeys(range(1, x.ndim), -1))
    return whole


def _tiles(lattice: np.ndarray, size: Shape) -> Tensor:
    return as_tiles(inputs.to_real(from_numpy(np.asarray(lattice))), size)


def _boxed(value: object, ndim: int) -> np.ndarray:
    box = np.empty((1,) * ndim, object)
    box[(0,) * ndim] = value
    return box


def _first_pass(x: da.Array, model: Denoiser, worker_model: Any, batched: bool) -> da.Array:
    """One :class:`Settled` for each chunk of samples, as an array of objects."""
    parts, axes = (x.real, x.imag) if x.dtype.kind == "c" else (x,), tuple(range(1, x.ndim))
    bounds = [bound(axes, keepdims=True) for part in parts for bound in (part.min, part.max)]
    # A misshapen sigma should not wait for the first pass to be found.
    empty = from_numpy(np.empty((0, 1), x.dtype))
    given = model._given(None, x.shape, empty.dtype, inputs.to_real(empty), batched)
    settled: da.Array = da.map_blocks(
        _settle,
        da.concatenate(bounds, 1).rechunk({1: -1}),
        (x[:, 1:] == x[:, :1]).all(axes, keepdims=True) if x.shape[1] == 3 else None,
        _lattice(x) if model._needs_tiles(given) else None,
        model=worker_model,
        shape=x.shape,
        kind=empty.dtype,
        batched=batched,
        edges=np.cumsum((0, *x.chunks[0])).tolist(),
        chunks=(1,) * x.ndim,
        meta=np.empty((0,) * x.ndim, object),
    )
    return settled


@torch.no_grad()
def _settle(
    bounds: np.ndarray,
    grey: np.ndarray | None,
    lattice: np.ndarray | None,
    *,
    model: Denoiser,
    shape: Shape,
    kind: torch.dtype,
    batched: bool,
    edges: list[int],
    block_id: Shape = (),
) -> np.ndarray:
    device = next(model.buffers()).device
    span = inputs.extremes(inputs.to_real(from_numpy(bounds)).to(device))
    facts = Facts(
        (len(bounds), shape[1] * (1 + kind.is_complex), *shape[2:]),
        span,
        None if grey is None else torch.tensor(grey, device=device).flatten(),
        None if lattice is None else _tiles(lattice, tile_size(shape[2:])).to(device),
    )
    given = model._given(None, shape, kind, span.low, batched)
    given = None if given is None else given[edges[block_id[0]] : edges[block_id[0] + 1]]
    return _boxed(model._settle(given, kind, facts), len(shape))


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
    known: Settled = settled.item()
    # Noise that turned out to need one scale also needs less of the halo.
    reach = _reach(model, _halves(known.noise))
    origin, needed, own, area = [], [], [], []
    for axis, (index, edge, grid) in enumerate(zip(block_id[2:], edges, period, strict=True)):
        first = max(edge[index] - depth[axis], 0)
        start = max(edge[index] - reach[axis], 0) // grid * grid
        end = min(edge[index + 1] + reach[axis] + grid, first + block.shape[2 + axis])
        origin.append(start)
        area.append(slice(start, end))
        needed.append(slice(start - first, end - first))
        own.append(slice(edge[index] - start, edge[index + 1] - start))
    if (places := known.noise.places) is not None:
        area = [part if n > 1 else slice(1) for part, n in zip(area, places.shape[2:], strict=True)]
        known = known._replace(
            noise=dataclasses.replace(known.noise, places=places[last_axes(area)])
        )
    x = from_numpy(np.asarray(block[last_axes(needed)])).to(next(model.buffers()).device)
    y = model._run(x, settled=known, origin=tuple(origin))
    return y[last_axes(own)].cpu().numpy().astype(block.dtype)
