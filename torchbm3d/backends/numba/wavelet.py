""":class:`StackStep` for one channel of one tile of 16×16 blocks in groups of 16.

An octave takes two neighbouring planes of the stack at a time, a row of 2×2 cells after another.
bior1.5 is a Haar step followed by a lifting step along each axis, in which each sum takes in four
neighbouring differences. First each octave makes only its low-pass volume, the next one's input.
Then, from the coarsest, each makes its other bands, thresholds them, and replaces its input by
the estimate. So no band is kept for longer than a few rows.
"""

from typing import Any, NamedTuple

from ...tensors.geometry import Shape
from .simd import (
    Block,
    Rows,
    fma,
    interleave,
    join,
    mix,
    read,
    shuffle,
    store,
    store_add,
    total,
    vector,
    write,
)
from .threads import finish, take
from .tiles import Groups, Parts, Tiles, clear, copy_box, group_number, locate
from .translation import Constants, Pointer, inline, unrolled
from .values import call, where

SIDE = 16
# The bands of a row of cells, as high-pass along X or Y; then two of them after the threshold.
LOW, HIGH_X, HIGH_Y, HIGH, KEPT_Y, KEPT = range(BANDS := 6)
ROWS = (0, 0), (0, 1), (1, 0), (1, 1)  # the plane and the row of each that a cell spans
RING = 8  # rows of cells that are held


class Noise(NamedTuple):
    sigma: Pointer  # [sample][channel]
    limits: Pointer  # [sample][channel][octave][band]


class Scratch(NamedTuple):
    pixels: Pointer  # the tile's part of the image, then of the local variance
    offsets: Pointer  # [y][x][member] in those, for the tile's blocks and their context
    rows: Pointer  # four of the stack
    cells: Pointer  # [row][the planes' sum or difference][band]
    lows: Pointer  # the input of octave i has planes ``SIDE >> i`` and on
    scales: Pointer  # the local noise of each cell
    estimate: Pointer  # of the stack


class Octave(NamedTuple):
    number: int
    spin: int
    blocks: Shape  # in the tile
    scratch: Scratch


def filter_stack(
    c: Constants,
    queue: Pointer,
    _: Pointer,
    tiles: Tiles,
    images: tuple[Pointer, ...],
    channels: int,
    groups: Groups,
    noise: Noise,
    taper: Pointer,
    scratch: Scratch,
    parts: Parts,
) -> None:
    while (job := take(queue)) >= 0:
        tile, channel = job // channels, job % channels
        sample = tile // tiles.number
        corner, extent, first, count = locate(tiles, sample, tile)
        image, blocks, around = sample * channels + channel, count[::2], c.context * SIDE
        box = (corner[0] - around, 0, corner[2] - around)
        size = (extent[0] + 2 * around, 1, extent[2] + 2 * around)
        for i, each in enumerate(images):
            source = each + image * tiles.shape[0] * tiles.shape[2]
            copy_box(c, tiles, source, box, size, scratch.pixels + i * c.area, (c.pitch, 0))
        _list_members(c, tiles, groups, sample, first, blocks, box, scratch.offsets)
        for spin in range(c.spins):
            for number in range(c.octaves):
                _approximate(c, Octave(number, spin, blocks, scratch))
            for number in range(c.octaves - 1, -1, -1):
                limits = noise.limits + (image * c.octaves + number) * 4
                _shrink(c, Octave(number, spin, blocks, scratch), limits)
        top = parts.sums + (job - parts.first * channels) * 2 * parts.plane
        clear(c, top, 2 * parts.plane)
        sums = (top, top + parts.plane)
        _aggregate(c, blocks, noise.sigma[image], taper, scratch, sums, extent[2])
        finish(queue, job)


@inline
def _list_members(
    c: Constants,
    tiles: Tiles,
    groups: Groups,
    sample: int,
    first: Shape,
    blocks: Shape,
    box: Shape,
    offsets: Pointer,
) -> None:
    """Beyond the grid, the blocks at its edge are repeated."""
    for y in range(blocks[0] + 2 * c.context):
        for x in range(blocks[1] + 2 * c.context):
            a = min(max(first[0] + y - c.context, 0), tiles.grid[0] - 1)
            b = min(max(first[2] + x - c.context, 0), tiles.grid[2] - 1)
            members = groups.position + group_number(tiles, groups, sample, a, 0, b) * SIDE * 2
            for k in range(SIDE):
                at = (members[2 * k] - box[0]) * c.pitch + members[2 * k + 1] - box[2]
                offsets[(y * c.across + x) * SIDE + k] = at


