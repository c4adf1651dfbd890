"""Rank-aware least squares, from moments or from columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

JITTER = 1e-12  # relative; keeps a Cholesky factor of singular moments finite
_MOMENT_CUTOFF = 1e-11
_COLUMN_CUTOFF = 1e-12


def whitener(gram: Tensor, floor: Tensor | float = 0.0) -> Tensor:
    """Give (n, rank) W with Wᵀ gram W = I, for (n, n) moments of functions of order one.

    Directions lost in rounding are left out, and so are those with a variance below `floor`, but
    for the four largest.
    """
    variances, directions = torch.linalg.eigh(gram)
    keep = variances > _MOMENT_CUTOFF * variances[-1].clamp_min(1e-2)
    keep[:-4] &= variances[:-4] > floor
    return directions[:, keep] / variances[keep].sqrt()


def lasso(gram: Tensor, cross: Tensor, l1: float) -> Tensor:
    """Minimise aᵀ gram a − 2 aᵀ cross + l1 |a|₁ for each column of (n, k) cross."""
    from sklearn.linear_model import lars_path_gram

    matrix, steps = gram.numpy(), 20 * len(gram)
    paths = (
        lars_path_gram(b, matrix, n_samples=1, alpha_min=l1 / 2, method="lasso", max_iter=steps)
        for b in cross.T.numpy()
    )
    return torch.from_numpy(np.stack([path[2][:, -1] for path in paths], axis=1))


def span(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give an orthonormal (rows, rank) basis of (rows, n) columns, whatever their units.

    Also gives the (n, rank) matrix that takes coordinates in it to the columns' coefficients.
    """
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1
    basis, sizes, directions = np.linalg.svd(columns / norms, full_matrices=False)
    keep = sizes > _COLUMN_CUTOFF
    return basis[:, keep], directions[keep].T / sizes[keep] / norms[:, None]


def triangle(columns: Tensor) -> Tensor:
    """Compress (rows, n) columns to (n, n) with the same inner products: moments, as a root."""
    factor = torch.linalg.qr(columns, mode="r").R
    return torch.nn.functional.pad(factor, (0, 0, 0, columns.shape[1] - len(factor)))


@dataclass(frozen=True)
class Quadratic:
    """The mean of |targets − features · A|², from moments, as a function of B = P⁻¹ A.

    Preconditioning chooses P so that the features are orthonormal; otherwise P = I. The leading
    axis holds independent problems.
    """

    gram: Tensor  # (problems, n, n)
    cross: Tensor  # (problems, n, k)
    energy: Tensor  # the targets' mean square, summed
    precondition: bool
    l1: float

    @cached_property
    def _root(self) -> Tensor:
        jitter = JITTER * (1e-3 + self.gram.diagonal(dim1=1, dim2=2).detach())
        return torch.linalg.cholesky_ex(self.gram + torch.diag_embed(jitter)).L

    @cached_property
    def _whitened_cross(self) -> Tensor:
        return torch.linalg.solve_triangular(self._root, self.cross, upper=False)

    def coefficients(self, iterate: Tensor) -> Tensor:
        """Give A for B; both are (problems, n, k)."""
        if not self.precondition:
            return iterate
        return torch.linalg.solve_triangular(self._root.mT, iterate, upper=True)

    def loss(self, iterate: Tensor) -> Tensor:
        """Give the loss at B, with its L1 penalty."""
        whitened = iterate if self.precondition else self._root.mT @ iterate
        loss = self.energy + (whitened * (whitened - 2 * self._whitened_cross)).sum()
        return loss + self.l1 * self.coefficients(iterate).abs().sum() if self.l1 else loss

    @cached_property
    def solution(self) -> Tensor:
        """The least-squares B."""
        if self.precondition:
            return self._whitened_cross
        return torch.linalg.solve_triangular(self._root.mT, self._whitened_cross, upper=True)

    @cached_property
    def safe_step(self) -> Tensor:
        """The step 1 / λ_max for the gradient of half the loss, so 1 / 2λ_max for the loss."""
        largest = 1.0 if self.precondition else torch.linalg.eigvalsh(self.gram).max()
        return torch.ones_like(self.energy) / (2 * largest)

    def distance(self, iterate: Tensor) -> Tensor:
        """Measure how far A is from least squares, relative to that solution."""
        exact = self.coefficients(self.solution)
        return (self.coefficients(iterate) - exact).norm() / exact.norm().clamp_min(1e-300)

    def detach(self) -> Quadratic:
        """Freeze w."""
        return replace(
            self, gram=self.gram.detach(), cross=self.cross.detach(), energy=self.energy.detach()
        )
