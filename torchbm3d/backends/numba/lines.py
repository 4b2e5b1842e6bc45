"""The patch transform along the first axis, done once for each position instead of each member.

``lines[position]`` holds the spectrum of the column of pixels that starts there. A patch is then a
few neighbouring lines, contiguous in memory. Estimates are added up in the same form, and
inverted once. Complex spectra keep their imaginary parts in a second table, ``part`` further on.
"""

from .compiler import Constants, Pointer, inline
from .simd import deinterleave, fill, fma, interleave, load, mix, store, store_add


@inline
def to_lines(
    c: Constants, image: Pointer, first: int, end: int, pitch: int, lines: Pointer, part: int
) -> None:
    for at in range(first, end, c.width):
        column = load(image + at, c.column, pitch)
        store(lines + at * c.line, interleave(mix(column, c.line_analysis)), c.width)
        if c.complex:
            imaginary = interleave(mix(column, c.line_analysis_imag))
            store(lines + (at * c.line + part), imaginary, c.width)


@inline
def from_lines(
    c: Constants, lines: Pointer, part: int, first: int, end: int, pitch: int, image: Pointer
) -> None:
    for at in range(first, end, c.width):
        column = mix(deinterleave(load(lines + at * c.line, c.lines, c.width)), c.line_synthesis)
        if c.complex:
            imaginary = deinterleave(load(lines + (at * c.line + part), c.lines, c.width))
            column -= mix(imaginary, c.line_synthesis_imag)
        store_add(image + at, column, pitch)


@inline
def clear(c: Constants, values: Pointer, first: int, end: int) -> None:
    for at in range(first, end, c.width):
        store(values + at, fill(0, c.vector), 0)


@inline
def smear(
    c: Constants, weights: Pointer, count: int, taper: Pointer, size: int, pitch: int
) -> None:
    """Spread each weight over its patch along one axis. Zeros must precede ``weights``."""
    for at in range((count - 1) // c.width * c.width, -1, -c.width):
        total = fill(0, c.vector)
        for i in range(size):
            total = fma(load(weights + (at - i * pitch), c.vector, 0), taper[i], total)
        store(weights + at, total, 0)
