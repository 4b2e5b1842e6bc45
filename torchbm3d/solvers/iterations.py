"""Plug-and-play ADMM, and regularisation by denoising."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm import tqdm

from ..messages import check_choice
from ..tensors.geometry import per_axis
from .linear import largest_eigenvalue
from .problem import Problem, Schedule

Denoise = Callable[[Tensor, Tensor], Tensor]
Callback = Callable[[int, Tensor], object]

# The default schedule, tuned on the Kodak photographs. Sigma falls geometrically from a share of
# the image's peak to a multiple of the noise, but not below another share of the peak.
FIRST_SIGMA, LAST_SIGMA = 0.16, 0.008
ADMM_MULTIPLE, RED_MULTIPLE = 4.0, 1.0


def pnp_admm(
    y: Tensor,
    operator: Any,
    denoiser: Denoise,
    *,
    noise_sigma: float | Tensor,
    iterations: int = 20,
    sigma: Schedule | None = None,
    weight: float | Tensor = 1.0,
    start: Tensor | None = None,
    tolerance: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Tensor:
    """Recover x from ``y = operator(x) + noise``: ADMM with a denoiser as its proximal step.

    Args:
        y: The measurements. Where the image has four or more axes, the first is the batch.
        operator: Callable or with a ``forward``, and with an ``adjoint``; or a linear physics of
            deepinv. Its ``data_step(y, v, rho)`` is used if it has one, and conjugate gradients
            if not. Its units do not matter.
        denoiser: ``denoiser(x, sigma)``. Sigma is a tensor: (B,) for a batch, else 0-d.
        noise_sigma: The noise in ``y``, in its units and for each part if complex: a number or
            (B,). May be 0.
        iterations: How often the denoiser is called.
        sigma: The denoiser's sigma, in the image's units: one value, or a list or 1-D tensor with
            one for each iteration. By default it falls from strong to a little above the noise.
        weight: The prior's strength: the data step has ``rho = weight * (noise_sigma / sigma)²``.
        start: The first estimate.
        tolerance: Stop once no sample changes by more than this share of its norm. The test
            waits for the device.
        callback: Called with the iteration's number, from 0, and its estimate.
        progress: Show a progress bar.

    Example:
        >>> from torchbm3d import BM3D
        >>> from torchbm3d.solvers import Blur
        >>> blur = Blur(torch.ones(3, 3) / 9)
        >>> pnp_admm(blur(torch.rand(32, 32)), blur, BM3D(), noise_sigma=0.01).shape
        torch.Size([32, 32])
    """
    problem = Problem(y, operator, noise_sigma, start)

    def iterates() -> Iterator[Tensor]:
        v, dual = problem.start, torch.zeros_like(problem.start)
        for level, rho in _schedule(problem, sigma, iterations, weight, ADMM_MULTIPLE):
            x = problem.data_step(v - dual, rho)
            v = denoiser(x + dual, level)
            dual = dual + x - v
            yield v

    return _follow(iterates(), problem, iterations, tolerance, callback, progress)


def red(
    y: Tensor,
    operator: Any,
    denoiser: Denoise,
    *,
    noise_sigma: float | Tensor,
    form: Literal["fixed_point", "gradient"] = "fixed_point",
    iterations: int | None = None,
    sigma: Schedule | None = None,
    weight: float | Tensor = 0.6,
    start: Tensor | None = None,
    tolerance: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Tensor:
    """Regularisation by denoising: solve ``Aᵀ (A x - y) + rho (x - denoiser(x)) = 0``.

    The "fixed_point" form alternates the denoiser with the data step, 30 times by default. The
    "gradient" form descends with momentum, 100 times by default, and needs no data step.
    The other arguments are those of :func:`pnp_admm`.
    """
    check_choice("form", form, ("fixed_point", "gradient"))
    count = (30 if form == "fixed_point" else 100) if iterations is None else iterations
    problem = Problem(y, operator, noise_sigma, start)

    def fixed_point() -> Iterator[Tensor]:
        x = problem.start
        for level, rho in _schedule(problem, sigma, count, weight, RED_MULTIPLE):
            x = problem.data_step(denoiser(x, level), rho)
            yield x

    def gradient() -> Iterator[Tensor]:
        x = ahead = problem.start
        lipschitz = 1.05 * largest_eigenvalue(problem.normal, x, problem.batched)
        for k, (level, rho) in enumerate(_schedule(problem, sigma, count, weight, RED_MULTIPLE)):
            slope = problem.normal(ahead) - problem.back + rho * (ahead - denoiser(ahead, level))
            x, previous = ahead - slope / (lipschitz + rho), x
            ahead = x + k / (k + 3) * (x - previous)
            yield x

    iterates = fixed_point() if form == "fixed_point" else gradient()
    return _follow(iterates, problem, count, tolerance, callback, progress)


def _schedule(
    problem: Problem, sigma: Schedule | None, count: int, weight: float | Tensor, multiple: float
) -> Iterator[tuple[Tensor, Tensor]]:
    """The denoiser's sigma and the data step's rho, for each iteration."""
    if not isinstance(weight, Tensor) and not weight > 0:
        raise ValueError(f"weight must be positive, got {weight}")
    # Exact data still gets a little slack, which keeps the data step well conditioned.
    noise = torch.maximum(problem.noise, 1e-3 * problem.peak)
    if sigma is None:
        last = torch.maximum(multiple * noise, LAST_SIGMA * problem.peak)
        first = torch.maximum(FIRST_SIGMA * problem.peak, last)
        levels = [last * (first / last) ** (k / max(count - 1, 1)) for k in reversed(range(count))]
    else:
        listed = getattr(sigma, "ndim", isinstance(sigma, list | tuple))
        given: Any = sigma if listed else [sigma] * count
        if len(given) != count:
            raise ValueError(
                f"sigma has {len(given)} values for {count} iterations; set iterations={len(given)}"
            )
        levels = [problem.in_data_units(level, "sigma") for level in given]
    for level in levels:
        rho = weight * (noise / torch.maximum(level, 1e-3 * noise)).square()
        yield problem.for_denoiser(level), rho


def _follow(
    iterates: Iterator[Tensor],
    problem: Problem,
    count: int,
    tolerance: float | None,
    callback: Callback | None,
    progress: bool,
) -> Tensor:
    per_axis(count, "iterations", 1)
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, got {tolerance}")
    x = problem.start
    for k, new in enumerate(tqdm(iterates, total=count) if progress else iterates):
        change, x = new - x, new
        if callback:
            callback(k, problem.result(x))
        dot = problem.dot
        if tolerance is not None and (dot(change, change) <= tolerance**2 * dot(x, x)).all():
            break
    return problem.result(x)
