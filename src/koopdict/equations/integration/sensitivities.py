"""Carrying a solution's sensitivities through a step, and through a sudden change of the state.

The *tangent* S is the (states, columns) derivative of the state z. Its first columns are those in
the tape's unknowns θ; the caller may add others, such as those in the start. A tape's `entries`
say where each of the `slopes` belongs: in ∂f/∂z if its column is a state's, and else in ∂f/∂θ.
"""

import math

import numpy as np

from koopdict.equations.integration.compiling import subroutine
from koopdict.equations.integration.methods import (
    DIAGONAL,
    IMPLICIT,
    MOST_STAGES,
    STAGES,
    WEIGHTS,
    solve_implicit,
)
from koopdict.equations.integration.tape import COLUMN, ROW

# The last explicit stage only serves the error estimate, so its row in the buffers is free.
SPARE = MOST_STAGES - 1


@subroutine
def through_step(
    entries: np.ndarray,
    method: int,
    h: float,
    tangent: np.ndarray,
    slopes: np.ndarray,
    tangents: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Take the tangent through a step, by the same stages for S′ = (∂f/∂z) S + ∂f/∂θ.

    That gives the exact derivative of the numerical step, so an optimiser sees slopes that agree
    with its values. `slopes` is (stages, entries). The (stages, states, columns) `tangents` receive
    S′ at each stage, and `matrix` is scratch.
    """
    n, columns = tangent.shape
    last = STAGES[method] - 1
    n_stages = last + 1 if method == IMPLICIT else last
    size = n * columns
    flat_tangent = tangent.reshape(size)  # one long loop is quicker than many short ones
    flat_rates = tangents.reshape(MOST_STAGES, size)
    for s in range(n_stages):
        # The spare row gathers what the earlier stages give for S at this one.
        for c in range(size):
            flat_rates[SPARE, c] = flat_tangent[c]
            flat_rates[s, c] = 0.0
        for earlier in range(s):
            weight = h * WEIGHTS[method, s, earlier]
            for c in range(size):
                flat_rates[SPARE, c] += weight * flat_rates[earlier, c]
        for e in range(len(entries)):
            row = entries[e, ROW]
            column = entries[e, COLUMN]
            slope = slopes[s, e]
            if column < n:
                for c in range(columns):
                    tangents[s, row, c] += slope * tangents[SPARE, column, c]
            else:
                tangents[s, row, column - n] += slope
        if method == IMPLICIT:
            solve_implicit(entries, slopes[s], h * DIAGONAL, matrix, tangents[s])
    for s in range(n_stages):
        weight = h * WEIGHTS[method, last, s]
        for c in range(size):
            flat_tangent[c] += weight * flat_rates[s, c]


@subroutine
def through_jump(
    entries: np.ndarray, slopes: np.ndarray, tangent: np.ndarray, before: np.ndarray
) -> None:
    """Take the tangent through a jump z ← z + g, where g has these (entries,) slopes.

    That is S ← S + (∂g/∂z) S + ∂g/∂θ. `before` is scratch of the tangent's shape.
    """
    n, columns = tangent.shape
    for i in range(n):
        for c in range(columns):
            before[i, c] = tangent[i, c]
    for e in range(len(entries)):
        row = entries[e, ROW]
        column = entries[e, COLUMN]
        slope = slopes[e] if math.isfinite(slopes[e]) else 0.0
        if column < n:
            for c in range(columns):
                tangent[row, c] += slope * before[column, c]
        else:
            tangent[row, column - n] += slope
