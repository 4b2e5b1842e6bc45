"""What is known about an input, as one value: first what was told, then what its data adds.

A model takes a :class:`Known` in place of a sigma. That is how wrappers, blocks and the command
tell it what they know.
"""

import dataclasses
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..stages.geometry import Shape
from ..stages.precision import Constant
from . import description, estimation, inputs
from .color import Channels, Color, arrange, is_colour
from .description import Noise
from .estimation import Facts
from .inputs import Extremes, Sigma

SigmaUnits = Literal["auto", "data", "8bit"]


class Settled(NamedTuple):
    """All that depends on the whole of an input. A block is filtered with that of its array."""

    span: Extremes
    white: Tensor  # (B,) the value of white
    noise: Noise  # to be removed, in the data's units
    channels: Channels


@dataclass(frozen=True, eq=False)
class Known:
    """Its fields from ``sigma_units`` to ``lags`` start as the model's own attributes."""

    sigma: Sigma | Noise | None = None  # as told, or once settled as estimated
    sigma_units: SigmaUnits = "auto"
    data_range: float | None = None
    color: Color = "auto"
    strength: float = 1.0
    check_finite: bool = True
    correlated: bool = False
    lags: Constant | None = None  # the correlation, where the steps do not hold it
    mask: Tensor | None = None  # (B, C, *spatial)
    settled: Settled | None = None
    origin: Shape = ()  # where a block starts in its array

    def __mul__(self, factor: float) -> "Known":
        """For a subclass or a hook that scales the sigma that it is called with."""
        settled = self.settled and self.settled._replace(noise=self.settled.noise * factor)
        return replace(self, strength=self.strength * factor, settled=settled)

    __rmul__ = __mul__


_OPTIONS = tuple(field.name for field in dataclasses.fields(Known))[1:-3]


def told(denoiser: Any, sigma: Sigma | Noise | Known | None = None, model: Any = None) -> Known:
    """A call's sigma or else the denoiser's, with the options of that or of the model within it."""
    if not isinstance(sigma, Known):
        model = denoiser if model is None else model
        sigma = Known(sigma, **{n: getattr(model, n) for n in _OPTIONS if hasattr(model, n)})
    if sigma.sigma is not None:
        return sigma
    return replace(sigma, sigma=getattr(denoiser, "sigma", None))


def fitted(known: Known, shape: Shape, dtype: torch.dtype, like: Tensor, batched: bool) -> Known:
    """With its sigma checked against (B, C, *spatial) of this type, and placed as ``like`` is."""
    is_colour(known.color, shape[1], dtype.is_complex)
    if known.lags is not None and known.lags.shape[0] not in (1, shape[1]):
        raise ValueError(
            f"the correlation is for {known.lags.shape[0]} channels, and x has {shape[1]}"
        )
    if isinstance(known.sigma, Noise):
        real = (shape[0], shape[1] * (1 + dtype.is_complex), *shape[2:])
        return replace(known, sigma=description.fitted(known.sigma, real, like))
    if known.sigma is None:
        return known
    return replace(known, sigma=inputs.sigma_field(known.sigma, shape, like, batched))


def needs_tiles(known: Known) -> bool:
    """Whether :func:`settle` looks at sampled pixels."""
    if known.correlated and not isinstance(known.sigma, Tensor):
        raise ValueError(
            "give sigma as numbers with a correlation, or neither to have both estimated"
        )
    levels = known.sigma.levels if isinstance(known.sigma, Noise) else known.sigma
    return not isinstance(levels, Tensor) or levels.shape[1] > 1 or known.color == "pca"


def settle(known: Known, facts: Facts, dtype: torch.dtype, pilot: Tensor | None = None) -> Known:
    """Add the range, the noise and the channels' arrangement to what :func:`fitted` returned."""
    given, span, channels = known.sigma, facts.span, facts.shape[1]
    one = span.low.new_ones(())
    if known.check_finite:
        peaks = [span.peak()] if pilot is None else [span.peak(), inputs.extremes(pilot).peak()]
        numbers = given.levels if isinstance(given, Noise) else given
        numbers = numbers if isinstance(numbers, Tensor) else one
        one = inputs.require_finite(numbers.detach(), torch.stack(peaks))
    colour = is_colour(known.color, channels // (1 + dtype.is_complex), dtype.is_complex)
    if isinstance(given, Tensor):
        sigma = inputs.in_data_units(given, known.sigma_units, dtype, span, known.data_range)
        sigma = inputs.for_parts(sigma, dtype) if sigma.shape[1] > 1 else sigma
        noise = description.from_sigma(sigma, channels)
        if known.lags is not None:
            lags = known.lags.like(sigma)[None]
            lags = inputs.for_parts(lags, dtype) if lags.shape[1] > 1 else lags
            noise = replace(noise, lags=lags.expand(len(sigma), channels, *lags.shape[2:]))
    elif isinstance(given, Noise):
        noise = given
    else:
        noise = given = estimation.estimate(facts, colour, known.check_finite)
    noise = replace(noise, levels=noise.levels * (one * known.strength))
    arranged = arrange(known.color, noise, dtype.is_complex, facts)
    if colour and facts.grey is not None and noise.to_channels is None:
        noise = description.copied(noise, facts.grey)
    white = inputs.white_level(known.data_range, dtype, span)
    return replace(known, sigma=given, settled=Settled(span, white, noise, arranged))
