"""Block matching for one tile of references.

Each vector lane compares the reference with a different candidate. The image is cut into cells one
step wide, and a patch's distance is a sum of cells, so that each squared difference is computed
once and shared by all references that overlap it. Data is seen as (A, M, X); an image is (H, 1, W).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ...stages.geometry import Grid, Shape
from ...stages.matching import prefiltered, window_offsets
from ..interface import Division, Pair, Tile
from ..specs import Guide, Search
from . import selection
from .compiler import Constants, Kernel, Pointer, inline
from .selection import select
from .simd import VECTOR_BYTES, Form, add_squares, fill, fma, load, push, root, store, sum_rows
from .workspace import INDEX, SLACK, workspace


def three(values: Shape, middle: int = 1) -> Shape:
    """Per-axis values as (A, M, X)."""
    return tuple(values) if len(values) == 3 else (values[0], middle, values[1])


def division(spec: Search) -> Division:
    """References in a tile: enough to dwarf its border, few enough for a row to stay in L2."""
    size = (min(260 // spec.step[0] + 1, 44), min(176 // spec.step[1] + 1, 29))
    return Division((12, 7, 12) if len(spec.step) == 3 else size, 1, torch.get_num_threads())


class Padded(NamedTuple):
    """The layout of the guide's copy, which holds every candidate of every reference."""

    channels: int
    pitch: Shape  # from one channel to the next, and along A and M
    inside: Shape  # the first and the end of the rows that are in the image
    planes: Pointer  # where each plane of a patch starts
    depth: int  # how many there are


class References(NamedTuple):
    start: Shape
    shape: Shape
    window: Shape
    radius: Shape
    members: int
    offsets: Pointer  # [candidate][axis] from the reference
    row: int  # from one reference's distances to the next one's


class Scratch(NamedTuple):
    penalty: Pointer
    moments: Pointer
    ring: Pointer
    distance: Pointer
    keys: Pointer
    index: Pointer
    chosen: Pointer


class TileMatcher:
    def __init__(self, spec: Search, guide: Guide) -> None:
        self.spec, self.image, batch = spec, guide.image.numpy(), len(guide.image)
        self.cutoff = [math.inf] * batch if guide.cutoff is None else guide.cutoff.tolist()
        self.flat = [0.0] * batch if guide.flat is None else guide.flat.tolist()
        self.penalty = [0] * batch if guide.penalty is None else guide.penalty.flatten(1).numpy()
        self.strong = [False] * batch if guide.prefilter is None else guide.prefilter[0].tolist()
        self.prefilter = guide.prefilter

    def divide(self, count: Shape) -> Division:
        return division(self.spec)

    def __call__(self, tile: Tile) -> Pair:
        spec, sample, dtype = self.spec, tile.samples.start, self.image.dtype
        image, patch = self.image[(sample, ..., *tile.area)], spec.patch_size
        if self.strong[sample] and self.prefilter and spec.prefilter:
            # Thresholded patches do not overlap consistently, so each becomes one deep pixel.
            values, limit = torch.from_numpy(image)[None], self.prefilter[1][tile.samples]
            image = prefiltered(values, limit, spec.prefilter, patch)[0].numpy()
            patch = (1,) * len(patch)
        kernel, shape, at, padded, grid, sizes = _plan(spec, patch, image.shape, tile.grid, dtype)
        size = np.empty((1, math.prod(grid.shape)), INDEX)
        position = np.empty((*size.shape, grid.members, len(patch)), INDEX)
        with workspace() as space:
            guide = space.take("guide", dtype, *shape)
            guide.fill(np.inf)  # which no candidate outside the image survives
            guide[at] = image
            scratch = Scratch(*space.take_all(sizes))
            scratch.penalty[:] = self.penalty[sample]
            limits = self.cutoff[sample], self.flat[sample]
            kernel(guide, padded, grid, *limits, scratch, position, size)
        return position, size


