"""A short formula for an unknown function, from the grammar that grows an equation's terms.

The grammar's search runs on the linearised likelihood, where a formula costs no solution. Its
best few are then put into the law, and fitted in full beside the Gaussians.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from koopdict.dictionaries import Monomials, Terms
from koopdict.equations.functions.responses import FunctionResponse
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.likelihood.fit import UNBOUNDED
from koopdict.equations.model.equations import Equations
from koopdict.equations.search.candidates import TermFit
from koopdict.equations.search.contexts import Contexts
from koopdict.equations.search.criterion import RIVALRY, Criterion
from koopdict.equations.search.estimates import Estimate
from koopdict.equations.search.growth import Growth
from koopdict.equations.search.library import Library
from koopdict.equations.search.responses import Response
from koopdict.equations.search.terms import Term
from koopdict.formulas.shapes import Shape, number_name
from koopdict.formulas.syntax import substitute

_MOST_SUMMANDS, _MOST_NUMBERS = 3, 5  # of a formula that is still short
_DEGREE = 3  # of the monomials
_MOST_SCREENED = 40  # of the grown terms
_MOST_FITTED = 4
_FAR_BEHIND = 100  # in the deviance: more than the linearisation's own errors explain
_STEPS = 30
_DIGITS = 5


class _Formula(NamedTuple):
    """A sum of terms, each with a coefficient. It sorts by its cost."""

    cost: float
    terms: tuple[Term, ...]

    @property
    def n_numbers(self) -> int:
        return sum(1 + len(term.parameters) for term in self.terms)

    @property
    def length(self) -> float:
        return sum(term.length + len(term.parameters) for term in self.terms)


@dataclass(frozen=True)
class Naming:
    """The search for one function's formula. The response is that beside all other unknowns."""

    shaped: ShapedFit
    function: str
    response: FunctionResponse
    criterion: Criterion

    def formula(self) -> str | None:
        """Give the cheapest short formula that fits as well as the Gaussians, with its numbers."""
        library = _polynomials_in(list(self.response.grid.moving))
        price = self.criterion.price
        contexts = Contexts(
            self._as_a_regression(),
            library,
            Estimate({}, {}),
            equation=0,
            price=price,
            reducible=1.0,
        )
        as_it_is = contexts.deviance(
            np.square(self.response.errors).sum() - contexts.response.floor
        )

        rated = []
        n_numbers = len(self.shaped.shape(self.function).bounds)
        if n_numbers <= _MOST_NUMBERS:  # a constant, or a lone bell, is a short formula itself
            cost = self.shaped.fit.deviance / self.criterion.discount + price * n_numbers
            rated.append((cost, self._written(self.shaped)))
        for formula in _shortlist(library, contexts):
            if formula.cost - price * formula.length > as_it_is + _FAR_BEHIND:
                continue
            trial = self._in_the_law(formula, library, contexts).maximised(_STEPS)
            if self._fits_as_well(trial):
                cost = trial.fit.deviance / self.criterion.discount + price * formula.length
                rated.append((cost, self._written(trial)))
        return min(rated)[1] if rated else None

    def _as_a_regression(self) -> Response:
        """Keep the rows that the function can reach. What it cannot is the floor."""
        response = self.response
        left, sizes, right = np.linalg.svd(response.of_points, full_matrices=False)
        is_kept = sizes > 1e-9 * sizes[0]
        operator = right[is_kept].T * sizes[is_kept]  # (points, rows)
        misfit = response.errors @ left[:, is_kept]
        # With few readings the function could fit them all. One row's noise is then still left.
        floor = max(response.errors @ response.errors - misfit @ misfit, 1.0)
        return Response(
            variables={name: response.grid.points[name] for name in response.grid.moving},
            project=lambda values: values @ operator,
            target=misfit + self.shaped.values(self.function, response.grid) @ operator,
            count=(floor + misfit @ misfit) / self.criterion.discount,
            floor=floor,
        )

    def _in_the_law(self, formula: _Formula, library: Library, contexts: Contexts) -> ShapedFit:
        """Give the fit with a formula in the place of the Gaussians."""
        names = (number_name(self.function, f"k{k}") for k in itertools.count(1))
        coefficients = contexts.coefficients(list(formula.terms), library.values).tolist()
        summands, numbers = [], {}
        for term, coefficient in zip(formula.terms, coefficients):
            factor = next(names)
            renamed = {parameter.name: next(names) for parameter in term.parameters}
            numbers[factor] = coefficient
            numbers |= {new: library.values[old] for old, new in renamed.items()}
            text = substitute(term.text, renamed)
            summands.append(factor + (text[1:] if text.startswith("1") else f"*{text}"))
        bounds = {name: list(UNBOUNDED) for name in numbers}
        return self.shaped.reshaped(Shape(self.function, summands, bounds), numbers)

    def _fits_as_well(self, trial: ShapedFit) -> bool:
        """Each number that the Gaussians have more may gain them 2 by chance, as in the AIC."""
        mine, theirs = trial.fit, self.shaped.fit
        loss = (mine.deviance - theirs.deviance) / self.criterion.discount
        return loss < RIVALRY + 2 * (theirs.n_unknowns - mine.n_unknowns)

    def _written(self, trial: ShapedFit) -> str:
        shape = replace(trial.shape(self.function), limits=list(UNBOUNDED))
        numbers = {name: f"{trial.fit.constants[name]:.{_DIGITS}g}" for name in shape.bounds}
        return shape.written(numbers)


def _polynomials_in(arguments: list[str]) -> Library:
    """Give the library of a regression on these variables, from which terms may grow."""
    terms = Terms(Monomials(_DEGREE).formulas(arguments)).build(arguments)
    coefficients = np.zeros((len(terms.texts), 1))
    return Library(Equations(terms, coefficients, ["(function)"], "target", arguments, ""))


def _shortlist(library: Library, contexts: Contexts) -> list[_Formula]:
    """List the cheapest short formulas: polynomials, and grown terms beside a few monomials."""
    formulas = []
    for terms, deviance in zip(contexts.subsets, contexts.deviance(contexts.squares)):
        formulas.append(_Formula(deviance + contexts.price * _Formula(0, terms).length, terms))
    growth = Growth(library, Estimate({}, {}), contexts)
    best_by_term: dict[object, TermFit] = {}
    for fit in sorted([*growth.best_terms(), *growth.plainest_terms()]):
        best_by_term.setdefault(fit.candidate.source, fit)
    for fit in list(best_by_term.values())[:_MOST_SCREENED]:
        grown = library.grown(fit.candidate.source, fit.values.tolist())
        formulas.append(_Formula(fit.cost, (*fit.companions, grown)))
    short = [
        each
        for each in formulas
        if 0 < len(each.terms) <= _MOST_SUMMANDS and each.n_numbers <= _MOST_NUMBERS
    ]
    return sorted(short, key=lambda each: each.cost)[:_MOST_FITTED]
