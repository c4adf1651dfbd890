"""The likelihood and its slopes, against plain NumPy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from koopdict import SINDy, Terms
from koopdict.data.records import Series
from koopdict.equations.refinement import stages
from koopdict.equations.refinement.likelihood import Estimate, Likelihood
from koopdict.equations.rows import measurements
from koopdict.formulas.syntax import FUNCTIONS

T = np.linspace(0, 2, 25)
VALUES = 0.6 + np.random.default_rng(0).normal(0, 0.05, (25, 2))


def problem(terms, coefficients, parameters=(), values=VALUES, pull=0.0):
    series = Series(trajectories=[values], names=["x", "y"], times=[T])
    model = SINDy(Terms(terms))._blank_model(series)
    model.dictionary.assign(torch.tensor(parameters, dtype=torch.float64))
    likelihood = Likelihood(
        model, measurements(model, series), np.full((25, 2), 1e-12), np.ones(2), pull
    )
    table = np.array(coefficients, dtype=float)
    return likelihood, Estimate(
        table != 0, table, np.array(parameters, dtype=float), np.array([[0.5, 0.7]])
    )


@pytest.mark.parametrize("decay", [1, 3000])
@pytest.mark.parametrize(
    "term", [*(f"{f}(k*x)" for f in FUNCTIONS), "x^k", "y/(k+x)", "min(x, k)", "max(k*x, y)"]
)
def test_slopes_are_finite_differences(term, decay):
    likelihood, estimate = problem(
        ["x", "y", term], [[-0.3, decay], [0.1, -decay], [0.2, 0]], [0.8]
    )
    slopes = likelihood.evaluate(estimate, estimate.support).filtered.slopes * 1e-6

    def states(change):
        coefficients = estimate.coefficients.copy()
        coefficients[estimate.support] += change[:5]
        moved = Estimate(
            estimate.support,
            coefficients,
            estimate.parameters + change[5],
            estimate.starts + change[6:],
        )
        return likelihood.evaluate(moved).filtered.states

    expected = [(states(1e-4 * each) - states(-1e-4 * each)) / 2e-4 for each in np.eye(8)]
    np.testing.assert_allclose(slopes, expected, atol=2e-4)


def test_filter_and_smoother_are_gaussian_conditioning():
    matrix, values = np.array([[-0.2, 1], [-2, -0.3]]), VALUES.copy()
    values[5:9, 0] = values[15] = np.nan
    likelihood, estimate = problem(["x", "y"], matrix.T, values=values, pull=0.5)
    fit = replace(likelihood, variances=np.full((25, 2), 1e-4)).evaluate(estimate)

    flow = np.block([[expm(matrix * (a - b)) * (a >= b) for b in T] for a in T])
    mean, prior = flow[:, :2] @ estimate.starts[0], 0.25e-4 * flow[:, 2:] @ flow[:, 2:].T
    seen = np.isfinite(values).ravel()
    covariance, errors = (
        prior[seen][:, seen] + 1e-4 * np.eye(seen.sum()),
        values.ravel()[seen] - mean[seen],
    )
    assert np.square(fit.filtered.innovations).sum() == pytest.approx(
        errors @ np.linalg.solve(covariance, errors), rel=1e-5
    )
    assert np.log(fit.filtered.variances.ravel()[seen]).sum() == pytest.approx(
        np.linalg.slogdet(covariance)[1], rel=1e-6
    )
    expected = mean + prior[:, seen] @ np.linalg.solve(covariance, errors)
    np.testing.assert_allclose(stages.smoothed(fit).ravel(), expected, atol=1e-5)


def test_a_pole_among_the_states_has_no_likelihood():
    likelihood, estimate = problem(["1", "y/(x-c)"], [[0.2, 0], [0, 1e-12]], [0.7])
    assert likelihood.evaluate(estimate).deviance == np.inf
    assert likelihood.evaluate(replace(estimate, parameters=np.array([1.0]))).deviance < np.inf
