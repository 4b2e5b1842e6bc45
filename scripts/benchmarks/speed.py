"""Speed and memory, beside the reference binaries and deepinv where they are installed."""

import functools
import multiprocessing
import os
import re
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import common
import numpy as np
import torch
from common import in_turns, installed, reference, timed

from torchbm3d import BM3D, BM4D, GBM3D, GaussianThresholdBM3D
from torchbm3d.backends.numba import rounds
from torchbm3d.baselines import DnCNN
from torchbm3d.evaluation import measuring
from torchbm3d.evaluation.measuring import header, row
from torchbm3d.evaluation.protocol import add_gaussian, image_files, load_clean, score
from torchbm3d.solvers import Blur, pnp_admm

SIGMA = 25 / 255
BM3DCPU = (3, 19), (5, 16), (8, 9)  # its step and its search range
TIMES = "Seconds", "Times as fast", "Seconds, AVX2", "Times as fast"
# Where a label goes, for the points that lie close together.
LABELS = {
    "BM3D": ((-5, 2), "right"),
    "BM3D fast": ((-6, -5), "right"),
    "BM3D fast, first step": ((6, -3), "left"),
    "BM3D, torch path": ((0, -14), "center"),
    "BM3D paper": ((0, 7), "left"),
    "GaussianThresholdBM3D": ((6, -3), "left"),
    "GBM3D": ((0, -14), "center"),
    **{f"bm3dcpu {step}/{radius}": ((6, -3), "left") for step, radius in BM3DCPU},
}


def both(figures, args) -> list[dict]:
    """The pairs that ``figures(args)`` yields in a new process; with ``--avx2``, also in AVX2."""
    found, spawn = [], multiprocessing.get_context("spawn")
    for variables in ({}, common.AVX2)[: 1 + args.avx2]:
        with mock.patch.dict(os.environ, variables), ProcessPoolExecutor(1, spawn) as pool:
            found.append(pool.submit(_gathered, figures, args).result())
    return found


def _gathered(figures, args) -> dict:
    torch.set_num_threads(2)
    return dict(figures(args))


def table(title: str, figures, args) -> None:
    columns = both(figures, args)
    header(title, *["Figure", "With AVX2 code"][: len(columns)])
    for name in columns[0]:
        row(name, *(column[name] for column in columns))


def time_cells(name: str, columns: list[dict], theirs: tuple | None, digits: int = 0) -> list[str]:
    """Those under TIMES. The columns and the reference hold (seconds, PSNR)."""
    cells = []
    for seconds in (column[name][0] for column in columns if name in column):
        cells += [f"{seconds:.3f}", f"{theirs[0] / seconds:.{digits}f}" if theirs else ""]
    return cells + [""] * (len(TIMES) - len(cells))


def against(name: str, columns: list[dict], theirs: tuple[float, float] | None) -> None:
    row(name, columns[0][name][1], *time_cells(name, columns, theirs), *theirs or ("", ""))


def against_header(title: str) -> None:
    header(title, "PSNR", *TIMES, "Reference, seconds", "Its PSNR")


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


def our_images(args):
    x, z = lena(args)
    models = {
        "BM3D": BM3D(),
        **{f"BM3D {name}": BM3D(profile=name) for name in ("fast", "best", "paper")},
        "BM3D fast, first step": BM3D(profile="fast", wiener=False),
        "BM3D, torch path": BM3D(backend="torch"),
        "GBM3D": GBM3D(),
        "GBM3D, first step": GBM3D(wiener=False),
        "GaussianThresholdBM3D": GaussianThresholdBM3D(),
    }
    scores = [score(model.to(args.device)(z, SIGMA).cpu(), x) for model in models.values()]
    seconds = np.median(in_turns(models.values(), 15, z, SIGMA), 0).tolist()
    return zip(models, zip(seconds, scores, strict=True), strict=True)