@inline
def _approximate(c: Constants, octave: Octave) -> None:
    """The low-pass volume, as far round the tile as it can reach the tile's own blocks."""
    scratch, shift = octave.scratch, octave.number + 1
    rows, columns = (n * SIDE + 2 * c.margin + (1 << c.octaves) >> shift for n in octave.blocks)
    for pair in range(SIDE >> shift):
        for y in range(rows):
            pixels, row = _pixels(c, octave, pair, y, 0, columns), _cells(c, scratch, y, 0)
            for x in range(0, columns, c.width):
                store(row + x, _haar(c, pixels, x)[:4], c.band)
            for x in range(0, columns, c.width):
                for band in (LOW, HIGH_Y):
                    at = row + (band * c.band + x)
                    write(at, _lifted(c, read(at, c.width), _beside(at + c.band), 1))
            for x in range(0, columns if y >= 4 else 0, c.width):
                low = read(_cells(c, scratch, y - 2, LOW) + x, c.width)
                low = _lifted(c, low, _above(c, scratch, y - 2, HIGH_Y, x), 1)
                write(_low(c, scratch, shift, pair, y - 2) + x, low)


@inline
def _shrink(c: Constants, octave: Octave, limits: Pointer) -> None:
    """The estimate of the octave's input in the tile's own blocks, given that of its low-pass."""
    shift = octave.number + 1
    first = c.margin >> shift
    bottom, right = (first - (-n * SIDE - octave.spin >> shift) for n in octave.blocks)
    if c.varies:
        _local_scales(c, octave, first - 2, bottom + 2, right + 2)
    for pair in range(SIDE >> shift):
        for y in range(first - 2, bottom + 2):
            _analyse(c, octave, limits, pair, y, first, right)
            if y >= first + 2:  # the row that is two above has all its neighbours
                _shrink_along_y(c, octave, limits, pair, y - 2, first, right)
                _synthesise(c, octave, pair, y - 2, first, right)


@inline
def _analyse(
    c: Constants, octave: Octave, limits: Pointer, pair: int, y: int, first: int, end: int
) -> None:
    """The Haar step and the lifting along X, which finish the bands that are high along Y."""
    scratch, row = octave.scratch, _cells(c, octave.scratch, y, 0)
    pixels = _pixels(c, octave, pair, y, first - 2, end + 2)
    for x in range(first - 2, end + 2, c.width):
        bands = _haar(c, pixels, x)
        for half, own in ((0, bands[:4]), (BANDS, bands[4:])):
            store(row + (half * c.band + x), own, c.band)
            kept = _kept(c, scratch, own[HIGH], limits[HIGH], y, x)
            write(row + ((half + KEPT) * c.band + x), kept)
    for x in range(first, end, c.width):
        for band in (HIGH_Y, BANDS + LOW, BANDS + HIGH_Y):
            at = row + (band * c.band + x)
            write(at, values := _lifted(c, read(at, c.width), _beside(at + c.band), 1))
            if band % BANDS == HIGH_Y:
                kept = _kept(c, scratch, values, limits[HIGH_Y], y, x)
                write(at + (KEPT_Y - HIGH_Y) * c.band, kept)


@inline
def _shrink_along_y(
    c: Constants, octave: Octave, limits: Pointer, pair: int, y: int, first: int, end: int
) -> None:
    """Lift the other bands along Y, threshold them, and undo that lifting."""
    scratch = octave.scratch
    for x in range(first - 2, end + 2, c.width):
        for band in (LOW, HIGH_X, BANDS + LOW, BANDS + HIGH_X):
            at = _cells(c, scratch, y, band) + x
            if band == LOW:  # the next octave's estimate
                values = read(_low(c, scratch, octave.number + 1, pair, y) + x, c.width)
            else:
                values = _lifted(c, read(at, c.width), _above(c, scratch, y, band + HIGH_Y, x), 1)
                values = _kept(c, scratch, values, limits[band % BANDS], y, x)
            write(at, _lifted(c, values, _above(c, scratch, y, band + KEPT_Y, x), -1))


def _kept(c: Constants, scratch: Scratch, values: Any, limit: float, y: int, x: int) -> Any:
    scale = read(scratch.scales + (y * c.band + x), c.width) if c.varies else 1
    return where(limit * scale < abs(values), values, 0)


@inline
def _synthesise(c: Constants, octave: Octave, pair: int, y: int, first: int, end: int) -> None:
    """Undo the lifting along X and the Haar step. The finest octave adds up the spins."""
    scratch, spin, row = octave.scratch, octave.spin, _cells(c, octave.scratch, y, 0)
    if octave.number:
        targets, scale = _input(c, octave, pair, y), 1 / 8
    else:
        lead, scale = SIDE - c.margin - spin, 1 / (8 * c.spins)
        at = scratch.estimate + ((2 * y + lead) * c.row + lead)
        targets = tuple(at + ((2 * pair + k - spin) % SIDE * c.plane + i * c.row) for k, i in ROWS)
    for x in range(first, end, c.width):
        lines = []
        for band in (LOW, KEPT_Y, BANDS + LOW, BANDS + KEPT_Y):
            at = row + (band * c.band + x)
            low = _lifted(c, read(at, c.width), _beside(at + c.band), -1)
            high = read(at + c.band, c.width)
            lines += [join(interleave(Rows([low + high, low - high])))]
        for target, line in zip(targets, mix(Rows(lines), c.haar), strict=True):
            before = read(target + 2 * x, 2 * c.width) if spin and not octave.number else 0
            write(target + 2 * x, call("fmuladd", line, scale, before))