@functools.lru_cache(1024)
def _plan(
    spec: Search, patch: Shape, area: Shape, grid: Grid, dtype: np.dtype
) -> tuple[Kernel, Shape, tuple[Any, ...], Padded, References, list[Any]]:
    """For a tile: its kernel, its padded shape, its place in that, and the kernel's arguments."""
    channels, extent, inner = area[0], [], []
    for axis, first in enumerate(grid.start):
        lead = spec.radius[axis] - first
        extent.append(grid.shape[axis] * spec.step[axis] + spec.window[axis] + patch[axis] - 1)
        inner.append(slice(lead, lead + area[1 + axis]))
    count, window, shape = three(grid.shape), three(spec.window), three(tuple(extent))
    pitch, step = (math.prod(shape), shape[1] * shape[2], shape[2]), three(spec.step)
    # Where the loop over planes starts. Rows that no other reference shares are in it too,
    # since a whole patch, unrolled, would spill its registers.
    rows, depth, _ = three(patch)
    planes = np.indices((channels, rows if rows <= step[0] else 1, depth)).reshape(3, -1).T @ pitch
    single, members = planes.size == 1, spec.group_size
    kernel = _kernel(patch, step, window[2], single, max(members, 16), spec.angular, dtype.itemsize)
    c, candidates = kernel.constants, math.prod(window)
    # An odd number of cache lines apart, the references' rows do not compete for cache sets.
    row = (candidates + c["selection"]["padding"].lanes) // 16 * 16 + 16 | 16
    sweeps = window[0] * window[1] * -(-window[2] // c["lanes"])
    offsets = np.ascontiguousarray(window_offsets(spec.window, spec.radius), INDEX)
    references = three(grid.start, 0), count, window, three(spec.radius, 0), members
    scratch = [
        ("penalty", dtype, candidates),
        ("moments", dtype, (channels + 1) * (pitch[0] + SLACK) * spec.angular),
        ("ring", dtype, sweeps * count[2] * c["lag_a"] * c["lanes"]),
        ("distance", dtype, count[2], row),
        ("keys", dtype, 2 * row),
        ("index", INDEX, 3 * row),
        ("chosen", INDEX, members),
    ]
    padded = Padded(channels, pitch, (inner[0].start, inner[0].stop), planes, planes.size)
    at = (..., *inner)
    return kernel, (channels, *extent), at, padded, References(*references, offsets, row), scratch


@functools.cache
def _kernel(
    patch: Shape,
    step: Shape,
    width: int,
    single: bool,
    members: int,
    angular: bool,
    itemsize: int,
) -> Kernel:
    axes, patch, lanes = len(patch), three(patch), VECTOR_BYTES // itemsize
    if VECTOR_BYTES == 64 and -(-width // lanes) % 2 == 0:  # 32 registers hold two vectors' sums
        lanes *= 2
    # A patch is `lag` whole cells, and the head of one more.
    lag = [(p - 1) // s for p, s in zip(patch, step, strict=True)]
    head = [p - n * s for p, n, s in zip(patch, lag, step, strict=True)]
    rows, columns = (
        {"h": range(head[i] if i or lag[i] else 1), "t": range(head[i], step[i] if lag[i] else 0)}
        for i in (0, 2)
    )
    return Kernel(
        match_tile,
        **{
            f"{name}_{axis}": values[i]
            for name, values in {"patch": patch, "step": step, "lag": lag, "head": head}.items()
            for i, axis in enumerate("amx")
        },
        **{a + x: (rows[a], columns[x]) for a in "ht" for x in "ht"},
        axes=axes,
        single=single,
        angular=angular,
        lanes=lanes,
        row=Form(1, lanes, itemsize),
        above=Form(lag[0], lanes, itemsize),
        before=Form(lag[2], lanes, itemsize),
        selection=selection.constants(members, itemsize),
    )


def match_tile(
    c: Constants,
    guide: Pointer,
    padded: Padded,
    grid: References,
    cutoff: float,
    flat: float,
    scratch: Scratch,
    position: Pointer,
    size: Pointer,
) -> None:
    start, count, window, radius, members = grid[:5]
    pitch, offsets = padded.pitch, window[0] * window[1] * window[2]
    own = (radius[0] * window[1] + radius[1]) * window[2] + radius[2]
    centre = radius[0] * pitch[1] + radius[1] * pitch[2] + radius[2]
    if c.angular:
        _moments(c, guide, pitch, padded.channels, scratch.moments)
    for m in range(count[1]):
        for cell in range(count[0] + c.lag_a):
            corner = cell * c.step_a * pitch[1] + m * c.step_m * pitch[2]
            ring, reference = scratch.ring, guide + (corner + centre)
            for da in range(window[0]):
                inside = padded.inside[0] <= cell * c.step_a + da < padded.inside[1]
                for dm in range(window[1]):
                    other = guide + (corner + da * pitch[1] + dm * pitch[2])
                    for dx in range(0, window[2], c.lanes):
                        # Spare lanes spill into the window's next line, which overwrites them.
                        at = (da * window[1] + dm) * window[2] + dx
                        penalty, distance = scratch.penalty + at, scratch.distance + at
                        if inside:
                            _sweep(c, reference, other + dx, padded, grid, ring, penalty, distance)
                        else:
                            _rule_out(c, count[2], ring, distance, grid.row)
                        ring += count[2] * c.lag_a * c.lanes
            a = cell - c.lag_a
            for x in range(count[2] if a >= 0 else 0):
                n, distance = (a * count[1] + m) * count[2] + x, scratch.distance + x * grid.row
                place = a * c.step_a, m * c.step_m, x * c.step_x
                if c.angular:
                    near = scratch.moments + (place[0] * pitch[1] + place[1] * pitch[2] + place[2])
                    _to_angles(c, near, centre, padded, window, flat, distance, scratch.keys)
                size[n] = select(c.selection, distance, offsets, own, members, cutoff, scratch)
                first = start[0] + place[0], start[1] + place[1], start[2] + place[2]
                # From the members' indices in the search window to their first pixels.
                for k in range(members):
                    offset = grid.offsets + scratch.chosen[k] * c.axes
                    member = position + (n * members + k) * c.axes
                    member[0], member[1] = first[0] + offset[0], first[1] + offset[1]
                    member[c.axes - 1] = first[2] + offset[c.axes - 1]


@inline
def _sweep(
    c: Constants,
    reference: Pointer,
    candidate: Pointer,
    padded: Padded,
    grid: References,
    ring: Pointer,
    penalty: Pointer,
    distance: Pointer,
) -> None:
    """One vector of offsets for a row of cells. Each cell completes one reference's distances."""
    heads = tails = fill(0, c.before)
    pitch = padded.pitch[1]
    for cell in range(grid.shape[2] + c.lag_x):
        # The cell's four parts: head or tail along A, then along X.
        hh = ht = th = tt = fill(-0.0, c.row)  # adding -0.0 compiles to nothing
        for plane in range(1 if c.single else padded.depth):
            at = cell * c.step_x + (0 if c.single else padded.planes[plane])
            r, q = reference + at, candidate + at
            hh, ht = add_squares(hh, r, q, pitch, c.hh), add_squares(ht, r, q, pitch, c.ht)
            th, tt = add_squares(th, r, q, pitch, c.th), add_squares(tt, r, q, pitch, c.tt)
        x = cell - c.lag_x
        if x >= 0:
            head, tail = sum_rows(heads) + hh, sum_rows(tails) + th
            at = x * c.lag_a * c.lanes
            above = load(ring + at, c.above, c.lanes)
            store(ring + at, push(above, head + tail), c.lanes)
            store(distance + x * grid.row, sum_rows(above) + head + load(penalty, c.row, 0), 0)
        heads, tails = push(heads, hh + ht), push(tails, th + tt)


@inline
def _rule_out(c: Constants, count: int, ring: Pointer, distance: Pointer, row: int) -> None:
    """What ``_sweep`` would find outside the image."""
    for x in range(count):
        store(ring + x * c.lag_a * c.lanes, fill(np.inf, c.above), c.lanes)
        store(distance + x * row, fill(np.inf, c.row), 0)


@inline
def _moments(c: Constants, guide: Pointer, pitch: Shape, channels: int, moments: Pointer) -> None:
    """Planes of each patch's energy about its mean, then of that mean in each channel."""
    pixels, plane = c.patch_a * c.patch_m * c.patch_x, pitch[0] + SLACK
    for at in range(0, pitch[0] - (c.patch_a - 1) * pitch[1] - (c.patch_m - 1) * pitch[2], c.lanes):
        energy = fill(0, c.row)
        for channel in range(channels):
            patch = guide + (channel * pitch[0] + at)
            # About the first pixel, the squares are small enough to subtract.
            first, linear = load(patch, c.row, 0), fill(0, c.row)
            for line in range(c.patch_a * c.patch_m):
                start = patch + (line // c.patch_m * pitch[1] + line % c.patch_m * pitch[2])
                for x in range(c.patch_x):
                    value = load(start + x, c.row, 0) - first
                    linear, energy = linear + value, fma(value, value, energy)
            energy -= linear * linear / pixels
            store(moments + ((channel + 1) * plane + at), first + linear / pixels, 0)
        store(moments + at, energy, 0)


@inline
def _to_angles(
    c: Constants,
    moments: Pointer,
    centre: int,
    padded: Padded,
    window: Shape,
    flat: float,
    distance: Pointer,
    saved: Pointer,
) -> None:
    """Squared distances to ``-cos``, up to the reference's own positive factor."""
    channels, pitch = padded.channels, padded.pitch
    pixels, plane = c.patch_a * c.patch_m * c.patch_x, pitch[0] + SLACK
    for line in range(window[0] * window[1]):
        shift = line // window[1] * pitch[1] + line % window[1] * pitch[2]
        for dx in range(0, window[2], c.lanes):
            energy, at = load(moments + (shift + dx), c.row, 0) + flat, line * window[2] + dx
            products = energy + (moments[centre] + flat) - load(distance + at, c.row, 0)
            for channel in range(1, channels + 1):
                means = moments + channel * plane
                gap = load(means + (shift + dx), c.row, 0) - means[centre]
                products = fma(gap * pixels, gap, products)
            store(saved + at, (0 - products) / root(energy), 0)
    for at in range(0, window[0] * window[1] * window[2], c.lanes):
        store(distance + at, load(saved + at, c.row, 0), 0)
