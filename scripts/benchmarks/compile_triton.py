"""Compile the Triton kernels of whole calls without a GPU, and count.

The counts are of instructions that warps issue, in millions, for a 512² image or a 64³ volume.
They are made for sm_80 and sm_90. The other targets show only what a kernel needs.
"""

import argparse
import collections
import contextlib
import importlib
import itertools
import math
import re
import subprocess
import tempfile
from unittest import mock

import sass
import torch
import torch.nn.functional as F
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchbm3d
from torchbm3d.evaluation.measuring import header, row

KINDS = {"Loads": "LDG LDS LDSM", "Barriers": "BAR", "Atomics": "RED REDG ATOM ATOMG ATOMS"}
PARAMETERS = {80: 0x160, 90: 0x210}  # where they start in the constant bank
POINTERS = {torch.float32: "*fp32", torch.int32: "*i32"}
SHARED = {75: 64, 80: 163, 86: 99, 90: 227, 120: 99}  # the KiB that a block can have


@contextlib.contextmanager
def recorded():
    """Launches are listed, and not run."""
    importlib.import_module("torchbm3d.backends.triton")
    found = []

    def record(kernel, *arguments, grid, warmup, **constants):
        found.append((kernel, math.prod(grid), arguments, constants))
        if kernel.__name__ == "match_kernel":  # VBM3D indexes with these in torch
            arguments[kernel.arg_names.index("position")].zero_()

    with mock.patch.object(triton.JITFunction, "run", record), triton.knobs.runtime.scope():
        triton.knobs.runtime.interpret = True  # which lets tensors on the CPU through
        yield found


class Calls(TorchDispatchMode):
    """Counts the operators that make a tensor, and not just a view."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.count += not function.is_view and isinstance(result, torch.Tensor | tuple | list)
        return result


def calls() -> None:
    """The table of BM3D's operator calls and launches."""
    header("Call", "Channels", "Operator calls", "Launches")
    model = torchbm3d.BM3D(backend="triton")
    for name, channels in itertools.product(("sigma", "blind, white", "blind, coarse"), (1, 3)):
        x = torch.randn(1, channels, 512, 512, generator=torch.manual_seed(0))
        x = 0.1 * (F.avg_pool2d(x, 3, 1, 1) if "coarse" in name else x) + torch.linspace(0, 1, 512)
        for _ in range(2):  # the first makes tables
            with recorded() as found, Calls() as operators:
                model(x, 0.1 if name == "sigma" else None)
        row(name, channels, operators.count, len(found))


def launches(name: str, uneven: bool, backward: bool, channels: int = 1) -> list[tuple]:
    """The kernel, the number of programs and the arguments of each launch in a call."""
    model = getattr(torchbm3d, name)(backend="triton", check_finite=False)
    shape = {"BM4D": (64, 64, 64), "VBM3D": (16, 128, 128)}.get(name, (512, 512))
    x = torch.rand(1, channels, *shape, requires_grad=backward)
    sigma = 0.1
    if uneven:  # as in a blind call
        lags = torch.ones(1, channels, *(1,) * model.ndim)
        sigma = torchbm3d.Noise(torch.full((1, channels), 0.1), lags=lags, places=x.detach())

    with recorded() as found:
        with torch.no_grad():
            model(x, sigma)
        if backward:
            forward = len(found)
            y = model(x, sigma)
            del found[forward:]  # the same kernels again
            y.sum().backward()
    return found


def measure(kernel, arguments: tuple, constants: dict, architecture: int) -> tuple[list, dict]:
    """Registers, bytes of spills and of shared memory; and the opcodes that one program issues."""
    options = {name: value for name, value in constants.items() if name.islower()}
    constants = {name: value for name, value in constants.items() if name.isupper()}
    signature, words, at = (
        dict.fromkeys(kernel.arg_names, "constexpr"),
        {},
        PARAMETERS.get(architecture, 0),
    )
    for parameter, value in zip(kernel.params, arguments, strict=False):
        kind = POINTERS[value.dtype] if torch.is_tensor(value) else parameter.annotation_type
        signature[parameter.name] = kind = kind or ("fp32" if isinstance(value, float) else "i32")
        if kind == "i32":
            words[at] = value
        at += 4 if kind in ("i32", "fp32") else at % 8 + 8
    source = ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32), options=options)
    with tempfile.NamedTemporaryFile() as cubin:
        cubin.write(compiled.asm["cubin"])
        cubin.flush()
        tools = triton.knobs.nvidia
        usage = subprocess.check_output([tools.cuobjdump.path, "-res-usage", cubin.name], text=True)
        command, issued = [tools.nvdisasm.path, "-c", cubin.name], {}
        if architecture in PARAMETERS:
            listing = subprocess.check_output(command, text=True, stderr=subprocess.PIPE)
            issued = sass.executed(listing, words)
    if (shared := compiled.metadata.shared) > 1024 * SHARED[architecture]:
        raise SystemExit(f"{kernel.__name__} needs {shared} shared bytes on sm_{architecture}")
    resources = [*map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()), shared]
    return resources, {opcode: n * compiled.metadata.num_warps for opcode, n in issued.items()}


def main() -> None:
    models = ["BM3D", "GaussianThresholdBM3D", "BM4D", "VBM3D"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=models, default=models)
    parser.add_argument("--blind", action="store_true", help="the kernels of calls without a sigma")
    parser.add_argument("--backward", action="store_true", help="those of the gradient too")
    parser.add_argument("--targets", nargs="+", type=int, choices=SHARED, default=PARAMETERS)
    parser.add_argument("--channels", type=int, default=1, help="3 for colour")
    parser.add_argument("--calls", action="store_true", help="count torch's operators instead")
    args = parser.parse_args()
    if args.calls:
        return calls()
    needs = "Registers", "Spilled", "Shared"
    header("Model", "Kernel", "Target", *needs, "Instructions", *KINDS, "Blocks")
    blank = [""] * (1 + len(KINDS))
    for name in args.only:
        launched = launches(name, args.blind, args.backward, args.channels)
        for architecture in args.targets:
            total = collections.Counter()
            for kernel, programs, arguments, constants in launched:
                resources, issued = measure(kernel, arguments, constants, architecture)
                counts = {"": sum(issued.values())}
                counts |= {
                    k: sum(issued.get(op, 0) for op in ops.split()) for k, ops in KINDS.items()
                }
                counts = {kind: n * programs / 1e6 for kind, n in counts.items() if issued}
                total.update(counts)
                label = kernel.__name__.removesuffix("_kernel")
                cells = *resources, *(counts.values() or blank), programs
                row(name, label, f"sm_{architecture}", *cells)
            row(name, "all", f"sm_{architecture}", "", "", "", *(total.values() or blank), "")


if __name__ == "__main__":
    main()
