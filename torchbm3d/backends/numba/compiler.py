"""Kernels that are compiled once for each set of constants.

A kernel's first argument, ``c``, holds its constants, so branches on them vanish. Two queues of
jobs follow, which ``threads.py`` describes. Arrays arrive as bare pointers: every shape is checked
beforehand, and the kernels check nothing.
"""

import functools
import hashlib
import itertools
import logging
import sys
import threading
import types
from collections.abc import Callable
from pathlib import Path
from struct import Struct
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding, ir

from ..interface import as_kernel_error
from . import cache
from .target import CPU, FEATURES, TRIPLE
from .translation import inline
from .values import ADDRESS, FLOATS, INT, Address, Value, across, code

# Of every kernel: its packed arguments, the number of the thread, its queue and the one before.
SIGNATURE = ir.FunctionType(ir.VoidType(), [ADDRESS, INT, ADDRESS, ADDRESS])
_COMPILING = threading.Lock()


class PerThread(NamedTuple):
    """An argument of which each thread gets its own row."""

    rows: np.ndarray
    stride: int


class Kernel:
    """``function`` for one set of constants, and the types of the first arguments that it gets."""

    def __init__(self, function: Callable[..., None], **constants: Any) -> None:
        self.function, self.constants, self.address = function, constants, 0

    def pack(self, arguments: tuple[Any, ...]) -> bytes:
        """C-contiguous arrays, numbers and tuples of those. The caller keeps the arrays alive."""
        if not self.address:
            with as_kernel_error(), _COMPILING:
                kinds = across(_kind, arguments)
                self.packer = _packer(kinds)
                self.address = _load(self.function, self.constants, kinds)
        return self.packer(arguments)


def _kind(argument: Any) -> str:
    if isinstance(argument, np.ndarray):
        return argument.dtype.name
    return "d" if isinstance(argument, float) else "q"


def _packer(kinds: Any) -> Any:
    """A word for each leaf. Walking the tuples anew would take a twentieth of a small call."""

    def leaves(kind: Any, path: str) -> list[tuple[str, str]]:
        if isinstance(kind, tuple):
            return [leaf for i, part in enumerate(kind) for leaf in leaves(part, f"{path}[{i}]")]
        return [(kind, path) if kind in "dq" else ("Q", f"id({path})")]

    formats, paths = zip(*leaves(kinds, "x"), strict=True)
    return eval(f"lambda x: pack({','.join(paths)})", {"pack": Struct("".join(formats)).pack})


def translate(function: Callable[..., None], constants: dict[str, Any], kinds: Any) -> str:
    """A kernel in LLVM's language."""
    kernel = ir.Function(ir.Module(), SIGNATURE, "kernel")
    kernel.attributes.add("nounwind")
    kernel.attributes.alignstack = 64  # or a spilled vector may straddle two cache lines
    b = code.builder = ir.IRBuilder(kernel.append_basic_block())
    (words, thread, *queues), places = kernel.args, itertools.count()

    def unpack(kind: Any) -> Any:
        if isinstance(kind, PerThread):
            return unpack(kind.rows) + Value(thread) * unpack(kind.stride)
        if isinstance(kind, tuple):
            return getattr(kind, "_make", tuple)(map(unpack, kind))
        word = Address(words, FLOATS[8] if kind == "d" else INT)[next(places)]
        if kind in "dq":
            return word
        # PyArray_DATA: the first field after the object's header.
        field, dtype = b.inttoptr((word + object.__basicsize__).ir, ADDRESS), np.dtype(kind)
        element = FLOATS[dtype.itemsize] if dtype.kind == "f" else ir.IntType(8 * dtype.itemsize)
        return Address(b.load(field, typ=ADDRESS), element)

    inline(function)(_named(constants), *(Address(queue, INT) for queue in queues), *unpack(kinds))
    b.ret_void()
    return str(kernel.module)


def _named(value: Any) -> Any:
    if isinstance(value, dict):
        return types.SimpleNamespace(**{name: _named(item) for name, item in value.items()})
    return value


def target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target, reloc = binding.Target.from_triple(TRIPLE), "static" if "x86" in TRIPLE else "default"
    return target.create_target_machine(CPU, FEATURES, 3, reloc, jit=True)


def optimised(text: str, machine: Any) -> Any:
    """The module, from which this machine can emit its code."""
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    tuning.loop_unrolling = tuning.loop_interleaving = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return module


_ENGINES: dict[str, Any] = {}  # machine code lives as long as its engine


def _load(function: Callable[..., None], constants: dict[str, Any], kinds: Any) -> int:
    """The address of a kernel's machine code."""
    variant = hashlib.sha256(_environment() + repr((_describe(constants), kinds)).encode())
    name = f"{function.__name__}_{CPU}_{variant.hexdigest()[:24]}.kernel"
    if name not in _ENGINES:
        machine = target_machine()
        if (data := cache.read(name)) is None:
            logging.getLogger("torchbm3d.compiling").info(function.__name__)
            data = machine.emit_object(optimised(translate(function, constants, kinds), machine))
            cache.write(name, data)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(data))
        engine.finalize_object()
        _ENGINES[name] = engine, data
    if not (address := _ENGINES[name][0].get_function_address("kernel")):
        raise RuntimeError(f"LLVM could not load {name}")
    return int(address)


def _describe(value: Any) -> str:
    if isinstance(value, dict):
        return repr({name: _describe(item) for name, item in value.items()})
    if isinstance(value, np.ndarray):
        return f"{value.shape}{(value.round(12) + 0.0).tobytes().hex()}"
    return repr(value)


@functools.cache
def _environment() -> bytes:
    """All else that machine code depends on."""
    folder, prefix = Path(__file__).parent, f"{__package__}."
    modules = sorted(item for item in sys.modules.copy().items() if item[0].startswith(prefix))
    # The numbers include the stages' constants, which the kernels import.
    numbers = [v for _, m in modules for v in vars(m).values() if isinstance(v, int | float)]
    files = [*sorted(folder.glob("*.py")), folder.parent / "butterflies.py"]
    sources = b"".join(file.read_bytes() for file in files)
    versions = llvmlite.__version__, object.__basicsize__
    return sources + repr((numbers, TRIPLE, FEATURES, versions)).encode()
