"""A transform's matrices as the programs that ``spectra.py`` runs."""

from typing import Any

import numpy as np

from .. import matrices
from ..butterflies import Program, factorise


def programs(way: list[np.ndarray], parts: int) -> tuple[Any, ...]:
    """Into the spectrum and back, each for the lines, the columns and every size of group."""
    first, *middle, groups = way
    axes = [[matrices.real(first, parts)[:, : len(first)]]]  # pixels have no imaginary part
    axes += [[matrices.real(factor, parts) for factor in matrices.factors(middle)]]
    axes += [[matrices.real(matrix, parts)] for matrix in groups]
    there = [_program(factors) for factors in axes]
    back = [_program([factor.T for factor in factors]) for factors in axes]
    return tuple((way[:1], way[1:2], way[2:]) for way in (tuple(there), tuple(back)))


def _program(factors: list[np.ndarray]) -> tuple[Any, ...]:
    """For matrices that are applied in turn."""
    lines: Program = []
    for matrix in factors:
        first = len(lines) and factors[0].shape[1] + len(lines) - matrix.shape[1]
        lines += [
            [(float(w), first + i) for w, i in line] or [(0.0, 0)] for line in factorise(matrix)
        ]
    return len(factors[-1]), *(tuple(sorted(line, key=lambda term: term[0] != 1)) for line in lines)
