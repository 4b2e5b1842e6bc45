"""BM3D with a Gaussian threshold and angular distance (Feng et al.)."""

from types import MappingProxyType

from ..backends import Backend
from ..estimation.description import Noise
from ..pipeline.color import Color
from ..pipeline.inputs import Sigma
from ..pipeline.options import SigmaUnits
from . import bm3d
from .base import Denoiser, shared_options
from .profiles import HardStep, Profile

_FIRST = HardStep(
    patch_transform="dft", group_transform="dft", threshold=2.7, angular=True, spread=12.0
)
DEFAULT = Profile(_FIRST, bm3d.DEFAULT.second).replace(second={"noise_factor": 0.8})
PAPER = Profile(_FIRST, bm3d.PAPER.second).replace(first={"spread": "table", "keep_dc": False})


class GaussianThresholdBM3D(Denoiser):
    """BM3D whose threshold falls with frequency, for (H, W), (C, H, W) or (B, C, H, W).

    It keeps more of a finely textured image than the paper profile of BM3D, and loses on a smooth
    one. Both profiles, "default" and "paper", are the paper's GT&AD.

    Args:
        angular: False matches the first step by squared distance: the paper's GT.
        cylindrical: True makes the threshold constant along the group: the paper's CGT&AD.

    The other arguments are those of :class:`~torchbm3d.models.Denoiser`.
    """

    profiles = MappingProxyType({"default": DEFAULT, "paper": PAPER})

    def __init__(
        self,
        sigma: Sigma | Noise | None = None,
        *,
        angular: bool | None = None,
        cylindrical: bool | None = None,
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
        variant = {"angular": angular, "cylindrical": cylindrical}
        changes = {name: value for name, value in variant.items() if value is not None}
        profile = self._resolve(profile).replace(first=changes)
        super().__init__(**shared_options(locals()))
