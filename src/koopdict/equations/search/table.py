"""Any term on the rows of a regression, for any values of its parameters, and least squares."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import leastsq

from koopdict.dictionaries import Terms
from koopdict.equations.regression.projection import ROUNDING
from koopdict.equations.regression.rows import Regression
from koopdict.equations.search.estimates import Entry, Estimate, Support, parameters_of
from koopdict.equations.search.library import Library
from koopdict.equations.search.terms import Parameter, Term
from koopdict.formulas.syntax import NUMPY, Node, named

SEVERAL = 5  # terms in an equation, from which on it may be a series
_CANCELLING = 50  # the summed sizes of a series' terms, over the size of their sum
_VISIBLE = 0.01  # of a term's size: if the windows leave less, they have averaged it away
_MOST_DECADES = 200  # of a sum of squares, either way; beyond, products would leave the floats
_RANK_CUTOFF = 1e-12  # a smaller singular value of unit columns is rounding
_STEPS_PER_DIGIT = 5  # of the tolerance, which a nonlinear fit may take
_FIRST_STEP = 0.7  # at most, in telling changes of the parameters
_TOO_MANY_CALLS = 5  # MINPACK's status


def evaluated(
    formula: Node, known: Mapping[str, Any], count: int, poles: Sequence[Node] | None = None
) -> np.ndarray:
    """Give a formula's (k, count) values at so many points, for numbers that are plain or (k, 1).

    They are 0 for numbers with which the formula is undefined, or one of the `poles` changes its
    sign. Those are by default all its denominators.
    """
    values = np.atleast_2d(formula.evaluate(known, NUMPY))
    if values.shape[1] != count:  # a constant
        values = np.repeat(values, count, axis=1)
    is_kept = is_sound(values)
    for pole in formula.denominators if poles is None else poles:
        is_kept &= ~changes_sign(pole, known)
    return values if is_kept.all() else np.where(is_kept[:, None], values, 0)


def is_sound(values: np.ndarray) -> np.ndarray:
    """Mark the (k,) rows that are defined, and neither too large nor too small to compute with."""
    return np.abs(np.log10(np.vecdot(values, values))) < _MOST_DECADES


def changes_sign(formula: Node, known: Mapping[str, Any]) -> np.ndarray:
    """Mark the (k,) sets of numbers for which a formula has both signs among the points.

    A formula that holds none of those numbers gets a single mark.
    """
    values = np.atleast_1d(formula.evaluate(known, NUMPY))
    return values.min(-1) * values.max(-1) < 0


class Table:
    """The library on some rows. It works in NumPy, since the search makes many small fits.

    Attributes:
        variables: the (points,) values of each.
        targets: (rows, equations).
        energy: (equations,) the targets' sums of squares, or 1 where they are 0.
    """

    def __init__(self, library: Library, rows: Regression) -> None:
        self.library = library
        self.rows = rows
        self.variables = dict(zip(library.variables + library.fluxes, rows.points.numpy().T))
        self.targets = rows.targets.numpy()
        energy = np.square(self.targets).sum(0)
        self.energy = np.where(energy > 0, energy, 1.0)
        self._fixed: dict[Term, np.ndarray] = {}  # the columns that no parameter changes
        dictionary = library.model.dictionary
        if not isinstance(dictionary, Terms):  # it has no formulas, so it is evaluated as a whole
            columns = rows.integrate(dictionary(rows.points).detach()).numpy()
            self._fixed = {term: columns[:, [term.index]] for term in library.terms}

    def evaluate(self, term: Term, values: Mapping[str, Any]) -> np.ndarray:
        """Give (rows, candidates), for parameters that are numbers or (candidates, 1).

        A column is 0 where the term is undefined, or has a pole that no solution could have passed.
        """
        if term in self._fixed:
            return self._fixed[term]
        formula = named(term.text) if term.text in self.library.fluxes else term.formula
        known = {**self.variables, **values}
        points = evaluated(formula, known, len(self.rows.points), self._forbidden_poles(term))
        columns = self.project(points, may_be_wave=bool(term.parameters) or term.is_grown).T
        if not term.parameters:
            self._fixed[term] = columns
        return columns

    def _forbidden_poles(self, term: Term) -> list[Node]:
        """List the denominators that must keep their sign among the data.

        The user answers for a listed term's fixed poles, and for any pole where the targets were
        given, since those need not lie along a solution.
        """
        denominators = term.formula.denominators
        if term.is_grown:
            return denominators
        if not self.rows.estimated:
            return []
        return [each for each in denominators if not self.variables.keys() >= set(each.names)]

    def project(self, points: np.ndarray, may_be_wave: bool = True) -> np.ndarray:
        """Take (k, points) values of functions to (k, rows).

        A wave that the windows average away gives 0. What is left of it could mimic anything.
        """
        if not self.rows.windows:
            return points
        rows = self.rows.integrate(torch.from_numpy(np.ascontiguousarray(points.T))).numpy().T
        least = _VISIBLE**2 * _mean_squares(points) if may_be_wave else 0
        is_visible = _mean_squares(rows) > least
        return rows * is_visible[:, None]

    def columns(self, terms: Sequence[Term], values: Mapping[str, float]) -> np.ndarray:
        """Give (rows, terms)."""
        return _side_by_side([self.evaluate(term, values) for term in terms], len(self.targets))

    def with_slopes(self, term: Term, values: Mapping[str, float], step: float) -> np.ndarray:
        """Give (rows, 1 + smooth parameters): a term, and central differences in each of those."""
        if not term.smooth:
            return self.evaluate(term, values)
        count = len(term.smooth)
        steps = step * np.diag([parameter.unit for parameter in term.smooth])
        shifts = np.vstack([np.zeros(count), steps, -steps])  # (1 + 2 count, count)
        shifted = {
            parameter.name: values[parameter.name] + shifts[:, [j]]
            for j, parameter in enumerate(term.smooth)
        }
        columns = self.evaluate(term, {**values, **shifted})
        centre, above, below = np.split(columns, [1, 1 + count], axis=1)
        return np.hstack([centre, above - below])

    def fit(
        self,
        support: Support,
        values: Mapping[str, float],
        weights: Mapping[int, float],
        moving: Sequence[Parameter] | None = None,
        tolerance: float = 1e-5,
    ) -> Estimate:
        """Minimise the weighted squares of some equations, with the coefficients projected out.

        By default all smooth parameters move. The squares stand as the estimate's deviance.
        """
        parameters = parameters_of(support)
        problem = _SeparableProblem(self, support, values, weights)
        smooth = [each for each in (parameters if moving is None else moving) if each.has_slope]
        is_settled = problem.minimise(smooth, tolerance)

        coefficients = {}
        deviance = 0.0
        for equation, terms in problem.terms.items():
            solution, residual = problem.solve(equation)
            deviance += residual @ residual
            for term, coefficient in zip(terms, solution.tolist()):
                coefficients[Entry(equation, term)] = coefficient
        fitted = {each.name: problem.values[each.name] for each in parameters}
        return Estimate(coefficients, fitted, deviance=deviance, is_settled=is_settled)

    def cancelling(self, estimate: Estimate) -> list[bool]:
        """Mark the equations that are a small difference of many large terms: a series, no law."""
        values = self.library.values | estimate.parameters
        marks = []
        for equation in range(len(self.energy)):
            terms = estimate.terms(equation)
            coefficients = [estimate.untied.coefficients[Entry(equation, term)] for term in terms]
            contributions = self.columns(terms, values) * coefficients
            sum_of_sizes = np.linalg.norm(contributions, axis=0).sum()
            size_of_sum = np.linalg.norm(contributions.sum(1))
            marks.append(len(terms) >= SEVERAL and sum_of_sizes > _CANCELLING * size_of_sum)
        return marks

    def prefer_positive(self, estimate: Estimate) -> Estimate:
        """Where a parameter's sign makes no difference, as in cos(w*x), make it positive."""
        support = estimate.support
        weights = {entry.equation: 1 / self.energy[entry.equation] for entry in support}
        for parameter in parameters_of(support):
            values = self.library.values | estimate.parameters
            opposite = -values[parameter.name]
            if 0 < opposite <= parameter.bounds[1]:
                as_it_is = self.fit(support, values, weights, moving=())
                flipped = self.fit(support, values | {parameter.name: opposite}, weights, moving=())
                if flipped.deviance <= as_it_is.deviance * (1 + 1e-9) + ROUNDING:
                    estimate = flipped
        return estimate


