"""Learned fusion: a last aggregation, across the steps, with weights that follow the picture."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..migration.weights import add_doubt
from ..tensors.filling import box_mean, box_range
from ..tensors.geometry import mirror, spread
from ..tensors.precision import convolve, matmul
from ..tensors.private_torch import before_loading
from ..tensors.spectrum import coefficient_variances
from ..tensors.tracing import needs_gradient
from .base import Stage, held_tensors

# Every filter is used in four quarter turns, so this many filters make four times the channels.
TURNS, FINE, COARSE = 4, 12, 16
PLANES, ATOM = 5, 6
# No plane exceeds this many sigma, or twice as many, so neither can an edge upset the weights.
KNEE = 4.0
# The result at a pixel depends on pixels at most REACH away, and on its place modulo PERIOD.
REACH, PERIOD = 44, 4


class Filters(Stage):
    """Filters (outputs, inputs, turns of an input, side, side), each to be used in every turn.

    A turned picture then gives turned features, so what is learned of one edge holds for four.
    """

    weight_names: tuple[str, ...] = ("weight",)

    def __init__(self, shape: tuple[int, ...], rng: np.random.Generator, gain: float = 1) -> None:
        super().__init__()
        values = rng.normal(0, gain * math.prod(shape[1:]) ** -0.5, shape)
        self.weight = nn.Parameter(torch.tensor(values, dtype=torch.float32))

    def turned(self, like: Tensor) -> Tensor:
        """(TURNS * outputs, channels, side, side), as a convolution takes them."""
        weight = self.weight.to(like.device, like.dtype)
        each = [weight.roll(turn, 2).rot90(turn, (3, 4)) for turn in range(TURNS)]
        return torch.stack(each, 1).flatten(2, 3).flatten(0, 1)

    def analyse(self, phases: Tensor) -> Tensor:
        """The coefficients at every second pixel, of planes that ``pixel_unshuffle`` has split."""
        return convolve(phases, F.pixel_unshuffle(self.turned(phases), 2))

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The transpose of :meth:`analyse`."""
        weight = F.pixel_unshuffle(self.turned(coefficients), 2)
        return convolve(coefficients, weight.transpose(0, 1).flip(2, 3))


class Layer(Filters):
    """A convolution between turned features. A side of 2 halves the size, or doubles it."""

    weight_names = ("weight", "bias")

    def __init__(
        self, inputs: int, outputs: int, side: int, rng: np.random.Generator, gain: float = 1
    ) -> None:
        super().__init__((outputs, inputs, TURNS, side, side), rng, gain)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor, up: bool = False) -> Tensor:
        weight, bias = self.turned(x), self.bias.to(x.device, x.dtype)
        bias = bias[:, None].expand(-1, TURNS).flatten()
        return convolve(x, weight.transpose(0, 1) if up else weight, bias, up)


