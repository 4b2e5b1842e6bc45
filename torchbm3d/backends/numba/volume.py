""":class:`VolumeStep` for one tile of 16×16 blocks in groups of 16.

The volume is laid out [y][x][member], one vector a pixel, and transformed in place. bior1.5 is a
Haar step followed by a lifting step, in which each sum takes in four neighbouring differences.
A level also transforms the lanes that are not its own; it keeps all of their coefficients, so
they come back as they were.
"""

import functools

import numpy as np

from ...stages.bases import wavelet_level
from ...stages.geometry import Shape, last_axes
from ...stages.step import Inputs
from ...stages.volume import VolumeStep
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
from .threads import Workspace

SIDE = 16
AREA = SIDE * SIDE


class VolumeFilter:
    """A step's kernel, bound to one call's inputs and matches (B, Y, X, K, 2)."""

    def __init__(self, step: VolumeStep, inputs: Inputs, position: np.ndarray) -> None:
        self.step, self.position = step, position
        self.noisy, self.sigma = inputs.noisy.detach().numpy(), inputs.sigma.detach().numpy()
        dtype, lane = self.noisy.dtype, np.arange(SIDE)
        limit = step.shrink.limit(inputs.sigma).detach().numpy()
        limit = np.broadcast_to(limit[..., None, None], (*limit.shape, len(step.level_factors), 4))
        if inputs.spectrum is not None:
            limit = limit * inputs.spectrum.flatten(3).sqrt().numpy()
        self.local = None if inputs.local is None else inputs.local.detach().sqrt().numpy()
        # For each level: the signs of its Haar step, then the limits of a cell's four bands.
        self.tables = np.empty((*limit.shape[:2], len(step.level_factors), 5, SIDE), dtype)
        for level, factor in enumerate(step.level_factors):
            own, odd = lane % (1 << level) == 0, lane >> level & 1
            # The transform here is not normalised, and gains √2 along each axis of each level.
            scaled = limit[:, :, level, :, None] * factor * 8 ** ((level + 1) / 2)
            self.tables[:, :, level, 0] = 1 - 2 * odd
            self.tables[:, :, level, 1:] = np.where(own, scaled, -1)
            self.tables[:, :, level, 1, odd == 0] = -1
        self.taper = np.append(step.aggregator.taper.array, lane < SIDE - 1).astype(dtype)

    def __call__(
        self, sample: int, references: tuple[range, ...], area: list[slice], space: Workspace
    ) -> np.ndarray:
        """The numerator and the denominator over ``area``, which holds all the tile's members."""
        step, dtype, context = self.step, self.noisy.dtype, self.step.context
        position = self.position[sample]
        local = None if self.local is None else self.local[sample]
        for axis, own in enumerate(references):
            index = np.arange(own.start - context, own.stop + context)
            index = index.clip(0, position.shape[axis] - 1)
            position = position.take(index, axis)
            if local is not None:
                local = local.take(np.add.outer(index * SIDE, range(SIDE)).ravel(), axis + 1)
        corner = np.array([part.start for part in area])
        noisy = space.copy("noisy", self.noisy[sample][last_axes(area)])
        offsets = ((position - corner) @ (noisy.shape[2], 1)).astype(np.int32)
        blocks = offsets.shape[:2]
        sums = np.zeros((2, *noisy.shape), dtype)
        for channel, image in enumerate(noisy):
            _kernel(dtype.itemsize)(
                image,
                image.shape[1],
                np.tile(offsets, 2),
                blocks,
                context,
                step.spins,
                len(step.level_factors),
                self.tables[sample, channel],
                np.ones(1, dtype) if local is None else local[channel],
                int(local is not None),
                float(self.sigma[sample, channel]),
                self.taper,
                space.take("volume", dtype, blocks[0] * SIDE, blocks[1] * SIDE + 1, SIDE),
                space.take("groups", dtype, *map(len, references), SIDE, AREA),
                *sums[:, channel],
            )
        return sums


