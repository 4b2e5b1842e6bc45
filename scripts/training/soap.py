"""SOAP (Vyas et al., 2024): Adam, in the eigenvectors of a matrix's gradients.

The fusion's filters have few rows and strongly correlated inputs. Unlike Muon, this whitens
the inputs by the gradients of many updates.
"""

import torch
from torch import Tensor

DECAY = 0.025


def start(parameter: Tensor) -> dict:
    """The state for one parameter. Its first axis has the rows; a vector gets plain Adam."""
    matrix = torch.zeros_like(parameter).view(len(parameter), -1)
    squares = [matrix.new_zeros(n, n) for n in matrix.shape]
    bases = [torch.eye(n) for n in matrix.shape]
    return {"mean": matrix, "power": matrix.clone(), "squares": squares, "bases": bases, "count": 0}


@torch.no_grad()
def step(parameter: Tensor, gradient: Tensor, state: dict, rate: float) -> None:
    """One update, in place."""
    gradient, count = gradient.reshape(len(parameter), -1), state["count"] + 1
    if parameter.ndim > 1:
        for square, side in zip(state["squares"], (gradient, gradient.T), strict=True):
            square.addmm_(side, side.T, beta=0.997)
        if count in (2, 5, 10, 20, 50) or count % 100 == 0:
            state["bases"] = [_eigenvectors(square) for square in state["squares"]]
        parameter.mul_(1 - rate * DECAY)
    (left, right), state["count"] = state["bases"], count
    mean = left.T @ state["mean"].lerp_(gradient, 0.1) @ right
    power = state["power"].lerp_((left.T @ gradient @ right).square(), 0.01) / (1 - 0.99**count)
    change = left @ (mean / (power.sqrt() + 1e-12)).clamp(-1, 1) @ right.T
    size = 3 / gradient.shape[1] ** 0.5 if parameter.ndim > 1 else 0.25
    parameter.sub_(change.view(parameter.shape), alpha=rate * size)


def _eigenvectors(square: Tensor) -> Tensor:
    scaled = square.double() / (square.trace() + 1e-30) + 1e-9 * torch.eye(len(square))
    return torch.linalg.eigh(scaled).eigenvectors.float()
