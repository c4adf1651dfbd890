"""What a fit to the measurements is sure of, and why it may miss them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from koopdict.equations.refinement.likelihood import Estimate, Fit, Likelihood
from koopdict.equations.refinement.noise import correlation_time
from koopdict.numerics.least_squares import span

_NULL = 1e-7  # a singular value of the normalised slopes
_TELLING = 0.3  # the share of the squared misfit that a single number must account for


def standard_errors(fit: Fit) -> tuple[np.ndarray, np.ndarray, int]:
    """Give (terms, equations) and (parameters,) errors, and the count of undetermined directions.

    The covariance is τ (JᵀJ)⁻¹, for the scaled innovations' slopes J and correlation time τ.
    """
    own, estimate = fit.likelihood, fit.estimate
    norms, sizes, directions = _decompose(own, estimate)
    blind = directions[sizes <= _NULL]
    if own.pull and own.model.hidden:
        # Slopes at a fixed gain see a hidden state's scale, except along an exact solution.
        exact = replace(own, pull=0.0).evaluate(estimate)
        if exact.deviance < np.inf:
            ideal = replace(own.data, readings=own.data.readings - exact.residuals)
            _, ideal_sizes, ideal_directions = _decompose(replace(own, data=ideal), estimate)
            blind = ideal_directions[ideal_sizes <= _NULL]
    free = own.share * own.counts.sum()
    inflation = (
        correlation_time(np.where(own.seen, fit.filtered.innovations, np.nan))
        * free
        / max(free - len(norms), 1)
    )
    seen = sizes > _NULL
    errors = np.sqrt(inflation * np.square(directions[seen] / sizes[seen, None]).sum(0)) / norms
    errors[np.square(blind).sum(0) > 1e-6] = np.inf
    of_coefficients, of_parameters = (
        np.zeros(estimate.support.shape),
        np.full(len(estimate.parameters), np.inf),
    )
    of_coefficients[estimate.support], of_parameters[own.learned(estimate.support)] = np.split(
        errors, [estimate.support.sum()]
    )
    return of_coefficients, of_parameters, len(blind)


def _decompose(
    likelihood: Likelihood, estimate: Estimate
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the slopes' norms, and the singular values and directions of the normalised slopes."""
    slopes = likelihood.linearise(likelihood.evaluate(estimate, estimate.support)).triangle[:, :-1]
    norms = np.linalg.norm(slopes, axis=0).clip(1e-300)
    return norms, *np.linalg.svd(slopes / norms, full_matrices=False)[1:]


def likely_cause(fit: Fit) -> str | None:
    """Name a delay or a difference between the runs, if either accounts for much of the misfit."""
    own, estimate, data = fit.likelihood, fit.estimate, fit.likelihood.data
    if fit.deviance == np.inf:
        return None
    full, extra = own.evaluate(estimate, estimate.support), []
    if own.model.inputs:
        later = own.evaluate(estimate, later=own.step).filtered.innovations
        extra = [np.nan_to_num(full.filtered.innovations - later, posinf=0, neginf=0)]
    table = own.linearise(full).table
    total = _least_squares(table.T)[0]
    if extra:
        left, solution = _least_squares(own.linearise(full, extra=extra).triangle)
        if left < (1 - _TELLING) * total and solution[-1] > 0:
            name = own.model.inputs[0]
            return f"An input seems to act with a delay. Write delay({name}, tau) for {name}."
    parts = np.split(table.T, data.edges[1:-1] * len(data.names))
    lows, highs = np.array(
        [np.quantile(fit.filtered.states[run], [0.1, 0.9], 0) for run in data.runs]
    ).swapaxes(0, 1)
    # Runs in different regions also fit better one by one where a term is missing.
    overlap = (highs.min(0) - lows.max(0) > (highs.max(0) - lows.min(0)) / 3).all()
    if overlap and len(parts) > 1 and min(map(len, parts)) > 4 * len(table):
        left = sum(_least_squares(part)[0] for part in parts)
        if left < 0.2 * total:
            return (
                "The runs seem to differ: each fits far better with coefficients of its own. "
                "Fit them one by one, or add what differs as an input."
            )
    return None


def _least_squares(table: np.ndarray) -> tuple[float, np.ndarray]:
    """Fit the last of (rows, columns) by the others. Gives the squared residual and solution."""
    basis, to_unknowns = span(table[:, :-1])
    coordinates = basis.T @ table[:, -1]
    return np.square(table[:, -1] - basis @ coordinates).sum(), to_unknowns @ coordinates
