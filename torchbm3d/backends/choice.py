"""The choice of a backend for a step, and the fallback of "auto" when its kernels fail."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import torch

from ..tensors.private_torch import constant_when_compiled
from ..tensors.tracing import static, warn_once
from .interface import KernelError, Kernels
from .specs import Adjoint, Filtering, Search

Backend = Literal["auto", "torch", "numba", "triton"]

Spec = Search | Filtering | Adjoint | Literal["conversion"]
Result = TypeVar("Result")

_WORKS: dict[tuple[str, torch.device, Spec], bool] = {}


def _name(backend: str, device: torch.device) -> str:
    usual = {"cpu": "numba", "cuda": "triton"}.get(device.type, "torch")
    return usual if backend == "auto" else backend


def obstacle(spec: Search | Filtering | str, backend: str, x: torch.Tensor) -> str | None:
    """Why no kernel serves this, if none does. A text in place of ``spec`` is such a reason."""
    name = _name(backend, x.device)
    if name == "torch" or isinstance(spec, str):
        return spec if isinstance(spec, str) else "it is the torch path"
    parts = (spec, ()) if isinstance(spec, Search) else (spec.search, spec[1:])
    parts = static(parts) if torch.compiler.is_compiling() else parts
    return _obstacle(name, x.device, x.dtype, *parts)


@constant_when_compiled
def _obstacle(name: str, device: torch.device, dtype: torch.dtype, *fields: Any) -> str | None:
    kernels, search = _load(name), Search(*fields[0])
    if isinstance(kernels, Exception):
        return f"it cannot be imported: {kernels}"
    reason = kernels.device_obstacle(device, dtype) or kernels.match_obstacle(search)
    return reason or (kernels.filter_obstacle(Filtering(search, *fields[1])) if fields[1] else None)


def converts(backend: str, x: torch.Tensor, mixed: int) -> bool:
    """Whether a kernel converts ``x``, with so many channels mixed."""
    name = _name(backend, x.device)
    if name == "torch" or isinstance(kernels := _load(name), Exception):
        return False
    return mixed in kernels.MIXED and not kernels.device_obstacle(x.device, x.dtype)


@constant_when_compiled
def warn_if_unserved(device: torch.device, dtype: torch.dtype) -> None:
    """Say once why "auto" has no kernel at all for a GPU, if it has none."""
    if _name("auto", device) != "triton" or isinstance(kernels := _load("triton"), Exception):
        return
    if reason := kernels.device_obstacle(device, dtype):
        warn_once(f"torchbm3d is slower on {device}, without its triton backend: {reason}")


def explain(spec: Search | Filtering | str, x: torch.Tensor) -> str:
    """The backend that "auto" has given to this, and why."""
    name = _name("auto", x.device)
    if name == "torch":
        return f"torch, since no kernels serve {x.device.type}"
    failed = not _WORKS.get((name, x.device, cast(Spec, spec)), True)
    if reason := "its kernels failed" if failed else obstacle(spec, "auto", x):
        return f"torch and not {name}, since {reason}"
    return f"{name}, which has kernels for it on {x.device.type}"


def any_failed() -> bool:
    """Whether "auto" has given up any kernel in this process."""
    return not all(_WORKS.copy().values())


def attempt(
    backend: str,
    spec: Spec,
    device: torch.device,
    work: Callable[[Any], Result],
    check: Callable[[Kernels], None] | None = None,
) -> Result | None:
    """``work(kernels)``. With "auto", None if the kernels for this ``spec`` fail, now or before.

    Triton's kernels have run on no GPU of ours, so "auto" calls ``check`` before it trusts them.
    """
    name = _name(backend, device)
    kernels, key = _load(name), (name, device, spec)
    assert not isinstance(kernels, Exception)
    if backend != "auto":
        return work(kernels)
    try:
        if name == "triton" and key not in _WORKS and check is not None:
            if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                return None  # the check waits for the device, which a capture forbids
            check(kernels)
        return work(kernels) if _WORKS.setdefault(key, True) else None
    except OverflowError as error:  # of this call alone
        warnings.warn(f"torchbm3d is slower without its {name} kernels: {error}", stacklevel=2)
        return None
    except KernelError as error:
        warned = any(other[:2] == key[:2] and not works for other, works in _WORKS.copy().items())
        _WORKS[key] = False
        if not warned:
            message = f"torchbm3d's {name} kernels failed on {device}, so it is slower: {error}"
            warnings.warn(message, stacklevel=2)
        return None


@functools.cache
def _load(name: str) -> Kernels | Exception:
    try:
        return cast(Kernels, importlib.import_module(f".{name}", __package__))
    except Exception as error:  # a version that has changed within fails in many ways
        warnings.warn(f"{name} is not available, so torchbm3d is slower: {error}", stacklevel=2)
        return error
