"""The base of BM3D, BM4D and VBM3D, which adds correlated noise, refiltering and sharpening."""

import dataclasses
from typing import cast

import numpy as np
import torch

from ..backends import Backend
from ..estimation.description import Array, Noise, folded, given_lags
from ..pipeline.color import Color
from ..pipeline.inputs import Sigma
from ..pipeline.options import SigmaUnits
from ..pipeline.refilter import Refilter
from ..stages.sharpening import AlphaRooting
from ..tensors.precision import Constant
from ..tensors.private_torch import outside_modes
from .base import Denoiser, shared_options
from .profiles import HardStep, Profile, WienerStep


class CorrelatedDenoiser(Denoiser):
    """A :class:`Denoiser` with the further options that :class:`BM3D` describes."""

    def __init__(
        self,
        sigma: Sigma | Noise | None = None,
        *,
        correlation: Array | None = None,
        power_spectrum: Array | None = None,
        refilter: bool = False,
        sharpen: float = 1.0,
        strength: float = 1.0,
        profile: str | Profile = "default",
        wiener: bool = True,
        backend: Backend = "auto",
        color: Color = "auto",
        sigma_units: SigmaUnits = "auto",
        data_range: float | None = None,
        check_finite: bool = True,
        memory_budget: int | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(**shared_options(locals()))
        if lags := given_lags(correlation, power_spectrum, self.ndim):
            self._correlate(lags, profile)
        exact = lags[0] if lags and self.lags is None else None
        if refilter:
            second = self.profile.second
            second = second if isinstance(second, WienerStep) else self.profiles["default"].second
            # Its pilot is its input, noise and all, so it counts the noise several times over.
            step = dataclasses.replace(cast(WienerStep, second), noise_factor=4.0).build(self.ndim)
            self.refilter = Refilter(step, exact)
        if sharpen != 1:
            if color == "pca":
                raise ValueError('sharpen measures against brightness, which color="pca" removes')
            first = self.profile.first if type(self.profile.first) is HardStep else HardStep()
            self.sharpener = first.build(self.ndim, exact)
            self.sharpener.shrink = AlphaRooting(sharpen)

    def _correlate(self, lags: list[np.ndarray], profile: str | Profile) -> None:
        """Give every sigma these autocovariances: one for all channels, or one for each."""
        with outside_modes():
            self.lags = Constant(torch.stack([folded(each) for each in lags]).numpy())
        self.correlated = True
