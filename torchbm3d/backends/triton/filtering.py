"""Collaborative filtering on a GPU, and its adjoint. One program serves one channel of one group.

The group never goes to global memory; ``spectra.py`` shows how it is held. ``DATA`` and
``ESTIMATE`` are the two ways of :func:`..matrices.ways`, as programs into the spectrum and back.

Groups overlap, so every write is an atomic addition, to memory that no program of the same launch
reads. Shared memory serves only Triton's own transposes and sums, which it guards with barriers.
"""

import triton
import triton.language as tl

from ...stages import wiener
from .jit import kernel
from .spectra import back, forward, padded

TINY = tl.constexpr(wiener.TINY)
# Groups add the gradients of the limits to this many copies, so that fewer wait for each other.
COPIES = tl.constexpr(64)


@kernel
def filter_kernel(
    noisy: tl.tensor,
    pilot: tl.tensor,
    local: tl.tensor,
    position: tl.tensor,
    size: tl.tensor,
    limits: tl.tensor,
    top: tl.tensor,
    weights: tl.tensor,
    channels: int,
    depth: int,
    height: int,
    width: int,
    references: int,
    PATCH: tl.constexpr,
    SIZES: tl.constexpr,
    DATA: tl.constexpr,
    ESTIMATE: tl.constexpr,
    CUT: tl.constexpr,
    WIENER: tl.constexpr,
    KEEP_DC: tl.constexpr,
    WEIGHTED: tl.constexpr,
    VARIES: tl.constexpr,
) -> None:
    """Gather, transform, shrink, invert and aggregate. Weights go to members' first pixels."""
    shape, rank = (depth, height, width), tl.arange(0, padded(SIZES[2]))
    image, members, bank, corner = _group(
        position, size, channels, references, shape, PATCH, SIZES, CUT
    )
    line, at, inside = _pixels(corner, members, shape, PATCH, SIZES)
    around = _around(local + _centre(corner, shape, PATCH), SIZES[2]) if VARIES else 1.0
    z = forward(tl.load(noisy + line + at, inside, 0.0), bank, DATA[0], SIZES)
    p = forward(tl.load(pilot + line + at, inside, 0.0), bank, DATA[0], SIZES) if WIENER else z

    entry, real, free = _entries(image, members, SIZES, KEEP_DC)
    gain = _gain(_inner(p, p), tl.load(limits + entry, free, 0.0), around, real, free, WIENER)
    weight = 1 / tl.maximum(tl.sum(gain * gain), 1.0) if WEIGHTED else 1.0
    estimate = back([part * gain for part in z], bank, ESTIMATE[1], SIZES)
    tl.atomic_add(top + line + at, estimate * weight, inside, sem="relaxed")
    tl.atomic_add(weights + corner, weight, rank < members, sem="relaxed")


