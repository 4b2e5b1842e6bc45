"""Zeros that a program has put in place of the background, told from zeros that were measured."""

import numpy as np
from scipy import ndimage

# A patch of this many zeros is background, unless it is speckled.
FEWEST = 64
# By the number of axes: a block of zeros this wide is background in any case.
SOLID = {2: 17, 3: 7}
# Speckled is where a window this wide holds more than so many lone pixels, as few photons give.
WINDOW, LONE = 13, {2: 2, 3: 6}


def zero_background(x: np.ndarray) -> np.ndarray:
    """(B, 1, *spatial) for (B, C, *spatial)."""
    zeros = (x == 0).all(1, keepdims=True)
    for zero, sample in zip(zeros[:, 0], x, strict=True):
        if not FEWEST <= (count := zero.sum()) < zero.size:
            zero[...] = count == zero.size
        elif not (found := _background(zero)).any() or not _holes(
            sample[:, ~zero], count - found.sum()
        ):
            zero[...] = found
    return zeros


def _holes(values: np.ndarray, count: int) -> bool:
    """Whether so many scattered zeros belong to the background too, among these other values."""
    if values.dtype.kind == "c" or (values.dtype.kind == "f" and (values < 0).any()):
        return True  # neither clipped nor counted, so noise gives no exact zero
    # Measured zeros come with more values that are just above zero.
    faint = values <= max(np.median(values) / 3, values.min())
    return bool(faint.sum() < count < values.size / 20)


def _background(zero: np.ndarray) -> np.ndarray:
    lone = ~zero
    for axis in np.argsort(zero.shape)[-2:]:
        lone &= np.roll(zero, 1, axis) & np.roll(zero, -1, axis)
    count = ndimage.uniform_filter(lone.astype(np.float32), WINDOW) * WINDOW**zero.ndim
    patches, _ = ndimage.label(zero & (count < LONE[zero.ndim] + 0.5))
    large = np.bincount(patches.ravel()) >= FEWEST
    large[0] = False
    solid = ndimage.minimum_filter(zero, SOLID[zero.ndim])
    return np.asarray(large[patches] | zero & ndimage.maximum_filter(solid, SOLID[zero.ndim] + 2))
