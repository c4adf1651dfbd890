"""The equations that the regression on derivatives gives."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from koopdict.equations.search.library import Entry, Estimate
from koopdict.equations.search.regression_scorer import RegressionScorer
from koopdict.equations.search.screening import Screening
from koopdict.equations.search.search import Search
from koopdict.equations.search.table import Table
from koopdict.equations.stages import Finding, Plan, Posed
from koopdict.numerics.least_squares import lasso


def select(
    posed: Posed, plan: Plan, table: Table, start: Estimate, growing: Sequence[int] = ()
) -> Finding:
    """Search from an estimate by the cheap scorer, with new terms for the `growing` equations."""
    library, (rows, held_out) = table.library, table.rows.split(posed.held_out_share)
    training = table if held_out is None else Table(library, rows)
    estimate, weights = library.estimate(library.allowed), 1 / training.energy
    if plan.selects and not posed.model.hidden:
        scorer = RegressionScorer(training, start, plan.refits, plan.by_condition)
        rescanned = [term for term in library.terms if term.parameters and plan.rescans]
        screening = Screening(training, posed.rng, rescanned)
        search = Search(scorer, scorer.fit(start))
        estimate = search.run(lambda best: screening.propose(best, growing))
        estimate, weights = scorer.fit(estimate, tolerance=1e-14), scorer.weights
    if plan.rescans or growing:
        estimate = training.prefer_positive(estimate)
    score = None
    if held_out is not None:
        trained = library.equations(_solve(training, estimate, plan.l1))
        score = trained.r_squared(held_out.of_variables(len(trained.arguments))).mean()
    estimate = _solve(table, estimate, plan.l1)
    return Finding(library.equations(estimate), estimate, table, weights, held_out_score=score)


def _solve(table: Table, estimate: Estimate, l1: float) -> Estimate:
    """Solve for the coefficients exactly, by least squares or the lasso."""
    values = table.library.values | estimate.parameters
    solved = table.fit(estimate.support, values, dict(enumerate(1 / table.energy)), moving=())
    coefficients = dict(solved.coefficients)
    for equation, scale in enumerate(np.sqrt(table.energy) if l1 else ()):
        columns = table.columns(terms := estimate.terms(equation), values)
        sizes = np.linalg.norm(columns, axis=0).clip(1e-300)
        columns, target = columns / sizes, table.targets[:, [equation]] / scale
        moments = torch.from_numpy(columns.T @ columns), torch.from_numpy(columns.T @ target)
        shrunk = lasso(*moments, l1)[:, 0].numpy() * scale / sizes
        coefficients |= {Entry(equation, term): value for term, value in zip(terms, shrunk)}
    return replace(solved, coefficients={entry: c for entry, c in coefficients.items() if c})
