"""A term that is on trial for one equation, and the result of fitting it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from koopdict.equations.search.terms import Term
from koopdict.formulas.syntax import Node

# A candidate is fitted in two scopes: beside any subset of the other terms, and beside a small one.
# While its numbers are still rough, many terms make up for them, and would hide a sparse optimum.
SCOPES = 2


@dataclass(frozen=True)
class Candidate:
    """A formula whose numbers are to be fitted."""

    source: Any  # a `Term` of the library, or a product of the grammar
    formula: Node
    names: list[str]  # of its numbers
    length: float  # of its description, in unknowns
    bounds: np.ndarray | None = None  # (2, names): lower and upper
    is_smooth: np.ndarray | bool = True  # (names,): whether the formula has a slope in each


@dataclass(frozen=True, order=True)
class TermFit:
    """A candidate's best numbers, and the terms beside which it fits best. Sorts by its cost."""

    cost: float  # of the whole equation
    candidate: Candidate = field(compare=False)
    companions: tuple[Term, ...] = field(compare=False)  # the equation's other terms
    values: np.ndarray = field(compare=False)  # (names,)
    iterates: np.ndarray = field(compare=False)  # (scopes, names): where the fit would go on
    predicted_costs: np.ndarray = field(compare=False)  # (scopes,) after one more step
    is_settled: bool = field(default=False, compare=False)  # True: more steps would gain nothing


def most_promising(fits: Sequence[TermFit], count: int) -> list[TermFit]:
    """Give the fits of lowest predicted cost: the best of each scope, then the second best, …"""
    predicted = np.reshape([fit.predicted_costs for fit in fits], (-1, SCOPES))
    rankings = np.argsort(predicted, axis=0, kind="stable")
    in_turns = list(dict.fromkeys(rankings.ravel().tolist()))
    return [fits[index] for index in in_turns[:count]]
