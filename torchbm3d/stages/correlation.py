"""Correlated noise, by its exact variance in each coefficient (Mäkinen, Azzari and Foi, 2020)."""

import math

import numpy as np
import torch
from torch import Tensor

from ..tensors.bases import basis
from ..tensors.geometry import Shape
from ..tensors.precision import Constant, matmul
from ..tensors.private_torch import outside_modes
from ..tensors.spectrum import FLOOR, within
from .base import Stage
from .groups import Matches
from .transform import GroupTransform

# With exact variances, how many times over the first step applies the matching penalty.
DISCOUNT = 3.0


def matching_penalty(near: Tensor, patch_size: Shape) -> Tensor:
    """Nearby patches share their noise and look more alike than they are. This undoes it.

    ``near`` is the noise's covariance at each offset of the search window, (..., *window).
    """
    least = near.amin(tuple(range(-len(patch_size), 0)), keepdim=True)
    return 2 * math.prod(patch_size) * (near - least)


class CoefficientVariance(Stage):
    """The variance of correlated noise in each coefficient of a group, in units of sigma².

    With ``R_i`` the autocovariance of patch coefficient i and ``b_j`` a basis vector along the
    group, entry (j, i) is the sum over members k and l of ``b_j[k] b_j[l] R_i(p_k - p_l)``.

    Args:
        covariance: (*lags, P), each ``R_i``, centred on lag zero and zero at its border.
        pairs: (K, K * K), the products ``b_j[k] b_j[l]``.
    """

    settings = ("covariance", "pairs")

    def __init__(self, covariance: np.ndarray, pairs: np.ndarray) -> None:
        super().__init__()
        self.covariance, self.pairs = Constant(covariance), Constant(pairs)
        self.reach = tuple(n // 2 for n in covariance.shape[:2])

    def forward(self, matches: Matches, like: Tensor) -> Tensor:
        """(B, 1, N, K, P), in the precision of ``like``."""
        lags = (matches.position[:, :, :, None] - matches.position[:, :, None]).flatten(2, 3)
        y, x = (lags[..., axis].clamp(-r, r) + r for axis, r in enumerate(self.reach))
        table = self.covariance.like(like)
        between = torch.embedding(table.flatten(0, 1), y * table.shape[1] + x)  # (B, N, K * K, P)
        return matmul(self.pairs.like(like), between).clamp_min(FLOOR)[:, None]


def exact_variance(lags: np.ndarray, transform: GroupTransform, span: Shape) -> CoefficientVariance:
    """For the lags of :func:`autocovariance`, and members that lie at most ``span`` apart."""
    if transform.patch_analysis.complex or transform.group_analysis.complex:
        raise ValueError("correlated noise needs real transforms, not 'dft'")
    patch = transform.patch_size
    # One lag beyond the support, where the table is zero; larger lags are clamped to it.
    reach = (min(s, n // 2 + p) + p for s, n, p in zip(span, lags.shape, patch, strict=True))
    with outside_modes():  # NumPy's threads would go on spinning while the kernels run
        wide = within(torch.tensor(lags).double(), tuple(reach))
        down, across = (
            torch.tensor(_coefficient_lags(transform.patch_transform, p, n))
            for p, n in zip(patch, wide.shape, strict=True)
        )
        table = torch.einsum("uyi,ij,vxj->yxuv", down, wide, across).numpy()
    vectors = transform.group_analysis.array[-1]
    return CoefficientVariance(
        table.reshape(*table.shape[:2], -1),
        np.einsum("jk,jl->jkl", vectors, vectors).reshape(len(vectors), -1),
    )


def _coefficient_lags(transform: str, size: int, count: int) -> np.ndarray:
    """(size, count - 2 size, count): from the noise's lags along an axis to each coefficient's."""
    overlap = np.stack([np.correlate(row, row, "full") for row in basis(transform, size)[0]])
    apart = np.arange(count) - np.arange(size, count - size)[:, None]
    lags: np.ndarray = np.pad(overlap, ((0, 0), (1, 1)))[:, apart.clip(-size, size) + size]
    return lags
