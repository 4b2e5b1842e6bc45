"""Zeros that a program has put in place of the background, told from zeros that were measured."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

# A patch of zeros is background if it has so many, and so many in a line, unless it is speckled.
FEWEST, LINE = 64, 16
# Speckled is where a window this wide holds more than so many lone counts, by the number of axes.
WINDOW, LONE = 13, {2: 2, 3: 6}
# A block of zeros this wide is background in any case.
SOLID = {2: 17, 3: 7}


def zero_background(x: np.ndarray) -> np.ndarray:
    """(B, 1, *spatial) for (B, C, *spatial)."""
    zeros = np.logical_and.reduce([x[:, [c]] == 0 for c in range(x.shape[1])])
    for zero, sample in zip(zeros[:, 0], x, strict=True):
        if zero.any() and not zero.all():
            found = _background(zero, sample)
            if not found.any() or not _holes(sample[:, ~zero], zero.sum() - found.sum()):
                zero[...] = found
    return zeros


def _filled(zero: np.ndarray, size: int, axes: Iterable[int]) -> np.ndarray:
    """The first pixel of each box of this size that holds only zeros."""
    for axis in axes:
        zero, length = np.moveaxis(zero, axis, 0), 1
        while length < size:
            step = min(length, size - length)
            zero, length = zero[step:] & zero[:-step], length + step
        zero = np.moveaxis(zero, 0, axis)
    return zero


def _background(zero: np.ndarray, sample: np.ndarray) -> np.ndarray:
    axes, side = range(zero.ndim), SOLID[zero.ndim]
    found = np.zeros_like(zero)
    if (solid := _filled(zero, side, axes)).any():  # grown back, and by one more for a ragged rim
        found = zero & ~_filled(np.pad(~solid, side, constant_values=True), side + 2, axes)
    lines = [_filled(zero, LINE, [axis]) for axis in axes]
    if not found.any() and not any(line.any() for line in lines):
        return found
    lone = ~zero
    for axis in np.argsort(zero.shape)[-2:]:
        lone &= np.roll(zero, 1, axis) & np.roll(zero, -1, axis)
    # In the dark, nearly every lone pixel is one photon, and the zeros around them are counts too.
    strays = np.abs(sample[:, lone]).sum(0)
    if len(strays) >= LINE and (strays == strays.min()).mean() > 0.9:
        return np.zeros_like(zero)
    count = ndimage.uniform_filter(lone, WINDOW, np.float32) * WINDOW**zero.ndim
    patches, number = ndimage.label(zero & (count < LONE[zero.ndim] + 0.5))
    chosen = np.zeros(number + 1, bool)
    for seeds in (found, *lines):
        chosen[patches[tuple(map(slice, seeds.shape))][seeds]] = True
    chosen &= np.bincount(patches.ravel()) >= FEWEST
    chosen[0] = False
    return np.asarray(found | chosen[patches])


def _holes(values: np.ndarray, count: int) -> bool:
    """Whether so many scattered zeros belong to the background too, among these other values."""
    if values.dtype.kind == "c" or (values.dtype.kind == "f" and (values < 0).any()):
        return True  # neither clipped nor counted, so noise gives no exact zero
    # Measured zeros come with more values that are just above zero.
    faint = values <= max(np.median(values) / 3, values.min())
    return bool(faint.sum() < count < values.size / 20)
