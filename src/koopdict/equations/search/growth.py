"""A beam search over the grammar's terms, for one equation."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from koopdict.data.records import SPACE_NAMES
from koopdict.equations.search import grammar
from koopdict.equations.search.candidates import Candidate, TermFit, most_promising
from koopdict.equations.search.contexts import Contexts
from koopdict.equations.search.criterion import grown_length
from koopdict.equations.search.draws import Draws
from koopdict.equations.search.estimates import Estimate
from koopdict.equations.search.grammar import Factor, Product
from koopdict.equations.search.library import Library
from koopdict.equations.search.moves import Grammar, waves_in_radians
from koopdict.equations.search.order import in_order_of_the_data
from koopdict.equations.search.term_fits import best_draws, polish
from koopdict.equations.search.terms import Term, degree
from koopdict.formulas.syntax import NUMPY
from koopdict.numerics.threads import stop_if_abandoned
from koopdict.training.progress_bar import tick

_DEPTH = 4  # moves, at most, from a monomial or a term in use
_BEAM = 4  # terms, from which the next moves start
_LEAST_GAIN = 1  # in cost: after a round of moves that gains less, the search ends
# Successive halving: so many of the most promising terms get so many more Gauss–Newton steps.
_HALVING = (10_000, 1), (100, 3), (24, 6)
_STARTS, _STEPS = 4, 16  # of a thorough fit
_CURVED = 1.0  # radians, over which a sine parts from a short series
_MOST_STATES = 4  # in one equation's grown terms; more would have too many pairs
_MOST_FOR_QUADRATICS = 3  # states, whose products of two are still few enough to start from


class Growth:
    """Finds the terms that would lower an equation's cost most.

    The variables are of three kinds, as `Grammar` describes: states, coordinates and multipliers.
    """

    def __init__(self, library: Library, estimate: Estimate, contexts: Contexts) -> None:
        self.library = library
        self.estimate = estimate
        self.contexts = contexts
        self.present_terms = estimate.terms(contexts.equation)

        model = library.model
        time_and_space = [library.clock, *SPACE_NAMES[: len(model.space)]]
        self.coordinates = [name for name in time_and_space if name in library.variables]
        others = [name for name in library.variables if name not in self.coordinates]
        variables = contexts.response.variables
        states = model.fields if model.kind == "pde" else others
        self.states = in_order_of_the_data({name: variables[name] for name in states})
        self.multipliers = [x for x in others if x not in self.states and self._may_multiply(x)]
        self.signed = {name for name, values in variables.items() if values.min() < 0}

        self._draws = Draws(variables, self.coordinates)
        self._tried: dict[Product, TermFit | None] = {}  # None: it has no fit worth keeping

    def best_terms(self) -> list[TermFit]:
        """Give the fits of the best terms that were met, by rising cost.

        The search starts from the terms in use and from the low monomials. In each round, it tries
        all terms that are one move away, and goes on from the few most promising.
        """
        states = self._likeliest_states()
        moves = Grammar(states, self.signed, self.coordinates, self.multipliers).moves
        in_use = self._products_in_use()
        parents = list(dict.fromkeys([*in_use, *self._low_monomials(states)]))
        expanded = set(parents)
        ranked = self._try(in_use)
        for depth in range(_DEPTH):
            tick("Rounds of new terms")
            stop_if_abandoned()
            previous_cost = ranked[0].cost if ranked else math.inf
            ranked = self._try(child for parent in parents for child in moves(parent))
            if depth == 0:
                ranked = self._with_waves_in_radians(ranked, self._low_monomials(states))
            if not ranked or (depth > 0 and ranked[0].cost > previous_cost - _LEAST_GAIN):
                break
            unexpanded = [fit for fit in ranked if fit.candidate.source not in expanded]
            parents = [
                grammar.with_numbers(fit.candidate.source, iter(fit.values.tolist()))
                for fit in most_promising(unexpanded, _BEAM)
            ]
            expanded.update(parents)
        return ranked

    def plainest_terms(self) -> list[TermFit]:
        """Fit each lone function of the states thoroughly, from several of its draws.

        Where a response is very sharp, the beam's few steps from one draw may lose even the truth.
        """
        products = dict.fromkeys(Grammar(self.states, self.signed).moves(()))
        candidates = [each for each in map(self._candidate, products) if each and each.names]
        draws = [self._draws.of_product(each.source) for each in candidates]
        by_value = [each[each[:, 0].argsort()] for each in draws]
        fits = []
        for part in range(_STARTS):
            parts = [np.array_split(each, _STARTS)[part] for each in by_value]
            fits += best_draws(self.contexts, candidates, parts)
        return sorted(fit for fit in polish(self.contexts, fits, _STEPS) if fit.cost < math.inf)

    def _with_waves_in_radians(
        self, ranked: list[TermFit], monomials: list[Product]
    ) -> list[TermFit]:
        """Add the waves of states that could be angles, but only those that beat all other terms.

        In most units such a wave is no more than noise, which must not steer the beam.
        """
        variables = self.contexts.response.variables
        angles = [name for name in self.states if np.ptp(variables[name]) > _CURVED]
        products = [
            grammar.multiplied(*monomial, wave)
            for wave in waves_in_radians(angles)
            for monomial in monomials
            if grammar.total_degree(monomial) <= 1
        ]
        candidates = [each for each in map(self._candidate, products) if each is not None]
        no_numbers = [np.zeros((1, 0))] * len(candidates)
        lowest_cost = min((fit.cost for fit in ranked), default=math.inf)
        fits = best_draws(self.contexts, candidates, no_numbers)
        winners = [fit for fit in fits if fit.cost < lowest_cost]
        self._tried |= {fit.candidate.source: fit for fit in winners}
        return sorted([*winners, *ranked])

    def _may_multiply(self, derivative: str) -> bool:
        """Of the many derivatives in a plane or in space, take the first ones and those in use."""
        if len(self.library.model.space) < 2:
            return True
        axes = derivative.split("_")[-1]
        return len(axes) < 2 or any(derivative in term.formula.names for term in self.present_terms)

    def _likeliest_states(self) -> list[str]:
        """Of too many states, keep those of the two best terms in one state, then those in use."""
        if len(self.states) <= _MOST_STATES:
            return self.states
        ranked = self._try(
            product for state in self.states for product in Grammar([state], self.signed).moves(())
        )
        formulas = [fit.candidate.formula for fit in ranked[:2]]
        formulas += [term.formula for term in self.present_terms]
        names = dict.fromkeys(name for formula in formulas for name in formula.names)
        likeliest = [name for name in names if name in self.states][:_MOST_STATES]
        return sorted(likeliest, key=self.states.index)

    def _products_in_use(self) -> list[Product]:
        """Give the grown terms of all equations, and this equation's monomials."""
        products = []
        for entry in self.estimate.support:
            term = entry.term
            if term.product is not None:
                values = (self.contexts.known[parameter.name] for parameter in term.parameters)
                products.append(grammar.with_numbers(term.product, values))
            elif term in self.present_terms and degree(term.formula) is not None:
                products.append(_monomial_as_product(term))
        return products

    def _low_monomials(self, states: list[str]) -> list[Product]:
        has_few_variables = len(states) <= _MOST_FOR_QUADRATICS and not self.multipliers
        highest_degree = 2 if has_few_variables else 1
        variables = [*states, *self.multipliers]
        return [
            grammar.multiplied(*map(Factor, names))
            for count in range(highest_degree + 1)
            for names in itertools.combinations_with_replacement(variables, count)
        ]

    def _try(self, products: Iterable[Product]) -> list[TermFit]:
        """Fit the products that are new, and rank all that were fitted so far."""
        new = [product for product in dict.fromkeys(products) if product not in self._tried]
        self._tried |= dict.fromkeys(new)
        candidates = [each for each in map(self._candidate, new) if each is not None]
        draws = [self._draws.of_product(candidate.source) for candidate in candidates]
        fits = best_draws(self.contexts, candidates, draws)

        without_numbers = [fit for fit in fits if not fit.candidate.names]
        survivors = [fit for fit in fits if fit.candidate.names]
        for count, steps in _HALVING:
            survivors = polish(self.contexts, most_promising(survivors, count), steps)
        for fit in [*without_numbers, *survivors]:
            self._tried[fit.candidate.source] = fit
        return sorted(fit for fit in self._tried.values() if fit and fit.cost < math.inf)

    def _candidate(self, product: Product) -> Candidate | None:
        """Put a product on trial, unless the library lists it, or it is too long ever to pay."""
        text, formula, names, symbols = grammar.spelling(product)
        if not symbols and text in self.library.texts:
            return None
        holds_time = self.library.clock in grammar.variables(product)
        length = grown_length(text, symbols, len(names), holds_time) + len(names)
        longest = 1 + self.contexts.budget / self.contexts.price
        return Candidate(product, formula, names, length) if length < longest else None


def _monomial_as_product(term: Term) -> Product:
    """Read the power of each variable from the factor by which doubling it changes the term."""
    ones = dict.fromkeys(term.formula.names, 1.0)
    factors = []
    for name in ones:
        doubled = term.formula.evaluate(ones | {name: 2.0}, NUMPY)
        factors.append(Factor(name, round(math.log2(doubled))))
    return grammar.multiplied(*factors)


def may_be_series(terms: list[Term]) -> bool:
    """Tell whether an equation may be a truncated series for some function that it lacks.

    That takes four unknowns on the same two variables, or three terms on one.
    """
    variables_of = [set(term.formula.names) & set(term.source.variables) for term in terms]
    for pair in itertools.combinations_with_replacement(set().union(*variables_of), 2):
        group = set(pair)
        members = [term for term, variables in zip(terms, variables_of) if variables <= group]
        unknowns = sum(1 + len(term.parameters) for term in members)
        if unknowns >= 4 or (len(group) == 1 and len(members) >= 3):
            return True
    return False
