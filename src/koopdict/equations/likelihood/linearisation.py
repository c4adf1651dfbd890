"""A fit as a linear problem of least squares, with each run's start eliminated.

A run's start touches only its own rows, so the starts are eliminated run by run. The time of a step
then grows only linearly with the number of runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from koopdict.equations.integration.compiling import compiled
from koopdict.numerics.least_squares import span

_OVERFLOW = 1e200  # a column's square, beyond which its products would not be finite
_ROUNDING = 1e-18  # of the square that the starts took from a column
_UNSEEN = 1e-12  # a start's square, in units of its scale, below which the data cannot see it


@dataclass(frozen=True)
class Linearised:
    """errors ≈ sensitivities · change, scaled so that their squares add up as −2 ln L does.

    Probes count among the unknowns here.
    """

    table: np.ndarray  # (unknowns + 1, values): sensitivities and errors, less what starts can do
    factors: np.ndarray  # (runs, n, n + unknowns + 1): the starts' rows of the triangular factor
    scales: np.ndarray  # (n,) of the starts
    of_starts: np.ndarray  # (n, values): their sensitivities, made orthogonal within each run
    edges: np.ndarray  # (runs + 1,): where each run's values begin

    @classmethod
    def of(
        cls,
        sensitivities: np.ndarray,
        errors: np.ndarray,
        weights: np.ndarray,
        edges: np.ndarray,
        scales: np.ndarray,
    ) -> Linearised:
        """Take a fit's arrays, as `Fit` describes them. The runs begin at the `edges`."""
        n_starts = len(scales)
        n_samples, n_channels = errors.shape
        of_unknowns, of_starts = np.split(sensitivities, [len(sensitivities) - n_starts])
        table = np.concatenate([of_starts * scales[:, None, None], of_unknowns, [errors]])
        table = table.reshape(len(table), -1)
        table *= np.tile(weights, n_samples)
        table[~(_squares(table) < _OVERFLOW)] = 0

        factors = np.zeros((len(edges) - 1, n_starts, len(table)))
        _eliminate_starts(table, edges * n_channels, factors)
        # Where a start does all that an unknown could, only rounding is left of its column.
        absorbed = np.square(factors[..., n_starts:-1]).sum((0, 1))
        remaining = table[n_starts:-1]
        remaining[_squares(remaining) < _ROUNDING * absorbed] = 0
        return cls(table[n_starts:], factors, scales, table[:n_starts], edges * n_channels)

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

    def remainder(self) -> tuple[np.ndarray, int]:
        """Give the (values,) errors that a full step would leave, and the rank of the columns."""
        basis, to_unknowns = span(self.triangle[:, :-1])
        change = to_unknowns @ (self.triangle[:, -1] @ basis)
        return np.append(-change, 1) @ self.table, basis.shape[1]

    def unexplained(self, columns: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Give what no change of the point can take from (k, places) columns, at the same places.

        The `places` are indices of values. At all others, the columns are taken to be 0.
        """
        basis = self._basis[places]
        left = columns - columns @ basis @ basis.T
        run_of_place = self.edges.searchsorted(places, "right") - 1
        for run, factor in enumerate(self.factors):
            is_in_run = run_of_place == run
            norms = factor.diagonal()  # 0 for a start that the data cannot see
            directions = self.of_starts[:, places[is_in_run]][norms > 0] / norms[norms > 0, None]
            left[:, is_in_run] -= columns[:, is_in_run] @ directions.T @ directions
        return left

    @cached_property
    def _basis(self) -> np.ndarray:
        """(values, rank): orthonormal, of what the unknowns can do and the starts cannot."""
        return span(self.table[:-1].T)[0]

    def start_change(self, change: np.ndarray, damping: float = 1e-10) -> np.ndarray:
        """Give the (runs, n) change of the starts that goes with one of the unknowns."""
        block, rest, ridge = self._damped_starts(damping)
        right = block.mT @ rest @ np.append(-change, 1)[:, None]
        normal = block.mT @ block + ridge * np.eye(len(self.scales))
        return self.scales * np.linalg.solve(normal, right)[..., 0]

    def with_starts(self, change: np.ndarray) -> np.ndarray:
        """Give the (point,) change by which the starts follow the unknowns, and no more."""
        on_their_own = self.start_change(0 * change)
        return np.append(change, self.start_change(change) - on_their_own)

    def step(self, damping: float, sizes: np.ndarray) -> np.ndarray:
        """Give the damped change of the whole point.

        Unknowns with (unknowns,) `sizes` above 0 are damped alike in their logarithms, so that one
        which matters little does not run off (Transtrum and Sethna, 2012). The others are damped
        by the lengths of their columns, as in Marquardt's method.
        """
        block, rest, ridge = self._damped_starts(damping)
        # What damped starts cannot absorb stays in the problem.
        root = np.linalg.cholesky(block @ block.mT / ridge + np.eye(len(self.scales)))
        unabsorbed = np.linalg.solve(root, rest).reshape(-1, rest.shape[2])
        rows = np.vstack([self.triangle, unabsorbed])

        squares = np.square(self.triangle).sum(0) + np.square(rest).sum((0, 1))
        norms = np.sqrt(squares[:-1]) + 1e-300
        norms[sizes > 0] = np.max(norms * sizes, initial=0) / sizes[sizes > 0]
        # An unknown of an absurd size may overflow, and then stays where it is.
        scaled = np.nan_to_num(rows[:, :-1] / norms, posinf=0, neginf=0)
        left, values, right = np.linalg.svd(scaled, full_matrices=False)
        change = right.T @ (values / (values**2 + damping) * (left.T @ rows[:, -1])) / norms
        return np.append(change, self.start_change(change, damping))

    def _damped_starts(self, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the starts' (runs, n, n) block, the rest of their rows, and their ridges."""
        block, rest = np.split(self.factors, [len(self.scales)], axis=2)
        ridge = max(damping, 1e-13) * np.square(block).sum((1, 2), keepdims=True) + 1e-300
        return block, rest, ridge


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


@partial(compiled, fastmath=True)
def _eliminate_starts(table: np.ndarray, edges: np.ndarray, factors: np.ndarray) -> None:
    """Project each run's start out of (n + others, values) columns, by modified Gram–Schmidt.

    The first n columns belong to the start. `factors` gets the (runs, n, n + others) rows of R.
    """
    for run in range(len(edges) - 1):
        for start in range(factors.shape[1]):
            direction = table[start, edges[run] : edges[run + 1]]
            square = 0.0
            for other in range(start, len(table)):
                column = table[other, edges[run] : edges[run + 1]]
                product = 0.0
                for row in range(len(column)):
                    product += direction[row] * column[row]
                if other == start:
                    square = product
                elif square > _UNSEEN:
                    for row in range(len(column)):
                        column[row] -= product / square * direction[row]
                if square > _UNSEEN:
                    factors[run, start, other] = product / math.sqrt(square)
