"""Adding up the sums of a round's tiles, and dividing by their weights."""

import functools
from typing import NamedTuple

import numpy as np

from ...tensors.geometry import Shape
from .compiler import Kernel
from .simd import prefetch
from .threads import take, wait
from .tiles import Parts, Round, Tiles, locate
from .translation import Constants, Pointer, inline


class Totals(NamedTuple):
    first: Pointer  # [sample][channel][A][M][X] the first plane of the tiles' sums
    rest: Pointer  # [row][channel][plane][M][X] the others, in a ring
    rows: int
    channels: int
    planes: int
    clear: bool  # whether a row starts from zero
    divide: bool  # whether a finished row becomes the quotient of the first two


@functools.cache
def merger(_: np.dtype) -> Kernel:
    return Kernel(merge_rows)


def merge_rows(
    c: Constants,
    queue: Pointer,
    filtered: Pointer,
    tiles: Tiles,
    jobs: Round,
    parts: Parts,
    totals: Totals,
) -> None:
    """Add up the tiles in each row of the images, always in the same order."""
    area, planes, channels = tiles.shape[1] * tiles.shape[2], totals.planes, totals.channels
    while (row := take(queue)) >= 0:
        sample, a = row // tiles.shape[0], row % tiles.shape[0]
        begin = max(jobs.first, sample * tiles.number)
        end = min(jobs.end, (sample + 1) * tiles.number)
        for channel in range(channels):
            first = totals.first + ((sample * channels + channel) * tiles.shape[0] + a) * area
            rest = totals.rest + (row % totals.rows * channels + channel) * (planes - 1) * area
            for plane in range(planes):
                total = rest + (plane - 1) * area if plane else first
                for x in range(area if totals.clear and row >= jobs.fresh else 0):
                    total[x] = 0
                for job in range(begin, end):
                    corner, extent, _, _ = locate(tiles, sample, job)
                    if 0 <= a + tiles.lead[0] - corner[0] < extent[0]:
                        wait(filtered, job * channels + channel)
                        at = ((job - jobs.first) * channels + channel) * planes + plane
                        sums = parts.sums + (at * parts.plane + parts.lead)
                        _add_row(tiles, corner, extent, a, sums, total)
            for x in range(area if totals.divide and row < jobs.finished else 0):
                first[x] /= rest[x]


@inline
def _add_row(
    tiles: Tiles, corner: Shape, extent: Shape, a: int, sums: Pointer, total: Pointer
) -> None:
    """The part of a tile that is in row ``a`` of the image."""
    shape, lead = tiles.shape, tiles.lead
    a, down, right = a + lead[0] - corner[0], corner[1] - lead[1], corner[2] - lead[2]
    begin, end = max(right, 0), min(right + extent[2], shape[2])
    for m in range(max(down, 0), min(down + extent[1], shape[1])):
        source = sums + ((a * extent[1] + m - down) * extent[2] + begin - right)
        target = total + (m * shape[2] + begin)
        for x in range(0, end - begin, 16):
            prefetch(source + (x + 2 * extent[2]))
        for x in range(end - begin):
            target[x] += source[x]
