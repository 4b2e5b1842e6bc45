"""``denoise``, ``estimate_noise`` and ``estimate_sigma``: functions that need no module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .estimation.blind import estimate_tiles
from .estimation.description import Noise
from .estimation.repeats import estimate_repeats
from .estimation.sampling import sample_blocks
from .estimation.statistics import GlobalStatistics, from_tiles
from .estimation.white import estimate_blocks
from .messages import check_choice
from .models.base import Denoiser
from .models.bm3d import BM3D
from .models.bm4d import BM4D
from .models.gaussian import GaussianThresholdBM3D
from .models.gbm3d import GBM3D
from .models.vbm3d import VBM3D
from .pipeline import inputs
from .pipeline.color import MANY_BANDS
from .pipeline.inputs import from_numpy
from .pipeline.options import CallOptions
from .tensors.ranges import extremes

METHODS: dict[str, type[Denoiser]] = {
    "bm3d": BM3D,
    "gbm3d": GBM3D,
    "gaussian": GaussianThresholdBM3D,
    "bm4d": BM4D,
    "vbm3d": VBM3D,
}


def denoise(
    array: np.ndarray,
    sigma: inputs.Sigma | Noise | None = None,
    *,
    mask: np.ndarray | None = None,
    channel_axis: int | None = None,
    method: str | None = None,
    device: str | torch.device = "cpu",
    **options: Any,
) -> np.ndarray:
    """Denoise a NumPy image, volume or video. The result has its shape and dtype.

    Args:
        array: Two or three spatial axes, and perhaps a channel axis.
        sigma: A number, one for each channel, a map or a :class:`Noise`. Estimated if not given.
        mask: False where pixels are to be left alone. Like a map, it is shaped as the array is,
            or without its channel axis.
        channel_axis: Which axis holds channels, if any.
        method: "bm3d", "gbm3d", "gaussian", "bm4d" or "vbm3d". If not given, "bm3d" or "bm4d" by
            the axes.
        device: Where to compute.
        options: For the model, such as ``profile``. From eight channels on, ``color`` is "pca".
    """
    if isinstance(array, Tensor):
        raise TypeError("denoise takes a NumPy array; for a tensor use BM3D(sigma)(x)")
    array = np.asarray(array)
    data = array[None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)
    ndim = data.ndim - 1
    if (
        channel_axis is None
        and ndim == 3
        and array.shape[-1] <= 4
        and method not in ("bm4d", "vbm3d")
    ):
        raise ValueError(
            f"an array of {array.shape} looks like a colour image; pass channel_axis=-1, or "
            "method='bm4d' if it is a volume"
        )
    method = method or ("bm4d" if ndim == 3 else "bm3d")
    check_choice("method", method, METHODS)
    if ndim != METHODS[method].ndim or not array.size:
        raise ValueError(
            f"{method} expects {METHODS[method].ndim} spatial axes, none empty, got "
            f"{array.shape} with channel_axis={channel_axis}"
        )
    if sigma is not None and not isinstance(sigma, Noise):
        if np.ndim(sigma) == 1:
            sigma = np.reshape(sigma, (1, -1, *(1,) * ndim))
        elif np.ndim(sigma) > 1:
            sigma = _channels_first(np.asarray(sigma), data.shape, channel_axis)
    if len(data) >= MANY_BANDS:
        options.setdefault("color", "pca")
    model, x = METHODS[method](sigma, **options).to(device), from_numpy(data, device)[None]
    valid = None if mask is None else _channels_first(np.asarray(mask), data.shape, channel_axis)
    with torch.no_grad():
        result = model(x, CallOptions.of(model), mask=valid)[0].cpu().numpy()
    result = result[0] if channel_axis is None else np.moveaxis(result, 0, channel_axis)
    return np.ascontiguousarray(result, array.dtype)


def _channels_first(values: np.ndarray, shape: tuple[int, ...], axis: int | None) -> np.ndarray:
    if axis is None or values.ndim != len(shape):
        return values
    # One sigma for each channel may also come as the models take it, (C, 1, 1).
    return values if values.size == len(values) == shape[0] else np.moveaxis(values, axis, 0)


def estimate_noise(
    x: Tensor,
    *,
    spatial_dims: int | None = None,
    mask: inputs.Mask | None = None,
    repeats: bool = False,
) -> Noise:
    """The noise in each sample of ``x``: what a model without a sigma removes.

    That is its level in each channel, what three colour channels share of it, its spectrum, and
    how it follows brightness or place. Any model takes the result in place of a sigma. If fine
    detail could as well be content, it is the white noise beneath, with a :class:`NoiseWarning`.

    Args:
        x: Shaped as the models take it.
        spatial_dims: 2 or 3. If not given, 3 for a tensor of five axes, else 2.
        mask: False where pixels are not to be looked at.
        repeats: The first axis holds two or more shots of one scene, and what differs between
            them is the noise. The result describes one shot.

    Example:
        >>> round(float(estimate_noise(0.1 * torch.randn(256, 256)).sigma), 2)
        0.1
        >>> shots = torch.rand(256, 256) + 0.1 * torch.randn(2, 256, 256)
        >>> round(float(estimate_noise(shots, repeats=True).sigma), 2)
        0.1
    """
    shape = _batched_shape(x, spatial_dims, repeats)
    if not shape[0]:
        raise ValueError(f"expected at least one sample, got {tuple(x.shape)}")
    valid = inputs.check_mask(mask, x, shape)
    with inputs.exact(x):
        real = inputs.filled(x.detach().reshape(shape), valid, GlobalStatistics())
        valid = None if valid is None else inputs.for_parts(valid, x.dtype)
        sampled = from_tiles(lambda sampled: sampled, real, valid, GlobalStatistics(), not repeats)
        inputs.require_finite_data(sampled.span)
        if repeats:
            return estimate_repeats(real, valid)
        return estimate_tiles(sampled, colour=real.shape[1] == 3, check=True)


def _batched_shape(x: Tensor, spatial_dims: int | None, shots: bool = False) -> tuple[int, ...]:
    inputs.check_tensor(x)
    if spatial_dims not in (None, 2, 3):
        raise ValueError(f"spatial_dims must be 2 or 3, got {spatial_dims!r}")
    ndim, shape = spatial_dims or (3 if x.ndim == 5 else 2), tuple(x.shape)
    if shots and (x.ndim <= ndim or len(x) < 2):
        raise ValueError(
            f"repeats=True needs two or more shots along the first axis, each with {ndim} spatial "
            f"axes, got {shape}"
        )
    grey = shots and x.ndim == ndim + 1
    return inputs.batched_shape((len(x), 1, *shape[1:]) if grey else shape, ndim)


def estimate_sigma(x: Tensor, *, spatial_dims: int | None = None) -> Tensor:
    """The standard deviation of white noise in ``x``, in its units: (B,), or () without a batch.

    Masked and saturated regions are ignored. Channels, and the parts of complex data, are pooled.

    Args:
        x: Shaped as the models take it.
        spatial_dims: 2 or 3. If not given, 3 for a tensor of five axes, else 2.

    Example:
        >>> round(float(estimate_sigma(0.1 * torch.randn(256, 256))), 2)
        0.1
    """
    shape = _batched_shape(x, spatial_dims)
    with inputs.exact(x):
        real = inputs.to_real(x.reshape(shape))
        one = inputs.require_finite_data(extremes(real))
        parts = real.detach().split(16)
        sigma = torch.cat([estimate_blocks(sample_blocks(part)) for part in parts]) * one
    return sigma if x.ndim == len(shape) else sigma[0]
