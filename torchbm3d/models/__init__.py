"""The denoisers and their profiles."""

from ..estimation.description import Noise
from ..migration import allow_old_paths
from ..pipeline.matches import FrozenMatches
from .base import Denoiser
from .bm3d import BM3D
from .bm4d import BM4D
from .gaussian import GaussianThresholdBM3D
from .gbm3d import GBM3D
from .profiles import HardStep, LearnedStep, Profile, VolumeStep, WienerStep
from .vbm3d import VBM3D

__all__ = [
    "BM3D",
    "BM4D",
    "GBM3D",
    "VBM3D",
    "Denoiser",
    "FrozenMatches",
    "GaussianThresholdBM3D",
    "HardStep",
    "LearnedStep",
    "Noise",
    "Profile",
    "VolumeStep",
    "WienerStep",
]

allow_old_paths()
