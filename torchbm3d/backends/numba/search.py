"""Block matching, one tile of references at a time.

Each vector lane compares the reference with a different candidate along X, and a few vectors serve
neighbouring candidates along A, so that a row of pixels is loaded once for all of them. The image
is cut into cells one step wide, and a patch's distance is a sum of cells: each squared difference
is computed once, and shared by all references that overlap it.

A reference's distances are [A][M][X] of its window, padded with NaN to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from ...tensors.geometry import Shape
from .selection import WORD, select
from .simd import (
    Block,
    Rows,
    add_up,
    fill,
    fma,
    load,
    prefetch,
    push,
    read,
    root,
    store,
    vector,
    write,
)
from .threads import finish, take
from .tiles import Groups, Tiles, copy_box, group_number, locate
from .translation import Constants, Pointer, inline, unrolled
from .values import call


class Guides(NamedTuple):
    """The image to match on and the noisy one, [channel][A][M][X], and what else a sample has."""

    images: tuple[Pointer, ...]
    strides: Shape  # from one sample to the next in each, and in the penalty
    share: float  # of the noisy one in the guide
    channels: int
    offsets: Pointer  # [candidate][axis] from the reference
    penalty: Pointer
    limits: tuple[Pointer, ...]  # [sample] any cut-off, and any energy of a flat patch


class Scratch(NamedTuple):
    guide: Pointer  # every candidate of every reference of a tile
    moments: Pointer
    ring: Pointer  # the sums of the last rows of cells
    distance: Pointer  # of a row of references
    keys: Pointer
    index: Pointer
    order: Pointer
    chosen: Pointer


def match_tiles(
    c: Constants,
    queue: Pointer,
    _: Pointer,
    tiles: Tiles,
    guides: Guides,
    scratch: Scratch,
    groups: Groups,
) -> None:
    own = (c.radius_a * c.window_m + c.radius_m) * c.window_x + c.radius_x
    for x in range(c.across):  # whole vectors run past the last distance
        write(scratch.distance + (x * c.row + c.candidates), np.nan, c.bins + WORD)
    while (job := take(queue)) >= 0:
        sample = job // tiles.number
        first, count = locate(tiles, sample, job)[2:]
        corner = (
            tiles.start[0] + first[0] * c.step_a - c.radius_a,
            tiles.start[1] + first[1] * c.step_m - c.radius_m,
            tiles.start[2] + first[2] * c.step_x - c.radius_x,
        )
        _copy_guide(c, tiles, guides, sample, corner, count, scratch)
        for m in range(count[1]):
            for cell in range(count[0] + c.lag_a):
                _distances(c, tiles, guides, sample, corner, cell, m, count[2], scratch)
                a = cell - c.lag_a
                n = group_number(tiles, groups, sample, first[0] + a, first[1] + m, first[2])
                for x in range(count[2] if a >= 0 else 0):
                    distance = scratch.distance + x * c.row
                    steps = (a * c.step_a, m * c.step_m, x * c.step_x)
                    if c.angular:
                        near = steps[0] * c.pitch_a + steps[1] * c.pitch_m + steps[2]
                        flat = guides.limits[-1][sample]
                        _to_angles(c, scratch.moments + near, guides.channels, flat, distance)
                    cutoff = guides.limits[0][sample] if c.cut else None
                    groups.size[n + x] = select(c, distance, own, cutoff, scratch)
                    members = groups.position + (n + x) * c.members * c.axes
                    _list(c, corner, steps, guides.offsets, scratch.chosen, members)
        finish(queue, job)


def _list(
    c: Constants, corner: Shape, steps: Shape, offsets: Pointer, chosen: Pointer, members: Pointer
) -> None:
    """From the members' indices in the window to their first pixels."""
    reference = [*map(sum, zip(corner, steps, (c.radius_a, c.radius_m, c.radius_x), strict=True))]
    here = vector(reference if c.axes == 3 else reference[::2])
    for k in range(c.members):
        write(members + k * c.axes, here + read(offsets + chosen[k] * c.axes, c.axes))


