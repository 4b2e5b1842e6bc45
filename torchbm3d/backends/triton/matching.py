"""Block matching on a GPU. One program, usually of one warp, serves one reference patch.

Each lane has a *bin* of candidates, and keeps only the least of their distances. The K nearest
candidates all lie in the K bins with the least minima. So those bins are picked, their few
distances are computed again, and K of those are picked: no pass runs over the whole window.
"""

import triton
import triton.language as tl

from .jit import kernel

# Distances are compared by their bits, as integers. These are the bits of infinity.
ABSENT = tl.constexpr(0x7F800000)


@kernel
def match_kernel(
    guide: tl.tensor,
    penalty: tl.tensor,
    cutoff: tl.tensor,
    mean: tl.tensor,
    scale: tl.tensor,
    flat: tl.tensor,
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
    ANGULAR: tl.constexpr,
    CUT: tl.constexpr,
    BINS: tl.constexpr,
    DEEP: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """``mean`` and ``scale`` are for angles: each patch's mean, and 1 / its norm about it."""
    CANDIDATES: tl.constexpr = WINDOW[0] * WINDOW[1] * WINDOW[2]
    group, n = tl.program_id(0).to(tl.int64), tl.program_id(0)
    x = start_x + n % count_x * STEP[2]
    y = start_y + n // count_x % count_y * STEP[1]
    z = start_z + n // (count_x * count_y) % count_z * STEP[0]
    sample = (n // (count_x * count_y * count_z)).to(tl.int64)
    pixels = tl.cast(depth, tl.int64) * height * width
    corner = (z.to(tl.int64) * height + y) * width + x
    first = sample * channels * pixels + corner
    angles = mean + first, scale + sample * pixels + corner, flat + sample
    data = guide + first, penalty + sample * CANDIDATES, angles
    place, shape = (z, y, x), (depth, height, width)

    bins = tl.arange(0, BINS)
    least = tl.full([BINS], ABSENT, tl.int32)
    for start in range(0, CANDIDATES, BINS):
        keys = _keys(
            start + bins, data, channels, place, shape, PATCH, RADIUS, WINDOW, BIASED, ANGULAR
        )
        least = tl.minimum(least, keys)
    rank = tl.arange(0, ROWS)
    best = tl.where(rank < MEMBERS, _smallest(least, bins, CANDIDATES, MEMBERS, ROWS), CANDIDATES)
    layer = tl.arange(0, DEEP)[:, None] * BINS  # those beyond the window compile to nothing
    index = tl.reshape(tl.where(layer < CANDIDATES, layer + best[None, :], ABSENT), [DEEP * ROWS])
    keys = _keys(index, data, channels, place, shape, PATCH, RADIUS, WINDOW, BIASED, ANGULAR)
    # Only NaN in the guide can leave too few candidates. The reference then stands in.
    own: tl.constexpr = (RADIUS[0] * WINDOW[1] + RADIUS[1]) * WINDOW[2] + RADIUS[2]
    dz, dy, dx = _offsets(_smallest(keys, index, own, MEMBERS, ROWS), RADIUS, WINDOW)

    members = MEMBERS
    if CUT:
        limit = tl.minimum(tl.load(cutoff + sample).to(tl.int32, bitcast=True), ABSENT - 1)
        close, powers = tl.sum((keys <= limit).to(tl.int32)), 1 << tl.arange(0, 16)
        members = tl.max(tl.where(powers <= tl.minimum(close, MEMBERS), powers, 1))
    tl.store(size + group, members)
    target = position + (group * MEMBERS + rank + 1) * AXES - 3
    if AXES == 3:
        tl.store(target, z + dz, rank < MEMBERS)
    tl.store(target + 1, y + dy, rank < MEMBERS)
    tl.store(target + 2, x + dx, rank < MEMBERS)


@triton.jit
def _offsets(index: tl.tensor, RADIUS: tl.constexpr, WINDOW: tl.constexpr) -> tl.tuple:
    dz, dy = index // (WINDOW[1] * WINDOW[2]), index // WINDOW[2] % WINDOW[1]
    return dz - RADIUS[0], dy - RADIUS[1], index % WINDOW[2] - RADIUS[2]


@triton.jit
def _keys(
    index: tl.tensor,
    data: tl.tuple,
    channels: tl.tensor,
    place: tl.tuple,
    shape: tl.tuple,
    PATCH: tl.constexpr,
    RADIUS: tl.constexpr,
    WINDOW: tl.constexpr,
    BIASED: tl.constexpr,
    ANGULAR: tl.constexpr,
) -> tl.tensor:
    """The distances of these candidates as integers, with -1 for the reference itself."""
    guide, penalty, angles = data
    mean, scale, flat = angles
    offsets, inside = _offsets(index, RADIUS, WINDOW), index < WINDOW[0] * WINDOW[1] * WINDOW[2]
    for axis in tl.static_range(3):
        there = place[axis] + offsets[axis]
        inside &= (there >= 0) & (there <= shape[axis] - PATCH[axis])
    # Candidates outside the image read the reference instead, so that no load needs a mask.
    shift = tl.where(inside, (offsets[0] * shape[1] + offsets[1]) * shape[2] + offsets[2], 0)

    total = tl.zeros(index.shape, tl.float32)
    for channel in range(channels):
        image = shape[0].to(tl.int64) * shape[1] * shape[2] * channel
        if ANGULAR:
            means = tl.load(mean + image), tl.load(mean + image + shift)
        for line in range(PATCH[0] * PATCH[1]):
            row = guide + image + (line // PATCH[1] * shape[1] + line % PATCH[1]) * shape[2]
            others = row + shift
            for column in tl.static_range(PATCH[2]):
                reference, candidate = tl.load(row + column), tl.load(others + column)
                if ANGULAR:
                    total += (reference - means[0]) * (candidate - means[1])
                else:
                    total += (candidate - reference) * (candidate - reference)
    if ANGULAR:
        total = tl.abs(1 - (total + tl.load(flat)) * tl.load(scale) * tl.load(scale + shift))
    if BIASED:
        total += tl.load(penalty + index, inside, 0.0)
    keys = tl.where(inside & (total < float("inf")), total.to(tl.int32, bitcast=True), ABSENT)
    return tl.where((offsets[0] == 0) & (offsets[1] == 0) & (offsets[2] == 0), -1, keys)


@triton.jit
def _smallest(
    keys: tl.tensor, names: tl.tensor, NONE: tl.constexpr, COUNT: tl.constexpr, ROWS: tl.constexpr
) -> tl.tensor:
    """The names of the least keys, in order. A warp finds the least of integers in one step."""
    chosen, rank = tl.full([ROWS], NONE, tl.int32), tl.arange(0, ROWS)
    for k in range(COUNT):
        least = tl.min(keys)
        name = tl.min(tl.where(keys == least, names, ABSENT))
        chosen = tl.where((rank == k) & (least < ABSENT), name, chosen)
        keys = tl.where(names == name, ABSENT, keys)
    return chosen
