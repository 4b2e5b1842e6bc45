"""Custom operators: how code that tracing cannot enter takes part in ``torch.compile``."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

F = TypeVar("F", bound=Callable[..., Any])


def holds_no_data(x: Tensor) -> bool:
    """Whether ``x`` only stands for a tensor, as it does while a program is traced."""
    return torch.compiler.is_compiling() or isinstance(x, FakeTensor) or x.is_meta


def opaque(name: str, fake: Callable[..., Any]) -> Callable[[F], F]:
    """Register a function as the operator ``torchbm3d::name``, with ``fake`` giving its shapes.

    Real tensors call the function itself: an operator's first call imports the whole compiler.
    """

    def register(function: F) -> F:
        qualified = f"torchbm3d::{name}"
        torch.library.define(qualified, torch.library.infer_schema(function, mutates_args=()))
        torch.library.impl(qualified, "default", function)
        torch.library.register_fake(qualified, fake)
        operator = getattr(torch.ops.torchbm3d, name)

        @functools.wraps(function)
        def call(x: Tensor, *arguments: Any) -> Any:
            return (operator if holds_no_data(x) else function)(x, *arguments)

        return cast(F, call)

    return register