class Block(nn.Module):
    """Two layers, added to their input."""

    def __init__(self, width: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.inner, self.outer = Layer(width, width, 3, rng), Layer(width, width, 3, rng, 0.3)

    def forward(self, x: Tensor) -> Tensor:
        y: Tensor = self.outer(self.inner(x).relu_()).add_(x)
        return y


class Transform(nn.Module):
    """A learned transform of some planes, and the way of its coefficients to and from features."""

    def __init__(self, planes: int, rng: np.random.Generator) -> None:
        super().__init__()
        self.there = Filters((FINE, planes, 1, ATOM, ATOM), rng)
        self.back = Filters((FINE, 1, 1, ATOM, ATOM), rng, 0)
        self.read, self.gain = Layer(FINE, FINE, 1, rng), Layer(FINE, FINE, 1, rng, 0.5)


@before_loading(add_doubt)
class LearnedFusion(Stage):
    """Weighs the noisy image and the estimates of three steps anew, at each pixel and frequency.

    It works on five planes, in units of sigma: how the noisy image and the first two estimates
    differ from the last, and two bands of the last one's detail. It adds to the last estimate a
    weighted sum of the planes, and of their coefficients in a learned 6×6 transform.

    A small network gives the weights. It reads the coefficients' magnitudes and the noise's
    spectrum, at a half and a quarter of the size, so it sees much further than a patch does. It
    gives weights alone, and never a pixel's value: what is flat stays flat, and the result follows
    any scale, offset and change of sign of the data.

    The weights have any size and sign. On noise unlike their training's, such as skewed noise, they
    can shift a whole area. So the mean of 17×17 pixels moves by no more than noise moves that of
    8×8, and each pixel stays within the range that the inputs have in the 5×5 around it.

    A new stage returns the last estimate. Its parameters are frozen until ``requires_grad_()``.
    """

    weight_names = ("spectrum", "doubt")

    def __init__(self) -> None:
        super().__init__()
        rng = np.random.default_rng(0)  # building a model leaves the user's seed alone
        self.own, self.joint = Transform(PLANES, rng), Transform(2 * PLANES, rng)
        self.spectrum = nn.Parameter(torch.zeros(FINE, 64))
        self.doubt = nn.Parameter(torch.zeros(FINE))
        self.before, self.down = Block(FINE, rng), Layer(FINE, COARSE, 2, rng)
        self.coarse = nn.Sequential(Block(COARSE, rng), Block(COARSE, rng))
        self.up, self.after = Layer(COARSE, FINE, 2, rng), Block(FINE, rng)
        self.pixels = Filters((FINE, PLANES, 1, 2, 2), rng, 0)
        self.requires_grad_(False)

    def forward(
        self,
        noisy: Tensor,
        estimates: Sequence[Tensor],
        sigma: Tensor,
        lags: Tensor | None = None,
        local: Tensor | None = None,
        guided: bool = False,
    ) -> Tensor:
        """The fused estimate of (B, C, H, W).

        The noise has ``sigma`` (B, C), its correlation at each offset in ``lags``, and its variance
        around each pixel, over sigma², in ``local``. Without ``lags`` it is trusted to be just so.
        With them, flat ones too, it may be skewed, or half or twice as strong, as an estimate may.
        If ``guided``, the first channel is a luminance, and the others are weighed along with it.
        """
        unit = spread(sigma, noisy) if local is None else spread(sigma, noisy) * local.sqrt()
        table, (channels, height, width) = _log_sigmas(lags, noisy), noisy.shape[1:]
        colour = self._colour(table, doubted=lags is not None)
        # On grey images these are idle, and autograd.grad and DDP refuse an unused parameter.
        if needs_gradient(idle := held_tensors(self.joint)):
            colour = colour + 0 * torch.stack([x.sum() for x in idle]).sum().to(colour)
        last, guide, changes = estimates[-1], None, []
        soft = box_mean(last, 1)
        # The first channel, then two at a time: many bands need no more memory than colour does.
        for part in [slice(0, 1), *[slice(i, i + 2) for i in range(1, channels, 2)]]:
            phases = _phases(*[x[:, part] for x in (noisy, *estimates, soft, unit)])
            changes.append(self._change(phases, colour[:, part], guide)[..., :height, :width])
            guide = phases if guided and guide is None else guide
        # Detail far above the noise saturates the planes, and there the steps are better alone.
        detail = (box_mean((last - soft).abs(), 2) / (KNEE * unit)).clamp_max(1e3)
        y = last + torch.cat(changes, 1) * unit / (1 + detail.square().square())
        change = y.clamp(*box_range([noisy, *estimates], 2)) - last
        most = spread(table[..., 0].exp() / 8, noisy)
        y = last + change * (most / box_mean(change / unit, 8).abs().maximum(most))
        # Under a sigma far too large the learned stages pass faint noise, and the first none.
        removed = box_mean((noisy - estimates[0]).abs(), 4)
        faint = 0.15 * removed * (1 - removed / (0.45 * unit)).clamp_min(0)
        return y - (y - estimates[0]).clamp(-faint, faint)

    def _colour(self, table: Tensor, doubted: bool) -> Tensor:
        """(B, C, TURNS * FINE) what the noise's description adds to the features."""
        across = table.unflatten(-1, (8, 8)).mT.flatten(-2)
        weight, doubt = (x.to(table.device, table.dtype) for x in (self.spectrum, self.doubt))
        colour = matmul(weight, torch.stack([table, across, table, across], -1))
        return (colour + (doubt * doubted)[:, None]).flatten(-2)

    def _change(self, phases: Tensor, colour: Tensor, guide: Tensor | None) -> Tensor:
        """(B, C, H, W) what to add, in sigma, from (B, C, 4 * PLANES, H / 2, W / 2)."""
        own = _channels_last(phases)
        transforms = [(self.own, self.own.there.analyse(own))]
        if guide is not None:
            both = _channels_last(torch.cat([phases, guide.expand_as(phases)], 2))
            transforms.append((self.joint, self.joint.there.analyse(both)))

        x = colour.flatten(0, 1)[..., None, None]
        for transform, coefficients in transforms:
            x = transform.read(coefficients.abs().sub_(0.5)).add_(x)
        x = self.before(x)
        x = self.after(self.up(self.coarse(self.down(x)), up=True).add_(x))

        change = (self.pixels.synthesise(x) * own).unflatten(1, (PLANES, 4)).sum(1)
        for transform, coefficients in transforms:
            change = change + transform.back.synthesise(transform.gain(x).mul_(coefficients))
        # The factor lets all parameters learn at one rate.
        return F.pixel_shuffle(change * 0.03, 2)[:, 0].unflatten(0, (phases.shape[0], -1))


def _log_sigmas(lags: Tensor | None, like: Tensor) -> Tensor:
    """(B, C, 64) the logarithm of the noise in each coefficient of an 8×8 DCT, over sigma."""
    if lags is None:
        return like.new_zeros(*like.shape[:2], 64)
    return ((coefficient_variances(lags, "dct", (8, 8)) + 0.05) / 1.05).log() / 2


def _phases(
    noisy: Tensor, first: Tensor, second: Tensor, last: Tensor, soft: Tensor, unit: Tensor
) -> Tensor:
    """The planes, scaled to a usual size of about 1, each as its four sets of alternate pixels."""
    parts = [(5, first - last), (10, second - last)]
    parts += [(3, last - soft), (3, soft - box_mean(soft, 2))]
    planes = [((noisy - last) / unit).clamp(-2 * KNEE, 2 * KNEE)]
    planes += [KNEE * part / (KNEE / gain * unit + part.abs()) for gain, part in parts]
    size = tuple([-(-n // PERIOD) * PERIOD for n in noisy.shape[2:]])
    return F.pixel_unshuffle(mirror(torch.stack(planes, 2), (0, 0), size), 2)


def _channels_last(x: Tensor) -> Tensor:
    """All channels of all samples as one batch, laid out as convolutions are fastest."""
    return x.flatten(0, 1).movedim(1, -1).contiguous().movedim(-1, 1)
