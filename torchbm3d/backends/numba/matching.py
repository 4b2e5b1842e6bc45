"""Block matching for one tile of references.

Vector lanes run over neighbouring offsets. The image is cut into cells one step wide, and a
patch's distance is a sum of cells, so that each squared difference is computed once and shared
by all the references that overlap it. Data is seen as (A, M, X); an image is (H, 1, W).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ...stages import AngularMatcher, FFTMatcher
from ...stages.geometry import Grid, Shape
from ...stages.matching import STRONG_NOISE
from . import selection
from .compiler import Constants, Kernel, Pointer, inline
from .selection import select
from .simd import VECTOR_BYTES, Form, add_squares, fill, fma, load, push, root, store, sum_rows
from .threads import INDEX, SLACK, Workspace


def three(values: Shape, middle: int = 1) -> Shape:
    """Per-axis values as (A, M, X)."""
    return tuple(values) if len(values) == 3 else (values[0], middle, values[1])


class _Plan(NamedTuple):
    """How to run one tile: which pixels go where in its padded copy, and the kernel's arguments."""

    source: tuple[Any, ...]
    target: tuple[Any, ...]
    shape: Shape
    kernel: Kernel
    settings: tuple[Any, ...]
    scratch: list[Any]


class TileMatcher:
    """A matcher's kernel, bound to one call's guide (B, C, *spatial)."""

    def __init__(
        self,
        matcher: FFTMatcher,
        guide: torch.Tensor,
        sigma: torch.Tensor,
        level: torch.Tensor,
        penalty: torch.Tensor | None,
    ) -> None:
        self.matcher, self.guide, self.sigma = matcher, guide.detach().numpy(), sigma.detach()
        self.radius, self.window = three(matcher.search_radius, 0), three(matcher.window)
        self.step = three(matcher.step)
        self.angular = isinstance(matcher, AngularMatcher)
        self.strong = [matcher.prefilter is not None and x > STRONG_NOISE for x in level.tolist()]
        cutoff = matcher.cutoff(level, guide.shape[1])
        self.cutoff = [math.inf] * len(guide) if cutoff is None else cutoff.tolist()
        self.flat = [0.0] * len(guide)
        if isinstance(matcher, AngularMatcher):
            self.flat = matcher.flatness(self.sigma).tolist()
        penalty = matcher.total_penalty(self.sigma, penalty)
        self.penalty = np.zeros(len(guide)) if penalty is None else penalty.flatten(1).numpy()
        self.plan = functools.cache(self._plan)  # the samples of a batch share their tiles

    def __call__(self, sample: int, grid: Grid, space: Workspace) -> tuple[np.ndarray, np.ndarray]:
        """Each member's index in its search window, (N, K), and each group's size, (N,)."""
        dtype, strong = self.guide.dtype, self.strong[sample]
        plan = self.plan(grid, strong)
        known = self.guide[sample][plan.source]
        if strong:
            image, sigma = torch.from_numpy(known)[None], self.sigma[sample, None]
            known = self.matcher.prefiltered(image, sigma)[0].numpy()
        guide = space.take("guide", dtype, *plan.shape)
        if guide.shape != known.shape:
            guide.fill(np.inf)  # which no candidate outside the image survives
        guide[plan.target] = known
        scratch = [space.take(*buffer) for buffer in plan.scratch]
        scratch[0][:] = self.penalty[sample]
        plan.kernel(guide, *plan.settings, self.cutoff[sample], self.flat[sample], *scratch)
        return scratch[-2], scratch[-1]

    def _plan(self, grid: Grid, strong: bool) -> _Plan:
        matcher, dtype, channels = self.matcher, self.guide.dtype, self.guide.shape[1]
        patch, members = matcher.patch_size, matcher.group_size
        # Thresholded patches do not overlap consistently, so each becomes one deep pixel.
        if strong:
            channels, patch = channels * math.prod(patch), (1,) * len(patch)
        source, target, extent = [], [], []
        for axis, first in enumerate(grid.start):
            low, size = first - matcher.search_radius[axis], matcher.patch_size[axis]
            span = grid.shape[axis] * matcher.step[axis] + matcher.window[axis] + size - 2
            end = min(low + span, self.guide.shape[2 + axis])
            source.append(slice(max(low, 0), end))
            target.append(slice(max(-low, 0), end - low - size + patch[axis]))
            extent.append(span)

        count, window, shape = three(grid.shape), self.window, three(tuple(extent))
        pitch = (math.prod(shape), shape[1] * shape[2], shape[2])
        # Where the loop over planes starts. Rows that no other reference shares are in it too,
        # since a whole patch, unrolled, would spill its registers.
        rows, depth, columns = three(patch)
        looped = rows if rows <= self.step[0] else 1
        planes = np.indices((channels, looped, depth)).reshape(3, -1).T @ pitch
        kernel = _kernel(
            (rows, depth, columns),
            self.step,
            window[2],
            planes.size == 1,
            max(members, 16),
            self.angular,
            dtype.itemsize,
        )
        c, offsets = kernel.constants, math.prod(window)
        # An odd number of cache lines apart, the references' rows do not compete for cache sets.
        row = (offsets + c["padding"].lanes) // 16 * 16 + 16 | 16
        sweeps = window[0] * window[1] * -(-window[2] // c["lanes"])
        inside = (target[0].start, target[0].stop)
        settings = (
            pitch,
            inside,
            channels,
            planes,
            planes.size,
            count,
            window,
            self.radius,
            members,
            row,
        )
        scratch = [
            ("penalty", dtype, offsets),
            ("moments", dtype, (channels + 1) * (pitch[0] + SLACK) * self.angular),
            ("ring", dtype, sweeps * count[2] * c["lag_a"] * c["lanes"]),
            ("distance", dtype, count[2], row),
            ("keys", dtype, 2 * row),
            ("index", INDEX, 3 * row),
            ("chosen", INDEX, math.prod(count), members),
            ("size", INDEX, math.prod(count)),
        ]
        return _Plan((..., *source), (..., *target), (channels, *extent), kernel, settings, scratch)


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
    lanes = VECTOR_BYTES // itemsize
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
        single=single,
        angular=angular,
        lanes=lanes,
        row=Form(1, lanes, itemsize),
        above=Form(lag[0], lanes, itemsize),
        before=Form(lag[2], lanes, itemsize),
        **selection.constants(members, itemsize),
    )


