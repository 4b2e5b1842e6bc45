"""The calls of the reference package ``bm4d``."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ..models import FrozenMatches as BlockMatchStorage
from . import arrays, profiles, running, translation
from .helpers import (
    EPS,
    gaussian_kernel,
    gaussian_kernel_3d,
    get_filtered_residual,
    get_shift_params,
    rotate_to,
)
from .profiles import (
    BM4DProfile,
    BM4DProfile2D,
    BM4DProfile2DComplex,
    BM4DProfile2DRefilter,
    BM4DProfileBM3D,
    BM4DProfileBM3DComplex,
    BM4DProfileComplex,
    BM4DProfileLC,
    BM4DProfileRefilter,
    BM4DStages,
)

__all__ = [
    "EPS",
    "BM4DProfile",
    "BM4DProfile2D",
    "BM4DProfile2DComplex",
    "BM4DProfile2DRefilter",
    "BM4DProfileBM3D",
    "BM4DProfileBM3DComplex",
    "BM4DProfileComplex",
    "BM4DProfileLC",
    "BM4DProfileRefilter",
    "BM4DStages",
    "BlockMatchStorage",
    "bm4d",
    "bm4d_multichannel",
    "gaussian_kernel",
    "gaussian_kernel_3d",
    "get_filtered_residual",
    "get_shift_params",
    "profiles",
    "rotate_to",
]

# The rest of that module binds the reference's binary.
bm4d_ctypes = SimpleNamespace(BlockMatchStorage=BlockMatchStorage)

_CUBES = {"np": BM4DProfile, "refilter": BM4DProfileRefilter}
_FLAT = {"np": BM4DProfile2D, "refilter": BM4DProfile2DRefilter}
_ALWAYS = {"8x8": BM4DProfile2D, "8x8refilter": BM4DProfile2DRefilter}


def bm4d(
    z: np.ndarray,
    sigma_psd: np.ndarray | float,
    profile: BM4DProfile | str = "np",
    stage_arg: BM4DStages | np.ndarray = BM4DStages.ALL_STAGES,
    blockmatches: tuple = (False, False),
) -> Any:
    """Denoise a volume.

    Args:
        z: (M, N, D), or (M, N), which is taken and returned as (M, N, 1).
        sigma_psd: The noise's standard deviation in the units of ``z``. Or its power spectrum,
            shaped like ``z``, in which white noise has ``sigma² * z.size``.
        profile: "np" or "refilter", which use flat patches if D is less than 5; "8x8" or
            "8x8refilter", which always do; or a :class:`BM4DProfile`.
        stage_arg: The stages to run; or an array like ``z``, for the second alone with that pilot.
        blockmatches: For each stage: False; True to get its groups; or groups to use.

    Returns:
        The estimate as float64. If groups were asked for, that and a pair of them.
    """
    x = _one(z, "z")
    y, found = _run(x, sigma_psd, profile, running.stages_of(stage_arg, x, _one), blockmatches)
    return y[0] if found is None else (y[0], found)


def bm4d_multichannel(
    z: list[np.ndarray] | np.ndarray,
    sigma_psd: np.ndarray | float | list,
    profile: BM4DProfile | str = "np",
    stage_arg: BM4DStages | np.ndarray = BM4DStages.ALL_STAGES,
) -> list[np.ndarray] | np.ndarray:
    """Denoise (C, M, N, D) or a list of volumes, all with the groups of the first.

    ``sigma_psd`` is for all channels, or has one entry for each. The rest is as for :func:`bm4d`.
    One volume as the pilot serves all channels. A list comes back as a list.
    """
    x = _several(z, "z")
    read = _one if np.atleast_3d(np.asarray(stage_arg)).shape == x.shape[1:] else _several
    y, _ = _run(x, sigma_psd, profile, running.stages_of(stage_arg, x, read), (False, False))
    return list(y) if isinstance(z, list | tuple) else y


def _one(values: Any, name: str) -> np.ndarray:
    return arrays.volume(values, name)[None]


def _several(values: Any, name: str) -> np.ndarray:
    return np.stack([arrays.volume(channel, f"each channel of {name}") for channel in values])


def _run(x: np.ndarray, sigma_psd: Any, profile: Any, stages: Any, blockmatches: Any) -> Any:
    names = (_FLAT if x.shape[-1] < max(BM4DProfile.bs_wiener) else _CUBES) | _ALWAYS
    profile, (pilot, wiener) = translation.resolve(profile, names, BM4DProfile), stages
    shape = x.shape
    if shape[-1] == np.ravel(profile.bs_ht)[-1] == np.ravel(profile.bs_wiener)[-1] == 1:  # an image
        x, pilot = x[..., 0], None if pilot is None else pilot[..., 0]
    noise = arrays.spectra(sigma_psd, x, 0)
    y, found = running.run(x, noise, profile, pilot, wiener, blockmatches)
    return y.reshape(shape), found
