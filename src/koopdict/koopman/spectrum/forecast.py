"""Forecasts of the state: from the features, plus a linear model of what they miss."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from koopdict.dictionaries.observables import observables
from koopdict.koopman.learning.scores import Covariances
from koopdict.numerics.least_squares import whitener

MOST_CARRIED = 200  # the linear part costs the square of the number of observables


@dataclass
class Forecast:
    """Regressions on the N features, for o observables."""

    now: np.ndarray  # (N, o): the observables at x
    later: np.ndarray  # (N, o): the observables at y
    carry: np.ndarray  # (o, o), or empty: what `now` misses at x, one lag later

    @staticmethod
    def products(points: Tensor, values: Tensor, angles: list[bool]) -> Tensor:
        """Sum a chunk's products of ψ(x), then x's observables, with x's and y's: (≥ N, 2 o)."""
        states = observables(points, angles)
        if states.shape[2] <= MOST_CARRIED:  # the constant is 0 on padding
            values = torch.cat([values, states[:, 0] * values[:, :1]], dim=1)
        return torch.cat([(values @ side.mT).sum(0) for side in states.unbind(1)], dim=1)

    @classmethod
    def fit(cls, c: Covariances, products: Tensor) -> Forecast:
        """Solve from the features' covariances and the summed `products`."""
        with_features, with_states = (products / c.count).tensor_split([len(c.xx) + 1])
        basis, means = whitener(c.xx), with_features[0]
        slopes = basis @ (basis.T @ (with_features[1:] - c.mean_x.outer(means)))
        now, later = torch.cat([(means - c.mean_x @ slopes)[None], slopes]).chunk(2, dim=1)
        if not len(with_states):
            return cls(now.numpy(), later.numpy(), np.zeros((0, 0)))
        missed, ahead = (with_states - now.T @ with_features).chunk(2, dim=1)
        sizes = with_states.diagonal().sqrt().clamp_min(1e-150)
        inverse = torch.linalg.pinv(missed / sizes / sizes[:, None], atol=1e-10, hermitian=True)
        return cls(now.numpy(), later.numpy(), (inverse / sizes / sizes[:, None] @ ahead).numpy())

    def operators(self, matrix: np.ndarray, first: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield `later` and `carry` over `first` lags, and then over one more at a time.

        K is the (N, N) `matrix`.
        """
        bounded = self._bounded_carry()
        later = np.linalg.matrix_power(matrix, first - 1) @ self.later
        carry = self.carry @ np.linalg.matrix_power(bounded, first - 1)
        while True:
            yield later, carry
            later, carry = matrix @ later, carry @ bounded

    def as_one_matrix(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the (n, n) step of a state that gives the same forecasts, and its (n, o) output.

        The state is the features, what they miss, and what the last step added beyond those two.
        """
        if not self.carry.size:
            return matrix, self.now
        bounded, identity = self._bounded_carry(), np.eye(len(self.carry))
        step = block_diag(matrix, bounded, 0 * identity)
        added = np.vstack([self.later - matrix @ self.now, self.carry - bounded])
        step[: len(added), len(added) :] = added
        return step, np.vstack([self.now, identity, identity])

    def _bounded_carry(self) -> np.ndarray:
        """What is carried never grows after the first lag."""
        return self.carry / np.abs(np.linalg.eigvals(self.carry)).max(initial=1)
