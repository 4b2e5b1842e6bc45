"""G-BM3D (Sanders and Larkin, 2021)."""

from types import MappingProxyType

from .base import Denoiser
from .profiles import Profile, VolumeStep, WienerStep

_WIENER = WienerStep(step=8, search_radius=16, even_window=True, shifts=(0, 4), window="sine")
PAPER = Profile(VolumeStep(), _WIENER).replace(second={"noise_factor": 1.0, "guide_mix": 0.0})
# Tuned on the Kodak photographs, where the smaller windows cost little and save much time.
DEFAULT = PAPER.replace(
    first={"search_radius": 8, "thresholds": (3.2, 2.8, 2.5), "window": "kaiser"},
    second={"search_radius": (10, 16), "window": "kaiser", "noise_factor": 0.7, "guide_mix": 0.25},
)


class GBM3D(Denoiser):
    """BM3D with one global wavelet volume as its first step, for (H, W), (C, H, W) or (B, C, H, W).

    Reference blocks tile the image, so there are few of them. ``wiener=False`` is the paper's
    G-BM3D1. The profiles are "default" and "paper"; the options are those of
    :class:`~torchbm3d.models.Denoiser`.
    """

    profiles = MappingProxyType({"default": DEFAULT, "paper": PAPER})
