"""Make the same calls on torchbm3d.compat and on the reference packages, and compare them."""

import argparse
import functools
import importlib
import json
import re
import time
from pathlib import Path

import numpy as np
import torch
from common import KERNELS, VOLUME_KERNEL, VOLUMES
from scipy import ndimage

from torchbm3d.evaluation import protocol

_BELL = np.exp(-(np.arange(-7.0, 8) ** 2) / (2 * 1.6**2))
_RADIUS = np.hypot(*np.mgrid[-15:16, -15:16])
COLOURS = {name: kernel.double().numpy() for name, kernel in KERNELS.items()} | {
    "diagonal": np.eye(9),
    "rings": np.cos(_RADIUS) * np.exp(-(_RADIUS**2) / 200),
}


def noisy(clean, seed, sigma, kernel=None):
    """With noise of ``sigma`` levels, and that noise as the packages take it."""
    noise, sigma = np.random.RandomState(seed).standard_normal(clean.shape), sigma / 255
    if kernel is None:
        return clean + sigma * noise, sigma
    axes = range(kernel.ndim)
    response = np.fft.fftn(kernel * sigma / np.linalg.norm(kernel), clean.shape, axes)
    power = np.abs(response) ** 2 * clean.size
    return clean + np.fft.ifftn(np.fft.fftn(noise) * response).real, power


def denoising(function, *arguments, kernel=None, sigma=25):
    """An argument that is a function is given the package and the noisy image."""

    def prepare(package, clean, seed):
        z, noise = noisy(clean, seed, sigma, kernel)
        rest = [a(package, z) if callable(a) else a for a in arguments]
        return functools.partial(getattr(package, function), z, noise, *rest)

    return prepare


def first_step(package, _):
    stages = getattr(package, "BM3DStages", None) or package.BM4DStages
    return stages.HARD_THRESHOLDING


def with_attributes(**attributes):
    def make(package, _):
        profile = package.BM3DProfile()
        for name, value in attributes.items():
            setattr(profile, name, value)
        return profile

    return make


def smoothed(_, z):
    return ndimage.gaussian_filter(z, 1)


def frozen(function, sigma=25):
    """With the groups of another draw of the noise."""

    def prepare(package, clean, seed):
        call = getattr(package, function)
        _, found = call(*noisy(clean, seed + 100, sigma), blockmatches=(True, True))
        return functools.partial(call, *noisy(clean, seed, sigma), blockmatches=found)

    return prepare


def deblurring(psf, sigma):
    def prepare(package, clean, seed):
        z, noise = noisy(ndimage.convolve(clean, psf, mode="wrap"), seed, sigma)
        # The reference fails on an image without a channel axis.
        return functools.partial(package.bm3d_deblurring, z[..., None], noise, psf)

    return prepare


