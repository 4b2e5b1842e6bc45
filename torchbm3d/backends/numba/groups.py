"""Collaborative filtering of one tile: gather, transform, shrink, invert and aggregate.

A group takes three passes, each within registers: along the group, straight from the lines; across
the patch and back, with the shrinkage in between; and back along the group, into the sums.
Between them a spectrum is laid out as [cell][part][member][line], where a cell is one (M, X).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...stages.aggregation import taper
from ...stages.bases import basis, padded
from ...stages.geometry import Shape
from ...stages.spectrum import FLOOR
from ...stages.wiener import TINY
from ..interface import Division, Pair, Tile
from ..specs import Filtering, Operands
from . import learned
from .compiler import Constants, Kernel, Pointer, inline
from .learned import shrink_learned
from .lines import clear, from_lines, smear, to_lines
from .matching import division, three
from .simd import (
    VECTOR_BYTES,
    Form,
    count_bits,
    fill,
    fma,
    gather,
    load,
    load_pieces,
    mix,
    mix_one,
    scatter_add,
    store,
    store_pieces,
    sum_rows,
    total,
    where_less,
)
from .workspace import INDEX, SLACK, workspace

GAP = 80  # between the spectra, so that they fall into different cache sets


class Images(NamedTuple):
    """A tile's pixels, each [channel][A][M][X]."""

    noisy: Pointer
    pilot: Pointer
    local: Pointer
    varies: int  # whether there is a ``local``
    channels: int
    shape: Shape


class Groups(NamedTuple):
    position: Pointer  # [reference][member][axis]
    size: Pointer
    rows: int  # of references along A
    row: int  # references in each
    start: int  # these three are along A
    step: int
    radius: int


class Tables(NamedTuple):
    limits: Pointer  # [channel][coefficient] what each is measured against
    tapers: Pointer  # along A, M and X
    extra: Pointer  # learned weights, or exact covariances
    reach: Shape  # of those covariances


class Scratch(NamedTuple):
    lines: Pointer
    part: int  # from one table of lines to the next
    spectra: Pointer
    offsets: Pointer