@inline
def _copy_guide(
    c: Constants,
    tiles: Tiles,
    guides: Guides,
    sample: int,
    corner: Shape,
    count: Shape,
    scratch: Scratch,
) -> None:
    extent = (
        (count[0] - 1) * c.step_a + c.patch_a + c.window_a - 1,
        (count[1] - 1) * c.step_m + c.patch_m + c.window_m - 1,
        (count[2] - 1) * c.step_x + c.patch_x + c.window_x - 1,
    )
    pixels, pitch = tiles.shape[0] * tiles.shape[1] * tiles.shape[2], (c.pitch_a, c.pitch_m)
    for channel in range(guides.channels):
        guide = scratch.guide + channel * c.plane
        images = [guides.images[i] + sample * guides.strides[i] for i in (0, 1)]
        for other in range(1 + (guides.share > 0)):
            image = (images[1] if other else images[0]) + channel * pixels
            copy_box(c.host, tiles, image, corner, extent, guide + other * c.plane, pitch)
        for at in range(0, extent[0] * c.pitch_a if guides.share > 0 else 0, c.lanes):
            pilot, noisy = load(guide + at, c.vector, 0), load(guide + (c.plane + at), c.vector, 0)
            store(guide + at, (noisy - pilot) * guides.share + pilot, 0)
    if c.angular:
        _moments(c, scratch.guide, extent[0], guides.channels, scratch.moments)


