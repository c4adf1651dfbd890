"""The equations that a regression on derivatives gives, and the verdict on them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch

from koopdict.dictionaries import Terms
from koopdict.equations.diagnosis.row_verdicts import of_derivatives, of_targets
from koopdict.equations.fields.stretches import Stretches
from koopdict.equations.likelihood.first_fits import first_fit_of_terms
from koopdict.equations.likelihood.noise import first_levels
from koopdict.equations.plan import Kind, Plan
from koopdict.equations.posing.posed import Posed
from koopdict.equations.regression import attenuation
from koopdict.equations.result import Result, Scores, Stop
from koopdict.equations.search.block import Block
from koopdict.equations.search.criterion import Criterion
from koopdict.equations.search.estimates import Entry, Estimate, parts
from koopdict.equations.search.growth import may_be_series
from koopdict.equations.search.processes import Processes
from koopdict.equations.search.regression_scorer import RegressionScorer
from koopdict.equations.search.responses import of_regression
from koopdict.equations.search.screening import Responder, Screening
from koopdict.equations.search.search import Search
from koopdict.equations.search.subsets import LARGE
from koopdict.equations.search.table import Table
from koopdict.equations.search.tidying import tidy
from koopdict.numerics.least_squares import lasso
from koopdict.training.progress_bar import tick

_ALIKE = 1e-3  # relative: what a regression on exact data may get wrong
_SCREENED = 60  # independent rows that the screening counts
_SCREENED_POINTS, _SCREENED_POINTS_IN_WINDOWS = 300, 4000


def select(
    posed: Posed, plan: Plan, table: Table, start: Estimate, growing: Sequence[int] = ()
) -> Result:
    """Search from an estimate by the regression, with new terms for the `growing` equations."""
    library = table.library
    rows, held_out = table.rows.split(posed.held_out_share)
    training = table if held_out is None else Table(library, rows)
    estimate, weights, stops = library.estimate(library.allowed), 1 / training.energy, []
    if plan.selects and not posed.model.hidden:
        scorer = RegressionScorer(training, start, plan.refits, plan.by_condition, plan.caution)
        rescanned = [term for term in library.terms if term.parameters and plan.rescans]
        screening = Screening(library, responder(training, posed.rng), posed.rng, rescanned)
        price = Criterion(_SCREENED, library.size).price
        search = Search(scorer, scorer.fit(start))
        search.run(lambda best: screening.propose(best, growing, price))
        tidy(search, library, training.variables)
        estimate, weights = scorer.fit(search.best, tolerance=1e-14), scorer.weights
        stops = [Stop.of_a_search(1 + search.fits, search.is_spent)]
    if plan.rescans or growing:
        estimate = training.prefer_positive(estimate)

    scores = Scores()
    if held_out is not None:
        trained = library.equations(solved(training, estimate, plan.l1))
        r_squared = trained.r_squared(held_out.of_variables(len(trained.arguments)))
        scores = Scores(held_out=r_squared.mean())
    estimate = solved(table, estimate, plan.l1)
    if posed.draw_noisier_rows and not plan.l1:
        estimate = _without_attenuation(posed, table, estimate)
    return Result(
        kind=Kind.REGRESSION if posed.kind == Kind.TERMS else posed.kind,
        model=library.equations(estimate),
        estimate=estimate,
        table=table,
        weights=weights.tolist(),
        data=posed.measurements,
        scores=scores,
        stops=stops,
    )


def responder(table: Table, rng: np.random.Generator) -> Responder:
    """Screen terms on a few of a table's rows."""

    @cache
    def thinned() -> Table:
        points = _SCREENED_POINTS_IN_WINDOWS if table.rows.windows else _SCREENED_POINTS
        return Table(table.library, table.rows.thinned(points, rng))

    return lambda _, equations: [of_regression(thinned(), each) for each in equations]


def solved(table: Table, estimate: Estimate, l1: float) -> Estimate:
    """Solve for the coefficients exactly, by least squares or the lasso."""
    values = table.library.values | estimate.parameters
    fitted = table.fit(estimate.support, values, dict(enumerate(1 / table.energy)), moving=())
    coefficients = dict(fitted.coefficients)
    if l1:
        for equation, scale in enumerate(np.sqrt(table.energy)):
            terms = estimate.terms(equation)
            columns = table.columns(terms, values)
            sizes = np.linalg.norm(columns, axis=0).clip(1e-300)
            scaled = torch.from_numpy(columns / sizes)
            target = torch.from_numpy(table.targets[:, [equation]] / scale)
            shrunk = lasso(scaled.T @ scaled, scaled.T @ target, l1)[:, 0].numpy()
            entries = [Entry(equation, term) for term in terms]
            coefficients |= dict(zip(entries, shrunk * scale / sizes))
    return replace(fitted, coefficients={entry: c for entry, c in coefficients.items() if c})


