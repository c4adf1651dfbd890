"""The equations that the regression on derivatives gives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from koopdict.equations.search.criterion import Criterion
from koopdict.equations.search.library import Block, Entry, Estimate, parts
from koopdict.equations.search.processes import Processes
from koopdict.equations.search.regression_scorer import RegressionScorer
from koopdict.equations.search.responses import of_regression
from koopdict.equations.search.screening import Responder, Screening
from koopdict.equations.search.search import Search
from koopdict.equations.search.subsets import LARGE
from koopdict.equations.search.table import Table
from koopdict.equations.stages import Finding, Plan, Posed
from koopdict.numerics.least_squares import lasso, span

_ALIKE = 1e-3  # relative: what a regression on exact data may get wrong
_SCREENED = 60  # independent rows that the screening counts


def select(
    posed: Posed, plan: Plan, table: Table, start: Estimate, growing: Sequence[int] = ()
) -> Finding:
    """Search from an estimate by the cheap scorer, with new terms for the `growing` equations."""
    library, (rows, held_out) = table.library, table.rows.split(posed.held_out_share)
    training = table if held_out is None else Table(library, rows)
    estimate, weights = library.estimate(library.allowed), 1 / training.energy
    if plan.selects and not posed.model.hidden:
        scorer = RegressionScorer(training, start, plan.refits, plan.by_condition, plan.caution)
        rescanned = [term for term in library.terms if term.parameters and plan.rescans]
        screening = Screening(library, _responder(training, posed.rng), posed.rng, rescanned)
        price = Criterion(_SCREENED, library.size).price
        search = Search(scorer, scorer.fit(start))
        estimate = search.run(lambda best: screening.propose(best, growing, price))
        estimate, weights = scorer.fit(estimate, tolerance=1e-14), scorer.weights
    if plan.rescans or growing:
        estimate = training.prefer_positive(estimate)
    score = None
    if held_out is not None:
        trained = library.equations(_solve(training, estimate, plan.l1))
        score = trained.r_squared(held_out.of_variables(len(trained.arguments))).mean()
    estimate = _solve(table, estimate, plan.l1)
    return Finding(library.equations(estimate), estimate, table, weights, held_out_score=score)


def _responder(whole: Table, rng: np.random.Generator) -> Responder:
    """Screen on a few of the rows."""

    @cache
    def thinned() -> Table:
        points = 4000 if whole.rows.windows else 300
        return Table(whole.library, whole.rows.thinned(points, rng))

    return lambda _, equations: [of_regression(thinned(), each) for each in equations]


def tied(finding: Finding) -> Finding:
    """Tie the coefficients of equations that fit exactly, where they nearly agree."""
    library, estimate = finding.table.library, finding.estimate
    terms = dict.fromkeys(entry.term for entry in estimate.support)
    entries = [Entry(e, term) for term in terms for e in range(len(library.model.names))]
    if not 1 < len(library.model.names) < len(entries) <= LARGE:
        return finding
    values = np.array([estimate.coefficients.get(entry, 0.0) for entry in entries]).reshape(
        len(terms), -1
    )
    errors = np.repeat(_ALIKE * np.abs(values).max(1, initial=1e-300), values.shape[1])
    equations = range(len(library.model.names))
    block = Block.of_coefficients(entries, np.diag(1 / errors), values.ravel() / errors, equations)
    processes = Processes(block, estimate.support, Criterion(1e3, library.size).price)
    support = next(processes.descents([estimate.support]), ())
    if support == estimate.support or parts(support).keys() != set(estimate.support):
        return finding
    basis, to_rates = span(block.of(support, slopes=False))
    estimate = replace(
        estimate, coefficients=dict(zip(support, (to_rates @ (block.target @ basis)).tolist()))
    )
    return replace(
        finding,
        estimate=estimate,
        model=replace(finding.model, coefficients=library.array(estimate.untied.coefficients)),
    )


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
