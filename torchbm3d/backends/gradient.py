"""A step's sums as one node of autograd's graph, with a kernel for its backward.

With the matches fixed, the adjoint is the same gather, transform and scatter. Where the backward
is itself recorded or batched, or its kernel fails, the stages filter the same groups again.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..stages.framing import Sums
from ..stages.groups import Grid, Matches
from ..stages.step import StepInputs
from ..tensors.private_torch import has_tangents, is_batched_gradient
from ..tensors.tracing import is_traced
from . import checks, choice, compiled, portable, specs, tiling
from .interface import BackendOptions, Gradients, Kernels
from .specs import Adjoint, Filtering, Operands
from .torch import StageFilter


class _Job(NamedTuple):
    spec: Filtering
    step: str  # as text, since the module may have changed by the time of the backward
    tables: dict[str, Tensor]
    grid: Grid
    options: BackendOptions


def accumulate(on: compiled.KernelStep, inputs: StepInputs, given: Matches | None = None) -> Sums:
    """:meth:`KernelStep.accumulate`, with gradients."""
    kernels, spec, step, options = on
    operands, matches, grid = on.arguments(inputs, given)
    text, held = portable.describe(step)
    # The kernel gives the limits their gradient. The stages give it to what those are made of.
    noise = [inputs.local, operands.limits, operands.widths, inputs.sigma, inputs.spectrum, *held]
    if spec.rule == "hard" and operands.widths is None:  # a bare threshold has no slope
        noise = specs.detached(noise)
    job = _Job(spec, text, operands.tables, grid, options)
    sums: Sums = _Sums.apply(job, kernels, *matches, inputs.noisy, operands.pilot, *noise)
    return sums


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, job: _Job, kernels: Kernels, position: Tensor, size: Tensor, *given: Any
    ) -> Sums:
        ctx.job = job._replace(options=job.options._replace(advance=None))
        ctx.save_for_backward(position, size, *given)
        operands, matches = _operands(job, given)[0], Matches(position, size)
        return kernels.accumulate(job.spec, operands, matches, job.grid, job.options)

    @staticmethod
    def backward(ctx: Any, top: Tensor, bottom: Tensor) -> tuple[Tensor | None, ...]:
        (position, size, *given), needed = ctx.saved_tensors, ctx.needs_input_grad[4:]
        arguments = ctx.job, Matches(position, size), given, (top, bottom)
        watched = torch.is_grad_enabled() or has_tangents()
        watched = watched or any(is_traced(x) or is_batched_gradient(x) for x in (top, bottom))
        with torch.autocast(top.device.type, enabled=False):
            found = (None if watched else _by_kernel(*arguments)) or _by_stages(*arguments)
        kept = [found[i] if need and i < len(found) else None for i, need in enumerate(needed)]
        return None, None, None, None, *kept


def _operands(job: _Job, given: Sequence[Any]) -> tuple[Operands, list[Tensor]]:
    """And the step's own tensors."""
    noisy, pilot, local, limits, widths, sigma, _, *held = specs.detached(given)
    return Operands(noisy, pilot, local, sigma, limits, widths, job.tables), held


def _by_kernel(job: _Job, matches: Matches, given: Sequence[Any], sums: Sums) -> Gradients | None:
    (operands, held), spec, device = _operands(job, given), job.spec, sums[0].device
    if choice.obstacle(spec, job.options.backend, operands.noisy):  # determinism, asked for since
        return None
    return choice.attempt(
        job.options.backend,
        Adjoint(spec, operands.widths is not None),
        device,
        lambda kernels: compiled.adjoint(kernels, spec, operands, matches, job.grid, sums),
        lambda kernels: checks.check_adjoint(
            kernels, spec, portable.build(job.step, *held), device
        ),
    )


def _by_stages(
    job: _Job, matches: Matches, given: Sequence[Any], sums: Sums
) -> list[Tensor | None]:
    recorded, search = torch.is_grad_enabled(), job.spec.search
    groups = tiling.Given(compiled.for_stages(matches, search.cut), job.grid.shape)
    with torch.enable_grad():
        # Aliases, since one of these may have been computed from another.
        aliases: list[Any] = [x if x is None else x.view_as(x) for x in given]
        noisy, pilot, local, _, _, sigma, spectrum, *held = aliases
        inputs = StepInputs(noisy, sigma, sigma[:, 0], pilot, local=local, spectrum=spectrum)
        filter = StageFilter(portable.build(job.step, *held), inputs, job.options.budget(noisy))
        again = tiling.accumulate(groups, filter, search, noisy, job.grid, job.options)
    pairs = [pair for pair in zip(again, sums, strict=True) if pair[0].requires_grad]
    outputs, seeds = zip(*pairs, strict=True)
    wanted = {i: x for i, x in enumerate(aliases) if x is not None and x.requires_grad}
    leaves = list(wanted.values())
    found = torch.autograd.grad(outputs, leaves, seeds, create_graph=recorded, allow_unused=True)
    return [*map(dict(zip(wanted, found, strict=True)).get, range(len(given)))]
