"""Kernels that are compiled once for each set of constants, and cached on disk.

A kernel's first argument, ``c``, holds its constants. They are part of its type, so loops over
them unroll and branches on them vanish. Arrays arrive as bare pointers: the launchers check every
shape, and the kernels check nothing.
"""

import contextlib
import functools
import hashlib
import operator
import types as python_types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, ir, types
from numba.core.imputils import lower_getattr_generic
from numba.core.pythonapi import NativeValue, unbox
from numba.core.rewrites import Rewrite, register_rewrite
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, models, register_model, type_callable

F = TypeVar("F", bound=Callable[..., Any])
# Inside a kernel: its constants, and a pointer that can be indexed and added to.
Constants = Any
Pointer = Any

_jit: Any = functools.partial(numba.njit, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
_VALUES: dict[str, Any] = {}


class Static(types.Dummy):
    """The type of a value that is known at compile time. Only its digest reaches the cache."""

    @classmethod
    def of(cls, value: Any) -> "Static":
        name = hashlib.sha256(_describe(value).encode()).hexdigest()[:20]
        _VALUES[name] = value
        return cast(Static, cls(name))

    @property
    def value(self) -> Any:
        return _VALUES[self.name]


def _describe(value: Any) -> str:
    if isinstance(value, dict):
        return repr({name: _describe(item) for name, item in value.items()})
    if isinstance(value, np.ndarray):
        return f"{value.shape}{(value.round(12) + 0.0).tobytes().hex()}"
    return repr(value)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Static

    def generic_resolve(self, owner: Static, name: str) -> Any:  # type: ignore[override]
        value = owner.value[name]
        return numba.typeof(value) if isinstance(value, int | float) else Static.of(value)


@lower_getattr_generic(Static)
def _field(context: Any, builder: Any, owner: Static, _: Any, name: str) -> Any:
    value = owner.value[name]
    if isinstance(value, int | float):
        return context.get_constant(numba.typeof(value), value)
    return context.get_dummy_value()


@register_rewrite("before-inference")
class _Switches(Rewrite):
    """Turn ``c.flag`` into a constant early, so that a branch not taken is never compiled."""

    def __init__(self, state: Any) -> None:
        self.constants: Any = next((a.value for a in state.args[:1] if isinstance(a, Static)), {})

    def match(self, _: Any, block: Any, *__: Any) -> bool:
        self.block = block
        self.reads = [
            line
            for line in (block.find_insts(ir.Assign) if self.constants else ())
            if getattr(line.value, "op", None) == "getattr"
            and line.value.value.name == "c"
            and isinstance(self.constants.get(line.value.attr), bool)
        ]
        return bool(self.reads)

    def apply(self) -> Any:
        for line in self.reads:
            line.value = ir.Const(self.constants[line.value.attr], line.loc)
        return self.block


class Address(types.CPointer):
    """A pointer to the data of the NumPy array that Python passes."""


register_model(Static)(models.OpaqueModel)
register_model(Address)(models.PointerModel)
unbox(Static)(lambda _, value, c: NativeValue(c.context.get_dummy_value()))


@unbox(Address)
def _unbox_address(kind: Address, value: Any, c: Any) -> NativeValue:
    # PyArray_DATA: the first field after the object's header.
    field = c.context.get_value_type(kind).as_pointer()
    return NativeValue(
        c.builder.load(cgutils.pointer_add(c.builder, value, object.__basicsize__, field))
    )


def _type_advance(_: Any) -> Any:
    return lambda p, n: p if isinstance(p, Address) and isinstance(n, types.Integer) else None


def _advance(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [context.cast(builder, args[1], signature.args[1], types.intp)])


for _operator in (operator.add, operator.iadd):
    type_callable(_operator)(_type_advance)
    lower_builtin(_operator, Address, types.Integer)(_advance)


def inline(function: F) -> F:
    """A named part of a kernel."""
    return cast(F, _jit(function, forceinline=True, no_cpython_wrapper=True))


@functools.cache
def _sources() -> bytes:
    # Numba only notices changes to a kernel's own file, not to the parts that it inlines.
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


class Kernel:
    """``function`` for one set of constants. Calls release the GIL."""

    def __init__(self, function: Callable[..., None], **constants: Any) -> None:
        self.function, self.constants = function, constants
        self.compiled: Callable[..., None] | None = None

    def __call__(self, *arguments: Any) -> None:
        """Run on C-contiguous arrays, numbers and tuples of integers."""
        if self.compiled is None:
            self.compiled = _compile(
                self.function, tuple(map(_type_of, arguments)), Static.of(self.constants)
            )
        self.compiled(None, *arguments)


def _type_of(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return Address(numba.from_dtype(argument.dtype))
    return numba.typeof(argument)


@functools.cache
def _compile(function: Any, arguments: tuple[Any, ...], constants: Static) -> Callable[..., None]:
    # A name of its own gives each variant its own cache file, so processes cannot mix them up.
    variant = hashlib.sha256(_sources() + repr((constants, arguments)).encode()).hexdigest()[:16]
    clone = python_types.FunctionType(function.__code__, function.__globals__)
    clone.__qualname__ = f"{function.__name__}_{variant}"
    signature = (constants, *arguments)
    # Numba raises the first where it finds no folder to write to, the second on a full disk.
    with contextlib.suppress(RuntimeError, OSError):
        return _entry_point(clone, signature, cache=True)
    return _entry_point(clone, signature, cache=False)


def _entry_point(function: Any, signature: tuple[Any, ...], cache: bool) -> Callable[..., None]:
    dispatcher = _jit(function, nogil=True, cache=cache)
    # Before it looks in the cache, compile() spends a second loading the whole compiler.
    load = getattr(dispatcher._cache, "_load_overload", None)
    cached = load(signature, dispatcher.targetctx) if load else None
    _KEPT.append(cached or dispatcher)
    return cast(
        Callable[..., None], cached.entry_point if cached else dispatcher.compile(signature)
    )


_KEPT: list[Any] = []  # machine code lives as long as its owner
