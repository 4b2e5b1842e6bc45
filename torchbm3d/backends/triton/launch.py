"""From tiles to kernel launches."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from triton import next_power_of_2

from ...stages.framing import Sums
from ...stages.geometry import Matches, Shape
from ..interface import Call, Division, Tile, as_kernel_error, at_most
from ..specs import Filtering, Guide, Operands, Search
from .kernels import filter_kernel, match_kernel

_TABLES = ("patch_analysis", "patch_synthesis", "group_analysis", "group_synthesis", "taper")


def _three(values: Shape, depth: int = 1) -> Shape:
    return (depth, *values)[-3:]


def match_constants(spec: Search, biased: bool) -> dict[str, Any]:
    """What the matching kernel is compiled for."""
    offsets = max(next_power_of_2(math.prod(spec.window)), 32)
    return {
        "PATCH": _three(spec.patch_size),
        "AXES": len(spec.patch_size),
        "STEP": _three(spec.step),
        "RADIUS": _three(spec.radius, 0),
        "WINDOW": _three(spec.window),
        "MEMBERS": spec.group_size,
        "BIASED": biased,
        "CUT": spec.cut,
        "OFFSETS": offsets,
        "ROWS": next_power_of_2(spec.group_size),
        "num_warps": min(max(offsets // 512, 1), 16),
    }


def filter_constants(spec: Filtering, varies: bool) -> dict[str, Any]:
    """What the filtering kernel is compiled for."""
    layout = spec.search
    rows = max(next_power_of_2(layout.group_size), 16)
    columns = max(next_power_of_2(math.prod(layout.patch_size)), 16)
    return {
        "PATCH": _three(layout.patch_size),
        "AXES": len(layout.patch_size),
        "MEMBERS": layout.group_size,
        "WIENER": spec.rule == "wiener",
        "KEEP_DC": spec.keep_dc,
        "WEIGHTED": spec.weighting == "variance",
        "VARIES": varies,
        "ROWS": rows,
        "COLUMNS": columns,
        "num_warps": min(max(rows * columns // 256, 4), 8),
        "num_stages": 1,
    }


class TileMatcher:
    def __init__(self, spec: Search, guide: Guide) -> None:
        self.spec, self.guide = spec, guide

    def divide(self, count: Shape) -> Division:
        return Division(count, len(self.guide.image))

    def __call__(self, tile: Tile) -> Matches:
        spec, grid, image = self.spec, tile.grid, _cut(self.guide.image, tile)
        size = image.new_empty((len(image), math.prod(grid.shape)), dtype=torch.int32)
        position = size.new_empty((*size.shape, spec.group_size, len(grid.shape)))
        tables = (image if x is None else x[tile.samples].contiguous() for x in self.guide[1:3])
        with _launching(image, spec):
            match_kernel[(size.numel(),)](
                *(image, *tables, position, size),
                *(image.shape[1], *_three(tuple(image.shape[2:]))),
                *(*_three(grid.start, 0), *_three(grid.shape)),
                **match_constants(spec, self.guide.penalty is not None),
            )
        return Matches(position, size)


class TileFilter:
    def __init__(self, spec: Filtering, operands: Operands, call: Call) -> None:
        self.spec, self.operands, self.budget = spec, operands, call.budget(operands.noisy)

    def divide(self, count: Shape) -> Division:
        """One tile, unless the matches outgrow the budget."""
        return at_most(self.budget // (12 * self.spec.search.group_size), count)

    def __call__(self, tile: Tile, matches: Matches) -> Sums:
        operands, noisy, size = self.operands, _cut(self.operands.noisy, tile), matches.size
        assert size is not None
        pilot, local = (noisy if x is None else _cut(x, tile) for x in operands[1:3])
        limits = operands.limits[tile.samples].contiguous()
        sums = torch.zeros_like(noisy), torch.zeros_like(noisy)
        with _launching(noisy, self.spec.search):
            filter_kernel[(size.numel() * noisy.shape[1],)](
                *(noisy, pilot, local, *matches, limits),
                *(*(operands.tables[name] for name in _TABLES), *sums),
                *(noisy.shape[1], *_three(tuple(noisy.shape[2:])), size.shape[1]),
                **filter_constants(self.spec, operands.local is not None),
            )
        return sums


def _cut(x: Tensor, tile: Tile) -> Tensor:
    return x[tile.pixels()].contiguous()


@contextlib.contextmanager
def _launching(x: Tensor, spec: Search) -> Iterator[None]:
    # Triton launches on the current device, not on that of its arguments.
    with as_kernel_error(), torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext():
        if max(*spec.window, *spec.patch_size) * math.prod(x.shape[3:]) >= 2**31:
            raise OverflowError(f"slices of {tuple(x.shape[3:])} outgrow 32-bit offsets")
        yield
