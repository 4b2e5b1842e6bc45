"""``torchbm3d check``: a report on each model, on this machine's devices."""

import contextlib
import platform
import statistics
import warnings
from argparse import Namespace
from importlib import metadata

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import __version__, backends
from ..evaluation.measuring import timed
from ..models import BM3D, BM4D, GBM3D, VBM3D, GaussianThresholdBM3D
from ..models.base import Denoiser
from .console import say, usable_device

# A model, its channels, whether it is told the sigma, and whether its gradient is taken.
CASES = [(kind, 1, True, False) for kind in (BM3D, GBM3D, GaussianThresholdBM3D, BM4D, VBM3D)]
CASES += [(BM3D, 3, False, False), (BM3D, 1, True, True)]
# The sides that are compared with the stages, and those that are timed.
COMPARED, TIMED = {2: (90, 101), 3: (17, 22, 24)}, {2: (512, 512), 3: (64, 64, 64)}
# Of the mean magnitude. Rounding that tips a few near-ties stays far below it.
TOLERANCE, SIGMA = 3e-3, 0.1


def run(args: Namespace) -> int:
    devices = [usable_device(name) for name in ([args.device] if args.device else _present())]
    say(f"torchbm3d {__version__}, Python {platform.python_version()}, {platform.platform()}")
    say(", ".join([f"torch {torch.__version__}", *map(_version, ("triton", "llvmlite", "numpy"))]))
    good = True
    for device in devices:
        say(f"\n{device}: {_hardware(device)}")
        for case in CASES:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: say(f"  warning: {message}")
                try:
                    good &= _report(device, *case)
                except Exception as error:  # the other cases belong in the report too
                    say(f"  FAILED: {type(error).__name__}: {error}")
                    good = False
    good &= not backends.any_failed()
    say("\nAll results agree with the stages." if good else "\nFAILED. Please report this text.")
    return int(not good)


def _present() -> list[str]:
    gpus = [f"cuda:{i}" for i in range(torch.cuda.device_count())] * torch.cuda.is_available()
    return [*gpus, *["mps"] * torch.backends.mps.is_available(), "cpu"]


def _version(package: str) -> str:
    with contextlib.suppress(metadata.PackageNotFoundError):
        return f"{package} {metadata.version(package)}"
    return f"no {package}"


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        return f"{torch.cuda.get_device_name(device)}, sm_{major}{minor}, CUDA {torch.version.cuda}"
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"{platform.machine()}, {vectors}, {torch.get_num_threads()} threads"


def _picture(channels: int, shape: tuple[int, ...]) -> Tensor:
    """Noisy blobs, which have edges in every direction."""
    seed, mode = torch.Generator().manual_seed(0), "bilinear" if len(shape) == 2 else "trilinear"
    coarse = torch.randn(1, channels, *(n // 16 + 2 for n in shape), generator=seed)
    blobs = (8 * F.interpolate(coarse, shape, mode=mode)).sigmoid()
    return blobs + SIGMA * torch.randn(blobs.shape, generator=seed)


def _report(
    device: torch.device, kind: type[Denoiser], channels: int, told: bool, gradient: bool
) -> bool:
    """Print one case. Whether it agrees with the stages on the CPU."""

    def call(model: Denoiser, x: Tensor) -> Tensor:
        y: Tensor = model(x.requires_grad_(gradient), SIGMA if told else None)
        return torch.autograd.grad(y.square().sum(), x)[0] if gradient else y

    details = ", colour" * (channels == 3) + ", blind" * (not told) + ", gradient" * gradient
    say(kind.__name__ + details)
    model, small = kind().to(device), _picture(channels, COMPARED[kind.ndim])
    expected = call(kind(backend="torch"), small)
    found, first = timed(call, model, small.to(device))
    for i, step in enumerate(model.steps, 1):
        say(f"  step {i}: {backends.explain(step, small.to(device))}")
    difference = float((found - expected).abs().mean() / expected.abs().mean())
    good = difference < TOLERANCE
    say(f"  differs from the stages by {difference:.1e} of its mean" + ": MISMATCH" * (not good))
    large = _picture(channels, TIMED[kind.ndim]).to(device)
    seconds = statistics.median([timed(call, model, large)[1] for _ in range(6)][1:])
    size = "x".join(map(str, TIMED[kind.ndim]))
    say(f"  {1000 * seconds:.1f} ms for {size}; the first call took {first:.1f} s")
    return good
