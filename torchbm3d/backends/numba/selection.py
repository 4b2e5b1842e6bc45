"""The K smallest of a search window's distances, in order.

A heap would mispredict a branch for every update. Instead, the K-th smallest of some bins' minima
bounds the answer, few distances pass that bound, and those are sorted in registers.
"""

from typing import Any

import numpy as np

from .simd import count_bits, lesser, lowest_bit, read, write
from .sorting import argsort, bits_at_most, ranked
from .translation import Constants, Pointer, inline, unrolled

WORD = 64  # distances that are compared with the bound at once
UNROLLED = 64  # reads of a window that are written out; all of a huge one would compile slowly


def bins_for(group_size: int) -> int:
    return max(32, 2 << (group_size - 1).bit_length())


@inline
def select(c: Constants, distance: Pointer, own: int, cutoff: Any, scratch: Any) -> int:
    """Fill ``scratch.chosen`` with the distances' indices, never NaN's. Returns the size."""
    chosen, keys, order, index = scratch.chosen, scratch.keys, scratch.order, scratch.index
    distance[own] = -np.inf
    found = _survivors(c, distance, _bound(c, distance), index)
    kept, seen, worst = 0, 0, distance[c.candidates]
    while seen < found:  # once, unless many tie
        write(keys + kept, np.inf, c.bins)
        while seen < found and kept < c.bins:
            at = index[seen]
            index[kept] = at
            keys[kept] = key = distance[at]
            kept, seen = kept + (not key >= worst), seen + 1
        keys[kept] = np.inf
        argsort(order, read(keys, c.bins))
        kept = min(kept, c.members)
        for k in range(kept):
            chosen[k] = index[order[k]]
        for k in range(kept if seen < found else 0):
            index[k] = chosen[k]
            keys[k] = worst = distance[chosen[k]]
    for k in range(kept, c.members):  # only NaN in the guide leaves too few candidates
        chosen[k] = own
    size: int = c.members
    while c.cut and distance[chosen[size - 1]] > cutoff:
        size >>= 1
    return size


@inline
def _bound(c: Constants, distance: Pointer) -> Any:
    least: Any = np.inf
    # Skipping three skews the bins against the window, or a vertical edge would fill only one.
    step = c.bins + 3
    for i in unrolled(0, min(c.candidates, UNROLLED * step), step):
        least = lesser(read(distance + i, c.bins), least)
    for i in range(UNROLLED * step, c.candidates, step):
        least = lesser(read(distance + i, c.bins), least)
    return ranked(least, c.members - 1)


@inline
def _survivors(c: Constants, distance: Pointer, bound: float, index: Pointer) -> int:
    found = 0
    for first in range(0, c.candidates, WORD):
        bits = bits_at_most(read(distance + first, WORD), bound)
        listed, found, end = found, found + count_bits(bits), found + 1
        # Four at a time, needed or not: the spare ones cost less than a mispredicted branch.
        while listed < end:
            for i in unrolled(4):
                index[listed + i] = first + lowest_bit(bits)
                bits &= bits - 1
            listed, end = listed + 4, found
    return found
