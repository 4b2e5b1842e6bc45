"""The torch path: the stages themselves, on tiles that fit a memory budget."""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..stages import FFTMatcher
from ..stages.framing import Inputs, Sums
from ..stages.geometry import Matches, Shape
from ..stages.precision import held_tensors
from ..stages.private_torch import is_transformed
from ..stages.stack import StackStep
from ..stages.step import Step
from ..stages.tracing import needs_gradient
from .interface import Division, Tile, at_most

T = TypeVar("T")


def part(inputs: Inputs, tile: Tile) -> Inputs:
    """What a tile needs of the inputs."""
    pixels, images = tile.pixels(), ("noisy", "pilot", "guide", "local")
    fields = zip(Inputs._fields, inputs, strict=True)
    cut = [x if x is None else x[pixels if name in images else tile.samples] for name, x in fields]
    return Inputs(*cut)  # type: ignore[arg-type]


def _matching_floats(layout: FFTMatcher, inputs: Inputs) -> int:
    return (5 * inputs.guide.shape[1] + 2) * math.prod(layout.fft_size)


class StageMatcher:
    def __init__(self, matcher: nn.Module, layout: FFTMatcher, inputs: Inputs, budget: int) -> None:
        self.matcher, self.inputs = matcher, inputs
        self.most = budget // (_matching_floats(layout, inputs) * inputs.guide.element_size())

    def divide(self, count: Shape) -> Division:
        return at_most(self.most, count)

    def __call__(self, tile: Tile) -> Matches:
        return part(self.inputs, tile).match(self.matcher, tile.grid)


class StageFilter:
    def __init__(self, step: Step, inputs: Inputs, budget: int) -> None:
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
            self.filter = recomputed(step.filter, [*inputs, *held_tensors(step)])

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
