"""Block matching for one tile of references.

Vector lanes run over neighbouring offsets. The image is cut into cells one step wide, and a
patch's distance is a sum of cells, so that each squared difference is computed once and shared
by all the references that overlap it. Data is seen as (A, M, X); an image is (H, 1, W).
"""

import functools
import math
from typing import Any

import numpy as np
import torch

from ...stages import AngularMatcher, FFTMatcher
from ...stages.geometry import Grid, Shape
from ...stages.matching import STRONG_NOISE
from . import selection
from .compiler import Constants, Kernel, Pointer, inline
from .selection import select
from .simd import VECTOR_BYTES, Block, Form, fill, fma, load, push, root, store, sum_rows
from .threads import SLACK, Workspace


def three(values: Shape, middle: int = 1) -> Shape:
    """Per-axis values as (A, M, X)."""
    return tuple(values) if len(values) == 3 else (values[0], middle, values[1])


class TileMatcher:
    """A matcher's kernel, bound to one call's guide (B, C, *spatial)."""

    def __init__(
        self, matcher: FFTMatcher, guide: torch.Tensor, sigma: torch.Tensor, level: torch.Tensor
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

    def __call__(self, sample: int, grid: Grid, space: Workspace) -> tuple[np.ndarray, np.ndarray]:
        """Each member's index in its search window, (N, K), and each group's size, (N,)."""
        matcher, dtype = self.matcher, self.guide.dtype
        guide, patch = self._surroundings(sample, grid, space)
        count, window = three(grid.shape), self.window
        pitch = tuple(stride // dtype.itemsize for stride in guide.strides[:3])
        planes = _planes(len(guide), patch[1], pitch)
        kernel = _kernel(
            patch,
            self.step,
            window[2],
            len(planes) == 1,
            max(matcher.group_size, 32),
            self.angular,
            matcher.penalty is not None,
            dtype.itemsize,
        )
        c, offsets = kernel.constants, math.prod(window)
        # An odd number of cache lines apart, the references' rows do not compete for cache sets.
        row = (offsets + c["bins"] + c["lanes"]) // 16 * 16 + 16 | 16
        penalty = space.take("penalty", dtype, offsets)
        if matcher.penalty is not None:
            variance = np.square(self.sigma[sample].numpy()).sum()
            penalty[:] = matcher.penalty.array.ravel() * variance
        chosen = space.take("chosen", np.int32, math.prod(count), matcher.group_size)
        size = space.take("size", np.int32, len(chosen))
        sweeps = window[0] * window[1] * -(-window[2] // c["lanes"])
        kernel(
            guide,
            pitch,
            len(guide),
            planes,
            len(planes),
            count,
            window,
            self.radius,
            matcher.group_size,
            self.cutoff[sample],
            self.flat[sample],
            penalty,
            space.take("moments", dtype, (len(guide) + 2) * (pitch[0] + SLACK) * self.angular),
            space.take("ring", dtype, sweeps * count[2] * c["lag_a"] * c["lanes"]),
            space.take("distance", dtype, count[2], row),
            row,
            space.take("keys", dtype, 2 * row),
            space.take("index", np.int32, 3 * row),
            chosen,
            size,
        )
        return chosen, size

    def _surroundings(self, sample: int, grid: Grid, space: Workspace) -> tuple[np.ndarray, Shape]:
        """All that the tile's windows cover, infinite outside the image; and the patch size."""
        matcher, image = self.matcher, self.guide[sample]
        patch = matcher.patch_size
        source: list[Any] = [slice(None)]
        lead, extent = [], []
        for axis, first in enumerate(grid.start):
            low = first - matcher.search_radius[axis]
            span = grid.shape[axis] * matcher.step[axis] + matcher.window[axis] + patch[axis] - 2
            source.append(slice(max(low, 0), low + span))
            lead.append(max(-low, 0))
            extent.append(span)
        known = image[tuple(source)]
        if self.strong[sample]:
            # Thresholded patches do not overlap consistently, so each becomes one deep pixel.
            known = matcher.prefiltered(torch.from_numpy(known)[None], self.sigma[sample, None])[
                0
            ].numpy()
            patch = (1,) * len(patch)
        guide = space.take("guide", image.dtype, len(known), *extent)
        if guide.shape != known.shape:
            guide.fill(np.inf)
        guide[(..., *(slice(a, a + n) for a, n in zip(lead, known.shape[1:], strict=True)))] = known
        return guide.reshape(len(guide), *three(tuple(extent))), three(patch)


@functools.lru_cache(256)
def _planes(channels: int, depth: int, pitch: Shape) -> np.ndarray:
    """The offsets of the (A, X) planes that a patch spans."""
    return np.add.outer(np.arange(channels) * pitch[0], np.arange(depth) * pitch[2]).ravel()


@functools.cache
def _kernel(
    patch: Shape,
    step: Shape,
    width: int,
    single: bool,
    members: int,
    angular: bool,
    biased: bool,
    itemsize: int,
) -> Kernel:
    lanes = VECTOR_BYTES // itemsize
    if VECTOR_BYTES == 64 and width <= 3 * lanes:  # with 32 registers, a whole row fits at once
        lanes *= -(-width // lanes)
    # A patch is `lag` whole cells, and the head of one more.
    lag = [(p - 1) // s for p, s in zip(patch, step, strict=True)]
    head = [p - n * s for p, n, s in zip(patch, lag, step, strict=True)]
    return Kernel(
        match_tile,
        **{
            f"{name}_{axis}": values[i]
            for name, values in {"patch": patch, "step": step, "lag": lag, "head": head}.items()
            for i, axis in enumerate("amx")
        },
        single=single,
        angular=angular,
        biased=biased,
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
    channels: int,
    planes: Pointer,
    depth: int,
    count: Shape,
    window: Shape,
    radius: Shape,
    members: int,
    cutoff: float,
    flat: float,
    penalty: Pointer,
    moments: Pointer,
    ring: Pointer,
    distance: Pointer,
    row: int,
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
            for line in range(window[0] * window[1]):
                shift = line // window[1] * pitch[1] + line % window[1] * pitch[2]
                for dx in range(0, window[2], c.lanes):
                    # Spare lanes spill into the next line of the window, which overwrites them.
                    at = line * window[2] + dx
                    _sweep(
                        c,
                        guide + (corner + centre),
                        guide + (corner + shift + dx),
                        pitch[1],
                        planes,
                        depth,
                        count[2],
                        sums,
                        penalty + at,
                        distance + at,
                        row,
                    )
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
    heads, tails = fill(0, c.before), fill(0, c.before)
    for cell in range(count + c.lag_x):
        # The cell's four parts: head or tail along A, then along X.
        hh, ht, th, tt = fill(0, c.row), fill(0, c.row), fill(0, c.row), fill(0, c.row)
        for plane in range(1 if c.single else depth):
            at = cell * c.step_x + (0 if c.single else planes[plane])
            r, q = reference + at, candidate + at
            hh = _squares(c, r, q, pitch, 0, c.head_a, 0, c.head_x, hh)
            if c.lag_x:
                ht = _squares(c, r, q, pitch, 0, c.head_a, c.head_x, c.step_x, ht)
            if c.lag_a:
                th = _squares(c, r, q, pitch, c.head_a, c.step_a, 0, c.head_x, th)
            if c.lag_a and c.lag_x:
                tt = _squares(c, r, q, pitch, c.head_a, c.step_a, c.head_x, c.step_x, tt)
        x = cell - c.lag_x
        if x >= 0:
            head, tail = sum_rows(heads) + hh, sum_rows(tails) + th
            at = x * c.lag_a * c.lanes
            above = load(ring + at, c.above, c.lanes)
            store(ring + at, push(above, head + tail), c.lanes)
            result = sum_rows(above) + head
            if c.biased:
                result += load(penalty, c.row, 0)
            store(distance + x * row, result, 0)
        heads, tails = push(heads, hh + ht), push(tails, th + tt)


@inline
def _squares(
    c: Constants,
    r: Pointer,
    q: Pointer,
    pitch: int,
    top: int,
    bottom: int,
    left: int,
    right: int,
    total: Block,
) -> Block:
    for a in range(top, bottom):
        for x in range(left, right):
            difference = load(q + (a * pitch + x), c.row, 0) - r[a * pitch + x]
            total = fma(difference, difference, total)
    return total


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
