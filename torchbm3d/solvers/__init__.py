"""Image reconstruction with a denoiser as the prior."""

from .iterations import pnp_admm, red
from .operators import Blur, Downsample, Inpainting, MaskedFourier

__all__ = ["Blur", "Downsample", "Inpainting", "MaskedFourier", "pnp_admm", "red"]
