"""A fast algorithm for any fixed matrix, found by sharing sums and differences among its rows.

For the Haar, Hadamard, cosine and Fourier matrices this finds the usual butterflies, so the
kernels need no transform of their own: they multiply by the matrices of the stages.
"""

import numpy as np

# Each line makes a new value from earlier ones, as a sum of (coefficient, index) terms.
# The inputs are the first values, and the outputs the last.
Program = list[list[tuple[float, int]]]


def factorise(matrix: np.ndarray) -> Program:
    """A short program for ``matrix @ x``."""
    matrix = np.where(np.abs(matrix) < 1e-12, 0.0, matrix)
    # An inverse transform shares its work at the other end, so try the transpose too.
    programs = [_share(matrix), _transpose(_share(matrix.T), *matrix.shape)]
    # A taper hides what rows have in common. The first column shows it, to be applied last.
    taper = np.where(matrix[:, 0] == 0, 1, abs(matrix[:, 0]))
    if np.ptp(taper) > 0:
        program = _transpose(_share(matrix.T / taper), *matrix.shape)
        first = matrix.shape[1] + len(program) - len(matrix)
        programs.append(program + [[(weight, first + i)] for i, weight in enumerate(taper)])
    return min(programs, key=_operations)


def _operations(program: Program) -> int:
    return sum(len(line) - any(abs(weight) == 1 for weight, _ in line) for line in program)


def _share(matrix: np.ndarray) -> Program:
    program: Program = []
    inputs = matrix.shape[1]
    names = list(range(inputs))
    while names:
        rounded = matrix.round(11)
        left, right = np.where(rounded == 0, np.nan, rounded)[:, :, None], rounded[:, None]
        alike = np.stack([left == right, left == -right])  # (sign, row, column, column)
        uses = np.triu(alike.sum(1), 1)
        negative, i, j = np.unravel_index(uses.argmax(), uses.shape)
        if uses[negative, i, j] < 2:
            break
        rows = alike[negative, :, i, j]
        names.append(inputs + len(program))
        program.append([(1.0, names[i]), (-1.0 if negative else 1.0, names[j])])
        matrix = np.column_stack([matrix, matrix[:, i] * rows])
        matrix[rows, i] = matrix[rows, j] = 0
        live = np.flatnonzero(matrix.any(0))
        matrix, names = matrix[:, live], [names[column] for column in live]
    return program + [[(w, n) for w, n in zip(row, names, strict=True) if w] for row in matrix]


def _transpose(program: Program, inputs: int, outputs: int) -> Program:
    """Run a program backwards: every use of a value becomes a term of it."""
    total = inputs + len(program)
    uses: Program = [[] for _ in range(total)]
    for value, line in enumerate(program, inputs):
        name = value - (total - outputs) if value >= total - outputs else total - 1 - value
        for weight, source in line:
            uses[source].append((weight, name))
    return uses[inputs : total - outputs][::-1] + uses[:inputs]
