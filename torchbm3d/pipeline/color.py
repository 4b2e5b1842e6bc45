"""How channels are arranged for matching and filtering."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..estimation.description import Noise
from ..estimation.sampling import independent_pixels
from ..estimation.statistics import SampledTiles
from ..estimation.survey import without_spikes
from ..tensors import components
from ..tensors.components import Basis
from ..tensors.precision import positive, table

Color = Literal["auto", "opponent", "yuv", "ycbcr", "joint", "independent", "pca"]
# From this many channels on, ``denoise`` and the command pick "pca".
MANY_BANDS = 8

# Lebrun, section 5. Luminance comes first.
SPACES = {
    "opponent": [[1 / 3, 1 / 3, 1 / 3], [0.5, 0.0, -0.5], [0.25, -0.5, 0.25]],
    "yuv": [[0.30, 0.59, 0.11], [-0.15, -0.29, 0.44], [0.61, -0.51, -0.10]],
    "ycbcr": [[0.30, 0.59, 0.11], [-0.17, -0.33, 0.50], [0.50, -0.42, -0.08]],
}


@table
def _space(name: str) -> np.ndarray:
    return np.stack([SPACES[name], np.linalg.inv(SPACES[name])])


class Channels(NamedTuple):
    """One call's arrangement of (B, C, ...) data, in which a complex channel is two real ones.

    Attributes:
        basis: The components that are filtered, if not the channels themselves.
        matched: Match on the first so many of them; on all, if None.
        apart: Each run of so many channels is an image of its own.
        subspace: For "pca", which components hold more than noise.
        grey: (B,) where three colours are copies of one channel.
    """

    basis: Basis | None = None
    matched: int | None = None
    apart: int | None = None
    subspace: components.Subspace | None = None
    grey: Tensor | None = None

    def split(self, x: Tensor) -> Tensor:
        """Components as the images that are filtered."""
        return x if self.apart is None else x.reshape(-1, self.apart, *x.shape[2:])


def is_colour(color: Color, channels: int, is_complex: bool) -> bool:
    """Whether this many channels are taken as red, green and blue."""
    if color in SPACES and (channels != 3 or is_complex):
        raise ValueError(
            f"color={color!r} needs 3 real channels, got {channels} "
            f"{'complex' if is_complex else 'real'}; use 'joint' or 'independent'"
        )
    return color in ("auto", *SPACES) and channels == 3 and not is_complex


def arrange(color: Color, noise: Noise, is_complex: bool, sampled: SampledTiles) -> Channels:
    """The arrangement for this noise. Without sampled tiles, all channels have one sigma."""
    sigma, tiles = noise.sigma.detach(), sampled.tiles
    if color == "independent":
        return Channels(apart=1 + is_complex)
    if sigma.shape[1] == 1:
        return Channels()
    if color == "auto" and noise.to_components is not None and noise.to_channels is not None:
        return Channels(_as_luminance(Basis(noise.to_components, noise.to_channels)), matched=1)
    if tiles is not None:
        # In units of the strongest noise no square overflows, and a basis keeps the data's scale.
        unit = positive(sigma.amax(1, True))
        tiles = components.in_units(without_spikes(tiles), unit)
    if color == "pca" and tiles is not None:
        if torch.jit.is_tracing() or torch.compiler.is_exporting():
            raise ValueError('color="pca" depends on the values, so it cannot be traced')
        arguments = sigma / unit, unit, independent_pixels(sampled.shape[2:]), sampled.valid
        return Channels(subspace=components.signal_subspace(tiles, *arguments))
    if is_colour(color, sigma.shape[1] // (1 + is_complex), is_complex):
        fixed = _space(sigma, "opponent" if color == "auto" else color)
        basis = Basis(fixed[0].expand(sigma.shape[0], 3, 3), fixed[1].expand(sigma.shape[0], 3, 3))
        if color == "auto" and tiles is not None:
            own = components.colour_basis(components.detail_covariance(tiles), sigma / unit)
            basis = _unless_even(sigma, _as_luminance(own), basis)
        return Channels(basis, matched=1)
    if tiles is None:
        return Channels()
    gather = color == "auto" and sigma.shape[1] < MANY_BANDS
    own = _joint(components.detail_covariance(tiles), sigma / unit, gather)
    same = torch.ones_like(sigma).diag_embed()
    return Channels(_unless_even(sigma, own, Basis(same, same)))


def _unless_even(sigma: Tensor, fitted: Basis, usual: Basis) -> Basis:
    """Equal sigmas for all channels give what one sigma does."""
    even = (sigma == sigma[:, :1]).all(1)[:, None, None]
    return Basis(*(torch.where(even, a, b) for a, b in zip(usual, fitted, strict=True)))


def _joint(covariance: Tensor, sigma: Tensor, gather: bool) -> Basis:
    """For channels that are matched together."""
    weight = components.evening_out(covariance, sigma)
    axes = torch.ones_like(weight).diag_embed()
    if gather:
        weighted = covariance * weight[:, None] * weight[..., None]
        axes = components.gathering(weighted, sigma * weight)
    return Basis(axes * weight[:, None], axes / weight[..., None])


def _as_luminance(basis: Basis) -> Basis:
    """On the scale of the channels' mean, for which the paper's constants are meant."""
    return Basis(basis.forward / 3**0.5, basis.inverse * 3**0.5)
