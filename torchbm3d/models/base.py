""":class:`Denoiser`, the base class of the models: their options, and their call."""

import inspect
import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, ClassVar, get_args

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..backends import Backend, BackendOptions
from ..estimation.description import Noise
from ..messages import check_choice
from ..migration import weights
from ..migration.modules import restore
from ..pipeline import filtering, inputs
from ..pipeline.color import Color
from ..pipeline.filtering import Pipeline
from ..pipeline.inputs import Mask, Sigma
from ..pipeline.matches import FrozenMatches, check_matches
from ..pipeline.options import AnySigma, CallOptions, InputDescription, SigmaUnits, describe
from ..pipeline.refilter import Refilter
from ..stages.motion import OpticalFlow
from ..stages.step import Step
from ..stages.threshold import set_number
from ..tensors.precision import Constant
from ..tensors.private_torch import before_loading
from ..tensors.tracing import is_traced, waiting
from .profiles import Profile

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@before_loading(weights.follow)
class Denoiser(nn.Module):
    """The interface of BM3D, GBM3D, BM4D, VBM3D and GaussianThresholdBM3D.

    Args:
        sigma: The noise's standard deviation in the units of the image: a number, (B,), or
            anything that broadcasts to the image, an ``nn.Parameter`` too; or a :class:`Noise`.
            If neither this nor the call gives one, :func:`estimate_noise` finds it.
        strength: A factor on the noise, given or estimated: above 1 smooths more.
        profile: A key of ``profiles``, or a :class:`Profile`.
        wiener: False returns the first step's estimate.
        backend: "torch", "numba" or "triton", or "auto" for the fastest that fits the call.
        color: "opponent", "yuv" or "ycbcr" match three channels on their luminance; "joint"
            matches on all channels; "independent" treats each alone; "pca" filters the principal
            components of many bands. "auto" is "opponent" for three channels, else "joint"; below
            eight, it fits their basis to the image if their noise differs or is estimated.
        sigma_units: With "auto", a sigma above 1 and above every magnitude in a float image is
            read as 8-bit levels. "data" and "8bit" pin the choice.
        data_range: The value of white, for "8bit" and for the papers' 8-bit constants. If unset:
            an integer type's maximum; for floats 1 if all values lie within ±8, else 255.
        check_finite: Raise on NaN and infinity. False avoids the wait for the device.
        memory_budget: Bytes for one tile of the torch path. If unset, chosen by device.
        progress: Show a progress bar.

    Attributes:
        steps: The steps in order. Each has a ``matcher``, ``extractor``, ``transform``,
            ``shrink`` and ``aggregator`` that can be replaced or hooked.
        motion: In VBM3D, the stage that estimates the motion. Else None.
        fusion: In "best", the stage that joins the steps' results. Else None.
        refilter: What ``refilter=True`` adds after the steps. Else None.
        sharpener: The step that ``sharpen=`` adds. Else None.
    """

    ndim: ClassVar[int] = 2
    profiles: ClassVar[Mapping[str, Profile]]
    sigma: float | Tensor | Noise | None
    __setstate__ = restore

    def __init__(
        self,
        sigma: Sigma | Noise | None = None,
        *,
        strength: float = 1.0,
        profile: str | Profile = "default",
        wiener: bool = True,
        backend: Backend = "auto",
        color: Color = "auto",
        sigma_units: SigmaUnits = "auto",
        data_range: float | None = None,
        check_finite: bool = True,
        memory_budget: int | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        check_choice("backend", backend, get_args(Backend))
        check_choice("color", color, get_args(Color))
        check_choice("sigma_units", sigma_units, get_args(SigmaUnits))
        for name, value in (("data_range", data_range), ("memory_budget", memory_budget)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, got {value}")
        if not 0 <= strength < math.inf:
            raise ValueError(f"strength must be finite and not negative, got {strength}")
        if sigma is not None and not isinstance(sigma, Noise):
            listed, sigma = not isinstance(sigma, Tensor), inputs.check_sigma(sigma)
            if isinstance(sigma, Tensor) and sigma.is_cpu:
                inputs.require_finite(sigma.detach(), sigma.new_zeros(1, 1))
                sigma = inputs.as_stored(sigma) if listed else sigma
        set_number(self, "sigma", sigma)
        self.profile, self.wiener = self._resolve(profile), wiener
        self.backend, self.color, self.sigma_units = backend, color, sigma_units
        self.data_range, self.check_finite = data_range, check_finite
        self.memory_budget = None if memory_budget is None else int(memory_budget)
        self.progress, self.strength = progress, float(strength)
        # It says where the model is, which its tables do not.
        self.register_buffer("place", torch.empty(0), persistent=False)
        self.lags: Constant | None = None
        self.refilter: Refilter | None = None
        self.sharpener: Step | None = None
        self._build()

    @classmethod
    def _resolve(cls, profile: str | Profile) -> Profile:
        if isinstance(profile, Profile):
            return profile
        if not isinstance(profile, str):
            raise TypeError(f"profile must be a name or a Profile, got {type(profile).__name__}")
        check_choice("profile", profile, cls.profiles)
        return cls.profiles[profile]

    def _build(self, lags: np.ndarray | None = None) -> None:
        steps = (self.profile.first, self.profile.second, self.profile.third)
        self.steps: Any = nn.ModuleList(step.build(self.ndim, lags) for step in steps if step)
        self.fusion: nn.Module | None = self.profile.build_fusion(self.ndim)
        moves = any(getattr(step, "frames", 0) for step in steps)
        self.motion: nn.Module | None = OpticalFlow() if moves else None
        self.correlated = lags is not None

    def extra_repr(self) -> str:
        sigma: object = self.sigma
        if isinstance(sigma, Tensor):
            sigma = sigma.tolist() if sigma.numel() <= 16 else f"<{tuple(sigma.shape)} values>"
        options = f"wiener={self.wiener}, backend={self.backend!r}, color={self.color!r}"
        return f"sigma={sigma}, {options}"

    def forward(
        self,
        x: Tensor,
        sigma: AnySigma = None,
        *,
        pilot: Tensor | None = None,
        mask: Mask | None = None,
        matches: FrozenMatches | None = None,
    ) -> Tensor:
        """Denoise ``x``. The result has its shape, dtype and device.

        Args:
            x: (*spatial), (C, *spatial) or (B, C, *spatial); real, complex or integer.
            sigma: In place of the constructor's.
            pilot: An estimate shaped like ``x``, in place of the first step's.
            mask: Booleans that broadcast to ``x``. Pixels where it is False may hold anything,
                affect nothing, and come back as they were.
            matches: The groups that :meth:`match` found, in place of a search.
        """
        inputs.check_tensor(x)
        shape = inputs.batched_shape(x.shape, self.ndim, certain=isinstance(sigma, CallOptions))
        if pilot is not None:
            self._check_pilot(pilot, x)
        if matches is not None:
            check_matches(matches, shape)
        options = CallOptions.of(self, sigma)
        if mask is not None:
            options = replace(options, mask=inputs.check_mask(mask, x, shape))
        if not shape[0]:
            return x.clone()
        like = x.new_empty(0, dtype=inputs.real_type(x))
        options = options.fitted(shape, x.dtype, like, batched=x.ndim == len(shape))
        pilot = None if pilot is None else pilot.reshape(shape)
        return self._on_batch(x.reshape(shape), options, pilot, matches).reshape(x.shape)

    def _on_batch(
        self, x: Tensor, options: CallOptions, pilot: Tensor | None, matches: FrozenMatches | None
    ) -> Tensor:
        """For (B, C, *spatial), and options that are fitted to it."""
        valid, stats = options.mask, options.stats
        # An estimate has parts that are often idle, and the check of x waits for the device anyway.
        waits = options.check_finite and (options.sigma is None or isinstance(options.sigma, Noise))
        with inputs.exact(x), waiting() if waits and not is_traced(x) else nullcontext():
            real = inputs.filled(x, valid, stats)
            if torch.jit.is_tracing():  # it records the tiles of one shape, and checks no other
                real = real * inputs.require_shape(real.detach(), str([*map(int, real.shape)]))
            if pilot is not None:
                pilot = inputs.filled(pilot, valid, stats).to(real.dtype)
            described = describe(options, real, x.dtype, pilot)
            y = self._filter(real, pilot, described, options, matches)
            return inputs.restored(y, x, valid, options.check_finite)

    def match(
        self,
        x: Tensor,
        sigma: Sigma | Noise | None = None,
        *,
        pilot: Tensor | None = None,
        mask: Mask | None = None,
    ) -> FrozenMatches:
        """The groups that each step finds in ``x``, for later calls to take as ``matches``.

        Those calls skip the search, which is about half of their time. Their input needs the batch
        and the size of ``x``, and should show the same scene. The arguments are those of
        :meth:`forward`. It takes a little longer than that, since a later step matches on the
        estimate before it.

        Example:
            >>> from torchbm3d import BM3D
            >>> model, (first, second) = BM3D(0.1), 0.5 + 0.1 * torch.randn(2, 32, 32)
            >>> model(second, matches=model.match(first)).shape
            torch.Size([32, 32])
        """
        found = FrozenMatches(recording=True)
        with torch.no_grad():
            Denoiser.forward(self, x, sigma, pilot=pilot, mask=mask, matches=found)
        found.recording = False
        return found

    def _filter(
        self,
        x: Tensor,
        pilot: Tensor | None,
        described: InputDescription,
        options: CallOptions,
        matches: FrozenMatches | None,
    ) -> Tensor:
        if (stats := options.stats).rehearse(described.noise):
            return x
        pipeline = pipeline_of(self)._replace(matches=matches)
        if stats.origin():
            pipeline = pipeline.with_options(origin=stats.origin(), whole=stats.shape(x.shape)[2:])
        if not options.progress or stats.origin():
            return filtering.denoise(pipeline, x, pilot, described)
        rounds = len(x) if described.channels.subspace else 1
        total = (len(pipeline.steps) - (pilot is not None)) * rounds
        with tqdm(total=total, desc=type(self).__name__, bar_format=_BAR) as bar:
            shown = pipeline.with_options(advance=lambda done: bar.update(min(done, total - bar.n)))
            return filtering.denoise(shown, x, pilot, described)

    def _check_pilot(self, pilot: Tensor, x: Tensor) -> None:
        inputs.check_tensor(pilot, "pilot")
        if not self.wiener:
            raise ValueError(
                "a pilot replaces the first step, so wiener=False leaves nothing to do"
            )
        if (pilot.shape, pilot.device, pilot.is_complex()) != (x.shape, x.device, x.is_complex()):
            raise ValueError(
                f"expected a pilot like x, {tuple(x.shape)} {x.dtype} on {x.device}, "
                f"got {tuple(pilot.shape)} {pilot.dtype} on {pilot.device}"
            )


def pipeline_of(model: Denoiser) -> Pipeline:
    """The parts of a model that a call runs."""
    steps = list(model.steps)[: None if model.wiener else 1]
    fusion = model.fusion if len(steps) == 3 else None
    options = BackendOptions(model.backend, model.memory_budget)
    return Pipeline(steps, options, fusion, model.refilter, model.sharpener, model.motion)


def shared_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a constructor's arguments that :class:`Denoiser` takes."""
    return {name: arguments[name] for name in inspect.signature(Denoiser).parameters}
