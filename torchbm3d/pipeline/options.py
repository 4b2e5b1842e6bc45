"""The options of one call, and the description of its input that follows from them.

A model takes :class:`CallOptions` in place of a sigma. That is how wrappers, blocks and the command
pass on their own.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from ..estimation.blind import estimate_tiles
from ..estimation.description import Noise, fitted_noise, from_sigma
from ..estimation.statistics import GlobalStatistics, SampledTiles, from_tiles
from ..tensors.geometry import Shape
from ..tensors.precision import Constant, number
from ..tensors.ranges import Extremes, extremes
from . import inputs
from .color import Channels, Color, arrange, is_colour
from .inputs import Sigma

SigmaUnits = Literal["auto", "data", "8bit"]


class InputDescription(NamedTuple):
    """The range, noise and channels of a whole input. A block is filtered with its array's."""

    span: Extremes
    peak: Tensor  # (B,) the greatest magnitude
    white: Callable[[], Tensor]  # (B,) the value of white, which few profiles need
    noise: Noise  # to be removed, in the data's units
    channels: Channels


@dataclass(frozen=True, eq=False)
class CallOptions:
    """The sigma and mask of a call. The fields between them start as the model's attributes."""

    sigma: Sigma | Noise | None = None
    sigma_units: SigmaUnits = "auto"
    data_range: float | None = None
    color: Color = "auto"
    strength: float = 1.0
    check_finite: bool = True
    progress: bool = False
    correlated: bool = False
    lags: Constant | None = None  # the correlation, where the steps do not hold it
    mask: Tensor | None = None  # (B, C, *spatial)
    sampled: SampledTiles | None = None  # of data so like the input that they stand for its own
    stats: GlobalStatistics = dataclasses.field(default_factory=GlobalStatistics)

    @staticmethod
    def of(denoiser: Any, sigma: "AnySigma" = None, model: Any = None) -> "CallOptions":
        """A call's sigma or else the denoiser's, and the options of that or of ``model``."""
        if not isinstance(sigma, CallOptions):
            model = denoiser if model is None else model
            own = {name: getattr(model, name) for name in _OPTIONS if hasattr(model, name)}
            sigma = getattr(denoiser, "sigma", None) if sigma is None else sigma
            return CallOptions(sigma, stats=GlobalStatistics(), **own)  # Dynamo needs it given
        if sigma.sigma is not None:
            return sigma
        return replace(sigma, sigma=getattr(denoiser, "sigma", None))

    def fitted(self, shape: Shape, dtype: torch.dtype, like: Tensor, batched: bool) -> Self:
        """With sigma checked against (B, C, *spatial) of this type, and placed as ``like`` is."""
        is_colour(self.color, shape[1], dtype.is_complex)
        shape = self.stats.shape(shape)
        if self.lags is not None and self.lags.shape[0] not in (1, shape[1]):
            raise ValueError(
                f"the correlation is for {self.lags.shape[0]} channels, and x has {shape[1]}"
            )
        if isinstance(self.sigma, Noise):
            real = (shape[0], shape[1] * (1 + dtype.is_complex), *shape[2:])
            return replace(self, sigma=fitted_noise(self.sigma, real, like))
        if self.sigma is None:
            return self
        return replace(self, sigma=inputs.sigma_field(self.sigma, shape, like, batched))

    def of_frames(self, frames: slice) -> Self:
        """Once they are fitted to a video, those for some of its frames."""

        def cut(field: Any) -> Any:
            varies = isinstance(field, Tensor) and field.shape[2] > 1
            return field[:, :, frames] if varies else field

        sigma = cut(self.sigma)
        sigma = replace(sigma, places=cut(sigma.places)) if isinstance(sigma, Noise) else sigma
        return replace(self, sigma=sigma, mask=cut(self.mask))

    def __mul__(self, factor: float) -> Self:
        """For a subclass or a hook that scales the sigma that it is called with."""
        return replace(self, strength=self.strength * factor)

    __rmul__ = __mul__


AnySigma = Sigma | Noise | CallOptions | None
_OPTIONS = tuple(field.name for field in dataclasses.fields(CallOptions))[1:-3]


def _needs_tiles(options: CallOptions) -> bool:
    """Whether :func:`_described` looks at sampled pixels."""
    if options.correlated and not isinstance(options.sigma, Tensor):
        raise ValueError(
            "give sigma as numbers with a correlation, or neither to have both estimated"
        )
    levels = options.sigma.levels if isinstance(options.sigma, Noise) else options.sigma
    return not isinstance(levels, Tensor) or levels.shape[1] > 1 or options.color == "pca"


def describe(
    options: CallOptions, real: Tensor, dtype: torch.dtype, pilot: Tensor | None
) -> InputDescription:
    """The range, the noise and the channels' arrangement, once the options are ``fitted``."""
    stats, tiles = options.stats, _needs_tiles(options)
    if options.sampled is not None:
        described, estimate = _described(options, options.sampled, dtype, pilot)
    else:
        valid = None if options.mask is None else inputs.for_parts(options.mask, dtype)
        described, estimate = from_tiles(
            lambda sampled: _described(options, sampled, dtype, pilot), real, valid, stats, tiles
        )
    if estimate is not None:
        stats.report("sigma", estimate)
    if described.noise.places is not None:
        noise = replace(described.noise, places=stats.part(described.noise.places))
        described = described._replace(noise=noise)
    return described


def _described(
    options: CallOptions, sampled: SampledTiles, dtype: torch.dtype, pilot: Tensor | None
) -> tuple[InputDescription, Noise | None]:
    """With the noise's estimate, if one was needed."""
    given, span, channels = options.sigma, sampled.span, sampled.shape[1]
    peak = span.peak()
    factor: Tensor | float = options.strength
    if options.check_finite:
        peaks = peak[None] if pilot is None else torch.stack([peak, extremes(pilot).peak()])
        numbers = given.levels if isinstance(given, Noise) else given
        numbers = numbers if isinstance(numbers, Tensor) else number(peak, 1.0)
        factor = factor * inputs.require_finite(numbers.detach(), peaks)
    colour = is_colour(options.color, channels // (1 + dtype.is_complex), dtype.is_complex)
    if isinstance(given, Tensor):
        sigma = inputs.in_data_units(given, options.sigma_units, dtype, peak, options.data_range)
        sigma = inputs.for_parts(sigma, dtype) if sigma.shape[1] > 1 else sigma
        noise = from_sigma(sigma, channels)
        if options.lags is not None:
            lags = options.lags.like(sigma)[None]
            lags = inputs.for_parts(lags, dtype) if lags.shape[1] > 1 else lags
            noise = replace(noise, lags=lags.expand(len(sigma), channels, *lags.shape[2:]))
    elif isinstance(given, Noise):
        noise = given
    else:
        noise = estimate_tiles(sampled, colour, options.check_finite)
    estimate = noise if given is None else None
    if isinstance(factor, Tensor) or factor != 1:
        noise = replace(noise, levels=noise.levels * factor)
    arranged = arrange(options.color, noise, dtype.is_complex, sampled)
    arranged = arranged._replace(grey=sampled.grey if colour else None)
    white = functools.partial(inputs.white_level, options.data_range, dtype, peak)
    return InputDescription(span, peak, white, noise, arranged), estimate
