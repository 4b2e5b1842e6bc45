"""What is known about an input, as one value, and what its data settles.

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
from .whole import Whole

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

    sigma: Sigma | Noise | None = None
    sigma_units: SigmaUnits = "auto"
    data_range: float | None = None
    color: Color = "auto"
    strength: float = 1.0
    check_finite: bool = True
    correlated: bool = False
    lags: Constant | None = None  # the correlation, where the steps do not hold it
    mask: Tensor | None = None  # (B, C, *spatial)
    facts: Facts | None = None  # of data so like the input that they stand for it
    whole: Whole = dataclasses.field(default_factory=Whole)

    def __mul__(self, factor: float) -> "Known":
        """For a subclass or a hook that scales the sigma that it is called with."""
        return replace(self, strength=self.strength * factor)

    __rmul__ = __mul__


_OPTIONS = tuple(field.name for field in dataclasses.fields(Known))[1:-3]


def told(denoiser: Any, sigma: Sigma | Noise | Known | None = None, model: Any = None) -> Known:
    """A call's sigma or else the denoiser's, with the options of that or of the model within it."""
    if not isinstance(sigma, Known):
        model = denoiser if model is None else model
        options = {name: getattr(model, name) for name in _OPTIONS if hasattr(model, name)}
        sigma = Known(sigma, whole=Whole(), **options)  # Dynamo cannot make the default
    if sigma.sigma is not None:
        return sigma
    return replace(sigma, sigma=getattr(denoiser, "sigma", None))


def fitted(known: Known, shape: Shape, dtype: torch.dtype, like: Tensor, batched: bool) -> Known:
    """With its sigma checked against (B, C, *spatial) of this type, and placed as ``like`` is."""
    is_colour(known.color, shape[1], dtype.is_complex)
    shape = known.whole.shape(shape)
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


def _needs_tiles(known: Known) -> bool:
    """Whether :func:`_settled` looks at sampled pixels."""
    if known.correlated and not isinstance(known.sigma, Tensor):
        raise ValueError(
            "give sigma as numbers with a correlation, or neither to have both estimated"
        )
    levels = known.sigma.levels if isinstance(known.sigma, Noise) else known.sigma
    return not isinstance(levels, Tensor) or levels.shape[1] > 1 or known.color == "pca"


def settle(known: Known, real: Tensor, dtype: torch.dtype, pilot: Tensor | None) -> Settled:
    """The range, the noise and the channels' arrangement, given what :func:`fitted` returned."""
    whole, tiles = known.whole, _needs_tiles(known)
    if known.facts is not None:
        settled, estimate = _settled(known, known.facts, dtype, pilot)
    else:
        valid = None if known.mask is None else inputs.for_parts(known.mask, dtype)
        settled, estimate = estimation.from_facts(
            lambda facts: _settled(known, facts, dtype, pilot), real, valid, whole, tiles
        )
    if estimate is not None:
        whole.report("sigma", estimate)
    if settled.noise.places is not None:
        noise = replace(settled.noise, places=whole.part(settled.noise.places))
        settled = settled._replace(noise=noise)
    return settled


def _settled(
    known: Known, facts: Facts, dtype: torch.dtype, pilot: Tensor | None
) -> tuple[Settled, Noise | None]:
    """With the noise's estimate, if one was needed."""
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
        noise = estimation.estimate(facts, colour, known.check_finite)
    estimate = noise if given is None else None
    noise = replace(noise, levels=noise.levels * (one * known.strength))
    arranged = arrange(known.color, noise, dtype.is_complex, facts)
    if colour and facts.grey is not None and noise.to_channels is None:
        noise = description.copied(noise, facts.grey)
    white = inputs.white_level(known.data_range, dtype, span)
    return Settled(span, white, noise, arranged), estimate
