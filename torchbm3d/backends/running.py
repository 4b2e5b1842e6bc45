"""Running a step: all of it on kernels, or only its matching, or none of it.

Tracing cannot enter a kernel. So a traced call becomes an operator, which holds the step as text
and comes back to the same function with real tensors.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..stages import FFTMatcher
from ..stages.framing import Inputs, StepNoise, Sums, quotient
from ..stages.geometry import Grid, Matches, Shape
from ..stages.private_torch import between_hooks, has_backward_hooks, has_tangents, is_fake
from ..stages.step import Step
from ..stages.tracing import is_traced, needs_gradient, opaque
from . import choice, portable, specs, tiling
from .interface import Call, Division, Matcher, Tile
from .torch import StageFilter, StageMatcher, part


def run(step: Step, noisy: Tensor, noise: StepNoise, pilot: Tensor | None, call: Call) -> Tensor:
    """What calling the step would return."""

    def tiled(noisy: Tensor, sigma: Tensor, pilot: Any) -> Tensor:
        return _run(step, noisy, StepNoise(sigma, *noise[1:]), pilot, call)

    replaced = type(step).forward is not Step.forward or "forward" in step.__dict__
    if not replaced and not has_backward_hooks(step):
        return between_hooks(step, tiled, noisy, noise.sigma, pilot)
    options = {"matched_channels": call.matched_channels, **noise._asdict()}
    y: Tensor = step(noisy, options.pop("sigma"), pilot, **options)
    return y


def _run(step: Step, noisy: Tensor, noise: StepNoise, pilot: Tensor | None, call: Call) -> Tensor:
    backend, matched, budget = call.backend, call.matched_channels, call.budget(noisy)
    if backend == "auto" and (is_fake(noisy) or noisy.is_meta):
        backend = "torch"  # the stages are what such tensors are used to check
    search = specs.search_of(step.matcher)
    spec = search if isinstance(search, str) else specs.filtering_of(step, search)
    if needs_gradient([noisy, pilot, *noise, *step.held_tensors()]) or has_tangents():
        spec = "its kernels have no gradient, and one is required"
    reason = choice.obstacle(spec, backend, noisy)
    if reason and backend not in ("auto", "torch"):
        raise ValueError(f"backend {backend!r} does not fit this call: {reason}; use 'auto'")
    if not reason and is_traced(noisy):
        text, tensors = portable.describe(step)
        return _step_operator(noisy, pilot, *noise, text, tensors, backend, matched, budget)

    def sums(shift: int) -> Sums:
        inputs = step.prepare(noisy, noise, pilot, matched, shift)
        usable = None if reason or isinstance(spec, str) else spec
        if usable and (found := choice.attempt(backend, usable, step, inputs, call)):
            return found[0], found[1]
        matcher: Matcher = StageMatcher(step.matcher, step.layout, inputs, budget)
        if not choice.obstacle(search, backend, noisy):
            matcher = _KernelMatcher(step.matcher, inputs, budget)
        filter = StageFilter(step, inputs, budget)
        return tiling.accumulate(matcher, filter, step, inputs.noisy, call)

    return quotient((sums(shift) for shift in step.shifts), step.shifts, noisy.shape[2:])


class _KernelMatcher:
    """Compiled matching for tiles that the stages filter."""

    def __init__(self, matcher: FFTMatcher, inputs: Inputs, budget: int) -> None:
        self.matcher, self.inputs, self.budget = matcher, inputs, budget

    def divide(self, count: Shape) -> Division:
        return Division(count, len(self.inputs.guide))

    def __call__(self, tile: Tile) -> Matches:
        inputs = part(self.inputs, tile)
        if not is_traced(inputs.guide):
            return _match(self.matcher, inputs, tile.grid, self.budget)
        text, members = portable.describe(self.matcher)[0], self.matcher.group_size
        tensors = inputs.guide, inputs.sigma.detach(), inputs.level, inputs.penalty
        position, size = _match_operator(*tensors, text, *tile.grid, members, self.budget)
        return Matches(position, None if self.matcher.max_distance is None else size)


def _match(matcher: FFTMatcher, inputs: Inputs, grid: Grid, budget: int) -> Matches:
    spec, guide, found = specs.search_of(matcher), inputs.guide, None
    if not isinstance(spec, str) and not choice.obstacle(spec, "auto", guide):
        found = choice.attempt("auto", spec, matcher, inputs, grid)
    stages = StageMatcher(matcher, matcher, inputs, budget)
    return found or tiling.match(stages, matcher, tiling.whole(guide, grid))


def _fake_matches(guide: Tensor, *arguments: Any) -> tuple[Tensor, Tensor]:
    count, members = arguments[-3:-1]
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
) -> tuple[Tensor, Tensor]:
    inputs = Inputs(guide, None, guide, sigma, level, penalty=penalty)
    grid = Grid(tuple(start), tuple(count))
    position, size = _match(portable.rebuild(matcher), inputs, grid, budget)
    size = position.new_full(position.shape[:2], members) if size is None else size
    return position.int().contiguous(), size.int().contiguous()


@opaque("step", fake=lambda noisy, *_: noisy.new_empty(noisy.shape))
def _step_operator(
    noisy: Tensor,
    pilot: Tensor | None,
    sigma: Tensor,
    level: Tensor,
    lags: Tensor | None,
    local: Tensor | None,
    step: str,
    tensors: list[Tensor],
    backend: str,
    matched: int | None,
    budget: int,
) -> Tensor:
    noise, call = StepNoise(sigma, level, lags, local), Call(backend, matched, budget)
    return _run(portable.rebuild(step, *tensors), noisy, noise, pilot, call).contiguous()


def _no_gradient(*_: Any) -> None:
    raise RuntimeError("this was traced without gradients; trace it with x.requires_grad_()")


torch.library.register_autograd("torchbm3d::step", _no_gradient)
