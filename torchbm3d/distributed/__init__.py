"""Denoising block by block, for arrays that do not fit in memory. Needs the "distributed" extra."""

import copy
import math
from typing import Any

from ..models import Denoiser
from ..noise.wrapper import Wrapper
from ..pipeline import inputs
from .reach import halo, layers

try:
    import dask.array as da

    from .grid import Pixels
    from .passes import in_blocks
except ImportError as error:
    raise ImportError(
        "torchbm3d.distributed needs Dask: install the 'distributed' extra"
    ) from error

__all__ = ["denoise_blocks", "halo"]


def denoise_blocks(array: Any, model: Denoiser | Wrapper, *, mask: Any = None) -> da.Array:
    """A lazy array that equals ``model(array, mask=mask)`` to rounding, whatever the chunks.

    What depends on all of the array, such as its range and its noise, is settled in passes over it
    before this returns.

    Args:
        array: A Dask array, or anything that ``dask.array.asarray`` takes, in one of the model's
            shapes. A stack of slices for a 2-D model is a batch: pass ``stack[:, None]``.
        model: Any model but VBM3D, or a noise model around one, on the device that the workers
            should use.
        mask: Booleans that broadcast to ``array``, False where pixels are to be left alone. Or a
            function that gives them pixel by pixel, such as ``numpy.isfinite``.
    """
    ndim, x = layers(model)[1].ndim, Pixels.of(array)
    if x.dtype.kind not in "iufc":
        raise TypeError(f"expected an array of numbers, got {x.dtype}")
    if math.isnan(math.prod(x.shape)):
        raise ValueError("the array's chunk sizes are unknown; call compute_chunk_sizes() first")
    added = len(inputs.batched_shape(x.shape, ndim)) - len(x.shape)
    if added == 1 and x.shape[0] > 64:
        raise ValueError(
            f"{x.shape} would be {x.shape[0]} channels, all held in every block; pass "
            "array[:, None] for a stack of slices, or array[None] if they are channels"
        )
    if mask is not None and not callable(mask):
        mask = Pixels.of(mask)
        inputs.check_mask_form(mask.dtype == bool, mask.dtype, mask.shape, x.shape)
        mask = mask.with_axes(ndim + 2)
    model = copy.deepcopy(model)  # later changes to it do not count
    result = in_blocks(x.with_axes(ndim + 2), model, mask, batched=not added)
    restored: da.Array = result[(0,) * added].rechunk(x.chunks, method="tasks")
    return restored
