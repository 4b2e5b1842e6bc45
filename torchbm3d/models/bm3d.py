"""BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007), as Lebrun (2012) describes it."""

import warnings
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from .correlated import CorrelatedDenoiser
from .profiles import HardStep, LearnedStep, Profile, WienerStep

# Tuned on the Kodak photographs. Windows of 32 and 47 offsets fill whole vector registers, and
# the shift keeps the second step's references off those of the first.
_FIRST = HardStep(
    patch_transform="bior1.5", search_radius=16, even_window=True, threshold=2.8, kaiser_beta=2.5
)
DEFAULT = Profile(
    _FIRST,
    WienerStep(patch_size=7, step=4, search_radius=23, group_size=32, guide_mix=0.2, shifts=(1,)),
)
FAST = Profile(
    _FIRST, WienerStep(step=5, search_radius=16, even_window=True, guide_mix=0.2, shifts=(2,))
).replace(first={"step": 5})
BEST = Profile(
    _FIRST,
    LearnedStep(weights="second", step=4, search_radius=23, shifts=(1,)),
    LearnedStep(weights="third", step=4, search_radius=23, shifts=(3,)),
    fusion=True,
    fused_noise="any",
).replace(first={"search_radius": 23, "even_window": False})
_LEBRUN: dict[str, Any] = {"group_transform": "hadamard", "keep_dc": False}
PAPER = Profile(
    HardStep(patch_transform="bior1.5", threshold=2.7, max_distance=(2500, 5000), prefilter=2.0),
    WienerStep(group_size=32, max_distance=(400, 3500), noise_factor=1.0, guide_mix=0.0),
).replace(first=_LEBRUN, second=_LEBRUN)

# With exact variances, the corrections tuned for white noise no longer help.
EXACT: dict[str, dict[str, Any]] = {
    "first": {"patch_transform": "dct", "threshold": 3.0},
    "second": {"noise_factor": 1.0, "guide_mix": 0.0},
}


class BM3D(CorrelatedDenoiser):
    """Block matching and 3-D filtering of (H, W), (C, H, W) or (B, C, H, W).

    The profiles are "default", "fast", "best" (learned stages) and "paper" (Lebrun's).

    Args:
        sigma: The noise's standard deviation per pixel.
        correlation: The noise is white noise convolved with this 2-D kernel, at any scale;
            or with a stack of one kernel for each channel.
        power_spectrum: The same, given as the noise's power at each frequency of ``fft2``, with
            frequency zero at [0, 0], at any size and scale.
        refilter: Search what the steps removed for periodic detail, and put that back. It helps
            with faint, regular texture.
        sharpen: The alpha of alpha-rooting, which follows the denoising: 1.3 sharpens clearly.

    The other arguments are those of :class:`~torchbm3d.models.Denoiser`.

    Example:
        >>> noisy = 0.5 + torch.randn(2, 3, 40, 50) * 25 / 255
        >>> bool(BM3D(sigma=25, backend="torch")(noisy).std() < 0.02)
        True
    """

    profiles = MappingProxyType({"default": DEFAULT, "fast": FAST, "best": BEST, "paper": PAPER})

    def _correlate(self, lags: list[np.ndarray], profile: str | Profile) -> None:
        learned = LearnedStep in (type(self.profile.second), type(self.profile.third))
        if learned and np.abs(lags[0] - lags[0][::-1]).max() > 0.3:
            warnings.warn(
                "this noise is correlated along a diagonal, which learned steps cannot tell from "
                "the other one; with one kernel, profile='default' can, and may do better",
                stacklevel=3,
            )
        if profile == "best":  # the noise is known, and other weights would doubt it
            self.profile = replace(self.profile, fused_noise="gaussian")
            self.fusion = self.profile.build_fusion(self.ndim)
        if len(lags) > 1 or learned:
            return super()._correlate(lags, profile)
        if profile == "paper":
            raise ValueError("profile 'paper' is for white noise; use 'default', 'fast' or 'best'")
        if isinstance(profile, str):
            self.profile = self.profile.replace(**EXACT)
        self._build(lags[0])
