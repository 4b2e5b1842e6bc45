"""From pixels to the spectra of groups, and back by the transpose of the same way.

The transform along A is done once for each position, not for each member: a *line* is the
spectrum of the column of pixels that starts there, and a patch is a few neighbouring lines.
Estimates are added up as lines too, and inverted once.

    lines:     [position][image][coefficient]; imaginary parts in a second table
    spectrum:  [image][cell][part][member][coefficient], where a cell is one (M, X) of the patch
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..matrices import factors, real
from .simd import (
    Form,
    count_bits,
    deinterleave,
    fill,
    interleave,
    join,
    load,
    mix,
    products,
    push,
    read,
    store,
    store_add,
    store_pieces,
    write,
)
from .target import VECTOR_BYTES
from .translation import Constants, Pointer, inline, switch, unrolled
from .values import call, where

GAP = 80  # between the images' spectra, so that they fall into different cache sets


def way(axes: list[np.ndarray], along: np.ndarray, images: int, itemsize: int) -> dict[str, Any]:
    """The constants here, for a matrix along each of (A, M, X) and one for each size of group."""
    patch, members = [len(matrix) for matrix in axes], along.shape[-1]
    parts = 1 + any(np.iscomplexobj(matrix) for matrix in (*axes, along))
    width, line = VECTOR_BYTES // itemsize, 1 << (patch[0] - 1).bit_length()
    run = max(line, math.gcd(line * images * patch[2], width))  # neighbouring lines, read at once
    cell = parts * members * line
    gap = patch[1] * patch[2] * cell + GAP

    first = np.pad(axes[0], ((0, line - patch[0]), (0, 0)))
    last = np.stack([np.kron(row, first.T) for row in np.eye(images)])
    across = np.stack([real(factor, parts, False) for factor in factors(axes[1:])])
    group = np.stack([real(matrix, parts) for matrix in along])
    return {
        "images": images,
        "complex": parts == 2,
        "width": width,
        "line": line,
        "run": run,
        "cell": cell,
        "cells": patch[1] * patch[2],
        "patch_x": patch[2],
        "gap": gap,
        "places": [i // images * cell + i % images * gap for i in range(run // line)],
        "column": Form(patch[0], width, itemsize),
        "lines": Form(images * line, width, itemsize),
        "group": Form(parts * members, run, itemsize),
        "line_forward": first.real,
        "line_forward_imag": first.imag,
        "line_back": last.real,
        "line_back_imag": last.imag,
        "patch_forward": across,
        "patch_back": across.mT,
        "group_forward": group,
        "group_back": group.mT,
    }


class Ring(NamedTuple):
    """Where the lines of a tile's positions are kept, from their first use to their last."""

    length: int  # in positions: whole rows and whole vectors
    base: int  # the position that is now first in it
    part: int  # from a line to its imaginary part, if there is one image
    pitch: int  # from a pixel to the next along A
    row: int  # and along M


@inline
def slot(ring: Ring, position: int) -> int:
    at = position - ring.base
    return where(at < ring.length, at, at - ring.length)


@inline
def to_lines(
    c: Constants, images: Pointer, plane: int, first: int, end: int, ring: Ring, lines: Pointer
) -> None:
    for at in range(first, end, c.width):
        values = imaginary = fill(0, c.lines)
        for image in unrolled(c.images):
            column = load(images + (image * plane + at), c.column, ring.pitch)
            values = push(values, mix(column, c.line_forward))
            if c.complex:
                imaginary = push(imaginary, mix(column, c.line_forward_imag))
        target = lines + slot(ring, at) * c.line * c.images
        store(target, interleave(values), c.width)
        if c.complex:
            store(target + ring.part * c.images, interleave(imaginary), c.width)


@inline
def from_lines(
    c: Constants, images: Pointer, plane: int, first: int, end: int, ring: Ring, lines: Pointer
) -> None:
    """Add the lines to the images, and leave them zero."""
    for at in range(first, end, c.width):
        source = lines + slot(ring, at) * c.line * c.images
        values = imaginary = deinterleave(load(source, c.lines, c.width))
        store(source, fill(0, c.lines), c.width)
        if c.complex:
            imaginary = deinterleave(load(source + ring.part * c.images, c.lines, c.width))
            store(source + ring.part * c.images, fill(0, c.lines), c.width)
        for image in unrolled(c.images):
            column = mix(values, c.line_back[image])
            if c.complex:
                column += mix(imaginary, c.line_back_imag[image])
            store_add(images + (image * plane + at), column, ring.pitch)


@inline
def collect(
    c: Constants, lines: Pointer, offsets: Pointer, row: int, members: int, spectra: Pointer
) -> None:
    """A group's lines, transformed along the group."""

    def transform(matrix: np.ndarray, source: Pointer, target: Pointer) -> None:
        for k, values in products(matrix, lambda k: read(source + offsets[k] * c.images, c.run)):
            store_pieces(target + k * c.line, [values], c.places)

    for piece in range(0, c.cells * c.images, c.run // c.line):
        at, place = _places(c, piece, row)
        each = [partial(transform, m, lines + at, spectra + place) for m in c.group_forward]
        switch(count_bits(members - 1), each)


@inline
def aggregate(
    c: Constants,
    lines: Pointer,
    offsets: Pointer,
    row: int,
    members: int,
    spectra: Pointer,
    weight: float,
) -> None:
    """The transpose of ``collect``."""

    def invert(matrix: np.ndarray, source: Pointer, target: Pointer) -> None:
        def given(k: int) -> Any:
            return join([read(source + (place + k * c.line), c.line) for place in c.places])

        for k, values in products(matrix, given):
            at = target + offsets[k] * c.images
            write(at, call("fmuladd", values, weight, read(at, c.run)))

    for piece in range(0, c.cells * c.images, c.run // c.line):
        at, place = _places(c, piece, row)
        each = [partial(invert, m, spectra + place, lines + at) for m in c.group_back]
        switch(count_bits(members - 1), each)


@inline
def _places(c: Constants, piece: int, row: int) -> tuple[int, int]:
    """Where one image's line of one cell is: from a member's first line, and in the spectra."""
    cell, image = piece // c.images, piece % c.images
    position = cell // c.patch_x * row + cell % c.patch_x
    return (position * c.images + image) * c.line, cell * c.cell + image * c.gap
