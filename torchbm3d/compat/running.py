"""The two stages of a call of the reference packages, on our models."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ..estimation.description import folded
from ..models import BM3D, BM4D, Denoiser, FrozenMatches, Noise
from ..pipeline.inputs import from_numpy
from ..stages.threshold import check_number
from . import translation
from .arrays import Spectrum


def stages_of(
    stage_arg: Any, z: np.ndarray, read: Callable[[Any, str], np.ndarray]
) -> tuple[np.ndarray | None, bool]:
    """The pilot, read as ``z`` was, and whether the second stage runs."""
    name = getattr(stage_arg, "name", None)
    if name in ("ALL_STAGES", "HARD_THRESHOLDING"):
        return None, name == "ALL_STAGES"
    if name == "WIENER_FILTERING":
        raise ValueError("Wiener filtering alone needs a pilot; pass that array as stage_arg")
    pilot = read(stage_arg, "stage_arg")
    if pilot.shape not in (z.shape, (1, *z.shape[1:])):
        raise ValueError(f"expected stage_arg to be shaped as z is, got {np.shape(stage_arg)}")
    return np.broadcast_to(pilot, z.shape), True


def run(
    z: np.ndarray,
    noise: Sequence[Spectrum],
    profile: Any,
    pilot: np.ndarray | None = None,
    wiener: bool = True,
    blockmatches: Any = (False, False),
) -> tuple[np.ndarray, tuple[FrozenMatches | None, ...] | None]:
    """The estimate for (C, *spatial), and the groups that were asked for, if any were."""
    _check(blockmatches)
    asked = [isinstance(each, bool | np.bool_) and bool(each) for each in blockmatches]
    y, found = pilot, []
    with _threads(profile.num_threads), torch.no_grad():
        for second, runs in enumerate((pilot is None, wiener)):
            matches = blockmatches[second] or None
            if asked[second] or (matches is None and len(z) > 1):  # channels share the first's
                matches = FrozenMatches(recording=True)
            if runs:
                y = _stage(z, noise, profile, y, matches, last=bool(second) or not wiener)
            if asked[second] and matches is not None:
                matches.recording = False
            found.append(matches if runs and asked[second] else None)
    assert y is not None
    return y, tuple(found) if any(asked) else None


def _check(blockmatches: Any) -> None:
    if not isinstance(blockmatches, tuple | list) or len(blockmatches) != 2:
        raise TypeError(f"expected blockmatches to be a pair, got {blockmatches!r:.60}")
    for i, each in enumerate(blockmatches):
        if not isinstance(each, bool | np.bool_ | FrozenMatches | None):
            raise TypeError(
                f"blockmatches[{i}] must be True, False or what a call of torchbm3d.compat "
                f"returned, got {type(each).__name__}"
            )
        if isinstance(each, FrozenMatches) and not each.has(f"step {i + 1}"):
            raise ValueError(f"blockmatches[{i}] holds the groups of the other stage")


def _stage(
    z: np.ndarray,
    noise: Sequence[Spectrum],
    profile: Any,
    pilot: np.ndarray | None,
    matches: FrozenMatches | None,
    last: bool,
) -> np.ndarray:
    y, first = np.empty(z.shape), pilot is None
    # The reference sharpens in its first stage, whose result the second takes only as a pilot.
    options = {"wiener": not first, "sharpen": profile.sharpen_alpha if first else 1}
    options["again"] = again = translation.refiltering(profile, first)
    options["refilter"] = bool(profile.denoise_residual and (last or again is not None))
    for i, (variance, colour, lags, patterned) in enumerate(noise):
        if not i or colour is not noise[i - 1].colour:
            model = _model(profile, z.ndim - 1, colour if patterned else None, options)
            table = None if lags is None or patterned else folded(lags)[None, None]
        sigma, peak = variance**0.5, np.abs(z[i]).max()
        # Single precision is as good and twice as fast, unless it rounds by a share of the noise.
        dtype = np.float32 if 1e-30 < peak < min(1e4 * sigma * model.strength, 1e30) else np.float64
        x, guide = (None if a is None else from_numpy(a[i].astype(dtype)) for a in (z, pilot))
        given = sigma if table is None else Noise(table.new_full((1, 1), sigma), lags=table)
        y[i] = model(x, given, pilot=guide, matches=matches).numpy()
    return y


def _model(profile: Any, ndim: int, colour: np.ndarray | None, options: Any) -> Denoiser:
    try:
        ours = translation.translate(profile, ndim, colour is not None)
        build = _kept if colour is None else functools.partial(_build, power_spectrum=colour)
        own = {"strength": float(profile.filter_strength), "progress": bool(profile.print_info)}
        return build(ndim, float(profile.residual_thr), profile=ours, **own, **options)
    except (ValueError, TypeError) as error:
        message = f"the profile with {translation.changes(profile)} cannot be honoured: {error}"
        raise ValueError(message) from error


def _build(ndim: int, residual: float, again: Any, **options: Any) -> Denoiser:
    model = (BM3D if ndim == 2 else BM4D)(sigma_units="data", **options)
    if model.refilter is not None:
        model.refilter.threshold = float(check_number("residual_thr", residual))
        if again is not None:
            name, field = ("second", "noise_factor") if model.wiener else ("first", "threshold")
            step = dataclasses.replace(getattr(model.profile, name), **{field: again})
            model.refilter.step = step.build(ndim)
    return model


_kept = functools.lru_cache(16)(_build)


@contextlib.contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if count <= 0 or count == before:
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
