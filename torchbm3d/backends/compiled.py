"""From stages and their inputs to calls of a backend's kernels."""

from torch import Tensor

from ..stages import FFTMatcher
from ..stages.framing import Sums, frame_for
from ..stages.groups import Grid, Matches
from ..stages.step import Step, StepInputs
from . import specs
from .interface import BackendOptions, CpuKernels, Gradients, Kernels
from .matrices import tapers
from .specs import Filtering, Operands, Search


def groups(
    kernels: Kernels, spec: Search, matcher: FFTMatcher, data: StepInputs, grid: Grid
) -> Matches:
    """The matches as kernels take them: always with their sizes."""
    matcher.check(data.noisy, grid)
    return kernels.match(spec, specs.guide_of(matcher, data), grid)


def match(
    kernels: Kernels, spec: Search, matcher: FFTMatcher, data: StepInputs, grid: Grid
) -> Matches:
    """What the matcher would find."""
    return for_stages(groups(kernels, spec, matcher, data, grid), spec.cut)


def for_stages(matches: Matches, cut: bool) -> Matches:
    """A kernel's matches as the stages take them: with sizes only if groups can be cut."""
    return matches if cut else Matches(matches.position)


def arguments(
    kernels: Kernels, spec: Filtering, step: Step, inputs: StepInputs, given: Matches | None = None
) -> tuple[Operands, Matches, Grid]:
    """What a step's filter and its adjoint are given. The shapes are checked before matching."""
    grid = step.layout.full_grid(tuple(inputs.noisy.shape[2:]))
    operands = specs.operands_of(step, spec, inputs)
    return operands, given or groups(kernels, spec.search, step.matcher, inputs, grid), grid


def accumulate(
    kernels: Kernels,
    spec: Filtering,
    step: Step,
    inputs: StepInputs,
    options: BackendOptions,
    given: Matches | None = None,
) -> Sums:
    """What the step would add up."""
    operands, matches, grid = arguments(kernels, spec, step, inputs, given)
    return kernels.accumulate(spec, operands.detached(), matches, grid, options)


def estimate(
    kernels: CpuKernels,
    spec: Filtering,
    step: Step,
    inputs: StepInputs,
    options: BackendOptions,
    given: Matches | None = None,
) -> Tensor | None:
    """What a step with one shift would return, for inputs that are not yet in their frame."""
    operands = specs.operands_of(step, spec, inputs).detached()
    guide = specs.guide_of(step.matcher, inputs._replace(guide_mix=0.0))  # the kernel mixes it
    if inputs.pilot is not None:
        guide = guide._replace(noisy=operands.noisy, share=inputs.guide_mix)
    frame = frame_for(step.matcher, inputs.noisy.shape[2:], *step.shifts)
    return kernels.estimate(spec, given or guide, operands, frame, options)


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
