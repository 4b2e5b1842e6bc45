"""A model's steps on one input: its data is normalised, filtered, and converted back."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import backends
from ..backends.compiled import for_stages
from ..estimation.description import Noise, copied, local_variance, shares, simplified
from ..stages.step import Step, StepInputs
from ..tensors import components, light, pyramid
from ..tensors.components import Conversion, mix
from ..tensors.geometry import spread
from ..tensors.precision import number
from ..tensors.ranges import Extremes, power_of_two_scale
from ..tensors.tracing import can_branch, is_traced
from .color import Channels
from .matches import FrozenMatches
from .options import InputDescription
from .patterns import patterns
from .refilter import Refilter, refiltered

# The fusion's change is held back by this share of the say that the half size has.
RESTRAINT = 0.65


class Pipeline(NamedTuple):
    """The parts of a model that a call runs, and how it runs them."""

    steps: list[Step]
    options: backends.BackendOptions
    fusion: nn.Module | None = None  # of the steps' estimates
    refilter: Refilter | None = None
    sharpener: Step | None = None
    motion: nn.Module | None = None
    matches: FrozenMatches | None = None
    sample: int = 0  # where samples are filtered one by one
    estimated: bool = False  # an image whose noise was estimated gets more care if that is coarse

    def run(self, name: str, step: Step, inputs: StepInputs) -> Tensor:
        """One pass of a step, on the groups that are frozen under this name, if any are."""
        frozen, flow = self.matches, inputs.flow if step.layout.frames else None
        inputs = inputs._replace(flow=flow)
        given = [] if frozen is None else frozen.of(name, self.sample, step, inputs, self.options)
        if backends.can_run(step):  # the same result as below, in tiles or on kernels
            return backends.run(step, inputs, self.options, given)
        noisy, sigma, level, pilot, lags, local, matched = inputs[:7]
        rest: Any = {"matched_channels": matched, "level": level, "lags": lags, "local": local}
        rest |= {} if flow is None else {"flow": flow}
        if given:
            rest["matches"] = [for_stages(m, step.layout.max_distance is not None) for m in given]
        y: Tensor = step(noisy, sigma, pilot, **rest)
        return y

    def with_flow(self, name: str, inputs: StepInputs) -> StepInputs:
        """With the motion in a video, unless the groups of this pass are frozen."""
        frozen = self.matches is not None and not self.matches.recording and self.matches.has(name)
        if self.motion is None or frozen or inputs.noisy.shape[2] == 1:
            return inputs
        with torch.no_grad():
            return inputs._replace(flow=self.motion(inputs.noisy.detach()[:, : inputs.matched]))

    def light_spacing(self, ndim: int) -> int:
        """For giving light back. Steps that shrink a group's mean lose more of it, and unevenly."""
        return (light.WIDE if all(s.follows_offset for s in self.steps) else light.CLOSE)[ndim]

    def with_options(self, **changes: Any) -> "Pipeline":
        """With some of the backend's options changed."""
        return self._replace(options=self.options._replace(**changes))


def denoise(
    pipeline: Pipeline, x: Tensor, pilot: Tensor | None, described: InputDescription
) -> Tensor:
    """The estimate for real (B, C, *spatial)."""
    noise = simplified(described.noise)
    if pipeline.fusion is not None:  # to it, even flat lags say that the noise is in doubt
        noise = dataclasses.replace(noise, lags=described.noise.lags)
    described, sigma = described._replace(noise=noise), noise.sigma
    # A Noise that was stored in format 2 has no gauge, and keeps its result.
    pipeline = pipeline._replace(estimated=noise.gauge is not None and x.ndim == 4)
    if described.channels.subspace is None:
        y = _normalised(pipeline, x, pilot, described, local_variance(noise, x))
    else:
        y = torch.cat([_in_subspace(pipeline, x, pilot, described, i) for i in range(len(x))])
    if noise.gauge is not None:
        y = light.with_light_of(x, y, pipeline.light_spacing(x.ndim - 2), pipeline.options.origin)
    if pipeline.sharpener is not None:
        return y
    if noise.places is None and can_branch(y) and sigma.all():
        return y
    silent = spread(sigma == 0, x)
    if noise.places is not None:
        silent = silent | (noise.places == 0)
    return torch.where(silent, x, y)


