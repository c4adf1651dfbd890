"""Generalised least squares for the weak form of an ODE.

Noise in the states reaches the residual through the derivative and through the terms, which ties
together neighbouring windows and all the equations. Undoing that makes the estimates nearly as
precise as the noise allows. The idea is WENDy's (Bortz, Messenger and Dukic, 2023).
"""

import numpy as np
import torch
from scipy import linalg, sparse

from koopdict.dictionaries import Dictionary
from koopdict.equations.projection import Projection
from koopdict.equations.regression import Regression
from koopdict.numerics.least_squares import span
from koopdict.training.optimizers import assign

_NUGGET = 1e-3  # keeps the covariance of overlapping windows invertible
_LARGEST_MISFIT = 2.0  # χ² for each row; more means that white noise is not what limits the fit
_MOST_NUMBERS = 2**25
_DROPPED_BELOW, _ADDED_ABOVE = 3.0, 9.0  # in standard errors
_MOST_STEPS = 20


def reweigh(
    projection: Projection, coefficients: np.ndarray, optional: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Refine w in place, and give new (terms, equations) coefficients and all unknowns' errors.

    The unknowns are the kept coefficients, equation by equation, and then w. The sharper estimate
    may add or drop the terms marked in (terms, equations) `optional`. Gives None, and changes
    nothing, where the noise does not account for the residual.
    """
    dictionary, support = projection.dictionary, coefficients != 0
    root = _covariance_root(dictionary, projection.rows, coefficients) if support.any() else None
    if root is None:
        return None
    start, coefficients = dictionary.position(), coefficients.copy()
    # With w free, a term with parameters can look weak and yet be needed.
    optional = optional & ~projection.varying[:, None]
    for _ in range(_MOST_STEPS):
        kept, absent, residual = _whitened(projection, root, coefficients, support, optional)
        basis, to_unknowns = span(kept)
        move, count = basis.T @ residual, support.sum()
        change = to_unknowns @ move
        coefficients.T[support.T] += change[:count]
        assign(dictionary.learned(), dictionary.position() + torch.from_numpy(change[count:]))
        dictionary.constrain()
        misfit = (residual @ residual - move @ move) / len(residual)
        if move @ move > 1e-3 * max(misfit, 1):
            continue
        errors = np.linalg.norm(to_unknowns, axis=1) * max(misfit, 1) ** 0.5
        strengths, promises = np.full(support.shape, np.inf), np.zeros(support.shape)
        strengths.T[support.T] = np.abs(coefficients.T[support.T]) / errors[:count].clip(1e-300)
        novel = absent - basis @ (basis.T @ absent)
        sizes = np.linalg.norm(novel, axis=0) + 1e-8 * np.linalg.norm(absent, axis=0) + 1e-300
        promises.T[(optional & ~support).T] = (
            np.abs(residual @ novel) / sizes / max(misfit, 1) ** 0.5
        )
        if (weakest := np.where(optional, strengths, np.inf)).min() < _DROPPED_BELOW:
            support.flat[weakest.argmin()], coefficients.flat[weakest.argmin()] = False, 0
        elif promises.max() > _ADDED_ABOVE:
            support.flat[promises.argmax()] = True
        elif misfit < _LARGEST_MISFIT and not support[projection.columns(support).broken].any():
            return coefficients, errors
        else:
            break
    assign(dictionary.learned(), start)
    return None


def _whitened(
    projection: Projection,
    root: np.ndarray,
    coefficients: np.ndarray,
    support: np.ndarray,
    optional: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stack all equations: the unknowns' columns, those of the absent terms, and the residual."""
    columns = projection.columns(support, compress=False)

    def placed(chosen: np.ndarray) -> np.ndarray:
        equation, term = np.nonzero(chosen.T)
        table = np.zeros((*columns.targets.shape, len(term)))
        table[:, equation, np.arange(len(term))] = columns.terms[:, term]
        return table

    slopes = np.stack([columns.sensitivity(each) for each in coefficients.T], axis=1)
    residual = (columns.targets - columns.terms @ coefficients)[..., None]
    table = np.concatenate([placed(support), slopes, placed(optional & ~support), residual], axis=2)
    whitened = linalg.lapack.dtbtrs(root, table.reshape(residual.size, -1), uplo="L")[0]
    unknowns = support.sum() + columns.parameters
    return whitened[:, :unknowns], whitened[:, unknowns:-1], whitened[:, -1]


def _covariance_root(
    dictionary: Dictionary, rows: Regression, coefficients: np.ndarray
) -> np.ndarray | None:
    """Factor the residual's covariance, ordered by window and then equation, in banded form."""
    noise, count = rows.noise, coefficients.shape[1]
    if noise is None or (12 + len(coefficients)) * count**2 * len(rows) > _MOST_NUMBERS:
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
