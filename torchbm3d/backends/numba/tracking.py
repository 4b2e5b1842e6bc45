"""Block matching in a video, where each reference has small windows at places of its own.

No two references share a sum, so each is searched alone. As in ``search.py``, a vector's lanes are
neighbouring candidates. A reference's distances are [window][Y][X], padded with NaN.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...stages.groups import Matches
from ...tensors.geometry import Shape, positions
from ..specs import Search
from .compiler import Kernel
from .search import Scratch, add_column
from .selection import WORD, bins_for, select
from .simd import Form, fill, load, store, vector, write
from .target import REGISTERS, VECTOR_BYTES
from .threads import Phase, share, take
from .translation import Constants, Pointer
from .workspace import INDEX, Room, workspace

PIECE = 64  # references in a job


class Windows(NamedTuple):
    clip: Pointer  # [sample][channel][T][Y][X], each frame within a border of NaN
    shape: Shape
    places: Shape  # that a patch can take, without that border
    centres: Pointer  # [sample][window][axis][reference]
    references: int  # in a sample
    penalty: Pointer  # [sample], then as the distances


def match_windows(spec: Search, guide: Tensor, centres: Tensor, penalty: Tensor) -> Matches:
    """:func:`~torchbm3d.stages.tracking.in_windows`, with the matcher of a stack described."""
    kernel, side = _kernel(spec, guide.element_size()), spec.window[1]
    c, batch, count = kernel.constants, len(centres), centres.shape[3]
    border = side - 1, c["across"] - 1, side - 1, c["down"] - 1
    clip = F.pad(guide, border, value=math.nan).contiguous().numpy()
    table = F.pad(penalty, (0, c["across"] - side, 0, c["down"] - side), value=math.nan)
    places, listed = positions(guide.shape[2:], spec.patch_size), centres.contiguous().numpy()
    windows = Windows(clip, clip.shape, places, listed, count, table.contiguous().numpy())
    position = np.empty((batch, count, spec.group_size, 3), INDEX)
    floats, indices = (Room(t, c["candidates"] + 2 * c["bins"] + WORD) for t in (clip.dtype, INDEX))
    scratch, threads = Scratch(0, 0, 0, floats, floats, *[indices] * 3), torch.get_num_threads()
    with workspace() as space:
        arguments = windows, space.take(scratch, threads), position
        share([Phase(kernel, 0, -(-batch * count // PIECE), arguments)], threads)
    return Matches(torch.from_numpy(position))


@functools.cache
def _kernel(spec: Search, itemsize: int) -> Kernel:
    windows, side, _ = spec.window
    lanes = min(VECTOR_BYTES // itemsize, 1 << (side - 1).bit_length())
    depth = -(-side // -(-side // (REGISTERS // 2)))
    down, across = side + -side % depth, side + -side % lanes
    return Kernel(
        search_windows,
        patch=spec.patch_size,
        windows=windows,
        radius=side // 2,
        down=down,
        across=across,
        candidates=windows * down * across,
        lanes=lanes,
        depth=depth,
        height=math.gcd(spec.patch_size[1], 4),
        head_a=0,
        block=Form(depth, lanes, itemsize),
        bins=bins_for(spec.group_size),
        members=spec.group_size,
        cut=False,
    )


def search_windows(
    c: Constants, queue: Pointer, _: Pointer, given: Windows, scratch: Scratch, position: Pointer
) -> None:
    (batch, channels, frames, height, width), r, size = given.shape, c.radius, c.down * c.across
    write(scratch.distance + c.candidates, np.nan, c.bins + WORD)
    while (job := take(queue)) >= 0:
        for n in range(job * PIECE, min((job + 1) * PIECE, batch * given.references)):
            sample = n // given.references
            clip = given.clip + (sample * channels * frames * height + r) * width + r
            own = _centre(c, given, sample, n, c.windows // 2)
            reference = clip + ((own[0] * height + own[1] + r) * width + own[2] + r)
            for j in range(c.windows):
                t, y, x = _centre(c, given, sample, n, j)
                inside = -r <= y < given.places[1] + r and -r <= x < given.places[2] + r
                inside &= 0 <= t < frames
                for dy in range(0, c.down, c.depth):
                    for dx in range(0, c.across, c.lanes):
                        at, sums = j * size + dy * c.across + dx, fill(np.nan, c.block)
                        if inside:
                            penalty = given.penalty + (sample * c.candidates + at)
                            sums = load(penalty, c.block, c.across)
                            window = clip + ((t * height + y + dy) * width + x + dx)
                            for channel in range(channels):
                                for row in range(0, c.patch[1], c.height):
                                    line = (channel * frames * height + row) * width
                                    for i in range(line, line + c.patch[2]):
                                        sums = add_column(c, sums, reference + i, window + i, width)
                        store(scratch.distance + at, sums, c.across)
            select(c, scratch.distance, c.windows // 2 * size + r * c.across + r, None, scratch)
            for k in range(c.members):
                t, y, x = _centre(c, given, sample, n, scratch.chosen[k] // size)
                at = scratch.chosen[k] % size
                member = vector([t, y + at // c.across - r, x + at % c.across - r])
                write(position + (n * c.members + k) * 3, member)


def _centre(c: Constants, given: Windows, sample: int, n: int, window: int) -> Shape:
    first = given.centres + ((sample * (3 * c.windows - 1) + 3 * window) * given.references + n)
    return first[0], first[given.references], first[2 * given.references]
