"""A fitted Koopman operator: its eigenpairs, its modes and its forecasts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from koopdict.data.pairs import Pairs
from koopdict.dictionaries.features import Features
from koopdict.errors import InputError
from koopdict.numerics.least_squares import whitener
from koopdict.numerics.moments import block_moments
from koopdict.numerics.scores import Covariances, koopman_matrix, vamp_e

_ROWS_AT_ONCE = 2**15


@dataclass
class Spectrum:
    """Matrices act on the N features: the constant, then the dictionary's functions."""

    features: Features
    sums: np.ndarray  # (3, N, N) moments of the data
    ridge: float
    reversible: bool
    matrix: np.ndarray  # (N, N): K, with ψ(y) ≈ ψ(x) K
    eigenvalues: np.ndarray  # (r,), by falling modulus
    right: np.ndarray  # (N, r): the eigenfunctions, of variance 1 but for the constant
    left: np.ndarray  # (N, r): functions whose covariance with the eigenfunctions is I
    forecast: np.ndarray  # (N, observables): from ψ(x) to the observables one lag later
    modes: np.ndarray  # (r, observables): observables ≈ eigenfunctions · modes
    stationary: np.ndarray  # (N,): the function that reweights the data to equilibrium
    memberships: np.ndarray  # (N, states): to the degree of belonging to each metastable state

    @classmethod
    @torch.no_grad()
    def estimate(
        cls, features: Features, pairs: Pairs, ridge: float, reversible: bool, l1: float
    ) -> tuple[Spectrum, Tensor]:
        """Solve exactly in one pass over the pairs. Also gives each block's moments."""
        angles, products = features.dictionary.angles, []

        def add_states(points: Tensor, values: Tensor, _: Tensor) -> None:
            states = _observables(points, angles).flatten(1, 2)
            own = (values[:, : features.size] @ states.mT).sum(0)
            products.append(own + products.pop() if products else own)

        blocks = block_moments(features.evaluator(), pairs, add_states)
        if not blocks.isfinite().all():
            raise InputError(
                "The dictionary is NaN or infinite on some samples. Remove the functions that "
                "overflow or leave their domain there, or rescale the data."
            )
        sums = blocks.sum(0)
        c = Covariances.of(sums, ridge, reversible)
        basis, matrix = whitener(c.xx), koopman_matrix(c, l1)
        if not basis.shape[1]:
            raise InputError(
                "Every function of the dictionary is constant on the data. Check that the data "
                "vary, and that fixed centres lie among them."
            )
        operator = basis.T @ c.xx @ matrix[1:, 1:] @ basis
        eigenvalues, right, left = _eigenpairs(operator, basis, c, reversible and not l1)
        drift = basis.T @ (c.mean_y - c.mean_x)
        # Where states do not connect, their weights stay as sampled.
        tilt = basis @ (torch.linalg.pinv(torch.eye(len(drift)) - operator.T, atol=1e-3) @ drift)
        stationary = torch.cat([1 - c.mean_x[None] @ tilt, tilt])

        now, later = _regress(Covariances.of(sums, ridge), products[0] / len(pairs)).chunk(2, 1)
        modes = left[1:].T @ (c.xx @ now[1:]).numpy()
        constant = np.flatnonzero(~right[1:].any(0))[0]
        mean = np.r_[1, c.mean_x.numpy()]
        modes[constant] = mean @ (now.numpy() - right @ modes)
        found = (eigenvalues, right, left, later.numpy(), modes, stationary.numpy())
        no_states = np.zeros((features.size, 0))
        return cls(
            features, sums.numpy(), ridge, reversible, matrix.numpy(), *found, no_states
        ), blocks

    @property
    def constant(self) -> int:
        """The index of the constant eigenfunction: 0, unless an eigenvalue exceeds 1."""
        return int(np.flatnonzero(~self.right[1:].any(0))[0])

    @torch.no_grad()
    def evaluate(self, x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Give (samples, k) values at (samples, variables) of (N, k) mixtures of the features."""
        weights = torch.from_numpy(np.ascontiguousarray(coefficients).view(float))
        starts = range(0, len(x), _ROWS_AT_ONCE)
        parts = (torch.from_numpy(np.array(x[i : i + _ROWS_AT_ONCE], dtype=float)) for i in starts)
        values = torch.cat([self.features(part) @ weights for part in parts])
        return values.numpy().view(coefficients.dtype)

    def predict(self, x: np.ndarray, steps: int) -> np.ndarray:
        """Give the expected state `steps` lags later: (samples, variables)."""
        ahead = self.evaluate(x, np.linalg.matrix_power(self.matrix, steps - 1) @ self.forecast)
        angles = self.features.dictionary.angles
        states, sines = ahead[:, : len(angles)], ahead[:, len(angles) :]
        states[:, angles] = np.arctan2(sines, states[:, angles])
        return states

    def score(self, test_sums: Tensor, sums: Tensor | None = None) -> float:
        """Give VAMP-E on (3, N, N) test moments, for this model or that of other `sums`."""
        trained = torch.from_numpy(self.sums) if sums is None else sums
        test = Covariances.of(test_sums, 0.0, self.reversible)
        return vamp_e(Covariances.of(trained, self.ridge, self.reversible), test).item()

    def moments(self, pairs: Pairs) -> Tensor:
        """Sum the features' moments over each block of other pairs: (blocks, 3, N, N)."""
        return block_moments(self.features.evaluator(), pairs)


def _observables(points: Tensor, angles: list[bool]) -> Tensor:
    """Give the state in (..., variables, samples), with each angle as a cosine and a sine."""
    if not any(angles):
        return points
    cosines = points.where(~torch.tensor(angles)[:, None], points.cos())
    return torch.cat([cosines, points[..., angles, :].sin()], dim=-2)


def _regress(c: Covariances, products: Tensor) -> Tensor:
    """Fit (N, k) coefficients of the features, from their mean products with k targets."""
    basis = whitener(c.xx)
    slopes = basis @ (basis.T @ (products[1:] - c.mean_x.outer(products[0])))
    return torch.cat([(products[0] - c.mean_x @ slopes)[None], slopes])


def _eigenpairs(
    operator: Tensor, basis: Tensor, c: Covariances, symmetric: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve the whitened, centred operator, and put the constant back."""
    values, vectors = (np.linalg.eigh if symmetric else np.linalg.eig)(operator.numpy())
    right = basis.numpy() @ vectors
    # Fix each phase by the function that the eigenfunction resembles most.
    likeness = c.xx.numpy() @ right
    phases = np.sign(likeness[np.abs(likeness).argmax(0), np.arange(len(values))])
    right, left = right / phases, basis.numpy() @ np.linalg.pinv(vectors).T * phases
    gaps = np.where(np.abs(values - 1) > 1e-8, values - 1, np.inf)
    offsets = (c.mean_y - c.mean_x).numpy() @ right / gaps - c.mean_x.numpy() @ right
    constant = np.eye(len(right) + 1, 1)
    right = np.hstack([constant, np.vstack([offsets, right])])
    left = np.hstack([constant, np.vstack([-c.mean_x.numpy() @ left, left])])
    values = np.r_[1, values]
    order = np.lexsort((-values.imag, np.arange(len(values)) > 0, -np.abs(values).round(9)))
    return values[order], right[:, order], left[:, order]


def timescales(eigenvalues: np.ndarray, lag_time: float | np.ndarray) -> np.ndarray:
    """Give −τ / ln|λ|, or NaN where an eigenvalue does not decay."""
    moduli = np.abs(eigenvalues)
    decaying = moduli < 1 - 1e-12
    return np.where(
        decaying, -lag_time / np.log(np.where(decaying, moduli, 0.5).clip(1e-300)), np.nan
    )