def images(args) -> None:
    (x, z), results = lena(args), {}
    for name, method in peers(args).items():
        method(z[:, :64, :64], SIGMA)
        y, seconds = timed(method, z, SIGMA, warm_up=False)
        results[name] = seconds, score(y, x)
    for step, radius in BM3DCPU if args.vapoursynth else ():
        y, seconds = bm3dcpu(args.vapoursynth, z, step, radius)
        results[f"bm3dcpu {step}/{radius}"] = seconds, score(y, x)
    ours, *narrow = both(our_images, args)
    results |= ours
    header("512², sigma 25", "PSNR", *TIMES)
    for name, (_, psnr) in results.items():
        theirs = results.get("reference, first step" if "first" in name else "reference")
        row(name, psnr, *time_cells(name, [results, *narrow], theirs, 1))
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
    return float(np.median(np.divide(*in_turns([first, second], 41).T)))


def outside_kernels(function) -> float:
    """The median share of a call on one thread that is not spent in a kernel."""
    original, shares = rounds.share, []

    def counted(*arguments) -> None:
        nonlocal inside
        inside -= time.perf_counter()
        original(*arguments)
        inside += time.perf_counter()

    with mock.patch.object(rounds, "share", counted):
        for _ in range(21):
            inside = 0.0
            seconds = measuring.timed(function)[1]
            shares.append(1 - inside / seconds)
    return float(np.median(shares))


def scaling(args) -> None:
    table("Default BM3D", our_scaling, args)


