"""A step on the CPU, a round of tiles at a time: match them, filter them, and add them up.

Python runs only to start these three, and can be interrupted between rounds. Matches and weights
are kept for no longer than a round needs them, unless they are asked for.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...stages.framing import Frame, Sums
from ...stages.groups import Grid, Matches
from ...tensors.geometry import Shape
from ..interface import BackendOptions, Gradients
from ..specs import Filtering, Guide, Operands
from .compiler import Kernel
from .filtering import TileFilter
from .matching import TileMatcher, match
from .simd import prefetch
from .stack import BLOCKS, StackFilter
from .threads import Phase, share, take, wait
from .tiles import Groups, Parts, Round, Schedule, Tiles, locate, schedule_for, tile_size
from .translation import Constants, Pointer, inline
from .workspace import INDEX, workspace

# Bytes of tiles' sums in a round, for each thread.
SHARE = 4 << 20


Filter = TileFilter | StackFilter


class Totals(NamedTuple):
    first: Pointer  # [sample][channel][A][M][X] the first plane of the tiles' sums
    rest: Pointer  # [row][channel][plane][M][X] the others, in a ring
    rows: int
    channels: int
    planes: int
    clear: bool  # whether a row starts from zero
    divide: bool  # whether a finished row becomes the quotient of the first two


def estimate(
    spec: Filtering,
    guides: Sequence[Guide | Matches],
    operands: Operands,
    frames: Sequence[Frame],
    options: BackendOptions,
) -> Tensor:
    """The whole step, from images that are in no frame yet, and a guide or groups for each."""
    search, noisy, (batch, channels, *shape) = spec.search, operands.noisy, operands.noisy.shape
    y = noisy.new_empty(noisy.shape)
    weights = np.empty_like(y.numpy()) if len(frames) > 1 else None  # else a few rows are enough
    with workspace() as space:
        for i, (guide, frame) in enumerate(zip(guides, frames, strict=True)):
            schedule, filter = _filter(spec, operands, frame, options)
            rounds, matcher = _rounds(schedule, filter, batch), None
            if spec.rule == "stack" and isinstance(guide, Guide):  # it needs other tiles' groups
                guide = match(search, guide, frame)
            if isinstance(guide, Matches):
                groups = _groups(guide, schedule)
            else:
                references = max(r.references for r in rounds)
                count = references * math.prod(schedule.tiles.grid[1:])
                wanted = ("position", INDEX, count * search.group_size * len(shape))
                position, sizes = space.take((wanted, ("size", INDEX, count)))
                groups = Groups(position, sizes, references)
                matcher = TileMatcher(search, guide, schedule.tiles, groups)
            rows = batch * shape[0]
            if len(frames) == 1:
                rows = max(r.high - r.low for r in rounds)
                size = rows * channels * math.prod(shape[1:])
                (weights,) = space.take((("weights", filter.dtype, size),))
            totals = Totals(y.numpy(), weights, rows, channels, 2, i == 0, i == len(frames) - 1)
            _run(rounds, matcher, filter, groups, totals, options)
    return y


def accumulate(
    spec: Filtering, operands: Operands, matches: Matches, grid: Grid, options: BackendOptions
) -> Sums:
    """The numerator and the denominator."""
    top, bottom = _sums(*_filter(spec, operands, grid, options), operands.noisy, matches, options)
    return top, bottom


def _filter(
    spec: Filtering, operands: Operands, frame: Frame | Grid, options: BackendOptions
) -> tuple[Schedule, Filter]:
    kind: type[Filter] = StackFilter if spec.rule == "stack" else TileFilter
    most = (BLOCKS, BLOCKS) if spec.rule == "stack" else tile_size(spec.search, options.whole)
    schedule = schedule_for(spec.search, operands.noisy.shape[2:], frame, most, options.origin)
    return schedule, kind(spec, operands, schedule)


def adjoint(
    spec: Filtering, operands: Operands, matches: Matches, grid: Grid, gradients: Sums
) -> Gradients:
    """From the gradients of the numerator and of the weights at the members' first pixels."""
    schedule = schedule_for(spec.search, operands.noisy.shape[2:], grid, tile_size(spec.search))
    filter = TileFilter(spec, operands, schedule, gradients)
    noisy, *others = _sums(schedule, filter, operands.noisy, matches, BackendOptions())
    tables = torch.from_numpy(filter.table_gradients()).view(2, *operands.limits.shape)
    return Gradients(noisy, others[0], others[-1], *tables)


