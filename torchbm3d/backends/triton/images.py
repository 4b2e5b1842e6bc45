"""Passes over whole images, each in place of several of torch's.

A lane writes only its own pixels, in tensors that the same launch does not read.
"""

import triton
import triton.language as tl

from .jit import kernel

BLOCK = tl.constexpr(512)


@kernel
def convert_kernel(
    x: tl.tensor,
    offset: tl.tensor,
    scale: tl.tensor,
    matrix: tl.tensor,
    y: tl.tensor,
    pixels: tl.int64,
    by_sample: int,
    by_row: int,
    by_column: int,
    BACK: tl.constexpr,
) -> None:
    """Three channels to their components, or back. The matrix has these strides."""
    blocks = tl.cdiv(pixels, BLOCK).to(tl.int32)
    sample = (tl.program_id(0) // blocks).to(tl.int64)
    at = (tl.program_id(0) % blocks).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    zero, factor = tl.load(offset + sample), tl.load(scale + sample)
    source = x + 3 * sample * pixels + at
    values = [tl.load(source + channel * pixels, at < pixels) for channel in (0, 1, 2)]
    if not BACK:
        values = [(value - zero) * factor for value in values]
    for k in tl.static_range(3):
        row, total = matrix + sample * by_sample + k * by_row, 0.0
        for channel in tl.static_range(3):
            total += values[channel] * tl.load(row + channel * by_column)
        total = total / factor + zero if BACK else total
        tl.store(y + (3 * sample + k) * pixels + at, total, at < pixels)


@kernel
def frame_kernel(
    noisy: tl.tensor,
    pilot: tl.tensor,
    local: tl.tensor,
    framed: tl.tensor,
    pixels: tl.int64,
    depth: int,
    height: int,
    width: int,
    size_z: int,
    size_y: int,
    size_x: int,
    shift: int,
    share: float,
    AXES: tl.constexpr,
    GUIDED: tl.constexpr,
    VARIES: tl.constexpr,
) -> None:
    """Part of a line of the mirrored images: the noisy one, the pilot and guide, and the map."""
    line, x = tl.program_id(0) // tl.cdiv(size_x, BLOCK), tl.program_id(0) % tl.cdiv(size_x, BLOCK)
    x = x * BLOCK + tl.arange(0, BLOCK)
    at = (line // size_y // size_z).to(tl.int64)
    if AXES == 3:
        at = at * depth + _mirrored(line // size_y % size_z - shift, depth)
    at = (at * height + _mirrored(line % size_y - shift, height)) * width
    at += _mirrored(x - shift, width)
    target, inside, z = framed + line.to(tl.int64) * size_x + x, x < size_x, tl.load(noisy + at)
    tl.store(target, z, inside)
    if GUIDED:
        p = tl.load(pilot + at)
        tl.store(target + pixels, p, inside)
        tl.store(target + 2 * pixels, (z - p) * share + p, inside)
    if VARIES:
        tl.store(target + (1 + 2 * GUIDED) * pixels, tl.load(local + at), inside)


@triton.jit
def _mirrored(at: tl.tensor, size: tl.tensor) -> tl.tensor:
    at = tl.maximum(at, -1 - at) % (2 * size)
    return tl.minimum(at, 2 * size - 1 - at)


@kernel
def smear_kernel(
    weights: tl.tensor,
    result: tl.tensor,
    taper: tl.tensor,
    pixels: tl.int64,
    height: int,
    width: int,
    PATCH: tl.constexpr,
) -> None:
    """Spread each weight over its patch. None lies where a patch would not fit."""
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    total = tl.zeros([BLOCK], tl.float32)
    for line in range(PATCH[0] * PATCH[1]):
        there = tl.minimum(at, pixels - 1) - (line // PATCH[1] * height + line % PATCH[1]) * width
        room = tl.minimum(there, PATCH[2]).to(tl.int32)
        for column in tl.static_range(PATCH[2]):
            weight = tl.load(weights + there - column, room >= column, 0.0)
            total += weight * tl.load(taper + line * PATCH[2] + column)
    tl.store(result + at, total, at < pixels)
