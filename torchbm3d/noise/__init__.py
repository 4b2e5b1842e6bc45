"""Modules that wrap a denoiser of Gaussian noise, for noise that is not Gaussian."""

from .impulse import Impulse
from .poisson import PoissonGaussian
from .rician import Rician

__all__ = ["Impulse", "PoissonGaussian", "Rician"]
