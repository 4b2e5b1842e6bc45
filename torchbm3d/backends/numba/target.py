"""The CPU that machine code is made for. Numba's environment variables can name another."""

import contextlib
import os

from llvmlite import binding

if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
    raise ImportError("NUMBA_DISABLE_JIT is set")


binding.check_jit_execution()  # a system can forbid code that is made at run time

_ARM = "aarch64", "arm64"


def _features(cpu: str) -> str:
    with contextlib.suppress(RuntimeError):  # on some hosts, LLVM finds none
        return "" if cpu == "generic" else str(binding.get_host_cpu_features().flatten())
    return ""


def registers(triple: str, features: str) -> tuple[int, int]:
    """How many vector registers there are, and the bytes of each."""
    if triple.startswith(_ARM):  # all have NEON, which LLVM omits on Apple's
        return 32, 16
    named = features.split(",")
    return (32, 64) if "+avx512f" in named else (16, 32 if {"+avx", "+avx2"} & {*named} else 16)


TRIPLE = binding.get_process_triple()
CPU = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
FEATURES = os.environ.get("NUMBA_CPU_FEATURES", _features(CPU))
ARM = TRIPLE.startswith(_ARM)
REGISTERS, VECTOR_BYTES = registers(TRIPLE, FEATURES)
