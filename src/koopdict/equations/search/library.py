"""The candidate terms of a search, and the ways from an estimate to an ODE and to a model."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from koopdict.dictionaries import Dictionary, Terms
from koopdict.equations.integration.ode import ODE, Probe
from koopdict.equations.model.equations import Equations
from koopdict.equations.model.force import Force, force_name
from koopdict.equations.search import grammar
from koopdict.equations.search.criterion import VARYING_FORCE, grown_length
from koopdict.equations.search.estimates import Entry, Estimate, Support, parameters_of
from koopdict.equations.search.terms import Term, degree, powers, ranking, terms_of
from koopdict.formulas.calculus import ZERO, number, total
from koopdict.formulas.syntax import Node, named, times


class Library:
    """The terms of a model's dictionary, and those that growth offers beside them.

    `coordinates` are variables that only grown terms may hold: the time, and space.
    If it `reacts`, its states are amounts, for which mass action is a likely law.
    `fluxes` are terms whose values the rows hold ready, after those of the variables.
    `order` lists the variables as the data rank them, for the order in which monomials are offered.
    """

    def __init__(
        self,
        model: Equations,
        coordinates: Sequence[str] = (),
        reacts: bool = False,
        fluxes: Sequence[str] = (),
        order: Sequence[str] = (),
    ) -> None:
        self.model = model
        self.variables = [*model.arguments, *coordinates]
        self.clock = model.time_name or next(iter(coordinates), "")
        self.fluxes = list(fluxes)
        self.amounts = [name if reacts else "" for name in model.names]
        self.terms = terms_of(model.dictionary, self.amounts)
        self._ranking = np.array(ranking(self.terms, order), dtype=int)
        self.allowed = model.dictionary.allowed(model.names)  # (terms, equations)
        if model.is_written and not model.law.open:
            self.allowed = np.zeros_like(self.allowed)
        self.values = dict(model.dictionary.describe().get("parameters", {})) | model.constants
        self.is_random = False
        self.forces: list[Entry] = []  # the terms that a random force may have
        self.offers: list[list[Term]] = [[] for _ in model.names]
        self.size = int(self.allowed.sum())  # of the choice
        self.texts = {term.text for term in self.terms}

    def grown(self, product: grammar.Product, values: list[float]) -> Term:
        """Make a term of the grammar, whose numbers have these values under new names."""
        taken = {*self.values, *self.variables}
        free_names = (f"k{j}" for j in itertools.count(1) if f"k{j}" not in taken)
        numbers = {name: value for value, name in zip(values, free_names)}
        self.values |= numbers
        text = grammar.written(product, iter(numbers))
        (term,) = terms_of(Terms([text], init=numbers).build(self.variables), self.amounts)
        by_name = {each.name: each for each in term.parameters}
        parameters = [by_name[name]._replace(unit=abs(x) or 1.0) for name, x in numbers.items()]
        holds_time = self.clock in term.formula.names
        spelling = grammar.spelling(product)  # whose length does not hang on the numbers' names
        length = grown_length(spelling.text, spelling.symbols, len(numbers), holds_time)
        return replace(term, parameters=tuple(parameters), length=length, product=product)

    def term_for(self, product: grammar.Product) -> Term:
        """Give a product with its own numbers as a term: the listed one, if it is that monomial."""
        spelling = grammar.spelling(product)
        if degree(spelling.formula) is not None:
            wanted = powers(spelling.formula, self.variables)
            for term in self.terms:
                is_monomial = degree(term.formula) is not None
                if is_monomial and powers(term.formula, self.variables) == wanted:
                    return term
        return self.grown(product, list(grammar.numbers(product)))

    def with_forces(self) -> Library:
        """Give the library under a random force. Unless a law gives that, its terms are chosen too.

        Each pair of equations is one more equation, for its entry in σσᵀ. A variance may be
        quadratic in any state, and a covariance is constant.
        """
        library, model = copy.copy(self), self.model
        library.is_random = True
        if model.covariance:
            return library
        pairs = list(itertools.combinations_with_replacement(range(len(model.names)), 2))
        texts = ["1", *model.states, *(f"{name}^2" for name in model.states)]
        no_amounts = [""] * (len(model.names) + len(pairs))
        constant, *varying = terms_of(Terms(texts).build(model.states), no_amounts)
        varying = [replace(term, length=term.length + VARYING_FORCE) for term in varying]
        library.forces = [
            Entry(
                equation, replace(term, text=force_name(term.text, pair), force=(pair, term.text))
            )
            for equation, pair in enumerate(pairs, len(model.names))
            for term in ([constant, *varying] if pair[0] == pair[1] else [constant])
        ]
        library.size += len(library.forces)
        return library

    def of(self, model: Equations) -> Library:
        """Give the same terms beside a law whose unknown functions have other shapes."""
        library = copy.copy(self)
        library.model = model
        library.values = self.values | model.constants
        return library

    def among(self, marks: np.ndarray) -> Library:
        """Give the library with only the marked (terms, equations) of those that are allowed."""
        library = copy.copy(self)
        library.allowed = self.allowed & marks
        return library

    def listed(self, equation: int) -> list[Term]:
        return [self.terms[j] for j in self._ranking[self.allowed[self._ranking, equation]]]

    def options(self, estimate: Estimate, equation: int) -> list[Term]:
        """List what an equation may hold. A grown term in use may enter any that has a choice."""
        in_use = [
            term
            for term in dict.fromkeys(entry.term for entry in estimate.support)
            if term.is_grown and self.allowed[:, equation].sum() > 1
        ]
        return [*self.listed(equation), *dict.fromkeys([*in_use, *self.offers[equation]])]

    @property
    def entries(self) -> Support:
        """Every listed term, in each equation that may have it."""
        return self.estimate(np.zeros(self.allowed.shape)).support

    def estimate(self, coefficients: np.ndarray) -> Estimate:
        """Give all the listed terms, with these (terms, equations) coefficients."""
        places = np.argwhere(self.allowed).tolist()
        return Estimate({Entry(e, self.terms[j]): float(coefficients[j, e]) for j, e in places}, {})

    def ode(self, estimate: Estimate) -> ODE:
        """Give an estimate as an ODE. All its numbers are `known`; those that move, `unknown`."""
        model, support = self.model, estimate.support
        sides: list[list[Node]] = [[] for _ in model.names]
        covariance = dict(model.covariance)
        for entry in support:
            summand = times(named(entry.name), entry.term.formula)
            if entry.term.force:
                pair = entry.term.force[0]
                covariance[pair] = total([covariance.get(pair, ZERO), summand])
                continue
            for equation, ratio in entry.ratios:
                sides[equation].append(times(number(ratio), summand))
        ode = model.ode_with(sides)

        unknown = {entry.name: (-math.inf, math.inf) for entry in support}
        for each in parameters_of(support):
            if each.has_slope or (each.role == "delay" and each.bounds[0] < each.bounds[1]):
                unknown[each.name] = each.bounds
        values = ode.known | self.values | estimate.parameters
        values |= {entry.name: value for entry, value in estimate.coefficients.items()}
        return replace(
            ode,
            time=self.clock,
            known={name: value for name, value in values.items() if name not in ode.states},
            unknown=unknown | ode.unknown,
            covariance=model.by_states(covariance),
        )

    def probes(self, entry: Entry) -> list[Probe]:
        """Give the probes of an untied entry: for its coefficient, and each smooth parameter."""
        model, term = self.model, entry.term
        if term.force:
            return [Probe({}, covariance=model.by_states({term.force[0]: term.formula}))]
        rates = {model.states.index(model.driven[entry.equation]): term.formula}
        return [Probe(rates), *(Probe(rates, each.name) for each in term.smooth)]

    def equations(self, estimate: Estimate) -> Equations:
        """Give an estimate as a model, whose dictionary holds the grown terms in use as well."""
        model, values = self.model, self.values | estimate.parameters
        if any(entry.term.is_grown for entry in estimate.support):
            model = replace(model, time_name=self.clock)
        drift = {e: c for e, c in estimate.untied.coefficients.items() if not e.term.force}
        return replace(
            model,
            dictionary=self._dictionary(estimate, values),
            coefficients=self.array(drift),
            constants={name: values[name] for name in model.constants},
            force=_force_of(estimate) if self.is_random else None,
        )

    def _dictionary(self, estimate: Estimate, values: Mapping[str, float]) -> Dictionary:
        """Give a dictionary with the listed terms and the grown ones in use, at these values."""
        dictionary, terms = self.model.dictionary, self._rows(estimate.support)
        if not isinstance(dictionary, Terms):
            return dictionary
        if len(terms) > len(self.terms):
            units = {each.name: each.unit for each in parameters_of(estimate.support)}
            used = {name: values[name] for name in units}
            dictionary = Terms([term.text for term in terms], init=used).build(self.variables)
            sizes = dictionary.raw.new_tensor([units[name] for name in dictionary.parameter_names])
            dictionary.units.copy_(sizes.log2().round().exp2())  # so that scaling does not round
        elif dictionary.parameter_names:
            dictionary = copy.deepcopy(dictionary)
        dictionary.assign(
            dictionary.raw.new_tensor([values[x] for x in dictionary.parameter_names])
        )
        return dictionary

    def array(self, numbers: Mapping[Entry, float]) -> np.ndarray:
        """Lay out a number for each entry of a support as its model does: (terms, equations)."""
        rows = self._rows(numbers)
        array = np.zeros((len(rows), len(self.model.names)))
        for entry, value in numbers.items():
            array[rows[entry.term], entry.equation] = value
        return array

    def _rows(self, entries: Iterable[Entry]) -> dict[Term, int]:
        """Number the listed terms, and then the grown ones among some entries."""
        grown = sorted({entry.term for entry in entries if entry.term.is_grown})
        return {term: row for row, term in enumerate([*self.terms, *grown])}


def _force_of(estimate: Estimate) -> Force:
    """Give the terms of σσᵀ. The step for its paths is not known until there is a fit."""
    found = {e.term.force: estimate.coefficients[e] for e in estimate.support if e.term.force}
    pairs = [list(pair) for pair, _ in found]
    return Force(math.inf, pairs, [text for _, text in found], list(found.values()))
