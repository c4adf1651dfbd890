"""VAMP scores and the Koopman matrix, from summed moments whose first function is the constant."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from koopdict.numerics.least_squares import JITTER, whitener

EXACT = 1e-9  # a share of the variance that is rounding
_FOLDS = 4
_AFFORDABLE = 0.003  # in VAMP-E


def symmetrised(sums: Tensor) -> Tensor:
    """Count each pair both forwards and backwards in (..., 3, size, size) moments."""
    return (sums + sums.flip(-3).mT) / 2


@dataclass(frozen=True)
class Covariances:
    """Means (n,) and covariances (n, n) of the n functions after the constant."""

    mean_x: Tensor
    mean_y: Tensor
    xx: Tensor
    xy: Tensor
    yy: Tensor
    count: Tensor
    prior: Tensor  # what the ridge has added to the diagonals

    @classmethod
    def of(cls, sums: Tensor, ridge: float = 0.0, reversible: bool = False) -> Covariances:
        """Centre (3, 1 + n, 1 + n) moments.

        The ridge counts samples: a function that covers fewer than that is all but ignored.
        """
        sums = symmetrised(sums) if reversible else sums
        count = sums[0, 0, 0]
        xx, xy, yy = sums[:, 1:, 1:] / count
        mean_x, mean_y = sums[0, 0, 1:] / count, sums[2, 0, 1:] / count
        prior = torch.diag(torch.ones_like(mean_x) * ridge / count)
        xx, yy = xx - mean_x.outer(mean_x) + prior, yy - mean_y.outer(mean_y) + prior
        return cls(mean_x, mean_y, xx, xy - mean_x.outer(mean_y), yy, count, ridge / count)

    @cached_property
    def roots(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factors of xx and yy."""
        jitter = torch.diag(JITTER * (1 + self.xx.diagonal().detach()))
        return torch.linalg.cholesky_ex(self.xx + jitter).L, torch.linalg.cholesky_ex(
            self.yy + jitter
        ).L

    @cached_property
    def whitened(self) -> Tensor:
        """C_xx^(−½) C_xy C_yy^(−½), by Cholesky factors.

        They keep the gradient finite where `eigh` does not.
        """
        left, right = self.roots
        half = torch.linalg.solve_triangular(left, self.xy, upper=False)
        return torch.linalg.solve_triangular(right, half.T, upper=False).T


def vamp2(c: Covariances) -> Tensor:
    """Give 1 + ‖C_xx^(−½) C_xy C_yy^(−½)‖² (Wu and Noé, 2020)."""
    return 1 + c.whitened.T.square().sum()


def optimism(c: Covariances) -> Tensor:
    """Give 2 d_x d_y / count: how much VAMP-2 overstates the score on new data (Akaike, 1974).

    d = tr((C + ridge)⁻¹ C) counts the directions that the ridge leaves standing.
    """
    left, right = (len(c.xx) - c.prior * torch.cholesky_inverse(root).trace() for root in c.roots)
    return 2 * left * right / c.count


def vamp_e(trained: Covariances, test: Covariances, floor: Tensor | float = 0.0) -> Tensor:
    """Give 1 + tr(2 Kᵀ C_xy − Kᵀ C_xx K C_yy) for the trained, whitened K (Wu and Noé, 2020)."""
    left, right = whitener(trained.xx, floor), whitener(trained.yy, floor)
    model = left.T @ trained.xy @ right
    xx, xy, yy = left.T @ test.xx @ left, left.T @ test.xy @ right, right.T @ test.yy @ right
    return 1 + 2 * (model * xy).sum() - (xx @ model * (model @ yy)).sum()


def information(c: Covariances, count: int) -> Tensor:
    """Give −Σ ln(1 − σᵢ²) over the `count` largest singular values of the whitened model.

    For Gaussian variables this is twice the mutual information of ψ(x) and ψ(y) (Gelfand and
    Yaglom, 1959). It equals VAMP-2 for weak processes, but counts a slow one by the logarithm of
    its timescale: VAMP-2 hardly tells 0.998 from 0.999.
    """
    squares = torch.linalg.eigvalsh(c.whitened.T @ c.whitened)[-count:]
    return -(1 - squares).clamp_min(EXACT).log().sum()


def held_out_information(folds: list[tuple[Covariances, Covariances]], count: int) -> float:
    """As `information`, for (trained, test) folds.

    1 − σᵢ² is then the share of a trained singular function's test variance that the model misses.
    """
    missed, variance = torch.zeros(()), torch.zeros(())
    for trained, test in folds:
        model = trained.whitened
        singular = torch.linalg.eigh(model.T @ model).eigenvectors[:, -count:]
        f, g = (
            torch.linalg.solve_triangular(root.T, each, upper=True)
            for root, each in zip(trained.roots, (model @ singular, singular))
        )
        own = (g * (test.yy @ g)).sum(0) + JITTER
        missed = missed + (own + (f * (test.xx @ f - 2 * test.xy @ g)).sum(0)) * test.count
        variance = variance + own * test.count
    return -float((missed / variance).clamp_min(EXACT).log().sum())


def cut_off(blocks: Tensor, ridge: float, reversible: bool) -> Tensor:
    """Choose the variance below which directions are dropped, from (blocks, 3, N, N) moments.

    Weak directions mostly rest on outliers, and breed spurious eigenvalues. So take the highest
    of a few cut-offs, unless a lower one scores better in every fold of a cross-validation.
    """
    total = blocks.sum(0)
    floors = ridge * total.new_tensor([20, 6, 2]) / total[0, 0, 0]
    if not ridge:
        return floors[0]
    scores = total.new_zeros(_FOLDS, len(floors))
    for fold in range(_FOLDS):
        held = blocks[fold::_FOLDS].sum(0)
        trained, test = (Covariances.of(each, 0.0, reversible) for each in (total - held, held))
        scores[fold] = torch.stack([vamp_e(trained, test, floor) for floor in floors])
    sure_gains = (scores - scores[:, :1]).amin(0)
    return floors[(sure_gains >= sure_gains.max() - _AFFORDABLE).int().argmax()]


def with_constant(c: Covariances, inner: Tensor) -> Tensor:
    """Give the (1 + n, 1 + n) K of ψ(y) ≈ ψ(x) K, from its (n, n) part for centred functions."""
    matrix = torch.block_diag(inner.new_ones(1, 1), inner)
    matrix[0, 1:] = c.mean_y - c.mean_x @ inner
    return matrix
