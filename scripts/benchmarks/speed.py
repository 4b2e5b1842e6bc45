"""Speed and memory, beside the reference binaries and deepinv where they are installed."""

import functools
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import common
import numpy as np
import torch
from common import in_turns, installed, reference, timed

from torchbm3d import BM3D, BM4D, GBM3D, GaussianThresholdBM3D
from torchbm3d.backends.numba.compiler import Kernel
from torchbm3d.baselines import DnCNN
from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.protocol import add_gaussian, load_clean, score
from torchbm3d.solvers import Blur, pnp_admm

SIGMA = 25 / 255
BM3DCPU = (3, 19), (5, 16), (8, 9)  # its step and its search range
# Where a label goes, for the points that lie close together.
LABELS = {
    "BM3D": ((-5, 2), "right"),
    "BM3D fast": ((0, -14), "right"),
    "BM3D fast, first step": ((6, -3), "left"),
    "BM3D paper": ((0, 7), "left"),
    "GaussianThresholdBM3D": ((6, -3), "left"),
    "GBM3D": ((0, -14), "center"),
    **{f"bm3dcpu {step}/{radius}": ((6, -3), "left") for step, radius in BM3DCPU},
}
FIRST_CALL = """
import time, torch, torchbm3d
model, x = torchbm3d.BM3D(25), torch.rand(512, 512)
start = time.perf_counter()
model(x)
print(time.perf_counter() - start)
"""


def lena(args) -> tuple[torch.Tensor, torch.Tensor]:
    x = load_clean(args.data / "set12" / "08.png")
    return x, add_gaussian(x, 25, 7).to(args.device)


def peers(args) -> dict:
    found = {}
    if installed("bm3d"):
        found["reference"] = reference
        found["reference, first step"] = functools.partial(reference, first_step=True)
    if installed("deepinv"):
        from deepinv.models import BM3D as Theirs

        theirs = Theirs(use_legacy=False, device=args.device)
        found["deepinv"] = lambda z, sigma: theirs(z[None], sigma)[0]
    if args.device != "cpu" and installed("bm3d_triton"):
        from bm3d_triton import denoise

        found["bm3d-triton"] = lambda z, sigma: denoise(z[None], sigma=sigma, two_step=True)[0]
    if (checkpoint := args.data / "dncnn" / "kair_25.pth").exists():
        found["DnCNN"] = DnCNN.from_checkpoint(checkpoint).to(args.device)
    return found


def bm3dcpu(python: Path, z: torch.Tensor, step: int, radius: int) -> tuple[torch.Tensor, float]:
    with tempfile.TemporaryDirectory() as folder:
        noisy, result = Path(folder, "noisy.npy"), Path(folder, "result.npy")
        np.save(noisy, z[0].cpu().numpy())
        command = [python, Path(__file__).with_name("bm3dcpu.py"), noisy, result, step, radius]
        seconds = float(subprocess.check_output(list(map(str, command))))
        return torch.tensor(np.load(result))[None], seconds


def images(args) -> None:
    x, z = lena(args)
    ours = {
        "BM3D": BM3D(),
        **{f"BM3D {name}": BM3D(profile=name) for name in ("fast", "best", "paper")},
        "BM3D fast, first step": BM3D(profile="fast", wiener=False),
        "BM3D, torch path": BM3D(backend="torch"),
        "GBM3D": GBM3D(),
        "GBM3D, first step": GBM3D(wiener=False),
        "GaussianThresholdBM3D": GaussianThresholdBM3D(),
    }
    header("512², sigma 25", "Seconds", "Times the reference", "PSNR")
    results = {}

    def report(name: str, y: torch.Tensor, seconds: float) -> None:
        results[name] = seconds, score(y, x)
        base = results.get("reference, first step" if "first" in name else "reference")
        row(name, f"{seconds:.3f}", f"{base[0] / seconds:.1f}" if base else "", score(y, x))

    for name, method in peers(args).items():
        method(z[:, :64, :64], SIGMA)
        report(name, *timed(method, z, SIGMA, warm_up=False))
    for step, radius in BM3DCPU if args.vapoursynth else ():
        report(f"bm3dcpu {step}/{radius}", *bm3dcpu(args.vapoursynth, z, step, radius))
    for name, model in ours.items():
        report(name, *timed(model.to(args.device), z, SIGMA))
    if args.plot:
        plot(results, ours, args.plot)


