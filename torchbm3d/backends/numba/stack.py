""":class:`StackStep` for one tile of 16×16 blocks in groups of 16.

The stack is laid out [y][x][member], one vector a pixel, and transformed in place. bior1.5 is a
Haar step followed by a lifting step, in which each sum takes in four neighbouring differences.
An octave also transforms the lanes that are not its own; it keeps all of their coefficients, so
they come back as they were.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch

from ...stages.groups import Matches
from ...tensors.bases import wavelet_octave
from ...tensors.geometry import Shape
from ..interface import Division, Pair, Tile
from ..matrices import tapers
from ..specs import Filtering, Operands
from .compiler import Constants, Kernel, Pointer, inline
from .simd import (
    Form,
    fill,
    fma,
    gather,
    interleave,
    load,
    magnitude,
    mix,
    store,
    store_add,
    swap_lanes,
    total,
    where_less,
)
from .workspace import INDEX, workspace

SIDE = 16
AREA = SIDE * SIDE


class Channel(NamedTuple):
    image: Pointer
    width: int
    sigma: float
    tables: Pointer  # for each octave: the signs of its Haar step, then a cell's four limits
    local: Pointer  # the noise's scale, laid out as the stack is
    varies: int  # whether it has more than one value


class Blocks(NamedTuple):
    offsets: Pointer  # [y][x][member], with each list of members twice
    shape: Shape  # with the context on every side
    context: int
    spins: int
    octaves: int
    taper: Pointer  # then zero where a member's last pixel meets the next member's


class StackFilter:
    def __init__(self, spec: Filtering, operands: Operands) -> None:
        self.spec, self.noisy, self.sigma = spec, operands.noisy.numpy(), operands.sigma.tolist()
        self.local = None if operands.local is None else operands.local.sqrt().numpy()
        limits, lane = operands.limits.numpy(), np.arange(SIDE)
        self.tables = np.empty((*limits.shape[:3], 5, SIDE), limits.dtype)
        for octave in range(limits.shape[2]):
            own, odd = lane % (1 << octave) == 0, lane >> octave & 1
            # The transform here is not normalised, and gains √2 along each axis of each octave.
            scaled = limits[:, :, octave, :, None] * 8 ** ((octave + 1) / 2)
            self.tables[:, :, octave, 0] = 1 - 2 * odd
            self.tables[:, :, octave, 1:] = np.where(own, scaled, -1)
            self.tables[:, :, octave, 1, odd == 0] = -1
        along = tapers(spec)
        self.taper = np.append(np.outer(*along), lane < SIDE - 1).astype(limits.dtype)

    def divide(self, count: Shape) -> Division:
        return Division((17, 17), 1, torch.get_num_threads())

    def __call__(self, tile: Tile, matches: Matches) -> Pair:
        spec, sample, dtype = self.spec, tile.samples.start, self.noisy.dtype
        at, count = (sample, ..., *tile.area), tuple(n + 2 * spec.context for n in tile.grid.shape)
        position = matches.position.numpy().reshape(*count, SIDE, 2)
        local, varies = np.ones((self.noisy.shape[1], 1), dtype), self.local is not None
        if self.local is not None:  # a block's noise is that around its reference
            y, x = position[:, 0, 0, :1] + range(SIDE), position[0, :, 0, 1:] + range(SIDE)
            local = self.local[at].take(y.ravel(), 1).take(x.ravel(), 2)
        with workspace() as space:
            shapes = {
                "pixels": self.noisy[at].shape,
                "stack": (count[0] * SIDE, count[1] * SIDE + 1, SIDE),
                "groups": (*tile.grid.shape, SIDE, AREA),
            }
            wanted = tuple((name, dtype, math.prod(shape)) for name, shape in shapes.items())
            noisy, stack, groups = space.take(wanted)
            noisy = noisy.reshape(shapes["pixels"])
            noisy[...] = self.noisy[at]
            offsets = np.tile((position @ (noisy.shape[2], 1)).astype(INDEX), 2)
            octaves = self.tables.shape[2]
            blocks = Blocks(offsets, count, spec.context, spec.spins, octaves, self.taper)
            sums = np.zeros((2, 1, *noisy.shape), dtype)
            for i, image in enumerate(noisy):
                noise = self.sigma[sample][i], self.tables[sample, i], local[i], int(varies)
                channel = Channel(image, image.shape[1], *noise)
                _kernel(dtype.itemsize)(channel, blocks, stack, groups, *sums[:, 0, i])
        return sums[0], sums[1]


@functools.cache
def _kernel(itemsize: int) -> Kernel:
    low = wavelet_octave("bior1.5", 16)[4] * np.sqrt(2)  # the sum of entries 8 and 9
    return Kernel(
        filter_stack,
        near=float(low[10]),
        far=float(low[12]),
        pixel=Form(1, SIDE, itemsize),
        pair=Form(2, SIDE, itemsize),
        square=Form(SIDE, SIDE, itemsize),
        haar=np.array([[1.0, 1], [1, -1]]),
        slope=np.diff(np.eye(SIDE), axis=0),
    )


def filter_stack(
    c: Constants,
    channel: Channel,
    blocks: Blocks,
    stack: Pointer,
    groups: Pointer,
    top: Pointer,
    bottom: Pointer,
) -> None:
    image, width, _, tables, local, varies = channel
    offsets, count, context, spins, octaves, taper = blocks
    pitch, cell = (count[1] * SIDE + 1) * SIDE, 1 << octaves
    own = count[0] - 2 * context, count[1] - 2 * context
    for spin in range(spins):
        # Only this much of the surroundings can reach the tile's own blocks.
        first = context * SIDE - 4 * cell - spin
        rows, columns = own[0] * SIDE + 9 * cell, own[1] * SIDE + 9 * cell
        corner = stack + first * (pitch + SIDE)
        # The stack outgrows the cache, so rows are built just before the first octave reads them,
        # and collected just after it is undone.
        for octave in range(octaves):
            cells, table = (rows >> octave + 1, columns >> octave + 1), tables + octave * 5 * SIDE
            for cell_row in range(cells[0] + 4):
                top_row = first + 2 * cell_row
                for y in range(top_row, min(top_row + 2, first + rows) if octave == 0 else 0):
                    members = offsets + (y // SIDE * count[1] * 2 * SIDE + SIDE - spin)
                    _build(c, image + y % SIDE * width, members, first, columns, stack + y * pitch)
                _analyse(c, corner, cell_row, cells, pitch << octave, octave, table)
                if cell_row >= 4:  # the lifting has finished this row of cells
                    y = (cell_row - 4) << octave + 1
                    scales = local + varies * ((first + y) * count[1] * SIDE + first)
                    row = corner + y * pitch
                    _threshold(c, row, cells[1], pitch << octave, octave, table, scales, varies)
        for octave in range(octaves - 1, -1, -1):
            cells, table = (rows >> octave + 1, columns >> octave + 1), tables + octave * 5 * SIDE
            for cell_row in range(cells[0] + 2):
                _synthesise(c, corner, cell_row, cells, pitch << octave, octave, table)
                done = first + 2 * (cell_row - 2) - context * SIDE
                for y in range(max(done, 0), min(done + 2, own[0] * SIDE) if octave == 0 else 0):
                    row = stack + ((y + context * SIDE) * pitch + context * AREA)
                    target = groups + (y // SIDE * own[1] * SIDE + y % SIDE) * AREA
                    _collect(c, row, own[1], spin, spins, target)
    for n in range(own[0] * own[1]):
        members = offsets + ((n // own[1] + context) * count[1] + n % own[1] + context) * 2 * SIDE
        _aggregate(c, groups + n * SIDE * AREA, members, channel, taper, top, bottom)


@inline
def _build(
    c: Constants, image: Pointer, members: Pointer, first: int, count: int, row: Pointer
) -> None:
    """One row of the stack. Each list of members is there twice, so a slice of it is a spin."""
    for x in range(first // SIDE, (first + count - 1) // SIDE + 1):
        store(row + x * AREA, interleave(gather(image, members + x * 2 * SIDE, 1, c.square)), SIDE)


@inline
def _analyse(
    c: Constants, stack: Pointer, y: int, cells: Shape, down: int, octave: int, table: Pointer
) -> None:
    """Advance an octave by one row of cells. The lifting trails by a few rows."""
    (rows, columns), right, row = cells, SIDE << octave, stack + 2 * y * down
    if y < rows:
        _haar(c, row, columns, right, down, octave, table, 1.0)
        for line in range(2):
            _lift(c, row + (4 * right + line * down), columns - 4, 2 * right, right, 1.0)
    if 4 <= y < rows:
        _lift(c, row + -4 * down, 2 * columns, right, down, 1.0)


@inline
def _synthesise(
    c: Constants, stack: Pointer, y: int, cells: Shape, down: int, octave: int, table: Pointer
) -> None:
    """Advance an octave's inverse, which finishes row ``y - 2`` of its cells."""
    (rows, columns), right, row = cells, SIDE << octave, stack + 2 * y * down
    if 2 <= y < rows - 2:
        _lift(c, row, 2 * columns, right, down, -1.0)
    if y >= 2:
        for line in range(-4, -2):
            _lift(c, row + (4 * right + line * down), columns - 4, 2 * right, right, -1.0)
        _haar(c, row + -4 * down, columns, right, down, octave, table, 0.125)


