"""Collaborative filtering of a video, where a group's members lie too far apart for a tile.

They are copied side by side into a *strip*, which ``groups.py`` filters as it would a tile. A job
keeps its strips until the job before it in the same image is done, and only then adds them to the
sums. That order fixes every bit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...stages.groups import Grid, Matches
from ...tensors.geometry import Shape
from ..interface import BackendOptions
from ..specs import Filtering, Operands
from .filtering import TileFilter
from .groups import Images, Scratch, Tables, filter_group
from .simd import read, write
from .spectra import Ring, from_lines, to_lines
from .threads import Phase, finish, share, take, wait
from .tiles import clear, schedule_for
from .translation import Constants, Pointer, inline, unrolled
from .workspace import Room, workspace

PIECE, ROUND = 16, 4096  # groups in a job, and jobs between which Python runs
IMAGES = 5  # the most that a step reads


class Clips(NamedTuple):
    shape: Shape  # (B, C, T, H, W)
    position: Pointer  # [sample][group][member][axis]
    groups: int  # in a sample
    sums: tuple[Pointer, ...]  # each shaped as the clips
    plane: int  # from one image's strip to the next


def sums(
    spec: Filtering,
    operands: Operands,
    matches: Matches,
    options: BackendOptions,
    gradients: tuple[Tensor, ...] = (),
) -> tuple[TileFilter, list[Tensor]]:
    """The planes that a tile's filter would give, for all of the clips."""
    patch, members, shape = spec.search.patch_size[1:], spec.search.group_size, operands.noisy.shape
    strip = patch[0], -(-members * patch[1] // 16) * 16
    search = spec.search._replace(patch_size=patch, step=(1, 1), reach=strip)
    schedule = schedule_for(search, strip, Grid((0, 0), (1, 1)), (1, 1))
    filter = TileFilter(spec._replace(search=search), operands, schedule, gradients, filter_strips)
    totals = [operands.noisy.new_zeros(shape) for _ in range(filter.planes)]
    count, plane, threads = matches.position.shape[1], filter.plane, torch.get_num_threads()
    clips = Clips((*shape,), matches.position.numpy(), count, (*map(Tensor.numpy, totals),), plane)
    # After the images' strips come the gradients of the limits, then the strips of a job's sums.
    room = (IMAGES + PIECE * filter.planes) * plane + 2 * filter.kernel.constants["coefficients"]
    scratch = filter.scratch._replace(pixels=Room(filter.dtype, room))
    jobs = -(-count // PIECE) * shape[0] * shape[1]
    with workspace() as space:
        arguments = clips, filter.images, filter.tables, space.take(scratch, threads)
        for first in range(0, jobs, ROUND):
            share([Phase(filter.kernel, first, min(first + ROUND, jobs), arguments)], threads)
            if options.advance is not None:
                options.advance(min(ROUND, jobs - first) / jobs)
    return filter, totals


def filter_strips(
    c: Constants,
    queue: Pointer,
    _: Pointer,
    clips: Clips,
    images: Images,
    tables: Tables,
    scratch: Scratch,
) -> None:
    (batch, channels, frames, height, width), plane = clips.shape, clips.plane
    pixels, lines, pitch = scratch.pixels, scratch.lines, -(-c.members * c.patch_x // 16) * 16
    of_top, sums = lines + 2 * c.parts * scratch.part, lines + 3 * c.parts * scratch.part
    others, ring = pixels + c.data.images * plane, Ring(pitch, 0, scratch.part, pitch, 0)
    of_limits, strips = pixels + IMAGES * plane, pixels + (IMAGES * plane + 2 * c.coefficients)
    clear(c.host, sums, c.output.images * c.parts * scratch.part)
    clear(c.host, pixels, len(images.each) * plane)
    for k in range(c.members):
        scratch.corners[k], scratch.offsets[k] = k * c.patch_x, k * c.patch_x * c.line
    while (job := take(queue)) >= 0:
        image, first = job % (batch * channels), job // (batch * channels) * PIECE
        members = clips.position + (image // channels * clips.groups + first) * c.members * 3
        limits = tables.limits + image * (1 + 2 * c.surrogate) * c.coefficients
        count, start = min(PIECE, clips.groups - first), image * frames * height * width
        clear(c.host, of_limits, 2 * c.coefficients * c.adjoint)
        for n in range(count):
            for k in range(c.members):
                at = start + _pixel(members + (n * c.members + k) * 3, height, width)
                for i, each in enumerate(images.each):
                    for y in unrolled(c.patch_a):
                        row = read(each + (at + y * width), c.patch_x)
                        write(pixels + (i * plane + y * pitch + k * c.patch_x), row)
            to_lines(c.data, pixels, plane, 0, pitch, ring, lines)
            if c.adjoint:
                to_lines(c.estimate, others, plane, 0, pitch, ring, of_top)
            top = strips + n * len(clips.sums) * plane
            for i in unrolled(len(clips.sums)):
                clear(c.host, top + i * plane, c.patch_a * pitch)
            work = (limits, of_limits), (others, top + c.output.images * plane), plane
            filter_group(c, members, 0, c.members, ring, tables, scratch, *work)
            from_lines(c.output, top, plane, 0, pitch, ring, sums)
        wait(queue, job - batch * channels)
        for n in range(count):
            for k in range(c.members):
                at = start + _pixel(members + (n * c.members + k) * 3, height, width)
                patch = strips + (n * len(clips.sums) * plane + k * c.patch_x)
                _add_patch(c, clips, patch, pitch, at, tables.tapers)
        for i in range(2 * c.coefficients * c.adjoint):
            tables.of_limits[image * 2 * c.coefficients + i] += of_limits[i]
        finish(queue, job)


def _pixel(member: Pointer, height: int, width: int) -> int:
    at: int = (member[0] * height + member[1]) * width + member[2]
    return at


@inline
def _add_patch(
    c: Constants, clips: Clips, patch: Pointer, pitch: int, at: int, tapers: Pointer
) -> None:
    """A member's part of each strip. Its weight, at its first pixel, is spread by the taper."""
    for i, total in enumerate(clips.sums):
        source = patch + i * clips.plane
        for y in unrolled(c.patch_a):
            row, target = read(source + y * pitch, c.patch_x), total + (at + y * clips.shape[4])
            if i == c.output.images and not c.adjoint:
                row = read(tapers + (c.patch_a + 1), c.patch_x) * (source[0] * tapers[y])
            write(target, read(target, c.patch_x) + row)
