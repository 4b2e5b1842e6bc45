"""How an array is cut into blocks, and how a block gets its pixels and its halo."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.array.overlap import overlap

from ..tensors.geometry import Shape
from .reach import Reach

Chunks = tuple[Shape, ...]
Area = tuple[slice, ...]
# Values in a block, without its halo. Smaller chunks are merged, but not beyond the second figure.
FEWEST, MOST = 1 << 20, 1 << 24
# Chunks are also merged until they are this many halos wide.
HALOS = 3


class Grid:
    """Blocks of (B, C, *spatial), each with all the channels."""

    def __init__(self, chunks: Chunks, reach: Reach, masked: bool) -> None:
        self.reach, self.masked = reach, masked
        self.depth = [n + p - 1 + reach.gaps * masked for n, p in zip(*reach[:2], strict=True)]
        planes, root = max(max(chunks[0]), 1) * sum(chunks[1]), 1 / len(self.depth)
        least, most = (round((values / planes) ** root) for values in (FEWEST, MOST))
        sides = [
            max(least, min(HALOS * far, most), depth, 1)
            for far, depth in zip(reach.far, self.depth, strict=True)
        ]
        spatial = list(map(_merged, chunks[2:], sides, self.depth))
        # Merging planes into a slab, say, would make a block far larger than a chunk.
        if planes * math.prod(map(max, spatial)) > max(MOST, math.prod(map(max, chunks))):
            spatial = [_split(c, 2 * side) for c, side in zip(spatial, sides, strict=True)]
        self.chunks = (chunks[0], (sum(chunks[1]),), *spatial)
        self.edges = [(0, *accumulate(sizes)) for sizes in self.chunks]
        self.shape, self.counts = tuple(map(sum, chunks)), tuple(map(len, self.chunks))

    def own(self, index: Shape) -> Area:
        """The part of the array that a block answers for."""
        return tuple(slice(e[i], e[i + 1]) for e, i in zip(self.edges, index, strict=True))

    def held(self, index: Shape) -> Area:
        """That, and the halo that is read with it."""
        return self._grown(index, 0, (1,) * len(self.depth))

    def needed(self, index: Shape, gaps: bool) -> Area:
        """As much of that as is filtered. It starts on the array's own grid of references."""
        return self._grown(index, self.reach.gaps * (self.masked and not gaps), self.reach.period)

    def _grown(self, index: Shape, spare: int, period: Shape) -> Area:
        samples, channels, *spatial = self.own(index)
        grown = []
        for part, depth, step, n in zip(spatial, self.depth, period, self.shape[2:], strict=True):
            start = (part.start - depth + spare + step - 1) // step * step
            grown.append(slice(max(start, 0), min(part.stop + depth - spare, n)))
        return (samples, channels, *grown)


def within(inner: Area, outer: Area) -> Area:
    """``inner``, counted from the start of ``outer``."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)


def _merged(sizes: Shape, side: int, depth: int) -> Shape:
    merged = [0]
    for size in sizes:
        if merged[-1] >= side:
            merged.append(0)
        merged[-1] += size
    # Dask takes a halo from the next chunk alone.
    short = merged[-1] < max(depth, side // 2)
    return (*merged[:-2], sum(merged[-2:])) if short else tuple(merged)


def _split(sizes: Shape, side: int) -> Shape:
    parts = [(size, max(size // side, 1)) for size in sizes]
    return tuple((size + i) // count for size, count in parts for i in range(count))


@dataclass(frozen=True)
class Pixels:
    """A Dask array or a store, and its chunks.

    Dask keeps a chunk until all its neighbours are done, and the number that wait grows with the
    array. So where the pixels only have to be read, each block reads its own halo.
    """

    array: Any
    chunks: Chunks

    @classmethod
    def of(cls, array: Any) -> "Pixels":
        """Of anything that ``dask.array.asarray`` takes."""
        if isinstance(array, np.memmap):  # Dask would copy all of it
            return cls(array, normalize_chunks("auto", array.shape, dtype=array.dtype))
        array = da.asarray(array)
        store, views = _stored(array)
        # Other stores may have been given a lock, which reading past Dask would ignore.
        bare = not views and type(store).__module__.split(".")[0] in ("zarr", "h5py")
        return cls(store if bare else array, array.chunks)

    @property
    def shape(self) -> Shape:
        """With the axes that were added."""
        return tuple(map(sum, self.chunks))

    @property
    def dtype(self) -> np.dtype:
        """Of the pixels."""
        return np.dtype(self.array.dtype)

    def with_axes(self, count: int) -> "Pixels":
        """With so many axes, of which the first are new."""
        return replace(self, chunks=((1,),) * (count - len(self.chunks)) + self.chunks)

    def blocks(self, grid: Grid) -> da.Array:
        """An array whose chunks are what each block holds, broadcast if need be."""
        depth = [0, 0, *(d * (n > 1) for d, n in zip(grid.depth, grid.counts[2:], strict=True))]
        lazy = isinstance(self.array, da.Array)
        if not lazy or (any(depth) and _stored(self.array)[0] is not None):
            held: da.Array = da.map_blocks(
                _read,
                store=dask.delayed(_Store(self.array, grid), traverse=False),
                chunks=grid.chunks,
                dtype=self.dtype,
                meta=np.empty((0,) * len(grid.shape), self.dtype),
            )
            return held
        added = (None,) * (len(self.chunks) - self.array.ndim)
        array = da.broadcast_to(self.array[added], grid.shape)
        held = array.rechunk(grid.chunks, method="tasks")
        if any(depth):
            held = overlap(held, dict(enumerate(depth)), boundary="none", allow_rechunk=False)
        return held


def _stored(array: da.Array) -> tuple[Any, list[str]]:
    """The store, and the views of it, if that is all that the array is; else None."""
    graph: Any = array.__dask_graph__()
    for name in graph.layers:
        if f"original-{name}" in graph.layers:
            views = [view for view in graph.layers if view not in (name, f"original-{name}")]
            if all(view.startswith(("getitem-", "astype-", "transpose-")) for view in views):
                return graph[f"original-{name}"], views
    return None, []


class _Store(NamedTuple):
    array: Any
    grid: Grid


def _read(*, store: _Store, block_id: Shape = ()) -> np.ndarray:
    area, shape = store.grid.held(block_id), store.array.shape
    parts = zip(area[len(area) - len(shape) :], shape, strict=True)
    block = store.array[tuple(part if n > 1 else slice(1) for part, n in parts)]
    block = block.compute(scheduler="synchronous") if isinstance(block, da.Array) else block
    return np.broadcast_to(block, [part.stop - part.start for part in area])