@inline
def _haar(
    c: Constants,
    row: Pointer,
    count: int,
    right: int,
    down: int,
    octave: int,
    signs: Pointer,
    scale: float,
) -> None:
    """Sums and differences along all three axes of a row of 2×2 cells. Twice gives 8 times it."""
    sign = load(signs, c.pixel, 0)
    for x in range(count):
        at = row + 2 * x * right
        upper = mix(load(at, c.pair, right), c.haar)
        lower = mix(load(at + down, c.pair, right), c.haar)
        sums, differences = (upper + lower) * scale, (upper - lower) * scale
        store(at, fma(sums, sign, swap_lanes(sums, octave)), right)
        store(at + down, fma(differences, sign, swap_lanes(differences, octave)), right)


@inline
def _lift(c: Constants, row: Pointer, count: int, right: int, along: int, sign: float) -> None:
    """The lifting step ``along`` one axis, for ``count`` sums that lie ``right`` apart."""
    ahead, behind = row + 3 * along, row + -along
    further, before = row + 5 * along, row + -3 * along
    for x in range(count):
        at = x * right
        near = load(ahead + at, c.pixel, 0) - load(behind + at, c.pixel, 0)
        far = load(further + at, c.pixel, 0) - load(before + at, c.pixel, 0)
        value = fma(far, sign * c.far, load(row + at, c.pixel, 0))
        store(row + at, fma(near, sign * c.near, value), 0)


