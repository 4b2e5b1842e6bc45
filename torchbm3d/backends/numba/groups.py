"""Collaborative filtering of one channel of one tile: gather, transform, shrink, invert, aggregate.

A group takes three passes, each within registers: along the group, straight from the lines; across
the patch and back, with the shrinkage in between; and back along the group, into the sums. The
adjoint makes the same passes. It gathers a gradient too, and aggregates by the way that the data
came.
"""

import math
from typing import NamedTuple

from ...tensors.geometry import Shape
from .learned import shrink_learned
from .shrinking import GRADIENT, PILOT, exact_variances, pull_back, sharpen, shrink
from .simd import fill, fma, load, prefetch, read, shuffle, store, write
from .spectra import Ring, aggregate, collect, from_lines, slot, to_lines
from .threads import finish, take, wait
from .tiles import Groups, Parts, Tiles, clear, copy_box, group_number, locate
from .translation import Constants, Pointer, inline, unrolled
from .values import call


class Images(NamedTuple):
    # Each [sample][channel][A][M][X]: the input; its pilot; the gradients of the numerator and of
    # the weights; the local variance. Those that a step has come first.
    each: tuple[Pointer, ...]
    channels: int
    step: int  # these two are along A
    radius: int


class Tables(NamedTuple):
    limits: Pointer  # [sample][channel][coefficient] what each is measured against
    of_limits: Pointer  # [job][coefficient] their gradients
    tapers: Pointer  # along A, M and X
    extra: Pointer  # learned weights, or exact covariances
    reach: Shape  # of those covariances
    power: float  # of alpha-rooting


class Scratch(NamedTuple):
    spectra: Pointer
    pixels: Pointer  # the tile's part of each image
    lines: Pointer  # of the data, of the gradient and of the sums
    corners: Pointer  # of the members of a row of groups
    offsets: Pointer  # of their lines
    index: Pointer
    rows: int  # in the ring of lines
    part: int  # the size of a table of lines, for one image


