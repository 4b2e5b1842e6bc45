"""Running compiled kernels, and a small comparison with the stages before they are trusted."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch

from ..stages import FFTMatcher
from ..stages.framing import Inputs, Sums, covered
from ..stages.geometry import Grid, Matches
from ..stages.private_torch import outside_modes
from ..stages.step import Step
from . import specs, tiling
from .interface import ACCELERATOR_BUDGET, KernelError, Kernels
from .specs import Filtering, Search


def match(
    kernels: Kernels, spec: Search, matcher: FFTMatcher, inputs: Inputs, grid: Grid
) -> Matches:
    """What the matcher would find."""
    find = kernels.matcher(spec, specs.guide_of(matcher, inputs, grid))
    position, size = tiling.match(find, matcher, tiling.whole(inputs.guide, grid))
    return Matches(position, size if spec.cut else None)


def accumulate(
    kernels: Kernels,
    spec: Filtering,
    step: Step,
    inputs: Inputs,
    budget: int = ACCELERATOR_BUDGET,
    **options: Any,
) -> Sums:
    """What the step would add up. The options are the tiler's."""
    grid = step.layout.full_grid(tuple(inputs.noisy.shape[2:]))
    find = kernels.matcher(spec.search, specs.guide_of(step.matcher, inputs, grid))
    filter = kernels.filter(spec, specs.operands_of(step, spec, inputs), budget)
    return tiling.accumulate(find, filter, step, inputs.noisy, **options)


def check_match(kernels: Kernels, spec: Search, matcher: FFTMatcher, device: torch.device) -> None:
    """Raise unless :func:`match` agrees with the matcher, but for a near-tie."""
    with _examples(matcher, device) as (examples, grid):
        for inputs in examples:
            ours = match(kernels, spec, matcher, inputs, grid).position
            agreement = (ours == inputs.match(matcher, grid).position).all(-1).float().mean()
            if not agreement > 0.97:
                raise KernelError(f"only {float(agreement):.0%} of the matches agree")


def check_step(kernels: Kernels, spec: Filtering, step: Step, device: torch.device) -> None:
    """Raise unless :func:`accumulate` agrees with the step, but for a tipped threshold."""
    check_match(kernels, spec.search, step.matcher, device)
    with _examples(step.matcher, device) as (examples, grid):
        for inputs in examples:
            expected = torch.div(*step.filter(inputs, inputs.match(step.matcher, grid), grid.shape))
            error = (torch.div(*accumulate(kernels, spec, step, inputs)) - expected).abs().mean()
            if not error < 2e-3:
                raise KernelError(f"the estimates differ by {float(error):.2g} on average")


@contextlib.contextmanager
def _examples(layout: FFTMatcher, device: torch.device) -> Iterator[tuple[list[Inputs], Grid]]:
    """Tiny images with even and with uneven noise, for each has kernels of its own."""
    with outside_modes(), torch.no_grad(), torch.autocast(device.type, enabled=False):
        sides = zip(layout.patch_size, layout.step, strict=True)
        shape, seed = covered(layout, tuple(p + 2 * s for p, s in sides)), torch.Generator()
        noisy, pilot = (
            torch.randn(2, 2, 1, *shape, generator=seed.manual_seed(0)).float().to(device)
        )
        sigma = noisy.new_full((2, 1), 0.5)
        ramp = torch.linspace(0, 9, 2 * math.prod(layout.window)).to(noisy).view(2, *layout.window)
        even = Inputs(noisy, pilot, pilot, sigma, sigma[:, 0])
        yield [even, even._replace(local=pilot.abs() + 0.1, penalty=ramp)], layout.full_grid(shape)
