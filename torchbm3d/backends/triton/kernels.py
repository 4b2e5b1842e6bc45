"""The GPU kernels. One program serves one reference patch of one sample.

Sizes are run-time arguments and exempt from specialisation, so only a new profile compiles anew.
Triton would specialise on what is in a tuple, which is why the arguments are not grouped.
Data is seen as (D, H, W); an image has a depth of one.
"""

import triton
import triton.language as tl

from ...stages import wiener

TINY = tl.constexpr(wiener.TINY)


def _jit(function):  # type: ignore[no-untyped-def]
    # Constants are named in capitals; no other argument's value or alignment may cause a compile.
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    return triton.jit(function, do_not_specialize=[name for name in names if name.islower()])


@_jit
def match_kernel(
    guide: tl.tensor,
    penalty: tl.tensor,
    cutoff: tl.tensor,
    position: tl.tensor,
    size: tl.tensor,
    channels: int,
    depth: int,
    height: int,
    width: int,
    start_z: int,
    start_y: int,
    start_x: int,
    count_z: int,
    count_y: int,
    count_x: int,
    PATCH: tl.constexpr,
    AXES: tl.constexpr,
    STEP: tl.constexpr,
    RADIUS: tl.constexpr,
    WINDOW: tl.constexpr,
    MEMBERS: tl.constexpr,
    BIASED: tl.constexpr,
    CUT: tl.constexpr,
    OFFSETS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """All of a window's distances stay in registers, from the first difference to the selection."""
    group = tl.program_id(0).to(tl.int64)
    n = tl.program_id(0)
    x = start_x + n % count_x * STEP[2]
    y = start_y + n // count_x % count_y * STEP[1]
    z = start_z + n // (count_x * count_y) % count_z * STEP[0]
    sample = group // (count_x * count_y * count_z)

    lane = tl.arange(0, OFFSETS)
    dz = lane // (WINDOW[1] * WINDOW[2]) - RADIUS[0]
    dy = lane // WINDOW[2] % WINDOW[1] - RADIUS[1]
    dx = lane % WINDOW[2] - RADIUS[2]
    inside = (
        (lane < WINDOW[0] * WINDOW[1] * WINDOW[2]) & (z + dz >= 0) & (z + dz <= depth - PATCH[0])
    )
    inside &= (
        (y + dy >= 0) & (y + dy <= height - PATCH[1]) & (x + dx >= 0) & (x + dx <= width - PATCH[2])
    )
    # Candidates outside the image read the reference instead, so that no load needs a mask.
    shift = tl.where(inside, (dz * height + dy) * width + dx, 0)

    distance = tl.zeros([OFFSETS], tl.float32)
    for line in range(channels * PATCH[0] * PATCH[1]):
        image = sample * channels + line // (PATCH[0] * PATCH[1])
        plane = image * depth + z + line // PATCH[1] % PATCH[0]
        row = guide + (plane * height + y + line % PATCH[1]) * width + x
        for column in range(PATCH[2]):
            difference = tl.load(row + column + shift) - tl.load(row + column)
            distance += difference * difference
    if BIASED:
        own_penalty = penalty + sample * WINDOW[0] * WINDOW[1] * WINDOW[2]
        distance += tl.load(own_penalty + lane, inside, 0.0)

    own: tl.constexpr = (RADIUS[0] * WINDOW[1] + RADIUS[1]) * WINDOW[2] + RADIUS[2]
    distance = tl.where(inside & (distance == distance), distance, float("inf"))
    distance = tl.where(lane == own, -1.0, distance)
    members = MEMBERS
    if CUT:
        close = tl.sum((distance <= tl.load(cutoff + sample)).to(tl.int32))
        powers = 1 << tl.arange(0, 16)
        members = tl.max(tl.where(powers <= tl.minimum(close, MEMBERS), powers, 1))
    tl.store(size + group, members)

    rank = tl.arange(0, ROWS)
    chosen = tl.zeros([ROWS], tl.int32)
    for k in range(MEMBERS):
        least, index = tl.min(distance, 0, return_indices=True)
        # Only NaN in the guide can leave too few candidates.
        chosen = tl.where(rank == k, tl.where(least < float("inf"), index, own), chosen)
        distance = tl.where(lane == index, float("inf"), distance)
    target = position + (group * MEMBERS + rank + 1) * AXES - 3
    if AXES == 3:
        tl.store(target, z + chosen // (WINDOW[1] * WINDOW[2]) - RADIUS[0], rank < MEMBERS)
    tl.store(target + 1, y + chosen // WINDOW[2] % WINDOW[1] - RADIUS[1], rank < MEMBERS)
    tl.store(target + 2, x + chosen % WINDOW[2] - RADIUS[2], rank < MEMBERS)


@triton.jit
def _block(matrix: tl.tensor, rows: tl.tensor, columns: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    """Part of a square matrix, zero beyond its edges."""
    inside = (rows[:, None] < SIZE) & (columns[None, :] < SIZE)
    return tl.load(matrix + rows[:, None] * SIZE + columns[None, :], inside, 0.0)


@triton.jit
def _within_patch(pixel: tl.tensor, height: int, width: int, PATCH: tl.constexpr) -> tl.tensor:
    line = pixel // (PATCH[1] * PATCH[2]) * height + pixel // PATCH[2] % PATCH[1]
    return line * width + pixel % PATCH[2]


@_jit
def filter_kernel(
    noisy: tl.tensor,
    pilot: tl.tensor,
    local: tl.tensor,
    position: tl.tensor,
    size: tl.tensor,
    limits: tl.tensor,
    patch_analysis: tl.tensor,
    patch_synthesis: tl.tensor,
    group_analysis: tl.tensor,
    group_synthesis: tl.tensor,
    taper: tl.tensor,
    top: tl.tensor,
    bottom: tl.tensor,
    channels: int,
    depth: int,
    height: int,
    width: int,
    references: int,
    PATCH: tl.constexpr,
    AXES: tl.constexpr,
    MEMBERS: tl.constexpr,
    WIENER: tl.constexpr,
    KEEP_DC: tl.constexpr,
    WEIGHTED: tl.constexpr,
    VARIES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Gather, transform, shrink, invert and aggregate: a group never goes to global memory.

    The spectrum is made 16 coefficients at a time, which keeps every product's operands small.
    Products are in full precision, whatever TF32 is set to.
    """
    PIXELS: tl.constexpr = PATCH[0] * PATCH[1] * PATCH[2]
    group = tl.program_id(0).to(tl.int64) // channels
    image = group // references * channels + tl.program_id(0) % channels
    members, rank, lane = tl.load(size + group), tl.arange(0, ROWS), tl.arange(0, 16)
    counts = rank < members
    source = position + (group * MEMBERS + rank + 1) * AXES - 3
    listed = rank < MEMBERS
    plane = image * depth + (tl.load(source, listed, 0) if AXES == 3 else 0)
    corner = plane * height + tl.load(source + 1, listed, 0)
    corner = (corner * width + tl.load(source + 2, listed, 0))[:, None]
    bank = tl.sum(((1 << lane) < members).to(tl.int32)) * MEMBERS * MEMBERS
    around = 1.0
    if VARIES:
        centre = local + (PATCH[0] // 2 * height + PATCH[1] // 2) * width + PATCH[2] // 2
        share = tl.where(rank == 0, 0.5, 0.0) + 0.5 / MEMBERS
        around = tl.sum(tl.load(centre + corner, listed[:, None], 0.0) * share[:, None])
        if not WIENER:
            around = tl.sqrt(around)

    estimate = tl.zeros([ROWS, COLUMNS], tl.float32)
    kept = tl.zeros([ROWS, 16], tl.float32)
    for first in range(0, PIXELS, 16):
        spectrum, guide = tl.zeros([ROWS, 16], tl.float32), tl.zeros([ROWS, 16], tl.float32)
        for part in range(0, PIXELS, 16):
            at = corner + _within_patch(part + lane, height, width, PATCH)[None, :]
            present = counts[:, None] & (part + lane < PIXELS)[None, :]
            matrix = _block(patch_analysis, part + lane, first + lane, PIXELS)
            values = tl.load(noisy + at, present, 0.0)
            spectrum = tl.dot(values, matrix, spectrum, input_precision="ieee")
            if WIENER:
                values = tl.load(pilot + at, present, 0.0)
                guide = tl.dot(values, matrix, guide, input_precision="ieee")
        along = _block(group_analysis + bank, rank, rank, MEMBERS)
        spectrum = tl.dot(along, spectrum, input_precision="ieee")
        real = counts[:, None] & (first + lane < PIXELS)[None, :]
        entry = rank[:, None] * PIXELS + first + lane[None, :]
        limit = tl.load(limits + image * MEMBERS * PIXELS + entry, real, 1.0) * around
        if WIENER:
            guide = tl.dot(along, guide, input_precision="ieee")
            energy = guide * guide + TINY
            gain = energy / (energy + limit)
        else:
            gain = (tl.abs(spectrum) > limit).to(tl.float32)
        if KEEP_DC:
            gain = tl.where((rank[:, None] == 0) & (first + lane[None, :] == 0), 1.0, gain)
        kept += tl.where(real, gain * gain, 0.0)
        undo = _block(group_synthesis + bank, rank, rank, MEMBERS)
        back = tl.dot(undo, spectrum * gain, input_precision="ieee")
        inverse = _block(patch_synthesis, first + lane, tl.arange(0, COLUMNS), PIXELS)
        estimate = tl.dot(back, inverse, estimate, input_precision="ieee")

    pixel = tl.arange(0, COLUMNS)
    weight = tl.load(taper + pixel, pixel < PIXELS, 0.0)[None, :] + tl.zeros([ROWS, 1], tl.float32)
    if WEIGHTED:
        weight /= tl.maximum(tl.sum(kept), 1.0)
    target = corner + _within_patch(pixel, height, width, PATCH)[None, :]
    inside = counts[:, None] & (pixel < PIXELS)[None, :]
    tl.atomic_add(top + target, estimate * weight, inside, sem="relaxed")
    tl.atomic_add(bottom + target, weight, inside, sem="relaxed")
