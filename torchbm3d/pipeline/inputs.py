"""Checks of the image, sigma and mask that a user gives, and their conversion to one form."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..estimation.statistics import GlobalStatistics
from ..messages import Advice
from ..tensors.filling import fill_gaps, means, valid_mean
from ..tensors.geometry import broadcasts, spread
from ..tensors.precision import number, positive
from ..tensors.ranges import Extremes
from ..tensors.tracing import guard, is_traced, warn_once

Sigma = float | Tensor | np.ndarray | Sequence[float]
Mask = Tensor | np.ndarray

_LAYOUTS = {2: "(H, W), (C, H, W) or (B, C, H, W)", 3: "(D, H, W), (C, D, H, W) or (B, C, D, H, W)"}


def batched_shape(shape: Sequence[int], ndim: int, certain: bool = False) -> tuple[int, ...]:
    """The (B, C, *spatial) that a shape stands for. ``certain``: all its axes are as they seem."""
    shape = tuple(shape)
    if certain and len(shape) == ndim + 2:
        return shape
    if not ndim <= len(shape) <= ndim + 2:
        hint = "; use BM4D for volumes or VBM3D for video" if (ndim, len(shape)) == (2, 5) else ""
        raise ValueError(f"expected {_LAYOUTS[ndim]}, got {shape}{hint}")
    full = (1,) * (ndim + 2 - len(shape)) + shape
    if 0 in full[1:]:
        raise ValueError(f"expected at least one channel and one pixel, got {shape}")
    if full[-1] <= 4 < min(full[1], full[-2]):
        raise ValueError(
            f"expected {_LAYOUTS[ndim]}, got {shape}; for channels-last data use "
            f"x.movedim(-1, {len(shape) - ndim - 1})"
        )
    return full


def check_tensor(x: object, name: str = "x") -> None:
    """Refuse anything but a tensor of numbers."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"expected {name} to be a tensor, got {type(x).__name__}; "
            "torchbm3d.denoise takes NumPy arrays"
        )
    if x.dtype == torch.bool:
        raise TypeError(f"expected {name} to hold numbers, got bool; use {name}.float()")


def is_integer(dtype: torch.dtype) -> bool:
    """Whether values of this type have to be rounded."""
    return not (dtype.is_floating_point or dtype.is_complex)


def to_real(x: Tensor) -> Tensor:
    """(B, C, *spatial) in float32 or float64; a complex channel becomes two."""
    if x.is_complex():
        x = torch.view_as_real(x.resolve_conj()).movedim(-1, 2).flatten(1, 2)
    return x.to(real_type(x))


def real_type(x: Tensor) -> torch.dtype:
    """The type in which ``x`` is computed."""
    wide = x.element_size() >= (4 if is_integer(x.dtype) else 16 if x.is_complex() else 8)
    return _within_reach(torch.float64, x.device) if wide else torch.float32


def _within_reach(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """This type, or the next best on a device that lacks it."""
    if device.type != "mps" or dtype not in (torch.float64, torch.complex128):
        return dtype
    warn_once("mps has no float64, so torchbm3d keeps 7 digits there, as x.float() would")
    return torch.complex64 if dtype.is_complex else torch.float32


def from_real(y: Tensor, dtype: torch.dtype) -> Tensor:
    """Undo :func:`to_real`. Integers are rounded and saturated."""
    if dtype.is_complex:
        return torch.complex(y[:, ::2], y[:, 1::2]).to(dtype)
    if is_integer(dtype):
        limits = torch.iinfo(dtype)
        # A maximum with more digits than the float would round upwards, and wrap round.
        top = limits.max - int(limits.max * torch.finfo(y.dtype).eps)
        return y.round().clamp(float(limits.min), float(top)).to(dtype)
    if dtype != y.dtype:
        y = y.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max)
    return y.to(dtype)


def white_level(data_range: float | None, dtype: torch.dtype, peak: Tensor) -> Tensor:
    """(B,) the value of white, in samples with these greatest magnitudes."""
    if data_range is None and is_integer(dtype):
        data_range = float(torch.iinfo(dtype).max)
    if data_range is not None:
        return torch.full_like(peak, data_range)
    return torch.ones_like(peak).masked_fill(peak > 8, 255)


