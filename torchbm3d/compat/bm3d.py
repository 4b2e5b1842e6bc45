"""The calls of the reference package ``bm3d``."""

from typing import Any

import numpy as np

from . import arrays, profiles, running, translation
from .arrays import Spectrum
from .deblurring import deblur
from .helpers import EPS, colour_matrix, gaussian_kernel, rgb_to
from .profiles import (
    BM3DProfile,
    BM3DProfileDeb,
    BM3DProfileHigh,
    BM3DProfileLC,
    BM3DProfileRefilter,
    BM3DProfileVN,
    BM3DProfileVNOld,
    BM3DStages,
)

__all__ = [
    "EPS",
    "BM3DProfile",
    "BM3DProfileDeb",
    "BM3DProfileHigh",
    "BM3DProfileLC",
    "BM3DProfileRefilter",
    "BM3DProfileVN",
    "BM3DProfileVNOld",
    "BM3DStages",
    "bm3d",
    "bm3d_deblurring",
    "bm3d_rgb",
    "gaussian_kernel",
    "profiles",
    "rgb_to",
]

_NAMES = {
    "np": BM3DProfile,
    "refilter": BM3DProfileRefilter,
    "vn": BM3DProfileVN,
    "vn_old": BM3DProfileVNOld,
    "high": BM3DProfileHigh,
    "deb": BM3DProfileDeb,
    "lc": BM3DProfileLC,
}


def bm3d(
    z: np.ndarray,
    sigma_psd: np.ndarray | list | float,
    profile: BM3DProfile | str = "np",
    stage_arg: BM3DStages | np.ndarray = BM3DStages.ALL_STAGES,
    blockmatches: tuple = (False, False),
) -> Any:
    """Denoise an image.

    Args:
        z: (M, N), or (M, N, C) whose channels all use the groups of the first.
        sigma_psd: The noise's standard deviation in the units of ``z``, or a list of C. Or its
            power spectrum, (M, N) or (M, N, C), in which white noise has ``sigma² * M * N``.
        profile: "np", "refilter", "vn", "vn_old", "high", "deb", "lc" or a :class:`BM3DProfile`.
        stage_arg: The stages to run; or an array like ``z``, for the second alone with that pilot.
            One channel of pilot serves all.
        blockmatches: For each stage: False; True to get its groups; or groups to use.

    Returns:
        The estimate as float64, without an axis for a single channel. If groups were asked for,
        that and a pair of them.

    Example:
        >>> bm3d(np.random.rand(32, 40), 0.1).shape
        (32, 40)
    """
    x, profile = arrays.planes(z, "z"), translation.resolve(profile, _NAMES, BM3DProfile)
    noise, stages = arrays.spectra(sigma_psd, x, -1), running.stages_of(stage_arg, x, arrays.planes)
    y, found = running.run(x, noise, profile, *stages, blockmatches)
    return arrays.image(y) if found is None else (arrays.image(y), found)


def bm3d_rgb(
    z: np.ndarray,
    sigma_psd: np.ndarray | list | float,
    profile: BM3DProfile | str = "np",
    colorspace: str = "opp",
) -> np.ndarray:
    """Denoise (M, N, 3) in the ``colorspace`` "opp" or "YCbCr", with the groups of its luminance.

    The other arguments are those of :func:`bm3d`. The noise is that of red, green and blue.
    """
    x, profile = arrays.planes(z, "z"), translation.resolve(profile, _NAMES, BM3DProfile)
    if len(x) != 3:
        raise ValueError(f"expected z to be (M, N, 3), got {np.shape(z)}")
    matrix = colour_matrix(colorspace)
    powers = np.broadcast_arrays(*(each.power for each in arrays.spectra(sigma_psd, x, -1)))
    noise = [Spectrum.of(power) for power in np.tensordot(matrix**2, powers, 1)]
    y, _ = running.run(np.einsum("ij,jmn->imn", matrix, x), noise, profile)
    return arrays.image(np.einsum("ij,jmn->imn", np.linalg.inv(matrix), y))


def bm3d_deblurring(
    z: np.ndarray,
    sigma_psd: np.ndarray | list | float,
    psf: np.ndarray,
    profile: BM3DProfile | str = "np",
) -> np.ndarray:
    """Deblur an image that was convolved with ``psf``, wrapping round, before the noise was added.

    The other arguments are those of :func:`bm3d`. For a photograph, whose scene does not wrap
    round, use :func:`~torchbm3d.solvers.pnp_admm` with a :class:`~torchbm3d.solvers.Blur`.
    """
    x, profile = arrays.planes(z, "z"), translation.resolve(profile, _NAMES, BM3DProfile)
    noise = arrays.spectra(sigma_psd, x, -1)
    return arrays.image(deblur(x, noise, arrays.real(psf, "psf"), profile))