@kernel
def adjoint_kernel(
    noisy: tl.tensor,
    pilot: tl.tensor,
    local: tl.tensor,
    position: tl.tensor,
    size: tl.tensor,
    limits: tl.tensor,
    widths: tl.tensor,
    of_top: tl.tensor,
    of_weights: tl.tensor,
    of_noisy: tl.tensor,
    of_pilot: tl.tensor,
    of_local: tl.tensor,
    of_limits: tl.tensor,
    of_widths: tl.tensor,
    channels: int,
    depth: int,
    height: int,
    width: int,
    references: int,
    PATCH: tl.constexpr,
    SIZES: tl.constexpr,
    DATA: tl.constexpr,
    ESTIMATE: tl.constexpr,
    CUT: tl.constexpr,
    WIENER: tl.constexpr,
    KEEP_DC: tl.constexpr,
    WEIGHTED: tl.constexpr,
    VARIES: tl.constexpr,
    SURROGATE: tl.constexpr,
) -> None:
    """From the gradients of what ``filter_kernel`` writes, those of what it reads.

    A group adds ``weight * gain * z`` to the numerator, whose gradient is ``u``. The gradient of
    the weight passes to every gain, through the noise that is kept.
    """
    shape, rank = (depth, height, width), tl.arange(0, padded(SIZES[2]))
    image, members, bank, corner = _group(
        position, size, channels, references, shape, PATCH, SIZES, CUT
    )
    line, at, inside = _pixels(corner, members, shape, PATCH, SIZES)
    around = _around(local + _centre(corner, shape, PATCH), SIZES[2]) if VARIES else 1.0
    z = forward(tl.load(noisy + line + at, inside, 0.0), bank, DATA[0], SIZES)
    p = forward(tl.load(pilot + line + at, inside, 0.0), bank, DATA[0], SIZES) if WIENER else z
    u = forward(tl.load(of_top + line + at, inside, 0.0), bank, ESTIMATE[0], SIZES)

    entry, real, free = _entries(image, members, SIZES, KEEP_DC)
    energy, limit, inner = _inner(p, p), tl.load(limits + entry, free, 0.0), _inner(z, u)
    gain, weight, of_kept = _gain(energy, limit, around, real, free, WIENER), 1.0, 0.0
    if WEIGHTED:
        kept = tl.sum(gain * gain)
        weight = 1 / tl.maximum(kept, 1.0)
        of_weight = tl.sum(gain * inner) + tl.sum(tl.load(of_weights + corner, rank < members, 0.0))
        of_kept = tl.where(kept > 1, -weight * weight * of_weight, 0.0)
    if WIENER:  # read again, or they would have to stay in registers through those sums
        limit = tl.load(limits + entry, free, 0.0, volatile=True)
        gain = _gain(energy, limit, around, real, free, WIENER)

    copy = image * COPIES + tl.program_id(0) // channels % COPIES
    spare = _entries(copy, members, SIZES, KEEP_DC)[0]
    to_noisy, of_around = [part * (weight * gain) for part in u], 0.0
    if SURROGATE:
        steep, magnitude = 1 / tl.load(widths + entry, free, 1.0), tl.sqrt(energy / around)
        x = tl.clamp((magnitude - limit) * steep, -80.0, 80.0)
        fall = tl.where(free & (tl.abs(x) < 80), tl.exp(-tl.abs(x)), 0.0)
        pull = (weight * inner + of_kept) * fall / ((1 + fall) * (1 + fall)) * steep
        tl.atomic_add(of_limits + spare, -pull, free, sem="relaxed")
        tl.atomic_add(of_widths + spare, -pull * x, free, sem="relaxed")
        of_around = tl.sum(pull * magnitude) / 2
        outwards = 1 / tl.maximum(magnitude * around, 1e-30)
        to_noisy = [to_noisy[i] + z[i] * outwards * pull for i in (0, 1)[: len(z)]]
    if WIENER:
        # In this order, no product overflows where the energy and the limit are both tiny.
        of_gain, inverse = weight * inner + 2 * of_kept * gain, 1 / (energy + TINY + limit * around)
        rest = limit * around * inverse * of_gain
        tl.atomic_add(of_limits + spare, -of_gain * gain * inverse * around, free, sem="relaxed")
        to_pilot = [rest * (2 * inverse * part) for part in p]
        of_around = tl.sum(rest * gain)
        tl.atomic_add(
            of_pilot + line + at, back(to_pilot, bank, DATA[1], SIZES), inside, sem="relaxed"
        )
    tl.atomic_add(of_noisy + line + at, back(to_noisy, bank, DATA[1], SIZES), inside, sem="relaxed")
    if VARIES:
        shares = _shares(rank, SIZES[2]) * -of_around / around
        centres = of_local + _centre(corner, shape, PATCH)
        tl.atomic_add(centres, shares, rank < SIZES[2], sem="relaxed")


