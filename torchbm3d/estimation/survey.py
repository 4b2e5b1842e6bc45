"""The spectra of the blocks in sampled tiles, which the network reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..tensors.bases import basis, separable
from ..tensors.components import Basis, colour_basis, detail_covariance, mix
from ..tensors.geometry import sliding, spread
from ..tensors.precision import matmul, table
from .sampling import BLOCK

# Blocks are read at full, half and quarter size, so that they see blotches as well as grain.
SCALES = (1, 2, 4)
# Along each axis, a block's frequencies are pooled into the bands that start here.
BANDS = (0, 1, 2, 3, 4, 6)


def without_spikes(tiles: Tensor) -> Tensor:
    """Tiles with hot pixels cut down, or those would set the range and the colours."""
    some = tiles.flatten(2)[..., ::13]
    rank = 1 + some.shape[2] // 300
    high, low = (some.topk(rank, largest=top)[0][..., -1] for top in (True, False))
    margin = 3 * (high - low)
    return tiles.clamp(spread(low - margin, tiles), spread(high + margin, tiles))


class Blocks(NamedTuple):
    """The T blocks in each of N tiles of M images, at one scale."""

    energy: Tensor  # (M, N, T, cells): mean squares of DCT coefficients, the DC first
    brightness: Tensor  # (M, N, T)
    ties: Tensor  # (M, N, T): the share of pixels that equal their neighbour, as clipped ones do
    usable: Tensor  # (M, N, T)


def band_means(edges: Sequence[int]) -> np.ndarray:
    """(bands, 8): the mean over each band of frequencies."""
    member = np.searchsorted(edges, np.arange(BLOCK), "right") - 1 == np.c_[: len(edges)]
    return np.asarray(member / member.sum(1, keepdims=True))


@table
def _analysis() -> np.ndarray:
    return separable("dct", (BLOCK, BLOCK))[0].T


@table
def _cells() -> np.ndarray:
    return np.kron(band_means(BANDS), band_means(BANDS)).T


def square_means(x: Tensor, side: int) -> Tensor:
    """The mean of each whole square along the last two axes; ``avg_pool2d`` is slower."""
    if side == 1:
        return x
    rows = x.unfold(-2, side, side).movedim(-1, -2).sum(-2)
    first, *rest = rows.unfold(-1, side, side).unbind(-1)
    return sum(rest, first) / side**2


def block_spectra(tiles: Tensor) -> Tensor:
    """(M, N, h, w) to (M, N, T, 64): the squares of each whole block's DCT."""
    blocks = sliding(tiles, (BLOCK, BLOCK), (BLOCK, BLOCK)).flatten(4).flatten(2, 3)
    return matmul(blocks, _analysis(tiles)).square_()


def cell_energies(tiles: Tensor, scale: int) -> Tensor:
    """(M, N, h, w) to (M, N, T, cells). White noise has its variance in all, at every scale."""
    return matmul(block_spectra(square_means(tiles, scale)), _cells(tiles) * scale**2)


@table
def _along_depth(size: int) -> np.ndarray:
    return basis("dct", size)[0]


def as_planes(tiles: Tensor) -> Tensor:
    """(B, C, N, *tile) to M = B × Z × C images (M, N, h, w): a volume's Z frequencies in depth."""
    if tiles.ndim == 5:
        return tiles.flatten(0, 1)
    bands = matmul(_along_depth(tiles, tiles.shape[3]), tiles.flatten(4))
    return bands.unflatten(4, tiles.shape[4:]).movedim(3, 1).flatten(0, 2)


def brightness_weights(to_components: Tensor) -> Tensor:
    """(B, K, C): a component's noise follows the brightness of the channels that it comes from."""
    squares = to_components.square()
    return squares / squares.sum(-1, keepdim=True)


class Survey(NamedTuple):
    """The blocks of a batch at each scale that fits, with brightness from 0 to 1."""

    blocks: list[Blocks]
    basis: Basis | None  # of three colours
    linked: Tensor | None  # (M,) whether all three of their components vary
    brightness: Tensor  # (B, C, 2): what 0 and 1 stand for
    tiles: Tensor  # (B × C, N, h, w) of the components; a volume's tiles give each of their slices


def survey(
    tiles: Tensor, valid: Tensor | None, colour: bool, scene: Tensor | None = None
) -> Survey:
    """Measure tiles (B, C, N, *tile) of at least 8×8, whose unknown pixels have been filled in.

    If they hold only noise, the brightness and the colours are those of the tiles of a ``scene``.
    """
    scene = tiles if scene is None else scene
    depth = tiles.shape[3] if tiles.ndim == 6 else 1
    light = _block_means(scene)
    ties = _block_means((tiles == tiles.roll(1, -1)).to(tiles.dtype))
    share = torch.ones_like(light) if valid is None else _block_means(valid.to(tiles.dtype))
    colours = None
    if colour:
        colours = colour_basis(detail_covariance(scene), _roughness(tiles))
        tiles, weights = mix(tiles, colours.forward), brightness_weights(colours.forward)
        light, ties, share = (mix(values, weights) for values in (light, ties, share))
    low, high = light.amin((2, 3, 4), True), light.amax((2, 3, 4), True)
    light = (light - low) / (high - low).clamp_min(1e-30)
    maps = torch.stack([light, ties, share])
    maps = maps[:, :, None].expand(-1, -1, depth, *light.shape[1:]).flatten(1, 3)

    planes, found = as_planes(tiles), []
    for scale in SCALES:
        if BLOCK * scale <= min(planes.shape[2:]):
            light, ties, share = square_means(maps, scale).flatten(3)
            # Pixels that were filled in carry almost none of the noise.
            energy = cell_energies(planes, scale) / share.clamp_min(0.1)[..., None]
            # A block is constant if it varies by no more than the rounding of what was mixed.
            size = energy.sum(-1).unflatten(0, (len(tiles), depth, -1))
            rounding = 3e-13 * size.sum((1, 2) if colour else 1, keepdim=True).expand_as(size)
            varies = energy[..., 1:].mean(-1) > rounding.flatten(0, 2) + 1e-26
            usable = varies & (share > 0.85 * share.amax((1, 2), True))
            found.append(Blocks(energy, light, ties, usable))
    linked = None
    if colour:
        linked = found[0].usable.flatten(1).any(1).view(-1, 3).all(1, True).expand(-1, 3).flatten()
    slices = tiles.flatten(2, -3).flatten(0, 1)
    return Survey(found, colours, linked, torch.cat([low, high], 2).flatten(2), slices)


def _block_means(tiles: Tensor) -> Tensor:
    return square_means(tiles.mean(3) if tiles.ndim == 6 else tiles, BLOCK)


def _roughness(tiles: Tensor) -> Tensor:
    """(B, C) a first guess at each channel's sigma, from the finest detail."""
    corners = tiles.diff(dim=-1, prepend=tiles[..., 1:2]).diff(dim=-2)
    energy = _block_means(F.pad(corners.square_(), (0, 0, 0, 1))).flatten(2)
    # The same blocks count for all channels: those that are flat in each.
    weight = (energy / energy.mean(-1, True).clamp_min(1e-30) + 0.2).prod(1, True).reciprocal()
    return ((energy * weight).sum(-1) / weight.sum(-1)).sqrt() / 2
