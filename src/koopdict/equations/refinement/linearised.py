"""A Gauss–Newton problem in which each run has a start of its own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class Linearised:
    """Innovations ≈ slopes · change, as least squares with the runs' starts eliminated."""

    table: np.ndarray  # (unknowns + 1, rows): the slopes, then the innovations
    factors: np.ndarray  # (runs, n, n + unknowns + 1): the starts' rows of the triangular factor

    @cached_property
    def triangle(self) -> np.ndarray:
        """(unknowns + 1, unknowns + 1), with the table's inner products."""
        size = len(self.table)
        factor = linalg.lapack.dgeqrf(self.table.T, lwork=64 * size)[0][:size]
        return np.pad(np.triu(factor), ((0, size - len(factor)), (0, 0)))

    def _damped_starts(self, damping: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the starts' (runs, n, n) block R, the rest of their rows, and their ridges."""
        own, rest = np.split(self.factors, [self.factors.shape[1]], axis=2)
        return own, rest, max(damping, 1e-13) * np.square(own).sum((1, 2), keepdims=True) + 1e-300

    def start_change(self, change: np.ndarray, damping: float) -> np.ndarray:
        """Give the (runs, n) scaled change of the starts that goes with one of the unknowns."""
        own, rest, ridge = self._damped_starts(damping)
        right = own.mT @ rest @ np.r_[-change, 1][:, None]
        return np.linalg.solve(own.mT @ own + ridge * np.eye(own.shape[1]), right)[..., 0]

    def step(self, damping: float, movable: np.ndarray) -> np.ndarray:
        """Give the Levenberg–Marquardt change of the `movable` unknowns; starts are damped too."""
        own, rest, ridge = self._damped_starts(damping)
        # What damped starts cannot absorb stays in the problem.
        root = np.linalg.cholesky(own @ own.mT / ridge + np.eye(own.shape[1]))
        rows = np.vstack([self.triangle, np.linalg.solve(root, rest).reshape(-1, rest.shape[2])])
        norms = np.sqrt(np.square(self.triangle).sum(0) + np.square(rest).sum((0, 1)))[:-1].clip(
            1e-300
        )
        left, sizes, right = np.linalg.svd(rows[:, :-1] * movable / norms, full_matrices=False)
        return right.T @ (sizes / (sizes**2 + damping) * (left.T @ rows[:, -1])) / norms
