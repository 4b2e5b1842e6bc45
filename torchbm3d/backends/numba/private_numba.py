"""Every private name of Numba that the library uses: two types, a compiler and the cache."""

import hashlib
import logging
import operator
from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding
from numba import types
from numba.core import cgutils, codegen, compiler, ir
from numba.core.compiler_lock import global_compiler_lock
from numba.core.rewrites import Rewrite, register_rewrite
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)

_CONFIG = vars(numba.config)
if _CONFIG["DISABLE_JIT"]:
    raise ImportError("NUMBA_DISABLE_JIT is set")

# What the machine code is made for.
CPU = _CONFIG["CPU_NAME"] or binding.get_host_cpu_name()
FEATURES = _CONFIG["CPU_FEATURES"]
FEATURES = codegen.get_host_cpu_features() if FEATURES is None else FEATURES
COMPILING = global_compiler_lock

_VALUES: dict[str, Any] = {}
_KEPT: list[Any] = []  # machine code lives as long as its owner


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
    address = cgutils.pointer_add(c.builder, value, object.__basicsize__, field)
    return NativeValue(c.builder.load(address))


def _type_advance(_: Any) -> Any:
    return lambda p, n: p if isinstance(p, Address) and isinstance(n, types.Integer) else None


def _advance(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(args[0], [context.cast(builder, args[1], signature.args[1], types.intp)])


for _operator in (operator.add, operator.iadd):
    type_callable(_operator)(_type_advance)
    lower_builtin(_operator, Address, types.Integer)(_advance)


_Library: Any = codegen.JITCodeLibrary


class _Unfinished(_Library):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # which keeps a copy
        self._finalized = False
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class PartCompiler(compiler.Compiler):
    """Leaves a part of a kernel as it is lowered. It gets machine code only within its kernel."""

    def define_pipelines(self) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "part")
        return super().define_pipelines()


def entry_point(dispatcher: Any, signature: tuple[Any, ...]) -> Callable[..., None]:
    """The machine code for a signature, from the cache if that is sound."""
    # Before it looks in the cache, compile() spends a second loading the whole compiler.
    cache, cached = dispatcher._cache, None
    load = getattr(cache, "_load_overload", lambda *_: None)
    try:
        cached = load(signature, dispatcher.targetctx)
    except Exception:  # a damaged file fails in many ways
        cache.flush()
    _KEPT.append(cached or dispatcher)
    if not cached:
        logging.getLogger("torchbm3d.compiling").info(dispatcher.py_func.__name__)
    entry: Callable[..., None] = cached.entry_point if cached else dispatcher.compile(signature)
    return entry