@inline
def _threshold(
    c: Constants,
    row: Pointer,
    count: int,
    down: int,
    octave: int,
    table: Pointer,
    scales: Pointer,
    varies: int,
) -> None:
    """A row of cells, each against its bands' limits times the scale at its corner."""
    right = SIDE << octave
    upper, lower = load(table + SIDE, c.pair, SIDE), load(table + 3 * SIDE, c.pair, SIDE)
    for x in range(count):
        at, scale = row + 2 * x * right, scales[varies * x << octave + 1]
        value = load(at, c.pair, right)
        store(at, where_less(upper * scale, magnitude(value), value, 0), right)
        value = load(at + down, c.pair, right)
        store(at + down, where_less(lower * scale, magnitude(value), value, 0), right)


@inline
def _collect(
    c: Constants, row: Pointer, count: int, spin: int, spins: int, groups: Pointer
) -> None:
    """Add a row's share to its groups, which are [y][member][x], with the spin undone."""
    for x in range(count):
        at, group = row + x * AREA, groups + x * SIDE * AREA
        store(at, interleave(load(at, c.square, SIDE)), SIDE)
        for k in range(SIDE):
            share = load(at + (k + spin) % SIDE * SIDE, c.pixel, 0) * (1 / spins)
            member = group + k * SIDE
            store(member, share + load(member, c.pixel, 0) if spin else share, 0)


@inline
def _aggregate(
    c: Constants,
    group: Pointer,
    members: Pointer,
    channel: Channel,
    taper: Pointer,
    top: Pointer,
    bottom: Pointer,
) -> None:
    inside, width, sigma = load(taper + AREA, c.pixel, 0), channel.width, channel.sigma
    for k in range(SIDE):
        patch = load(group + k * SIDE, c.square, AREA)
        steps = magnitude(load(group + (k * SIDE + 1), c.square, AREA) - patch)
        variation = total(where_less(0, inside, steps, fill(0, c.pixel)))
        variation += total(magnitude(mix(patch, c.slope)))
        weight = load(taper, c.square, SIDE) * (1 / (variation / sigma + 1))
        store_add(top + members[k], patch * weight, width)
        store_add(bottom + members[k], weight, width)
