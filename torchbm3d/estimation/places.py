"""How strong the noise is from place to place, read from the finest detail around each."""

import numpy as np
from torch import Tensor

from ..tensors.geometry import mirror, spread
from ..tensors.precision import matmul, positive, table
from ..tensors.spectrum import coefficient_variances
from .sampling import BLOCK
from .survey import block_spectra

# The medians look this many blocks each way.
AROUND = 2
# So a pixel's variance depends on pixels at most this far away.
REACH = (AROUND + 1) * BLOCK - 1


@table
def _bands() -> np.ndarray:
    frequency = np.hypot(*np.indices((BLOCK, BLOCK))).ravel()
    weights = np.stack([frequency**4, frequency >= 2], 1)
    return np.asarray(weights / weights.sum(0))


def readings(spectra: Tensor) -> Tensor:
    """(..., 64) to (..., 2): a block's power in its finest detail, and in all but its coarsest."""
    return matmul(spectra, _bands(spectra))


def gauge_of(lags: Tensor) -> Tensor:
    """(..., 2) the roots of the :func:`readings` of noise with these covariances (..., h, w)."""
    variance = positive(lags[..., :1, :1])
    spectrum = coefficient_variances(lags / variance, "dct", (BLOCK, BLOCK))
    return (readings(spectrum) * variance[..., 0]).sqrt()


def _median(x: Tensor, axis: int) -> Tensor:
    """Of the five values around each. It passes over an edge, and keeps a step."""
    lead, size = (AROUND, 0)[:-axis], (x.shape[axis] + 2 * AROUND, x.shape[-1])[:-axis]
    a, b, c, d, e = mirror(x, lead, size).unfold(axis, 2 * AROUND + 1, 1).unbind(-1)
    f, g = a.minimum(b).maximum(c.minimum(d)), a.maximum(b).minimum(c.maximum(d))
    return e.clamp(f.minimum(g), f.maximum(g))


def medians(blocks: Tensor) -> Tensor:
    """Of the blocks around each, along the last two axes."""
    return _median(_median(blocks, -1), -2)


def in_whole_blocks(x: Tensor) -> Tensor:
    """Mirrored until its last two axes end with a block."""
    return mirror(x, (0, 0), tuple(-(-n // BLOCK) * BLOCK for n in x.shape[-2:]))


def block_readings(x: Tensor) -> Tensor:
    """(..., H, W) to (2, ..., H / 8, W / 8): the :func:`readings` of each block."""
    found = readings(block_spectra(x.flatten(0, -3)[None]))
    return found.view(*x.shape[:-2], *(n // BLOCK for n in x.shape[-2:]), 2).movedim(-1, 0)


def for_pixels(blocks: Tensor, x: Tensor) -> Tensor:
    """The value of each block, in each pixel of ``x``."""
    pixels = blocks.repeat_interleave(BLOCK, -1).repeat_interleave(BLOCK, -2)
    return pixels[..., : x.shape[-2], : x.shape[-1]]


def by_block(x: Tensor, gauge: Tensor) -> Tensor:
    """The variance in each 8×8 block of (B, C, *spatial), over that of noise that reads ``gauge``.

    ``gauge`` (B, C, 2) holds the roots of the :func:`readings`.
    """
    fine, broad = medians(block_readings(in_whole_blocks(x) / spread(positive(gauge[..., 0]), x)))
    broad = broad * spread(gauge[..., 0] / positive(gauge[..., 1]), broad).square()
    # Texture adds more to the broad reading than to the fine one, and noise as much.
    # The last factor makes up for the medians, which lie below the mean.
    return fine * (fine / positive(broad)).clamp_max(1) ** 0.6 * 1.08


def by_place(x: Tensor, gauge: Tensor) -> Tensor:
    """:func:`by_block`, for each pixel."""
    return for_pixels(by_block(x, gauge).clamp(1e-4, 16), x)
