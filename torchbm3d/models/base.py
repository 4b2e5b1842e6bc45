"""What the four denoisers share: their options, and the way from a user's tensor to the steps."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from .. import backends
from ..backends.operators import holds_no_data
from ..stages.geometry import Shape
from ..stages.threshold import set_number
from . import inputs
from .color import Channels, Color
from .inputs import Extremes, Sigma
from .profiles import Profile

SigmaUnits = Literal["auto", "data", "8bit"]


class Denoiser(nn.Module):
    """The interface of BM3D, GBM3D, BM4D and GaussianThresholdBM3D.

    Args:
        sigma: The noise's standard deviation in the units of the image: a number, a tensor shaped
            (), (1,), (B,) or broadcastable to (B, C, 1, 1), or an ``nn.Parameter``. If neither this
            nor the call gives one, it is estimated.
        profile: A key of ``profiles``, or a :class:`Profile`.
        wiener: False returns the first step's estimate.
        backend: "torch", "numba" or "triton", or "auto" for the fastest that fits the call.
        color: "opponent", "yuv" or "ycbcr" match three channels on their luminance; "joint"
            matches on all channels; "independent" treats each alone. "auto" is "opponent" for
            three channels, else "joint".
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
    sigma: float | Tensor | None

    def __init__(
        self,
        sigma: Sigma | None = None,
        *,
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
        if sigma is not None:
            sigma = inputs.check_sigma(sigma)
            if isinstance(sigma, Tensor) and sigma.is_cpu:
                inputs.require_finite(sigma.detach(), torch.zeros(1, 1))
        set_number(self, "sigma", sigma)
        self.profile, self.wiener = self._resolve(profile), wiener
        self.backend, self.color, self.sigma_units = backend, color, sigma_units
        self.data_range, self.check_finite = data_range, check_finite
        self.memory_budget = None if memory_budget is None else int(memory_budget)
        self.progress = progress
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

    def extra_repr(self) -> str:
        sigma = self.sigma.tolist() if isinstance(self.sigma, Tensor) else self.sigma
        return (
            f"sigma={sigma}, wiener={self.wiener}, backend={self.backend!r}, color={self.color!r}"
        )

    def forward(
        self, x: Tensor, sigma: Sigma | None = None, *, pilot: Tensor | None = None
    ) -> Tensor:
        """Denoise ``x``. The result has its shape, dtype and device.

        Args:
            x: (*spatial), (C, *spatial) or (B, C, *spatial); real, complex or integer.
            sigma: In place of the constructor's.
            pilot: An estimate shaped like ``x``, in place of the first step's.
        """
        inputs.check_tensor(x)
        shape = inputs.batched_shape(x.shape, self.ndim)
        if pilot is not None:
            self._check_pilot(pilot, x)
            pilot = pilot.reshape(shape)
        if not shape[0]:
            return x.clone()
        return self._run(x.reshape(shape), sigma, pilot, batched=x.ndim == len(shape)).reshape(
            x.shape
        )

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
        sigma: Sigma | None = None,
        pilot: Tensor | None = None,
        *,
        batched: bool = True,
        span: Extremes | None = None,
        origin: Shape | None = None,
    ) -> Tensor:
        """Denoise (B, C, *spatial).

        A block of a larger array comes with that array's ``span``, its ``origin`` in it, and a
        (B, C) sigma that is settled already.
        """
        kind = x.device.type
        exact = torch.autocast(kind, enabled=False) if kind != "meta" else contextlib.nullcontext()
        with exact:
            real = inputs.to_real(x)
            pilot = None if pilot is None else inputs.to_real(pilot).to(real.dtype)
            if span is None:
                span = inputs.extremes(real)
                sigma = self._settle(
                    sigma, x.shape, x.dtype, span, batched, lambda: inputs.estimate(real)
                )
            assert isinstance(sigma, Tensor)
            if self.check_finite:
                peaks = [span.peak] if pilot is None else [span.peak, inputs.extremes(pilot).peak]
                sigma = sigma * inputs.require_finite(sigma.detach(), torch.stack(peaks))
            channels = Channels(self.color, x.shape[1], x.is_complex())
            y = self._filter(real, sigma, pilot, channels, span, x.dtype, origin)
            return inputs.from_real(y, x.dtype)

    def _settle(
        self,
        sigma: Sigma | None,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        span: Extremes,
        batched: bool,
        estimate: Any,
    ) -> Tensor:
        """Sigma in the data's units, for each sample and real channel."""
        sigma = self.sigma if sigma is None else sigma
        if sigma is None:
            if self._correlated:
                raise ValueError("the estimator assumes white noise; give sigma with a correlation")
            table = estimate()[:, None].expand(shape[:2])
        else:
            table = inputs.sigma_table(sigma, shape, span.low, batched)
            table = inputs.in_data_units(table, self.sigma_units, dtype, span, self.data_range)
        return table[..., None].expand(-1, -1, 1 + dtype.is_complex).flatten(1)

    def _filter(
        self,
        x: Tensor,
        sigma: Tensor,
        pilot: Tensor | None,
        channels: Channels,
        span: Extremes,
        dtype: torch.dtype,
        origin: Shape | None,
    ) -> Tensor:
        steps = list(self.steps)[int(pilot is not None) : None if self.wiener else 1]
        # An offset only costs precision, but a filter that shrinks the DC has to see it.
        offset = torch.zeros_like(span.low)
        if all(step.follows_offset for step in steps):
            offset = offset.clamp(span.low, span.high)
        size = torch.maximum(span.high - offset, offset - span.low)
        if any(step.needs_8bit for step in steps):
            scale = 255 / inputs.white_level(self.data_range, dtype, span)
        else:
            scale = inputs.power_of_two_scale(torch.maximum(size, sigma.detach().amax(1)))
        # Noise this far below the rounding error changes nothing, and keeps quotients finite.
        floor = (size * scale * torch.finfo(x.dtype).eps ** 1.5).clamp_min(1e-15)
        noise, level = channels.noise(torch.maximum(sigma * scale[:, None], floor[:, None]))

        per_sample = (-1, *(1,) * (x.ndim - 1))
        offset, scale = offset.view(per_sample), scale.view(per_sample)
        noisy = channels.forward((x - offset).mul_(scale))
        y = None if pilot is None else channels.forward((pilot - offset).mul_(scale))
        with (
            _progress_bar(len(steps), type(self).__name__)
            if self.progress
            else contextlib.nullcontext() as bar
        ):
            call = backends.Call(self.backend, channels.matched, self.memory_budget, origin, bar)
            for step in steps:
                y = backends.run(step, noisy, noise, y, level, call)
        del noisy
        assert y is not None
        y = (channels.inverse(y) / scale).add_(offset)
        if y.is_cpu and not holds_no_data(y) and sigma.all():  # where asking stalls nothing
            return y
        return torch.where((sigma == 0).view(*sigma.shape, *(1,) * self.ndim), x, y)


@contextlib.contextmanager
def _progress_bar(steps: int, name: str) -> Any:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=steps, desc=name, bar_format=layout) as bar:
        yield lambda fraction: bar.update(min(fraction, steps - bar.n))


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
