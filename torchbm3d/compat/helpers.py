"""The small functions that the reference packages offer beside their denoisers."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from ..models import WienerStep
from ..pipeline.color import SPACES
from ..pipeline.refilter import Refilter
from ..stages.step import StepInputs
from . import arrays

EPS = 2.2204e-16
# ITU-R BT.601 in full, since rgb_to's values are seen. The models round it, as Lebrun does.
_LUMA = np.array([0.299, 0.587, 0.114])
_YCBCR = np.stack([_LUMA, *((np.eye(3)[i] - _LUMA) / (2 - 2 * _LUMA[i]) for i in (2, 0))])


def colour_matrix(space: str, ycbcr: Any = SPACES["ycbcr"]) -> np.ndarray:
    """From red, green and blue to "opp" or "YCbCr"."""
    spaces = {"opp": SPACES["opponent"], "ycbcr": ycbcr}
    if str(space).lower() not in spaces:
        raise ValueError(f"the colorspace must be 'opp' or 'YCbCr', got {space!r}")
    return np.array(spaces[space.lower()])


def rgb_to(
    img: np.ndarray, colormode: str = "YCbCr", inverse: bool = False, o_max: Any = 0, o_min: Any = 0
) -> tuple[np.ndarray, Any, Any, np.ndarray | None, np.ndarray]:
    """(M, N, 3) in the colour space "YCbCr" or "opp", with each channel scaled to [0, 1].

    Returns:
        That; each channel's ``o_max`` and ``o_min`` before it was scaled, which ``inverse=True``
        needs; the factor on white noise's variance in each (None if inverse); and the matrix.
    """
    image, matrix = arrays.volume(img, "img"), colour_matrix(colormode, _YCBCR)
    if image.shape[2] != 3:
        raise ValueError(f"expected img to be (M, N, 3), got {np.shape(img)}")
    if inverse:
        image = image * np.subtract(o_max, o_min) + o_min
        return image @ np.linalg.inv(matrix).T, o_max, o_min, None, matrix
    image = image @ matrix.T
    o_max, o_min = image.max((0, 1)), image.min((0, 1))
    span = np.where(o_max > o_min, o_max - o_min, 1)
    return (image - o_min) / span, o_max, o_min, (matrix**2).sum(1) / span**2, matrix


def _bell(side: int, std: float) -> np.ndarray:
    return np.exp(-0.5 * ((np.arange(side) - (side - 1) / 2) / std) ** 2)


def gaussian_kernel(size: tuple[int, ...], std: float, std2: float = -1) -> np.ndarray:
    """A Gaussian that sums to 1. ``std2`` is its width along the second axis, if that differs."""
    kernel = np.outer(_bell(size[0], std), _bell(size[1], std if std2 == -1 else std2))
    return kernel / kernel.sum()


def gaussian_kernel_3d(
    size: tuple[int, ...], std: float, std2: float = -1, std3: float = -1
) -> np.ndarray:
    """:func:`gaussian_kernel` along a third axis too.

    As in ``bm4d``, it is the middle plane that sums to 1, and not the whole.
    """
    depth = _bell(size[2], std if std3 == -1 else std3)
    return np.multiply.outer(gaussian_kernel(size, std, std2), depth)


def get_filtered_residual(
    z: np.ndarray, y_hat: np.ndarray, sigma_psd: Any, pad_size: Any, residual_thr: float
) -> tuple[np.ndarray, np.ndarray]:
    """The peaks in the spectrum of ``z - y_hat``, and the power spectrum of the noise in them.

    A peak is ``residual_thr`` times the noise's magnitude. ``sigma_psd`` is as for ``bm4d``, and
    may be of any size, so ``pad_size`` has no effect.
    """
    residual = (arrays.volume(z, "z") - arrays.volume(y_hat, "y_hat"))[None]
    (noise,) = arrays.spectra(sigma_psd, residual, 0)
    x, variance = torch.tensor(residual)[None], max(noise.variance, EPS**2)
    sigma = x.new_full((1, 1), variance**0.5)
    refilter = Refilter(WienerStep().build(3), noise.lags, residual_thr)
    peaks, power = refilter(StepInputs(x, sigma, sigma[0]), 0 * x)
    return peaks[0, 0].numpy(), power[0, 0].numpy() * variance * residual.size


def rotate_to(psd: np.ndarray, v: np.ndarray) -> np.ndarray:
    """A periodic volume, turned about its middle so that its first axis points along ``v``."""
    volume, v = arrays.volume(psd, "psd"), arrays.real(v, "v").ravel()
    if len(v) != 3 or not v.any():
        raise ValueError(f"expected v to be a direction in three axes, got {v}")
    v, sides = v / np.linalg.norm(v), np.array(volume.shape)
    # Rodrigues' formula, in the plane of the two directions.
    plane = np.outer([1, 0, 0], v) - np.outer(v, [1, 0, 0])
    turn = np.eye(3) + plane + plane @ plane / max(1 + v[0], EPS)
    middle = (sides - 1) / 2
    at = ((np.moveaxis(np.indices(volume.shape), 0, -1) - middle) @ turn.T + middle) % sides
    wrapped, grid = torch.tensor(np.pad(volume, (0, 1), "wrap")), torch.tensor(2 * at / sides - 1)
    return F.grid_sample(wrapped[None, None], grid.flip(-1)[None], align_corners=True)[0, 0].numpy()


def get_shift_params(block_size: Any, step_size: Any) -> tuple[np.ndarray, ...]:
    """How the grid of references shifts from slice to slice. Here it never does, so all are 0."""
    return tuple(np.zeros((3, 1), int))
