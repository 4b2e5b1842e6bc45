"""How channels are arranged for matching and filtering."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

Color = Literal["auto", "opponent", "yuv", "ycbcr", "joint", "independent"]

# Lebrun, section 5. Luminance comes first.
_FORWARD = {
    "opponent": [[1 / 3, 1 / 3, 1 / 3], [0.5, 0.0, -0.5], [0.25, -0.5, 0.25]],
    "yuv": [[0.30, 0.59, 0.11], [-0.15, -0.29, 0.44], [0.61, -0.51, -0.10]],
    "ycbcr": [[0.30, 0.59, 0.11], [-0.17, -0.33, 0.50], [0.50, -0.42, -0.08]],
}
_INVERSE = {name: np.linalg.inv(matrix).tolist() for name, matrix in _FORWARD.items()}


class Channels:
    """One call's arrangement of (B, C, ...) data, in which a complex channel is two real ones."""

    def __init__(self, color: Color, channels: int, is_complex: bool) -> None:
        if color == "auto":
            color = "opponent" if channels == 3 and not is_complex else "joint"
        if color in _FORWARD and (channels != 3 or is_complex):
            raise ValueError(
                f"color={color!r} needs 3 real channels, got {channels} "
                f"{'complex' if is_complex else 'real'}; "
                "use 'joint' or 'independent'"
            )
        self.color, self.parts = color, 1 + is_complex
        self.channels = channels * self.parts
        self.matched = 1 if color in _FORWARD else None

    def forward(self, x: Tensor) -> Tensor:
        """Into the space that is filtered."""
        if self.color == "independent":
            return x.reshape(-1, self.parts, *x.shape[2:])
        return _mix(x, _FORWARD[self.color]) if self.color in _FORWARD else x

    def inverse(self, x: Tensor) -> Tensor:
        """Back from it."""
        if self.color in _INVERSE:
            return _mix(x, _INVERSE[self.color])
        return x.reshape(-1, self.channels, *x.shape[2:])

    def noise(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The sigma (B, C) of each filtered channel, and one figure (B,) for the image."""
        if self.color not in _FORWARD:
            sigma = self.forward(sigma)
            return sigma, sigma.detach().amax(1)
        squares = [[weight**2 for weight in row] for row in _FORWARD[self.color]]
        return _mix(sigma.square(), squares).sqrt(), sigma.detach().amax(1)


def _mix(x: Tensor, matrix: list[list[float]]) -> Tensor:
    # Elementwise, so that neither TF32 nor the batch size can change the rounding.
    a, b, c = x.unbind(1)
    return torch.stack([(a * u).add_(b * v).add_(c * w) for u, v, w in matrix], 1)
