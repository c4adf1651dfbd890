"""One equation as a small regression: how its rows respond to any term, given at a few points.

For the regression scorer those are some of its own rows. For the likelihood scorer they come from
the filter. To first order, a solution's errors respond linearly to a change of a right-hand side
along the true states. One pass gives that response to a hat function at each point, and any term is
a sum of those hats.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from koopdict.equations.integration.ode import Probe
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.search.estimates import Entry, Estimate
from koopdict.equations.search.library import Library
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.points import COUNTER, MOST_POINTS, variables_at, with_points
from koopdict.equations.search.table import Table
from koopdict.formulas.syntax import NUMPY, Node, parse
from koopdict.numerics.least_squares import span

_COARSE = 4  # points, over which another equation's error is taken to be smooth
_TRUSTED = 1e-3  # of the squared misfit: what the linearisation cannot tell apart
_IMITATED = 0.1  # the relative error with which a short series may follow a function
_INDEPENDENT = 50  # rows, at most, where their errors are partly systematic
_SYSTEMATIC = 1.5  # a correlation time that shows such errors
_PLAINEST, _FEW_EQUATIONS = 10, 4  # so many terms are given room in each of so many equations


@dataclass(frozen=True)
class Response:
    """A right-hand side f has the deviance count · ln(|target − project(f)|² + floor)."""

    variables: dict[str, np.ndarray]  # (points,)
    project: Callable[[np.ndarray], np.ndarray]  # from (k, points) to (k, rows)
    target: np.ndarray  # (rows,)
    count: float
    floor: float


def of_regression(table: Table, equation: int) -> Response:
    """Take one equation's rows. Its floor is what the solver and the differences get wrong."""
    target = table.targets[:, equation]
    floor = 1e-9 * table.energy[equation]
    if table.rows.truncation is not None:
        floor += table.rows.truncation[equation] * len(target)
    variables = {name: table.variables[name] for name in table.library.variables}
    return Response(variables, table.project, target, min(len(target) / 3, _INDEPENDENT), floor)


def of_present_terms(
    library: Library, estimate: Estimate, equation: int, variables: dict[str, np.ndarray]
) -> Response:
    """Take an equation's own right-hand side for the target, to find a shorter way to write it."""
    side = _present_side(library, estimate.untied, equation, variables)
    floor = _IMITATED**2 * side @ side + 1e-300
    return Response(variables, lambda values: values, side, _INDEPENDENT, floor)


def of_likelihood(
    scorer: LikelihoodScorer, estimate: Estimate, equations: Sequence[int]
) -> list[Response]:
    """Linearise around an estimate, in one pass for all these equations."""
    linearisation = _HatResponses(scorer, estimate.untied, equations)
    return [linearisation.response(equation) for equation in equations]


