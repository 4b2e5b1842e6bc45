"""Block matching on a GPU, in two kernels. A program is one warp, and shares no memory.

The search window is cut into *bins* of RUN candidates, one below the other. A lane has a bin, so a
warp's loads are contiguous, and a column of pixels serves all the candidates of a lane.

``screen`` keeps only the least distance in each bin. The K nearest candidates all lie in the K bins
with the least minima, so ``match`` picks those, computes their distances again, and picks K.

The guide has a border of infinity, so no load needs a mask, and nothing outside is near. A patch
has ``planes`` in all its channels. For angles, the channels are followed by each patch's means, and
then by its energy about them.
"""

import triton
import triton.language as tl

from .jit import kernel
from .spectra import padded

RUN, WARP = tl.constexpr(8), tl.constexpr(32)
# Distances are compared by their bits, as integers. These are the bits of infinity.
ABSENT = tl.constexpr(0x7F800000)


@kernel
def screen_kernel(
    guide: tl.tensor,
    penalty: tl.tensor,
    minima: tl.tensor,
    planes: int,
    depth: int,
    height: int,
    width: int,
    count_z: int,
    count_y: int,
    count_x: int,
    biased: int,
    first_band: int,
    length: int,
    PATCH: tl.constexpr,
    STEP: tl.constexpr,
    WINDOW: tl.constexpr,
    BINS: tl.constexpr,
    ANGULAR: tl.constexpr,
) -> None:
    """32 bins of ``length`` references in a *band*, which is two rows of them.

    It moves along the band, and adds each column's squares to all the references that are open:

        columns   0 1 2 3 4 5 6 7 8 9 . . .      with patches of 8, and a step of 3
        open      0 0 0 0 0 0 0 0
                        1 1 1 1 1 1 1 1
                              2 2 2 2 2 2 2 2
    """
    OPEN: tl.constexpr = (PATCH[2] - 1) // STEP[2] + 1
    channels = planes // PATCH[0]
    strips, shape = tl.cdiv(count_x, length), (depth, height, width)
    band, x = tl.program_id(0) // strips, tl.program_id(0) % strips * length
    sample, z, y = _band(first_band + band, count_z, count_y)
    own = _corner(guide, sample, (z, y, x), channels, shape, STEP, WINDOW, ANGULAR)
    bins = tl.program_id(1) * WARP + tl.arange(0, WARP)
    first = _first(tl.minimum(bins, BINS - 1), WINDOW)
    shift = _shift(first, shape, WINDOW)
    start = _penalties(penalty, biased, sample, first, WINDOW, RUN) * 2
    sums = start * OPEN  # [open reference][row][candidate]
    target = minima + (band * 2 * count_x + x) * BINS + bins
    for newest in range(length + OPEN - 1):
        i = newest - (OPEN - 1)  # the reference that ends in this round
        for plane in range(planes):
            top = own + _plane(plane, shape, PATCH)
            for column in tl.range(STEP[2], loop_unroll_factor=STEP[2] if STEP[2] < 6 else 1):
                pair = _two_rows(top + column, shift, width, PATCH[1], STEP[1])
                sums = _added(sums, pair, column + (OPEN - 1) * STEP[2] < PATCH[2])
        for row in tl.static_range(2):
            found = sums[row * RUN : (row + 1) * RUN]
            if ANGULAR:
                done = own + row * STEP[1] * width - tl.minimum(newest, OPEN - 1) * STEP[2]
                found = _angles(found, done, shift, channels, shape, PATCH)
            # No other lane, here or in another program, has this bin of this reference.
            exists = (i >= 0) & (x + i < count_x) & (bins < BINS)
            tl.store(target + (row * count_x + i) * BINS, _key(found), exists)
        sums = sums[2 * RUN :] + start
        own += STEP[2]


