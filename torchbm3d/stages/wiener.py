"""Empirical Wiener shrinkage, the second step's."""

import torch
from torch import Tensor

from .base import Stage
from .threshold import check_number, keep_group_dc, set_number

# Added to the pilot's energy, so that the gain is 1 where both it and the noise are zero.
TINY = 1e-36


class WienerShrink(Stage):
    """Scales each coefficient by ``p² / (p² + noise_factor sigma²)``, with p the pilot's.

    This is Lebrun's eq. 6 and 7, where the factor is 1. A factor below 1 makes up for the energy
    that the first step took out of the pilot.

    Args:
        noise_factor: A number, or an ``nn.Parameter`` to learn it.
        keep_dc: Pass each group's DC through.
    """

    settings = ("noise_factor", "keep_dc")
    noise_factor: float | Tensor

    def __init__(self, noise_factor: float | Tensor = 0.6, *, keep_dc: bool = True) -> None:
        super().__init__()
        set_number(self, "noise_factor", check_number("noise_factor", noise_factor))
        self.keep_dc = keep_dc

    def noise_power(self, sigma: Tensor | float) -> Tensor | float:
        """The pilot energy at which the gain is one half."""
        return self.noise_factor * (sigma * sigma)

    def forward(
        self, spectra: Tensor, sigma: Tensor | float, pilot: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The shrunk spectra (..., K, P), and the share of its noise that each entry kept."""
        energy = (pilot.abs() if pilot.is_complex() else pilot).square() + TINY
        gain = torch.div(energy, energy + self.noise_power(sigma))
        if self.keep_dc:
            gain = keep_group_dc(gain)
        return spectra * gain, gain.square()
