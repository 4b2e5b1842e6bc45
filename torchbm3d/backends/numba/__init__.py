"""The compiled CPU path: vector kernels that work tile by tile on a few threads."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ... import stages
from ...stages.correlation import CoefficientVariance
from ...stages.geometry import Grid, Index, Shape, last_axes, tiles
from ...stages.step import Execution, Inputs, Step
from ...stages.volume import VolumeStep, VolumeWavelet
from ..recognise import filter_obstacle, stage_obstacle
from .groups import TileFilter
from .matching import TileMatcher
from .threads import Workspace, in_order
from .volume import VolumeFilter

Tile = tuple[int, tuple[range, ...]]  # a sample, and references of its grid


def match_obstacle(step: Step, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why :func:`match` cannot stand in for this step's matcher, if it cannot."""
    if device.type != "cpu":
        return f"it runs on the CPU, and the input is on {device}"
    return stage_obstacle(step, "matcher", [stages.FFTMatcher, stages.AngularMatcher])


def accumulate_obstacle(step: Step) -> str | None:
    """Why :func:`accumulate` cannot stand in for this step's own, if it cannot."""
    patch, members = step.layout.patch_size, step.layout.group_size
    if isinstance(step, VolumeStep):
        if (patch, members) != ((16, 16), 16) or step.layout.max_distance is not None:
            return "its volume kernel is for 16×16 blocks in full groups of 16"
        if getattr(step.shrink, "keep_dc", False) or step.transform.levels != len(
            step.level_factors
        ):
            return "its volume kernel has one threshold for each whole level"
        return filter_obstacle(step, [VolumeWavelet], [stages.HardThreshold], ["tv"])
    if patch[0] > 16 or math.prod(patch[1:]) > 64 or members > 64:
        return "its kernels take patches up to 16² or 8³, in groups of up to 64"
    if step.variance is not None and (
        reason := stage_obstacle(step, "variance", [CoefficientVariance])
    ):
        return reason
    shrinks = [stages.HardThreshold, stages.GaussianThreshold, stages.WienerShrink]
    if reason := filter_obstacle(
        step, [stages.GroupTransform], [*shrinks, stages.LearnedShrink], ["variance", "none"]
    ):
        return reason
    plain = not step.transform.patch_analysis.complex and not step.transform.group_analysis.complex
    fixed = step.variance is None and step.layout.max_distance is None
    if type(step.shrink) not in shrinks and not (
        plain and fixed and (patch, members) == ((8, 8), 16)
    ):
        return "its learned kernel is for real spectra of 8×8 patches in full groups of 16"
    return None


def match(
    matcher: stages.FFTMatcher,
    guide: Tensor,
    sigma: Tensor,
    grid: Grid,
    level: Tensor,
    penalty: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The matcher's positions (B, N, K, ndim) and group sizes (B, N)."""
    _check(matcher, guide, sigma, grid)
    find, ndim = TileMatcher(matcher, guide, sigma, level, penalty), len(grid.shape)
    position = np.empty((len(guide), *grid.shape, matcher.group_size, ndim), np.int32)
    sizes = np.empty((len(guide), *grid.shape), np.int32)
    offsets = matcher.offsets.array.astype(np.int32)

    def work(tile: Tile, space: Workspace) -> None:
        sample, references = tile
        part = _part(grid, references, matcher.step)
        chosen, size = find(sample, part, space)
        corners = np.moveaxis(np.indices(part.shape), 0, -1) * matcher.step + part.start
        at: Index = (sample, *(slice(r.start, r.stop) for r in references))
        position[at] = (
            offsets.take(chosen, 0).reshape(*part.shape, -1, ndim) + corners[..., None, :]
        )
        sizes[at] = size.reshape(part.shape)

    for _ in in_order(work, _tiles(len(guide), grid.shape, _tile_shape(matcher))):
        pass
    return torch.from_numpy(position).flatten(1, ndim), torch.from_numpy(sizes).flatten(1)


def accumulate(step: Step, inputs: Inputs, execution: Execution) -> tuple[Tensor, Tensor]:
    """The step's numerator and denominator. Fixed tiles, added in order, fix every bit."""
    inputs.check(step)
    layout, shape = step.layout, tuple(inputs.noisy.shape[2:])
    grid, matched = layout.full_grid(shape), inputs.sigma[:, : inputs.guide.shape[1]]
    _check(layout, inputs.guide, matched, grid)
    locate = functools.cache(lambda references: step.locate(references, grid.shape, shape))
    work: Callable[[Tile, Workspace], np.ndarray]
    if isinstance(step, VolumeStep):
        position = match(layout, inputs.guide, matched, grid, inputs.level, inputs.penalty)[0]
        volume = VolumeFilter(step, inputs, position.unflatten(1, grid.shape).numpy())
        size: Shape = (17, 17)

        def work(tile: Tile, space: Workspace) -> np.ndarray:
            return volume(*tile, locate(tile[1])[0], space)
    else:
        find = TileMatcher(layout, inputs.guide, matched, inputs.level, inputs.penalty)
        groups, size = TileFilter(step, inputs), _tile_shape(layout)

        def work(tile: Tile, space: Workspace) -> np.ndarray:
            area, within, _ = locate(tile[1])
            matches = find(tile[0], _part(grid, tile[1], layout.step), space)
            return groups(tile[0], area, within, *matches, space)

    phase = tuple(
        a // s for a, s in zip(execution.origin or (0,) * len(shape), layout.step, strict=True)
    )
    jobs = _tiles(len(inputs.noisy), grid.shape, size, phase)
    sums = np.zeros((2, *inputs.noisy.shape), f"f{inputs.noisy.element_size()}")
    for (sample, references), part in zip(jobs, in_order(work, jobs), strict=True):
        sums[:, sample][last_axes(locate(references)[0])] += part
        if execution.advance:
            execution.advance(1 / (len(jobs) * len(step.shifts)))
    return torch.from_numpy(sums[0]), torch.from_numpy(sums[1])


def _check(matcher: stages.FFTMatcher, guide: Tensor, sigma: Tensor, grid: Grid) -> None:
    matcher.check(guide, grid)
    if guide.dtype not in (torch.float32, torch.float64) or sigma.shape != guide.shape[:2]:
        raise ValueError(
            f"expected float32 or float64 and a sigma of {tuple(guide.shape[:2])}, "
            f"got {guide.dtype} and {tuple(sigma.shape)}"
        )


def _tile_shape(matcher: stages.FFTMatcher) -> Shape:
    """References in a tile: enough to dwarf its border, few enough for a row to stay in L2."""
    if len(matcher.step) == 3:
        return (12, 7, 12)
    return (min(260 // matcher.step[0] + 1, 44), min(176 // matcher.step[1] + 1, 29))


def _tiles(batch: int, count: Shape, size: Shape, phase: Shape | None = None) -> list[Tile]:
    parts = tiles(count, size, phase)
    return [(sample, references) for sample in range(batch) for references in parts]


@functools.lru_cache(256)
def _part(grid: Grid, references: tuple[range, ...], step: Shape) -> Grid:
    start = tuple(a + r.start * s for a, r, s in zip(grid.start, references, step, strict=True))
    return Grid(start, tuple(map(len, references)))
