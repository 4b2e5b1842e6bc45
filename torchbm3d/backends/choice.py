"""Running a step with the fastest kernels that fit the call.

A backend is a module with four functions: ``match`` and ``accumulate``, and for each an
``..._obstacle`` that says why it cannot serve a step.
"""

import functools
import importlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..stages.geometry import Grid, Matches, Shape
from ..stages.precision import constant_when_compiled
from ..stages.step import LIVE_STEPS, Execution, Step
from .operators import holds_no_data, opaque

Backend = Literal["auto", "torch", "numba", "triton"]


class Call(NamedTuple):
    """What the steps of one call share."""

    backend: str
    matched_channels: int | None = None
    memory_budget: int | None = None
    origin: Shape | None = None
    advance: Callable[[float], object] | None = None


class Plan(NamedTuple):
    """The backend that matches and the one that filters."""

    match: str = "torch"
    accumulate: str = "torch"


class StepNoise(NamedTuple):
    """The noise, as the arguments of a step that have these names."""

    sigma: Tensor
    level: Tensor
    lags: Tensor | None = None
    local: Tensor | None = None


def run(step: Step, noisy: Tensor, noise: StepNoise, pilot: Tensor | None, call: Call) -> Tensor:
    """The step's estimate."""
    gradient = step.needs_gradient(noisy, pilot, *noise)
    compiling, abstract = torch.compiler.is_compiling(), holds_no_data(noisy)
    if not compiling:
        LIVE_STEPS[id(step)] = step  # Dask rebuilds modules without calling their __new__
    # Fake tensors go through the stages, which is what they are used to check.
    if abstract and not compiling and call.backend == "auto":
        plan = Plan()
    else:
        plan = Plan(*_choose(id(step), call.backend, noisy.device, noisy.dtype, gradient))
    if abstract and plan.accumulate != "torch":
        options = (call.matched_channels, call.memory_budget)
        return _whole_step(noisy, pilot, *noise, id(step), plan.accumulate, *options)
    return _execute(step, noisy, noise, pilot, call, plan)


def _execute(
    step: Step,
    noisy: Tensor,
    noise: StepNoise,
    pilot: Tensor | None,
    call: Call,
    plan: Plan,
) -> Tensor:
    def match(
        guide: Tensor, sigma: Tensor, grid: Grid, level: Tensor, penalty: Tensor | None = None
    ) -> Matches:
        position, size = _match(guide, sigma, level, penalty, id(step), plan.match, *grid)
        return Matches(position, None if step.layout.max_distance is None else size)

    execution = Execution(
        None if plan.match == "torch" else match,
        None
        if plan.accumulate == "torch"
        else functools.partial(_load(plan.accumulate).accumulate, step),
        call.memory_budget,
        call.origin,
        call.advance,
    )
    estimate: Tensor = step(
        noisy,
        noise.sigma,
        pilot,
        matched_channels=call.matched_channels,
        level=noise.level,
        lags=noise.lags,
        local=noise.local,
        execution=execution,
    )
    return estimate


@constant_when_compiled
def _choose(
    step_id: int, backend: str, device: torch.device, dtype: torch.dtype, gradient: bool
) -> tuple[str, str]:
    name = (
        {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")
        if backend == "auto"
        else backend
    )
    if name == "torch":
        return Plan()
    step, kernels = LIVE_STEPS[step_id], _load(name)
    if isinstance(kernels, ImportError):
        if backend != "auto":
            raise ValueError(f"backend {name!r} cannot be imported: {kernels}") from kernels
        return Plan()
    no_match = kernels.match_obstacle(step, device, dtype)
    if torch._C._are_functorch_transforms_active():
        no_match = "its kernels do not run under torch.func"
    no_filter = no_match or kernels.accumulate_obstacle(step)
    if gradient or torch.autograd.forward_ad._current_level >= 0:
        no_filter = no_filter or "its kernels have no gradient, and one is required"
    if backend != "auto":
        if no_filter:
            raise ValueError(f"backend {name!r} does not fit this call: {no_filter}; use 'auto'")
    elif no_match or (
        name == "triton" and not kernels.passes_self_check(step, device, not no_filter)
    ):
        return Plan()
    return Plan(name, "torch" if no_filter else name)


@functools.cache
def _load(name: str) -> Any:
    try:
        return importlib.import_module(f".{name}", __package__)
    except ImportError as error:
        warnings.warn(f"{name} is not available, so torchbm3d is slower: {error}", stacklevel=2)
        return error


def _fake_matches(
    guide: Tensor,
    sigma: Tensor,
    level: Tensor,
    penalty: Tensor | None,
    step_id: int,
    backend: str,
    start: Shape,
    shape: Shape,
) -> tuple[Tensor, Tensor]:
    groups, members = (guide.shape[0], math.prod(shape)), LIVE_STEPS[step_id].layout.group_size
    return (
        guide.new_empty((*groups, members, len(shape)), dtype=torch.int32),
        guide.new_empty(groups, dtype=torch.int32),
    )


@opaque("match", fake=_fake_matches)
def _match(
    guide: Tensor,
    sigma: Tensor,
    level: Tensor,
    penalty: Tensor | None,
    step_id: int,
    backend: str,
    start: Sequence[int],
    shape: Sequence[int],
) -> tuple[Tensor, Tensor]:
    grid = Grid(tuple(start), tuple(shape))
    position, size = _load(backend).match(
        LIVE_STEPS[step_id].matcher, guide, sigma, grid, level, penalty
    )
    return position, size


@opaque("step", fake=lambda noisy, *_: noisy.new_empty(noisy.shape))
def _whole_step(
    noisy: Tensor,
    pilot: Tensor | None,
    sigma: Tensor,
    level: Tensor,
    lags: Tensor | None,
    local: Tensor | None,
    step_id: int,
    backend: str,
    matched_channels: int | None,
    memory_budget: int | None,
) -> Tensor:
    call, plan = Call(backend, matched_channels, memory_budget), Plan(backend, backend)
    noise = StepNoise(sigma, level, lags, local)
    return _execute(LIVE_STEPS[step_id], noisy, noise, pilot, call, plan).contiguous()
