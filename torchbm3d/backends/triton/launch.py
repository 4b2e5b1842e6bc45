"""From descriptions and tensors to kernel launches."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from triton import cdiv, next_power_of_2

from ...stages.framing import Frame, Sums, quotient
from ...stages.groups import Grid, Matches
from ...stages.matching import moments
from ...stages.tracking import in_windows
from ...tensors.components import Conversion
from ...tensors.geometry import Shape, require_like, spread
from ...tensors.precision import Constant
from .. import matrices
from ..interface import BackendOptions, Gradients, as_kernel_error
from ..specs import Filtering, Guide, Operands, Search
from .filtering import COPIES, adjoint_kernel, filter_kernel
from .images import BLOCK, convert_kernel, frame_kernel, smear_kernel
from .jit import Table
from .matching import RUN, match_kernel, screen_kernel
from .programs import programs

# Matching aims at so many programs, and holds the minima of at most so many bins at a time.
PROGRAMS, MOST_MINIMA = 4096, 1 << 26
MOST_STACKED = 1 << 26  # pixels of a video's windows


def _three(values: Shape, depth: int = 1) -> Shape:
    return (depth, *values)[-3:]


def bins_in(spec: Search) -> int:
    """How many bins of candidates its window has."""
    depth, height, width = _three(spec.window)
    return depth * cdiv(height, RUN.value) * width


def match(spec: Search, guide: Guide, grid: Grid) -> Matches:
    image, count = guide.image, _three(grid.shape)
    (depth, rows, columns), bins = count, bins_in(spec)
    bands, warps = len(image) * depth * cdiv(rows, 2), cdiv(bins, 32)
    # A long strip of a band shares more, and short ones keep more of a GPU busy.
    shortest = 4 if spec.step[-1] < spec.patch_size[-1] else 1
    length = min(max(bands * columns * warps // PROGRAMS, shortest), 32)
    length = cdiv(columns, strips := cdiv(columns, length))
    at_once = min(max(MOST_MINIMA // (2 * columns * bins), 1), bands)

    bordered = _bordered(spec, guide, grid, length)
    minima = image.new_empty(at_once * 2 * columns * bins, dtype=torch.int32)
    size = minima.new_empty(len(image), math.prod(count))
    position = minima.new_empty(*size.shape, spec.group_size, len(grid.shape))
    penalty, cutoff = (bordered if x is None else x.contiguous() for x in guide[1:3])
    planes, biased = image.shape[1] * _three(spec.patch_size)[0], int(guide.penalty is not None)
    sizes = planes, *_three(bordered.shape[2:]), *count, biased
    constants = {
        "PATCH": Table(_three(spec.patch_size)),
        "STEP": Table(_three(spec.step)),
        "WINDOW": Table(_three(spec.window)),
        "BINS": bins,
        "ANGULAR": spec.angular,
        "num_warps": 1,
        "num_stages": 1,
    }
    with _launching(bordered, len(minima), bands, _reach(spec, bordered)):
        for first in range(0, bands, at_once):
            some = min(at_once, bands - first)
            screen_kernel[some * strips, warps](
                bordered, penalty, minima, *sizes, first, length, **constants
            )
            match_kernel[(some * 2 * columns,)](
                *(bordered, penalty, minima, cutoff, position, size),
                *(*sizes, first, *_three(grid.start, 0)),
                AXES=len(grid.shape),
                MEMBERS=spec.group_size,
                CUT=spec.cut,
                **constants,
            )
    return Matches(position, size)


def match_windows(spec: Search, guide: Tensor, centres: Tensor, penalty: Tensor) -> Matches:
    def find(stacks: Tensor, penalty: Tensor, middle: Grid) -> Matches:
        return match(spec, Guide(stacks, penalty, None, None), middle)

    pixels = math.prod(w + p - 1 for w, p in zip(spec.window, spec.patch_size, strict=True))
    parts = centres.split(max(MOST_STACKED // (pixels * guide.shape[:2].numel()), 1), 3)
    found = [in_windows(find, guide, part, penalty, spec.patch_size).position for part in parts]
    return Matches(torch.cat(found, 1).int())


def _bordered(spec: Search, guide: Guide, grid: Grid, length: int) -> Tensor:
    """All that matching reads, in whole bands, strips, bins and steps; infinity outside."""
    image, pad = guide.image, []
    if guide.flat is not None:
        mean, energy = moments(image, spec.patch_size)
        maps = torch.cat([mean, energy.sum(1, True) + spread(guide.flat, energy)], 1)
        ends = [n for side in reversed(spec.patch_size) for n in (0, side - 1)]
        image = torch.cat([image, F.pad(maps, ends)], 1)
    units = [(length, 1, spec.step[-1]), (2, RUN.value, 1), (1, 1, 1)]
    for axis, unit in zip(range(-1, -1 - len(spec.step), -1), units, strict=False):
        parts = grid.shape[axis], spec.window[axis], spec.patch_size[axis]
        count, window, patch = (n + -n % u for n, u in zip(parts, unit, strict=True))
        first = grid.start[axis] - spec.search_radius[axis]
        end = first + (count - 1) * spec.step[axis] + window - 1 + patch
        pad += [-first, end - image.shape[axis]]
    return F.pad(image, pad, value=math.inf).contiguous()


def accumulate(
    spec: Filtering, operands: Operands, matches: Matches, grid: Grid, options: BackendOptions
) -> Sums:
    noisy = operands.noisy
    top, weights, bottom = noisy.new_zeros(3, *noisy.shape)
    _launch(filter_kernel, spec, operands, matches, top, weights)
    with _launching(noisy):
        smear_kernel[(cdiv(top.numel(), BLOCK.value),)](
            *(weights, bottom, _taper(spec).like(noisy), top.numel(), *noisy.shape[-2:]),
            PATCH=Table(_three(spec.search.patch_size)),
        )
    if options.advance is not None:
        options.advance(1)
    return top, bottom


def estimate(
    spec: Filtering,
    guides: Sequence[Guide | Matches],
    operands: Operands,
    frames: Sequence[Frame],
    options: BackendOptions,
) -> Tensor | None:
    if operands.pilot is None and any(isinstance(g, Guide) and g.noisy is not None for g in guides):
        return None

    def sums(guide: Guide | Matches, frame: Frame) -> Sums:
        framed, image = _framed(operands, frame, guide.share if isinstance(guide, Guide) else 0.0)
        if isinstance(guide, Guide):
            image = image[:, : guide.image.shape[1]]
            guide = match(spec.search, guide._replace(image=image), frame.grid)
        return accumulate(spec, framed, guide, frame.grid, options)

    shifts = [frame.shift for frame in frames]
    return quotient(map(sums, guides, frames), shifts, operands.noisy.shape[2:])


def _framed(operands: Operands, frame: Frame, share: float) -> tuple[Operands, Tensor]:
    """With the images mirrored into the frame; and the image to match on."""
    noisy, pilot, local = (x if x is None else x.contiguous() for x in operands[:3])
    assert noisy is not None
    guided, varies = pilot is not None, local is not None
    if noisy.shape[2:] == frame.size and not guided:
        return operands, noisy
    framed = noisy.new_empty(1 + 2 * guided + varies, *noisy.shape[:2], *frame.size)
    blocks = framed.shape[1:-1].numel() * cdiv(frame.size[-1], BLOCK.value)
    with _launching(noisy, blocks, 2 * max(frame.size)):
        frame_kernel[(blocks,)](
            *(noisy, pilot if guided else noisy, local if varies else noisy, framed),
            *(framed.stride(0), *_three(noisy.shape[2:]), *_three(frame.size), frame.shift, share),
            AXES=len(frame.size),
            GUIDED=guided,
            VARIES=varies,
        )
    pilot, local = framed[1] if guided else None, framed[-1] if varies else None
    return operands._replace(noisy=framed[0], pilot=pilot, local=local), framed[2 * guided]


def convert(x: Tensor, conversion: Conversion) -> Tensor:
    offset, scale, matrix, back = conversion
    assert matrix is not None
    assert x.shape[1] == 3
    require_like(x, offset=(offset, x.shape[:1]), scale=(scale, x.shape[:1]))
    require_like(x, matrix=(matrix, (len(x), 3, 3)))
    y, pixels = x.new_empty(x.shape), x.shape[2:].numel()
    blocks = len(x) * cdiv(pixels, BLOCK.value)
    with _launching(x, blocks):
        given = (each.resolve_neg().contiguous() for each in (x, offset, scale))
        convert_kernel[(blocks,)](*given, matrix, y, pixels, *matrix.stride(), BACK=back)
    return y


def adjoint(
    spec: Filtering, operands: Operands, matches: Matches, grid: Grid, gradients: Sums
) -> Gradients:
    noisy, shape, widths = operands.noisy, operands.limits.shape, operands.widths
    of_noisy = noisy.new_zeros(noisy.shape)
    of_others = [of_noisy if x is None else torch.zeros_like(of_noisy) for x in operands[1:3]]
    of_tables = noisy.new_zeros(2, *shape[:2], COPIES.value, *shape[2:])
    given = (x.contiguous() for x in (noisy if widths is None else widths, *gradients))
    arguments = *given, of_noisy, *of_others, *of_tables
    # Left to itself, the assembler spills a few bytes to get below a round number of registers.
    options = {"SURROGATE": widths is not None, "maxnreg": 255}
    _launch(adjoint_kernel, spec, operands, matches, *arguments, **options)
    return Gradients(of_noisy, *of_others, *of_tables.sum(3))


def _launch(
    kernel: Any,
    spec: Filtering,
    operands: Operands,
    matches: Matches,
    *others: Tensor,
    **constants: int,
) -> None:
    """Either kernel of a group."""
    noisy = operands.noisy.contiguous()
    pilot, local = (noisy if x is None else x.contiguous() for x in operands[1:3])
    count = matches.position.shape[1]
    groups = count * noisy.shape[0] * noisy.shape[1]
    with _launching(noisy, groups, _reach(spec.search, noisy)):
        kernel[(groups,)](
            *(noisy, pilot, local, *matches, operands.limits.contiguous()),
            *others,
            *(noisy.shape[1], *_three(noisy.shape[2:]), count),
            VARIES=operands.local is not None,
            **_constants(spec),
            **constants,
        )


@functools.cache
def _taper(spec: Filtering) -> Constant:
    return Constant(functools.reduce(np.kron, matrices.tapers(spec)))


@functools.cache
def _constants(spec: Filtering) -> dict[str, Any]:
    flat = spec.search.patch_size[:-2] == (1,)  # such a patch is held as an image's is
    (lines, *rest), parts = spec.search.patch_size[flat:], 1 + ("dft" in spec.transforms)
    block = lines, math.prod(rest), spec.search.group_size
    data, estimate = (way[flat:] for way in matrices.ways(spec))
    return {
        "PATCH": Table(spec.search.patch_size),
        "SIZES": Table(block),
        "DATA": Table(programs(data, parts)),
        "ESTIMATE": Table(programs(estimate, parts)),
        "CUT": spec.search.cut,
        "WIENER": spec.rule == "wiener",
        "KEEP_DC": spec.keep_dc,
        "WEIGHTED": spec.weighting == "variance",
        # A lane for each coefficient of a patch.
        "num_warps": max(next_power_of_2(block[0]) * next_power_of_2(block[1]) // 32, 1),
    }


def _reach(spec: Search, x: Tensor) -> int:
    """A bound on the offsets within a window and its patches."""
    return (max(spec.window) + max(spec.patch_size) + RUN.value) * math.prod(x.shape[3:])


@contextlib.contextmanager
def _launching(x: Tensor, *counts: int) -> Iterator[None]:
    """For kernels that hold these counts in 32 bits."""
    if any(count >= 2**31 for count in counts):
        raise OverflowError(f"an input of {tuple(x.shape)} outgrows their 32-bit indices")
    # Triton launches on the current device, not on that of its arguments.
    with as_kernel_error(), torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext():
        yield
