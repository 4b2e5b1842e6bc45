"""``torchbm3d denoise``."""

import functools
import itertools
import logging
import os
import shutil
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from .. import __version__, io
from ..estimation.description import joined
from ..estimation.statistics import GlobalStatistics
from ..functional import METHODS, estimate_noise
from ..io.atomic import replacing
from ..models import Noise
from ..noise.bayer import Bayer, mask_planes
from ..pipeline.color import MANY_BANDS
from ..pipeline.inputs import from_numpy
from ..pipeline.options import CallOptions
from .background import zero_background
from .console import report, say, usable_device, warnings_about
from .fields import laid_over, read
from .hints import hints
from .jobs import COMPANION, Job, find_jobs
from .options import check_options, for_image, spelt, with_noise_models
from .removed import Removed, is_picture
from .samples import Samples, depth_axis, series_axis, shots_axis

# Small samples are denoised together, up to this many values at a time.
BATCH_VALUES = 1 << 22
LIBRARIES = ("tifffile", "imagecodecs", "nibabel", "pydicom")


def run(args: Namespace) -> int:
    check_options(args)
    for library in LIBRARIES:  # a broken file gets one line, ours
        logging.getLogger(library).setLevel(logging.CRITICAL)
    args.device, args.models, failed = usable_device(args.device), {}, False
    args.kernel = args.correlation and np.asarray(read(args.correlation, "--correlation").pixels)
    args.mask, args.sigma_map = (
        path and read(path, flag)
        for path, flag in ((args.mask, "--mask"), (args.sigma_map, "--sigma-map"))
    )
    jobs = find_jobs(args.input, args.output, args.stack)
    if args.removed and len(jobs) > 1:
        raise ValueError(f"--removed takes one image or stack, and {args.input} holds {len(jobs)}")
    taken = [args.output, *jobs[0].paths, *jobs[0].targets]
    if args.removed and args.removed.resolve() in [path.resolve() for path in taken]:
        raise ValueError(f"--removed needs a file of its own, got {args.removed}")
    for job in tqdm(jobs, unit="file", disable=True if len(jobs) == 1 else None):
        try:
            with warnings_about(job.names[0]):
                _run_job(job, args, progress=len(jobs) == 1 and os.isatty(2))
        except Exception as error:  # the other files go on
            report(job.names[0], error)
            failed = True
    return int(failed)


def _run_job(job: Job, args: Namespace, progress: bool) -> None:
    if job.paths[0].name.endswith(COMPANION) and not job.alone:
        with replacing(job.targets[0], args.force) as new:
            shutil.copyfile(job.paths[0], new)
        return
    dicom = io.is_dicom(job.paths[0])
    for target in job.targets:
        io.check_target(target, args.force, dicom)
    limit = args.max_gib * 2**30
    flat = is_picture(job.targets[0])
    source = io.load(job.paths, limit, alone=job.alone, stack=job.stack, flat=flat)
    heard = Estimates(args)
    tasks = [Task(image, args, heard, source.notes) for image in source.images]
    io.rehearse(source, job.targets, args.force)
    removed = args.removed and Removed(source, args.removed, args.force)
    for task in tasks:
        task.run(progress)
    found = [f"estimated {line}" for line in heard.lines()]
    for task in tasks:
        task.image.history = "; ".join([f"Denoised by torchbm3d {__version__}", *found, task.flags])
    io.save(source, job.targets, args.force)
    shown = removed.save() if removed else []
    name, output = job.names
    for line in heard.lines():
        say(f"{name}: estimated {line}")
    for hint in dict.fromkeys(hint for task in tasks for hint in task.hints):
        say(f"{name}: {hint}", error=True)
    for note in dict.fromkeys(source.notes):
        say(f"{output}: {note}", error=True)
    for note in shown:
        say(f"{args.removed}: {note}")


class Estimates:
    """Listens to what the models estimate in one file."""

    def __init__(self, args: Namespace) -> None:
        self.args, self.found = args, defaultdict[tuple[str, Any], list[Any]](list)

    def __call__(self, name: str, estimate: Any) -> None:
        for key, value in (estimate._asdict() if name == "camera" else {name: estimate}).items():
            if isinstance(value, Noise):  # only estimates of one form can be joined
                form = tuple(f if f is None else f.shape[1:] for f in vars(value).values())
                self.found[key, form].append(value)
            elif getattr(self.args, key, None) is None:
                self.found[key, None].append(value.flatten().float())

    def lines(self) -> Iterator[str]:
        """Each figure, over all samples."""
        for (name, form), values in self.found.items():
            if form:
                yield str(joined(values))
            else:
                low, high = torch.cat(values).aminmax()
                yield f"{name} {low:.4g}" + (f" to {high:.4g}" if high > low else "")