class _HatResponses:
    """The linearised errors, summed over the samples of each point, against three sets of columns.

    Those are the unknowns that every support has; the terms in use and a few plain ones; and, for
    each equation, a hat function at each point.
    """

    def __init__(self, scorer: LikelihoodScorer, estimate: Estimate, equations: Sequence[int]):
        self.scorer = scorer
        self.estimate = estimate
        self.model = scorer.library.model
        probed = scorer.probed(estimate, _likely_entries(scorer.library, estimate))
        assert isinstance(probed, SolutionFit)
        self.fit, rows_by_run = with_points(probed, len(equations))
        self.variables = variables_at(self.fit, np.concatenate(rows_by_run))

        # The runs share their hats, since a hat acts only on the run that it is in.
        self.points_by_run = list(map(len, rows_by_run))
        n_hats = max(self.points_by_run)
        hats = [Probe({self._state(e): _hat(k)}) for e in equations for k in range(n_hats)]
        ode = self.fit.ode
        table = _binned(
            replace(self.fit, ode=replace(ode, probes=[*ode.probes, *hats])), rows_by_run
        )
        n_others = len(ode.unknown) + len(ode.probes)
        self.of_others, of_hats, self.errors = np.split(table, [n_others, -1], axis=1)

        run_of_point = np.repeat(np.arange(len(rows_by_run)), self.points_by_run)
        hat_of_point = np.concatenate([np.arange(len(rows)) for rows in rows_by_run])
        is_in_run = np.repeat(run_of_point, len(self.fit.data.names))[:, None] == run_of_point
        by_equation = zip(equations, np.split(of_hats, len(equations), axis=1))
        # By equation, (points × sensors, points): the response to a unit change at each point.
        self.of_points = {e: columns[:, hat_of_point] * is_in_run for e, columns in by_equation}

    def _state(self, equation: int) -> int:
        return self.model.states.index(self.model.driven[equation])

    def response(self, equation: int) -> Response:
        """Keep what the other equations cannot explain, compressed to its singular directions."""
        fit, correlation_time = self.fit, self.scorer.criterion.discount
        basis = span(self._columns_of_the_others(equation))[0]
        rest = np.c_[self.of_points[equation], self.errors]
        rest -= basis @ (basis.T @ rest)
        left, sizes, right = np.linalg.svd(rest[:, :-1], full_matrices=False)
        is_kept = sizes > 1e-7 * sizes[0]
        operator = right[is_kept].T * sizes[is_kept]  # (points, rows)
        misfit = rest[:, -1] @ left[:, is_kept]

        count = min(is_kept.sum(), fit.likelihood.n_values / correlation_time)
        if fit.likelihood.gain or correlation_time > _SYSTEMATIC:
            count = min(count, _INDEPENDENT)
        floor = is_kept.sum() * np.mean(fit.likelihood.floors / fit.mean_squares)
        floor += _TRUSTED * misfit @ misfit + 1e-300
        side = _present_side(self.scorer.library, self.estimate, equation, self.variables)
        target = misfit + side @ operator
        return Response(self.variables, lambda values: values @ operator, target, count, floor)

    def _columns_of_the_others(self, equation: int) -> np.ndarray:
        """Another equation's imitation errs too, so it may take any slow course, if it is seen."""
        ode, state = self.fit.ode, self._state(equation)
        is_other = [True] * len(ode.unknown) + [state not in probe.rates for probe in ode.probes]
        columns = [self.of_others[:, is_other]]
        if not self.model.hidden:
            wide_hats = block_diag(*map(_wide_hats, self.points_by_run))
            columns += [each @ wide_hats for e, each in self.of_points.items() if e != equation]
        return np.hstack(columns)


def _wide_hats(n_points: int) -> np.ndarray:
    """Give (points, hats) that cover one run, about `_COARSE` points apart."""
    n_gaps = math.ceil((n_points - 1) / _COARSE)
    places = np.linspace(0, n_gaps, n_points)[:, None]
    return (1 - np.abs(places - np.arange(n_gaps + 1))).clip(0)


def _present_side(
    library: Library, estimate: Estimate, equation: int, variables: dict[str, np.ndarray]
) -> np.ndarray:
    """Give the (points,) sum of an equation's present terms, in an untied estimate."""
    values = variables | library.values | estimate.parameters
    side = np.zeros_like(next(iter(variables.values())))
    for term in estimate.terms(equation):
        coefficient = estimate.coefficients[Entry(equation, term)]
        side += coefficient * np.nan_to_num(term.formula.evaluate(values, NUMPY))
    return side


def _likely_entries(library: Library, estimate: Estimate) -> list[Entry]:
    """List the entries in use, and in a small system the plain ones that may soon join them."""
    entries = list(estimate.support)
    n_equations = len(library.model.names)
    if n_equations <= _FEW_EQUATIONS:
        for equation in range(n_equations):
            plainest = library.listed(equation)[:_PLAINEST]
            entries += [Entry(equation, term) for term in plainest if not term.parameters]
    return list(dict.fromkeys(entries))


@lru_cache(maxsize=MOST_POINTS + 1)
def _hat(point: int) -> Node:
    return parse(f"max(0, 1 - abs({COUNTER} - {point}))")


def _binned(fit: SolutionFit, rows_by_run: list[np.ndarray]) -> np.ndarray:
    """Give the (points × sensors, columns + 1) linearisation, with the rows of a point summed."""
    seen, firsts = fit.likelihood.seen, np.concatenate(rows_by_run)
    table = fit.linearised().table.reshape(-1, *fit.errors.shape)[..., : seen.shape[1]]
    counts = np.add.reduceat(seen.astype(float), firsts)
    sums = np.add.reduceat(table, firsts, axis=1) / np.sqrt(counts.clip(1))
    return sums.reshape(len(sums), -1).T