@inline
def _pixels(c: Constants, octave: Octave, pair: int, y: int, first: int, end: int) -> Any:
    """The ROWS that hold these cells. The stack is never stored, so its rows are made here."""
    scratch, lead = octave.scratch, c.context * SIDE - c.margin - octave.spin
    if octave.number:
        rows = _input(c, octave, pair, y)
    else:
        for x in range((2 * first + lead) // SIDE, (2 * end + lead - 1) // SIDE + 1):
            for k, i in ROWS:
                line, member = 2 * y + i + lead, (2 * pair + k - octave.spin) % SIDE
                at = scratch.offsets[(line // SIDE * c.across + x) * SIDE + member]
                values = read(scratch.pixels + (at + line % SIDE * c.pitch), SIDE)
                write(scratch.rows + ((2 * k + i) * c.pitch + x * SIDE), values)
        rows = tuple(scratch.rows + (i * c.pitch + lead) for i in range(4))
    return rows


def _input(c: Constants, octave: Octave, pair: int, y: int) -> tuple[Pointer, ...]:
    """The ROWS of a row of cells, in any octave but the finest."""
    return tuple(_low(c, octave.scratch, octave.number, 2 * pair + k, 2 * y + i) for k, i in ROWS)


def _haar(c: Constants, rows: Any, x: int) -> Block:
    """The four bands of the planes' sum, then of their difference."""
    bands = []
    lines = Rows(read(row + 2 * x, 2 * c.width) for row in rows)
    for line in mix(lines, c.haar):
        even, odd = (shuffle(line, line, range(i, 2 * c.width, 2)) for i in (0, 1))
        bands += [even + odd, even - odd]
    return bands


def _lifted(c: Constants, sums: Any, differences: list[Pointer], sign: int) -> Any:
    """With the differences that lie from two cells before to two after."""
    before, behind, ahead, further = (read(at, c.width) for at in differences)
    return fma(ahead - behind, sign * c.near, fma(further - before, sign * c.far, sums))[0]


def _beside(at: Pointer) -> list[Pointer]:
    return [at + x for x in (-2, -1, 1, 2)]


def _above(c: Constants, scratch: Scratch, y: int, band: int, x: int) -> list[Pointer]:
    return [_cells(c, scratch, y + i, band) + x for i in (-2, -1, 1, 2)]


def _cells(c: Constants, scratch: Scratch, y: int, band: int) -> Pointer:
    return scratch.cells + (y % RING * 2 * BANDS + band + 1) * c.band


def _low(c: Constants, scratch: Scratch, octave: int, plane: int, y: int) -> Pointer:
    return scratch.lows + (((SIDE >> octave) + plane) * c.band + y) * c.band


@inline
def _local_scales(c: Constants, octave: Octave, first: int, bottom: int, right: int) -> None:
    """A cell's noise is that at its corner in the reference block."""
    scratch, lead = octave.scratch, c.context * SIDE - c.margin - octave.spin
    for y in range(first, bottom):
        for x in range(first, right):
            a, b = ((i << octave.number + 1) + lead for i in (y, x))
            at = scratch.offsets[(a // SIDE * c.across + b // SIDE) * SIDE]
            variance = scratch.pixels[c.area + at + a % SIDE * c.pitch + b % SIDE]
            scratch.scales[y * c.band + x] = call("sqrt", variance)


@inline
def _aggregate(
    c: Constants,
    blocks: Shape,
    sigma: float,
    taper: Pointer,
    scratch: Scratch,
    sums: tuple[Pointer, Pointer],
    pitch: int,
) -> None:
    """Each member counts by one over its total variation."""
    inside = vector(range(SIDE)) < SIDE - 1
    for k in range(SIDE):
        for y in range(blocks[0]):
            for x in range(blocks[1]):
                patch = scratch.estimate + (k * c.plane + ((y + 1) * c.row + x + 1) * SIDE)
                above, along, down = read(patch, SIDE), 0, 0
                for i in unrolled(SIDE):
                    row = read(patch + i * c.row, SIDE)
                    along += abs(read(patch + (i * c.row + 1), SIDE) - row)
                    above, down = row, down + abs(row - above)
                weight = 1 / (total([where(inside, along, 0) + down]) / sigma + 1)
                at = scratch.offsets[((y + c.context) * c.across + x + c.context) * SIDE + k]
                at = (at // c.pitch - c.context * SIDE) * pitch + at % c.pitch - c.context * SIDE
                for i in range(SIDE):
                    weights = read(taper + i * SIDE, SIDE) * weight
                    top, bottom = (each + (at + i * pitch) for each in sums)
                    store(top, fma(read(patch + i * c.row, SIDE), weights, read(top, SIDE)), 0)
                    store_add(bottom, [weights], 0)
