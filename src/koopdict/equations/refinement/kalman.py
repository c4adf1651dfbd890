"""The extended Kalman filter along the measurements, with the slopes of its predictions.

Without process noise the filter just integrates from each run's start. With some, the measurements
pull the solution towards them, which keeps a chaotic or a wrong model on track. The slopes hold the
gain fixed, as in Ljung's prediction-error method (System Identification, 1999, chapter 10).
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from koopdict.equations.integration.runge_kutta import Work, advance
from koopdict.equations.integration.signals import Timeline
from koopdict.equations.integration.tape import Tape, compiled


class Filtered(NamedTuple):
    """What the filter leaves, for n states of which the first m are measured."""

    states: np.ndarray  # (samples, n), predicted from the samples before
    innovations: np.ndarray  # (samples, m), over their deviations; 0 where nothing was measured
    variances: np.ndarray  # (samples, m) of the innovations
    slopes: np.ndarray  # (unknowns + n, samples, m) likewise scaled: the last n, in the run's start
    growth: np.ndarray  # (runs,): the logarithm of the most that a small error grew
    history: np.ndarray  # (samples, 3, n, n) or empty: transitions, covariances and gains


@compiled
def kalman_filter(
    tape: Tape,
    timeline: Timeline,
    edges: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    process: np.ndarray,
    scales: np.ndarray,
    work: Work,
    out: Filtered,
) -> bool:
    """Fill `out` for (samples, m) values with `noise` variances; False if the integration fails.

    `process` holds the (samples, n) variances that are added before each sample, or is empty.
    """
    states, innovations, variances, slopes, growth, history = out
    n, m, kept, pulled = starts.shape[1], values.shape[1], len(slopes), len(process) > 0
    state, error, gain = np.zeros(n), np.zeros(n), np.zeros(n)
    tangent = np.zeros((n, work.tangents.shape[2]))  # the slopes, and then the transition
    covariance, product, run, grown = np.zeros((n, n)), np.zeros((n, n)), -1, 0.0
    for node in range(len(timeline.times)):
        k = timeline.samples[node]
        if k == edges[run + 1]:
            run, grown = run + 1, 0.0
            tangent.fill(0.0)
            covariance.fill(0.0)
            work.counters[0] = np.inf
            for i in range(n):
                state[i], error[i] = starts[run, i], scales[i] * math.cos(i) / math.sqrt(n)
                if kept:
                    tangent[i, kept - n + i] = 1
        elif not advance(tape, timeline, node - 1, state, tangent, work):
            return False
        elif k < 0:
            continue
        elif pulled:  # P ← Φ P Φᵀ + Q
            size = 1e-300
            for i in range(n):
                gain[i] = 0
                for j in range(n):
                    total = 0.0
                    for c in range(n):
                        total += tangent[i, kept + c] * covariance[c, j]
                    product[i, j] = total
                    gain[i] += tangent[i, kept + j] * error[j]
                size += (gain[i] / scales[i]) ** 2
            for i in range(n):
                error[i] = gain[i] / math.sqrt(size)
                for j in range(i + 1):
                    total = process[k, i] * (i == j)
                    for c in range(n):
                        total += product[i, c] * tangent[j, kept + c]
                    covariance[i, j] = covariance[j, i] = total
            grown += math.log(size) / 2
            growth[run] = max(growth[run], grown)
        for i in range(n):
            states[k, i] = state[i]
            for j in range(n if pulled else 0):
                if len(history):
                    history[k, 0, i, j], history[k, 1, i, j] = (
                        tangent[i, kept + j],
                        covariance[i, j],
                    )
                tangent[i, kept + j] = i == j
        for j in range(m):
            variance = variances[k, j] = noise[k, j] + max(covariance[j, j], 0.0)
            if math.isnan(values[k, j]):
                continue
            innovation, weight = values[k, j] - state[j], 1 / math.sqrt(variance)
            innovations[k, j] = innovation * weight
            for c in range(kept):
                slopes[c, k, j] = tangent[j, c] * weight
            for i in range(n if pulled else 0):
                gain[i] = covariance[i, j] / variance
            for i in range(n if pulled else 0):
                state[i] += gain[i] * innovation
                for c in range(kept):
                    tangent[i, c] -= gain[i] * slopes[c, k, j] / weight
                for c in range(n):
                    covariance[i, c] -= gain[i] * gain[c] * variance
                if len(history):
                    history[k, 2, j, i] = gain[i]
    return True


@compiled
def smooth_states(filtered: Filtered, edges: np.ndarray, values: np.ndarray) -> None:
    """Correct the states by the later samples too (Durbin and Koopman, 2012, section 6.4.4)."""
    states, innovations, variances, _, _, history = filtered
    n = states.shape[1]
    for run in range(len(edges) - 1):
        adjoint, earlier = np.zeros(n), np.zeros(n)
        for k in range(edges[run + 1] - 1, edges[run] - 1, -1):
            for j in range(values.shape[1] - 1, -1, -1):
                if not math.isnan(values[k, j]):
                    change = innovations[k, j] / math.sqrt(variances[k, j])
                    for i in range(n):
                        change -= history[k, 2, j, i] * adjoint[i]
                    adjoint[j] += change
            for i in range(n):
                earlier[i] = 0
                for j in range(n):
                    states[k, i] += history[k, 1, i, j] * adjoint[j]
                    earlier[i] += history[k, 0, j, i] * adjoint[j]
            adjoint, earlier = earlier, adjoint


@partial(compiled, fastmath=True)
def eliminate_starts(table: np.ndarray, edges: np.ndarray, factors: np.ndarray) -> None:
    """Project each run's start out of (n + others, rows) columns, by modified Gram–Schmidt.

    The first n columns are the slopes in the start. `factors` gets the (runs, n, n + others) R.
    """
    for run in range(len(edges) - 1):
        for a in range(factors.shape[1]):
            direction, square = table[a, edges[run] : edges[run + 1]], 0.0
            for c in range(a, len(table)):
                column, product = table[c, edges[run] : edges[run + 1]], 0.0
                for row in range(len(column)):
                    product += direction[row] * column[row]
                if c == a:
                    square = product
                elif square > 1e-12:  # in units of the state's scale: else the data cannot see it
                    for row in range(len(column)):
                        column[row] -= product / square * direction[row]
                factors[run, a, c] = product / math.sqrt(square) if square > 1e-12 else 0.0