@triton.jit
def _group(
    position: tl.tensor,
    size: tl.tensor,
    channels: tl.tensor,
    references: tl.tensor,
    shape: tl.tuple,
    PATCH: tl.constexpr,
    SIZES: tl.constexpr,
    CUT: tl.constexpr,
) -> tl.tuple:
    """This program's image, its group's size, which program that takes, and its first pixels."""
    MEMBERS: tl.constexpr = SIZES[2]
    AXES: tl.constexpr = len(PATCH)
    group, rank = tl.program_id(0) // channels, tl.arange(0, padded(MEMBERS))
    image = (group // references * channels + tl.program_id(0) % channels).to(tl.int64)
    members = tl.load(size + group) if CUT else MEMBERS
    bank = tl.sum(((1 << tl.arange(0, 16)) < members).to(tl.int32)) if CUT else 0
    source, listed = position + (group.to(tl.int64) * MEMBERS + rank + 1) * AXES - 3, rank < MEMBERS
    plane = image * shape[0] + (tl.load(source, listed, 0) if AXES == 3 else 0)
    row = plane * shape[1] + tl.load(source + 1, listed, 0)
    return image, members, bank, row * shape[2] + tl.load(source + 2, listed, 0)


@triton.jit
def _pixels(
    corner: tl.tensor, members: tl.tensor, shape: tl.tuple, PATCH: tl.constexpr, SIZES: tl.constexpr
) -> tl.tuple:
    """Where a group's pixels are, in two terms that take fewer registers, and which exist."""
    line, column = tl.arange(0, padded(SIZES[0]))[:, None, None], tl.arange(0, padded(SIZES[1]))
    inside = (tl.arange(0, padded(SIZES[2])) < members)[:, None] & (column < SIZES[1])[None, :]
    inside = inside[None] & (line < SIZES[0])
    if len(PATCH) == 3 and PATCH[0] > 1:
        line, column = line * shape[1], column // PATCH[2] * shape[2] + column % PATCH[2]
    return line * shape[2], (corner[:, None] + column[None, :])[None], inside


@triton.jit
def _entries(
    image: tl.tensor, members: tl.tensor, SIZES: tl.constexpr, KEEP_DC: tl.constexpr
) -> tl.tuple:
    """Where a spectrum's limits are, which of its coefficients exist, and which can shrink."""
    rank = tl.arange(0, padded(SIZES[2]))[:, None, None]
    line = tl.arange(0, padded(SIZES[0]))[None, :, None]
    column = tl.arange(0, padded(SIZES[1]))[None, None, :]
    entry = (rank * SIZES[0] + line) * SIZES[1] + column
    real = (rank < members) & (line < SIZES[0]) & (column < SIZES[1])
    free = real & (entry > 0) if KEEP_DC else real
    return image * (SIZES[0] * SIZES[1] * SIZES[2]) + entry, real, free


@triton.jit
def _centre(corner: tl.tensor, shape: tl.tuple, PATCH: tl.constexpr) -> tl.tensor:
    plane: tl.constexpr = PATCH[0] // 2 if len(PATCH) == 3 else 0
    row = plane * shape[1] + PATCH[len(PATCH) - 2] // 2
    return corner + row * shape[2] + PATCH[len(PATCH) - 1] // 2


@triton.jit
def _shares(rank: tl.tensor, MEMBERS: tl.constexpr) -> tl.tensor:
    return tl.where(rank == 0, 0.5, 0.0) + 0.5 / MEMBERS


@triton.jit
def _around(local: tl.tensor, MEMBERS: tl.constexpr) -> tl.tensor:
    """The variance at the members' centres, the reference counting half."""
    rank = tl.arange(0, local.shape[0])
    return tl.sum(tl.load(local, rank < MEMBERS, 0.0) * _shares(rank, MEMBERS))


@triton.jit
def _gain(
    energy: tl.tensor,
    limit: tl.tensor,
    around: tl.tensor,
    real: tl.tensor,
    free: tl.tensor,
    WIENER: tl.constexpr,
) -> tl.tensor:
    if WIENER:
        gain = (energy + TINY) / (energy + TINY + limit * around)
    else:
        gain = (energy > limit * limit * around).to(tl.float32)
    return tl.where(free, gain, real.to(tl.float32))


@triton.jit
def _inner(a: tl.tuple, b: tl.tuple) -> tl.tensor:
    """The product of two spectra, summed over their parts."""
    total = a[0] * b[0]
    if len(a) == 2:
        total += a[1] * b[1]
    return total
