"""A dictionary taken apart into terms, each with what the search must know of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from koopdict.dictionaries import Dictionary, Terms
from koopdict.equations.model.force import Pair
from koopdict.equations.search import grammar
from koopdict.equations.search.criterion import NAMED, TOLD, length
from koopdict.formulas.syntax import Node

_WHOLE_POWERS = 2, 3  # that a monomial may have


class Parameter(NamedTuple):
    """A constant inside a term."""

    name: str
    role: str  # as in `dictionaries.priors.Place`
    unit: float  # the size of a telling change
    bounds: tuple[float, float]
    has_slope: bool  # False for a mere factor, a lag, or a power of negative numbers


@dataclass(frozen=True, order=True)
class Term:
    """One function of a dictionary, its `source`."""

    index: int
    text: str
    source: Dictionary = field(compare=False, repr=False)
    parameters: tuple[Parameter, ...] = field(compare=False)
    length: float = field(compare=False)  # in unknowns, with its coefficient
    orders: tuple[int, ...] = field(compare=False)  # the power of each equation's amount in it
    absent: tuple[bool, ...] = field(compare=False)  # marks the amounts that it does not hold
    product: grammar.Product | None = field(default=None, compare=False)  # if it was grown
    force: tuple[Pair, str] | None = field(default=None, compare=False)  # in σσᵀ: place and text

    share = NAMED + TOLD  # its length, once another equation holds it

    @property
    def is_grown(self) -> bool:
        return self.product is not None

    @property
    def formula(self) -> Node:
        assert isinstance(self.source, Terms)
        return self.source.formulas[self.index]

    @property
    def smooth(self) -> list[Parameter]:
        """The parameters in which it has a slope."""
        return [each for each in self.parameters if each.has_slope]


def terms_of(source: Dictionary, amounts: Sequence[str]) -> list[Term]:
    """Take a dictionary apart. Only formulas have parameters that the search may move.

    `amounts` names each equation's state where that is an amount, and holds "" elsewhere.
    """
    if not isinstance(source, Terms):
        orders, absent = (0,) * len(amounts), (False,) * len(amounts)
        texts = enumerate(source.names())
        return [
            Term(index, text, source, (), length(text), orders, absent) for index, text in texts
        ]
    parameters, terms = _parameters_of(source), []
    for index, (text, formula) in enumerate(zip(source.names(), source.formulas)):
        holds_an_amount = not set(amounts).isdisjoint(formula.names)
        terms.append(
            Term(
                index=index,
                text=text,
                source=source,
                parameters=tuple(each for each in parameters if each.name in formula.names),
                length=length(text, degree(formula)),
                orders=powers(formula, amounts),
                absent=tuple(holds_an_amount and name not in formula.names for name in amounts),
            )
        )
    return terms


def ranking(terms: Sequence[Term], order: Sequence[str]) -> list[int]:
    """Give the places of monomials by degree, and then by their powers of the variables in `order`.

    Any other list is the user's own, and keeps its order.
    """
    places = list(range(len(terms)))
    has_formulas = all(isinstance(term.source, Terms) for term in terms)
    if not (order and has_formulas) or any(degree(term.formula) is None for term in terms):
        return places
    exponents = [powers(term.formula, order) for term in terms]
    return sorted(places, key=lambda j: (-sum(exponents[j]), exponents[j]), reverse=True)


def _parameters_of(source: Terms) -> list[Parameter]:
    roles = {place.name: place.role for place in source.places}
    columns = source.units.tolist(), source.limits.T.tolist(), source.free.tolist()
    parameters = []
    for name, unit, (low, high), has_slope in zip(source.parameter_names, *columns):
        if roles[name] == "delay":
            low = max(low, 0)
        parameters.append(Parameter(name, roles[name], unit, (low, high), has_slope))
    return parameters


def powers(formula: Node, names: Sequence[str]) -> tuple[int, ...]:
    """Give the whole power with which each name multiplies a formula."""
    if formula.operation == "*":
        return tuple(map(sum, zip(*(powers(factor, names) for factor in formula.operands))))
    if formula.operation == "/":
        return powers(formula.operands[0], names)
    if formula.operation == "^" and formula.operands[1].value in _WHOLE_POWERS:
        base, exponent = formula.operands
        return tuple(int(exponent.value) * power for power in powers(base, names))
    return tuple(int(formula.operation == "name" and formula.value == name) for name in names)


def degree(formula: Node) -> int | None:
    """Give a monomial's degree, and None for any other formula."""
    is_monomial = all(
        node.operation in ("*", "name", "number")
        or (node.operation == "^" and node.operands[1].value in _WHOLE_POWERS)
        for node in formula.walk()
    )
    return sum(powers(formula, formula.names)) if is_monomial else None