def filter_tiles(
    c: Constants,
    queue: Pointer,
    matched: Pointer,
    tiles: Tiles,
    images: Images,
    groups: Groups,
    tables: Tables,
    scratch: Scratch,
    parts: Parts,
) -> None:
    pixels, lines, plane, width = scratch.pixels, scratch.lines, parts.plane, c.host.width
    of_top, sums = lines + 2 * c.parts * scratch.part, lines + 3 * c.parts * scratch.part
    others = pixels + c.data.images * plane  # the images after the data
    clear(c.host, sums, c.output.images * c.parts * scratch.part)
    while (job := take(queue)) >= 0:
        tile, channel = job // images.channels, job % images.channels
        sample = tile // tiles.number
        corner, extent, first, count = locate(tiles, sample, tile)
        image, pitch = sample * images.channels + channel, extent[1] * extent[2]
        for i, each in enumerate(images.each):
            source = each + image * tiles.shape[0] * tiles.shape[1] * tiles.shape[2]
            copy_box(c.host, tiles, source, corner, extent, pixels + i * plane, (pitch, extent[2]))
        top = parts.sums + (job - parts.first * images.channels) * (c.output.images + 1) * plane
        clear(c.host, top, (c.output.images + 1) * plane)
        top += parts.lead
        weights = top + c.output.images * plane
        limits = tables.limits + image * (1 + 2 * c.surrogate) * c.coefficients
        of_limits = tables.of_limits + job * 2 * c.coefficients
        wait(matched, tile)
        ready = done = 0
        for row in range(count[0]):
            # Lines are made just before their first use and inverted after their last, in cache.
            a, length = (first[0] + row) * images.step - corner[0], scratch.rows * pitch
            ring = Ring(length, done - done % length, scratch.part, pitch, extent[2])
            places = min(a + images.radius + 1, extent[0] - c.patch_a + 1)
            needed = -(-places * pitch // width) * width
            to_lines(c.data, pixels, plane, ready, needed, ring, lines)
            if c.adjoint:
                to_lines(c.estimate, others, plane, ready, needed, ring, of_top)
            ready = needed
            for m in range(first[1], first[1] + count[1]):
                start = group_number(tiles, groups, sample, first[0] + row, m, first[2])
                position = groups.position + start * c.members * c.axes
                _place(c, position, count[2] * c.members, corner, ring, scratch)
                below = group_number(tiles, groups, sample, first[0] + row + 1, m, first[2])
                for n in range(count[2]):
                    for k in unrolled(0, c.members * c.axes, 16):
                        prefetch(groups.position + ((below + n) * c.members * c.axes + k))
                    members = groups.size[start + n] if c.cut else c.members
                    work = (limits, of_limits), (others, weights), plane
                    filter_group(c, position, n, members, ring, tables, scratch, *work)
            finished = max(a + images.step - images.radius, 0) * pitch // width * width
            finished = min(finished, ready) if row + 1 < count[0] else ready
            from_lines(c.output, top, plane, done, finished, ring, sums)
            done = finished
        if not c.adjoint:
            size, tapers = extent[0] * pitch, tables.tapers
            _smear(c.host, weights, size, tapers, c.patch_a, pitch)
            if c.axes == 3:
                _smear(c.host, weights, size, tapers + c.patch_a, c.patch_m, extent[2])
            _smear(c.host, weights, size, tapers + (c.patch_a + c.patch_m), c.patch_x, 1)
        finish(queue, job)


@inline
def _place(
    c: Constants, position: Pointer, count: int, corner: Shape, ring: Ring, scratch: Scratch
) -> None:
    """List the members' first pixels in the tile, and where their lines are."""
    origin = corner[0] * ring.pitch + corner[1] * ring.row + corner[2]
    pitches = (ring.pitch, ring.row, 1) if c.axes == 3 else (ring.pitch, 1)
    lanes = math.gcd(c.members, 8)
    for k in range(0, count, lanes):
        places = read(position + k * c.axes, lanes * c.axes)
        axes = [shuffle(places, places, range(i, lanes * c.axes, c.axes)) for i in range(c.axes)]
        pixel = sum(axis * pitch for axis, pitch in zip(axes, pitches, strict=True)) - origin
        write(scratch.corners + k, pixel)
        write(scratch.offsets + k, slot(ring, pixel) * c.line)


@inline
def filter_group(
    c: Constants,
    position: Pointer,
    n: int,
    members: int,
    ring: Ring,
    tables: Tables,
    scratch: Scratch,
    own: tuple[Pointer, Pointer],
    images: tuple[Pointer, Pointer],
    plane: int,
) -> None:
    """One group."""
    (limits, of_limits), (others, weights) = own, images
    lines, spectra, part = scratch.lines, scratch.spectra, scratch.part
    group, sums = position + n * c.members * c.axes, lines + 3 * c.parts * part
    corners, offsets = scratch.corners + n * c.members, scratch.offsets + n * c.members
    if c.complex:  # the imaginary parts are further rows of the group
        for k in range(c.members):
            scratch.index[k], scratch.index[c.members + k] = offsets[k], offsets[k] + part
        offsets = scratch.index
    centre = c.patch_a // 2 * ring.pitch + c.patch_m // 2 * ring.row + c.patch_x // 2
    collect(c.data, lines, offsets, ring.row, members, spectra)
    if c.correlated:
        exact_variances(c, group, tables, scratch.index, spectra)
    around = 1.0
    if c.varies:
        local, around = others + (2 * c.adjoint * plane + centre), 0.0
        for k in range(c.members):
            around += local[corners[k]]
        around = (around / c.members + local[corners[0]]) / 2
    if c.adjoint:
        of_top, of_weight = lines + 2 * c.parts * part, 0.0
        collect(c.estimate, of_top, offsets, ring.row, members, spectra + GRADIENT * c.gap)
        for k in range(members):
            of_weight += others[plane + corners[k]]
        of_around = pull_back(c, spectra, limits, around, members, of_weight, of_limits)
        aggregate(c.data, sums, offsets, ring.row, members, spectra, 1.0)
        for k in range(c.members * c.varies):
            weights[centre + corners[k]] += of_around * (0.5 / c.members + 0.5 * (k == 0))
        return
    if c.learned:
        pilot, spare = spectra + PILOT * c.gap, spectra + (PILOT + 1) * c.gap
        kept = shrink_learned(c, spectra, pilot, limits, call("sqrt", around), tables.extra, spare)
    elif c.rooting:
        kept = sharpen(c, spectra, limits, around, members, tables.power)
    else:
        kept = shrink(c, spectra, limits, around, members)
    weight = 1 / max(kept, 1) if c.weighted else 1
    aggregate(c.estimate, sums, offsets, ring.row, members, spectra, weight)
    for k in range(members):
        weights[corners[k]] += weight


@inline
def _smear(
    c: Constants, weights: Pointer, count: int, taper: Pointer, size: int, pitch: int
) -> None:
    """Spread each weight over its patch along one axis. Zeros must precede ``weights``."""
    for at in range((count - 1) // c.width * c.width, -1, -c.width):
        total = fill(0, c.vector)
        for i in range(size):
            total = fma(load(weights + (at - i * pitch), c.vector, 0), taper[i], total)
        store(weights + at, total, 0)
