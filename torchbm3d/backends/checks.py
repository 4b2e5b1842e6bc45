"""Small comparisons of kernels with the stages, before the kernels are trusted."""

import math
from typing import Any

import torch

from ..stages import FFTMatcher
from ..stages.framing import covered, quotient
from ..stages.groups import Grid
from ..stages.step import Step, StepInputs
from ..tensors.components import Conversion, convert
from ..tensors.private_torch import outside_modes
from .compiled import KernelStep, adjoint, for_stages, match
from .interface import KernelError, Kernels
from .specs import Filtering, Search


def _trials(
    search: Search, matcher: FFTMatcher, device: torch.device
) -> list[tuple[StepInputs, Grid]]:
    """Tiny inputs with even and with uneven noise, which have kernels of their own."""
    sides = zip(search.patch_size, search.step, strict=True)
    shape = covered(matcher, tuple(p + 2 * s for p, s in sides))
    grid, seed = matcher.full_grid(shape), torch.Generator().manual_seed(0)
    noisy, pilot = torch.randn(2, 2, 1, *shape, generator=seed).to(device, torch.float32)
    sigma = noisy.new_full((2, 1), 0.5)
    ramp = torch.linspace(0, 9, 2 * math.prod(search.window)).to(noisy).view(2, *search.window)
    even = StepInputs(noisy, sigma, sigma[:, 0], pilot)
    uneven = even._replace(local=pilot.abs() + 0.1, penalty=None if search.angular else ramp)
    return [(even, grid), (uneven, grid)]


def check(kernels: Kernels, spec: Search | Filtering, stage: Any, device: torch.device) -> None:
    """Raise unless the kernels of a matcher or a step agree with it, but for a near-tie."""
    search, matcher = (spec, stage) if isinstance(spec, Search) else (spec.search, stage.matcher)
    with outside_modes(), torch.no_grad(), torch.autocast(device.type, enabled=False):
        for inputs, grid in _trials(search, matcher, device):
            ours = match(kernels, search, matcher, inputs, grid)
            matches = inputs.match(matcher, grid)
            agreement = (ours.position == matches.position).all(-1).float().mean()
            if not agreement > 0.97:
                raise KernelError(f"only {float(agreement):.0%} of the matches agree")
            if isinstance(spec, Filtering):
                on = KernelStep(kernels, spec, stage)
                y = torch.div(*on.accumulate(inputs))
                _compare(y, torch.div(*stage.filter(inputs, matches, grid.shape)))
                _check_whole_step(on, inputs)


def _check_whole_step(on: KernelStep, inputs: StepInputs) -> None:
    """Against the kernels in the stages' frame, on images that need one."""
    noisy, pilot, local = (
        None if x is None else x[..., : max(x.shape[-1] - 1, 1)]
        for x in (inputs.noisy, None if on.spec.rule == "hard" else inputs.pilot, inputs.local)
    )
    assert noisy is not None
    inputs = inputs._replace(noisy=noisy, pilot=pilot, local=local, guide_mix=on.step.guide_mix)
    if (y := on.estimate(inputs, [None] * len(on.step.shifts))) is not None:
        sums = (on.accumulate(on.step.framed(inputs, shift)[0]) for shift in on.step.shifts)
        _compare(y, quotient(sums, on.step.shifts, noisy.shape[2:]))


def check_conversion(kernels: Kernels, device: torch.device) -> None:
    """Raise unless colours are converted as the plain code does it."""
    with outside_modes(), torch.no_grad():
        seed = torch.Generator().manual_seed(0)
        x, matrix = 1 + torch.rand(2, 2, 3, 3, generator=seed).to(device, torch.float32)
        for back in (False, True):
            conversion = Conversion(x[:, 0, 0], x[:, 0, 1], matrix, back)
            _compare(kernels.convert(x, conversion), convert(x, conversion))


def _compare(found: torch.Tensor, expected: torch.Tensor) -> None:
    if not (error := float((found - expected).abs().mean())) < 2e-3:
        raise KernelError(f"the estimates differ by {error:.2g} on average")


def check_adjoint(kernels: Kernels, spec: Filtering, step: Step, device: torch.device) -> None:
    """Raise unless the adjoint agrees with autograd through the stages."""
    with outside_modes(), torch.enable_grad():
        for inputs, grid in _trials(spec.search, step.layout, device):
            given = {name: getattr(inputs, name) for name in ("noisy", "pilot", "local", "sigma")}
            leaves: Any = {n: x.clone().requires_grad_() for n, x in given.items() if x is not None}
            seeds, inputs = (inputs.guide(), inputs.noisy), inputs._replace(**leaves)
            operands, matches, _ = KernelStep(kernels, spec, step).arguments(inputs, None)
            ours = adjoint(kernels, spec, operands, matches, grid, seeds)
            sources = [operands.noisy, operands.pilot]
            if spec.rule == "wiener" or operands.widths is not None:
                sources += [operands.local, operands.limits, operands.widths]
            matches = for_stages(matches, spec.search.cut)
            found = _chained(sources, ours, leaves)
            expected = _chained(step.filter(inputs, matches, grid.shape), seeds, leaves)
            for name, a, b in zip(leaves, found, expected, strict=True):
                if not (a - b).abs().mean() <= 0.02 * b.abs().mean() + 1e-4:
                    raise KernelError(f"the gradients of {name} differ")


def _chained(values: Any, gradients: Any, leaves: Any) -> tuple[torch.Tensor, ...]:
    terms = [(x * g).sum() for x, g in zip(values, gradients, strict=False) if x is not None]
    total = torch.stack(terms).sum()
    return torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