def match_tile(
    c: Constants,
    guide: Pointer,
    pitch: Shape,
    inside: Shape,
    channels: int,
    planes: Pointer,
    depth: int,
    count: Shape,
    window: Shape,
    radius: Shape,
    members: int,
    row: int,
    cutoff: float,
    flat: float,
    penalty: Pointer,
    moments: Pointer,
    ring: Pointer,
    distance: Pointer,
    keys: Pointer,
    index: Pointer,
    chosen: Pointer,
    size: Pointer,
) -> None:
    offsets = window[0] * window[1] * window[2]
    own = (radius[0] * window[1] + radius[1]) * window[2] + radius[2]
    centre = radius[0] * pitch[1] + radius[1] * pitch[2] + radius[2]
    if c.angular:
        _moments(c, guide, pitch, channels, moments)
    for m in range(count[1]):
        for cell in range(count[0] + c.lag_a):
            corner = cell * c.step_a * pitch[1] + m * c.step_m * pitch[2]
            sums = ring
            for da in range(window[0]):
                known = inside[0] <= cell * c.step_a + da < inside[1]
                for dm in range(window[1]):
                    candidate = guide + (corner + da * pitch[1] + dm * pitch[2])
                    for dx in range(0, window[2], c.lanes):
                        # Spare lanes spill into the window's next line, which overwrites them.
                        at = (da * window[1] + dm) * window[2] + dx
                        if known:
                            _sweep(
                                c,
                                guide + (corner + centre),
                                candidate + dx,
                                pitch[1],
                                planes,
                                depth,
                                count[2],
                                sums,
                                penalty + at,
                                distance + at,
                                row,
                            )
                        else:
                            _rule_out(c, count[2], sums, distance + at, row)
                        sums += count[2] * c.lag_a * c.lanes
            a = cell - c.lag_a
            for x in range(count[2] if a >= 0 else 0):
                if c.angular:
                    first = a * c.step_a * pitch[1] + m * c.step_m * pitch[2] + x * c.step_x
                    _to_angles(
                        c,
                        moments + first,
                        centre,
                        pitch,
                        channels,
                        window,
                        flat,
                        distance + x * row,
                        keys,
                    )
                n = (a * count[1] + m) * count[2] + x
                size[n] = select(
                    c,
                    distance + x * row,
                    offsets,
                    own,
                    members,
                    cutoff,
                    chosen + n * members,
                    keys,
                    index,
                )


@inline
def _sweep(
    c: Constants,
    reference: Pointer,
    candidate: Pointer,
    pitch: int,
    planes: Pointer,
    depth: int,
    count: int,
    ring: Pointer,
    penalty: Pointer,
    distance: Pointer,
    row: int,
) -> None:
    """One vector of offsets for a row of cells. Each cell completes one reference's distances."""
    heads = tails = fill(0, c.before)
    for cell in range(count + c.lag_x):
        # The cell's four parts: head or tail along A, then along X.
        hh = ht = th = tt = fill(-0.0, c.row)  # adding -0.0 compiles to nothing
        for plane in range(1 if c.single else depth):
            at = cell * c.step_x + (0 if c.single else planes[plane])
            r, q = reference + at, candidate + at
            hh, ht = add_squares(hh, r, q, pitch, c.hh), add_squares(ht, r, q, pitch, c.ht)
            th, tt = add_squares(th, r, q, pitch, c.th), add_squares(tt, r, q, pitch, c.tt)
        x = cell - c.lag_x
        if x >= 0:
            head, tail = sum_rows(heads) + hh, sum_rows(tails) + th
            at = x * c.lag_a * c.lanes
            above = load(ring + at, c.above, c.lanes)
            store(ring + at, push(above, head + tail), c.lanes)
            store(distance + x * row, sum_rows(above) + head + load(penalty, c.row, 0), 0)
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
    pitch: Shape,
    channels: int,
    window: Shape,
    flat: float,
    distance: Pointer,
    saved: Pointer,
) -> None:
    """Squared distances to ``-cos``, up to the reference's own positive factor."""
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