def check_sigma(sigma: Sigma) -> float | Tensor:
    """A number, known to be valid, or a real tensor."""
    if isinstance(sigma, numbers.Real) and not isinstance(sigma, bool):
        if not 0 <= sigma < math.inf:  # type: ignore[operator]
            raise ValueError(f"sigma must be finite and not negative, got {sigma}")
        return float(sigma)
    if isinstance(sigma, (np.ndarray, list, tuple)):
        sigma = torch.tensor(np.array(sigma))
    if not isinstance(sigma, Tensor) or sigma.is_complex() or sigma.dtype == torch.bool:
        kind = sigma.dtype if isinstance(sigma, Tensor) else type(sigma).__name__
        raise TypeError(f"sigma must be a real number or tensor, got {kind}")
    return sigma


def as_stored(values: Tensor) -> Tensor:
    """In float32, which every device takes, unless that cannot hold them."""
    narrow = values.float()
    return narrow if values.is_meta or ((narrow - values).abs() <= 1e-6 * values).all() else values


def sigma_field(sigma: Sigma, shape: Sequence[int], like: Tensor, batched: bool = True) -> Tensor:
    """Sigma with the axes of ``shape`` (B, C, *spatial), typed and placed as ``like`` is.

    Only the batch axis is expanded, so a channel axis of 1 shows that all channels are alike.
    """
    sigma = check_sigma(sigma)
    if not isinstance(sigma, Tensor):
        return number(like, 1.0).expand(shape[0], *(1,) * (len(shape) - 1)) * sigma
    given, ones = tuple(sigma.shape), (1,) * (len(shape) - sigma.ndim)
    readings = [ones + given]
    if len(given) == 1 or (given[2:] == (1, 1) and batched):
        readings.insert(0, given + ones)  # (B,); BM4D also takes an image's (B, C, 1, 1)
    for full in readings:
        if broadcasts(full, shape):
            return sigma.to(like.dtype).to(like.device).reshape(full).expand(shape[0], *full[1:])
    raise ValueError(
        f"sigma must be a number, be shaped (B,) = ({shape[0]},) or broadcast to "
        f"{tuple(shape)}, got {given}"
    )


def in_data_units(
    sigma: Tensor, units: str, dtype: torch.dtype, peak: Tensor, data_range: float | None
) -> Tensor:
    """Apply the rule for sigma's units to (B, ...)."""
    if units == "8bit":
        return sigma * spread(white_level(data_range, dtype, peak), sigma) / 255
    if units == "data" or is_integer(dtype):
        return sigma
    # A sigma above 1 and above every value would erase the image, so it must be in 8-bit levels.
    most = sigma if sigma.shape[1:].numel() == 1 else spread(sigma.flatten(1).amax(1), sigma)
    return torch.where(most > spread(peak.clamp_min(1), sigma), sigma / 255, sigma)


def check_mask(mask: Mask | None, x: Tensor, shape: Sequence[int]) -> Tensor | None:
    """The mask for ``x``, if there is one, as its batched ``shape``."""
    if mask is None:
        return None
    if isinstance(mask, np.ndarray):
        mask = torch.tensor(np.ascontiguousarray(mask))
    if not isinstance(mask, Tensor):
        check_mask_form(False, type(mask).__name__, (), ())
    check_mask_form(mask.dtype == torch.bool, mask.dtype, mask.shape, x.shape)
    return mask.to(x.device).expand(x.shape).reshape(shape)


def check_mask_form(boolean: bool, kind: object, shape: Sequence[int], x: Sequence[int]) -> None:
    """Refuse a mask of this kind and shape, unless it fits data of the shape ``x``."""
    if not boolean:
        raise TypeError(f"mask must be boolean, and True where x is valid, got {kind}")
    if not broadcasts(shape, x):
        raise ValueError(f"mask must broadcast to x, {tuple(x)}, got {tuple(shape)}")


