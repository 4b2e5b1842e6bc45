"""A group's transform on a GPU: butterflies in registers, along one axis after the other.

A group is a *block* of three axes, each padded to a power of two: the lines of a patch (its first
axis), its columns (the rest, flattened), and the members. To transform one axis, the block is taken
apart into a tuple of *rows* along it, so that each lane holds all of that axis.

    pixels:    [line][member][column]
    spectrum:  [member][line][column], as a tuple of its real part and, if any, its imaginary part

A *way* holds, for each axis, programs that :func:`..butterflies.factorise` found: one, or for the
members one for each size of group. ``SIZES`` are those of the lines, the columns and the members.
"""

import triton
import triton.language as tl


@triton.jit
def forward(pixels: tl.tensor, bank: tl.tensor, WAY: tl.constexpr, SIZES: tl.constexpr) -> tl.tuple:
    """From pixels to a spectrum."""
    parts = _along((tl.permute(pixels, 1, 2, 0),), 0, WAY[0], SIZES[0])
    parts = _along([tl.permute(part, 0, 2, 1) for part in parts], 0, WAY[1], SIZES[1])
    parts = _along([tl.permute(part, 1, 2, 0) for part in parts], bank, WAY[2], SIZES[2])
    return [tl.permute(part, 2, 0, 1) for part in parts]


@triton.jit
def back(parts: tl.tuple, bank: tl.tensor, WAY: tl.constexpr, SIZES: tl.constexpr) -> tl.tensor:
    """From a spectrum to pixels."""
    parts = _along([tl.permute(part, 1, 2, 0) for part in parts], bank, WAY[2], SIZES[2])
    parts = _along([tl.permute(part, 2, 0, 1) for part in parts], 0, WAY[1], SIZES[1])
    parts = _along([tl.permute(part, 0, 2, 1) for part in parts], 0, WAY[0], SIZES[0])
    return tl.permute(parts[0], 2, 0, 1)


@triton.jit
def _along(
    parts: tl.tuple, bank: tl.tensor, PROGRAMS: tl.constexpr, SIZE: tl.constexpr
) -> tl.tuple:
    """Transform the last axis of a block by one of the programs."""
    rows: tl.tuple = ()
    for part in tl.static_range(len(parts)):
        rows += _unstack(tl.reshape(parts[part], [parts[part].numel]), padded(SIZE))[:SIZE]
    for i in tl.static_range(len(PROGRAMS)):
        if len(PROGRAMS) == 1 or bank == i:
            rows = _mix(rows, PROGRAMS[i])
    result: tl.tuple = ()
    for first in tl.static_range(0, len(rows), SIZE):
        result += (tl.reshape(_stack(rows[first : first + SIZE]), parts[0].shape),)
    return result


@triton.jit
def _mix(rows: tl.tuple, PROGRAM: tl.constexpr) -> tl.tuple:
    """A program is its number of results, then lines of (weight, index) terms."""
    for i in tl.static_range(1, len(PROGRAM)):
        total = rows[PROGRAM[i][0][1]] * PROGRAM[i][0][0]
        for j in tl.static_range(1, len(PROGRAM[i])):
            total += rows[PROGRAM[i][j][1]] * PROGRAM[i][j][0]
        rows += (total,)
    return rows[len(rows) - PROGRAM[0] :]


@triton.constexpr_function
def padded(size: int) -> int:
    """The next power of two."""
    return 1 << (size - 1).bit_length()


@triton.jit
def _stack(rows: tl.tuple) -> tl.tensor:
    """The rows interleaved, with zeros up to a power of two."""
    for _ in tl.static_range(len(rows), padded(len(rows))):
        rows += (tl.zeros_like(rows[0]),)
    for _ in tl.static_range(8):
        if len(rows) > 1:
            pairs: tl.tuple = ()
            for i in tl.static_range(len(rows) // 2):
                pairs += (tl.interleave(rows[i], rows[i + len(rows) // 2]),)
            rows = pairs
    return rows[0]


@triton.jit
def _unstack(block: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    rows: tl.tuple = (block,)
    for _ in tl.static_range(8):
        if len(rows) < COUNT:
            evens: tl.tuple = ()
            odds: tl.tuple = ()
            for i in tl.static_range(len(rows)):
                even, odd = tl.split(tl.reshape(rows[i], [rows[i].numel // 2, 2]))
                evens += (even,)
                odds += (odd,)
            rows = evens + odds
    return rows
