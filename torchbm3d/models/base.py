"""What the four denoisers share: their options, and the way from a user's tensor to the steps."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from .. import backends
from ..stages.geometry import Shape
from ..stages.precision import Constant
from ..stages.threshold import set_number
from . import description, estimation, filtering, inputs
from .color import Color, arrange, is_colour
from .correlation import one_sided
from .description import Noise
from .filtering import Settled
from .inputs import Extremes, Mask, Sigma
from .profiles import Profile

SigmaUnits = Literal["auto", "data", "8bit"]


class Facts(NamedTuple):
    """What a first pass finds in real (B, C, *spatial), be it in memory or in blocks."""

    shape: Shape
    span: Extremes
    grey: Tensor | None  # (B,) whether three channels are copies of one
    tiles: Tensor | None  # from estimation.sample, if they are needed
    known: Tensor | None = None  # the same of the mask


class Denoiser(nn.Module):
    """The interface of BM3D, GBM3D, BM4D and GaussianThresholdBM3D.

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
        memory_budget: Bytes for one chunk of the torch path. If unset, chosen by device.
        progress: Show a progress bar.

    Attributes:
        steps: The steps in order. Each has a ``matcher``, ``extractor``, ``transform``,
            ``shrink`` and ``aggregator`` that can be replaced or hooked.
    """

    ndim: ClassVar[int] = 2
    profiles: ClassVar[Mapping[str, Profile]]
    sigma: float | Tensor | Noise | None
    strength = 1.0  # for models that were pickled without one

    def __init__(
        self,
        sigma: Sigma | Noise | None = None,
        *,
        strength: float = 1.0,
        profile: str | Profile = "default",
        wiener: bool = True,
        backend: backends.Backend = "auto",
        color: Color = "auto",
        sigma_units: SigmaUnits = "auto",
        data_range: float | None = None,
        check_finite: bool = True,
        memory_budget: int | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        _check_choice("backend", backend, get_args(backends.Backend))
        _check_choice("color", color, get_args(Color))
        _check_choice("sigma_units", sigma_units, get_args(SigmaUnits))
        for name, value in (("data_range", data_range), ("memory_budget", memory_budget)):
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, got {value}")
        if not 0 <= strength < math.inf:
            raise ValueError(f"strength must be finite and not negative, got {strength}")
        if sigma is not None and not isinstance(sigma, Noise):
            sigma = inputs.check_sigma(sigma)
            if isinstance(sigma, Tensor) and sigma.is_cpu:
                inputs.require_finite(sigma.detach(), torch.zeros(1, 1))
        set_number(self, "sigma", sigma)
        self.profile, self.wiener = self._resolve(profile), wiener
        self.backend, self.color, self.sigma_units = backend, color, sigma_units
        self.data_range, self.check_finite = data_range, check_finite
        self.memory_budget = None if memory_budget is None else int(memory_budget)
        self.progress, self.strength = progress, float(strength)
        self._build()

    @classmethod
    def _resolve(cls, profile: str | Profile) -> Profile:
        if isinstance(profile, Profile):
            return profile
        if not isinstance(profile, str):
            raise TypeError(f"profile must be a name or a Profile, got {type(profile).__name__}")
        _check_choice("profile", profile, tuple(cls.profiles))
        return cls.profiles[profile]

    def _build(self, lags: np.ndarray | None = None) -> None:
        steps = (self.profile.first, self.profile.second, self.profile.third)
        self.steps: Any = nn.ModuleList(step.build(self.ndim, lags) for step in steps if step)
        self._correlated = lags is not None

    def _correlate(self, lags: list[np.ndarray]) -> None:
        """Give every sigma these autocovariances: one for all channels, or one for each."""
        self.lags = Constant(np.stack([one_sided(each) for each in lags]))
        self._correlated = True

    def extra_repr(self) -> str:
        sigma: object = self.sigma
        if isinstance(sigma, Tensor):
            sigma = sigma.tolist() if sigma.numel() <= 16 else f"<{tuple(sigma.shape)} values>"
        return (
            f"sigma={sigma}, wiener={self.wiener}, backend={self.backend!r}, color={self.color!r}"
        )

    def forward(
        self,
        x: Tensor,
        sigma: Sigma | Noise | None = None,
        *,
        pilot: Tensor | None = None,
        mask: Mask | None = None,
    ) -> Tensor:
        """Denoise ``x``. The result has its shape, dtype and device.

        Args:
            x: (*spatial), (C, *spatial) or (B, C, *spatial); real, complex or integer.
            sigma: In place of the constructor's.
            pilot: An estimate shaped like ``x``, in place of the first step's.
            mask: Booleans that broadcast to ``x``. Pixels where it is False may hold anything,
                affect nothing, and come back as they were.
        """
        inputs.check_tensor(x)
        shape = inputs.batched_shape(x.shape, self.ndim)
        if pilot is not None:
            self._check_pilot(pilot, x)
            pilot = pilot.reshape(shape)
        valid = inputs.check_mask(mask, x, shape)
        if not shape[0]:
            return x.clone()
        y = self._run(x.reshape(shape), sigma, pilot, valid, batched=x.ndim == len(shape))
        return y.reshape(x.shape)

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

    def _run(
        self,
        x: Tensor,
        sigma: Sigma | Noise | None = None,
        pilot: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        batched: bool = True,
        settled: Settled | None = None,
        origin: Shape | None = None,
    ) -> Tensor:
        """Denoise (B, C, *spatial).

        A block of a larger array comes with what was ``settled`` for that, and its ``origin``.
        """
        with inputs.exact(x):
            real = inputs.filled(x, mask)
            pilot = None if pilot is None else inputs.filled(pilot, mask).to(real.dtype)
            if settled is None:
                given = self._given(sigma, x.shape, x.dtype, real, batched)
                facts = self._facts(real, given, x.dtype, mask)
                settled = self._settle(given, x.dtype, facts, pilot)
            steps = list(self.steps)[: None if self.wiener else 1]
            total = (len(steps) - (pilot is not None)) * (
                len(x) if settled.channels.subspace else 1
            )
            with (
                _progress_bar(total, type(self).__name__)
                if self.progress
                else contextlib.nullcontext()
            ) as bar:
                call = backends.Call(self.backend, None, self.memory_budget, origin, bar)
                y = filtering.denoise(steps, real, pilot, settled, call)
            return inputs.restored(y, x, mask)

    def _given(
        self,
        sigma: Sigma | Noise | None,
        shape: Shape,
        dtype: torch.dtype,
        like: Tensor,
        batched: bool,
    ) -> Tensor | Noise | None:
        """The call's sigma or else the model's, checked against data of this shape and type."""
        is_colour(self.color, shape[1], dtype.is_complex)
        sigma = self.sigma if sigma is None else sigma
        if self._correlated and (sigma is None or isinstance(sigma, Noise)):
            raise ValueError(
                "give sigma as numbers with a correlation, or neither to have both estimated"
            )
        if hasattr(self, "lags") and len(self.lags.array) not in (1, shape[1]):
            raise ValueError(
                f"the correlation is for {len(self.lags.array)} channels, and x has {shape[1]}"
            )
        if isinstance(sigma, Noise):
            real = (shape[0], shape[1] * (1 + dtype.is_complex), *shape[2:])
            return description.fitted(sigma, real, like)
        return None if sigma is None else inputs.sigma_field(sigma, shape, like, batched)

    def _needs_tiles(self, given: Tensor | Noise | None) -> bool:
        if given is None or self.color == "pca":
            return True
        return (given.levels if isinstance(given, Noise) else given).shape[1] > 1

    def _facts(
        self, real: Tensor, given: Tensor | Noise | None, dtype: torch.dtype, mask: Tensor | None
    ) -> Facts:
        grey = tiles = known = None
        if real.shape[1] == 3:
            grey = (real[:, 1:] == real[:, :1]).flatten(1).all(1)
        if self._needs_tiles(given):
            mask = None if mask is None else inputs.for_parts(mask, dtype)
            tiles, known = estimation.sample(real, mask, self.check_finite and given is None)
        return Facts(tuple(real.shape), inputs.extremes(real), grey, tiles, known)

    def _settle(
        self,
        given: Tensor | Noise | None,
        dtype: torch.dtype,
        facts: Facts,
        pilot: Tensor | None = None,
    ) -> Settled:
        """The noise in the data's units, and how the channels are arranged."""
        span, channels, valid = facts.span, facts.shape[1], facts.span.low.new_ones(())
        if self.check_finite:
            peaks = [span.peak] if pilot is None else [span.peak, inputs.extremes(pilot).peak]
            numbers = (
                given.levels if isinstance(given, Noise) else valid if given is None else given
            )
            valid = inputs.require_finite(numbers.detach(), torch.stack(peaks))
        colour = is_colour(self.color, channels // (1 + dtype.is_complex), dtype.is_complex)
        if isinstance(given, Tensor):
            sigma = inputs.in_data_units(given, self.sigma_units, dtype, span, self.data_range)
            sigma = inputs.for_parts(sigma, dtype) if sigma.shape[1] > 1 else sigma
            noise = description.from_sigma(sigma, channels)
            if hasattr(self, "lags"):
                lags = self.lags.like(sigma)[None]
                lags = inputs.for_parts(lags, dtype) if lags.shape[1] > 1 else lags
                noise = dataclasses.replace(
                    noise, lags=lags.expand(len(sigma), channels, *lags.shape[2:])
                )
        elif given is None:
            assert facts.tiles is not None
            noise = estimation.estimate(facts.tiles, facts.known, colour)
        else:
            noise = given
        noise = dataclasses.replace(noise, levels=noise.levels * (valid * self.strength))
        arranged = arrange(
            self.color, noise, dtype.is_complex, facts.tiles, facts.known, facts.shape[2:]
        )
        if colour and facts.grey is not None and noise.to_channels is None:
            noise = description.copied(noise, facts.grey)
        return Settled(span, inputs.white_level(self.data_range, dtype, span), noise, arranged)


@contextlib.contextmanager
def _progress_bar(steps: int, name: str) -> Any:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=steps, desc=name, bar_format=layout) as bar:
        yield lambda fraction: bar.update(min(fraction, steps - bar.n))


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
