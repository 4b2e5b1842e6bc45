"""BM4D (Maggioni, Katkovnik, Egiazarian and Foi, 2013): BM3D's stages on cubes."""

from types import MappingProxyType
from typing import Any

from .correlated import CorrelatedDenoiser
from .profiles import HardStep, Profile, WienerStep

DEFAULT = Profile(
    HardStep(patch_size=4, search_radius=7),
    WienerStep(patch_size=5, search_radius=7, group_size=32),
)
# Table 1 of the BM4D-GPU paper. It has no second step, so that one repeats the first's geometry.
_BOTH: dict[str, Any] = {"patch_size": 4, "search_radius": 5, "max_distance": 2500}
_BOTH |= {"group_transform": "hadamard", "window": "none", "keep_dc": False}
_SECOND = WienerStep(noise_factor=1.0, guide_mix=0.0, **_BOTH)
PAPER = Profile(HardStep(threshold=2.7, **_BOTH), _SECOND)


class BM4D(CorrelatedDenoiser):
    """Block matching and 4-D filtering of (D, H, W), (C, D, H, W) or (B, C, D, H, W).

    The first axis can be depth or time. A profile can give each axis its own cube size, step and
    search radius. The profiles are "default" and "paper".

    The arguments are those of :class:`BM3D`, with a correlation in 3-D.
    """

    ndim = 3
    profiles = MappingProxyType({"default": DEFAULT, "paper": PAPER})
