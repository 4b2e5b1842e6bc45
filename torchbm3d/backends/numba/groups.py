"""Collaborative filtering of one channel of one tile: gather, transform, shrink, invert, aggregate.

A group takes three passes, each within registers: along the group, straight from the lines; across
the patch and back, with the shrinkage in between; and back along the group, into the sums. The
adjoint makes the same passes. It gathers a gradient too, and aggregates by the way that the data
came.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...stages.geometry import Shape
from ...stages.wiener import TINY
from .. import matrices
from ..specs import Filtering, Operands, Search
from . import learned
from .compiler import Constants, Kernel, Pointer, inline
from .learned import shrink_learned
from .shrinking import GRADIENT, PILOT, exact_variances, pull_back, shrink
from .simd import VECTOR_BYTES, Form, fill, fma, host, load, store
from .spectra import Ring, aggregate, collect, from_lines, slot, to_lines, way
from .threads import finish, take, wait
from .tiles import Groups, Parts, Plan, Tiles, copy_box, group_number, locate, three
from .workspace import INDEX, SLACK, Wanted, workspace


class Images(NamedTuple):
    # Each [sample][channel][A][M][X]: the input; its pilot; the gradients of the numerator and of
    # the weights; the local variance. Those that a step has come first.
    each: tuple[Pointer, ...]
    varies: int  # whether it has the last
    channels: int
    step: int  # these two are along A
    radius: int


class Tables(NamedTuple):
    limits: Pointer  # [sample][channel][coefficient] what each is measured against
    of_limits: Pointer  # [job][coefficient] their gradients
    tapers: Pointer  # along A, M and X
    extra: Pointer  # learned weights, or exact covariances
    reach: tuple[int, ...]  # of those covariances


class Scratch(NamedTuple):
    pixels: Pointer  # the tile's part of each image
    lines: Pointer  # of the data, of the gradient and of the sums
    spectra: Pointer
    corners: Pointer  # of the members of a row of groups
    offsets: Pointer  # of their lines
    index: Pointer
    rows: int  # in the ring of lines
    part: int  # the size of a table of lines, for one image


class Layout(NamedTuple):
    """How a table of (K, P) limits is laid out as a spectrum is."""

    entry: np.ndarray  # of the table, for each coefficient
    factor: np.ndarray  # that the kernel leaves on each coefficient; 0 where nothing is shrunk
    real: np.ndarray  # where each entry of the table is

    def spread(self, table: Tensor) -> np.ndarray:
        values = table.numpy()
        return values.reshape(*values.shape[:2], -1).take(self.entry, 2) * self.factor


class TileFilter:
    """What each thread runs. With ``gradients``, of the numerator and the weights, the adjoint."""

    @np.errstate(all="ignore")  # as torch is quiet about a sigma that is not finite
    def __init__(
        self, spec: Filtering, operands: Operands, plan: Plan, gradients: tuple[Tensor, ...] = ()
    ) -> None:
        given = operands.noisy, operands.pilot, *gradients, operands.local
        each = [x.contiguous().numpy() for x in given if x is not None]
        (batch, channels), dtype, search = each[0].shape[:2], each[0].dtype, spec.search
        along, varies = (search.step[0], search.search_radius[0]), int(given[-1] is not None)
        self.images = Images((*each, *each[:1] * 4)[:5], varies, channels, *along)
        widths = operands.widths if gradients else None
        self.kernel, tapers, layout = _kernel(spec, bool(gradients), widths is not None, dtype)
        c, extra, reach = self.kernel.constants, tapers, (0, 0)
        self.tiles, self.layout, self.planes = plan.tiles, layout, c["output"]["images"] + 1
        self.lead, self.plane, self.ring, self.scratch = _memory(self.kernel, plan, search, dtype)

        limits = plain = layout.spread(operands.limits)
        if spec.rule == "hard":
            limits = plain * plain - (layout.factor == 0)
        if widths is not None:
            wide = layout.spread(widths)
            limits = np.stack([limits, plain, (wide > 0) / np.where(wide > 0, wide, 1)], 2)
        if spec.rule == "learned":
            extra = learned.pack(operands.tables, dtype)
        elif spec.correlated:
            # The group's basis with each entry filling a vector, then the covariance at each lag.
            vectors = c["data"]["group_forward"][-1].T.repeat(c["estimate"]["run"])
            covariance = operands.tables["covariance"].numpy()
            lines = covariance[..., layout.entry.reshape(-1, c["members"], c["line"])[:, 0]]
            extra = np.concatenate([vectors, lines.ravel()], dtype=dtype)
            reach = covariance.shape[0] // 2, covariance.shape[1] // 2
        shape = batch, plan.tiles.number * bool(gradients), channels, 2, c["coefficients"]
        self.tables = Tables(limits, np.zeros(shape, dtype), tapers, extra, reach)

    def table_gradients(self) -> np.ndarray:
        """(2, B, C, K * P) of the limits and of the widths, once the adjoint has run."""
        sums = self.tables.of_limits.sum(1).transpose(2, 0, 1, 3)[..., self.layout.real]
        factor = self.layout.factor[self.layout.real]
        return np.where(factor > 0, sums, 0) * factor

    def __call__(
        self, groups: Groups, parts: Parts, queue: np.ndarray, matched: np.ndarray
    ) -> None:
        with workspace() as space:
            scratch = Scratch._make([*space.take(self.scratch), *self.ring])
            self.kernel(
                queue, matched, self.tiles, self.images, groups, self.tables, scratch, parts
            )


@functools.lru_cache(64)
def _memory(
    kernel: Kernel, plan: Plan, search: Search, dtype: np.dtype
) -> tuple[int, int, Shape, Wanted]:
    """Where a plane's pixels start, its size, and the scratch's numbers and buffers."""
    c, pitch = kernel.constants, plan.extent[1] * plan.extent[2]
    lead = -(-c["patch_a"] * pitch // 16) * 16  # zeros, which the smearing reads
    plane = lead + math.prod(plan.extent) // 16 * 16 + SLACK
    # A multiple of 16 rows is whole vectors too, and two vectors more allow for their rounding.
    live = max(2 * search.search_radius[0] + 1, search.step[0]) + math.ceil(32 / plan.narrowest)
    rows = -(-live // 16) * 16
    # A quarter of a page between the tables keeps their loads and stores from aliasing.
    part = -(-rows * pitch * c["line"] // 1024) * 1024 + 256
    scratch = (
        ("pixels", dtype, 5 * plane),
        ("lines", dtype, 5 * c["parts"] * part),
        ("spectra", dtype, 8 * c["gap"]),
        *(
            (name, INDEX, (plan.across + 1) * c["members"])
            for name in ("corners", "offsets", "index")
        ),
    )
    return lead, plane, (rows, part), scratch


@functools.cache
def _kernel(
    spec: Filtering, adjoint: bool, surrogate: bool, dtype: np.dtype
) -> tuple[Kernel, np.ndarray, Layout]:
    """The kernel, its tapers, and the layout of its limits."""
    itemsize = dtype.itemsize
    patch, members, cut = three(spec.search.patch_size), spec.search.group_size, spec.search.cut
    (analysis, synthesis), tapers = matrices.ways(spec), matrices.tapers(spec)
    if len(tapers) == 2:
        for each, one in ((analysis, np.eye(1)), (synthesis, np.eye(1)), (tapers, np.ones(1))):
            each.insert(1, one)
    # With its largest entry made 1, a row needs a product less. The limits make up for it.
    plain = not (cut or spec.correlated or spec.rule == "learned" or "dft" in spec.transforms)
    units = [
        1 / abs(m).max(-1, keepdims=True) if plain and i else np.ones((m.shape[-1], 1))
        for i, m in enumerate(analysis)
    ]
    there = [m * unit for m, unit in zip(analysis, units, strict=True)]
    back = [m / unit for m, unit in zip(synthesis, units, strict=True)]
    data = way(there[:3], there[3], 1 + (spec.rule != "hard"), itemsize)
    estimate = way(back[:3], back[3], 1, itemsize)
    parts, cells, line = 1 + data["complex"], data["cells"], data["line"]
    lanes = math.gcd(members * line, VECTOR_BYTES // itemsize)
    factors = np.kron(units[1], units[2])[:, None] * units[3].reshape(-1, 1)
    kernel = Kernel(
        filter_tiles,
        **{f"patch_{axis}": patch[i] for i, axis in enumerate("amx")},
        axes=len(spec.search.patch_size),
        members=members,
        parts=parts,
        line=line,
        lanes=lanes,
        stride=members * line,
        coefficients=cells * data["cell"],
        gap=data["gap"],
        complex=parts == 2,
        guided=spec.rule != "hard",
        learned=spec.rule == "learned",
        cut=cut,
        correlated=spec.correlated,
        weighted=spec.weighting == "variance",
        adjoint=adjoint,
        surrogate=surrogate,
        tiny=TINY * float(factors.max()) ** 2,
        terms=5 if itemsize == 4 else 11,
        data=data,
        estimate=estimate,
        output=data if adjoint else estimate,
        host=host(itemsize),
        slab=Form(cells * parts, lanes, itemsize),
        tally=Form(1, lanes, itemsize),
        modulus=np.kron(np.eye(cells), np.ones((parts, parts))),
        **learned.constants(itemsize),
    )
    # The spare lanes of a line take any entry, as they hold only zeros.
    index = (
        np.arange(members * patch[0] * cells).reshape(members, patch[0], cells).transpose(2, 0, 1)
    )
    index = index[:, None, :, np.arange(line).clip(0, patch[0] - 1)].repeat(parts, 1)
    factor = np.broadcast_to(factors[:, None] ** (1 + (spec.rule == "wiener")), index.shape).astype(
        dtype
    )
    if spec.keep_dc and spec.rule != "learned":
        factor[0, :, 0, 0] = 0
    layout = Layout(index.ravel(), factor.ravel(), np.unique(index, return_index=True)[1])
    return kernel, np.concatenate(tapers, dtype=dtype), layout


def filter_tiles(
    c: Constants,
    queue: Pointer,
    matched: Pointer,
    tiles: Tiles,
    images: Images,
    groups: Groups,
    tables: Tables,
    scratch: Scratch,
    parts: Parts,
) -> None:
    pixels, lines, plane, width = scratch.pixels, scratch.lines, parts.plane, c.host.width
    of_top, sums = lines + 2 * c.parts * scratch.part, lines + 3 * c.parts * scratch.part
    _clear(c.host, sums, c.output.images * c.parts * scratch.part)
    while True:
        job = take(queue)
        if job < 0:
            return
        tile, channel = job // images.channels, job % images.channels
        sample, (corner, extent, first, count) = (
            tile // tiles.number,
            locate(tiles, tile % tiles.number),
        )
        image, pitch = sample * images.channels + channel, extent[1] * extent[2]
        for i in range(c.data.images + 2 * c.adjoint + images.varies):
            source = images.each[i] + image * tiles.shape[0] * tiles.shape[1] * tiles.shape[2]
            copy_box(c.host, tiles, source, corner, extent, pixels + i * plane, (pitch, extent[2]))
        top = parts.sums + (job - parts.first * images.channels) * (c.output.images + 1) * plane
        _clear(c.host, top, (c.output.images + 1) * plane)
        top += parts.lead
        weights = top + c.output.images * plane
        limits = tables.limits + image * (1 + 2 * c.surrogate) * c.coefficients
        of_limits = tables.of_limits + job * 2 * c.coefficients
        wait(matched, tile)
        ready = done = job * 0  # a literal zero would compile the parts twice
        for row in range(count[0]):
            # Lines are made just before their first use and inverted after their last, in cache.
            a, length = (first[0] + row) * images.step - corner[0], scratch.rows * pitch
            ring = Ring(length, done - done % length, scratch.part, pitch, extent[2])
            needed = (
                -(-min(a + images.radius + 1, extent[0] - c.patch_a + 1) * pitch // width) * width
            )
            to_lines(c.data, pixels, plane, ready, needed, ring, lines)
            if c.adjoint:
                to_lines(
                    c.estimate, pixels + c.data.images * plane, plane, ready, needed, ring, of_top
                )
            ready = needed
            for m in range(first[1], first[1] + count[1]):
                start = group_number(tiles, groups, sample, first[0] + row, m, first[2])
                position = groups.position + start * c.members * c.axes
                _place(c, position, count[2] * c.members, corner, ring, scratch)
                for n in range(count[2]):
                    members = groups.size[start + n] if c.cut else c.members
                    work = (limits, of_limits), (pixels + c.data.images * plane, weights), plane
                    _filter(c, position, n, members, ring, images.varies, tables, scratch, *work)
            finished = max(a + images.step - images.radius, 0) * pitch // width * width
            finished = min(finished, ready) if row + 1 < count[0] else ready
            from_lines(c.output, top, plane, done, finished, ring, sums)
            done = finished
        if not c.adjoint:
            size, tapers = extent[0] * pitch, tables.tapers
            _smear(c.host, weights, size, tapers, c.patch_a, pitch)
            if c.axes == 3:
                _smear(c.host, weights, size, tapers + c.patch_a, c.patch_m, extent[2])
            _smear(c.host, weights, size, tapers + (c.patch_a + c.patch_m), c.patch_x, 1)
        finish(queue, job)


@inline
def _place(
    c: Constants,
    position: Pointer,
    count: int,
    corner: tuple[int, ...],
    ring: Ring,
    scratch: Scratch,
) -> None:
    """List the members' first pixels in the tile, and where their lines are."""
    origin = corner[0] * ring.pitch + corner[1] * ring.row + corner[2]
    for k in range(count):
        at = position + k * c.axes
        pixel = at[0] * ring.pitch + at[1] * ring.row * (c.axes - 2) + at[c.axes - 1] - origin
        scratch.corners[k], scratch.offsets[k] = pixel, slot(ring, pixel) * c.line


