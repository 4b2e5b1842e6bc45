"""Constants and matrix products that keep their precision whatever the caller has set."""

import functools
import itertools
import operator
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .private_torch import constant_when_compiled, is_fake, outside_modes


def _placed(array: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    real = torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32
    with outside_modes():
        values = torch.tensor(np.ascontiguousarray(array))
        return values.to(real.to_complex() if values.is_complex() else real).to(device)


def table(make: Callable[..., np.ndarray]) -> Callable[..., Tensor]:
    """Turn ``make(*settings)`` into ``get(like, *settings)``: its result, once for each device."""

    @functools.lru_cache(256)
    def cached(dtype: torch.dtype, device: torch.device, *settings: Any) -> Tensor:
        return _placed(make(*settings), dtype, device)

    @constant_when_compiled
    def fetch(dtype: torch.dtype, device: torch.device, *settings: Any) -> tuple[Tensor]:
        sizes = [int(s) if isinstance(s, Tensor) else s for s in settings]  # as jit.trace gives
        return (cached(dtype, device, *sizes),)  # bare tensors would all get one name in a graph

    def get(like: Tensor, *settings: Any) -> Tensor:
        if not is_fake(like):
            return fetch(like.dtype, like.device, *settings)[0]
        from torch.fx.experimental.proxy_tensor import get_proxy_mode

        # A fake tensor's device need not exist, and only a trace has any use for the values.
        values = fetch(like.dtype, torch.device("cpu"), *settings)[0]
        if get_proxy_mode():
            return like.new_tensor(values.tolist(), dtype=values.dtype)
        return like.new_empty(values.shape, dtype=values.dtype)

    return get


@table
def number(value: float) -> np.ndarray:
    """``number(like, value)``: as a tensor, which need not be made anew in every call."""
    return np.array([value])


def look_up(values: Tensor, x: Tensor, reach: float) -> Tensor:
    """The function that has these values at even steps from 0 to ``reach``, and is flat beyond."""
    last = values.shape[0] - 1
    place = (x * (last / reach)).nan_to_num().clamp(0, last - 0.01)
    below = place.long()
    return torch.lerp(values[below], values[below + 1], place - below)


def unpack(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """The array of a :class:`Constant`, from its ``packed``."""
    return np.frombuffer(data, dtype).reshape(shape)


_unpacked = table(unpack)
# Kept for as long as their Constant, since a captured CUDA graph reads them; never sent with it.
_COPIES: "weakref.WeakKeyDictionary[Constant, dict[Any, Tensor]]" = weakref.WeakKeyDictionary()


class Constant(nn.Module):
    """A derived table. It is held as bytes, so no cast, move or average of buffers can alter it."""

    def __init__(self, array: np.ndarray) -> None:
        super().__init__()
        self.complex, self.shape = bool(np.iscomplexobj(array)), array.shape
        dtype = "<c16" if self.complex else "<f8"
        self.packed = (array.astype(dtype, copy=False).tobytes(), dtype, self.shape)

    @property
    def array(self) -> np.ndarray:
        """The table, read-only and in double precision."""
        return unpack(*self.packed)

    def like(self, x: Tensor) -> Tensor:
        """The table on the device of ``x``, in its precision."""
        if torch.compiler.is_compiling() or is_fake(x):
            return _unpacked(x, *self.packed)
        copies, key = _COPIES.setdefault(self, {}), (x.dtype, x.device)
        if key not in copies:
            copies[key] = _placed(self.array, *key)
        return copies[key]


def positive(x: Tensor) -> Tensor:
    """``x``, but at least the smallest normal number: fit to divide by at any scale."""
    return x.clamp_min(torch.finfo(x.dtype).tiny)


@constant_when_compiled
def _products_are_rounded(device: str, kind: str) -> bool:
    cuda = torch.backends.cudnn if kind == "conv" else torch.backends.cuda
    backend = cuda if device == "cuda" else torch.backends.mkldnn
    return getattr(backend, kind).fp32_precision in ("tf32", "bf16")


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` in nearly full float32 precision, even where TF32 is switched on.

    The switch is global, so flipping it would race with other threads. Instead each factor is
    split into a head that TF32 holds exactly and a small remainder.
    """
    if a.is_complex() != b.is_complex():
        a, b = a + 0j, b + 0j
    return _precise(operator.matmul, a, b, "matmul")


def linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A linear layer, as precise as :func:`matmul`."""
    return _precise(F.linear, x, weight, "matmul", bias)


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None = None, up: bool = False) -> Tensor:
    """A layer's convolution of (N, C, H, W), as precise as :func:`matmul`.

    An odd kernel keeps the size. An even one divides it by its side, or with ``up`` multiplies it.
    """
    side = int(weight.shape[-1])
    stride, padding = (1, side // 2) if side % 2 else (side, 0)

    def product(x: Tensor, weight: Tensor, bias: "Tensor | None" = None) -> Tensor:
        layer = F.conv_transpose2d if up else F.conv2d
        return layer(x, weight, bias, stride=stride, padding=padding)

    # Torch has two ways on a CPU, and the bits of only one are the same on any number of threads.
    # That one is for float32 and kernels of several taps, and skips a small image that comes alone.
    if side == 1 or (x.is_cpu and x.dtype == torch.float64 and not up):
        y = _tap_by_tap(F.pad(x, (padding,) * 4) if padding else x, weight, stride)
        return (y if bias is None else y.add_(bias)).movedim(-1, 1)
    if x.is_cpu and x.shape[0] == 1 and x.numel() <= 1 << 15:
        return _precise(product, torch.cat([x, x]), weight, "conv", bias)[:1]
    return _precise(product, x, weight, "conv", bias)


def _tap_by_tap(x: Tensor, weight: Tensor, stride: int) -> Tensor:
    """A convolution without padding, as (N, H, W, C), by sums too short to be split up."""
    side = int(weight.shape[-1])
    windows, total = x.unfold(2, side, stride).unfold(3, side, stride).movedim(1, 3), None
    for i, j in itertools.product(range(side), repeat=2):
        pixels = _whole_blocks(windows[..., i, j].flatten(0, 2), 4)
        term = matmul(pixels, _whole_blocks(weight[..., i, j], 16).T)
        total = term if total is None else total.add_(term)
    assert total is not None
    batch, height, width = windows.shape[:3]
    return total[: batch * height * width, : weight.shape[0]].unflatten(0, (batch, height, width))


def _whole_blocks(matrix: Tensor, rows: int) -> Tensor:
    """With rows of zeros added. On AMD's CPUs, the threads decide how a partial block rounds."""
    missing = -matrix.shape[0] % rows
    return (F.pad(matrix, (0, 0, 0, missing)) if missing else matrix).contiguous()


def _precise(product: Callable[..., Tensor], a: Tensor, b: Tensor, kind: str, *rest: Any) -> Tensor:
    single = a.dtype in (torch.float32, torch.complex64)
    if not single or not _products_are_rounded(a.device.type, kind):
        return product(a, b, *rest)
    head_a, head_b = _head(a), _head(b)
    return product(head_a, head_b, *rest) + (product(a - head_a, b) + product(head_a, b - head_b))


def _head(x: Tensor) -> Tensor:
    if x.is_complex():
        return torch.complex(_head(x.real), _head(x.imag))
    return x.detach().bfloat16().float()
