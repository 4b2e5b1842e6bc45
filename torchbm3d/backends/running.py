"""Running a step: choose its kernels, run them, and fall back to the stages.

Tracing cannot enter a kernel. So a traced call becomes an operator, which holds the step as text
and comes back here with real tensors.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..stages.framing import Sums, quotient
from ..stages.groups import Matches
from ..stages.step import Step, StepInputs
from ..tensors import components
from ..tensors.components import Conversion
from ..tensors.private_torch import between_hooks, has_backward_hooks, has_tangents
from ..tensors.tracing import is_traced, needs_gradient, opaque
from . import checks, choice, compiled, frozen, gradient, portable, specs, tiling
from .compiled import KernelStep
from .interface import BackendOptions
from .matching import matcher_for
from .torch import StageFilter

# For each shift of a step, its groups if they are known already.
ByShift = Sequence[Matches | None]


def can_run(step: Step) -> bool:
    """Whether :func:`run` may stand in for a call of the step."""
    replaced = type(step).forward is not Step.forward or "forward" in step.__dict__
    return not replaced and not has_backward_hooks(step)


def run(step: Step, inputs: StepInputs, options: BackendOptions, given: ByShift = ()) -> Tensor:
    """The result of calling the step, hooks and all."""

    def forward(noisy: Tensor, sigma: Tensor, pilot: Any) -> Tensor:
        return _run(step, inputs._replace(noisy=noisy, sigma=sigma, pilot=pilot), options, given)

    return between_hooks(step, forward, inputs.noisy, inputs.sigma, inputs.pilot)


def _run(step: Step, inputs: StepInputs, options: BackendOptions, given: ByShift) -> Tensor:
    if options.backend == "auto":
        choice.warn_if_unserved(inputs.noisy.device, inputs.noisy.dtype)
    options = options.for_step(inputs.noisy, len(step.shifts))
    spec, recorded = _choose(step, inputs, options.backend)
    if spec is not None and is_traced(inputs.noisy):
        return _traced(step, inputs, options, given)

    inputs, given, y = step.prepare(inputs), given or [None] * len(step.shifts), None
    if spec is not None:
        y = choice.attempt(
            options.backend,
            spec,
            inputs.noisy.device,
            lambda k: _on_kernels(KernelStep(k, spec, step, options), inputs, given, recorded),
            lambda k: checks.check(k, spec, step, inputs.noisy.device),
        )
    return _on_stages(step, inputs, options, given) if y is None else y


def _choose(step: Step, inputs: StepInputs, backend: str) -> tuple[specs.Filtering | None, bool]:
    """The step's description if kernels can run it, and whether autograd has to record them."""
    spec = specs.filtering_of(step, specs.search_of(step.matcher))
    held = [] if isinstance(spec, str) else specs.settings_of(step)
    recorded = needs_gradient([*inputs.tensors(), *held])
    if has_tangents() or (recorded and is_traced(inputs.noisy)):
        spec = "its kernels have no gradient under tracing, torch.func or forward mode"
    elif recorded and not isinstance(spec, str) and not spec.has_adjoint:
        rule = "sharpening" if spec.rooting else spec.rule
        spec = f"its {rule} kernel has no gradient, and one is required"
    reason = choice.obstacle(spec, backend, inputs.noisy)
    if reason and backend not in ("auto", "torch"):
        raise ValueError(f"backend {backend!r} does not fit this call: {reason}; use 'auto'")
    return None if reason or isinstance(spec, str) else spec, recorded


def explain(step: Step, x: Tensor) -> str:
    """Which backends "auto" has given to the step for input like ``x``, and why."""
    search = specs.search_of(step.matcher)
    spec = specs.filtering_of(step, search)
    matching, filtering = choice.explain(search, x), choice.explain(spec, x)
    return matching if matching == filtering else f"matching on {matching}; the rest on {filtering}"


def _on_kernels(on: KernelStep, inputs: StepInputs, given: ByShift, recorded: bool) -> Tensor:
    shifts, noisy = on.step.shifts, inputs.noisy
    if not recorded and (y := on.estimate(inputs, given)) is not None:
        return y
    accumulate = gradient.accumulate if recorded else KernelStep.accumulate
    sums = (accumulate(on, on.step.framed(inputs, s)[0], given[i]) for i, s in enumerate(shifts))
    return quotient(sums, shifts, noisy.shape[2:])


def _on_stages(step: Step, inputs: StepInputs, options: BackendOptions, given: ByShift) -> Tensor:
    def sums(shift: int, matches: "Matches | None") -> Sums:
        (framed, grid), layout = step.framed(inputs, shift), step.layout
        matcher = matcher_for(step, framed, options)
        if matches is not None:
            matches = compiled.for_stages(matches, layout.max_distance is not None)
        elif step.context or layout.frames:  # tiles would share references, or need whole frames
            matches = tiling.match(matcher, layout, tiling.whole(framed.noisy, grid))
        if matches is not None:
            matcher = tiling.Given(matches, grid.shape, step.context)
        filter = StageFilter(step, framed, options.budget(inputs.noisy))
        return tiling.accumulate(matcher, filter, layout, framed.noisy, grid, options)

    each = (sums(shift, given[i]) for i, shift in enumerate(step.shifts))
    return quotient(each, step.shifts, inputs.noisy.shape[2:])


def find(step: Step, inputs: StepInputs, options: BackendOptions) -> frozen.Groups:
    """The groups that :func:`run` would find."""
    prepared, options, found = step.prepare(inputs), options.for_step(inputs.noisy), []
    for shift in step.shifts:
        framed, grid = step.framed(prepared, shift)
        matcher = matcher_for(step, framed, options)
        matches = tiling.match(matcher, step.layout, tiling.whole(framed.noisy, grid))
        found.append(frozen.confined(step.layout, matches, framed.noisy.shape[2:]))
    return frozen.Groups(frozen.geometry(step, inputs.noisy), found)


def convert(x: Tensor, conversion: Conversion, backend: str) -> Tensor:
    """The result of :func:`~torchbm3d.tensors.components.convert`."""
    matrix, y = conversion.matrix, None
    fits = matrix is None or matrix.shape[1] == x.shape[1]
    plain = not is_traced(x) and not needs_gradient([x, *conversion[:3]]) and not has_tangents()
    if plain and fits and choice.converts(backend, x, 0 if matrix is None else x.shape[1]):
        y = choice.attempt(
            backend,
            "conversion",
            x.device,
            lambda k: k.convert(x, conversion),
            lambda k: checks.check_conversion(k, x.device),
        )
    return components.convert(x, conversion) if y is None else y


def _traced(step: Step, inputs: StepInputs, options: BackendOptions, given: ByShift) -> Tensor:
    noisy, sigma, level, pilot, lags, local, matched, flow = inputs[:8]
    known: Any = [field for matches in given for field in matches or ()]
    how = *portable.describe(step), options.backend, matched, options.budget(noisy), known
    return _step_operator(noisy, pilot, sigma, level, lags, local, *how, flow)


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
    known: list[Tensor],
    flow: Tensor | None = None,
) -> Tensor:
    inputs = StepInputs(noisy, sigma, level, pilot, lags, local, matched, flow)
    built = portable.rebuild(step, *tensors)
    given = frozen.from_tensors(built, noisy, known)
    return _run(built, inputs, BackendOptions(backend, budget), given).contiguous()


def _no_gradient(*_: Any) -> None:
    raise RuntimeError("this was traced without gradients; trace it with x.requires_grad_()")


torch.library.register_autograd("torchbm3d::step", _no_gradient)
