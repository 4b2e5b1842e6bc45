"""From descriptions and tensors to kernel launches."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from triton import next_power_of_2

from ...stages.framing import Sums
from ...stages.groups import Grid, Matches
from ...stages.matching import moments
from ...tensors.geometry import Shape, spread
from ...tensors.precision import Constant
from .. import matrices
from ..butterflies import Program, factorise
from ..interface import BackendOptions, Gradients, as_kernel_error
from ..specs import Filtering, Guide, Operands, Search
from .filtering import COPIES, adjoint_kernel, filter_kernel, smear_kernel
from .matching import match_kernel


def _three(values: Shape, depth: int = 1) -> Shape:
    return (depth, *values)[-3:]


def match(spec: Search, guide: Guide, grid: Grid) -> Matches:
    image, candidates = guide.image.contiguous(), math.prod(spec.window)
    size = image.new_empty((len(image), math.prod(grid.shape)), dtype=torch.int32)
    position = size.new_empty((*size.shape, spec.group_size, len(grid.shape)))
    mean = scale = None
    if guide.flat is not None:
        mean, energy = moments(image, spec.patch_size)
        scale = (energy.sum(1) + spread(guide.flat, energy[:, 0])).rsqrt()
        ends = [n for side in reversed(spec.patch_size) for n in (0, side - 1)]
        mean, scale = F.pad(mean, ends), F.pad(scale, ends)
    tables = guide.penalty, guide.cutoff, mean, scale, guide.flat
    # With this many bins, the two selections are about equally long.
    rows = next_power_of_2(spec.group_size)
    bins = max(1 << round(math.log2(candidates * rows) / 2), rows, 32)
    with _launching(image, spec):
        match_kernel[(size.numel(),)](
            *(image, *(image if x is None else x.contiguous() for x in tables), position, size),
            *(image.shape[1], *_three(tuple(image.shape[2:]))),
            *(*_three(grid.start, 0), *_three(grid.shape)),
            PATCH=_three(spec.patch_size),
            AXES=len(spec.patch_size),
            STEP=_three(spec.step),
            RADIUS=_three(spec.search_radius, 0),
            WINDOW=_three(spec.window),
            MEMBERS=spec.group_size,
            BIASED=guide.penalty is not None,
            ANGULAR=spec.angular,
            CUT=spec.cut,
            BINS=bins,
            DEEP=next_power_of_2(-(-candidates // bins)),
            ROWS=rows,
            num_warps=max(bins // 256, 1),
            num_stages=1,
        )
    return Matches(position, size)


def accumulate(
    spec: Filtering, operands: Operands, matches: Matches, grid: Grid, options: BackendOptions
) -> Sums:
    noisy = operands.noisy
    top, weights = noisy.new_zeros(noisy.shape), noisy.new_zeros(noisy.shape)
    with _launching(noisy, spec.search):
        _launch(filter_kernel, spec, operands, matches, top, weights)
        for axis, taper in enumerate(_tapers(spec), 2):
            source, weights = weights, torch.empty_like(weights)
            arguments = source, weights, taper.like(noisy), top.numel(), top.stride(axis)
            smear_kernel[(-(-top.numel() // 512),)](*arguments, SIZE=taper.shape[0], BLOCK=512)
    if options.advance is not None:
        options.advance(1)
    return top, weights


def adjoint(
    spec: Filtering, operands: Operands, matches: Matches, grid: Grid, gradients: Sums
) -> Gradients:
    noisy, shape, widths = operands.noisy, operands.limits.shape, operands.widths
    of_noisy = noisy.new_zeros(noisy.shape)
    of_others = [of_noisy if x is None else torch.zeros_like(of_noisy) for x in operands[1:3]]
    of_tables = noisy.new_zeros(2, *shape[:2], COPIES.value, *shape[2:])
    given = (x.contiguous() for x in (noisy if widths is None else widths, *gradients))
    with _launching(noisy, spec.search):
        arguments = *given, of_noisy, *of_others, *of_tables
        _launch(adjoint_kernel, spec, operands, matches, *arguments, SURROGATE=widths is not None)
    return Gradients(of_noisy, *of_others, *of_tables.sum(3))


def _launch(
    kernel: Any,
    spec: Filtering,
    operands: Operands,
    matches: Matches,
    *others: Tensor,
    **constants: bool,
) -> None:
    """Either kernel of a group."""
    noisy = operands.noisy.contiguous()
    pilot, local = (noisy if x is None else x.contiguous() for x in operands[1:3])
    count = matches.position.shape[1]
    kernel[(count * noisy.shape[0] * noisy.shape[1],)](
        *(noisy, pilot, local, *matches, operands.limits.contiguous()),
        *others,
        *(noisy.shape[1], *_three(tuple(noisy.shape[2:])), count),
        VARIES=operands.local is not None,
        **_constants(spec),
        **constants,
    )


@functools.cache
def _tapers(spec: Filtering) -> list[Constant]:
    return [Constant(taper) for taper in matrices.tapers(spec)]


@functools.cache
def _constants(spec: Filtering) -> dict[str, Any]:
    (lines, *rest), parts = spec.search.patch_size, 1 + ("dft" in spec.transforms)
    block, (data, estimate) = (lines, math.prod(rest), spec.search.group_size), matrices.ways(spec)
    return {
        "PATCH": spec.search.patch_size,
        "SIZES": block,
        "DATA": _programs(data, parts),
        "ESTIMATE": _programs(estimate, parts),
        "CUT": spec.search.cut,
        "WIENER": spec.rule == "wiener",
        "KEEP_DC": spec.keep_dc,
        "WEIGHTED": spec.weighting == "variance",
        # A lane for each coefficient of a patch.
        "num_warps": max(next_power_of_2(block[0]) * next_power_of_2(block[1]) // 32, 1),
    }


def _programs(way: list[np.ndarray], parts: int) -> tuple[Any, ...]:
    """Into the spectrum and back, each for the lines, the columns and every size of group."""
    first, *middle, groups = way
    axes = [[matrices.real(first, parts)[:, : len(first)]]]  # pixels have no imaginary part
    axes += [[matrices.real(factor, parts) for factor in matrices.factors(middle)]]
    axes += [[matrices.real(matrix, parts)] for matrix in groups]
    there = [_program(factors) for factors in axes]
    back = [_program([factor.T for factor in factors]) for factors in axes]
    return (*there[:2], tuple(there[2:])), (*back[:2], tuple(back[2:]))


def _program(factors: list[np.ndarray]) -> tuple[Any, ...]:
    """For matrices that are applied in turn, as ``spectra.py`` takes it."""
    lines: Program = []
    for matrix in factors:
        first = len(lines) and factors[0].shape[1] + len(lines) - matrix.shape[1]
        lines += [
            [(float(w), first + i) for w, i in line] or [(0.0, 0)] for line in factorise(matrix)
        ]
    return len(factors[-1]), *(tuple(sorted(line, key=lambda term: term[0] != 1)) for line in lines)


@contextlib.contextmanager
def _launching(x: Tensor, spec: Search) -> Iterator[None]:
    # Triton launches on the current device, not on that of its arguments.
    with as_kernel_error(), torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext():
        if max(*spec.window, *spec.patch_size) * math.prod(x.shape[3:]) >= 2**31:
            raise OverflowError(f"slices of {tuple(x.shape[3:])} outgrow 32-bit offsets")
        yield
