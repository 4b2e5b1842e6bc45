"""Compile the CPU's kernels for another kind of CPU, and count what their inner loops hold.

A spill is a vector that is stored because the registers are full, or loaded back.
"""

import argparse
import os
import re
from unittest import mock

import torch
from llvmlite import binding

import torchbm3d
from torchbm3d.evaluation.measuring import header, row

TARGETS = {
    "avx2": ("x86_64-unknown-linux-gnu", "haswell", "+avx,+avx2"),
    "avx512": ("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx,+avx512f"),
    "apple": ("arm64-apple-darwin", "apple-m1", ""),
    "graviton": ("aarch64-unknown-linux-gnu", "neoverse-n1", ""),
}
VECTOR_SPILL = re.compile(r"(?:16|32|64)-byte (?:Folded )?(?:Spill|Reload)")
SCALAR_FLOAT = re.compile(r"(?m)^\t(?:v\w*(?:add|sub|mul|div)\w*ss|f(?:m?add|m?sub|mul|div)\ts)")


def inner_loops(assembly: str) -> list[str]:
    """The instructions of each loop that has no other in it."""
    loops: dict[str, str] = {}
    for block in re.split(r"(?m)^(?=\.?LBB|\S+ %bb\.)", assembly):
        if "Inner Loop Header" in block:
            loops[re.search(r"BB\d+_\d+", block)[0]] = block
        elif (inside := re.search(r"in Loop: Header=(\w+)", block)) and inside[1] in loops:
            loops[inside[1]] += block
    return ["".join(re.findall(r"(?m)^\t[a-z].*\n", loop)) for loop in loops.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--model", default="BM3D", choices=["BM3D", "GBM3D", "BM4D"])
    parser.add_argument("--show", action="store_true", help="print the loops too")
    args = parser.parse_args()
    triple, os.environ["NUMBA_CPU_NAME"], os.environ["NUMBA_CPU_FEATURES"] = TARGETS[args.target]
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    with mock.patch.object(binding, "get_process_triple", return_value=triple):
        from torchbm3d.backends.numba import compiler, matching, rounds

    def count(function, constants, kinds) -> int:
        machine = compiler.target_machine()
        machine.set_asm_verbosity(True)
        module = compiler.optimised(compiler.translate(function, constants, kinds), machine)
        loops = inner_loops(machine.emit_assembly(module))
        code = "".join(loops)
        scalar = sum(bool(SCALAR_FLOAT.search(loop)) for loop in loops)
        row(
            function.__name__, len(loops), code.count("\n"), len(VECTOR_SPILL.findall(code)), scalar
        )
        if args.show:
            print(*loops, sep="\n")
        return 1

    def pack(phases, _) -> None:
        for phase in phases:
            phase.kernel.pack(phase.arguments)

    header(args.target, "Inner loops", "Their instructions", "Spills", "Loops with scalar floats")
    model = getattr(torchbm3d, args.model)(0.1, backend="numba")
    with (
        mock.patch.object(compiler, "_load", count),
        mock.patch.object(rounds, "share", pack),
        mock.patch.object(matching, "share", pack),
    ):
        model(torch.linspace(-1, 1, 32**model.ndim).view((32,) * model.ndim))


if __name__ == "__main__":
    main()
