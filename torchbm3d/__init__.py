"""The BM3D family of denoisers as PyTorch modules."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from . import migration  # noqa: F401
from .messages import NoiseWarning

if TYPE_CHECKING:
    from .functional import denoise, estimate_noise, estimate_sigma
    from .models import BM3D, BM4D, GBM3D, VBM3D, GaussianThresholdBM3D, Noise

__version__ = "0.1.0"
__all__ = [
    "BM3D",
    "BM4D",
    "GBM3D",
    "VBM3D",
    "GaussianThresholdBM3D",
    "Noise",
    "NoiseWarning",
    "denoise",
    "estimate_noise",
    "estimate_sigma",
]

_SUBMODULES: tuple[str, ...] = "baselines", "compat", "distributed", "metrics", "models"
_SUBMODULES += "noise", "solvers", "stages"


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `torchbm3d --help` does not wait for torch.
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        home = ".functional" if name.islower() else ".models"
        return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]


if sys.modules.get("torch"):  # then it costs little, and an exported program finds its operators
    importlib.import_module(".noise", __name__)