@inline
def _filter(
    c: Constants,
    position: Pointer,
    n: int,
    members: int,
    ring: Ring,
    varies: int,
    tables: Tables,
    scratch: Scratch,
    own: tuple[Pointer, Pointer],
    images: tuple[Pointer, Pointer],
    plane: int,
) -> None:
    """One group."""
    (limits, of_limits), (others, weights) = own, images
    lines, spectra, part = scratch.lines, scratch.spectra, scratch.part
    group, sums = position + n * c.members * c.axes, lines + 3 * c.parts * part
    corners, offsets = scratch.corners + n * c.members, scratch.offsets + n * c.members
    if c.complex:  # the imaginary parts are further rows of the group
        for k in range(c.members):
            scratch.index[k], scratch.index[c.members + k] = offsets[k], offsets[k] + part
        offsets = scratch.index
    centre = c.patch_a // 2 * ring.pitch + c.patch_m // 2 * ring.row + c.patch_x // 2
    collect(c.data, lines, offsets, ring.row, members, spectra)
    if c.correlated:
        exact_variances(c, group, tables, scratch.index, spectra)
    around = 1.0
    if varies:
        local, around = others + (2 * c.adjoint * plane + centre), 0.0
        for k in range(c.members):
            around += local[corners[k]]
        around = (around / c.members + local[corners[0]]) / 2
    if c.adjoint:
        of_top, of_weight = lines + 2 * c.parts * part, 0.0
        collect(c.estimate, of_top, offsets, ring.row, members, spectra + GRADIENT * c.gap)
        for k in range(members):
            of_weight += others[plane + corners[k]]
        of_around = pull_back(c, spectra, limits, around, members, of_weight, of_limits)
        aggregate(c.data, sums, offsets, ring.row, members, spectra, 1.0)
        for k in range(c.members * varies):
            weights[centre + corners[k]] += of_around * (0.5 / c.members + 0.5 * (k == 0))
        return
    if c.learned:
        pilot, spare = spectra + PILOT * c.gap, spectra + (PILOT + 1) * c.gap
        kept = shrink_learned(c, spectra, pilot, limits, math.sqrt(around), tables.extra, spare)
    else:
        kept = shrink(c, spectra, limits, around, members)
    spectra[c.coefficients] = 1 / max(kept, 1) if c.weighted else 1
    weight = spectra[c.coefficients]  # now in the data's precision
    aggregate(c.estimate, sums, offsets, ring.row, members, spectra, weight)
    for k in range(members):
        weights[corners[k]] += weight


@inline
def _clear(c: Constants, values: Pointer, count: int) -> None:
    for at in range(0, count, c.width):
        store(values + at, fill(0, c.vector), 0)


@inline
def _smear(
    c: Constants, weights: Pointer, count: int, taper: Pointer, size: int, pitch: int
) -> None:
    """Spread each weight over its patch along one axis. Zeros must precede ``weights``."""
    for at in range((count - 1) // c.width * c.width, -1, -c.width):
        total = fill(0, c.vector)
        for i in range(size):
            total = fma(load(weights + (at - i * pitch), c.vector, 0), taper[i], total)
        store(weights + at, total, 0)