def _without_attenuation(posed: Posed, table: Table, estimate: Estimate) -> Estimate:
    """Correct the coefficients for the noise in their terms, wherever that could matter."""
    values = table.library.values | estimate.parameters
    coefficients = dict(estimate.coefficients)
    for equation, target in enumerate(table.targets.T):
        terms = estimate.terms(equation)
        columns = table.columns(terms, values)
        if not attenuation.may_matter(columns, target):
            continue
        noisier = Table(table.library, posed.noisier_rows)
        measured = np.column_stack([columns, target])
        twin = np.column_stack([noisier.columns(terms, values), noisier.targets[:, equation]])
        entries = [Entry(equation, term) for term in terms]
        coefficients |= dict(zip(entries, attenuation.corrected(measured, twin - measured)))
    return replace(estimate, coefficients=coefficients)


def judged(posed: Posed, result: Result) -> Result:
    """Give a regression's equations the verdict of their solutions, where there can be any."""
    model, data = result.model, posed.measurements
    if model.space:
        tick("Solutions of the field")
        verdict, stretches = Stretches(model, posed.record).judge(model, result.rows)
        return replace(result, verdict=verdict, stretches=stretches)
    if data is None or not isinstance(model.dictionary, Terms):
        return judged_by_rows(result)
    fit = first_fit_of_terms(model, data).gently_guided
    return replace(result, verdict=fit.verdict_beside(fit), fit=fit)


def judged_by_rows(result: Result) -> Result:
    """Give a verdict at once, from the regression alone."""
    model, data = result.model, result.data
    if data is None or model.hidden:
        return replace(result, verdict=of_targets(model, result.rows))
    verdict = of_derivatives(model, result.rows, first_levels(data), data.spread)
    return replace(result, verdict=verdict)


def grown(posed: Posed, plan: Plan, result: Result) -> Result:
    """Regress on new terms too. Derivatives can mislead, so the verdict must agree."""
    growing = wanting_terms(result) if plan.grows else []
    if not growing:
        return result
    other = judged(posed, select(posed, plan, result.table, result.estimate, growing))
    is_shorter = len(other.estimate.support) < len(result.estimate.support)
    return other if other.judged.is_better(result.judged, is_shorter) else result


def wanting_terms(result: Result) -> list[int]:
    """List the equations for which new terms are worth a look."""
    verdict, equations = result.judged, list(range(len(result.model.names)))
    if len(result.model.space) > 1:  # there each look is slow
        return [] if verdict.word == "explains" else equations
    if verdict.is_improvable:
        return equations
    return [each for each in equations if may_be_series(result.estimate.terms(each))]


def tied(result: Result) -> Result | None:
    """Tie the coefficients of equations that fit exactly, where they nearly agree.

    The search for processes gets a problem whose data are the coefficients themselves. None: there
    is nothing to tie.
    """
    library, estimate = result.table.library, result.estimate
    equations = range(len(library.model.names))
    terms = dict.fromkeys(entry.term for entry in estimate.support)
    entries = [Entry(equation, term) for term in terms for equation in equations]
    if not 1 < len(equations) < len(entries) <= LARGE:
        return None
    values = np.array([estimate.coefficients.get(entry, 0.0) for entry in entries])
    largest = np.abs(values).reshape(len(terms), -1).max(1, initial=1e-300)
    errors = np.repeat(_ALIKE * largest, len(equations))
    block = Block.of_coefficients(entries, np.diag(1 / errors), values / errors, equations)
    processes = Processes(block, estimate.support, Criterion(1e3, library.size).price)
    support = next(processes.descents([estimate.support]), ())
    if support == estimate.support or parts(support).keys() != set(estimate.support):
        return None
    estimate = replace(estimate, coefficients=block.solved(support))
    model = replace(result.model, coefficients=library.array(estimate.untied.coefficients))
    return replace(result, estimate=estimate, model=model)
