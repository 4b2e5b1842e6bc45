"""Compile the Triton kernels for sm_80 and sm_90, without a GPU, and report their resources."""

import argparse
import re
import subprocess
import tempfile

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchbm3d import BM3D, BM4D
from torchbm3d.backends import specs
from torchbm3d.backends.triton import kernels, launch


def resources(kernel, constants: dict, architecture: int) -> tuple[int, int, int]:
    """Registers, bytes of stack that spills take, and bytes of shared memory."""
    options = {name: constants.pop(name) for name in list(constants) if name.islower()}
    signature = {}
    for name, kind in kernel.fn.__annotations__.items():
        pointer = "*i32" if name in ("position", "size") else "*fp32"
        signature[name] = "constexpr" if name in constants else "i32" if kind is int else pointer
    del signature["return"]
    source = ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32), options=options)
    with tempfile.NamedTemporaryFile() as cubin:
        cubin.write(compiled.asm["cubin"])
        cubin.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin.name]
        usage = subprocess.check_output(command, text=True)
    registers, stack = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    return int(registers), int(stack), compiled.metadata.shared


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blind", action="store_true", help="the kernels of calls without a sigma")
    uneven = parser.parse_args().blind
    print("| Model | Step | Kernel | Target | Registers | Spilled bytes | Shared bytes |")
    print("|---" * 7 + "|")
    for model in (BM3D(), BM4D()):
        for number, step in enumerate(model.steps, 1):
            spec = specs.filtering_of(step, specs.search_of(step.matcher))
            for name, kernel, constants in (
                ("match", kernels.match_kernel, launch.match_constants(spec.search, uneven)),
                ("filter", kernels.filter_kernel, launch.filter_constants(spec, uneven)),
            ):
                for architecture in (80, 90):
                    figures = resources(kernel, dict(constants), architecture)
                    print(
                        "",
                        type(model).__name__,
                        number,
                        name,
                        f"sm_{architecture}",
                        *figures,
                        "",
                        sep=" | ",
                    )


if __name__ == "__main__":
    main()
