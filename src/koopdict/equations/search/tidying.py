"""The last step of a search: its grown terms are written as plainly as the data allow.

Growth knows no unit, so it learns the k in sin(k θ) even where θ is in radians. Only once the terms
are chosen is such a number tried as ±1. So a unit can change how a law is spelled, but not which
law is found. A part of a term that hardly changes its values is tried without, too.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from koopdict.equations.search import grammar
from koopdict.equations.search.estimates import Estimate
from koopdict.equations.search.grammar import Factor, Learned, Product, Summand
from koopdict.equations.search.library import Library
from koopdict.equations.search.moves import Grammar, with_a_unit_weight
from koopdict.equations.search.search import Search
from koopdict.equations.search.terms import Term
from koopdict.formulas.syntax import NUMPY

# A weight is tried as ±1 within these factors of that. Radians are far more than a coincidence.
_NEARLY_ONE = 1.15
_NEARLY_RADIANS = 2.0
_ALIKE = 0.05  # the relative difference of a shorter term, within which it is worth a fit

Variables = Mapping[str, np.ndarray]  # the (points,) values of each


def tidy(search: Search, library: Library, variables: Variables) -> None:
    """Fit plainer forms of the best estimate's grown terms, for as long as one is cheaper."""
    previous = None
    while search.best is not previous:
        previous = search.best
        for guess in _plainer_guesses(previous, library, variables):
            search.attempt(guess, previous)
            if search.best is not previous:
                break


def _plainer_guesses(
    estimate: Estimate, library: Library, variables: Variables
) -> Iterator[Estimate]:
    """Yield the estimate with one term made plainer; first in the ways that need no unit."""
    values = library.values | estimate.parameters
    products = {
        term: grammar.with_numbers(term.product, (values[each.name] for each in term.parameters))
        for term in dict.fromkeys(entry.term for entry in estimate.support)
        if term.product is not None
    }
    for term, product in products.items():
        for shorter, multiplier in _shorter_and_alike(product, variables):
            yield _respelled(estimate, term, {library.term_for(shorter): multiplier})

    states = set(library.model.arguments) - {library.clock}
    for term, product in products.items():
        for rounded in _with_a_rounded_weight(product, states):
            yield _respelled(estimate, term, {library.term_for(rounded): 1.0})
        for plain, rest, scale in _with_a_plain_logarithm(product):
            logarithm, companion = library.term_for(plain), library.term_for(rest)
            if any(entry.term == companion for entry in estimate.support):  # the two may cancel
                yield _respelled(_respelled(estimate, companion, {}), term, {logarithm: 1.0})
            yield _respelled(estimate, term, {logarithm: 1.0, companion: math.log(scale)})


def _respelled(estimate: Estimate, term: Term, parts: dict[Term, float]) -> Estimate:
    """Put a weighted sum of terms in the place of one, in all its equations."""
    coefficients = {e: c for e, c in estimate.coefficients.items() if e.term != term}
    for entry, coefficient in estimate.coefficients.items():
        if entry.term != term:
            continue
        for part, weight in parts.items():
            new = entry._replace(term=part)
            coefficients[new] = coefficients.get(new, 0.0) + weight * coefficient
    return replace(estimate, coefficients=coefficients)


def _shorter_and_alike(product: Product, variables: Variables) -> Iterator[tuple[Product, float]]:
    """Yield the shorter terms one move away that nearly give it, each with its multiplier."""
    target = _values_of(product, variables)
    for other in dict.fromkeys(Grammar(states=(), signed=()).moves(product)):
        if _size_of(other) >= _size_of(product):
            continue
        column = _values_of(other, variables)
        multiplier = column @ target / (column @ column)
        if np.linalg.norm(target - multiplier * column) < _ALIKE * np.linalg.norm(target):
            yield other, float(multiplier)


def _size_of(product: Product) -> tuple[int, float]:
    spelling = grammar.spelling(product)
    return len(spelling.names), spelling.symbols


def _values_of(product: Product, variables: Variables) -> np.ndarray:
    """Give (points,). They are NaN if a number has no value yet."""
    spelling = grammar.spelling(product)
    numbers = dict(zip(spelling.names, grammar.numbers(product)))
    zeros = np.zeros(len(next(iter(variables.values()))))
    return spelling.formula.evaluate({**variables, **numbers}, NUMPY) + zeros


def _with_a_rounded_weight(product: Product, states: set[str]) -> Iterator[Product]:
    """Yield the product with one weight of some states fixed at ±1, at any depth."""
    for place, factor in enumerate(product):
        for inner_place, summand in enumerate(factor.argument):
            for rounded in _rounded(summand, factor, states):
                argument = _with_item(factor.argument, inner_place, rounded)
                yield _with_item(product, place, factor._replace(argument=argument))


def _rounded(summand: Summand, factor: Factor, states: set[str]) -> Iterator[Summand]:
    product, weight = summand
    for inner in _with_a_rounded_weight(product, states):
        yield Summand(inner, weight)
    holds_states = not states.isdisjoint(grammar.variables(product))
    if not isinstance(weight, Learned) or not holds_states or factor.is_scaled_variable:
        return
    nearly = _NEARLY_RADIANS if factor.name in ("sin", "cos") else _NEARLY_ONE
    if 1 / nearly < abs(weight.value) < nearly:
        yield Summand(product, math.copysign(1, weight.value))


def _with_a_plain_logarithm(product: Product) -> Iterator[tuple[Product, Product, float]]:
    """Write f log(a + k x) as f log(a/k + x) + f log(k). Yields the first of these, f and k."""
    for place, factor in enumerate(product):
        if factor.name != "log" or factor.power != 1:
            continue
        scale = next(weight for inner, weight in factor.argument if inner)
        if isinstance(scale, Learned) and scale.value > 0:
            plain = factor._replace(argument=with_a_unit_weight(factor.argument))
            rest = product[:place] + product[place + 1 :]
            yield _with_item(product, place, plain), rest, scale.value


def _with_item(items: tuple, place: int, item: object) -> tuple:
    return (*items[:place], item, *items[place + 1 :])
