"""The two Runge–Kutta methods, and the linear solve that the implicit one needs.

The explicit method is that of Dormand and Prince (1980), of order 5. The other is diagonally
implicit, of order 4 and L-stable (Hairer and Wanner, Solving ODEs II, table IV.6.5). In both, the
state of the last stage is the step's result.
"""

import numpy as np

from koopdict.equations.integration.compiling import subroutine
from koopdict.equations.integration.tape import COLUMN, ROW

EXPLICIT = 0
IMPLICIT = 1
STAGES = (7, 5)  # by method
MOST_STAGES = max(STAGES)

_EXPLICIT_WEIGHTS: list[list[float]] = [
    [0],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_EXPLICIT_ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]

DIAGONAL = 1 / 4  # the weight of an implicit stage's rate in that same stage
_IMPLICIT_WEIGHTS: list[list[float]] = [
    [DIAGONAL],
    [1 / 2, DIAGONAL],
    [17 / 50, -1 / 25, DIAGONAL],
    [371 / 1360, -137 / 2720, 15 / 544, DIAGONAL],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, DIAGONAL],
]
_IMPLICIT_ERROR = [-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4]


def _padded(rows: list[list[float]], n_rows: int) -> np.ndarray:
    table = np.zeros((n_rows, MOST_STAGES))
    for padded, row in zip(table, rows):
        padded[: len(row)] = row
    return table


# (method, stage, earlier stage): the weights of the stages' rates in each stage's state.
WEIGHTS = np.array([_padded(rows, MOST_STAGES) for rows in (_EXPLICIT_WEIGHTS, _IMPLICIT_WEIGHTS)])
NODES = WEIGHTS.sum(2)  # (method, stage): how far into the step each stage lies
ERROR_WEIGHTS = _padded([_EXPLICIT_ERROR, _IMPLICIT_ERROR], 2)  # (method, stage)


@subroutine
def solve_implicit(
    entries: np.ndarray, slopes: np.ndarray, step: float, matrix: np.ndarray, right: np.ndarray
) -> None:
    """Replace (states, k) `right` by (I − step ∂f/∂z)⁻¹ right, by Gaussian elimination.

    The Jacobian ∂f/∂z is given by a tape's `entries` and their `slopes`. `matrix` is scratch. Only
    the band that holds entries is worked on, so a field's cost grows with its points, not with
    their cube. Swapping rows for a pivot widens the band above by that below.
    """
    n, k = right.shape
    below = 0
    above = 0
    for e in range(len(entries)):
        if entries[e, COLUMN] < n:
            offset = int(np.int64(entries[e, COLUMN]) - np.int64(entries[e, ROW]))
            below = max(below, -offset)
            above = max(above, offset)
    above += below
    for i in range(n):
        for j in range(max(i - below, 0), min(i + above + 1, n)):
            matrix[i, j] = 1.0 if i == j else 0.0
    for e in range(len(entries)):
        if entries[e, COLUMN] < n:
            matrix[entries[e, ROW], entries[e, COLUMN]] -= step * slopes[e]

    for j in range(n):
        row_end = min(j + below + 1, n)
        column_end = min(j + above + 1, n)
        pivot = j
        for i in range(j + 1, row_end):
            if abs(matrix[i, j]) > abs(matrix[pivot, j]):
                pivot = i
        inverse = 1 / matrix[pivot, j]
        # Swap the pivot's row into place, and scale it to a 1 on the diagonal.
        for c in range(j, column_end):
            matrix[pivot, c], matrix[j, c] = matrix[j, c], matrix[pivot, c] * inverse
        for c in range(k):
            right[pivot, c], right[j, c] = right[j, c], right[pivot, c] * inverse
        for i in range(j + 1, row_end):
            factor = matrix[i, j]
            if factor != 0:
                for c in range(j + 1, column_end):
                    matrix[i, c] -= factor * matrix[j, c]
                for c in range(k):
                    right[i, c] -= factor * right[j, c]
    for j in range(n - 1, 0, -1):
        for i in range(max(j - above, 0), j):
            factor = matrix[i, j]
            if factor != 0:
                for c in range(k):
                    right[i, c] -= factor * right[j, c]
