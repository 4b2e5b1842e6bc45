"""One reconstruction's data: its operator, noise level and first guess, in one form."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..models import inputs

CG_ITERATIONS = 25

Schedule = float | Tensor | Sequence[float] | Sequence[Tensor]


class Problem:
    """``y = A x + noise``. Data with four or more axes is a batch, and samples never mix."""

    def __init__(
        self, y: Tensor, operator: Any, noise_sigma: float | Tensor, start: Tensor | None
    ) -> None:
        inputs.check_tensor(y, "y")
        if inputs.is_integer(y.dtype):
            raise TypeError(
                f"expected y to be floating point or complex, got {y.dtype}; use y.float()"
            )
        self.forward = operator if callable(operator) else getattr(operator, "forward", None)
        if self.forward is None or not hasattr(operator, "adjoint"):
            raise TypeError(f"expected an operator with a forward and an adjoint, got {operator!r}")
        self.y, self.operator = y.to(torch.promote_types(y.dtype, torch.float32)), operator
        back = operator.adjoint(self.y)
        self.batched = back.ndim >= 4
        if start is not None and start.shape != back.shape:
            raise ValueError(f"expected a start of {tuple(back.shape)}, got {tuple(start.shape)}")
        if start is None and hasattr(operator, "first_guess"):
            start = operator.first_guess(self.y)
        elif start is None:  # the multiple of Aᵀ y that explains y best
            start = back * _ratio(self.dot(back, back), self.dot(back, self.normal(back)))
        assert start is not None
        self.back, self.start = back, start.to(back.dtype)
        peak = self.start.detach().abs().reshape(len(back) if self.batched else 1, -1).amax(1)
        self.peak = self._spread(peak.clamp_min(1e-20))
        self.noise = self.in_data_units(noise_sigma, "noise_sigma")

    def in_data_units(self, sigma: float | Tensor, name: str) -> Tensor:
        """A level for each sample, by the models' rule for 8-bit levels."""
        peak, sigma = self.peak.flatten(), inputs.check_sigma(sigma)
        if isinstance(sigma, Tensor) and sigma.numel() not in (1, len(peak)):
            raise ValueError(f"{name} needs one value or {len(peak)}, got {tuple(sigma.shape)}")
        sigma = sigma.flatten() if isinstance(sigma, Tensor) else sigma
        table, span = inputs.sigma_field(sigma, (len(peak), 1), peak), inputs.Extremes(-peak, peak)
        return self._spread(inputs.in_data_units(table, "auto", peak.dtype, span, None))

    def for_denoiser(self, sigma: Tensor) -> Tensor:
        """(B,) for a batch, else 0-d."""
        return sigma.flatten() if self.batched else sigma.reshape(())

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Each sample's real inner product, shaped to broadcast over it."""
        return (a.conj() * b).real.sum(tuple(range(self.batched, a.ndim)), keepdim=True)

    def normal(self, x: Tensor) -> Tensor:
        """``Aᵀ A x``."""
        assert self.forward is not None
        result: Tensor = self.operator.adjoint(self.forward(x))
        return result

    def data_step(self, v: Tensor, rho: Tensor) -> Tensor:
        """``argmin |A x - y|² + rho |x - v|²``, by the operator or by conjugate gradients."""
        if hasattr(self.operator, "data_step"):
            exact: Tensor = self.operator.data_step(self.y, v, rho)
            return exact
        # A fixed count of iterations needs no device sync. Converged samples stand still.
        x = v
        residual = direction = self.back - self.normal(v)
        energy = self.dot(residual, residual)
        enough = energy.detach() * (10 * torch.finfo(energy.dtype).eps) ** 2
        for _ in range(CG_ITERATIONS):
            product = self.normal(direction) + rho * direction
            length = _ratio(energy, self.dot(direction, product), energy > enough)
            x, residual = x + length * direction, residual - length * product
            energy, previous = self.dot(residual, residual), energy
            direction = residual + _ratio(energy, previous, previous > enough) * direction
        return x

    def lipschitz(self) -> Tensor:
        """A little more than the largest eigenvalue of ``Aᵀ A``, by power iteration."""
        with torch.no_grad():
            # The ramp's sine adds every frequency to the data's own.
            shape = self.back.shape[self.batched :]
            ramp = torch.arange(shape.numel(), device=self.y.device).to(self.peak.dtype)
            x = self.start / self.peak + ramp.square().sin().view(shape)
            for _ in range(20):
                x = self.normal(x * _ratio(torch.ones_like(self.peak), self.dot(x, x).sqrt()))
            return 1.05 * self.dot(x, x).sqrt()

    def _spread(self, values: Tensor) -> Tensor:
        return values.reshape(-1, *(1,) * (self.back.ndim - 1))


def _ratio(a: Tensor, b: Tensor, wanted: Tensor | bool = True) -> Tensor:
    """``a / b`` where wanted and defined, else 0, with finite gradients."""
    valid = (b > 0) & wanted
    return torch.where(valid, a / torch.where(valid, b, 1), 0)
