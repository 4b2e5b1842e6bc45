"""From stages and their inputs to calls of a backend's kernels."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..stages import FFTMatcher, MotionMatcher
from ..stages.framing import Frame, Sums, frame_for
from ..stages.groups import Grid, Matches
from ..stages.step import Step, StepInputs
from ..tensors.geometry import Shape
from . import specs
from .interface import BackendOptions, Gradients, Kernels
from .matrices import tapers
from .specs import Filtering, Operands, Search


def groups(
    kernels: Kernels, spec: Search, matcher: FFTMatcher, data: StepInputs, grid: Grid
) -> Matches:
    """The matches as kernels take them: always with their sizes."""
    matcher.check(data.noisy, grid)
    guide = specs.guide_of(matcher, data)
    if not isinstance(matcher, MotionMatcher):
        return kernels.match(spec, guide, grid)
    windows = matcher.centres(guide.image, grid, data.flow), matcher.by_window(guide.penalty)
    position, _ = kernels.match_windows(specs.described(matcher.stacked), guide.image, *windows)
    return Matches(position, position.new_full(position.shape[:2], spec.group_size))


def match(
    kernels: Kernels, spec: Search, matcher: FFTMatcher, data: StepInputs, grid: Grid
) -> Matches:
    """The matches as the matcher would return them."""
    return for_stages(groups(kernels, spec, matcher, data, grid), spec.cut)


def for_stages(matches: Matches, cut: bool) -> Matches:
    """A kernel's matches as the stages take them: with sizes only if groups can be cut."""
    return matches if cut else Matches(matches.position)


class KernelStep(NamedTuple):
    """A step, its description, and the kernels that run it."""

    kernels: Kernels
    spec: Filtering
    step: Step
    options: BackendOptions = BackendOptions()

    def arguments(
        self, inputs: StepInputs, given: Matches | None
    ) -> tuple[Operands, Matches, Grid]:
        """Those of the filter and its adjoint. The shapes are checked before matching."""
        kernels, spec, step, _ = self
        grid = step.layout.full_grid(tuple(inputs.noisy.shape[2:]))
        operands = specs.operands_of(step, spec, inputs)
        return operands, given or groups(kernels, spec.search, step.matcher, inputs, grid), grid

    def accumulate(self, inputs: StepInputs, given: Matches | None = None) -> Sums:
        """The step's sums in one frame."""
        operands, matches, grid = self.arguments(inputs, given)
        return self.kernels.accumulate(self.spec, operands.detached(), matches, grid, self.options)

    def estimate(self, inputs: StepInputs, given: Sequence[Matches | None]) -> Tensor | None:
        """The step's result, from inputs that have no frame yet and any groups for each shift."""
        kernels, spec, step, options = self
        if spec.search.frames:
            return None
        operands = specs.operands_of(step, spec, inputs).detached()
        guide = specs.guide_of(step.matcher, inputs._replace(guide_mix=0.0))  # the kernel mixes it
        if inputs.pilot is not None:
            guide = guide._replace(noisy=operands.noisy, share=inputs.guide_mix)
        frames = [_frame(spec.search, step.matcher, inputs.noisy.shape[2:], s) for s in step.shifts]
        return kernels.estimate(
            spec, [known or guide for known in given], operands, frames, options
        )


@functools.lru_cache(64)
def _frame(_: Search, matcher: FFTMatcher, shape: Shape, shift: int) -> Frame:
    """Cached for small images' sake. The description is in the key, as matchers may be changed."""
    return frame_for(matcher, shape, shift)


def adjoint(
    kernels: Kernels, spec: Filtering, operands: Operands, matches: Matches, grid: Grid, sums: Sums
) -> Gradients:
    """From the gradients of the numerator and the denominator."""
    top, bottom = sums
    # A weight is spread over its patch by the taper, so its gradient is gathered by it.
    for axis, taper in enumerate(tapers(spec), 2):
        places, gathered = bottom.shape[axis] - len(taper) + 1, bottom.new_zeros(bottom.shape)
        for i, factor in enumerate(taper.tolist()):
            gathered.narrow(axis, 0, places).add_(bottom.narrow(axis, i, places), alpha=factor)
        bottom = gathered
    return kernels.adjoint(spec, operands.detached(), matches, grid, (top, bottom))