@functools.cache
def _kernel(itemsize: int) -> Kernel:
    low = wavelet_level("bior1.5", 16)[4] * np.sqrt(2)  # the sum of entries 8 and 9
    return Kernel(
        filter_volume,
        near=float(low[10]),
        far=float(low[12]),
        pixel=Form(1, SIDE, itemsize),
        pair=Form(2, SIDE, itemsize),
        square=Form(SIDE, SIDE, itemsize),
        haar=np.array([[1.0, 1], [1, -1]]),
        slope=np.diff(np.eye(SIDE), axis=0),
    )


def filter_volume(
    c: Constants,
    image: Pointer,
    width: int,
    offsets: Pointer,
    blocks: Shape,
    context: int,
    spins: int,
    levels: int,
    tables: Pointer,
    local: Pointer,
    varies: int,
    sigma: float,
    taper: Pointer,
    volume: Pointer,
    groups: Pointer,
    top: Pointer,
    bottom: Pointer,
) -> None:
    pitch, cell = (blocks[1] * SIDE + 1) * SIDE, 1 << levels
    own = blocks[0] - 2 * context, blocks[1] - 2 * context
    for spin in range(spins):
        # Only this much of the surroundings can reach the tile's own blocks.
        first = context * SIDE - 4 * cell - spin
        rows, columns = own[0] * SIDE + 9 * cell, own[1] * SIDE + 9 * cell
        corner = volume + first * (pitch + SIDE)
        # The volume outgrows the cache, so rows are built just before the first level reads them,
        # and collected just after it is undone.
        for level in range(levels):
            cells, table = (rows >> level + 1, columns >> level + 1), tables + level * 5 * SIDE
            for cell_row in range(cells[0] + 4):
                top_row = first + 2 * cell_row
                for y in range(top_row, min(top_row + 2, first + rows) if level == 0 else 0):
                    members = offsets + (y // SIDE * blocks[1] * 2 * SIDE + SIDE - spin)
                    _build(c, image + y % SIDE * width, members, first, columns, volume + y * pitch)
                _analyse(c, corner, cell_row, cells, pitch << level, level, table)
                if cell_row >= 4:  # the lifting has finished this row of cells
                    y = (cell_row - 4) << level + 1
                    scales = local + varies * ((first + y) * blocks[1] * SIDE + first)
                    row = corner + y * pitch
                    _threshold(c, row, cells[1], pitch << level, level, table, scales, varies)
        for level in range(levels - 1, -1, -1):
            cells, table = (rows >> level + 1, columns >> level + 1), tables + level * 5 * SIDE
            for cell_row in range(cells[0] + 2):
                _synthesise(c, corner, cell_row, cells, pitch << level, level, table)
                done = first + 2 * (cell_row - 2) - context * SIDE
                for y in range(max(done, 0), min(done + 2, own[0] * SIDE) if level == 0 else 0):
                    row = volume + ((y + context * SIDE) * pitch + context * AREA)
                    _collect(
                        c,
                        row,
                        own[1],
                        spin,
                        spins,
                        groups + (y // SIDE * own[1] * SIDE + y % SIDE) * AREA,
                    )
    for n in range(own[0] * own[1]):
        members = offsets + ((n // own[1] + context) * blocks[1] + n % own[1] + context) * 2 * SIDE
        _aggregate(c, groups + n * SIDE * AREA, members, width, sigma, taper, top, bottom)


@inline
def _build(
    c: Constants, image: Pointer, members: Pointer, first: int, count: int, row: Pointer
) -> None:
    """One row of the volume. Each list of members is there twice, so a slice of it is a spin."""
    for x in range(first // SIDE, (first + count - 1) // SIDE + 1):
        store(row + x * AREA, interleave(gather(image, members + x * 2 * SIDE, c.square)), SIDE)


@inline
def _analyse(
    c: Constants, volume: Pointer, y: int, cells: Shape, down: int, level: int, table: Pointer
) -> None:
    """Advance a level by one row of cells. The lifting trails by a few rows."""
    (rows, columns), right, row = cells, SIDE << level, volume + 2 * y * down
    if y < rows:
        _haar(c, row, columns, right, down, level, table, 1.0)
        for line in range(2):
            _lift(c, row + (4 * right + line * down), columns - 4, 2 * right, right, 1.0)
    if 4 <= y < rows:
        _lift(c, row + -4 * down, 2 * columns, right, down, 1.0)


@inline
def _synthesise(
    c: Constants, volume: Pointer, y: int, cells: Shape, down: int, level: int, table: Pointer
) -> None:
    """Advance a level's inverse, which finishes row ``y - 2`` of its cells."""
    (rows, columns), right, row = cells, SIDE << level, volume + 2 * y * down
    if 2 <= y < rows - 2:
        _lift(c, row, 2 * columns, right, down, -1.0)
    if y >= 2:
        for line in range(-4, -2):
            _lift(c, row + (4 * right + line * down), columns - 4, 2 * right, right, -1.0)
        _haar(c, row + -4 * down, columns, right, down, level, table, 0.125)


@inline
def _haar(
    c: Constants,
    row: Pointer,
    count: int,
    right: int,
    down: int,
    level: int,
    signs: Pointer,
    scale: float,
) -> None:
    """Sums and differences along all three axes of a row of 2×2 cells. Twice gives 8 times it."""
    sign = load(signs, c.pixel, 0)
    for x in range(count):
        at = row + 2 * x * right
        upper, lower = (
            mix(load(at, c.pair, right), c.haar),
            mix(load(at + down, c.pair, right), c.haar),
        )
        sums, differences = (upper + lower) * scale, (upper - lower) * scale
        store(at, fma(sums, sign, swap_lanes(sums, level)), right)
        store(at + down, fma(differences, sign, swap_lanes(differences, level)), right)


@inline
def _lift(c: Constants, row: Pointer, count: int, right: int, along: int, sign: float) -> None:
    """The lifting step ``along`` one axis, for ``count`` sums that lie ``right`` apart."""
    ahead, behind, further, before = (
        row + 3 * along,
        row + -along,
        row + 5 * along,
        row + -3 * along,
    )
    for x in range(count):
        at = x * right
        near = load(ahead + at, c.pixel, 0) - load(behind + at, c.pixel, 0)
        far = load(further + at, c.pixel, 0) - load(before + at, c.pixel, 0)
        store(
            row + at,
            fma(near, sign * c.near, fma(far, sign * c.far, load(row + at, c.pixel, 0))),
            0,
        )


@inline
def _threshold(
    c: Constants,
    row: Pointer,
    count: int,
    down: int,
    level: int,
    table: Pointer,
    scales: Pointer,
    varies: int,
) -> None:
    """A row of cells, each against its bands' limits times the scale at its corner."""
    right = SIDE << level
    upper, lower = load(table + SIDE, c.pair, SIDE), load(table + 3 * SIDE, c.pair, SIDE)
    for x in range(count):
        at, scale = row + 2 * x * right, scales[varies * x << level + 1]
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
            store(
                group + k * SIDE, share + load(group + k * SIDE, c.pixel, 0) if spin else share, 0
            )


@inline
def _aggregate(
    c: Constants,
    group: Pointer,
    members: Pointer,
    width: int,
    sigma: float,
    taper: Pointer,
    top: Pointer,
    bottom: Pointer,
) -> None:
    inside = load(
        taper + AREA, c.pixel, 0
    )  # zero where a member's last pixel meets the next member's
    for k in range(SIDE):
        patch = load(group + k * SIDE, c.square, AREA)
        steps = magnitude(load(group + (k * SIDE + 1), c.square, AREA) - patch)
        variation = total(where_less(0, inside, steps, fill(0, c.pixel))) + total(
            magnitude(mix(patch, c.slope))
        )
        weight = load(taper, c.square, SIDE) * (1 / (variation / sigma + 1))
        store_add(top + members[k], patch * weight, width)
        store_add(bottom + members[k], weight, width)
