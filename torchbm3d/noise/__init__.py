"""Modules that wrap a denoiser of Gaussian noise, for noise that is not Gaussian."""

from .bayer import Bayer
from .clipped import Clipped
from .hot import HotPixels
from .impulse import Impulse
from .poisson import PoissonGaussian
from .rician import Rician
from .speckle import Speckle
from .stripes import Stripes

__all__ = [
    "Bayer",
    "Clipped",
    "HotPixels",
    "Impulse",
    "PoissonGaussian",
    "Rician",
    "Speckle",
    "Stripes",
]
