"""Denoising block by block, for arrays that do not fit in memory. Needs the "distributed" extra."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .backends import Call
from .backends.tiling import reach
from .models import Denoiser, Noise, inputs
from .models.base import plan_of
from .models.description import RADIUS
from .models.estimation import Facts
from .models.functional import from_numpy
from .models.known import Known, fitted, needs_tiles, settle, told
from .stages import fusion, pyramid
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
    return model.sigma is None or model.lags is not None


def _halves(noise: Noise) -> bool:
    return noise.lags is not None and bool(pyramid.coarse_share(noise.lags).any())


def _reach(model: Denoiser, halves: bool) -> Shape:
    steps, _, fused = plan_of(model, Call())
    far = [sum(each) for each in zip(*map(reach, steps), strict=True)]
    if halves:
        far = [max(n, 2 * m) + pyramid.REACH for n, m in zip(far, reach(steps[0]), strict=True)]
    sigma = model.sigma
    even = isinstance(sigma, float) or (isinstance(sigma, Tensor) and sigma.numel() == 1)
    return tuple(n + RADIUS * (not even) + fusion.REACH * (fused is not None) for n in far)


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
    x, model = array[(None,) * added], copy.deepcopy(model)  # later changes to it do not count
    known = first_pass(x, model, batched=not added)
    # Reading the chunks again after the first pass spares the workers from holding them all.
    result = second_pass(bind(x, known), model, known)
    restored: da.Array = result[(0,) * added].rechunk(array.chunks)
    return restored


def first_pass(x: da.Array, model: Denoiser, batched: bool = True) -> da.Array:
    """One settled :class:`Known` for each chunk of samples of (B, C, *spatial), as objects."""
    parts, axes = (x.real, x.imag) if x.dtype.kind == "c" else (x,), tuple(range(1, x.ndim))
    bounds = [bound(axes, keepdims=True) for part in parts for bound in (part.min, part.max)]
    empty = from_numpy(np.empty((0, 1), x.dtype))
    like = inputs.to_real(empty).to(next(model.buffers()).device)
    with torch.no_grad():
        known = fitted(told(model), x.shape, empty.dtype, like, batched)
    lattice = None
    if needs_tiles(known):  # the pixels that a direct call would sample
        lattice = x
        for axis, pixels in enumerate(tile_pixels(x.shape[2:]), 2):
            lattice = da.take(lattice, pixels.numpy(), axis)
        lattice = lattice.rechunk(dict.fromkeys(axes, -1))
    settled: da.Array = da.map_blocks(
        _settle,
        da.concatenate(bounds, 1).rechunk({1: -1}),
        (x[:, 1:] == x[:, :1]).all(axes, keepdims=True) if x.shape[1] == 3 else None,
        lattice,
        start=dask.delayed((known, empty.dtype, like.device), traverse=False),
        shape=x.shape,
        edges=np.cumsum((0, *x.chunks[0])).tolist(),
        chunks=(1,) * x.ndim,
        meta=np.empty((0,) * x.ndim, object),
    )
    return settled


def second_pass(x: da.Array, model: Denoiser, known: da.Array) -> da.Array:
    """The estimate, from what :func:`first_pass` found."""
    # A block's references must fall on those of the whole array, in every step.
    strides = zip(*(step.layout.step for step in model.steps), strict=True)
    cell = 1 if model.fusion is None else fusion.PERIOD
    period = [math.lcm(*each, cell) * (1 + _may_halve(model)) for each in strides]
    chunks, depth = [x.chunks[0], (x.shape[1],)], {0: 0, 1: 0}
    for axis, (far, grid) in enumerate(zip(halo(model), period, strict=True), 2):
        needed = far + grid - 1
        chunks.append(ensure_minimum_chunksize(min(needed, x.shape[axis]), x.chunks[axis]))
        depth[axis] = needed if len(chunks[-1]) > 1 else 0
    result: da.Array = da.map_blocks(
        _denoise_block,
        overlap(x.rechunk(tuple(chunks)), depth, boundary="none", allow_rechunk=False),
        known,
        model=dask.delayed(model, traverse=False),
        edges=[np.cumsum((0, *c)).tolist() for c in chunks[2:]],
        depth=list(depth.values())[2:],
        period=period,
        chunks=tuple(chunks),
        dtype=x.dtype,
        meta=np.empty((0,) * x.ndim, x.dtype),
    )
    return result


@torch.no_grad()
def _settle(
    bounds: np.ndarray,
    grey: np.ndarray | None,
    lattice: np.ndarray | None,
    *,
    start: tuple[Any, torch.dtype, torch.device],
    shape: Shape,
    edges: list[int],
    block_id: Shape = (),
) -> np.ndarray:
    (known, dtype, device), tiles = start, None
    if lattice is not None:
        pixels = inputs.to_real(from_numpy(np.asarray(lattice)))
        tiles = as_tiles(pixels, tile_size(shape[2:])).to(device)
    facts = Facts(
        (len(bounds), shape[1] * (1 + dtype.is_complex), *shape[2:]),
        inputs.extremes(inputs.to_real(from_numpy(bounds)).to(device)),
        None if grey is None else torch.tensor(grey, device=device).flatten(),
        tiles,
    )
    if known.sigma is not None:
        known = replace(known, sigma=known.sigma[edges[block_id[0]] : edges[block_id[0] + 1]])
    return np.full((1,) * len(shape), settle(known, facts, dtype), object)


@torch.no_grad()
def _denoise_block(
    block: np.ndarray,
    box: np.ndarray,
    *,
    model: Denoiser,
    edges: list[list[int]],
    depth: list[int],
    period: list[int],
    block_id: Shape = (),
) -> np.ndarray:
    known: Known = box.item()
    assert known.settled is not None
    noise = known.settled.noise
    # Noise that turned out to need one scale also needs less of the halo.
    far = _reach(model, _halves(noise))
    area, needed, own = [], [], []
    for axis, (index, edge, grid) in enumerate(zip(block_id[2:], edges, period, strict=True)):
        first = max(edge[index] - depth[axis], 0)
        start = max(edge[index] - far[axis], 0) // grid * grid
        end = min(edge[index + 1] + far[axis] + grid, first + block.shape[2 + axis])
        area.append(slice(start, end))
        needed.append(slice(start - first, end - first))
        own.append(slice(edge[index] - start, edge[index + 1] - start))
    if noise.places is not None:
        sizes = zip(area, noise.places.shape[2:], strict=True)
        places = noise.places[last_axes(part if n > 1 else slice(1) for part, n in sizes)]
        noise = replace(noise, places=places)
    origin = tuple(part.start for part in area)
    known = replace(known, settled=known.settled._replace(noise=noise), origin=origin)
    x = from_numpy(np.asarray(block[last_axes(needed)]))
    y: Tensor = model(x.to(noise.levels.device), known)
    return y[last_axes(own)].cpu().numpy().astype(block.dtype)
