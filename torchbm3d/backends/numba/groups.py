"""Collaborative filtering of one tile: gather, transform, shrink, invert and aggregate.

A group takes three passes, each within registers: along the group, straight from the lines; across
the patch and back, with the shrinkage in between; and back along the group, into the sums.
Between them a spectrum is laid out as [cell][part][member][line], where a cell is one (M, X).
"""

import functools
import math
from typing import Any

import numpy as np
import torch

from ...stages import WienerShrink
from ...stages.bases import basis
from ...stages.correlation import CoefficientVariance
from ...stages.geometry import Grid, Index, Shape
from ...stages.learned import LearnedShrink
from ...stages.spectrum import FLOOR
from ...stages.step import Inputs, Step
from ...stages.wiener import TINY
from . import learned
from .compiler import Constants, Kernel, Pointer, inline
from .learned import shrink_learned
from .lines import clear, from_lines, smear, to_lines
from .matching import three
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
from .threads import INDEX, SLACK, Workspace

GAP = 80  # between the spectra, so that they fall into different cache sets


class TileFilter:
    """A step's kernel, bound to one call's inputs."""

    def __init__(self, step: Step, inputs: Inputs) -> None:
        self.step, layout, transform = step, step.layout, step.transform
        self.noisy = inputs.noisy.detach().numpy()
        dtype, patch = self.noisy.dtype, three(layout.patch_size)
        rule = {WienerShrink: "wiener", LearnedShrink: "learned"}.get(type(step.shrink), "hard")
        if rule != "hard" and inputs.pilot is None:
            raise ValueError(f"{type(step.shrink).__name__} needs a pilot")
        self.pilot = (
            None if rule == "hard" or inputs.pilot is None else inputs.pilot.detach().numpy()
        )
        tapers = [step.aggregator.taper_along(n) if n > 1 else np.ones(1) for n in patch]
        self.tapers = np.concatenate(tapers).astype(dtype)
        self.kernel = _kernel(
            patch,
            layout.group_size,
            transform.patch_transform,
            transform.group_transform,
            tuple(map(tuple, tapers)),
            rule,
            layout.max_distance is not None,
            step.variance is not None,
            step.aggregator.weighting == "variance",
            dtype.itemsize,
        )
        self.local = None if inputs.local is None else inputs.local.detach().numpy()
        sigma = inputs.sigma.detach()[..., None, None]
        if inputs.spectrum is not None:
            sigma = sigma * inputs.spectrum.sqrt()
        self.levels = self._levels(rule, sigma)
        self.plan = functools.cache(self._plan)  # the samples of a batch share their tiles
        self.extra = np.zeros(0, dtype)
        self.reach: Shape = (0, 0)
        if rule == "learned":
            self.extra = learned.pack(step.shrink, dtype)
        elif step.variance is not None:
            self.extra, self.reach = self._covariance(step.variance), tuple(step.variance.reach)

    def _as_lines(self, table: np.ndarray, padding: float) -> np.ndarray:
        """(..., P) to (..., cell, line)."""
        c = self.kernel.constants
        table = table.reshape(*table.shape[:-1], c["patch_a"], -1).swapaxes(-1, -2)
        lines = np.full((*table.shape[:-1], c["line"]), padding, self.noisy.dtype)
        lines[..., : c["patch_a"]] = table
        return lines

    def _levels(self, rule: str, sigma: torch.Tensor) -> np.ndarray:
        """For each sample and channel, what each coefficient is measured against."""
        shrink, c, level = self.step.shrink, self.kernel.constants, sigma
        if rule != "learned":
            with torch.no_grad():
                level = shrink.noise_power(sigma) if rule == "wiener" else shrink.limit(sigma) ** 2
        lines = self._as_lines(
            np.broadcast_to(level.numpy(), (*level.shape[:3], c["patch_a"] * c["cells"])), 1.0
        )
        table = np.empty(
            (*sigma.shape[:2], c["cells"], c["parts"], c["members"], c["line"]), lines.dtype
        )
        table[...] = lines.swapaxes(2, 3)[:, :, :, None]
        if shrink.keep_dc and rule != "learned":
            table[:, :, 0, :, 0, 0] = 0 if rule == "wiener" else -1
        return table

    def _covariance(self, variance: CoefficientVariance) -> np.ndarray:
        """The group's basis with each entry filling a vector, then the covariance at each lag."""
        vectors = self.step.transform.group_analysis.array[-1].T.repeat(
            self.kernel.constants["run"]
        )
        table = self._as_lines(variance.covariance.array, 1.0)
        return np.concatenate([vectors, table.ravel()], dtype=table.dtype)

    def __call__(
        self,
        sample: int,
        area: list[slice],
        grid: Grid,
        chosen: np.ndarray,
        size: np.ndarray,
        space: Workspace,
    ) -> np.ndarray:
        """The numerator and the denominator over ``area``, in which ``grid`` lies."""
        at: Index = (sample, slice(None), *area)
        noisy = space.copy("noisy", self.noisy[at])
        pilot = noisy if self.pilot is None else space.copy("pilot", self.pilot[at])
        local = noisy if self.local is None else space.copy("local", self.local[at])
        settings, scratch, lead = self.plan(noisy.shape, grid)
        end = lead + noisy[0].size
        sums = np.zeros((2, len(noisy), end + SLACK), noisy.dtype)[..., lead:]
        buffers = [space.take(*buffer) for buffer in scratch]
        self.kernel(
            noisy,
            pilot,
            local,
            int(self.local is not None),
            chosen,
            size,
            self.levels[sample],
            *settings,
            *buffers,
            *sums,
            end + SLACK,
        )
        return sums[..., :-SLACK].reshape(2, *noisy.shape)

    def _plan(self, area: Shape, grid: Grid) -> tuple[tuple[Any, ...], list[Any], int]:
        """A tile's settings and scratch buffers, and the zeros that must precede its sums."""
        layout, c, dtype = self.step.layout, self.kernel.constants, self.noisy.dtype
        shape, window, radius = (
            three(area[1:]),
            three(layout.window),
            three(layout.search_radius, 0),
        )
        pitch = (shape[1] * shape[2], shape[2], 1)
        # A quarter of a page between the tables keeps their loads and stores from aliasing.
        part = -(-(math.prod(shape) + SLACK) * c["line"] // 1024) * 1024 + 256
        settings = (
            self.levels[0, 0].size,
            area[0],
            shape,
            three(grid.start, 0),
            three(grid.shape),
            three(layout.step),
            radius[0],
            window[2],
            _shifts(window, radius, pitch),
            self.tapers,
            self.extra,
            self.reach,
            part,
        )
        scratch = [
            ("lines", dtype, 3 * c["parts"], part),
            ("spectra", dtype, 8, c["coefficients"] + GAP),
            ("offsets", INDEX, 4 * c["members"]),
        ]
        return settings, scratch, c["patch_a"] * pitch[0]


@functools.lru_cache(256)
def _shifts(window: Shape, radius: Shape, pitch: Shape) -> np.ndarray:
    """From an index in the search window to the distance in memory from the reference."""
    return ((np.indices(window).reshape(3, -1).T - radius) @ pitch).astype(np.int32)


@functools.cache
def _kernel(
    patch: Shape,
    members: int,
    patch_transform: str,
    group_transform: str,
    tapers: tuple[Any, ...],
    rule: str,
    cut: bool,
    correlated: bool,
    weighted: bool,
    itemsize: int,
) -> Kernel:
    parts = 1 + ("dft" in (patch_transform, group_transform))
    width, line = VECTOR_BYTES // itemsize, 1 << (patch[0] - 1).bit_length()
    run = max(line, math.gcd(line * patch[2], width))  # lanes of neighbouring lines, read at once
    lanes, cells = math.gcd(members * line, width), patch[1] * patch[2]

    def real(matrix: np.ndarray, parts_first: bool) -> np.ndarray:
        units = np.eye(parts), np.array([[0, -1], [1, 0]])[:parts, :parts]
        pairs = zip(units, (matrix.real, matrix.imag), strict=True)
        return np.sum([np.kron(u, m) if parts_first else np.kron(m, u) for u, m in pairs], 0)

    def across(m: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.stack(
            [real(np.kron(m, np.eye(len(x))), False), real(np.kron(np.eye(len(m)), x), False)]
        )

    analysis = [basis(patch_transform, n)[0] for n in patch]
    synthesis = [
        np.array(t)[:, None] * basis(patch_transform, n)[1]
        for n, t in zip(patch, tapers, strict=True)
    ]
    first = np.pad(analysis[0], ((0, line - patch[0]), (0, 0)))
    last = np.pad(synthesis[0], ((0, 0), (0, line - patch[0])))
    sizes = [1 << i for i in range(members.bit_length())] if cut else [members]
    along = [
        np.stack(
            [real(np.pad(basis(group_transform, n)[way], (0, members - n)), True) for n in sizes]
        )
        for way in (0, 1)
    ]
    return Kernel(
        filter_tile,
        patch_a=patch[0],
        patch_m=patch[1],
        patch_x=patch[2],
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
        guided=rule != "hard",
        learned=rule == "learned",
        cut=cut,
        correlated=correlated,
        weighted=weighted,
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
        group_analysis=along[0],
        group_synthesis=along[1],
        modulus=np.kron(np.eye(cells), np.ones((parts, parts))),
        **learned.constants(itemsize),
    )


def filter_tile(
    c: Constants,
    noisy: Pointer,
    pilot: Pointer,
    local: Pointer,
    varies: int,
    chosen: Pointer,
    size: Pointer,
    levels: Pointer,
    stride: int,
    channels: int,
    shape: Shape,
    start: Shape,
    count: Shape,
    step: Shape,
    radius: int,
    window: int,
    shifts: Pointer,
    tapers: Pointer,
    extra: Pointer,
    reach: Shape,
    part: int,
    lines: Pointer,
    spectra: Pointer,
    offsets: Pointer,
    top: Pointer,
    bottom: Pointer,
    plane: int,
) -> None:
    pitch = shape[1] * shape[2]
    pixels, places = shape[0] * pitch, shape[0] - c.patch_a + 1
    centre = c.patch_a // 2 * pitch + c.patch_m // 2 * shape[2] + c.patch_x // 2
    guides, sums = lines + c.parts * part, lines + 2 * c.parts * part
    guide = spectra + (c.coefficients + GAP)
    spare = guide + (c.coefficients + GAP)
    for channel in range(channels):
        ready = done = 0
        weights = bottom + channel * plane
        for row in range(count[0]):
            # Lines are made just before their first use and inverted after their last, in cache.
            a = start[0] + row * step[0]
            needed = -(-min(a + radius + 1, places) * pitch // c.width) * c.width
            for image in range(1 + c.guided):
                source = (pilot if image else noisy) + channel * pixels
                to_lines(c, source, ready, needed, pitch, guides if image else lines, part)
            for i in range(c.parts):
                clear(c.host, sums + i * part, ready * c.line, needed * c.line)
            ready = needed
            for i in range(count[1] * count[2]):
                n = row * count[1] * count[2] + i
                m, x = start[1] + i // count[2] * step[1], start[2] + i % count[2] * step[2]
                group, corner = chosen + n * c.members, a * pitch + m * shape[2] + x
                members = size[n] if c.cut else c.members
                for k in range(c.members):
                    offsets[k] = (corner + shifts[group[k]]) * c.line
                    if c.complex:
                        offsets[c.members + k] = offsets[k] + part
                for image in range(1 + c.guided):
                    _along_group(
                        c,
                        guides if image else lines,
                        offsets,
                        shape[2],
                        members,
                        guide if image else spectra,
                    )
                if c.correlated:
                    _variances(c, group, window, extra, reach, offsets + c.members, spare)
                around = 1.0
                if varies:
                    here, around = local + (channel * pixels + corner + centre), 0.0
                    for k in range(c.members):
                        around += here[shifts[group[k]]]
                    around = (around / c.members + here[0]) / 2
                own = levels + channel * stride
                if c.learned:
                    kept = shrink_learned(c, spectra, guide, own, math.sqrt(around), extra, spare)
                else:
                    kept = _shrink(c, spectra, guide, own, around, spare, members)
                weight = 1 / max(kept, 1) if c.weighted else 1
                _aggregate(c, spectra, members, weight, offsets, shape[2], sums)
                for k in range(members):
                    weights[corner + shifts[group[k]]] += weight
            finished = max(a + step[0] - radius, 0) * pitch // c.width * c.width
            finished = min(finished, ready) if row + 1 < count[0] else ready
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
        group = mix_one(
            gather(lines + at, offsets, c.group), c.group_analysis, count_bits(members - 1)
        )
        store_pieces(spectrum + cell * c.cell, group, c.piece, c.cell)


@inline
def _shrink(
    c: Constants,
    spectrum: Pointer,
    guide: Pointer,
    levels: Pointer,
    around: float,
    variances: Pointer,
    members: int,
) -> float:
    """Transform across the patch, shrink and invert, in place. Returns the noise that is kept."""
    kept, stride = fill(1e-20, c.tally), c.members * c.line
    for at in range(0, members * c.line, c.lanes):
        noisy = mix(load(spectrum + at, c.slab, stride), c.patch_analysis)
        level, variance = load(levels + at, c.slab, stride) * around, fill(1, c.slab)
        if c.correlated:
            variance = load(variances + at, c.slab, stride)
        if c.guided:
            pilot = mix(load(guide + at, c.slab, stride), c.patch_analysis)
            energy = mix(fma(pilot, pilot, TINY), c.modulus)
            gain = energy / fma(level, variance, energy)
            noisy *= gain
            # The addend keeps squares of tiny gains from underflowing, which is slow.
            kept += sum_rows(fma(gain * variance, gain, 1e-20))
        else:
            energy, level = mix(noisy * noisy, c.modulus), level * variance
            noisy = where_less(level, energy, noisy, 0)
            kept += sum_rows(where_less(level, energy, variance, 0))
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
        scatter_add(
            sums + at, offsets, mix_one(group, c.group_synthesis, count_bits(members - 1)), weight
        )


@inline
def _variances(
    c: Constants,
    group: Pointer,
    window: int,
    tables: Pointer,
    reach: Shape,
    index: Pointer,
    variances: Pointer,
) -> None:
    """:class:`CoefficientVariance` for one group."""
    covariance = tables + c.members * c.members * c.run
    rows, columns = index + c.members, index + 2 * c.members
    for k in range(c.members):
        rows[k], columns[k] = divmod(group[k], window)
    for cell in range(0, c.cells, c.run // c.line):
        variance = fill(0, c.group)
        for k in range(c.members):
            for other in range(c.members):
                y = min(max(rows[k] - rows[other], -reach[0]), reach[0]) + reach[0]
                x = min(max(columns[k] - columns[other], -reach[1]), reach[1]) + reach[1]
                index[other] = (y * (2 * reach[1] + 1) + x) * c.cells * c.line
            row = mix(gather(covariance + cell * c.line, index, c.group), c.group_analysis)
            variance = fma(row, load(tables + k * c.members * c.run, c.group, c.run), variance)
        store_pieces(
            variances + cell * c.cell, where_less(variance, FLOOR, FLOOR, variance), c.piece, c.cell
        )
