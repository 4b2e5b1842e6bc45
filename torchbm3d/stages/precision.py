"""Constants and matrix products that keep their precision whatever the caller has set."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor
from torch.utils._python_dispatch import _disable_current_modes

F = TypeVar("F", bound=Callable[..., Any])


def constant_when_compiled(function: F) -> F:
    """``torch.compiler.assume_constant_result``, without the seconds that it takes to import."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@contextlib.contextmanager
def outside_modes() -> Iterator[None]:
    """Make real, ordinary CPU tensors, fit to be cached, whatever modes the caller is in."""
    with _disable_current_modes(), torch.inference_mode(False), torch.device("cpu"):
        yield


class Constant(nn.Module):
    """A derived table that follows ``.to(device)`` but is not rounded by ``.half()``.

    Its buffers hold the bits as integers, which casts leave alone and every device accepts.
    """

    single: Tensor
    double_: Tensor

    def __init__(self, array: np.ndarray) -> None:
        super().__init__()
        self.complex = bool(np.iscomplexobj(array))
        self.array = np.array(array, np.complex128 if self.complex else np.float64, order="C")
        parts = self.array.view(np.float64)
        single = parts.astype(np.float32).view(np.int32)
        self.register_buffer("single", torch.tensor(single), persistent=False)
        self.register_buffer("double_", torch.tensor(parts.view(np.int64)), persistent=False)

    def like(self, x: Tensor) -> Tensor:
        """The table on the device of ``x``, in its precision."""
        if x.dtype in (torch.float64, torch.complex128):
            table = self.double_.to(x.device).view(torch.float64)
        else:
            table = self.single.to(x.device).view(torch.float32)
        return torch.view_as_complex(table.unflatten(-1, (-1, 2))) if self.complex else table


def table(make: Callable[..., np.ndarray]) -> Callable[..., Tensor]:
    """Turn ``make(*settings)`` into ``get(like, *settings)``: its result, once for each device."""

    @functools.lru_cache(256)
    def cached(dtype: torch.dtype, device: torch.device, *settings: Any) -> Tensor:
        with outside_modes():
            return torch.tensor(np.ascontiguousarray(make(*settings)), dtype=dtype).to(device)

    @constant_when_compiled
    def fetch(dtype: torch.dtype, device: torch.device, *settings: Any) -> Tensor:
        return cached(dtype, device, *settings)

    def get(like: Tensor, *settings: Any) -> Tensor:
        if torch.compiler.is_compiling() or not isinstance(like, FakeTensor):
            return fetch(like.dtype, like.device, *settings)
        from torch.fx.experimental.proxy_tensor import get_proxy_mode

        # A fake tensor's device need not exist, and only a trace has any use for the values.
        values = fetch(like.dtype, torch.device("cpu"), *settings)
        return (
            like.new_tensor(values.tolist()) if get_proxy_mode() else like.new_empty(values.shape)
        )

    return get


def positive(x: Tensor) -> Tensor:
    """``x``, but at least the smallest normal number: fit to divide by at any scale."""
    return x.clamp_min(torch.finfo(x.dtype).tiny)


class Stage(nn.Module):
    """A module that prints the attributes named in ``settings``, and not its constants."""

    settings: tuple[str, ...] = ()

    def extra_repr(self) -> str:
        values = ((name, getattr(self, name)) for name in self.settings)
        return ", ".join(
            f"{name}={value.tolist() if isinstance(value, Tensor) else value!r}"
            for name, value in values
            if value is not None
        )

    def __repr__(self) -> str:
        if all(isinstance(child, Constant) for child in self.children()):
            return f"{type(self).__name__}({self.extra_repr()})"
        return str(super().__repr__())


@constant_when_compiled
def _products_are_rounded(device: str) -> bool:
    backend = torch.backends.cuda if device == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision in ("tf32", "bf16")


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` in nearly full float32 precision, even where TF32 is switched on.

    The switch is global, so flipping it would race with other threads. Instead each factor is
    split into a head that TF32 holds exactly and a small remainder.
    """
    if a.is_complex() != b.is_complex():
        a, b = a + 0j, b + 0j
    if a.dtype not in (torch.float32, torch.complex64) or not _products_are_rounded(a.device.type):
        return a @ b
    head_a, head_b = _head(a), _head(b)
    return head_a @ head_b + ((a - head_a) @ b + head_a @ (b - head_b))


def _head(x: Tensor) -> Tensor:
    if x.is_complex():
        return torch.complex(_head(x.real), _head(x.imag))
    return x.detach().bfloat16().float()
