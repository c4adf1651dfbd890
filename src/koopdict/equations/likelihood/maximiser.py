"""The maximum of the likelihood, by Levenberg–Marquardt steps.

A run's start touches only its own rows, so the starts are eliminated run by run. The time of a step
then grows only linearly with the number of runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from koopdict.equations.integration.tape import compiled
from koopdict.equations.likelihood.likelihood import Fit

_SETTLED = 0.02  # in −2 ln L


@dataclass(frozen=True)
class Linearised:
    """Innovations ≈ slopes · change, scaled so that their squares add up as −2 ln L does."""

    table: np.ndarray  # (unknowns + 1, values): slopes and innovations, less what starts can do
    factors: np.ndarray  # (runs, n, n + unknowns + 1): the starts' rows of the triangular factor
    scales: np.ndarray  # (n,) of the states

    @classmethod
    def of(cls, fit: Fit, slopes: np.ndarray, mean_squares: np.ndarray) -> Linearised:
        """Weigh a fit's (unknowns + n, samples, sensors) slopes by (sensors,) mean squares."""
        own, innovations, n = fit.likelihood, fit.filtered.innovations, len(fit.ode.states)
        table = np.concatenate(
            [slopes[-n:] * own.scales[:, None, None], slopes[:-n], [innovations]]
        )
        table = table.reshape(len(table), -1)
        table *= np.tile(np.sqrt(own.share / mean_squares), len(innovations))
        table[~(np.einsum("ij,ij->i", table, table) < 1e200)] = 0
        factors = np.zeros((len(own.data.runs), n, len(table)))
        _eliminate_starts(table, own.data.edges * innovations.shape[1], factors)
        # Where a start does all that an unknown could, only rounding is left of its slope.
        absorbed = np.square(factors[..., n:-1]).sum((0, 1))
        table[n:-1][np.einsum("ij,ij->i", table[n:-1], table[n:-1]) < 1e-18 * absorbed] = 0
        return cls(table[n:], factors, own.scales)

    @cached_property
    def triangle(self) -> np.ndarray:
        """(unknowns + 1, unknowns + 1), with the table's inner products."""
        size = len(self.table)
        factor = linalg.lapack.dgeqrf(self.table.T, lwork=64 * size)[0][:size]
        return np.vstack([np.triu(factor), np.zeros((size - len(factor), size))])

    @property
    def promise(self) -> float:
        """By how much a full step would lower the sum of squares."""
        return np.square(self.triangle[:-1, -1]).sum() + np.square(self.factors[..., -1]).sum()

    def _damped_starts(self, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the starts' (runs, n, n) block R, the rest of their rows, and their ridges."""
        own, rest = np.split(self.factors, [len(self.scales)], axis=2)
        return own, rest, max(damping, 1e-13) * np.square(own).sum((1, 2), keepdims=True) + 1e-300

    def start_change(self, change: np.ndarray, damping: float = 1e-10) -> np.ndarray:
        """Give the (runs, n) change of the starts that goes with one of the unknowns."""
        own, rest, ridge = self._damped_starts(damping)
        right = own.mT @ rest @ np.append(-change, 1)[:, None]
        normal = own.mT @ own + ridge * np.eye(len(self.scales))
        return self.scales * np.linalg.solve(normal, right)[..., 0]

    def step(self, damping: float, movable: np.ndarray) -> np.ndarray:
        """Give the damped change of the whole point, in which only `movable` unknowns move."""
        own, rest, ridge = self._damped_starts(damping)
        # What damped starts cannot absorb stays in the problem.
        root = np.linalg.cholesky(own @ own.mT / ridge + np.eye(len(self.scales)))
        rows = np.vstack([self.triangle, np.linalg.solve(root, rest).reshape(-1, rest.shape[2])])
        squares = np.square(self.triangle).sum(0) + np.square(rest).sum((0, 1))
        norms = np.sqrt(squares[:-1]) + 1e-300
        left, sizes, right = np.linalg.svd(rows[:, :-1] * movable / norms, full_matrices=False)
        change = right.T @ (sizes / (sizes**2 + damping) * (left.T @ rows[:, -1])) / norms
        return np.append(change, self.start_change(change, damping))


def slopes_of(fit: Fit) -> np.ndarray:
    """Give the (unknowns + probes + n, samples, sensors) slopes of the scaled predictions."""
    slopes, nudge = fit.filter(slopes=True)[0].slopes, 1e-2 * fit.likelihood.data.step
    lags = {lag.value for _, lag in fit.ode.signals.values()}
    for index, name in enumerate(fit.ode.unknown):
        if name in lags:  # a held input has no slope to integrate, so a lag gets a difference
            later = replace(fit, point=fit.point + nudge * (np.arange(len(fit.point)) == index))
            slopes[index] = (fit.filtered.innovations - later.filtered.innovations) / nudge
    return slopes


def linearise(fit: Fit) -> Linearised:
    """Give the least-squares problem whose solution is the Gauss–Newton step from a fit."""
    return Linearised.of(fit, slopes_of(fit), fit.mean_squares)


def maximise(fit: Fit, steps: int = 30, ceiling: float = math.inf) -> Fit:
    """Take up to so many steps, but give up if the deviance is going to stay above the ceiling."""
    bounds = [*fit.ode.unknown.values(), *[(-math.inf, math.inf)] * fit.starts.size]
    (low, high), count, damping = np.array(bounds).T, fit.likelihood.counts.sum(), 1e-13
    for number in range(steps if fit.deviance < math.inf else 0):
        linear = linearise(fit)
        hope = -count * math.log(max(linear.triangle[-1, -1] ** 2 / count, 1e-300))
        if linear.promise < _SETTLED or (number and fit.deviance - 2 * hope > ceiling):
            break
        downhill = linear.triangle[:, -1] @ linear.triangle[:, :-1]
        own = slice(len(downhill))
        movable = fit.point[own] != np.where(downhill > 0, high[own], low[own])
        # The slopes hold the gain fixed, so a small promise may be an empty one.
        is_promising = linear.promise > 100 * _SETTLED
        while True:
            trial = replace(fit, point=(fit.point + linear.step(damping, movable)).clip(low, high))
            if trial.deviance < fit.deviance:
                break
            damping = max(30 * damping, 1e-8)
            if damping > 100 or not is_promising:
                return fit
        fit, gain, damping = trial, fit.deviance - trial.deviance, damping / 10
        if damping < 1e-8 and (gain < _SETTLED or not is_promising):
            break
    return fit


@partial(compiled, fastmath=True)
def _eliminate_starts(table: np.ndarray, edges: np.ndarray, factors: np.ndarray) -> None:
    """Project each run's start out of (n + others, values) columns, by modified Gram–Schmidt.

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
