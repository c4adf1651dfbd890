"""Generalised least squares for the weak form of an ODE.

Noise in the states reaches the residual through the derivative and through the terms, which ties
together neighbouring windows and all the equations. Undoing that makes the estimates nearly as
precise as the noise allows. The idea is WENDy's (Bortz, Messenger and Dukic, 2023).
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import linalg, sparse

from koopdict.data.regression import Regression
from koopdict.dictionaries import Dictionary
from koopdict.numerics.least_squares import span
from koopdict.solvers.optimizers import assign
from koopdict.solvers.projection import Projection

_NUGGET = 1e-3  # keeps the covariance of overlapping windows invertible
_LARGEST_MISFIT = 2.0  # χ² for each row; more means that white noise is not what limits the fit
_MOST_BAND_NUMBERS = 2**25
_SIGNIFICANT = 3.0  # standard errors
_STEPS = 3


def reweigh(
    projection: Projection, coefficients: np.ndarray, prune: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Refine w in place, and give new (terms, equations) coefficients and all unknowns' errors.

    The unknowns are the kept coefficients, equation by equation, and then w. Gives None, and
    changes nothing, where the noise does not account for the residual. With `prune`, a term that
    the sharper estimate shows to be zero is dropped.
    """
    dictionary, support, start = (
        projection.dictionary,
        coefficients != 0,
        projection.dictionary.position(),
    )
    root = _covariance_root(dictionary, projection.rows, coefficients) if support.any() else None
    if root is None:
        return None
    coefficients, kept = coefficients.copy(), np.argwhere(support.T)
    for step in range(_STEPS + 1):
        columns = projection.columns(support, compress=False)
        linear = np.zeros((*columns.targets.shape, len(kept)))
        linear[:, kept[:, 0], np.arange(len(kept))] = columns.terms[:, kept[:, 1]]
        slopes = np.stack([columns.sensitivity(each) for each in coefficients.T], axis=1)
        residual = (columns.targets - columns.terms @ coefficients)[..., None]
        table = np.concatenate([linear, slopes, residual], axis=2).reshape(residual.size, -1)
        whitened = linalg.lapack.dtbtrs(root, table, uplo="L")[0]
        basis, to_unknowns = span(whitened[:, :-1])
        move = basis.T @ whitened[:, -1]
        if step < _STEPS:
            change = to_unknowns @ move
            coefficients.T[support.T] += change[: len(kept)]
            assign(
                dictionary.learned(), dictionary.position() + torch.from_numpy(change[len(kept) :])
            )
            dictionary.constrain()
    misfit = np.square(whitened[:, -1]).mean()
    if not (misfit < _LARGEST_MISFIT and move @ move < 0.1) or support[columns.broken].any():
        assign(dictionary.learned(), start)
        return None
    errors = np.linalg.norm(to_unknowns, axis=1) * max(misfit, 1) ** 0.5
    # With w free, a term with parameters can look weak and yet be needed.
    strengths = np.abs(coefficients.T[support.T]) / errors[: len(kept)].clip(1e-300)
    strengths[projection.varying[kept[:, 1]]] = np.inf
    if prune and strengths.min() < _SIGNIFICANT:
        pruned = coefficients.copy()
        pruned.T[tuple(kept[strengths.argmin()])] = 0
        return reweigh(projection, pruned, prune) or (coefficients, errors)
    return coefficients, errors


def _covariance_root(
    dictionary: Dictionary, rows: Regression, coefficients: np.ndarray
) -> np.ndarray | None:
    """Factor the residual's covariance, ordered by window and then equation, in banded form."""
    noise, count = rows.noise, coefficients.shape[1]
    if noise is None or 12 * count**2 * len(rows) > _MOST_BAND_NUMBERS:
        return None
    with torch.enable_grad():
        points, used = rows.points.clone().requires_grad_(), coefficients.any(1)
        rates = (
            dictionary(points)[:, used] @ torch.from_numpy(coefficients[used]) + 0 * points[:, :1]
        )
        slopes = [torch.autograd.grad(each.sum(), points, retain_graph=True)[0] for each in rates.T]
    covariance = sparse.csr_array((len(rows) * count,) * 2)
    order = np.arange(len(rows) * count).reshape(count, -1).T.ravel()
    for variable, levels in enumerate(noise.levels.T):
        spread = [
            (noise.derivative * (variable == state) - rows.windows[0] * slope[:, variable].numpy())
            * levels
            for state, slope in zip(noise.states, slopes)
        ]
        joint = sparse.vstack(spread, format="csr")[order]
        covariance = covariance + joint @ joint.T
    lower = sparse.tril(covariance).tocoo()
    bands = np.zeros(((lower.row - lower.col).max(initial=0) + 1, covariance.shape[0]))
    bands[lower.row - lower.col, lower.col] = lower.data
    bands[0] *= 1 + _NUGGET
    try:
        return linalg.cholesky_banded(bands, lower=True)
    except (linalg.LinAlgError, ValueError):  # a state without noise, or a term without a slope
        return None
