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
from ..models import Denoiser, Noise
from ..models.color import MANY_BANDS
from ..models.description import joined
from ..models.functional import METHODS, estimate_noise, from_numpy
from .console import report, say, usable_device
from .samples import Samples, depth_axis

# Small samples are denoised together, up to this many values at a time.
BATCH_VALUES = 1 << 22

# What was estimated: the noise of each batch, or named figures for each sample.
Estimates = dict[str, list[Any]]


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
    if args.noise == "speckle" and args.sigma is not None:
        raise ValueError("--noise speckle estimates its looks, and takes no --sigma")
    fits = args.noise == "gaussian" and args.method in (None, "bm3d", "bm4d")
    if args.correlation and (args.sigma is None or not fits):
        raise ValueError("--correlation needs --sigma, Gaussian noise and the method bm3d or bm4d")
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
        visible = [Path(folder, name) for name in files if not name.startswith(".")]
        images = list(filter(io.extension, visible))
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
        letters = set(args.axes)
        if not (len(args.axes) == len(letters) == image.pixels.ndim and {"X", "Y"} <= letters):
            raise ValueError(
                f"--axes needs a different letter for each of {image.pixels.shape}, with Y and X"
            )
        if image.alpha and args.axes.find("S") != image.axes.find("S"):
            raise ValueError(
                f"its axes are {image.axes}, and S holds alpha, so --axes must keep S there"
            )
        image.axes = args.axes
    options: dict[str, Any] = {"strength": args.strength}
    planar = depth_axis(image) is None
    if args.correlation:
        options["correlation"] = np.asarray(io.read(args.correlation).pixels)
        planar |= options["correlation"].squeeze().ndim < 3
    method = args.method or ("bm3d" if planar else "bm4d")
    if args.profile not in METHODS[method].profiles:
        raise ValueError(
            f"a stack goes to bm4d, which has no profile {args.profile}; add --method bm3d"
        )
    # The noise models fit one set of parameters to the channels that they get together.
    samples = Samples(image, METHODS[method].ndim, bands=args.noise == "gaussian")
    if samples.data.shape[1] >= MANY_BANDS:
        options["color"] = "pca"
    sigma = args.sigma and samples.per_channel(args.sigma)
    units: Any = "data" if sigma is None else args.sigma_units
    in_memory = isinstance(samples.data, np.ndarray)
    # A model's own bar is for one call.
    options["progress"] = progress and in_memory and len(samples.data) <= _batch(samples.data)
    model = METHODS[method](sigma, profile=args.profile, sigma_units=units, **options)
    denoise = _in_memory if in_memory else _in_blocks
    result, estimates = denoise(samples.data, model.to(args.device), args, progress)
    for name, values in estimates.items():
        say(f"{source}: estimated {_describe(name, values)}")
    image.pixels = samples.restore(result)
    io.write(target, image, force=args.force, limit=limit)
    for note in image.notes:
        say(f"{target}: {note}", error=True)


def _describe(name: str, values: list[Any]) -> str:
    if isinstance(values[0], Noise):
        return str(joined(values))
    low, high = torch.cat(values).aminmax()
    return f"{name} {low:.4g}" + (f" to {high:.4g}" if high > low else "")


def _batch(data: np.ndarray) -> int:
    return max(BATCH_VALUES // max(data[0].size, 1), 1)


@torch.no_grad()
def _in_memory(
    data: Any, model: Denoiser, args: Namespace, progress: bool
) -> tuple[Any, Estimates]:
    result, count, estimates = np.empty_like(data), _batch(data), Estimates()
    for first in tqdm(range(0, len(data), count), disable=not progress or model.progress):
        x, sigma = from_numpy(data[first : first + count]).to(args.device), model.sigma
        if isinstance(sigma, torch.Tensor) and len(sigma) > 1:
            sigma = sigma[first : first + count]
        y, found = _with_noise_model(x, sigma, model, args)
        result[first : first + count] = y.cpu().numpy()
        for name, values in found.items():
            estimates.setdefault(name, []).append(values)
    return result, estimates


def _with_noise_model(
    x: torch.Tensor, sigma: Any, model: Denoiser, args: Namespace
) -> tuple[torch.Tensor, dict[str, Any]]:
    """The result, and whatever had to be estimated for it."""
    if args.noise == "poisson":
        camera = {"gain": args.gain, "read_sigma": args.read_sigma, "offset": args.offset or 0.0}
        poisson = noise.PoissonGaussian(model, **camera)
        fitted = poisson.fit(x)._asdict() if None in camera.values() else {}
        return poisson(x), {name: fitted[name] for name in fitted if getattr(args, name) is None}
    if args.noise == "speckle":
        speckle = noise.Speckle(model)
        return speckle(x), {"looks": speckle.estimate_looks(x)}
    wrapper: Any = {"rician": noise.Rician, "impulse": noise.Impulse}.get(args.noise)
    denoiser: Any = wrapper(model) if wrapper else model
    if sigma is not None:
        return denoiser(x, sigma), {}
    sigma = denoiser.estimate_sigma(x) if wrapper else estimate_noise(x, spatial_dims=model.ndim)
    return denoiser(x, sigma), {"sigma": sigma}


def _in_blocks(
    data: Any, model: Denoiser, args: Namespace, progress: bool
) -> tuple[Any, Estimates]:
    from tqdm.dask import TqdmCallback

    from ..distributed import first_pass, second_pass

    if args.noise != "gaussian":
        raise ValueError("Zarr is denoised in blocks, which takes Gaussian noise only")
    if progress:
        TqdmCallback().register()
    known = first_pass(data, model).persist()
    estimates = {} if args.sigma else {"sigma": [each.sigma for each in known.compute().flat]}
    return second_pass(data, model, known).rechunk(data.chunks), estimates