def plot(results: dict, ours: dict, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7.5, 4), layout="constrained")
    for name, point in results.items():
        if "first" not in name or "fast" in name:
            axes.plot(*point, "o" if name in ours else "s", color="C0" if name in ours else "0.4")
            offset, side = LABELS.get(name, ((0, 7), "center"))
            axes.annotate(name, point, offset, textcoords="offset points", ha=side)
    axes.set(xscale="log", xlabel="seconds for 512², two threads", ylabel="PSNR at sigma 25, dB")
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def peak_megabytes(function) -> tuple[float, float]:
    """The seconds of one call, and how far it raises the resident memory (Linux)."""

    def status(field: str) -> float:
        return int(re.search(field + r":\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1000

    Path("/proc/self/clear_refs").write_text("5")
    before, start = status("VmRSS"), time.perf_counter()
    function().cpu()
    return time.perf_counter() - start, status("VmHWM") - before


def ratio(first, second) -> float:
    """The median ratio of two times."""
    return float(np.median(np.divide(*in_turns([first, second], 21).T)))


def outside_kernels(function) -> float:
    """The median share of a call on one thread that is not spent in a kernel."""
    original, shares = Kernel.__call__, []

    def counted(*arguments) -> None:
        nonlocal inside
        inside -= time.perf_counter()
        original(*arguments)
        inside += time.perf_counter()

    with mock.patch.object(Kernel, "__call__", counted):
        for _ in range(21):
            inside = 0.0
            seconds = measuring.timed(function)[1]
            shares.append(1 - inside / seconds)
    return float(np.median(shares))


def scaling(args) -> None:
    z, model = lena(args)[1], BM3D(SIGMA).to(args.device)
    base = timed(model, z)[1]
    header("Default BM3D", "Figure")

    def backward(x: torch.Tensor) -> torch.Tensor:
        x, sigma = x.clone().requires_grad_(), torch.tensor(SIGMA, requires_grad=True)
        model(x, sigma).square().sum().backward()
        return x.grad

    backward(z[:, :16, :16])
    row("Forward and backward, MB", round(peak_megabytes(lambda: backward(z))[1]))
    row("Forward and backward, times a forward", ratio(lambda: backward(z), lambda: model(z)))

    large, colour = z.repeat(1, 8, 8), z.repeat(3, 6, 9)[:, :3051, :4231].contiguous()
    row("4096², MB beyond the input", round(peak_megabytes(lambda: model(large))[1]))
    model(colour[:, :16, :16])
    row("4231×3051 colour, MB beyond the input", round(peak_megabytes(lambda: model(colour))[1]))
    row("4096², time per pixel against 512²", timed(model, large)[1] / 64 / base)
    batch = z.view(8, 64, 8, 64).transpose(1, 2).reshape(64, 1, 64, 64)
    row(
        "64 images of 64², time per pixel against 512²",
        ratio(lambda: model(batch), lambda: model(z)),
    )

    def on(threads: int):
        torch.set_num_threads(threads)
        return model(z)

    if args.device == "cpu":
        row("One thread: % of the time outside the kernels", 100 * outside_kernels(lambda: on(1)))
    row("Two threads against one", ratio(lambda: on(1), lambda: on(2)))
    with ThreadPoolExecutor(2) as pool:
        both = ratio(lambda: on(1), lambda: torch.cat([*pool.map(on, (1, 1))]))
    row("The machine's limit: two calls at once, on one thread each", 2 * both)
    torch.set_num_threads(2)
    with tempfile.TemporaryDirectory() as cache:
        for name in ("nothing cached", "cached"):
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            row(
                f"First call on the CPU, {name}, seconds",
                float(subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment)),
            )


def volumes(args) -> None:
    model, per_voxel = BM4D().to(args.device), None
    header("BM4D", "Seconds", "PSNR", "Reference, seconds", "Its PSNR", "Times the reference")
    for name, part, sigma in common.VOLUMES:
        x = measuring.volume(args.data, name, part)
        z = add_gaussian(x, sigma, 0).to(args.device)
        y, seconds = timed(model, z, sigma / 255)
        per_voxel, theirs = per_voxel or seconds / x.numel(), ("", "", "")
        if installed("bm4d"):
            other, slow = timed(reference, z, sigma / 255, warm_up=False)
            theirs = slow, score(other, x), round(slow / seconds)
        row(
            f"{name} {'×'.join(map(str, x.shape[1:]))}, sigma {sigma}",
            seconds,
            score(y, x),
            *theirs,
        )
    z = add_gaussian(measuring.volume(args.data, "brainweb"), 13, 0).to(args.device)
    seconds, memory = peak_megabytes(lambda: model(z, 13 / 255))
    print(
        f"\nWhole BrainWeb: {seconds:.1f} s, {memory:.0f} MB beyond the input, "
        f"{seconds / z.numel() / per_voxel:.2f} times the time per voxel"
    )


def options(args) -> None:
    model = BM3D(SIGMA).to(args.device)
    blur = Blur(np.load(args.data / "inverse" / "levin09.npz")["k1"]).to(args.device)
    volume = torch.tensor(
        np.load(args.data / "volumes" / "brainweb.npz")["volume"][common.VOLUMES[0][1]]
    )
    z, cube = lena(args)[1], add_gaussian(volume[None] / 255, 25, 0).to(args.device)

    def iteration(z: torch.Tensor, **given) -> torch.Tensor:
        return model(blur.data_step(z, z, 0.1), **given)

    header("With frozen groups", "Times as fast")
    for name, call, owner, x in (
        ("BM3D, 512²", model, model, z),
        ("BM3D, 256²", model, model, z[:, :256, :256]),
        ("An iteration of PnP deblurring, 512²", iteration, model, z),
        ("An iteration of PnP deblurring, 256²", iteration, model, z[:, :256, :256]),
        ("BM4D, 64³", *[BM4D(SIGMA).to(args.device)] * 2, cube),
    ):
        frozen = functools.partial(call, x, matches=owner.match(x))
        row(name, ratio(functools.partial(call, x), frozen))
    header("512²", "Times the default's time")
    for option in ({"refilter": True}, {"sharpen": 1.3}):
        other = BM3D(SIGMA, **option).to(args.device)
        row("{}={}".format(*option.popitem()), ratio(functools.partial(other, z), lambda: model(z)))


def jobs(args) -> None:
    x = load_clean(args.data / "set12" / "01.png")
    blur, kernel = (
        Blur(np.load(args.data / "inverse" / "levin09.npz")["k1"]),
        common.KERNELS["blur"],
    )
    blurred, z = add_gaussian(blur(x), 2.55, 0), common.correlated(x, kernel, 0)
    header("256²", "Seconds", "PSNR", "Reference, seconds", "Its PSNR", "Times the reference")
    for name, job, data, ours, theirs in (
        (
            "PnP-ADMM, 20 iterations",
            lambda f, y: pnp_admm(y, blur, f, noise_sigma=0.01),
            blurred,
            BM3D(),
            reference,
        ),
        (
            "Correlated noise",
            lambda f, y: f(y, SIGMA),
            z,
            BM3D(correlation=kernel),
            functools.partial(reference, kernel=kernel),
        ),
    ):
        y, seconds = timed(job, ours.to(args.device), data.to(args.device))
        other, slow = timed(job, theirs, data, warm_up=False) if installed("bm3d") else (None, None)
        row(
            name,
            seconds,
            score(y, x),
            *((slow, score(other, x), round(slow / seconds)) if slow else ("",) * 3),
        )


def main() -> None:
    sections = {section.__name__: section for section in (scaling, images, options, volumes, jobs)}
    parser = measuring.parser(__doc__, list(sections))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--vapoursynth", type=Path, help="a Python that has vapoursynth-bm3dcpu")
    parser.add_argument("--plot", type=Path, help="draw PSNR against time into this file")
    args = parser.parse_args()
    torch.set_num_threads(2)
    for name in args.only:
        sections[name](args)


if __name__ == "__main__":
    main()
