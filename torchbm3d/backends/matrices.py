"""A step's transform as kernels apply it: one matrix for each axis of a group."""

import functools

import numpy as np

from ..stages.aggregation import taper
from ..tensors.bases import basis, padded
from .specs import Filtering


def tapers(spec: Filtering) -> list[np.ndarray]:
    """Along each axis of a patch."""
    return [taper(spec.taper, spec.kaiser_beta, size) for size in spec.search.patch_size]


def factors(axes: list[np.ndarray]) -> list[np.ndarray]:
    """The matrices along some axes, each made to act on all of them flattened."""
    ones = [np.eye(len(matrix)) for matrix in axes]
    return [functools.reduce(np.kron, [*ones[:i], m, *ones[i + 1 :]]) for i, m in enumerate(axes)]


def real(matrix: np.ndarray, parts: int, parts_first: bool = True) -> np.ndarray:
    """As a real matrix. Two parts come one after the other, or else alternate."""
    units = np.eye(parts), np.array([[0, -1], [1, 0]])[:parts, :parts]
    pairs = zip(units, (matrix.real, matrix.imag), strict=True)
    return np.sum([np.kron(u, m) if parts_first else np.kron(m, u) for u, m in pairs], 0)


def ways(spec: Filtering) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Two ways into the spectrum: that of the data, and the one whose transpose estimates take.

    The second holds the taper. The adjoint of a step goes in by it, and out by the first. Each is
    a matrix for each axis of a patch, then a stack of one for each size that a group can have.
    """
    (across, along), search = spec.transforms, spec.search
    powers = [1 << i for i in range(search.group_size.bit_length())]
    sizes = powers if search.cut else [search.group_size]
    there = [basis(across, size)[0] for size in search.patch_size] + [padded(along, sizes, 0)]
    back = [each[:, None] * basis(across, len(each))[1] for each in tapers(spec)]
    return there, [matrix.conj().mT for matrix in (*back, padded(along, sizes, 1))]