class TileFilter:
    def __init__(self, spec: Filtering, operands: Operands) -> None:
        self.search = spec.search
        self.images = [x if x is None else x.numpy() for x in operands[:3]]
        self.dtype = dtype = operands.limits.numpy().dtype
        self.kernel, tapers = _kernel(spec, dtype.itemsize)
        c, extra, reach = self.kernel.constants, np.zeros(0, dtype), (0, 0)

        limits = operands.limits.numpy() ** (2 if spec.rule == "hard" else 1)
        limits = self._as_lines(limits).swapaxes(2, 3)[:, :, :, None].repeat(c["parts"], 3)
        if spec.keep_dc and spec.rule != "learned":
            limits[:, :, 0, :, 0, 0] = 0 if spec.rule == "wiener" else -1
        if spec.rule == "learned":
            extra = learned.pack(operands.tables, dtype)
        elif spec.correlated:
            # The group's basis with each entry filling a vector, then the covariance at each lag.
            vectors = operands.tables["group_analysis"].numpy()[-1].T.repeat(c["run"])
            covariance = self._as_lines(operands.tables["covariance"].numpy())
            extra = np.concatenate([vectors, covariance.ravel()])
            reach = covariance.shape[0] // 2, covariance.shape[1] // 2
        self.tables = [Tables(own, tapers, extra, reach) for own in np.ascontiguousarray(limits)]

    def _as_lines(self, table: np.ndarray) -> np.ndarray:
        """(..., P) to (..., cell, line)."""
        c = self.kernel.constants
        table = table.reshape(*table.shape[:-1], c["patch_a"], -1).swapaxes(-1, -2)
        lines = np.ones((*table.shape[:-1], c["line"]), self.dtype)
        lines[..., : c["patch_a"]] = table
        return lines

    def divide(self, count: Shape) -> Division:
        return division(self.search)

    def __call__(self, tile: Tile, matches: Pair) -> Pair:
        c, dtype, sample, grid = self.kernel.constants, self.dtype, tile.samples.start, tile.grid
        along = grid.start[0], self.search.step[0], self.search.radius[0]
        position, size = map(np.asarray, matches)
        groups = Groups(position, size, grid.shape[0], math.prod(grid.shape[1:]), *along)
        with workspace() as space:
            noisy, pilot, local = space.copies(self.images, (sample, ..., *tile.area))
            shape, pixels = three(noisy.shape[1:]), noisy[0].size
            images = Images(noisy, pilot, local, int(local is not noisy), len(noisy), shape)
            # A quarter of a page between the tables keeps their loads and stores from aliasing.
            part = -(-(pixels + SLACK) * c["line"] // 1024) * 1024 + 256
            scratch = Scratch(
                space.take("lines", dtype, 3 * c["parts"], part),
                part,
                space.take("spectra", dtype, 8, c["coefficients"] + GAP),
                space.take("offsets", INDEX, 3 * c["members"]),
            )
            lead = c["patch_a"] * shape[1] * shape[2]  # zeros, which the smearing reads
            plane = lead + pixels + SLACK
            sums = np.zeros((2, len(noisy), plane), dtype)[..., lead:]
            self.kernel(images, groups, self.tables[sample], scratch, sums[0], sums[1], plane)
        sums = sums[..., :-SLACK].reshape(2, 1, *noisy.shape)
        return sums[0], sums[1]


@functools.cache
def _kernel(spec: Filtering, itemsize: int) -> tuple[Kernel, np.ndarray]:
    """The kernel, and the tapers that it is to be given."""
    patch, members, cut = three(spec.search.patch_size), spec.search.group_size, spec.search.cut
    patch_transform, group_transform = spec.transforms
    parts = 1 + ("dft" in spec.transforms)
    width, line = VECTOR_BYTES // itemsize, 1 << (patch[0] - 1).bit_length()
    run = max(line, math.gcd(line * patch[2], width))  # lanes of neighbouring lines, read at once
    lanes, cells = math.gcd(members * line, width), patch[1] * patch[2]

    def real(matrix: np.ndarray, parts_first: bool) -> np.ndarray:
        units = np.eye(parts), np.array([[0, -1], [1, 0]])[:parts, :parts]
        pairs = zip(units, (matrix.real, matrix.imag), strict=True)
        return np.sum([np.kron(u, m) if parts_first else np.kron(m, u) for u, m in pairs], 0)

    def across(m: np.ndarray, x: np.ndarray) -> np.ndarray:
        factors = np.kron(m, np.eye(len(x))), np.kron(np.eye(len(m)), x)
        return np.stack([real(factor, False) for factor in factors])

    tapers = [taper(spec.taper, spec.kaiser_beta, n) if n > 1 else np.ones(1) for n in patch]
    analysis = [basis(patch_transform, n)[0] for n in patch]
    synthesis = [tapers[i][:, None] * basis(patch_transform, n)[1] for i, n in enumerate(patch)]
    first = np.pad(analysis[0], ((0, line - patch[0]), (0, 0)))
    last = np.pad(synthesis[0], ((0, 0), (0, line - patch[0])))
    sizes = [1 << i for i in range(members.bit_length())] if cut else [members]
    along = [[real(m, True) for m in padded(group_transform, sizes, way)] for way in (0, 1)]
    kernel = Kernel(
        filter_tile,
        patch_a=patch[0],
        patch_m=patch[1],
        patch_x=patch[2],
        axes=len(spec.search.patch_size),
        members=members,
        parts=parts,
        complex=parts == 2,
        width=width,
        line=line,
        run=run,
        lanes=lanes,
        cells=cells,
        cell=parts * members * line,
        coefficients=cells * parts * members * line,
        guided=spec.rule != "hard",
        learned=spec.rule == "learned",
        cut=cut,
        correlated=spec.correlated,
        weighted=spec.weighting == "variance",
        # Parts that need no more than this compile once for all steps.
        host={"width": width, "vector": Form(1, width, itemsize)},
        column=Form(patch[0], width, itemsize),
        lines=Form(line, width, itemsize),
        piece=Form(1, line, itemsize),
        group=Form(parts * members, run, itemsize),
        slab=Form(cells * parts, lanes, itemsize),
        tally=Form(1, lanes, itemsize),
        line_analysis=first.real,
        line_analysis_imag=first.imag,
        line_synthesis=last.real,
        line_synthesis_imag=last.imag,
        patch_analysis=across(*analysis[1:]),
        patch_synthesis=across(*synthesis[1:]),
        group_analysis=np.stack(along[0]),
        group_synthesis=np.stack(along[1]),
        modulus=np.kron(np.eye(cells), np.ones((parts, parts))),
        **learned.constants(itemsize),
    )
    return kernel, np.concatenate(tapers).astype(f"f{itemsize}")


def filter_tile(
    c: Constants,
    images: Images,
    groups: Groups,
    tables: Tables,
    scratch: Scratch,
    top: Pointer,
    bottom: Pointer,
    plane: int,
) -> None:
    (lines, part, spectra, offsets), shape, tapers = scratch, images.shape, tables.tapers
    pitch, axes = shape[1] * shape[2], c.axes
    pixels, places = shape[0] * pitch, shape[0] - c.patch_a + 1
    centre = c.patch_a // 2 * pitch + c.patch_m // 2 * shape[2] + c.patch_x // 2
    guides, sums = lines + c.parts * part, lines + 2 * c.parts * part
    guide, corners = spectra + (c.coefficients + GAP), offsets + 2 * c.members
    spare, middle = guide + (c.coefficients + GAP), shape[2] * (axes - 2)
    for channel in range(images.channels):
        ready = done = channel * 0  # a literal zero would compile the parts twice
        weights, limits = bottom + channel * plane, tables.limits + channel * c.coefficients
        for row in range(groups.rows):
            # Lines are made just before their first use and inverted after their last, in cache.
            a = groups.start + row * groups.step
            needed = -(-min(a + groups.radius + 1, places) * pitch // c.width) * c.width
            for image in range(1 + c.guided):
                source = (images.pilot if image else images.noisy) + channel * pixels
                to_lines(c, source, ready, needed, pitch, guides if image else lines, part)
            for i in range(c.parts):
                clear(c.host, sums + i * part, ready * c.line, needed * c.line)
            ready = needed
            for n in range(row * groups.row, (row + 1) * groups.row):
                group = groups.position + n * c.members * axes
                members = groups.size[n] if c.cut else c.members
                for k in range(c.members):
                    at = group + k * axes
                    corners[k] = at[0] * pitch + at[1] * middle + at[axes - 1]
                    offsets[k] = corners[k] * c.line
                    if c.complex:
                        offsets[c.members + k] = offsets[k] + part
                for image in range(1 + c.guided):
                    source, target = (guides, guide) if image else (lines, spectra)
                    _along_group(c, source, offsets, shape[2], members, target)
                if c.correlated:
                    _variances(c, group, tables, offsets + c.members, spare)
                around = 1.0
                if images.varies:
                    local, around = images.local + (channel * pixels + centre), 0.0
                    for k in range(c.members):
                        around += local[corners[k]]
                    around = (around / c.members + local[corners[0]]) / 2
                if c.learned:
                    scale = math.sqrt(around)
                    kept = shrink_learned(c, spectra, guide, limits, scale, tables.extra, spare)
                else:
                    kept = _shrink(c, spectra, guide, limits, around, spare, members)
                weight = 1 / max(kept, 1) if c.weighted else 1
                _aggregate(c, spectra, members, weight, offsets, shape[2], sums)
                for k in range(members):
                    weights[corners[k]] += weight
            finished = max(a + groups.step - groups.radius, 0) * pitch // c.width * c.width
            finished = min(finished, ready) if row + 1 < groups.rows else ready
            from_lines(c, sums, part, done, finished, pitch, top + channel * plane)
            done = finished
        smear(c.host, weights, pixels, tapers, c.patch_a, pitch)
        smear(c.host, weights, pixels, tapers + c.patch_a, c.patch_m, shape[2])
        smear(c.host, weights, pixels, tapers + (c.patch_a + c.patch_m), c.patch_x, 1)


@inline
def _along_group(
    c: Constants, lines: Pointer, offsets: Pointer, pitch: int, members: int, spectrum: Pointer
) -> None:
    for cell in range(0, c.cells, c.run // c.line):
        at = (cell // c.patch_x * pitch + cell % c.patch_x) * c.line
        group = gather(lines + at, offsets, c.group)
        group = mix_one(group, c.group_analysis, count_bits(members - 1))
        store_pieces(spectrum + cell * c.cell, group, c.piece, c.cell)


@inline
def _shrink(
    c: Constants,
    spectrum: Pointer,
    guide: Pointer,
    limits: Pointer,
    around: float,
    variances: Pointer,
    members: int,
) -> float:
    """Transform across the patch, shrink and invert, in place. Returns the noise that is kept."""
    kept, stride = fill(1e-20, c.tally), c.members * c.line
    for at in range(0, members * c.line, c.lanes):
        noisy = mix(load(spectrum + at, c.slab, stride), c.patch_analysis)
        limit, variance = load(limits + at, c.slab, stride) * around, fill(1, c.slab)
        if c.correlated:
            variance = load(variances + at, c.slab, stride)
        if c.guided:
            pilot = mix(load(guide + at, c.slab, stride), c.patch_analysis)
            energy = mix(fma(pilot, pilot, TINY), c.modulus)
            gain = energy / fma(limit, variance, energy)
            noisy *= gain
            # The addend keeps squares of tiny gains from underflowing, which is slow.
            kept += sum_rows(fma(gain * variance, gain, 1e-20))
        else:
            energy, limit = mix(noisy * noisy, c.modulus), limit * variance
            noisy = where_less(limit, energy, noisy, 0)
            kept += sum_rows(where_less(limit, energy, variance, 0))
        store(spectrum + at, mix(noisy, c.patch_synthesis), stride)
    return total(kept) / c.parts


@inline
def _aggregate(
    c: Constants,
    spectrum: Pointer,
    members: int,
    weight: float,
    offsets: Pointer,
    pitch: int,
    sums: Pointer,
) -> None:
    for cell in range(0, c.cells, c.run // c.line):
        at = (cell // c.patch_x * pitch + cell % c.patch_x) * c.line
        group = load_pieces(spectrum + cell * c.cell, c.group, c.piece, c.cell)
        group = mix_one(group, c.group_synthesis, count_bits(members - 1))
        scatter_add(sums + at, offsets, group, weight)


@inline
def _variances(
    c: Constants, group: Pointer, tables: Tables, index: Pointer, variances: Pointer
) -> None:
    """:class:`CoefficientVariance` for one group."""
    vectors, reach = tables.extra, tables.reach
    zero = reach[0] * (2 * reach[1] + 1) + reach[1]
    covariance = vectors + c.members * c.members * c.run
    for cell in range(0, c.cells, c.run // c.line):
        variance = fill(0, c.group)
        for k in range(c.members):
            for other in range(c.members):
                y = min(max(group[2 * k] - group[2 * other], -reach[0]), reach[0])
                x = min(max(group[2 * k + 1] - group[2 * other + 1], -reach[1]), reach[1])
                index[other] = (y * (2 * reach[1] + 1) + x + zero) * c.cells * c.line
            row = mix(gather(covariance + cell * c.line, index, c.group), c.group_analysis)
            variance = fma(row, load(vectors + k * c.members * c.run, c.group, c.run), variance)
        variance = where_less(variance, FLOOR, FLOOR, variance)
        store_pieces(variances + cell * c.cell, variance, c.piece, c.cell)
