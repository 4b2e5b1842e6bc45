"""The tiles of a call as kernels read them, and the copying of a tile out of its mirrored frame.

Data is seen as (A, M, X); an image is (H, 1, W). Job j is tile ``j % number`` of sample
``j // number``. Tiles have one size on any number of threads, which is what fixes every bit.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...stages.framing import Frame
from ...stages.groups import Grid
from ...tensors.geometry import Shape, mirror
from ...tensors.private_torch import outside_modes
from .. import tiling
from ..interface import Division, Tile
from ..specs import Search
from .simd import load, prefetch, store, write
from .translation import Constants, Pointer, inline


def three(values: Sequence[int], middle: int = 1) -> Shape:
    """Per-axis values as (A, M, X)."""
    return tuple(values) if len(values) == 3 else (values[0], middle, values[1])


def tile_size(spec: Search, whole: Shape = ()) -> Shape:
    """References in a tile. 512² makes 32 tiles, each narrow enough for a row to stay in L2."""
    if len(spec.step) == 3:
        return 11, 7, 11
    rows = 128.0
    if whole and max(whole) <= rows:  # a small image is cut in two, for a second thread
        rows = max(whole[0] - spec.patch_size[0] + spec.step[0], 32) / 2
    return math.ceil(rows / spec.step[0]), min(math.ceil(64 / spec.step[1]), 24)


class Tiles(NamedTuple):
    table: Pointer  # [tile][as ``locate`` returns them][axis]
    number: int  # in each sample
    start: Shape  # the first reference
    grid: Shape  # how many there are
    shape: Shape  # of the image
    lead: Shape  # where the image starts in the frame
    size: Shape  # of the frame
    source: Pointer  # [place in the frame][axis] the place in the image


class Groups(NamedTuple):
    """Matches. Rows of references are counted through the batch, and kept in a ring."""

    position: Pointer  # [row][reference][member][axis], in the frame
    size: Pointer
    rows: int


class Parts(NamedTuple):
    """The sums of the tiles of a round, as [job][channel][plane]. A plane has its tile's extent."""

    sums: Pointer
    first: int  # job
    plane: int  # from one to the next
    lead: int  # where its pixels start


class Round(NamedTuple):
    """Some jobs that run together, and the rows of the batch's images that they add to."""

    first: int
    end: int
    low: int
    high: int
    fresh: int  # no earlier round reached the rows from here on
    finished: int  # no later round reaches the rows before this
    references: int  # how many rows of references it spans


