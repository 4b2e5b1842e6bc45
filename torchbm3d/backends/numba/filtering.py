"""The constants, tables and memory of the filtering kernel in ``groups.py``."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...stages.wiener import TINY
from .. import matrices
from ..specs import Filtering, Operands, Search
from . import learned
from .compiler import Kernel
from .groups import Images, Scratch, Tables, filter_tiles
from .simd import Form, host
from .spectra import way
from .target import VECTOR_BYTES
from .threads import Phase
from .tiles import Groups, Parts, Round, Schedule, three
from .workspace import INDEX, SLACK, Room, Workspace


class Layout(NamedTuple):
    """How a table of (K, P) limits is laid out as a spectrum is."""

    entry: np.ndarray  # of the table, for each coefficient
    factor: np.ndarray  # that the kernel leaves on each coefficient; 0 where nothing is shrunk
    kept: np.ndarray  # 1 there, and 0 elsewhere
    real: np.ndarray  # where each entry of the table is

    def spread(self, table: Tensor) -> np.ndarray:
        values = table.numpy()
        return values.reshape(*values.shape[:2], -1).take(self.entry, 2) * self.factor


class TileFilter:
    """The kernel and its arguments. With ``gradients``, of the sums' two planes, the adjoint."""

    @np.errstate(all="ignore")  # as torch is quiet about a sigma that is not finite
    def __init__(
        self,
        spec: Filtering,
        operands: Operands,
        schedule: Schedule,
        gradients: tuple[Tensor, ...] = (),
        function: Callable[..., None] = filter_tiles,
    ) -> None:
        given = operands.noisy, operands.pilot, *gradients, operands.local
        each = [x.contiguous().numpy() for x in given if x is not None]
        (batch, channels), dtype, search = each[0].shape[:2], each[0].dtype, spec.search
        self.images = Images(tuple(each), channels, search.step[0], search.search_radius[0])
        self.channels, self.dtype = channels, dtype
        widths = operands.widths if gradients else None
        self.kernel, tapers, layout = _kernel(
            function, spec, bool(gradients), widths is not None, given[-1] is not None, dtype
        )
        c, extra, reach = self.kernel.constants, tapers, (0, 0)
        self.tiles, self.layout, self.planes = schedule.tiles, layout, c["output"]["images"] + 1
        memory = _memory(self.kernel, schedule, search, dtype)
        self.lead, self.plane, self.scratch = memory

        limits = plain = layout.spread(operands.limits)
        if spec.rule == "hard":
            limits = plain * plain - layout.kept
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
        shape = batch, schedule.tiles.number * bool(gradients), channels, 2, c["coefficients"]
        power = float(operands.tables.get("power", 0))
        self.tables = Tables(limits, np.zeros(shape, dtype), tapers, extra, reach, power)

    def table_gradients(self) -> np.ndarray:
        """(2, B, C, K * P) of the limits and of the widths, once the adjoint has run."""
        sums = self.tables.of_limits.sum(1).transpose(2, 0, 1, 3)[..., self.layout.real]
        factor = self.layout.factor[self.layout.real]
        return np.where(factor > 0, sums, 0) * factor

    def phase(
        self, jobs: Round, groups: Groups, parts: Parts, space: Workspace, threads: int
    ) -> Phase:
        scratch = space.take(self.scratch, threads)
        arguments = self.tiles, self.images, groups, self.tables, scratch, parts
        channels = self.images.channels
        return Phase(self.kernel, jobs.first * channels, jobs.end * channels, arguments)


@functools.lru_cache(64)
def _memory(
    kernel: Kernel, schedule: Schedule, search: Search, dtype: np.dtype
) -> tuple[int, int, Scratch]:
    """Where a plane's pixels start, its size, and the scratch."""
    c, pitch = kernel.constants, schedule.extent[1] * schedule.extent[2]
    lead = -(-c["patch_a"] * pitch // 16) * 16  # zeros, which the smearing reads
    plane = lead + math.prod(schedule.extent) // 16 * 16 + SLACK
    # A multiple of 16 rows is whole vectors too, and two vectors more allow for their rounding.
    live = max(2 * search.search_radius[0] + 1, search.step[0]) + math.ceil(32 / schedule.narrowest)
    rows = -(-live // 16) * 16
    # A quarter of a page between the tables keeps their loads and stores from aliasing.
    part = -(-rows * pitch * c["line"] // 1024) * 1024 + 256
    listed = Room(INDEX, (schedule.across + 1) * c["members"])
    pixels = Room(dtype, (c["data"]["images"] + 2 * c["adjoint"] + c["varies"]) * plane)
    lines, spectra = Room(dtype, 5 * c["parts"] * part), Room(dtype, 8 * c["gap"])
    return lead, plane, Scratch(spectra, pixels, lines, listed, listed, listed, rows, part)


@functools.cache
def _kernel(
    function: Callable[..., None],
    spec: Filtering,
    adjoint: bool,
    surrogate: bool,
    varies: bool,
    dtype: np.dtype,
) -> tuple[Kernel, np.ndarray, Layout]:
    """The kernel, its tapers, and the layout of its limits."""
    itemsize = dtype.itemsize
    patch, members, cut = three(spec.search.patch_size), spec.search.group_size, spec.search.cut
    (analysis, synthesis), tapers = matrices.ways(spec), matrices.tapers(spec)
    if len(tapers) == 2:
        for each, one in ((analysis, np.eye(1)), (synthesis, np.eye(1)), (tapers, np.ones(1))):
            each.insert(1, one)
    # With its largest entry made 1, a row needs a product less. The limits make up for it.
    plain = not (cut or spec.correlated or spec.rooting or spec.rule == "learned")
    plain = plain and "dft" not in spec.transforms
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
        function,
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
        rooting=spec.rooting,
        cut=cut,
        correlated=spec.correlated,
        weighted=spec.weighting == "variance",
        adjoint=adjoint,
        varies=varies,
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
    index = np.arange(members * patch[0] * cells).reshape(members, patch[0], cells)
    index = index.transpose(2, 0, 1)[:, None, :, np.arange(line).clip(0, patch[0] - 1)]
    index = index.repeat(parts, 1)
    factor = np.empty(index.shape, dtype)
    factor[...] = factors[:, None] ** (2 if spec.rule == "wiener" else 1)
    if spec.keep_dc and spec.rule != "learned":
        factor[0, :, 0, 0] = 0
    kept, real = (factor == 0).astype(dtype), np.unique(index, return_index=True)[1]
    layout = Layout(index.ravel(), factor.ravel(), kept.ravel(), real)
    return kernel, np.concatenate(tapers, dtype=dtype), layout
