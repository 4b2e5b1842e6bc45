"""The constants, tables and memory of the matching kernel in ``search.py``."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...stages.framing import Frame
from ...stages.groups import Grid, Matches
from ...stages.matching import prefiltered, window_offsets
from ...tensors.geometry import Shape, last_axes
from .. import tiling
from ..interface import Division, Tile
from ..specs import Guide, Search
from . import selection
from .compiler import Kernel
from .search import Guides, Scratch, match_tiles
from .simd import Form, host
from .target import REGISTERS, VECTOR_BYTES
from .threads import Phase, share
from .tiles import Groups, Round, Tiles, schedule_for, three, tile_size
from .translation import Pointer
from .workspace import INDEX, Room, Workspace, workspace


def match(spec: Search, guide: Guide, grid: Grid | Frame) -> Matches:
    """The groups of all references. Given a frame, the guide is not yet in it."""
    if isinstance(grid, Grid) and is_prefiltered(guide):
        return tiling.match(_Prefiltered(spec, guide), spec, tiling.whole(guide.image, grid))
    shape = guide.image.shape[2:]
    schedule = schedule_for(spec, shape, grid, tile_size(spec, shape))
    batch, tiles = len(guide.image), schedule.tiles
    size = np.empty((batch, math.prod(tiles.grid)), INDEX)
    position = np.empty((*size.shape, spec.group_size, len(spec.step)), INDEX)
    matcher = TileMatcher(spec, guide, tiles, Groups(position, size, batch * tiles.grid[0]))
    with workspace() as space:
        for jobs in schedule.rounds(batch, 32 * torch.get_num_threads()):
            threads = min(torch.get_num_threads(), jobs.end - jobs.first)
            share([matcher.phase(jobs, space, threads)], threads)
    return Matches(torch.from_numpy(position), torch.from_numpy(size))


def is_prefiltered(guide: Guide) -> bool:
    return guide.prefilter is not None and bool(guide.prefilter[0].any())


class _Prefiltered(NamedTuple):
    """Thresholded patches do not overlap consistently, so each becomes one deep pixel."""

    spec: Search
    guide: Guide

    def divide(self, count: Shape) -> Division:
        *rows, across = tile_size(self.spec)
        return Division((*rows, 4 * across))  # a job for each of four threads

    def __call__(self, tile: Tile) -> Matches:
        spec, image = self.spec, self.guide.image[tile.pixels()]
        assert spec.prefilter
        assert self.guide.prefilter
        strong, limit = (part[tile.samples] for part in self.guide.prefilter)
        if strong:
            image = prefiltered(image, limit, spec.prefilter, spec.patch_size)
            spec = spec._replace(patch_size=(1,) * len(spec.step))
        tables = (x if x is None else x[tile.samples] for x in self.guide[1:4])
        return match(spec, Guide(image, *tables), tile.grid)  # type: ignore[arg-type]


class TileMatcher:
    """The kernel for a guide, and its arguments."""

    def __init__(self, spec: Search, guide: Guide, tiles: Tiles, groups: Groups) -> None:
        given = guide.image, guide.image if guide.noisy is None else guide.noisy
        images = tuple(x if x[0].flags.c_contiguous else x.copy() for x in map(Tensor.numpy, given))
        (batch, channels), dtype = images[0].shape[:2], images[0].dtype
        self.kernel, offsets, penalty, self.scratch = _setup(spec, channels, dtype)
        c, self.tiles, self.groups = self.kernel.constants, tiles, groups
        if guide.penalty is not None:
            penalty = penalty.repeat(batch, 0)
            cells = (c["lag_a"] + 1) * (c["lag_x"] + 1)
            penalty[last_axes(map(slice, spec.window))] = guide.penalty.numpy() / cells
        limits = tuple(x.contiguous().numpy() for x in (guide.cutoff, guide.flat) if x is not None)
        strides = tuple(x.strides[0] // dtype.itemsize * (len(x) > 1) for x in (*images, penalty))
        self.guides = Guides(images, strides, guide.share, channels, offsets, penalty, limits)

    def phase(self, jobs: Round, space: Workspace, threads: int) -> Phase:
        arguments = self.tiles, self.guides, space.take(self.scratch, threads), self.groups
        return Phase(self.kernel, jobs.first, jobs.end, arguments)


@functools.cache
def _setup(
    spec: Search, channels: int, dtype: np.dtype
) -> tuple[Kernel, Pointer, Pointer, Scratch]:
    """The kernel, the offsets in its padded window, a penalty of zero, and its scratch."""
    kernel = _kernel(spec, channels == 1, dtype.itemsize)
    c = kernel.constants
    shape = tuple(c[f"window_{axis}"] for axis in ("amx" if c["axes"] == 3 else "ax"))
    offsets = np.ascontiguousarray(window_offsets(shape, spec.search_radius), INDEX)
    penalty = np.full((1, *shape), np.nan, dtype)
    penalty[last_axes(map(slice, spec.window))] = 0
    planes, listed = (channels + 1) * c["plane"], Room(INDEX, c["row"])
    scratch = Scratch(
        guide=Room(dtype, planes),
        moments=Room(dtype, planes * spec.angular),
        ring=Room(dtype, c["across"] * c["lag_a"] * c["candidates"]),
        distance=Room(dtype, c["across"] * c["row"]),
        keys=Room(dtype, 2 * c["bins"]),
        index=listed,
        order=listed,
        chosen=listed,
    )
    return kernel, offsets, penalty, scratch


def _kernel(spec: Search, single: bool, itemsize: int) -> Kernel:
    patch, step, window = three(spec.patch_size), three(spec.step), three(spec.window)
    # A patch is `lag` whole cells, and the head of one more.
    lag = [(p - 1) // s for p, s in zip(patch, step, strict=True)]
    head = [p - n * s for p, n, s in zip(patch, lag, step, strict=True)]
    lanes, halves = VECTOR_BYTES // itemsize, 2 if lag[0] else 1
    # As many sums as the registers hold. A patch of one row shares no loads, but crowds the cache.
    most = min(max((REGISTERS - 3) // (halves * (lag[2] + 1)), 1), 10 if patch[0] > 1 else 4)
    depth = min(range(1, most + 1), key=lambda n: -(-window[0] // n) * (n + 1))
    padded = (window[0] + -window[0] % depth, window[1], window[2] + -window[2] % lanes)
    count = three(tile_size(spec))
    extent = [(count[i] + lag[i]) * step[i] + padded[i] - 1 for i in range(3)]
    pitch, candidates = extent[1] * extent[2], math.prod(padded)
    bins = selection.bins_for(spec.group_size)
    named = {"patch": patch, "step": step, "lag": lag, "head": head, "window": padded}
    named["radius"] = three(spec.search_radius, 0)
    return Kernel(
        match_tiles,
        **{f"{name}_{axis}": v[i] for name, v in named.items() for i, axis in enumerate("amx")},
        axes=len(spec.step),
        angular=spec.angular,
        single=single,
        # Rows of a cell at a time. A tall one would fill the registers with its reference.
        height=min(step[0], patch[0]) if lag[0] or patch[0] % 2 else 2,
        lanes=lanes,
        depth=depth,
        pitch_a=pitch,
        pitch_m=extent[2],
        plane=-(-extent[0] * pitch // lanes) * lanes + 4 * lanes,
        candidates=candidates,
        # An odd number of cache lines apart, the references' rows do not compete for cache sets.
        row=(candidates + bins + selection.WORD) // 16 * 16 + 16 | 16,
        sums=Form(halves * depth, lanes, itemsize),
        before=Form(halves * depth * lag[2], lanes, itemsize),
        block=Form(depth, lanes, itemsize),
        vector=Form(1, lanes, itemsize),
        host=host(itemsize),
        bins=bins,
        members=spec.group_size,
        cut=spec.cut,
        across=count[2],
    )
