"""Running compiled kernels, and a small comparison with the stages before they are trusted."""

import math
from typing import Any

import torch

from ..stages import FFTMatcher
from ..stages.framing import Inputs, Sums, covered
from ..stages.geometry import Grid, Matches
from ..stages.private_torch import outside_modes
from ..stages.step import Step
from . import specs, tiling
from .interface import Call, KernelError, Kernels
from .specs import Filtering, Search


def match(kernels: Kernels, spec: Search, matcher: FFTMatcher, data: Inputs, grid: Grid) -> Matches:
    """What the matcher would find."""
    find = kernels.matcher(spec, specs.guide_of(matcher, data, grid))
    position, size = tiling.match(find, matcher, tiling.whole(data.guide, grid))
    return Matches(position, size if spec.cut else None)


def accumulate(kernels: Kernels, spec: Filtering, step: Step, inputs: Inputs, call: Call) -> Sums:
    """What the step would add up."""
    grid = step.layout.full_grid(tuple(inputs.noisy.shape[2:]))
    find = kernels.matcher(spec.search, specs.guide_of(step.matcher, inputs, grid))
    filter = kernels.filter(spec, specs.operands_of(step, spec, inputs), call)
    return tiling.accumulate(find, filter, step, inputs.noisy, call)


def check(kernels: Kernels, spec: Search | Filtering, stage: Any, device: torch.device) -> None:
    """Raise unless the kernels of a matcher or a step agree with it, but for a near-tie."""
    search, matcher = (spec, stage) if isinstance(spec, Search) else (spec.search, stage.matcher)
    sides = zip(search.patch_size, search.step, strict=True)
    shape = covered(matcher, tuple(p + 2 * s for p, s in sides))
    grid, seed = matcher.full_grid(shape), torch.Generator().manual_seed(0)
    with outside_modes(), torch.no_grad(), torch.autocast(device.type, enabled=False):
        noisy, pilot = torch.randn(2, 2, 1, *shape, generator=seed).to(device, torch.float32)
        sigma = noisy.new_full((2, 1), 0.5)
        ramp = torch.linspace(0, 9, 2 * math.prod(search.window)).to(noisy).view(2, *search.window)
        even = Inputs(noisy, pilot, pilot, sigma, sigma[:, 0])
        # Uneven noise has kernels of its own.
        for inputs in (even, even._replace(local=pilot.abs() + 0.1, penalty=ramp)):
            ours = match(kernels, search, matcher, inputs, grid)
            matches = inputs.match(matcher, grid)
            agreement = (ours.position == matches.position).all(-1).float().mean()
            if not agreement > 0.97:
                raise KernelError(f"only {float(agreement):.0%} of the matches agree")
            if isinstance(spec, Filtering):
                y = torch.div(*accumulate(kernels, spec, stage, inputs, Call()))
                error = (y - torch.div(*stage.filter(inputs, matches, grid.shape))).abs().mean()
                if not error < 2e-3:
                    raise KernelError(f"the estimates differ by {float(error):.2g} on average")
