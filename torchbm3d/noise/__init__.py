"""Modules that wrap a denoiser of Gaussian noise, for noise that is not Gaussian."""

from .bayer import Bayer
from .impulse import Impulse
from .poisson import PoissonGaussian
from .rician import Rician
from .speckle import Speckle

__all__ = ["Bayer", "Impulse", "PoissonGaussian", "Rician", "Speckle"]
