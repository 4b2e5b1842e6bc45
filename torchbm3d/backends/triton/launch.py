"""From stages and tensors to kernel launches. Every shape is checked here."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor
from triton import next_power_of_2

from ...stages import FFTMatcher, WienerShrink
from ...stages.geometry import Grid, Shape, tile_shape, tiles
from ...stages.step import ACCELERATOR_BUDGET, Execution, Inputs, Step
from .kernels import filter_kernel, match_kernel


def _three(values: Shape, depth: int = 1) -> Shape:
    return (depth, *values)[-3:]


def match_constants(matcher: FFTMatcher, biased: bool = False) -> dict[str, Any]:
    """What the matching kernel is compiled for."""
    offsets = max(next_power_of_2(math.prod(matcher.window)), 32)
    return {
        "PATCH": _three(matcher.patch_size),
        "STEP": _three(matcher.step),
        "RADIUS": _three(matcher.search_radius, 0),
        "WINDOW": _three(matcher.window),
        "MEMBERS": matcher.group_size,
        "BIASED": biased or matcher.penalty is not None,
        "CUT": matcher.max_distance is not None,
        "OFFSETS": offsets,
        "ROWS": next_power_of_2(matcher.group_size),
        "num_warps": min(max(offsets // 512, 1), 16),
    }


def filter_constants(step: Step, varies: bool = False) -> dict[str, Any]:
    """What the filtering kernel is compiled for."""
    layout = step.layout
    rows, columns = (
        max(next_power_of_2(n), 16) for n in (layout.group_size, math.prod(layout.patch_size))
    )
    return {
        "PATCH": _three(layout.patch_size),
        "MEMBERS": layout.group_size,
        "WIENER": isinstance(step.shrink, WienerShrink),
        "KEEP_DC": bool(step.shrink.keep_dc),
        "WEIGHTED": step.aggregator.weighting == "variance",
        "VARIES": varies,
        "ROWS": rows,
        "COLUMNS": columns,
        "num_warps": min(max(rows * columns // 256, 4), 8),
        "num_stages": 1,
    }


def match(
    matcher: FFTMatcher,
    guide: Tensor,
    sigma: Tensor,
    grid: Grid,
    level: Tensor,
    penalty: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The matcher's positions (B, N, K, ndim) and group sizes (B, N)."""
    position, size = _match(matcher, guide.contiguous(), sigma, grid, level, penalty)
    return position[..., -len(grid.shape) :].contiguous(), size


def _match(
    matcher: FFTMatcher,
    guide: Tensor,
    sigma: Tensor,
    grid: Grid,
    level: Tensor,
    penalty: Tensor | None,
) -> tuple[Tensor, Tensor]:
    matcher.check(guide, grid)
    if (
        sigma.shape != guide.shape[:2]
        or level.shape != guide.shape[:1]
        or guide.dtype != torch.float32
    ):
        raise ValueError(
            f"expected float32 with a sigma for each of {tuple(guide.shape[:2])} channels"
        )
    shape = _three(tuple(guide.shape[2:]))
    if max(*matcher.window, *matcher.patch_size) * math.prod(guide.shape[3:]) >= 2**31:
        raise ValueError(f"slices of {shape[1:]} outgrow 32-bit offsets; use denoise_blocks")
    size = guide.new_empty((len(guide), math.prod(grid.shape)), dtype=torch.int32)
    position = size.new_empty((*size.shape, matcher.group_size, 3))
    penalty = matcher.total_penalty(sigma, penalty)
    cutoff = matcher.cutoff(level, guide.shape[1])
    with _on(guide):
        match_kernel[(size.numel(),)](
            guide,
            guide if penalty is None else penalty.contiguous(),
            guide if cutoff is None else cutoff.contiguous(),
            position,
            size,
            guide.shape[1],
            *shape,
            *_three(grid.start, 0),
            *_three(grid.shape),
            **match_constants(matcher, penalty is not None),
        )
    return position, size


def accumulate(step: Step, inputs: Inputs, execution: Execution) -> tuple[Tensor, Tensor]:
    """The step's numerator and denominator: two launches, unless the matches outgrow the budget."""
    inputs.check(step)
    layout, transform, shrink = step.layout, step.transform, step.shrink
    noisy, guide = inputs.noisy.contiguous(), inputs.guide.contiguous()
    sigma = inputs.sigma[..., None, None].expand(-1, -1, *step.spectrum_shape)
    if inputs.spectrum is not None:
        sigma = sigma * inputs.spectrum.sqrt()
    local = noisy if inputs.local is None else inputs.local.contiguous()
    if isinstance(shrink, WienerShrink):
        if inputs.pilot is None:
            raise ValueError("WienerShrink needs a pilot")
        pilot, level = inputs.pilot.contiguous(), shrink.noise_power(sigma)
    else:
        pilot, level = noisy, shrink.limit(sigma)
    assert isinstance(level, Tensor)
    tables = (
        transform.patch_analysis,
        transform.patch_synthesis,
        transform.group_analysis,
        transform.group_synthesis,
        step.aggregator.taper,
    )
    top, bottom = torch.zeros_like(noisy), torch.zeros_like(noisy)
    count = layout.full_grid(tuple(noisy.shape[2:])).shape
    most = (execution.memory_budget or ACCELERATOR_BUDGET) // (12 * layout.group_size * len(noisy))
    chunks = tiles(count, tile_shape(count, most))
    for references in chunks:
        start = tuple(r.start * s for r, s in zip(references, layout.step, strict=True))
        grid = Grid(start, tuple(map(len, references)))
        position, size = _match(
            layout, guide, inputs.sigma[:, : guide.shape[1]], grid, inputs.level, inputs.penalty
        )
        with _on(noisy):
            filter_kernel[(size.numel() * noisy.shape[1],)](
                noisy,
                pilot,
                local,
                position,
                size,
                level.contiguous(),
                *(table.like(noisy) for table in tables),
                top,
                bottom,
                noisy.shape[1],
                *_three(tuple(noisy.shape[2:])),
                size.shape[1],
                **filter_constants(step, inputs.local is not None),
            )
        if execution.advance:
            execution.advance(1 / (len(chunks) * len(step.shifts)))
    return top, bottom


def _on(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    # Triton launches on the current device, not on that of its arguments.
    return torch.cuda.device(x.device) if x.is_cuda else contextlib.nullcontext()
