"""The matching of a step that the stages filter: on kernels, if there are any for its matcher."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..stages import FFTMatcher
from ..stages.groups import Grid, Matches
from ..stages.step import Step, StepInputs
from ..tensors.geometry import Shape
from ..tensors.tracing import is_traced, opaque
from . import checks, choice, compiled, portable, specs, tiling
from .interface import BackendOptions, Division, Matcher, Tile
from .torch import StageMatcher, part


def matcher_for(step: Step, inputs: StepInputs, options: BackendOptions) -> Matcher:
    """The fastest that finds what the step's own matcher does."""
    budget = options.budget(inputs.noisy)
    if choice.obstacle(specs.search_of(step.matcher), options.backend, inputs.noisy):
        return StageMatcher(step.matcher, step.layout, inputs, budget)
    return _KernelMatcher(step.matcher, inputs, budget)


class _KernelMatcher:
    def __init__(self, matcher: FFTMatcher, inputs: StepInputs, budget: int) -> None:
        self.matcher, self.inputs, self.budget = matcher, inputs, budget

    def divide(self, count: Shape) -> Division:
        return Division(count, len(self.inputs.noisy))

    def __call__(self, tile: Tile) -> Matches:
        inputs = part(self.inputs, tile)
        if not is_traced(inputs.noisy):
            return _match(self.matcher, inputs, tile.grid, self.budget)
        text, members = portable.describe(self.matcher)[0], self.matcher.group_size
        sigma = inputs.sigma[:, : inputs.matched].detach()
        tensors = inputs.guide(), sigma, inputs.level, inputs.penalty
        how: Any = text, *tile.grid, members, self.budget, inputs.flow
        position, size = _match_operator(*tensors, *how)
        return compiled.for_stages(Matches(position, size), self.matcher.max_distance is not None)


def _match(matcher: FFTMatcher, inputs: StepInputs, grid: Grid, budget: int) -> Matches:
    spec, noisy, found = specs.search_of(matcher), inputs.noisy, None
    if not isinstance(spec, str) and not choice.obstacle(spec, "auto", noisy):
        found = choice.attempt(
            "auto",
            spec,
            noisy.device,
            lambda kernels: compiled.match(kernels, spec, matcher, inputs, grid),
            lambda kernels: checks.check(kernels, spec, matcher, noisy.device),
        )
    stages = StageMatcher(matcher, matcher, inputs, budget)
    return found or tiling.match(stages, matcher, tiling.whole(noisy, grid))


def _fake_matches(guide: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    count, members = arguments[5:7]
    size = guide.new_empty((guide.shape[0], math.prod(count)), dtype=torch.int32)
    return size.new_empty((*size.shape, members, len(count))), size


@opaque("match", fake=_fake_matches)
def _match_operator(
    guide: Tensor,
    sigma: Tensor,
    level: Tensor,
    penalty: Tensor | None,
    matcher: str,
    start: Sequence[int],
    count: Sequence[int],
    members: int,
    budget: int,
    flow: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    inputs = StepInputs(guide, sigma, level, matched=guide.shape[1], flow=flow, penalty=penalty)
    grid = Grid(tuple(start), tuple(count))
    position, size = _match(portable.rebuild(matcher), inputs, grid, budget)
    size = position.new_full(position.shape[:2], members) if size is None else size
    return position.int().contiguous(), size.int().contiguous()