def _in_subspace(
    pipeline: Pipeline, x: Tensor, pilot: Tensor | None, described: InputDescription, i: int
) -> Tensor:
    """Sample ``i`` by its principal components, of which each sample has its own number."""
    assert described.channels.subspace is not None
    (forward, inverse), mean, rank = described.channels.subspace
    basis = components.Basis(forward[i, None, : rank[i]], inverse[i, None, :, : rank[i]])
    x, noise = x[i, None], described.noise[i]
    local, centre = local_variance(noise, x), spread(mean[i, None], x)
    x, pilot = x - centre, None if pilot is None else pilot[i, None] - centre
    reach = (described.span.high - described.span.low)[i, None]
    channels = Channels(basis, matched=components.MATCHED)
    span = Extremes(-reach, reach)
    own = InputDescription(span, reach, lambda: described.white()[i, None], noise, channels)
    y = _normalised(pipeline._replace(sample=i), x, pilot, own, local)
    rest = x - y
    return y + centre + rest * components.outlying(rest, noise.sigma.detach(), local)


def _normalised(
    pipeline: Pipeline,
    x: Tensor,
    pilot: Tensor | None,
    described: InputDescription,
    local: Tensor | None,
) -> Tensor:
    (span, peak, white, noise, channels), backend = described, pipeline.options.backend
    steps = pipeline.steps + ([] if pipeline.sharpener is None else [pipeline.sharpener])
    # An offset only costs precision, but a filter that shrinks the DC has to see it.
    offset, size = number(x, 0.0).expand_as(peak), peak
    if all(step.follows_offset for step in steps):
        offset, size = offset.clamp(span.low, span.high), peak.minimum(span.high - span.low)
    if any(step.needs_8bit for step in steps):
        scale = 255 / white()
    else:
        scale = power_of_two_scale(torch.maximum(size, noise.levels.detach().amax(1)))
    # Noise this far below the rounding error changes nothing, and keeps quotients finite.
    floor = number(x, 1e-15).addcmul(size, scale, value=torch.finfo(x.dtype).eps ** 1.5)[:, None]
    noise = dataclasses.replace(noise, levels=noise.levels * scale[:, None])

    if is_traced(x):  # under vmap over sigma alone, the product in place needs a mapped offset
        offset = offset + torch.zeros_like(scale)
    there, back = channels.basis or (None, None)

    def converted(x: Tensor) -> Tensor:
        return channels.split(backends.convert(x, Conversion(offset, scale, there), backend))

    inputs = _step_inputs(converted(x), noise, local, channels, floor)
    inputs = inputs._replace(pilot=None if pilot is None else converted(pilot))
    y = _estimate(pipeline, inputs).reshape(x.shape[0], -1, *x.shape[2:])
    return backends.convert(y, Conversion(offset, scale, back, back=True), backend)


def _step_inputs(
    noisy: Tensor, noise: Noise, local: Tensor | None, channels: Channels, floor: Tensor
) -> StepInputs:
    """With the noise in each filtered component, to which the noise's own components add."""
    sigma, lags, matrix = noise.levels, noise.lags, noise.to_channels
    if matrix is None and channels.grey is not None:
        matrix = copied(channels.grey, sigma)
    if channels.basis is not None:
        there = channels.basis.forward
        matrix = there if matrix is None else components.product(there, matrix)
    if matrix is not None:
        parts = matrix * sigma[:, None]
        sigma = torch.linalg.vector_norm(parts, dim=-1)
        if lags is not None or local is not None:
            share = shares(parts, floor[..., None].square() / parts.shape[2])
            lags = None if lags is None else mix(lags, share.detach())
            local = None if local is None else mix(local, share)
    return StepInputs(
        noisy,
        channels.split(sigma.maximum(floor)),
        level=channels.split(noise.sigma.detach()).amax(1),
        lags=None if lags is None else channels.split(lags),
        local=None if local is None else channels.split(local.clamp_min(1e-7)),
        matched=channels.matched,
    )


