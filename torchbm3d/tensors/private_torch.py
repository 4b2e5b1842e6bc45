"""Every private name of torch that the library uses, each behind a function that says what for."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import FakeTensor
from torch.nn.modules import module as modules
from torch.utils._python_dispatch import _disable_current_modes

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def constant_when_compiled(function: F) -> F:
    """``torch.compiler.assume_constant_result``, without the seconds that it takes to import."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@contextlib.contextmanager
def outside_modes() -> Iterator[None]:
    """Make real, ordinary CPU tensors, fit to be cached, whatever modes the caller is in."""
    with contextlib.ExitStack() as stack:
        if trace := torch._C._get_tracing_state():
            stack.callback(vars(torch._C)["_set_tracing_state"], trace)
            vars(torch._C)["_set_tracing_state"](None)
        stack.enter_context(torch.device("cpu"))
        with _disable_current_modes(), torch._C._DisableFuncTorch(), torch.inference_mode(False):
            yield


def is_fake(x: Tensor) -> bool:
    """Whether ``x`` belongs to a ``FakeTensorMode`` of the caller's."""
    return not torch.compiler.is_compiling() and isinstance(x, FakeTensor)


def is_transformed() -> bool:
    """Whether the call is within ``vmap``, ``grad`` or another transform of ``torch.func``."""
    return torch._C._are_functorch_transforms_active()


def is_batched_gradient(x: Tensor) -> bool:
    """Whether ``x`` stands for several, as in ``autograd.grad(is_grads_batched=True)``."""
    return bool(torch._C._functorch.is_legacy_batchedtensor(x))


def is_recorded() -> bool:
    """Whether ``torch.jit.trace`` or ``make_fx`` is recording the operators that run."""
    proxy = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY)
    return proxy is not None or torch.jit.is_tracing()


def has_tangents() -> bool:
    """Whether forward-mode differentiation is on."""
    return torch.autograd.forward_ad._current_level >= 0


def has_forward_hooks(module: nn.Module) -> bool:
    own = len(module._forward_hooks) + len(module._forward_pre_hooks)
    return own + len(modules._global_forward_hooks) + len(modules._global_forward_pre_hooks) > 0


def has_backward_hooks(module: nn.Module) -> bool:
    return len(module._backward_hooks) + len(module._backward_pre_hooks) > 0


def before_loading(prepare: Callable[[Any, dict[str, Any], str], None]) -> Callable[[T], T]:
    """For a module's class: ``load_state_dict`` first calls ``prepare(module, state, prefix)``.

    Torch's public hook belongs to an instance, so a module that was pickled earlier would lack it.
    """

    def load(module: nn.Module, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        prepare(module, state, prefix)
        nn.Module._load_from_state_dict(module, state, prefix, *rest)

    def install(kind: T) -> T:
        kind._load_from_state_dict = load  # type: ignore[attr-defined]
        return kind

    return install


def between_hooks(module: nn.Module, forward: Callable[..., Tensor], *args: Any) -> Tensor:
    """``forward(*args)`` in place of a call of the module, with its forward hooks around it."""
    before = [*modules._global_forward_pre_hooks.items(), *module._forward_pre_hooks.items()]
    for key, hook in before:
        named = key in module._forward_pre_hooks_with_kwargs
        args = (hook(module, args, {}) or [args])[0] if named else hook(module, args) or args
    y = forward(*args)
    for key, hook in [*modules._global_forward_hooks.items(), *module._forward_hooks.items()]:
        named = key in module._forward_hooks_with_kwargs
        named = named or key in modules._global_forward_hooks_with_kwargs
        changed = hook(module, args, {}, y) if named else hook(module, args, y)
        y = y if changed is None else changed
    return y
