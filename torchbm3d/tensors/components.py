"""Bases of the channels in which the noise is even and the signal gathers in few components."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .geometry import spread
from .precision import matmul, positive, table

# Groups are found on this many principal components.
MATCHED = 3
# So few are never dropped: they cost little, and may hold the colour of something small.
ALWAYS_KEPT = 4


class Basis(NamedTuple):
    """A change of channels for each sample: to K components by (B, K, C), and back by (B, C, K)."""

    forward: Tensor
    inverse: Tensor


class Subspace(NamedTuple):
    """Principal components from the strongest, about a mean (B, C), and how many hold signal."""

    basis: Basis
    mean: Tensor
    rank: list[int]


class Conversion(NamedTuple):
    """Between the data and the units and channels that are filtered."""

    offset: Tensor  # (B,)
    scale: Tensor  # (B,)
    matrix: Tensor | None  # (B, K, C), for this direction
    back: bool = False


def convert(x: Tensor, conversion: Conversion) -> Tensor:
    """(B, C, *spatial) without its offset, scaled and mixed; or the way back."""
    offset, scale, matrix, back = conversion
    offset, scale = spread(offset, x), spread(scale, x)
    x = x if back else (x - offset).mul_(scale)
    x = x if matrix is None else mix(x, matrix)
    return (x / scale).add_(offset) if back else x


def mix(x: Tensor, matrix: Tensor) -> Tensor:
    """``matrix`` (B, K, C) applied to the channels of (B, C, ...)."""
    if x.shape[1] > 3:
        return matmul(matrix, x.flatten(2)).unflatten(2, x.shape[2:])
    # Elementwise, so that neither TF32 nor the batch size can change the rounding.
    weights = matrix.view(*matrix.shape, *(1,) * (x.ndim - 2))
    total = x[:, :1] * weights[:, :, 0]
    for channel in range(1, x.shape[1]):
        total = total.add_(x[:, channel : channel + 1] * weights[:, :, channel])
    return total


def in_units(tiles: Tensor, unit: Tensor) -> Tensor:
    """Tiles (B, C, N, *tile) over a unit (B, 1), but never so large that a square overflows."""
    return (tiles / spread(unit, tiles)).clamp(-1e12, 1e12)


def varying(tiles: Tensor, valid: Tensor | None) -> Tensor:
    """The pixels that can hold noise: not masked, and not equal to their neighbour."""
    differs = tiles != tiles.roll(1, -1)
    return differs if valid is None else differs & valid


def _second_moments(tiles: Tensor) -> Tensor:
    # Left strided, a batch would be laid out otherwise than one sample, and round otherwise.
    values = tiles.flatten(3).transpose(1, 2).contiguous()
    # Tile by tile, so that the order of the sums does not depend on the threads.
    return matmul(values, values.mT).sum(1) / max(tiles.shape[2:].numel(), 1)


def detail_covariance(tiles: Tensor) -> Tensor:
    """(B, C, C) of the differences between pixels two apart, in tiles (B, C, N, *tile)."""
    down, across = tiles[..., 2:, :] - tiles[..., :-2, :], tiles[..., 2:] - tiles[..., :-2]
    return (_second_moments(down) + _second_moments(across)) / 4


def evening_out(covariance: Tensor, sigma: Tensor) -> Tensor:
    """(B, C) factors that give each channel a fair say in matching; 1 for the noisiest.

    A channel's detail counts a little as noise, or one without noise would decide alone.
    """
    variance = sigma.square() + 0.02 * covariance.diagonal(dim1=1, dim2=2) + 1e-10
    return (variance.amax(1, True) / variance).sqrt()


def gathering(covariance: Tensor, sigma: Tensor) -> Tensor:
    """(B, C, C) a reflection that gathers the channels' detail in the first, if they share most.

    Elsewhere it is the identity: mixing unrelated channels only makes each of them harder.
    """
    eye = torch.eye(sigma.shape[1], dtype=sigma.dtype, device=sigma.device)
    main = _leading(covariance + 1e-20 * eye)
    signal = covariance - sigma.square().diag_embed()
    shared = (main[:, None] * signal * main[..., None]).sum((1, 2))
    related = shared > 0.8 * signal.diagonal(dim1=1, dim2=2).abs().sum(1)
    normal = _unit(torch.where(main[:, :1] < 0, -main, main) + eye[:1])
    return eye - 2 * (normal[:, None] * normal[..., None]) * related[:, None, None]


def signal_subspace(
    tiles: Tensor, sigma: Tensor, unit: Tensor, pixels: float, valid: Tensor | None
) -> Subspace:
    """The principal components of channels divided by their noise. It waits for the device.

    The tiles and sigma (B, C) are in this ``unit``, and worth so many independent ``pixels``.
    ``valid`` is their mask.
    """
    sigma, mean = sigma.clamp_min(1e-4), tiles.flatten(3).mean(3).mean(2)
    # The strongest component can hold a billion times the noise, which float32 would swamp.
    even = ((tiles - spread(mean, tiles)) / spread(sigma, tiles)).cpu().double()
    variances, axes = torch.linalg.eigh(_second_moments(even).nan_to_num())
    axes = axes.flip(2).to(sigma.dtype).to(sigma.device)
    # Noise reaches this variance (Marchenko and Pastur); masked and constant areas have none.
    share = varying(tiles, valid).any(1).flatten(1).cpu().double().mean(1, keepdim=True)
    edge = (share.sqrt() + (sigma.shape[1] / pixels) ** 0.5) ** 2
    rank = (variances > 1.03 * edge).sum(1).clamp_min(min(ALWAYS_KEPT, sigma.shape[1]))
    basis = Basis(axes.mT / sigma[:, None], axes * sigma[..., None])
    return Subspace(basis, mean * unit, [int(n) for n in rank])


def outlying(rest: Tensor, sigma: Tensor, local: Tensor | None) -> Tensor:
    """(B, 1, *spatial) how much to give back of what was taken from each pixel's channels.

    A spectrum that few pixels have is lost with the weak components, but stands out from noise.
    """
    channels = rest.shape[1]
    energy = (rest.detach() / spread(positive(sigma), rest)).square()
    energy = (energy if local is None else energy / local.detach().clamp_min(1e-7)).sum(1, True)
    return torch.where(energy > channels + 5 * (2 * channels) ** 0.5 + 10, 1 - channels / energy, 0)


@table
def _photographs() -> np.ndarray:
    opponent = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    return np.asarray(opponent.T @ np.diag([0.2, 0.06, 0.02]) @ opponent)


def colour_basis(covariance: Tensor, sigma: Tensor) -> Basis:
    """The principal components of three channels, each first divided by its noise (B, 3).

    Where the image is too flat to have any, they are those of the opponent colour space.
    """
    sigma = torch.maximum(sigma, 1e-3 * covariance.diagonal(dim1=1, dim2=2).sqrt())
    sigma = torch.maximum(sigma, 1e-4 * sigma.amax(1, True)).clamp_min(1e-12)
    matrix = covariance / (sigma[:, :, None] * sigma[:, None]) + _photographs(sigma)
    matrix = matrix / matrix.amax((1, 2), True)
    # torch.linalg.eigh would wait for an accelerator. In three dimensions there is no need for it.
    first = _leading(matrix)
    eye = torch.eye(3, dtype=sigma.dtype, device=sigma.device)
    across = eye - first[..., None] * first[:, None]
    second = _leading(product(across, product(matrix, across)) + 1e-5 * across)
    second = _unit((across * second[:, None]).sum(-1))
    axes = torch.stack([first, second, torch.linalg.cross(first, second)], 1)
    scale = _unit(sigma) * 3**0.5
    return Basis(axes / scale[:, None], axes.mT * scale[..., None])


def product(a: Tensor, b: Tensor) -> Tensor:
    """Of batches of small matrices, elementwise as in :func:`mix`."""
    return (a[..., None] * b[:, None]).sum(2)


def _unit(vector: Tensor) -> Tensor:
    return vector / vector.square().sum(-1, keepdim=True).sqrt()


def _leading(matrix: Tensor) -> Tensor:
    """The eigenvector of the largest eigenvalue, by repeated squaring."""
    for _ in range(7):
        matrix = matrix / matrix.amax((1, 2), True)
        matrix = product(matrix, matrix)
    row = matrix.diagonal(dim1=1, dim2=2).argmax(1).view(-1, 1, 1).expand(-1, 1, matrix.shape[2])
    return _unit(matrix.gather(1, row)[:, 0])
