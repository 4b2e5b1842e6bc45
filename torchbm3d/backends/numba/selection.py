"""The K smallest of a search window's distances, in order.

A heap would mispredict a branch for every update. Instead, the K-th smallest of some bins' minima
bounds the answer, few distances pass that bound, and those are sorted in registers.
"""

from typing import Any

import numpy as np

from .compiler import Constants, Pointer, inline
from .simd import Form, argsort, bits_at_most, count_bits, fill, load, lowest_bit, store, where_less


def constants(group_size: int, itemsize: int) -> dict[str, Any]:
    """What :func:`select` reads from ``c``."""
    bins = max(32, 2 << (group_size - 1).bit_length())
    return {
        "bins": bins,
        "bin_row": Form(1, bins, itemsize),
        "padding": Form(1, 2 * bins + 16, itemsize),
        "word": Form(1, 64, itemsize),
    }


@inline
def select(
    c: Constants, distance: Pointer, count: int, own: int, members: int, cutoff: float, scratch: Any
) -> int:
    """Fill ``scratch.chosen`` with the distances' indices, never NaN's. Returns the size."""
    chosen, keys, order, index = scratch.chosen, scratch.keys, scratch.order, scratch.index
    store(distance + count, fill(np.nan, c.padding), 0)
    distance[own] = -np.inf
    found = _survivors(c, distance, count, _bound(c, distance, count, members, keys, order), index)
    kept, seen, worst = 0, 0, distance[count]
    while seen < found:  # once, unless many tie
        store(keys + kept, fill(np.inf, c.bin_row), 0)
        while seen < found and kept < c.bins:
            index[kept], keys[kept] = index[seen], distance[index[seen]]
            kept, seen = kept + (not keys[kept] >= worst), seen + 1
        keys[kept] = np.inf
        argsort(order, load(keys, c.bin_row, 0))
        kept = min(kept, members)
        for k in range(kept):
            chosen[k] = index[order[k]]
        for k in range(kept if seen < found else 0):
            index[k] = chosen[k]
            keys[k] = worst = distance[chosen[k]]
    for k in range(kept, members):  # only NaN in the guide leaves too few candidates
        chosen[k] = own
    while distance[chosen[members - 1]] > cutoff:
        members >>= 1
    return members


@inline
def _bound(
    c: Constants, distance: Pointer, count: int, members: int, minima: Pointer, order: Pointer
) -> float:
    even = odd = fill(np.inf, c.bin_row)  # two chains, which overlap
    # Skipping three skews the bins against the window, or a vertical edge would fill only one.
    for i in range(0, count, 2 * c.bins + 6):
        row = load(distance + i, c.bin_row, 0)
        other = load(distance + (i + c.bins + 3), c.bin_row, 0)
        even, odd = where_less(row, even, row, even), where_less(other, odd, other, odd)
    least = where_less(odd, even, odd, even)
    store(minima, least, 0)
    argsort(order, least)
    bound: float = minima[order[members - 1]]
    return bound + abs(bound) * c.bins * 2.0**-22 + 1e-37  # above all that tied with it


@inline
def _survivors(c: Constants, distance: Pointer, count: int, bound: float, index: Pointer) -> int:
    found = 0
    for first in range(0, count, 64):
        bits = bits_at_most(load(distance + first, c.word, 0), bound)
        end = found + count_bits(bits)
        # Four at a time, needed or not: the spare ones cost less than a mispredicted branch.
        while True:
            for i in range(4):
                index[found + i] = first + lowest_bit(bits)
                bits &= bits - np.uint64(1)
            found += 4
            if found >= end:
                break
        found = end
    return found
