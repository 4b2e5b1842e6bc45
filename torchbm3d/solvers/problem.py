"""One reconstruction's data: its operator, noise level and first guess, in one form."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ..pipeline import inputs
from ..tensors.geometry import spread
from . import linear
from .operators import Blur

CG_ITERATIONS = 25

Schedule = float | Tensor | Sequence[float] | Sequence[Tensor]


class Problem:
    """``y = A x + noise``. Data with four or more axes is a batch, and samples never mix.

    All of it is divided by the operator's gain, so that the noise is in the units of the image.
    """

    def __init__(
        self, y: Tensor, operator: Any, noise_sigma: float | Tensor, start: Tensor | None
    ) -> None:
        inputs.check_tensor(y, "y")
        if inputs.is_integer(y.dtype):
            raise TypeError(
                f"expected y to be floating point or complex, got {y.dtype}; use y.float()"
            )
        self.forward, self.adjoint = _both_ways(operator)
        self.y, self.operator = y.to(torch.promote_types(y.dtype, torch.float32)), operator
        back = self.adjoint(self.y)
        self.batched = back.ndim >= 4
        self.gain = self._gain(back)
        self.back = back / self.gain / self.gain
        self.start = self._first_guess(start).to(back.dtype)
        self.peak = linear.peak(self.start, self.batched).clamp_min(1e-20)
        self.noise = self.in_data_units(noise_sigma, "noise_sigma", self.gain) / self.gain

    @torch.no_grad()
    def _gain(self, back: Tensor) -> Tensor:
        """The operator's norm, or the typical measurement of an image of ones if that is more.

        It is more for an operator that averages pixels into fewer, and so keeps the brightness.
        """
        rounds = 2 if hasattr(self.operator, "data_step") else 20  # a small share of the work
        top = linear.largest_eigenvalue(
            lambda x: self.adjoint(self.forward(x)), back, self.batched, rounds
        )
        flat = self.forward(torch.ones_like(back)).abs()
        rows = flat.reshape(len(top) if len(flat) == len(top) else 1, -1).sort().values
        gain = torch.maximum(top.sqrt(), spread(rows[:, rows.shape[1] // 2], top).to(top.dtype))
        return gain.masked_fill(((gain - 1).abs() < 1e-4) | (top == 0), 1)

    def _first_guess(self, start: Tensor | None) -> Tensor:
        back, operator = self.back, self.operator
        if start is not None:
            if start.shape == back.shape:
                return start
            if start.shape != (shape := self.result(back).shape):
                raise ValueError(f"expected a start of {tuple(shape)}, got {tuple(start.shape)}")
            return cast(Tensor, operator.extend(start))
        if hasattr(operator, "first_guess"):
            return cast(Tensor, operator.first_guess(self.y))
        # In CT, Aᵀ y is so blurred that its peak would make the denoiser far too weak.
        guess = operator.fbp(self.y) if _is_physics(operator) and hasattr(operator, "fbp") else back
        unit = guess / linear.peak(guess, self.batched)  # and its multiple that explains y best
        return unit * linear.ratio(self.dot(unit, back), self.dot(unit, self.normal(unit)))

    def result(self, x: Tensor) -> Tensor:
        """What the caller gets of an estimate."""
        return self.operator.frame(x) if isinstance(self.operator, Blur) else x

    def in_data_units(self, sigma: float | Tensor, name: str, gain: Tensor | float = 1) -> Tensor:
        """A level for each sample, by the models' rule for 8-bit levels, for the image × gain."""
        peak, sigma = (self.peak * gain).flatten(), inputs.check_sigma(sigma)
        if isinstance(sigma, Tensor) and sigma.numel() not in (1, len(peak)):
            raise ValueError(f"{name} needs one value or {len(peak)}, got {tuple(sigma.shape)}")
        sigma = sigma.flatten() if isinstance(sigma, Tensor) else sigma
        table = inputs.sigma_field(sigma, (len(peak), 1), peak)
        return inputs.in_data_units(table, "auto", peak.dtype, peak, None).view(self.peak.shape)

    def for_denoiser(self, sigma: Tensor) -> Tensor:
        """(B,) for a batch, else 0-d."""
        return sigma.flatten() if self.batched else sigma.reshape(())

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Each sample's real inner product, shaped to broadcast over it."""
        return linear.dot(a, b, self.batched)

    def normal(self, x: Tensor) -> Tensor:
        """``Aᵀ A x``."""
        return self.adjoint(self.forward(x / self.gain)) / self.gain

    def data_step(self, v: Tensor, rho: Tensor) -> Tensor:
        """``argmin |A x - y|² + rho |x - v|²``, by the operator or by conjugate gradients."""
        if hasattr(self.operator, "data_step"):
            return cast(Tensor, self.operator.data_step(self.y, v, rho * self.gain * self.gain))
        matrix, misfit = lambda x: self.normal(x) + rho * x, self.back - self.normal(v)
        return v + linear.conjugate_gradients(matrix, misfit, self.batched, CG_ITERATIONS)


def _is_physics(operator: Any) -> bool:
    """Whether it has deepinv's interface."""
    return not hasattr(operator, "adjoint") and hasattr(operator, "A_adjoint")


def _both_ways(operator: Any) -> tuple[linear.Map, linear.Map]:
    if _is_physics(operator):
        return operator.A, operator.A_adjoint  # its call would add noise
    forward = operator if callable(operator) else getattr(operator, "forward", None)
    if forward is None or not hasattr(operator, "adjoint"):
        raise TypeError(f"expected an operator with a forward and an adjoint, got {operator!r}")
    return forward, operator.adjoint
