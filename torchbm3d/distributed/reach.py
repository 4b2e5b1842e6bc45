"""How far beyond a block its result depends on the array."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..backends.tiling import reach
from ..estimation import magnitude, places
from ..estimation.description import RADIUS, is_gauged
from ..estimation.sampling import BLOCK
from ..messages import Advice
from ..models import VBM3D, Denoiser, Noise
from ..models.base import pipeline_of
from ..noise import Bayer, PoissonGaussian, Rician, Speckle
from ..noise.wrapper import Wrapper
from ..pipeline.patterns import WINDOW
from ..stages import fusion
from ..tensors import light, pyramid
from ..tensors.filling import RADII
from ..tensors.geometry import Shape


class Filtering(NamedTuple):
    """What one call of the innermost model does beyond its steps."""

    halves: bool  # it also runs at half size
    varies: bool  # the noise follows place or brightness
    estimated: bool  # it keeps the light; an image gets two steps at half size, and its patterns
    measures: bool  # it measures the noise place by place

    @classmethod
    def of(cls, noise: Noise) -> "Filtering":
        """For this noise."""
        halves = noise.lags is not None and bool(pyramid.coarse_share(noise.lags).any())
        varies = noise.places is not None or noise.curve is not None
        return cls(halves, varies, noise.gauge is not None, is_gauged(noise))


class Reach(NamedTuple):
    """Along each spatial axis."""

    far: Shape
    period: Shape  # a block's references fall on those of the array if it starts at a multiple
    gaps: int  # how much further, if there are masked pixels to fill in


def layers(model: object) -> tuple[list[Wrapper], Denoiser]:
    """The noise models from the outside in, and the model within them."""
    wrappers = []
    while isinstance(model, Wrapper):
        wrappers.append(model)
        model = model.denoiser
    if not isinstance(model, Denoiser):
        raise TypeError(
            "expected BM3D, GBM3D, BM4D or GaussianThresholdBM3D, or a noise model around one, "
            f"got {type(model).__name__}"
        )
    return wrappers, model


def reach_of(model: Denoiser | Wrapper, calls: Sequence[Filtering] | None = None) -> Reach:
    """After these calls of the innermost model. Without them, the most that it can be."""
    wrappers, inner = layers(model)
    calls = _at_most(wrappers, inner) if calls is None else calls
    scale = 2 ** sum(isinstance(wrapper, Bayer) for wrapper in wrappers)
    pipeline = pipeline_of(inner)
    if pipeline.refilter is not None:
        raise ValueError(
            "refilter=True takes the Fourier transform of a whole image, so it cannot run in blocks"
        )
    if isinstance(inner, VBM3D) or pipeline.motion is not None:
        cause = "VBM3D follows motion across whole frames, so it cannot run in blocks; "
        raise ValueError(Advice(cause + "{call it on parts of the clip|convert the clip to TIFF}"))
    steps = pipeline.steps
    fused = pipeline.fusion
    last = [pipeline.sharpener] if pipeline.sharpener else []
    scaled = sum(isinstance(wrapper, PoissonGaussian) for wrapper in wrappers)
    told = isinstance(inner.sigma, float | Tensor)
    mapped = sum(isinstance(wrapper, Rician) and not told for wrapper in wrappers)
    far, period = [], []
    for axis in range(inner.ndim):
        each, total = [reach(step)[axis] for step in steps], sum(w.margin for w in wrappers)
        total += light.reach(light.CLOSE[inner.ndim]) * scaled
        planar = axis >= inner.ndim - 2
        total += (magnitude.RADIUS + places.REACH * planar) * mapped
        for halves, varies, estimated, measures in calls:
            careful = halves and estimated and inner.ndim == 2
            small = 2 * sum(each[: 1 + careful])
            total += max(sum(each), small) + pyramid.REACH if halves else sum(each)
            total += (WINDOW - 1) * careful
            total += light.reach(pipeline.light_spacing(inner.ndim)) * estimated
            total += places.REACH * (measures and planar)
            total += RADIUS * varies + fusion.REACH * (fused is not None)
            total += sum(reach(step)[axis] for step in last)
        strides = [step.layout.step[axis] for step in steps + last]
        grid = math.lcm(*strides, fusion.PERIOD if fused else 1)
        grid *= 1 + any(call.halves for call in calls)
        measured = mapped or any(call.measures for call in calls)
        grid = math.lcm(grid, BLOCK if planar and measured else 1)
        far.append(scale * total)
        period.append(scale * (grid if calls else 1))
    fillings = 1 + sum(wrapper.passes_on for wrapper in wrappers)
    return Reach(tuple(far), tuple(period), scale * sum(RADII) * fillings)


def _at_most(wrappers: list[Wrapper], inner: Denoiser) -> list[Filtering]:
    sigma = inner.sigma
    if isinstance(sigma, Noise):
        most = Filtering.of(sigma)._replace(varies=True)
    else:
        even = isinstance(sigma, float) or (isinstance(sigma, Tensor) and sigma.numel() == 1)
        # Other noise models estimate the noise themselves, and tell the model.
        blind = sigma is None and all(w.passes_on or isinstance(w, Bayer) for w in wrappers)
        most = Filtering(sigma is None or inner.lags is not None, not even, blind, blind)
    if any(isinstance(wrapper, Speckle | PoissonGaussian) for wrapper in wrappers):
        most = Filtering(True, False, False, False)
    return [most] * math.prod(wrapper.calls for wrapper in wrappers)


def halo(model: Denoiser | Wrapper) -> Shape:
    """How many pixels beyond a block, along each spatial axis, its result can depend on.

    For a model that estimates its noise, it allows for noise that is filtered at two scales.
    """
    return reach_of(model).far
