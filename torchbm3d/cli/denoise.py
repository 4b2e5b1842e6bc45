"""``torchbm3d denoise``."""

import logging
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from .. import io, noise
from ..models import Denoiser
from ..models.functional import METHODS, estimate_sigma, from_numpy
from .console import report, say, usable_device
from .samples import Samples, depth_axis

# Small samples are denoised together, up to this many values at a time.
BATCH_VALUES = 1 << 22


def run(args: Namespace) -> int:
    _check_options(args)
    for library in ("tifffile", "imagecodecs", "nibabel"):  # a broken file gets one line, ours
        logging.getLogger(library).setLevel(logging.CRITICAL)
    args.device, jobs, failed = usable_device(args.device), _jobs(args.input, args.output), False
    for source, target in tqdm(jobs, unit="file", disable=True if len(jobs) == 1 else None):
        try:
            _denoise_file(source, target, args, progress=len(jobs) == 1 and os.isatty(2))
        except Exception as error:  # each decoder has its own errors, and the other files go on
            report(source, error)
            failed = True
    return int(failed)


def _check_options(args: Namespace) -> None:
    camera = args.gain, args.read_sigma, args.offset
    if args.noise != "poisson" and camera != (None, None, None):
        raise ValueError("--gain, --read-sigma and --offset need --noise poisson")
    if args.noise == "poisson" and args.sigma is not None:
        raise ValueError("--noise poisson takes --gain and --read-sigma, not --sigma")
    if args.correlation and (
        args.sigma is None or args.noise != "gaussian" or args.method not in (None, "bm3d")
    ):
        raise ValueError("--correlation needs --sigma, Gaussian noise and the method bm3d")
    if args.profile not in METHODS[args.method or "bm3d"].profiles:
        names = ", ".join(METHODS[args.method or "bm3d"].profiles)
        raise ValueError(f"--profile must be one of {names}, got {args.profile}")


def _jobs(source: Path, target: Path) -> list[tuple[Path, Path]]:
    if not source.exists():
        raise FileNotFoundError(f"{source} does not exist")
    if not source.is_dir() or io.is_zarr(source):
        into_folder = target.is_dir() and not io.is_zarr(target) and not io.extension(target)
        return [(source, target / source.name if into_folder else target)]
    if target.is_file():
        raise ValueError(f"{source} is a folder, so {target} must be one too")
    found, others = [], 0
    for folder, subfolders, files in os.walk(source, onerror=_raise):
        inner = [Path(folder, name) for name in subfolders if not name.startswith(".")]
        inner = [path for path in inner if path.resolve() != target.resolve()]
        subfolders[:] = [path.name for path in inner if not io.is_zarr(path)]
        images = [
            Path(folder, name)
            for name in files
            if io.extension(Path(name)) and not name.startswith(".")
        ]
        found += images + [path for path in inner if io.is_zarr(path)]
        others += len(files) - len(images)
    if not found:
        raise ValueError(f"{source} holds no file that ends in {', '.join(io.EXTENSIONS)}")
    if others:
        say(f"{source}: skipping {others} hidden or other file(s)", error=True)
    return [(path, target / path.relative_to(source)) for path in sorted(found)]


def _raise(error: OSError) -> None:
    raise error


def _denoise_file(source: Path, target: Path, args: Namespace, progress: bool) -> None:
    io.check_target(target, args.force)
    limit = args.max_gib * 2**30
    image = io.read(source, limit)
    if args.axes:
        if not len(args.axes) == len(set(args.axes)) == image.pixels.ndim or not {"X", "Y"} <= set(
            args.axes
        ):
            raise ValueError(
                f"--axes needs a different letter for each of {image.pixels.shape}, with Y and X"
            )
        if image.alpha and args.axes.find("S") != image.axes.find("S"):
            raise ValueError(
                f"its axes are {image.axes}, and S holds alpha, so --axes must keep S there"
            )
        image.axes = args.axes
    method = args.method or ("bm3d" if depth_axis(image) is None or args.correlation else "bm4d")
    if args.profile not in METHODS[method].profiles:
        raise ValueError(
            f"a stack goes to bm4d, which has no profile {args.profile}; add --method bm3d"
        )
    options: dict[str, Any] = (
        {"correlation": np.asarray(io.read(args.correlation).pixels)} if args.correlation else {}
    )
    units: Any = "data" if args.sigma is None else args.sigma_units
    model = METHODS[method](
        args.sigma, profile=args.profile, sigma_units=units, progress=progress, **options
    )
    samples = Samples(image, model.ndim)
    denoise = _in_memory if isinstance(samples.data, np.ndarray) else _in_blocks
    result, estimates = denoise(samples.data, model.to(args.device), args)
    for name, values in estimates.items():
        low, high = min(values), max(values)
        say(f"{source}: estimated {name} {low:.4g}" + (f" to {high:.4g}" if high > low else ""))
    image.pixels = samples.restore(result)
    io.write(target, image, force=args.force, limit=limit)
    for note in image.notes:
        say(f"{target}: {note}", error=True)


@torch.no_grad()
def _in_memory(
    data: np.ndarray, model: Denoiser, args: Namespace
) -> tuple[np.ndarray, dict[str, list[float]]]:
    result = np.empty_like(data)
    estimates: dict[str, list[float]] = {}
    count = max(BATCH_VALUES // max(data[0].size, 1), 1)
    several, model.progress = (
        model.progress and len(data) > count,
        model.progress and len(data) <= count,
    )
    for first in tqdm(range(0, len(data), count), disable=not several):
        y, found = _with_noise_model(
            from_numpy(data[first : first + count]).to(args.device), model, args
        )
        result[first : first + count] = y.cpu().numpy()
        for name, values in found.items():
            estimates.setdefault(name, []).extend(values.tolist())
    return result, estimates


def _with_noise_model(
    x: torch.Tensor, model: Denoiser, args: Namespace
) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
    """The result, and whatever had to be estimated for it."""
    if args.noise == "poisson":
        poisson = noise.PoissonGaussian(
            model, gain=args.gain, read_sigma=args.read_sigma, offset=args.offset or 0.0
        )
        fitted = poisson.fit(x)._asdict() if None in (args.gain, args.read_sigma) else {}
        return poisson(x), {
            name: value for name, value in fitted.items() if getattr(args, name) is None
        }
    wrapper: Any = {"rician": noise.Rician, "impulse": noise.Impulse}.get(args.noise)
    denoiser: Any = wrapper(model) if wrapper else model
    if args.sigma is not None:
        return denoiser(x), {}
    sigma = denoiser.estimate_sigma(x) if wrapper else estimate_sigma(x, spatial_dims=model.ndim)
    return denoiser(x, sigma), {"sigma": sigma}


def _in_blocks(data: Any, model: Denoiser, args: Namespace) -> tuple[Any, dict[str, list[float]]]:
    from tqdm.dask import TqdmCallback

    from ..distributed import denoise_blocks, estimate_blockwise

    if args.noise != "gaussian":
        raise ValueError("Zarr is denoised in blocks, which takes Gaussian noise only")
    if model.progress:
        TqdmCallback().register()
    if args.sigma is not None:
        return denoise_blocks(data, model), {}
    model.sigma = torch.from_numpy(estimate_blockwise(data).compute())
    return denoise_blocks(data, model), {"sigma": model.sigma.tolist()}
