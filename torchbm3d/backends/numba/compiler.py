"""Kernels that are compiled once for each set of constants, and cached on disk.

A kernel's first argument, ``c``, holds its constants. They are part of its type, so loops over
them unroll and branches on them vanish. Arrays arrive as bare pointers: every shape is checked
beforehand, and the kernels check nothing.
"""

import contextlib
import functools
import hashlib
import sys
import types as python_types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from ..interface import as_kernel_error
from .private_numba import COMPILING, CPU, FEATURES, Address, PartCompiler, Static, entry_point

F = TypeVar("F", bound=Callable[..., Any])
# Inside a kernel: its constants, and a pointer that can be indexed and added to.
Constants = Any
Pointer = Any

_jit: Any = functools.partial(numba.njit, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)


def inline(function: F) -> F:
    """A named part of a kernel."""
    inlined = _jit(function, forceinline=True, no_cpython_wrapper=True, pipeline_class=PartCompiler)
    return cast(F, inlined)


@functools.cache
def _environment() -> bytes:
    """All that machine code depends on, where Numba notices only the kernel's own file."""
    folder, prefix = Path(__file__).parent, f"{__package__}."
    modules = sorted(item for item in sys.modules.copy().items() if item[0].startswith(prefix))
    # The numbers include the stages' constants, which the kernels import.
    numbers = [v for _, m in modules for v in vars(m).values() if isinstance(v, int | float)]
    files = [*sorted(folder.glob("*.py")), folder.parent / "butterflies.py"]
    sources = b"".join(file.read_bytes() for file in files)
    return sources + repr((numbers, FEATURES, numba.__version__)).encode()


class Kernel:
    """``function`` for one set of constants. Calls release the GIL."""

    def __init__(self, function: Callable[..., None], **constants: Any) -> None:
        self.function, self.constants = function, constants
        self.compiled: Callable[..., None] | None = None

    def __call__(self, *arguments: Any) -> None:
        """Run on C-contiguous arrays, numbers and tuples of those."""
        if self.compiled is None:
            with as_kernel_error(), COMPILING:
                kinds = tuple(map(_type_of, arguments))
                self.compiled = _compile(self.function, kinds, Static.of(self.constants))
        self.compiled(None, *arguments)


def _type_of(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return Address(numba.from_dtype(argument.dtype))
    if isinstance(argument, tuple):
        return numba.types.BaseTuple.from_types([*map(_type_of, argument)], type(argument))
    return numba.typeof(argument)


@functools.cache
def _compile(function: Any, arguments: tuple[Any, ...], constants: Static) -> Callable[..., None]:
    # A name of its own gives each variant its own cache file, so processes cannot mix them up.
    variant = hashlib.sha256(_environment() + repr((constants, arguments)).encode()).hexdigest()
    clone = python_types.FunctionType(function.__code__, function.__globals__)
    clone.__qualname__ = f"{function.__name__}_{CPU}_{variant[:16]}"
    signature = (constants, *arguments)
    dispatcher = _jit(clone, nogil=True)
    # Numba raises the first where it finds no folder to write to, the second on a full disk.
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher.enable_caching()
        return entry_point(dispatcher, signature)
    if dispatcher.signatures:  # only the saving failed
        return cast(Callable[..., None], dispatcher.compile(signature))
    return entry_point(_jit(clone, nogil=True), signature)
