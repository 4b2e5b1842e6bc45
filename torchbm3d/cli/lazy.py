"""A Zarr array's samples, denoised in blocks. Dask's own reshaping would join chunks."""

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from ..distributed.grid import Pixels
from ..distributed.passes import in_blocks
from ..estimation.statistics import Listener
from ..io.image import FileError
from .samples import Samples


class Arranged:
    """A stored array as (B, C, *spatial). Its samples are chunked as its last batch axis is."""

    def __init__(self, array: Any, samples: Samples) -> None:
        self.array, self.samples = array, samples
        self.shape, self.dtype = samples.shape, array.dtype
        stored, batch = da.empty(array.shape, chunks=array.chunks).chunks, samples.batch
        self.batch = [(1,) * array.shape[i] for i in batch[:-1]] + [stored[i] for i in batch[-1:]]
        repeats = math.prod(array.shape[i] for i in batch[:-1])
        spatial = ((1,), *(stored[i] for i in samples.spatial))[2 - len(self.shape) :]
        self.chunks = (self.batch[-1] * repeats if batch else (1,), self.shape[1:2], *spatial)

    def __getitem__(self, area: tuple[slice, ...]) -> np.ndarray:
        parts = [range(*part.indices(n)) for part, n in zip(area, self.shape, strict=True)]
        samples, index = self.samples, [slice(None)] * self.array.ndim
        first = np.unravel_index(parts[0].start, [n for _, n in samples.batch_axes] or [1])
        for axis, start in zip(samples.batch, map(int, first), strict=False):
            index[axis] = slice(start, start + (len(parts[0]) if axis == samples.batch[-1] else 1))
        for axis, part in zip(samples.spatial[::-1], area[::-1], strict=False):
            index[axis] = part
        try:
            block = np.asarray(self.array[tuple(index)])
        except Exception as error:  # each codec has errors of its own
            raise FileError("one of its chunks is damaged, or cannot be read") from error
        return block.transpose(samples.order).reshape([*map(len, parts)])

    def restored(self, result: da.Array) -> da.Array:
        """With the file's axes again, block for block."""
        samples, name = self.samples, f"restored-{result.name}"
        colour = len(samples.order) - len(samples.batch) - len(samples.spatial)
        spatial = result.chunks[-len(samples.spatial) :]
        chunks = (*self.batch, *result.chunks[1 : 1 + colour], *spatial)
        graph = {}
        indices = np.ndindex(result.numblocks), np.ndindex(*map(len, chunks))
        for old, new in zip(*indices, strict=True):
            shape = [sizes[i] for sizes, i in zip(chunks, new, strict=True)]
            graph[name, *new] = (np.reshape, (result.name, *old), shape)
        layers = HighLevelGraph.from_collections(name, graph, dependencies=[result])  # type: ignore[arg-type, list-item]
        array = da.Array(layers, name, chunks, dtype=self.dtype)
        restored: da.Array = array.transpose(np.argsort(samples.order).tolist())
        return restored


def denoised(
    array: Any,
    samples: Samples,
    model: Any,
    mask: Callable[[np.ndarray], np.ndarray],
    listener: Listener,
) -> da.Array:
    """The result, which is computed as it is written."""
    arranged = Arranged(array, samples)
    result = in_blocks(Pixels(arranged, arranged.chunks), model, mask, True, listener)
    return arranged.restored(result)
