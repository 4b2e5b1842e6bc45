"""The benchmarks' cases, their timing, and the calls of the reference packages."""

import importlib.util
import os
import statistics
import subprocess
import sys

import numpy as np
import torch
from tqdm import tqdm

from torchbm3d.evaluation import measuring, protocol
from torchbm3d.solvers import Blur

VOLUMES = [
    ("brainweb", np.s_[58:122, 76:140, 58:122], 13),
    ("brainweb", np.s_[58:122, 76:140, 58:122], 38),
    ("tennis", np.s_[:24, 56:184, 96:256], 15),
]
_BELL = torch.exp(-(torch.arange(-4.0, 5) ** 2) / 2)
KERNELS = {
    "blur": torch.outer(_BELL, _BELL) / _BELL.square().sum(),
    "streaks": torch.ones(1, 15) / 15**0.5,
}


_SHORT = torch.exp(-(torch.arange(-3.0, 4) ** 2) / (2 * 0.8**2))
VOLUME_KERNEL = torch.einsum("i,j,k->ijk", *[_SHORT / _SHORT.norm()] * 3)


# What makes any x86 CPU run only AVX2 code: in our kernels, in torch and in its libraries.
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}
_FIRST_CALL = """
import time, torch, torchbm3d
torch.set_num_threads(2)
model, x = torchbm3d.BM3D(25), torch.rand(512, 512)
start = time.perf_counter()
model(x)
print(time.perf_counter() - start)
"""


def first_call(cache: str, **environment: str) -> float:
    """Its seconds in a new process, with the kernels that this folder holds."""
    environment = os.environ | environment | {"NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-c", _FIRST_CALL]
    return float(subprocess.check_output(command, env=environment, cwd=cache))


def smoothed(x: torch.Tensor, sigma: float) -> torch.Tensor:
    """A volume (1, D, H, W) with white noise that VOLUME_KERNEL has smoothed."""
    white = protocol.add_gaussian(torch.zeros(1, *(n + 6 for n in x.shape[1:])), sigma, 0)
    return x + torch.conv3d(white, VOLUME_KERNEL[None, None])


def correlated(x: torch.Tensor, kernel: torch.Tensor, seed: int) -> torch.Tensor:
    return x + Blur(kernel)(protocol.add_gaussian(0 * x, 25, seed))


def mean_psnr(denoiser, clean: list[torch.Tensor], sigma: float) -> float:
    """``denoiser(noisy, sigma / 255)`` under the quality protocol."""
    return statistics.fmean(
        protocol.score(denoiser(protocol.add_gaussian(x, sigma, seed), sigma / 255), x)
        for seed, x in enumerate(tqdm(clean, leave=False, disable=None))
    )


def timed(function, *arguments, warm_up: bool = True) -> tuple[torch.Tensor, float]:
    """The result, and the median of five runs after a warm-up; one run if it takes over 30 s."""
    seconds = []
    for _ in tqdm(range(5 + warm_up), leave=False, disable=None):
        result, taken = measuring.timed(function, *arguments)
        seconds.append(taken)
        if seconds[-1] > 30 and len(seconds) > warm_up:
            break
    return result, statistics.median(seconds[warm_up:])


def in_turns(functions, rounds: int, *arguments) -> np.ndarray:
    """Seconds as (rounds, functions), taken in turns so that a busy machine slows them all."""
    return np.array([[measuring.timed(f, *arguments)[1] for f in functions] for _ in range(rounds)])


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def reference(z: torch.Tensor, sigma, first_step: bool = False, kernel=None) -> torch.Tensor:
    """The authors' binaries on (C, *spatial), on as many threads as torch has."""
    import bm3d
    import bm4d

    array, sigma = z.cpu().movedim(0, -1).squeeze(-1).numpy(), float(sigma)
    profile = bm4d.BM4DProfile() if z.ndim == 4 else bm3d.BM3DProfile()
    profile.num_threads = torch.get_num_threads()
    if kernel is not None:
        np.trapz = np.trapezoid  # which its spectrum path still calls
        sigma = np.abs(np.fft.fft2(kernel.numpy() * sigma, array.shape)) ** 2 * array.size
    if z.ndim == 4:
        result = bm4d.bm4d(array, sigma, profile)
    elif len(z) == 3:
        return torch.tensor(bm3d.bm3d_rgb(array, sigma, profile)).float().movedim(-1, 0)
    else:
        stages = bm3d.BM3DStages.HARD_THRESHOLDING if first_step else bm3d.BM3DStages.ALL_STAGES
        result = bm3d.bm3d(array, sigma, profile, stages)
    return torch.tensor(result).float()[None]
