"""The K smallest of a search window's distances, in order.

A heap would mispredict a branch for every update. Instead, the K-th smallest of some bins' minima
bounds the answer, few distances pass that bound, and those are ranked by counting.
"""

from typing import Any

import numpy as np

from .compiler import Constants, Pointer, inline
from .simd import (
    Form,
    bits_at_most,
    count_bits,
    fill,
    load,
    lowest_bit,
    smallest,
    store,
    where_less,
)


def constants(group_size: int, itemsize: int) -> dict[str, object]:
    """What :func:`select` reads from ``c``."""
    bins = max(32, 2 << (group_size - 1).bit_length())
    return {
        "bins": bins,
        "bin_row": Form(1, bins, itemsize),
        "padding": Form(1, max(bins, 64), itemsize),
        "host": {"word": Form(1, 64, itemsize), "keys": Form(1, 32, itemsize)},
        "largest": float(np.finfo(f"f{itemsize}").max),
    }


@inline
def select(
    c: Constants, distance: Pointer, count: int, own: int, members: int, cutoff: float, scratch: Any
) -> int:
    """Fill ``scratch.chosen`` with finite distances' indices, and return the group's size."""
    chosen, keys, index = scratch.chosen, scratch.keys, scratch.index
    store(distance + count, fill(np.inf, c.padding), 0)
    distance[own] = -np.inf
    bound = _bound(c, distance, count, members, keys)
    found = _survivors(c.host, distance, count, bound, index)
    if found > 4 * members:
        found = _drop_ties(distance, bound, members, index, found)
    close = 0
    for i in range(found):
        keys[i] = distance[index[i]]
        close += keys[i] <= cutoff
    for k in range(members):
        chosen[k] = own  # stays only where NaN leaves too few candidates
    _rank(c.host, keys, index, found, members, chosen)
    size = members
    while size > close and size > 1 and cutoff < np.inf:
        size >>= 1
    return size


@inline
def _bound(c: Constants, distance: Pointer, count: int, members: int, minima: Pointer) -> float:
    least = fill(c.largest, c.bin_row)
    # Skipping three skews the bins against the window, or a vertical edge would fill only one.
    for i in range(0, count, c.bins + 3):
        row = load(distance + i, c.bin_row, 0)
        least = where_less(row, least, row, least)
    store(minima, least, 0)
    below = fill(0, c.bin_row)
    for i in range(c.bins):
        below = where_less(minima[i], least, below + 1, below)
    # The largest minimum that has fewer than K below it.
    return -smallest(where_less(below, members, 0 - least, np.inf))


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


@inline
def _drop_ties(distance: Pointer, bound: float, members: int, index: Pointer, found: int) -> int:
    """In a flat region every candidate ties, and ranking them all would take quadratic time."""
    kept = ties = 0
    for i in range(found):
        tie = distance[index[i]] == bound
        index[kept] = index[i]
        kept += not tie or ties < members
        ties += tie
    return kept


@inline
def _rank(
    c: Constants, keys: Pointer, index: Pointer, found: int, members: int, chosen: Pointer
) -> None:
    ranks, taken = keys + (found + 32), index + found
    for first in range(0, found, 32):
        row, below = load(keys + first, c.keys, 0), fill(0, c.keys)
        for i in range(found):
            below = where_less(keys[i], row, below + 1, below)
        store(ranks + first, below, 0)
    ordered = taken + found
    for i in range(found):
        taken[i] = 0
    for i in range(found):
        rank = int(ranks[i])  # equal keys share it, and line up behind it
        ordered[rank + taken[rank]] = index[i]
        taken[rank] += 1
    for k in range(min(found, members)):
        chosen[k] = ordered[k]