def our_scaling(args):
    z, model = lena(args)[1], BM3D(SIGMA).to(args.device)

    def backward(x: torch.Tensor) -> torch.Tensor:
        x, sigma = x.clone().requires_grad_(), torch.tensor(SIGMA, requires_grad=True)
        model(x, sigma).square().sum().backward()
        return x.grad

    for side in (256, 64):
        crop = z[:, 256 - side // 2 :, 256 - side // 2 :][:, :side, :side].clone()
        yield f"{side}², ms", 1000 * float(np.median(in_turns([model], 1001, crop)))
    model(z), backward(z[:, :16, :16])
    yield "Forward and backward, MB", round(peak_megabytes(lambda: backward(z))[1])
    yield "Forward and backward, times a forward", ratio(lambda: backward(z), lambda: model(z))

    large, colour = z.repeat(1, 8, 8), z.repeat(3, 6, 9)[:, :3051, :4231].contiguous()
    yield "4096², MB beyond the input", round(peak_megabytes(lambda: model(large))[1])
    model(colour[:, :16, :16])
    yield "4231×3051 colour, MB beyond the input", round(peak_megabytes(lambda: model(colour))[1])
    yield "4096², time per pixel against 512²", timed(model, large)[1] / 64 / timed(model, z)[1]
    batch = z.view(8, 64, 8, 64).transpose(1, 2).reshape(64, 1, 64, 64)
    small = ratio(lambda: model(batch), lambda: model(z))
    yield "64 images of 64², time per pixel against 512²", small

    def on(threads: int):
        torch.set_num_threads(threads)
        return model(z)

    if args.device == "cpu":
        yield "One thread: % of the time outside the kernels", 100 * outside_kernels(lambda: on(1))
    yield "Two threads against one", ratio(lambda: on(1), lambda: on(2))
    with ThreadPoolExecutor(2) as pool:
        limit = 2 * ratio(lambda: on(1), lambda: torch.cat([*pool.map(on, (1, 1))]))
    yield "The machine's limit: two calls at once, on one thread each", limit
    with tempfile.TemporaryDirectory() as cache:
        for name in ("nothing cached", "cached"):
            yield f"First call on the CPU, {name}, seconds", common.first_call(cache)


def options(args) -> None:
    table("With frozen groups, times as fast", our_frozen, args)
    table("512², times the time of the default with a sigma", our_options, args)


def our_frozen(args):
    model = BM3D(SIGMA).to(args.device)
    blur = Blur(np.load(args.data / "inverse" / "levin09.npz")["k1"]).to(args.device)
    z, cube = lena(args)[1], next(volume_cases(args))[2]

    def iteration(z: torch.Tensor, **given) -> torch.Tensor:
        return model(blur.data_step(z, z, 0.1), **given)

    for name, call, owner, x in (
        ("BM3D, 512²", model, model, z),
        ("BM3D, 256²", model, model, z[:, :256, :256]),
        ("An iteration of PnP deblurring, 512²", iteration, model, z),
        ("An iteration of PnP deblurring, 256²", iteration, model, z[:, :256, :256]),
        ("BM4D, 64³", *[BM4D(13 / 255).to(args.device)] * 2, cube),
    ):
        frozen = functools.partial(call, x, matches=owner.match(x))
        yield name, ratio(functools.partial(call, x), frozen)


def our_options(args):
    z, real = lena(args)[1], args.data / "real"
    for name, model, x in (
        ("refilter=True", BM3D(SIGMA, refilter=True), z),
        ("sharpen=1.3", BM3D(SIGMA, sharpen=1.3), z),
        ("Blind, white noise", BM3D(), z),
        ("Blind, cc15", BM3D(), load_clean(image_files(real / "cc15" / "noisy")[0])),
        ("Blind, fmd, wide-field", BM3D(), load_clean(image_files(real / "fmd" / "noisy")[-1])),
    ):
        calls = (
            functools.partial(m.to(args.device), x.to(args.device)) for m in (model, BM3D(SIGMA))
        )
        yield name, ratio(*calls)


def volume_cases(args):
    for name, part, sigma in common.VOLUMES:
        x = measuring.volume(args.data, name, part)
        label = f"{name} {'×'.join(map(str, x.shape[1:]))}, sigma {sigma}"
        yield label, x, add_gaussian(x, sigma, 0).to(args.device), sigma / 255


def our_volumes(args):
    model = BM4D().to(args.device)
    for name, x, z, sigma in volume_cases(args):
        y, seconds = timed(model, z, sigma)
        yield name, (seconds, score(y, x))
    z = add_gaussian(measuring.volume(args.data, "brainweb"), 13, 0).to(args.device)
    yield "whole", peak_megabytes(lambda: model(z, 13 / 255))


def volumes(args) -> None:
    columns = both(our_volumes, args)
    against_header("BM4D")
    for name, x, z, sigma in volume_cases(args):
        y, seconds = measuring.timed(reference, z, sigma) if installed("bm4d") else (None, None)
        against(name, columns, seconds and (seconds, score(y, x)))
    for column in columns:
        print("\nWhole BrainWeb: {:.1f} s, {:.0f} MB beyond the input".format(*column["whole"]))


def job_cases(args):
    """For each, the clean image, the job for a denoiser, our denoiser and the reference."""
    x, kernel = load_clean(args.data / "set12" / "01.png"), common.KERNELS["blur"]
    blur = Blur(np.load(args.data / "inverse" / "levin09.npz")["k1"])
    blurred, z = add_gaussian(blur(x), 2.55, 0), common.correlated(x, kernel, 0)

    def deblur(denoiser, device):
        return pnp_admm(blurred.to(device), blur, denoiser, noise_sigma=0.01)

    yield "PnP-ADMM, 20 iterations", x, deblur, BM3D(), reference
    denoisers = BM3D(correlation=kernel), functools.partial(reference, kernel=kernel)
    yield "Correlated noise", x, lambda f, device: f(z.to(device), SIGMA), *denoisers


def our_jobs(args):
    for name, x, job, ours, _ in job_cases(args):
        y, seconds = timed(job, ours.to(args.device), args.device)
        yield name, (seconds, score(y, x))


def jobs(args) -> None:
    columns = both(our_jobs, args)
    against_header("256²")
    for name, x, job, _, theirs in job_cases(args):
        y, seconds = timed(job, theirs, "cpu", warm_up=False) if installed("bm3d") else (None, None)
        against(name, columns, seconds and (seconds, score(y, x)))


def main() -> None:
    sections = {section.__name__: section for section in (scaling, images, options, volumes, jobs)}
    parser = measuring.parser(__doc__, list(sections))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--avx2", action="store_true", help="time AVX2 code too")
    parser.add_argument("--vapoursynth", type=Path, help="a Python that has vapoursynth-bm3dcpu")
    parser.add_argument("--plot", type=Path, help="draw PSNR against time into this file")
    args = parser.parse_args()
    torch.set_num_threads(2)
    for name in args.only:
        sections[name](args)


if __name__ == "__main__":
    main()