class Schedule:
    """The tiles for one shape, and the rounds in which they run. It is kept between calls."""

    def __init__(
        self, spec: Search, shape: Shape, frame: Frame, origin: Shape, most: Shape
    ) -> None:
        whole = Tile(slice(0, 1), tuple(slice(0, n) for n in frame.size), frame.grid)
        rows = []
        for tile in tiling.split(whole, spec, Division(most), origin=origin):
            corner, first = ([part.start for part in x] for x in (tile.area, tile.references))
            extent = [part.stop - part.start for part in tile.area]
            rows.append([three(corner, 0), three(extent), three(first, 0), three(tile.grid.shape)])
        table, lead = np.array(rows, np.int64), three((frame.shift,) * len(shape), 0)
        shape, size = three(shape), three(frame.size)
        source = np.zeros((max(size), 3), np.int64)
        with outside_modes():
            for axis, n in enumerate(size):
                source[:n, axis] = mirror(torch.arange(shape[axis]), (lead[axis],), (n,))
        grid = three(frame.grid.start, 0), three(frame.grid.shape)
        self.tiles = Tiles(table, len(table), *grid, shape, lead, size, source)
        self.extent = tuple(table[:, 1].max(0).tolist())  # no tile is larger
        self.across = int(table[:, 3, 2].max())  # references in a row
        self.narrowest = int((table[:, 1, 1] * table[:, 1, 2]).min())
        self.rounds = functools.lru_cache(8)(self._rounds)

    def _rounds(self, batch: int, most: int) -> list[Round]:
        """Rounds of up to ``most`` tiles: whole rows of them, or even parts of one row."""
        tiles, jobs = self.tiles, batch * self.tiles.number
        corner, extent, first, count = tiles.table[:, :, 0].T
        across, sample = int((first == 0).sum()), np.arange(batch)[:, None]
        edges = np.stack([corner, corner + extent]) - tiles.lead[0]
        edges = sample * tiles.shape[0] + edges.clip(0, tiles.shape[0])[:, None]
        low, high = edges.reshape(2, -1)
        low, first = np.append(low, high[-1]), (sample * tiles.grid[0] + first).ravel()
        parts = -(-across // most)
        starts = range(0, jobs, max(most // across, 1) * across)
        cuts = [start + i * across // parts for start in starts for i in range(parts)]
        rounds: list[Round] = []
        for a, b in itertools.pairwise([*cuts, jobs]):
            rows = low[a], high[b - 1], rounds[-1].high if rounds else 0, low[b]
            references = first[b - 1] + count[(b - 1) % tiles.number] - first[a]
            rounds.append(Round(a, b, *map(int, (*rows, references))))
        return rounds


_schedules = functools.lru_cache(64)(Schedule)


def schedule_for(
    spec: Search, shape: Shape, frame: Frame | Grid, most: Shape, origin: Shape = ()
) -> Schedule:
    """For an image in a frame; or, given only its references, for one that needs no frame."""
    frame = Frame(0, shape, frame) if isinstance(frame, Grid) else frame
    return _schedules(spec, shape, frame, origin, most)


@inline
def locate(tiles: Tiles, sample: int, job: int) -> tuple[Shape, Shape, Shape, Shape]:
    """The corner and extent of a tile's pixels, and the first and count of its references."""
    t = tiles.table + (job - sample * tiles.number) * 12
    return (t[0], t[1], t[2]), (t[3], t[4], t[5]), (t[6], t[7], t[8]), (t[9], t[10], t[11])


@inline
def group_number(tiles: Tiles, groups: Groups, sample: int, a: int, m: int, x: int) -> int:
    """Where a reference's matches are kept."""
    return ((sample * tiles.grid[0] + a) % groups.rows * tiles.grid[1] + m) * tiles.grid[2] + x


@inline
def clear(c: Constants, values: Pointer, count: int) -> None:
    for at in range(0, count, c.width):
        write(values + at, 0, c.width)


@inline
def copy_box(
    c: Constants,
    tiles: Tiles,
    image: Pointer,
    corner: Shape,
    extent: Shape,
    box: Pointer,
    pitch: Shape,
) -> None:
    """A box of the frame around one image, with NaN where it lies outside the frame."""
    shape, size, source, shift = tiles.shape, tiles.size, tiles.source, corner[2] - tiles.lead[2]
    # Columns that are not mirrored are copied as one run.
    begin = min(max(-shift, 0), extent[2])
    end = min(max(shape[2] - shift, begin), extent[2])
    for a in range(corner[0], corner[0] + extent[0]):
        for m in range(corner[1], corner[1] + extent[1]):
            row = box + ((a - corner[0]) * pitch[0] + (m - corner[1]) * pitch[1])
            inside, line = 0 <= a < size[0] and 0 <= m < size[1], image
            if inside:
                line += (source[3 * a] * shape[1] + source[3 * m + 1]) * shape[2]
            x = 0
            while x < extent[2]:
                if inside and begin <= x <= end - c.width:
                    for at in range(x, end, c.width):
                        last = min(at, end - c.width)
                        prefetch(line + (last + shift + 8 * shape[2]))
                        store(row + last, load(line + (last + shift), c.vector, 0), 0)
                    x = end
                else:
                    there = inside and 0 <= corner[2] + x < size[2]
                    row[x] = line[source[3 * (corner[2] + x) + 2]] if there else np.nan
                    x += 1
