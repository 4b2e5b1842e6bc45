"""The torch path: the stages themselves, on tiles that fit a memory budget."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..stages import FFTMatcher
from ..stages.base import held_tensors
from ..stages.framing import Sums
from ..stages.groups import Matches
from ..stages.stack import StackStep
from ..stages.step import Step, StepInputs
from ..tensors.geometry import Shape
from ..tensors.private_torch import is_transformed
from ..tensors.tracing import needs_gradient
from .interface import Division, Tile, at_most

T = TypeVar("T")


def part(inputs: StepInputs, tile: Tile) -> StepInputs:
    """The part of the inputs that a tile needs."""
    images = "noisy", "pilot", "local"
    where = [tile.pixels() if name in images else tile.samples for name in inputs._fields]
    cut: Any = [x[where[i]] if isinstance(x, Tensor) else x for i, x in enumerate(inputs)]
    return StepInputs(*cut)


def _matching_floats(layout: FFTMatcher, inputs: StepInputs) -> int:
    return (5 * inputs.sigma[:, : inputs.matched].shape[1] + 2) * math.prod(layout.fft_size)


class StageMatcher:
    def __init__(
        self, matcher: nn.Module, layout: FFTMatcher, inputs: StepInputs, budget: int
    ) -> None:
        if layout.frames:  # all tiles read one guide
            inputs = inputs._replace(pilot=inputs.guide(), guide_mix=0.0)
        self.matcher, self.inputs, self.moves = matcher, inputs, layout.frames > 0
        self.most = budget // (_matching_floats(layout, inputs) * inputs.noisy.element_size())

    def divide(self, count: Shape) -> Division:
        return at_most(self.most, count)

    def __call__(self, tile: Tile) -> Matches:
        if not self.moves:
            return part(self.inputs, tile).match(self.matcher, tile.grid)
        # The motion is that of whole frames, so they are not cut.
        start = tuple(
            n + pixels.start for n, pixels in zip(tile.grid.start, tile.area, strict=True)
        )
        inputs = part(self.inputs, tile._replace(area=()))
        found = inputs.match(self.matcher, tile.grid._replace(start=start))
        return found.moved([-pixels.start for pixels in tile.area])


class StageFilter:
    def __init__(self, step: Step, inputs: StepInputs, budget: int) -> None:
        self.inputs, layout, noisy = inputs, step.layout, inputs.noisy
        # An estimate of the values alive at once for each reference of a tile.
        pixels, members = math.prod(layout.patch_size), layout.group_size
        floats = noisy.shape[1] * pixels * (8 * members + 4 * math.prod(layout.step))
        floats += 0 if step.variance is None else pixels * members**2
        floats = max(floats, _matching_floats(layout, inputs))
        if isinstance(step, StackStep):
            floats = noisy.shape[1] * 10 * step.spins * pixels * members
        self.most = max(budget // (floats * noisy.element_size()), (4 * step.context) ** 2)
        groups = len(noisy) * math.prod(layout.full_grid(tuple(noisy.shape[2:])).shape)
        self.filter: Callable[..., Sums] = step.filter
        if groups > self.most:
            self.filter = recomputed(step.filter, [*inputs.tensors(), *held_tensors(step)])

    def divide(self, count: Shape) -> Division:
        return at_most(self.most, count)

    def __call__(self, tile: Tile, matches: Matches) -> Sums:
        return self.filter(part(self.inputs, tile), matches, tile.grid.shape)


def recomputed(work: Callable[..., T], tensors: Iterable[Tensor | None]) -> Callable[..., T]:
    """``work`` for one tile of many. If these need gradients, backward runs it again.

    That spares the memory of all tiles' graphs. torch.func cannot do it.
    """
    if is_transformed() or not needs_gradient(tensors):
        return work
    return lambda *given: checkpoint(work, *given, use_reentrant=False, preserve_rng_state=False)