def _sums(
    schedule: Schedule, filter: Filter, like: Tensor, matches: Matches, options: BackendOptions
) -> list[Tensor]:
    (batch, channels, rows, *plane), planes = like.shape, filter.planes
    first = like.new_empty(like.shape)
    rest = like.new_empty(batch, rows, channels, planes - 1, *plane)
    totals = Totals(first.numpy(), rest.numpy(), batch * rows, channels, planes, True, False)
    rounds = _rounds(schedule, filter, batch)
    _run(rounds, None, filter, _groups(matches, schedule), totals, options)
    return [first, *rest.transpose(1, 2).unbind(3)]


def _groups(matches: Matches, schedule: Schedule) -> Groups:
    position, size = matches
    assert size is not None
    return Groups(position.numpy(), size.numpy(), len(size) * schedule.tiles.grid[0])


def _rounds(schedule: Schedule, filter: Filter, batch: int) -> list[Round]:
    size = filter.channels * filter.planes * filter.plane * filter.dtype.itemsize
    return schedule.rounds(batch, max(SHARE // size, 1) * max(torch.get_num_threads(), 2))


def _run(
    rounds: list[Round],
    matcher: TileMatcher | None,
    filter: Filter,
    groups: Groups,
    totals: Totals,
    options: BackendOptions,
) -> None:
    channels, most = totals.channels, max(jobs.end - jobs.first for jobs in rounds)
    count = most * channels * totals.planes * filter.plane
    with workspace() as space:
        (sums,) = space.take((("sums", totals.first.dtype, count),))
        merge = _merge(sums.dtype)
        for jobs in rounds:
            parts = Parts(sums, jobs.first, filter.plane, filter.lead)
            threads = min(torch.get_num_threads(), (jobs.end - jobs.first) * channels)
            phases = [
                *([matcher.phase(jobs, space, threads)] if matcher else []),
                filter.phase(jobs, groups, parts, space, threads),
                Phase(merge, jobs.low, jobs.high, (filter.tiles, jobs, parts, totals)),
            ]
            share(phases, threads)
            if options.advance is not None:
                options.advance((jobs.end - jobs.first) / rounds[-1].end)


@functools.cache
def _merge(_: np.dtype) -> Kernel:
    return Kernel(merge_rows)


def merge_rows(
    c: Constants,
    queue: Pointer,
    filtered: Pointer,
    tiles: Tiles,
    jobs: Round,
    parts: Parts,
    totals: Totals,
) -> None:
    """Add up the tiles in each row of the images, always in the same order."""
    area, planes, channels = tiles.shape[1] * tiles.shape[2], totals.planes, totals.channels
    while (row := take(queue)) >= 0:
        sample, a = row // tiles.shape[0], row % tiles.shape[0]
        begin = max(jobs.first, sample * tiles.number)
        end = min(jobs.end, (sample + 1) * tiles.number)
        for channel in range(channels):
            first = totals.first + ((sample * channels + channel) * tiles.shape[0] + a) * area
            rest = totals.rest + (row % totals.rows * channels + channel) * (planes - 1) * area
            for plane in range(planes):
                total = rest + (plane - 1) * area if plane else first
                for x in range(area if totals.clear and row >= jobs.fresh else 0):
                    total[x] = 0
                for job in range(begin, end):
                    corner, extent, _, _ = locate(tiles, sample, job)
                    if 0 <= a + tiles.lead[0] - corner[0] < extent[0]:
                        wait(filtered, job * channels + channel)
                        at = ((job - jobs.first) * channels + channel) * planes + plane
                        sums = parts.sums + (at * parts.plane + parts.lead)
                        _add_row(tiles, corner, extent, a, sums, total)
            for x in range(area if totals.divide and row < jobs.finished else 0):
                first[x] /= rest[x]


@inline
def _add_row(
    tiles: Tiles, corner: Shape, extent: Shape, a: int, sums: Pointer, total: Pointer
) -> None:
    """The part of a tile that is in row ``a`` of the image."""
    shape, lead = tiles.shape, tiles.lead
    a, down, right = a + lead[0] - corner[0], corner[1] - lead[1], corner[2] - lead[2]
    begin, end = max(right, 0), min(right + extent[2], shape[2])
    for m in range(max(down, 0), min(down + extent[1], shape[1])):
        source = sums + ((a * extent[1] + m - down) * extent[2] + begin - right)
        target = total + (m * shape[2] + begin)
        for x in range(0, end - begin, 16):
            prefetch(source + (x + 2 * extent[2]))
        for x in range(end - begin):
            target[x] += source[x]