class Task:
    """One image, and the model that the flags ask for."""

    def __init__(
        self, image: io.Image, args: Namespace, heard: Estimates, notes: list[str]
    ) -> None:
        self.hints: list[str] = []
        args = for_image(args, image, self.hints)
        self.image, self.args, self.heard, self.notes = image, args, heard, notes
        if args.axes:
            _check_axes(args.axes, image)
            image.axes = args.axes
        if args.noise != ["gaussian"] and image.pixels.dtype.kind == "c":
            raise ValueError(f"its values are complex, and --noise {args.noise[0]} takes real ones")
        self.mask = args.mask and laid_over(args.mask, image, "--mask", notes)
        self.sigma_map = args.sigma_map and laid_over(args.sigma_map, image, "--sigma-map", notes)
        options: dict[str, Any] = {"strength": args.strength}
        self.shots = shots_axis(image) if args.repeats else None
        planar = depth_axis(image) in (None, self.shots) or "bayer" in args.noise
        if args.correlation:
            options["correlation"] = args.kernel
            planar |= args.kernel.squeeze().ndim < 3
        method = args.method or ("bm3d" if planar else "bm4d")
        self.flags = spelt(args, method)
        if args.profile not in METHODS[method].profiles:
            raise ValueError(
                f"a stack goes to bm4d, which has no profile {args.profile}; add --method bm3d"
            )
        # The noise models fit one set of parameters to the channels that they get together.
        bands = args.noise[-1] == "gaussian" and "bayer" not in args.noise
        series = series_axis(image) if method == "bm4d" and not args.repeats else None
        self.samples = Samples(image, METHODS[method].ndim, bands, series, method == "vbm3d")
        if self.shots in self.samples.spatial:
            raise ValueError(
                f"--repeats takes the stack as shots, which --method {method} would join"
            )
        timed = image.axes.find("T") in self.samples.spatial
        if not args.method and method == "bm4d" and (timed or "S" in image.axes):
            self.hints.append("if it is a video in which things move, --method vbm3d does better")
        if (series := self.samples.series) is not None:
            notes.append(
                f"its {self.samples.channels} volumes show one scene, so they are denoised as the "
                "channels of one; that weakens a faint change which few of them show, and "
                f"--axes {_apart(image.axes, series)} keeps them apart"
            )
        if self.samples.channels >= MANY_BANDS or series is not None:
            options["color"] = "pca"
        sigma = args.sigma and self.samples.per_channel(args.sigma)
        units: Any = "data" if sigma is None and not args.sigma_map else args.sigma_units
        key = method, *args.noise, *options, np.shape(sigma), *np.ravel(sigma)
        if key not in args.models:  # images of one kind share a model
            inner = METHODS[method](sigma, profile=args.profile, sigma_units=units, **options)
            args.models[key] = inner, with_noise_models(inner, args).to(args.device)
        self.inner, self.model = args.models[key]

    def run(self, progress: bool) -> None:
        """Put the result in place of the image's pixels."""
        pixels = self.image.pixels
        if isinstance(pixels, np.ndarray):
            self.image.pixels = self._in_memory(pixels, progress)
            return
        from tqdm.dask import TqdmCallback

        from .lazy import denoised

        if progress:
            TqdmCallback().register()
        self.image.pixels = denoised(pixels, self.samples, self.model, self._valid, self.heard)

    def _valid(self, x: np.ndarray) -> np.ndarray:
        """Which of (B, C, *spatial) hold data."""
        valid, background = self.image.is_data(x), zero_background(x)
        if not valid.all():
            self.notes.append("its NaN and no-data pixels are left as they were")
        if background.any() and not background.all():
            self.notes.append("its background of zeros is left as it was")
        return valid & ~background

    @torch.no_grad()
    def _in_memory(self, pixels: np.ndarray, progress: bool) -> np.ndarray:
        samples, image, sigma = self.samples, self.image, self.inner.sigma
        data = np.array(samples.arranged(pixels))
        declared = [samples.arranged(m) for m in (image.valid, self.mask) if m is not None]
        sigmas = None if self.sigma_map is None else samples.arranged(self.sigma_map)
        batches = samples.batches(max(BATCH_VALUES // data[0].size, 1), self.shots)
        parts = list(itertools.product(batches, samples.channel_parts()))
        self.inner.progress = progress and len(parts) == 1  # its own bar is for one call
        for part in tqdm(parts, disable=not progress or len(parts) == 1):
            x, tensor = data[part], from_numpy(data[part], self.args.device)
            valid = functools.reduce(np.logical_and, (m[part] for m in declared), self._valid(x))
            mask = None if valid.all() else valid
            options = replace(CallOptions.of(self.inner), stats=GlobalStatistics(self.heard))
            if part is parts[len(parts) // 2] and self.args.noise == ["gaussian"]:
                self.hints += hints(x, valid, image.layout.get("speckled", False))
            if sigmas is not None:
                options = replace(options, sigma=from_numpy(sigmas[part]))
            elif self.shots is not None:
                options = replace(options, sigma=self._from_repeats(tensor, valid))
                self.heard("sigma", options.sigma)
            elif isinstance(sigma, torch.Tensor) and len(sigma) > 1:
                options = replace(options, sigma=sigma[part[0]])
            y = self.model(tensor, options, mask=mask).cpu().numpy()
            # A result that rounds to the no-data value would be lost.
            np.copyto(x, y, where=image.is_data(y))
        return samples.restored(data)

    def _from_repeats(self, shots: torch.Tensor, valid: np.ndarray) -> Noise:
        mask = torch.tensor(valid, device=shots.device)
        if "bayer" in self.args.noise:
            shots, mask = Bayer.planes(shots), mask_planes(mask)
        return estimate_noise(shots, mask=None if valid.all() else mask, repeats=True)


def _check_axes(axes: str, image: io.Image) -> None:
    if not (len(axes) == len(set(axes)) == image.pixels.ndim and {"X", "Y"} <= set(axes)):
        raise ValueError(
            f"--axes needs a different letter for each of {image.pixels.shape}, with Y and X"
        )
    if image.alpha and axes.find("S") != image.axes.find("S"):
        raise ValueError(
            f"its axes are {image.axes}, and S holds alpha, so --axes must keep S there"
        )


def _apart(axes: str, series: int) -> str:
    """With a letter for the series that keeps its volumes apart."""
    return axes[:series] + next(free for free in "RAEHLP" if free not in axes) + axes[series + 1 :]