def filled(x: Tensor, mask: Tensor | None, stats: GlobalStatistics) -> Tensor:
    """:func:`to_real`, with a guess from their neighbours in place of the masked pixels."""
    real = to_real(x)
    if mask is None:
        return real

    def mean(total: Tensor, count: Tensor) -> Tensor:
        return stats.decide(valid_mean, (means, total), (means, count))

    return fill_gaps(real, for_parts(mask, x.dtype), x.ndim - 2, mean)


def for_parts(values: Tensor, dtype: torch.dtype) -> Tensor:
    """(B, C, ...) for the channels that :func:`to_real` makes of data of this type."""
    return torch.stack([values, values], 2).flatten(1, 2) if dtype.is_complex else values


def restored(y: Tensor, x: Tensor, mask: Tensor | None, check: bool) -> Tensor:
    """Undo :func:`filled`: ``y`` in the type of ``x``, with the masked pixels as they were."""
    if check and is_integer(x.dtype):
        y = y * _warn_of_rounding(y.detach())
    y = from_real(y, x.dtype)
    if mask is None:
        return y
    # Few operations are promised for the wider unsigned types, and choosing needs only the bits.
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    if x.dtype not in signed:
        return torch.where(mask, y, x)
    return torch.where(mask, y.view(signed[x.dtype]), x.view(signed[x.dtype])).view(x.dtype)


@guard("warn_of_rounding")
def _warn_of_rounding(y: Tensor) -> None:
    """Warn if rounding moves the mean of a sample of (B, ...) by more than 2 %."""
    moved, size = (values.flatten(1).mean(1).abs() for values in (y.round() - y, y.abs()))
    if (share := float((moved / positive(size)).max())) > 0.02:
        advice = Advice(
            f"the values are so small that rounding the result changes its mean by {share:.0%}; "
            "{pass floats|convert the file to floats} to keep its light"
        )
        warnings.warn(advice, stacklevel=2)


def exact(x: Tensor) -> contextlib.AbstractContextManager[object]:
    """A context without autocast on the device of ``x``."""
    idle = x.is_meta or (x.is_cpu and not is_traced(x) and not torch.is_autocast_enabled("cpu"))
    return contextlib.nullcontext() if idle else torch.autocast(x.device.type, enabled=False)


@guard("require_finite")
def require_finite(sigma: Tensor, peaks: Tensor) -> None:
    """Raise unless sigma and the peaks of x and the pilot, (1 or 2, B), are valid."""
    highest = peaks.tolist()
    values = (torch.stack(sigma.aminmax()) if sigma.numel() > 64 else sigma.flatten()).tolist()
    for name, each in zip(("x", "pilot"), highest, strict=False):
        if not all(map(math.isfinite, each)):
            raise ValueError(
                f"{name} contains NaN or infinity; pass mask= with False at those pixels"
            )
    if not all(0 <= value < math.inf for value in values):
        least, most = np.min(values), np.max(values)
        raise ValueError(f"sigma must be finite and not negative, got {least:g} to {most:g}")
    if len(highest) == 1:
        return
    x, pilot = peaks
    if ((pilot > 8 * x) | (x > 100 * pilot))[peaks.all(0)].any():
        warnings.warn(
            f"the ranges of x and the pilot differ: they reach {max(highest[0]):g} and "
            f"{max(highest[1]):g}; give the pilot in the units of x",
            stacklevel=2,
        )


def require_finite_data(span: Extremes) -> Tensor | int:
    """:func:`require_finite` for the data alone."""
    return require_finite(span.low.new_zeros(()), span.peak()[None])


@guard("require_shape")
def require_shape(x: Tensor, shape: str) -> None:
    """Raise unless ``x`` has this shape."""
    if str(list(x.shape)) != shape:
        raise ValueError(f"this program was traced for {shape}, got {list(x.shape)}")


def from_numpy(array: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
    """A tensor of any numeric array: read-only, reversed and big-endian ones too."""
    if array.dtype.kind not in "iufc":
        raise TypeError(f"expected an array of numbers, got {array.dtype}")
    usable = np.require(array, array.dtype.newbyteorder("="), ["C", "W", "A", "E"])
    x = torch.from_numpy(usable.copy() if min(usable.strides, default=0) < 0 else usable)
    return x.to(_within_reach(x.dtype, torch.device(device))).to(device)