def _estimate(pipeline: Pipeline, inputs: StepInputs) -> Tensor:
    inputs = pipeline.with_flow("step 1", inputs)
    found, inputs = estimates(pipeline, inputs), inputs._replace(pilot=None)
    y, coarse = found[-1], _coarse_share(pipeline, inputs) if pipeline.estimated else None
    if pipeline.fusion is not None:
        y = backends.fuse(pipeline.fusion, inputs, found, pipeline.options)
        if coarse is not None:  # it has seen only simulated blotches, and is too bold on others
            y = y + (found[-1] - y) * spread(RESTRAINT * coarse, y)
    pipeline = pipeline.with_options(advance=None)
    y = y if coarse is None else _with_patterns(pipeline, inputs, y, coarse)
    if pipeline.refilter is not None:
        y, power = pipeline.refilter(inputs, y, 2 if y.ndim == 4 else 1)
        y = pipeline.run("refilter", pipeline.refilter.step, refiltered(inputs, y, power))
    if pipeline.sharpener is not None:
        y = pipeline.run("sharpen", pipeline.sharpener, inputs._replace(noisy=y))
    return y


def estimates(pipeline: Pipeline, inputs: StepInputs) -> list[Tensor]:
    """The last step's result, and for a fusion those before it. A pilot is the first step's."""
    found = [] if inputs.pilot is None else [inputs.pilot]
    for step in pipeline.steps[len(found) :]:
        pilot = found[-1] if found else None
        if pilot is not None and pipeline.refilter is not None:
            pilot, _ = pipeline.refilter(inputs, pilot)
        found.append(pipeline.run(f"step {len(found) + 1}", step, inputs._replace(pilot=pilot)))
    if pipeline.fusion is None:
        found = found[-1:]
    return [*found[:-1], _without_blotches(pipeline, inputs, found[-1])]


def _coarse_share(pipeline: Pipeline, inputs: StepInputs) -> Tensor | None:
    """(B, C) how far the result at half size counts. None where it is known not to."""
    if inputs.lags is None or not pyramid.axes(tuple(inputs.noisy.shape[2:])):
        return None
    share = pyramid.coarse_share(inputs.lags)
    if pipeline.estimated and inputs.matched == 1:  # blotches of colour hide some of brightness
        share = share.amax(1, True).expand_as(share)
    return None if can_branch(share) and not share.any() else share


def _without_blotches(pipeline: Pipeline, inputs: StepInputs, y: Tensor) -> Tensor:
    """A patch keeps its mean, and with it any blotch. Those go in the steps at half size."""
    (noisy, sigma, level, _, lags, local, matched), shape = inputs[:7], tuple(y.shape[2:])
    share = _coarse_share(pipeline, inputs)
    if lags is None or share is None:
        return y
    lags, left = pyramid.halve_lags(lags, shape)
    noisy, local = pyramid.halve(noisy), None if local is None else pyramid.halve(local)
    small = StepInputs(noisy, sigma * left, level * left[:, 0], None, lags, local, matched)
    origin = tuple(first // 2 for first in pipeline.options.origin)
    whole = tuple(-(-n // 2) if n >= pyramid.SHORTEST else n for n in pipeline.options.whole)
    pipeline = pipeline.with_options(origin=origin, whole=whole, advance=None)
    half = pipeline.run("half size", pipeline.steps[0], pipeline.with_flow("half size", small))
    if pipeline.estimated and len(pipeline.steps) > 1:
        half = pipeline.run("half size 2", pipeline.steps[1], small._replace(pilot=half))
    return y + pyramid.double((half - pyramid.halve(y)) * spread(share, y), shape)


def _with_patterns(pipeline: Pipeline, inputs: StepInputs, y: Tensor, share: Tensor) -> Tensor:
    """Coarse noise lies at the frequencies of a weave, so removing it takes that too."""
    main, rest = slice(inputs.matched), slice(inputs.matched or y.shape[1], None)
    found = patterns(inputs.noisy[:, main] - y[:, main], pipeline.options.origin)
    found = found * spread(share[:, main] / pyramid.TRUST, y)
    return torch.cat([y[:, main] + found, y[:, rest]], 1)