@inline
def _distances(
    c: Constants,
    tiles: Tiles,
    guides: Guides,
    sample: int,
    corner: Shape,
    cell: int,
    m: int,
    count: int,
    scratch: Scratch,
) -> None:
    """Add a row of cells, which completes the distances of a row of references."""
    window = scratch.guide + (cell * c.step_a * c.pitch_a + m * c.step_m * c.pitch_m)
    reference = window + (c.radius_a * c.pitch_a + c.radius_m * c.pitch_m + c.radius_x)
    ring, outside = scratch.ring, fill(np.nan, c.block)
    for da in range(0, c.window_a, c.depth):
        for dm in range(c.window_m):
            inside = -c.depth < corner[0] + cell * c.step_a + da < tiles.size[0]
            inside &= 0 <= corner[1] + m * c.step_m + dm <= tiles.size[1] - c.patch_m
            for dx in range(0, c.window_x, c.lanes):
                at = (da * c.window_m + dm) * c.window_x + dx
                candidate = window + (da * c.pitch_a + dm * c.pitch_m + dx)
                penalty = guides.penalty + (sample * guides.strides[2] + at)
                distance, left = scratch.distance + at, corner[2] + dx
                # Only these references have one of the block's candidates in the frame.
                end = (tiles.size[2] - c.patch_x - left) // c.step_x + 1 if inside else 0
                end = min(max(end, 0), count)
                first = min(max(-((left + c.lanes - 1) // c.step_x), 0), end)
                if first < end:
                    row = first, end, cell
                    _sweep(c, reference, candidate, guides.channels, row, ring, penalty, distance)
                for low, high in ((0, first), (end, count)):
                    for x in range(low, high):
                        store(distance + x * c.row, outside, c.window_m * c.window_x)
                for i in range(0 if inside else count * c.lag_a):
                    store(ring + i * c.depth * c.lanes, outside, c.lanes)
                ring += count * c.lag_a * c.depth * c.lanes


@inline
def _sweep(
    c: Constants,
    r: Pointer,
    q: Pointer,
    channels: int,
    row: Shape,
    ring: Pointer,
    penalty: Pointer,
    distance: Pointer,
) -> None:
    """One block of offsets for a row of cells. Each cell completes one reference's distances."""
    (first, end, turn), size, down = row, c.depth * c.lanes, c.window_m * c.window_x
    # Every cell of a patch starts from its share of the penalty. Adding -0.0 compiles to nothing.
    start, before = push(fill(-0.0, c.sums), load(penalty, c.block, down)), fill(0, c.before)
    # From the oldest, or the order of the sum would depend on the tile.
    above = [ring + (turn + i) % c.lag_a * size for i in range(c.lag_a)]
    for x in range(first - c.lag_x, end):
        at, held = (x + c.lag_x) * c.step_x, x * c.lag_a * size
        for i in unrolled(0, c.lag_a * size, 16):
            prefetch(ring + (held + c.lag_a * size + i))
        sums = _add_columns(c, start, r + at, q + at, channels, 0, c.head_x)
        if x >= first:
            both = add_up(before, sums)
            total = Rows(both[-c.depth :])
            for earlier in above:
                total += load(earlier + held, c.block, c.lanes)
            store(distance + x * c.row, total, down)
            if c.lag_a:
                store(above[0] + held, add_up(both[: c.depth], both[c.depth :]), c.lanes)
        if c.lag_x:
            sums = _add_columns(c, sums, r + at, q + at, channels, c.head_x, c.step_x)
            before = push(before, sums)


@inline
def _add_columns(
    c: Constants, sums: Block, r: Pointer, q: Pointer, channels: int, first: int, end: int
) -> Block:
    together = end - first if 0 < end - first <= 4 else 1
    for channel in range(1 if c.single else channels):
        for m in range(c.patch_m):  # unrolled, it would spill its registers
            for y in range(0, min(c.step_a, c.patch_a), c.height):
                for x in range(first, end, together):
                    for i in unrolled(together):
                        at = channel * c.plane + y * c.pitch_a + m * c.pitch_m + x + i
                        sums = add_column(c, sums, r + at, q + at, c.pitch_a)
    return sums


def add_column(c: Constants, sums: Block, r: Pointer, q: Pointer, pitch: int) -> Block:
    """One column of a cell. Its head's rows add to the last sums, and its tail's to the others."""
    rows, height = list(sums), c.height
    for line in range(height + c.depth - 1):
        candidates = read(q + line * pitch, c.lanes)
        for y in range(max(line - c.depth + 1, 0), min(line + 1, height)):
            i, difference = line - y - c.depth * (y < c.head_a), candidates - r[y * pitch]
            rows[i] = call("fmuladd", difference, difference, rows[i])
    return Rows(rows)


@inline
def _moments(c: Constants, guide: Pointer, rows: int, channels: int, moments: Pointer) -> None:
    """Planes of each patch's energy about its mean, then of that mean in each channel."""
    pixels = c.patch_a * c.patch_m * c.patch_x
    for at in range(0, (rows - c.patch_a + 1) * c.pitch_a - (c.patch_m - 1) * c.pitch_m, c.lanes):
        energy = fill(0, c.vector)
        for channel in range(channels):
            patch = guide + (channel * c.plane + at)
            # About the first pixel, the squares are small enough to subtract.
            first, linear = load(patch, c.vector, 0), fill(0, c.vector)
            for line in range(c.patch_a * c.patch_m):
                start = patch + (line // c.patch_m * c.pitch_a + line % c.patch_m * c.pitch_m)
                for x in range(c.patch_x):
                    value = load(start + x, c.vector, 0) - first
                    linear, energy = linear + value, fma(value, value, energy)
            energy -= linear * linear / pixels
            store(moments + ((channel + 1) * c.plane + at), first + linear / pixels, 0)
        store(moments + at, energy, 0)


@inline
def _to_angles(
    c: Constants, moments: Pointer, channels: int, flat: float, distance: Pointer
) -> None:
    """Squared distances to ``-cos``, up to the reference's own positive factor."""
    pixels = c.patch_a * c.patch_m * c.patch_x
    centre = c.radius_a * c.pitch_a + c.radius_m * c.pitch_m + c.radius_x
    for line in range(c.window_a * c.window_m):
        shift = line // c.window_m * c.pitch_a + line % c.window_m * c.pitch_m
        for dx in range(0, c.window_x, c.lanes):
            energy, at = load(moments + (shift + dx), c.vector, 0) + flat, line * c.window_x + dx
            products = energy + (moments[centre] + flat) - load(distance + at, c.vector, 0)
            for channel in range(1, channels + 1):
                means = moments + channel * c.plane
                gap = load(means + (shift + dx), c.vector, 0) - means[centre]
                products = fma(gap * pixels, gap, products)
            store(distance + at, (0 - products) / root(energy), 0)