def cases(data):
    """(package, data set, name, how to prepare a call)"""
    shake = np.load(data / "inverse/levin09.npz")["k1"].astype(float)
    bell = np.outer(_BELL, _BELL) / _BELL.sum() ** 2
    volume = functools.partial(denoising, "bm4d", sigma=13)
    destreak = with_attributes(  # as bm3d-streak-removal sets them
        denoise_residual=True, lambda_thr3d=3.5, lambda_thr3d_re=3.5, mu2=0.8, mu2_re=0.8
    )
    # The reference refilters only when it is given a spectrum.
    images = {
        "bm3d": denoising("bm3d"),
        "first step": denoising("bm3d", "np", first_step),
        "a pilot": denoising("bm3d", "np", smoothed),
        "blockmatches": frozen("bm3d"),
        "refilter": denoising("bm3d", "refilter", kernel=np.ones((1, 1))),
        **{name: denoising("bm3d", name) for name in ("high", "deb")},
        "sharpen_alpha 1.3": denoising("bm3d", with_attributes(sharpen_alpha=1.3)),
        **{f"{name}, sigma 50": denoising("bm3d", name, sigma=50) for name in ("vn", "vn_old")},
        "BM3DProfileLC": denoising("bm3d", lambda package, _: package.BM3DProfileLC()),
        **{f"spectrum, {name}": denoising("bm3d", kernel=k) for name, k in COLOURS.items()},
        "spectrum, streaks, refilter": denoising("bm3d", "refilter", kernel=COLOURS["streaks"]),
        "spectrum, streaks, mu2_re": denoising("bm3d", destreak, kernel=COLOURS["streaks"]),
        "bm3d_deblurring, shake": deblurring(shake, 2.55),
        "bm3d_deblurring, Gaussian": deblurring(bell, 2),
        "bm3d_deblurring, box": deblurring(np.ones((9, 9)) / 81, 0.56),
        "bm3d_deblurring, mild": deblurring(np.outer([1, 6, 1], [1, 6, 1]) / 64, 5),
    }
    colour = {
        "bm3d_rgb": denoising("bm3d_rgb"),
        "bm3d_rgb, YCbCr": denoising("bm3d_rgb", "np", "YCbCr"),
        "bm3d, 3 channels": denoising("bm3d"),
    }
    volumes = {
        "bm4d": volume(),
        "first step": volume("np", first_step),
        "a pilot": volume("np", smoothed),
        "blockmatches": frozen("bm4d", 13),
        "refilter": volume("refilter", kernel=np.ones((1, 1, 1))),
        "8x8": volume("8x8"),
        "spectrum": volume(kernel=VOLUME_KERNEL.double().numpy()),
    }
    yield from (("bm3d", "set12", *case) for case in images.items())
    yield from (("bm3d", "cbsd8", *case) for case in colour.items())
    yield from (("bm4d", "BrainWeb", *case) for case in volumes.items())
    yield "bm4d", "two contrasts", "bm4d_multichannel", denoising("bm4d_multichannel", sigma=13)


def load(data, name):
    if name in ("set12", "cbsd8"):
        images = (protocol.load_clean(path) for path in protocol.image_files(data / name))
        return [x.movedim(0, -1).squeeze(-1).double().numpy() for x in images]
    volume = np.load(data / "volumes/brainweb.npz")["volume"][VOLUMES[0][1]] / 255
    return [volume if name == "BrainWeb" else np.stack([volume, 4 * volume * (1 - volume)])]


def measure(call, clean):
    """PSNR and seconds."""
    start = time.perf_counter()
    y = call()
    seconds = time.perf_counter() - start
    return protocol.score(torch.tensor(y), torch.tensor(clean)), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cache", type=Path, help="a JSON file that keeps the reference's figures")
    parser.add_argument("--only", default="", help="a pattern for the rows")
    parser.add_argument("--images", type=int, help="the first so many of each set")
    options = parser.parse_args()
    np.trapz = np.trapezoid  # which the reference's spectrum path still calls
    kept = json.loads(options.cache.read_text()) if options.cache.exists() else {}
    print("| Data | Images | Call | PSNR | Against the reference | Seconds | Times as fast |")
    print("|---" * 7 + "|")
    for package, folder, name, prepare in cases(options.data):
        if not re.search(options.only, f"{folder} {name}"):
            continue
        figures = []
        for seed, clean in enumerate(load(options.data, folder)[: options.images]):
            if (key := f"{folder} {name} {seed}") not in kept:
                kept[key] = measure(prepare(importlib.import_module(package), clean, seed), clean)
                options.cache.write_text(json.dumps(kept))
            ours = prepare(importlib.import_module(f"torchbm3d.compat.{package}"), clean, seed)
            if not seed:
                ours()
            figures.append([*measure(ours, clean), *kept[key]])
        psnr, seconds, its_psnr, its_seconds = np.mean(figures, 0)
        cells = f"{psnr:.2f} | {psnr - its_psnr:+.2f} | {seconds:.3f} | {its_seconds / seconds:.0f}"
        print(f"| {folder} | {len(figures)} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
