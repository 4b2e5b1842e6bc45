"""Thresholding, the first step's shrinkage."""

import math
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn

from ..messages import check_choice
from ..tensors.geometry import PerAxis, per_axis
from ..tensors.precision import Constant
from .base import Stage

Shrinkage = Literal["hard", "soft", "garrote"]


def keep_group_dc(gain: Tensor, value: float = 1.0) -> Tensor:
    """Set entry [0, 0] of each group, so that the result follows an offset in the data."""
    rows, columns = gain.shape[-2:]
    dc = torch.arange(rows * columns, device=gain.device).view(rows, columns) == 0
    return gain.masked_fill(dc, value)


def set_number(module: nn.Module, name: str, value: object) -> None:
    """Store a setting that is a number, a tensor (as a buffer) or a parameter."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def check_number(name: str, value: float | Tensor) -> float | Tensor:
    """Refuse a setting that is negative, not finite or more than one number."""
    if isinstance(value, Tensor):
        if value.ndim:
            raise ValueError(f"{name} must be a number or a 0-d tensor, got {tuple(value.shape)}")
        return value
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}")
    return float(value)


class HardThreshold(Stage):
    """Zeroes the coefficients that noise alone could explain (Lebrun, eq. 2).

    Args:
        threshold: In units of sigma. An ``nn.Parameter`` can be learned.
        shrinkage: What survivors become, with limit t: "hard" x, "soft" x - t sign(x),
            "garrote" x - t² / x.
        keep_dc: Pass each group's DC through.
        surrogate: If set, "hard" gets the gradient of a sigmoid this many sigma wide in place of
            the step's, which is zero. The values do not change.

    Example:
        >>> HardThreshold(2.0, keep_dc=False)(torch.tensor([[1.0, -3.0]]), torch.tensor(1.0))[0]
        tensor([[ 0., -3.]])
    """

    settings: tuple[str, ...] = ("threshold", "shrinkage", "keep_dc", "surrogate")
    threshold: float | Tensor

    def __init__(
        self,
        threshold: float | Tensor = 2.85,
        *,
        shrinkage: Shrinkage = "hard",
        keep_dc: bool = True,
        surrogate: float | None = None,
    ) -> None:
        super().__init__()
        check_choice("shrinkage", shrinkage, get_args(Shrinkage))
        if surrogate is not None and not surrogate > 0:
            raise ValueError(f"surrogate must be a positive width or None, got {surrogate}")
        set_number(self, "threshold", check_number("threshold", threshold))
        self.shrinkage, self.keep_dc, self.surrogate = shrinkage, keep_dc, surrogate

    def limit(self, sigma: Tensor) -> Tensor:
        """The magnitude that a coefficient has to exceed."""
        return self.threshold * sigma

    def surrogate_width(self, sigma: Tensor) -> Tensor | None:
        """That of the sigmoid that lends the step its gradient, if one does."""
        return None if self.surrogate is None else (self.surrogate * sigma).clamp_min(1e-30)

    def forward(
        self, spectra: Tensor, sigma: Tensor | float, pilot: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The shrunk spectra (..., K, P), and the share of its noise that each entry kept.

        ``sigma`` broadcasts against ``spectra``. The pilot is not used.
        """
        magnitude = spectra.abs()
        sigma = sigma if isinstance(sigma, Tensor) else magnitude.new_full((), sigma)
        limit = self.limit(sigma)
        gain = kept = (magnitude > limit).to(magnitude.dtype)
        if self.shrinkage != "hard":
            ratio = limit / torch.maximum(magnitude, limit).clamp_min(1e-30)
            gain = 1 - (ratio if self.shrinkage == "soft" else ratio.square())
        elif torch.is_grad_enabled() and (width := self.surrogate_width(sigma)) is not None:
            smooth = torch.sigmoid((magnitude - limit) / width)
            gain = kept = kept + (smooth - smooth.detach())
        if self.keep_dc:
            same, gain = gain is kept, keep_group_dc(gain)
            kept = gain if same else keep_group_dc(kept)
        return spectra * gain, kept


class GaussianThreshold(HardThreshold):
    """A threshold that falls with frequency, to spare fine detail (Feng et al., eq. 7 to 9).

    The limit is ``threshold * sigma * exp(-|f|² / (2 spread²))`` at the signed integer
    frequency f. It is meant for the spectra of a :class:`GroupTransform` with "dft" both ways.

    Args:
        threshold: The limit at frequency zero, in units of sigma.
        patch_size: An integer for square patches, or one for each of 2 or 3 axes.
        group_size: K.
        spread: The paper's Σ, or "table" for its Table 5, which needs sigma in 8-bit levels.
        cylindrical: Ignore the frequency along the group (eq. 8).
        shrinkage, keep_dc, surrogate: As for :class:`HardThreshold`.
    """

    settings = (*HardThreshold.settings, "patch_size", "group_size", "spread", "cylindrical")

    def __init__(
        self,
        threshold: float | Tensor = 2.7,
        *,
        patch_size: PerAxis = 8,
        group_size: int = 16,
        spread: float | Literal["table"] = 10.0,
        cylindrical: bool = False,
        shrinkage: Shrinkage = "hard",
        keep_dc: bool = True,
        surrogate: float | None = None,
    ) -> None:
        super().__init__(threshold, shrinkage=shrinkage, keep_dc=keep_dc, surrogate=surrogate)
        if spread != "table" and (isinstance(spread, str) or not spread > 0):
            raise ValueError(f"spread must be positive or 'table', got {spread!r}")
        self.spread, self.cylindrical = spread, cylindrical
        self.patch_size, self.group_size = per_axis(patch_size, "patch_size"), group_size
        axes = [np.fft.fftfreq(n, 1 / n) for n in (group_size, *self.patch_size)]
        squares = np.square(np.meshgrid(*axes, indexing="ij"))
        self.frequency = Constant(squares[int(cylindrical) :].sum(0).reshape(group_size, -1))

    @property
    def needs_8bit(self) -> bool:
        """Whether a setting is a constant on the 8-bit scale."""
        return self.spread == "table"

    def limit(self, sigma: Tensor) -> Tensor:
        spread: float | Tensor
        if isinstance(self.spread, str):
            # Table 5: 8 below sigma 40, 10 from there to 60, 12 at 80, 16 at 100; nearest between.
            spread = 8 + 2 * (sigma > 39.999) + 2 * (sigma > 70) + 4 * (sigma > 90)
        else:
            spread = self.spread
        return super().limit(sigma) * torch.exp(-self.frequency.like(sigma) / (2 * spread**2))
