"""How code behaves when torch records or transforms it, and does not simply run it."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, cast

import torch
from torch import Tensor

from .private_torch import F, constant_when_compiled, is_fake, is_recorded, is_transformed

_MAY_WAIT = ContextVar("may_wait", default=False)
_SAID: set[str] = set()


def is_traced(x: Tensor) -> bool:
    """Whether the values of ``x`` cannot be read, or would be baked into a recorded program."""
    if torch.compiler.is_compiling():
        return True
    return is_fake(x) or x.is_meta or is_recorded() or is_transformed()


def can_branch(x: Tensor) -> bool:
    """Whether a branch on the values of ``x`` is safe, and stalls no accelerator unasked."""
    return not is_traced(x) and (x.is_cpu or _MAY_WAIT.get())


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Lets code wait for an accelerator, to skip the work that its values make idle."""
    token = _MAY_WAIT.set(True)
    try:
        yield
    finally:
        _MAY_WAIT.reset(token)


def needs_gradient(tensors: Iterable[Tensor | None]) -> bool:
    """Whether autograd has to record what is done with these."""
    if not torch.is_grad_enabled():
        return False
    for x in tensors:
        while x is not None:
            if x.requires_grad:
                return True
            # vmap's wrapper hides what the tensor inside it requires.
            wrapped = not torch.compiler.is_compiling() and is_transformed()
            inner = torch.func.debug_unwrap(x, recurse=False) if wrapped else x
            x = None if inner is x else inner
    return False


def opaque(name: str, fake: Callable[..., Any]) -> Callable[[F], F]:
    """Register a function as the operator ``torchbm3d::name``, with ``fake`` giving its shapes.

    Only a traced call goes through the operator, whose first use imports the whole compiler.
    """

    def register(function: F) -> F:
        schema = torch.library.infer_schema(function, mutates_args=())
        operator = _define(name, schema, function, fake)

        @functools.wraps(function)
        def call(x: Tensor, *arguments: Any) -> Any:
            return (operator if is_traced(x) else function)(x, *arguments)

        return cast(F, call)

    return register


def guard(name: str) -> Callable[[Callable[..., Any]], Callable[..., Tensor | int]]:
    """:func:`opaque`, for a function that raises or warns. A call gives a factor of 1.

    A traced program keeps the check only if that factor is used.
    """

    def register(check: Callable[..., Any]) -> Callable[..., Tensor | int]:
        def with_factor(x: Tensor, *arguments: Any) -> Tensor:
            check(x, *arguments)
            return x.new_ones(())

        schema = torch.library.infer_schema(check, mutates_args=()).replace("-> ()", "-> Tensor")
        operator = _define(name, schema, with_factor, lambda x, *_: x.new_empty(()))
        return lambda x, *rest: operator(x, *rest) if is_traced(x) else check(x, *rest) or 1

    return register


def _define(name: str, schema: str, function: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    qualified = f"torchbm3d::{name}"
    # Each waits for the device or fills a cache, at least on its first call.
    torch.library.define(qualified, schema, tags=(torch.Tag.cudagraph_unsafe,))
    torch.library.impl(qualified, "default", function)
    torch.library.register_fake(qualified, fake)
    operator = getattr(torch.ops.torchbm3d, name)
    torch.library.register_vmap(qualified, functools.partial(_one_by_one, operator))
    return operator


@constant_when_compiled
def warn_once(message: str) -> None:
    """Once in a process, and without a break in a compiled graph."""
    if message not in _SAID:
        _SAID.add(message)
        warnings.warn(message, stacklevel=2)


def _one_by_one(operator: Any, info: Any, axes: Any, *arguments: Any) -> tuple[Any, Any]:
    def pick(value: Any, axis: Any, i: int) -> Any:
        if isinstance(axis, list | tuple):
            return [pick(*pair, i) for pair in zip(value, axis, strict=True)]
        return value if axis is None else value.select(axis, i)

    results = [operator(*pick(arguments, axes, i)) for i in range(info.batch_size)]
    if isinstance(results[0], Tensor):
        return torch.stack(results), 0
    return type(results[0])(map(torch.stack, zip(*results, strict=True))), 0


def static(value: Any) -> Any:
    """As plain tuples and numbers, the only constants that ``torch.compile`` passes on whole."""
    if isinstance(value, tuple):
        return tuple([static(part) for part in value])
    if type(value) is float and torch.compiler.is_compiling():  # it may have become a symbol
        return torch.fx.experimental.symbolic_shapes.guard_scalar(value)
    return value
