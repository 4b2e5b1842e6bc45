"""Whether to keep the first estimate, to be cautious, or to measure by place.

The judge decides, with a few plain rules for what its training cannot settle.
"""

from typing import NamedTuple

from torch import Tensor, nn

from ..tensors.spectrum import blotchiness
from .judge import Verdict
from .network import covariances
from .signs import TROUGH, Signs, mosaic_power, read_signs
from .survey import Blocks, Survey

# The log odds from which the judge is followed, chosen on the real images of the benchmarks.
CAUTIOUS, UNEVEN = 0.8, 1.5


class Estimate(NamedTuple):
    """The first network's, for the C components of B images."""

    power: Tensor  # (B, C, Z, 9, 9) at Z frequencies in depth
    curve: Tensor  # (B, C, knots)
    dismissed: Tensor  # (B, C) the variance that it saw, and took for no noise at all
    white: Tensor  # (B, C) how sure it is, from 0 to 1, that the noise is white and even
    variances: Tensor  # (B, C, Z) of the power


class Choice(NamedTuple):
    """Each field is (B, C)."""

    cautious: Tensor
    uneven: Tensor
    beneath: Tensor  # the variance that a cautious call removes
    structured: Tensor  # as in the verdict


def choose(found: Survey, estimate: Estimate, judge: nn.Module) -> Choice:
    """For the estimate that was made from this survey."""
    (signs, linked), wide = signs_of(found, estimate), next(judge.parameters()).dtype
    fields = judge(Signs(*(field.to(wide) for field in signs)), linked)
    verdict = Verdict(*(field.float().view_as(estimate.white) for field in fields))
    bands = estimate.variances
    some = bands.mean(2) > estimate.dismissed
    # It takes more to doubt what is just like white noise, or what only a few tiles show.
    sure = CAUTIOUS + 2 * estimate.white + 1.5 * (found.tiles.shape[1] < 16)
    cautious = verdict.cautious > verdict.uneven.maximum(sure)
    texture = _is_all_there_is(found, estimate)
    cautious |= some & (texture | _is_mosaic(found, estimate))
    uneven = (verdict.uneven > UNEVEN) & some & ~cautious & ~_shares_texture(found, bands)
    # Thick slices differ by their content, which then rises with the frequency in depth.
    cautious |= some & ~uneven & (bands[..., -2:].amax(-1) > 3.5 * bands[..., :2].amax(-1))
    beneath = verdict.variance.minimum(bands[..., :2].mean(2) + estimate.dismissed)
    # The judge may have taken a texture for noise, but white noise is no stronger than any trough.
    trough = 1.3 * (signs.variance * (3 * signs.image[:, TROUGH]).exp()).view_as(beneath)
    beneath = beneath.minimum(trough).where(texture, beneath)
    return Choice(cautious, uneven, beneath, verdict.structured)


def signs_of(found: Survey, estimate: Estimate) -> tuple[Signs, Tensor]:
    """What the judge reads, and which images are colour components. A volume shows its slices."""
    power, curve, dismissed = (field.flatten(0, 1) for field in estimate[:3])
    batch, _, depth = estimate.power.shape[:3]

    def lowest(field: Tensor) -> Tensor:
        return field.unflatten(0, (batch, depth, -1))[:, 0].flatten(0, 1)

    blocks = Blocks(*(lowest(field).repeat_interleave(depth, 1) for field in found.blocks[0]))
    linked = blocks.usable.new_zeros(len(power)) if found.linked is None else lowest(found.linked)
    signs = read_signs(found.tiles, blocks, power.mean(1), curve, dismissed)
    return signs, linked


def _is_mosaic(found: Survey, estimate: Estimate) -> Tensor:
    """Whether most tiles repeat every two pixels, strongly enough to have swayed the estimate."""
    variance = estimate.variances.mean(2) + estimate.dismissed
    strong = mosaic_power(found.tiles) > 0.1 * variance.view(-1, 1)
    return strong.float().mean(1).view_as(variance) > 0.5


def _is_all_there_is(found: Survey, estimate: Estimate) -> Tensor:
    """Whether the image is nothing but coarse Gaussian noise, and so as well a texture.

    Speckle leans to one side, and a camera's noise is coarse in its colours too.
    """
    lags = covariances(estimate.power.mean(2))
    variance, x = lags[..., 0, 0], found.tiles.flatten(2)
    x = x - x.mean(2, True).mean(1, True)
    total, lean = ((x**power).mean(2).mean(1).view_as(variance) for power in (2, 3))
    coarse = blotchiness(lags) > 2.5 * variance
    alone = coarse & (coarse.sum(1, True) == 1)
    return alone & (variance > 0.85 * total) & (lean.abs() < 0.2 * total**1.5)


def _shares_texture(found: Survey, bands: Tensor) -> Tensor:
    """Whether a volume's slices have fine detail in common, which would be measured as noise."""
    finest = found.blocks[0].energy[..., -1].mean((1, 2)).view(len(bands), bands.shape[2], -1)
    return finest[:, 0] > 1.3 * finest[:, -1]
