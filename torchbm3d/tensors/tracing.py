"""How code behaves when torch records or transforms it, and does not simply run it."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, cast

import torch
from torch import Tensor

from .private_torch import F, is_fake, is_recorded, is_transformed


def is_traced(x: Tensor) -> bool:
    """Whether the values of ``x`` cannot be read, or would be baked into a recorded program."""
    if torch.compiler.is_compiling():
        return True
    return is_fake(x) or x.is_meta or is_recorded() or is_transformed()


def can_branch(x: Tensor) -> bool:
    """Whether a branch on the values of ``x`` is safe, and stalls no accelerator."""
    return x.is_cpu and not is_traced(x)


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
        qualified = f"torchbm3d::{name}"
        schema = torch.library.infer_schema(function, mutates_args=())
        # Each waits for the device or fills a cache, at least on its first call.
        torch.library.define(qualified, schema, tags=(torch.Tag.cudagraph_unsafe,))
        torch.library.impl(qualified, "default", function)
        torch.library.register_fake(qualified, fake)
        operator = getattr(torch.ops.torchbm3d, name)
        torch.library.register_vmap(qualified, functools.partial(_one_by_one, operator))

        @functools.wraps(function)
        def call(x: Tensor, *arguments: Any) -> Any:
            return (operator if is_traced(x) else function)(x, *arguments)

        return cast(F, call)

    return register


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
