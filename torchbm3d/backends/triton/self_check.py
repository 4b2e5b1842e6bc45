"""A small comparison with the stages, before "auto" trusts a kernel on a device."""

import math
import warnings

import torch

from ...stages.precision import outside_modes
from ...stages.step import Execution, Inputs, Step
from . import launch

_PASSED: set[tuple[torch.device, str]] = set()
_FAILED: set[torch.device] = set()


def passes_self_check(step: Step, device: torch.device, filters: bool) -> bool:
    """Whether this step's matching kernel, and its filtering kernel if wanted, work there."""
    constants = launch.match_constants(step.layout), filters and launch.filter_constants(step)
    key = (device, repr(constants))
    if key not in _PASSED and device not in _FAILED:
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return False  # the comparison waits for the device, which a capture forbids
        try:
            with outside_modes(), torch.no_grad(), torch.autocast(device.type, enabled=False):
                for uneven in (False, True):  # each has kernels of its own
                    _compare(step, device, filters, uneven)
            _PASSED.add(key)
        except Exception as error:  # drivers and compilers fail in many ways
            _FAILED.add(device)
            warnings.warn(
                f"torchbm3d's Triton kernels failed their check on {device}, so the slower torch "
                f"path is used: {type(error).__name__}: {error}",
                stacklevel=2,
            )
    return device not in _FAILED


def _compare(step: Step, device: torch.device, filters: bool, uneven: bool) -> None:
    layout = step.layout
    shape = step.covered(
        tuple(p + 2 * s for p, s in zip(layout.patch_size, layout.step, strict=True))
    )
    noisy, pilot = torch.randn(2, 2, 1, *shape, generator=torch.Generator().manual_seed(0)).to(
        device
    )
    sigma, grid = noisy.new_full((2, 1), 0.5), layout.full_grid(shape)
    inputs = Inputs(noisy, pilot, pilot, sigma, sigma[:, 0])
    if uneven:
        ramp = torch.linspace(0, 9, 2 * math.prod(layout.window), dtype=noisy.dtype, device=device)
        inputs = inputs._replace(local=pilot.abs() + 0.1, penalty=ramp.view(2, *layout.window))
    arguments = pilot, sigma, grid, inputs.level, inputs.penalty
    position, _ = launch.match(layout, *arguments)
    # A near-tie may go either way, and a coefficient may lie on the threshold.
    agreement = (position == layout(*arguments).position).all(-1).float().mean()
    if not agreement > 0.97:
        raise ArithmeticError(f"only {float(agreement):.0%} of the matches agree")
    if filters:
        ours = torch.div(*launch.accumulate(step, inputs, Execution()))
        error = (ours - torch.div(*step.accumulate(inputs, Execution()))).abs().mean()
        if not error < 2e-3:
            raise ArithmeticError(f"the estimates differ by {float(error):.2g} on average")