class _SeparableProblem:
    """Variable projection: the optimiser moves the parameters, and the coefficients are solved for.

    Attributes:
        values: of the parameters, as they stand.
        terms: those of each equation that has a weight.
    """

    def __init__(
        self,
        table: Table,
        support: Support,
        values: Mapping[str, float],
        weights: Mapping[int, float],
    ) -> None:
        self.table = table
        self.weights = weights
        self.values = dict(values)
        self.terms = {
            equation: [entry.term for entry in support if entry.equation == equation]
            for equation in weights
        }
        in_use = dict.fromkeys(entry.term for entry in support)
        self._columns = {term: table.evaluate(term, self.values) for term in in_use}

    def solve(self, equation: int) -> tuple[np.ndarray, np.ndarray]:
        """Give an equation's (terms,) coefficients, and its (rows,) weighted residual."""
        target = self.table.targets[:, equation]
        columns = _side_by_side([self._columns[term] for term in self.terms[equation]], len(target))
        norms = np.sqrt(np.einsum("ij,ij->j", columns, columns)) + 1e-300
        coefficients = np.linalg.lstsq(columns / norms, target, rcond=_RANK_CUTOFF)[0] / norms
        return coefficients, math.sqrt(self.weights[equation]) * (target - columns @ coefficients)

    def minimise(self, moving: list[Parameter], tolerance: float) -> bool:
        """Move some parameters by Levenberg–Marquardt, and tell whether they settled.

        MINPACK's differences and its first step are relative to the point. So its coordinates
        start at 1, and count each parameter's telling changes from there.
        """
        varying = {term for term in self._columns if not set(moving).isdisjoint(term.parameters)}
        affected = [equation for equation, terms in self.terms.items() if varying & set(terms)]
        if not 0 < len(moving) <= len(self.table.targets) * len(affected):
            return True
        starts = [self.values[parameter.name] for parameter in moving]

        def residuals(point: np.ndarray) -> np.ndarray:
            for parameter, start, coordinate in zip(moving, starts, point.tolist()):
                low, high = parameter.bounds
                value = start + parameter.unit * (coordinate - 1)
                self.values[parameter.name] = min(max(value, low), high)
            for term in varying:
                self._columns[term] = self.table.evaluate(term, self.values)
            return np.concatenate([self.solve(equation)[1] for equation in affected])

        ones = np.ones(len(moving))
        steps = round(-_STEPS_PER_DIGIT * math.log10(tolerance))
        point, *_, status = leastsq(
            residuals,
            ones,
            full_output=True,
            diag=ones,
            ftol=tolerance,
            xtol=1e-14,
            maxfev=steps * (len(moving) + 1),
            factor=_FIRST_STEP,
        )
        residuals(point)  # its last call need not have been at the best point
        return status != _TOO_MANY_CALLS


def _side_by_side(columns: list[np.ndarray], rows: int) -> np.ndarray:
    """Join (rows, k) arrays, of which there may be none."""
    return np.hstack([np.zeros((rows, 0)), *columns])


def _mean_squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", values, values) / values.shape[1]