@kernel
def match_kernel(
    guide: tl.tensor,
    penalty: tl.tensor,
    minima: tl.tensor,
    cutoff: tl.tensor,
    position: tl.tensor,
    size: tl.tensor,
    planes: int,
    depth: int,
    height: int,
    width: int,
    count_z: int,
    count_y: int,
    count_x: int,
    biased: int,
    first_band: int,
    start_z: int,
    start_y: int,
    start_x: int,
    PATCH: tl.constexpr,
    STEP: tl.constexpr,
    WINDOW: tl.constexpr,
    BINS: tl.constexpr,
    ANGULAR: tl.constexpr,
    AXES: tl.constexpr,
    MEMBERS: tl.constexpr,
    CUT: tl.constexpr,
) -> None:
    """The group of one reference. In a small group, two lanes share a bin."""
    LANES: tl.constexpr = padded(MEMBERS) if MEMBERS > WARP else WARP
    PARTS: tl.constexpr = 2 if 2 * MEMBERS <= WARP else 1
    LINE: tl.constexpr = WINDOW[0] // 2 * _lines(WINDOW[1]) + WINDOW[1] // 2
    OWN: tl.constexpr = LINE * WINDOW[2] + WINDOW[2] // 2
    OWN_BIN: tl.constexpr = LINE // RUN * WINDOW[2] + WINDOW[2] // 2
    n, lane, shape = tl.program_id(0), tl.arange(0, LANES), (depth, height, width)
    channels = planes // PATCH[0]
    sample, z, y = _band(first_band + n // (2 * count_x), count_z, count_y)
    y, x = y + n // count_x % 2, n % count_x
    if y >= count_y:
        return

    # The reference leads its group even among ties, so it and its bin have the key -1.
    keys: tl.tuple = ()
    names = tl.arange(0, WARP * padded((BINS - 1) // (16 * WARP) + 1))  # at most 16 keys for each
    for low in tl.static_range(0, BINS, names.numel):
        key = tl.load(minima + n * BINS + low + names, low + names < BINS, ABSENT)
        keys += (tl.where(low + names == OWN_BIN, -1, key),)
    bins = _smallest(keys, names, names.numel, lane // PARTS, MEMBERS)
    first = _first(tl.maximum(bins, 0), WINDOW) + lane % PARTS * (RUN // PARTS) * WINDOW[2]

    own = _corner(guide, sample, (z, y, x), channels, shape, STEP, WINDOW, ANGULAR)
    shift = _shift(first, shape, WINDOW)
    sums = _penalties(penalty, biased, sample, first, WINDOW, RUN // PARTS)
    for plane in range(planes):
        top = own + _plane(plane, shape, PATCH)
        for column in tl.range(PATCH[2], loop_unroll_factor=PATCH[2] if PATCH[2] < 9 else 1):
            ours = _column(top + column, width, PATCH[1])
            theirs = _column(top + column + shift, width, PATCH[1] + len(sums) - 1)
            sums = _with_squares(sums, ours, theirs)
    if ANGULAR:
        sums = _angles(sums, own, shift, channels, shape, PATCH)
    keys = ()
    for t in tl.static_range(len(sums)):
        key = tl.where(first + t * WINDOW[2] == OWN, -1, _key(sums[t : t + 1]))
        keys += (tl.where(bins < 0, ABSENT, key),)
    index = _smallest(keys, first, WINDOW[2], lane, MEMBERS)
    # Only NaN in the guide can leave too few candidates. The reference then stands in.
    dz, dy, dx = _offsets(tl.where(index < 0, OWN, index), WINDOW)

    # Only this program has this group, and only one of its lanes has each member.
    group = ((sample * count_z + z) * count_y + y) * count_x + x
    tl.store(size + group, _cut(keys, tl.load(cutoff + sample), MEMBERS) if CUT else MEMBERS)
    target = position + (group * MEMBERS + lane + 1) * AXES - 3
    if AXES == 3:
        tl.store(target, start_z + z * STEP[0] + dz - WINDOW[0] // 2, lane < MEMBERS)
    tl.store(target + 1, start_y + y * STEP[1] + dy - WINDOW[1] // 2, lane < MEMBERS)
    tl.store(target + 2, start_x + x * STEP[2] + dx - WINDOW[2] // 2, lane < MEMBERS)


@triton.jit
def _band(band: tl.tensor, count_z: tl.tensor, count_y: tl.tensor) -> tl.tuple:
    """A band's sample, and the plane and the upper row of its references."""
    bands = (count_y + 1) // 2
    return (band // bands // count_z).to(tl.int64), band // bands % count_z, band % bands * 2


@triton.jit
def _corner(
    guide: tl.tensor,
    sample: tl.tensor,
    reference: tl.tuple,
    channels: tl.tensor,
    shape: tl.tuple,
    STEP: tl.constexpr,
    WINDOW: tl.constexpr,
    ANGULAR: tl.constexpr,
) -> tl.tensor:
    """A reference's first pixel. The guide starts with the first reference's window."""
    at = sample * (2 * channels + 1 if ANGULAR else channels)
    for axis in tl.static_range(3):
        at = at * shape[axis] + (reference[axis] * STEP[axis] + WINDOW[axis] // 2)
    return guide + at


@triton.jit
def _plane(plane: tl.tensor, shape: tl.tuple, PATCH: tl.constexpr) -> tl.tensor:
    """Where a patch's planes start, counted through all channels."""
    return tl.cast(plane // PATCH[0] * shape[0] + plane % PATCH[0], tl.int64) * shape[1] * shape[2]


@triton.constexpr_function
def _lines(height: int) -> int:
    """Those of a window, filled up to whole bins. Candidates are numbered in such a window."""
    return height + -height % RUN.value


@triton.jit
def _first(bins: tl.tensor, WINDOW: tl.constexpr) -> tl.tensor:
    """The top candidate of each bin."""
    return bins // WINDOW[2] * (RUN * WINDOW[2]) + bins % WINDOW[2]


@triton.jit
def _offsets(index: tl.tensor, WINDOW: tl.constexpr) -> tl.tuple:
    """Where candidates lie in the window."""
    line = index // WINDOW[2]
    return line // _lines(WINDOW[1]), line % _lines(WINDOW[1]), index % WINDOW[2]


@triton.jit
def _shift(index: tl.tensor, shape: tl.tuple, WINDOW: tl.constexpr) -> tl.tensor:
    """From a reference's pixels to those of these candidates."""
    dz, dy, dx = _offsets(index, WINDOW)
    line = (dz - WINDOW[0] // 2) * shape[1] + dy - WINDOW[1] // 2
    return line * shape[2] + dx - WINDOW[2] // 2


@triton.jit
def _penalties(
    penalty: tl.tensor,
    biased: tl.tensor,
    sample: tl.tensor,
    first: tl.tensor,
    WINDOW: tl.constexpr,
    COUNT: tl.constexpr,
) -> tl.tuple:
    """Where the distances of a run of candidates start: at infinity below the window."""
    dz, dy, dx = _offsets(first, WINDOW)
    source = penalty + ((sample * WINDOW[0] + dz) * WINDOW[1] + dy) * WINDOW[2] + dx
    found: tl.tuple = ()
    for t in tl.static_range(COUNT):
        inside = dy + t < WINDOW[1]
        value = tl.load(source + t * WINDOW[2], inside & (biased != 0), 0.0)
        found += (tl.where(inside, value, float("inf")),)
    return found


@triton.jit
def _column(top: tl.tensor, pitch: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    pixels: tl.tuple = ()
    for _ in tl.static_range(COUNT):
        pixels += (tl.load(top),)
        top += pitch
    return pixels


@triton.jit
def _with_squares(sums: tl.tuple, ours: tl.tuple, theirs: tl.tuple) -> tl.tuple:
    """Each sum with the squared differences of our column and theirs, one pixel further down."""
    result: tl.tuple = ()
    for t in tl.static_range(len(sums)):
        total = sums[t]
        for row in tl.static_range(len(ours)):
            gap = theirs[t + row] - ours[row]
            total += gap * gap
        result += (total,)
    return result


@triton.jit
def _two_rows(
    top: tl.tensor, shift: tl.tensor, pitch: tl.tensor, SIDE: tl.constexpr, STEP: tl.constexpr
) -> tl.tuple:
    """A column's sums for a reference and for the one below it, which share what overlaps."""
    ours = _column(top, pitch, SIDE + STEP)
    theirs = _column(top + shift, pitch, SIDE + STEP + RUN - 1)
    both = (tl.zeros_like(theirs[0]),) * RUN
    if STEP < SIDE:
        both = _with_squares(both, ours[STEP:SIDE], theirs[STEP:])
    upper = _with_squares(both, ours[:STEP], theirs)
    return upper + _with_squares(both, ours[SIDE:], theirs[SIDE:])


@triton.jit
def _added(sums: tl.tuple, pair: tl.tuple, in_oldest: tl.tensor) -> tl.tuple:
    """A column's sums, added to each open reference. The oldest may have ended before it."""
    result: tl.tuple = ()
    for i in tl.static_range(len(sums)):
        total = sums[i] + pair[i % len(pair)]
        result += (tl.where(in_oldest, total, sums[i]) if i < len(pair) else total,)
    return result


@triton.jit
def _angles(
    sums: tl.tuple,
    own: tl.tensor,
    shift: tl.tensor,
    channels: tl.tensor,
    shape: tl.tuple,
    PATCH: tl.constexpr,
) -> tl.tuple:
    """From a run's squared distances to ``1 - cos``, by the law of cosines."""
    image = shape[0].to(tl.int64) * shape[1] * shape[2]
    for channel in range(channels):
        at = own + (channels + channel) * image
        mean, means = tl.load(at), _column(at + shift, shape[2], len(sums))
        rest: tl.tuple = ()
        for t in tl.static_range(len(sums)):
            gap = means[t] - mean
            rest += (sums[t] - PATCH[0] * PATCH[1] * PATCH[2] * gap * gap,)
        sums = rest
    at = own + 2 * channels * image
    energy, energies = tl.load(at), _column(at + shift, shape[2], len(sums))
    result: tl.tuple = ()
    for t in tl.static_range(len(sums)):
        cosine = (energy + energies[t] - sums[t]) * (tl.rsqrt(energy) / 2) * tl.rsqrt(energies[t])
        result += (tl.abs(1 - cosine),)
    return result


@triton.jit
def _key(distances: tl.tuple) -> tl.tensor:
    """The bits of the least. Without a sign, NaN lies above infinity."""
    least = tl.cast(ABSENT, tl.uint32)
    for t in tl.static_range(len(distances)):
        least = tl.minimum(least, distances[t].to(tl.uint32, bitcast=True))
    return least.to(tl.int32)


@triton.jit
def _smallest(
    keys: tl.tuple, names: tl.tensor, STRIDE: tl.constexpr, rank: tl.tensor, COUNT: tl.constexpr
) -> tl.tensor:
    """The name of the least key but ``rank``, or -1. Key t of a lane has ``names + t * STRIDE``.

    Each lane sorts its keys, with t in their last bits, which hold only rounding. The warp then
    takes the least of the lanes' first keys, COUNT times.
    """
    SLOTS: tl.constexpr = padded(len(keys))
    queue: tl.tuple = ()
    for t in tl.static_range(len(keys)):
        key = keys[t] & -SLOTS | t
        longer: tl.tuple = ()
        for i in tl.static_range(len(queue)):
            longer += (tl.minimum(queue[i], key),)
            key = tl.maximum(queue[i], key)
        longer += (key,)
        queue = longer
    chosen = tl.zeros_like(rank) - 1
    for k in range(COUNT):
        least = tl.min(queue[0])
        name = tl.min(tl.where(queue[0] == least, names, ABSENT))
        found = (rank == k) & (least < ABSENT)
        chosen = tl.where(found, name + (least & SLOTS - 1) * STRIDE, chosen)
        moved: tl.tuple = ()
        for i in tl.static_range(len(queue)):
            following = queue[i + 1] if i + 1 < len(queue) else ABSENT
            moved += (tl.where(names == name, following, queue[i]),)
        queue = moved
    return chosen


@triton.jit
def _cut(keys: tl.tuple, cutoff: tl.tensor, MEMBERS: tl.constexpr) -> tl.tensor:
    """How many keys lie within the cutoff, rounded down to a power of two."""
    limit, close, powers = tl.minimum(_key((cutoff,)), ABSENT - 1), 0, 1 << tl.arange(0, 16)
    for t in tl.static_range(len(keys)):
        close += tl.sum((keys[t] <= limit).to(tl.int32))
    return tl.max(tl.where(powers <= tl.minimum(close, MEMBERS), powers, 1))
