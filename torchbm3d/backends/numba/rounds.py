"""A step on the CPU, a round of tiles at a time: match them, filter them, and add them up.

Python runs only to start these three, and can be interrupted between rounds. Matches and weights
are kept for no longer than a round needs them, unless they are asked for.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...stages.framing import Frame, Sums
from ...stages.groups import Grid, Matches
from ..interface import BackendOptions, Gradients
from ..specs import Filtering, Guide, Operands
from . import scattered
from .filtering import TileFilter
from .matching import TileMatcher, match
from .merging import Totals, merger
from .stack import BLOCKS, StackFilter
from .threads import Phase, share
from .tiles import Groups, Parts, Round, Schedule, schedule_for, tile_size
from .workspace import INDEX, Workspace, workspace

# Bytes of tiles' sums in a round, for each thread.
SHARE = 4 << 20
Filter = TileFilter | StackFilter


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
    rows, values = batch * shape[0], y.numpy()
    weights = np.empty_like(values) if len(frames) > 1 else None  # else a round's rows are enough
    for i, (guide, frame) in enumerate(zip(guides, frames, strict=True)):
        schedule, filter = _filter(spec, operands, frame, options)
        rounds, matcher = _rounds(schedule, filter, batch), None
        if spec.rule == "stack" and isinstance(guide, Guide):  # it needs other tiles' groups
            guide = match(search, guide, frame)
        with workspace() as space:
            if isinstance(guide, Matches):
                groups = _groups(guide, schedule)
            else:
                references = max(r.references for r in rounds)
                count = references * math.prod(schedule.tiles.grid[1:])
                position = space.array("position", INDEX, count * search.group_size * len(shape))
                groups = Groups(position, space.array("size", INDEX, count), references)
                matcher = TileMatcher(search, guide, schedule.tiles, groups)
            if len(frames) == 1:
                rows = max(r.high - r.low for r in rounds)
                weights = space.array("weights", values.dtype, rows * values[0, :, 0].size)
            totals = Totals(values, weights, rows, channels, 2, i == 0, i == len(frames) - 1)
            _run(rounds, matcher, filter, groups, totals, space, options)
    return y


def accumulate(
    spec: Filtering, operands: Operands, matches: Matches, grid: Grid, options: BackendOptions
) -> Sums:
    """The numerator and the denominator."""
    if spec.search.frames:
        _, sums = scattered.sums(spec, operands, matches, options)
    else:
        sums = _sums(*_filter(spec, operands, grid, options), operands.noisy, matches, options)
    return sums[0], sums[1]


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
    if spec.search.frames:
        filter, sums = scattered.sums(spec, operands, matches, BackendOptions(), gradients)
    else:
        schedule = schedule_for(spec.search, operands.noisy.shape[2:], grid, tile_size(spec.search))
        filter = TileFilter(spec, operands, schedule, gradients)
        sums = _sums(schedule, filter, operands.noisy, matches, BackendOptions())
    tables = torch.from_numpy(filter.table_gradients()).view(2, *operands.limits.shape)
    return Gradients(sums[0], sums[1], sums[-1], *tables)


def _sums(
    schedule: Schedule, filter: Filter, like: Tensor, matches: Matches, options: BackendOptions
) -> list[Tensor]:
    (batch, channels, rows, *plane), planes = like.shape, filter.planes
    first = like.new_empty(like.shape)
    rest = like.new_empty(batch, rows, channels, planes - 1, *plane)
    totals = Totals(first.numpy(), rest.numpy(), batch * rows, channels, planes, True, False)
    rounds = _rounds(schedule, filter, batch)
    with workspace() as space:
        _run(rounds, None, filter, _groups(matches, schedule), totals, space, options)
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
    space: Workspace,
    options: BackendOptions,
) -> None:
    channels, most = totals.channels, max(jobs.end - jobs.first for jobs in rounds)
    sums = space.array("sums", filter.dtype, most * channels * totals.planes * filter.plane)
    for jobs in rounds:
        parts = Parts(sums, jobs.first, filter.plane, filter.lead)
        threads = min(torch.get_num_threads(), (jobs.end - jobs.first) * channels)
        phases = [
            *([matcher.phase(jobs, space, threads)] if matcher else []),
            filter.phase(jobs, groups, parts, space, threads),
            Phase(merger(filter.dtype), jobs.low, jobs.high, (filter.tiles, jobs, parts, totals)),
        ]
        share(phases, threads)
        if options.advance is not None:
            options.advance((jobs.end - jobs.first) / rounds[-1].end)
