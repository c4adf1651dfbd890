"""The contexts in which a candidate term is judged: small subsets of an equation's other terms.

Polynomials imitate any smooth term, so a new one shows its worth only where it may replace them.
It is therefore regressed beside hundreds of subsets. Each subset is projected out in advance, so
that all those regressions need only inner products (the theorem of Frisch, Waugh and Lovell).
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from koopdict.equations.search.candidates import Candidate
from koopdict.equations.search.estimates import Estimate
from koopdict.equations.search.library import Library
from koopdict.equations.search.responses import Response
from koopdict.equations.search.table import changes_sign, evaluated, is_sound
from koopdict.equations.search.terms import Term
from koopdict.formulas.syntax import NUMPY, Node
from koopdict.numerics.least_squares import span

DIFFERENCE_STEP = 1e-6  # of a number's size, for the slope in it
TINY = 1e-300  # added to a norm, so that a column of zeros stays one

_SMALL_SUBSET = 2  # terms, at most, beside a candidate in its second scope
_RANK_CUTOFF = 1e-10  # a smaller singular value of unit columns is rounding
# The count of subsets grows as a power of their size, so larger ones draw on fewer terms.
_MOST_TERMS, _MOST_FOR_PAIRS, _MOST_FOR_TRIPLES = 20, 14, 10
_MOST_FOR_ALL_SUBSETS = 6  # present terms; of more than that, at most two are dropped


class Split(NamedTuple):
    """Columns, as their part within the span of all the contexts' terms and the rest."""

    coordinates: np.ndarray  # (rank, columns)
    remainder: np.ndarray  # (columns, rows)


class Contexts:
    """Subsets of the terms that one equation may hold, each with its residual and its price.

    Args:
        price: of one unknown.
        reducible: the share of the present squared residual that any terms could remove.

    Attributes:
        subsets: tuples of terms. The first is the equation as it stands.
        squares: (subsets,) the squared residual that each leaves.
        present_cost: of the equation as it stands.
        budget: the highest price that an equation could pay, and still cost less than that.
    """

    def __init__(
        self,
        response: Response,
        library: Library,
        estimate: Estimate,
        equation: int,
        price: float,
        reducible: float,
    ) -> None:
        self.response = response
        self.equation = equation
        self.price = price
        self.known: dict[str, Any] = library.values | estimate.parameters | response.variables
        self._points = len(next(iter(response.variables.values())))

        lengths_by_term = _terms_at_hand(library, estimate, equation)
        terms = list(lengths_by_term)
        lengths = np.array(list(lengths_by_term.values()))
        present = tuple(sorted(map(terms.index, estimate.terms(equation))))
        subsets = _subsets(len(terms), present)
        prices = price * np.array([lengths[list(subset)].sum() for subset in subsets])

        # All subsets lie in the span of all the terms, so they are handled in its few coordinates.
        groups = [self._with_slopes(term) for term in terms]
        self._basis = span(np.vstack([np.zeros_like(response.target), *groups]).T)[0]
        in_coordinates = [group @ self._basis for group in groups]
        projectors = _residual_projectors(in_coordinates, subsets, self._basis.shape[1])
        coordinates, (self._target_remainder,) = self.split(response.target[None])
        residuals = projectors @ coordinates[:, 0]  # (subsets, rank)
        squares = np.square(residuals).sum(1) + np.square(self._target_remainder).sum()

        self.present_cost = self.deviance(squares[0]) + prices[0]
        self.budget = self.present_cost - self.deviance((1 - reducible) * squares[0])
        is_affordable = prices < self.budget
        is_affordable[0] = True
        self._residuals = residuals[is_affordable]
        i, j = np.triu_indices(len(coordinates))
        self._pairs = i, j
        self._projectors = projectors[is_affordable][:, i, j] * np.where(i == j, 1, 2)
        self._prices = prices[is_affordable]
        self.squares = squares[is_affordable]
        self.subsets = [
            tuple(terms[j] for j in subset) for subset in itertools.compress(subsets, is_affordable)
        ]
        sizes = np.array([len(subset) for subset in self.subsets])
        is_in_scope = np.array([np.full(len(sizes), True), sizes <= _SMALL_SUBSET])
        self._scope_penalties = np.where(is_in_scope, 0, np.inf)  # (scopes, subsets)

    def deviance(self, squares: np.ndarray) -> np.ndarray:
        """Give the deviance of squared residuals, whose variance is unknown."""
        return self.response.count * np.log(np.maximum(squares, 0) + self.response.floor)

    def split(self, columns: np.ndarray) -> Split:
        """Prepare (columns, rows) for `overlaps` and `residual_products`."""
        coordinates = self._basis.T @ columns.T
        return Split(coordinates, columns - coordinates.T @ self._basis.T)

    def overlaps(self, columns: Split) -> np.ndarray:
        """Give the (columns, subsets) inner products with the residual that each subset leaves."""
        products = columns.coordinates.T @ self._residuals.T
        products += (columns.remainder @ self._target_remainder)[:, None]
        return products

    def residual_products(self, first: Split, second: Split) -> np.ndarray:
        """Give the (columns, subsets) inner products of two columns, each subset projected out.

        For coordinates a and b, and a subset's projector M, that is aᵀ M b = Σᵢⱼ aᵢ bⱼ Mᵢⱼ, which
        one matrix product gives for all subsets. M is symmetric, so only the pairs i ≤ j are
        summed, and those off the diagonal count twice. No subset reaches the remainders.
        """
        i, j = self._pairs
        outer = first.coordinates[i] * second.coordinates[j]
        if first is not second:
            outer = (outer + first.coordinates[j] * second.coordinates[i]) / 2
        products = outer.T @ self._projectors.T
        products += np.vecdot(first.remainder, second.remainder)[:, None]
        return products

    def prices(self, candidates: Sequence[Candidate]) -> np.ndarray:
        """Give the (candidates, scopes, subsets) prices of each pair; infinite if not allowed."""
        lengths = np.array([candidate.length for candidate in candidates])
        prices = self.price * lengths[:, None, None] + self._prices + self._scope_penalties
        for index, candidate in enumerate(candidates):
            if isinstance(candidate.source, Term) and candidate.source.parameters:
                # A parameter cannot have one value in the candidate, and another in the subset.
                prices[index][:, self._share_a_parameter(candidate.source)] = np.inf
        return prices

    def _share_a_parameter(self, term: Term) -> list[bool]:
        """Mark the subsets that hold a parameter of the term."""
        parameters = set(term.parameters)
        return [
            any(parameters.intersection(other.parameters) for other in subset)
            for subset in self.subsets
        ]

    def columns(self, candidates: Sequence[Candidate], values: Sequence[np.ndarray]) -> np.ndarray:
        """Stack the (k, rows) responses to the candidates, each at its own (k, names) numbers."""
        at_points = np.empty((sum(map(len, values)), self._points))
        start = 0
        for candidate, numbers in zip(candidates, values):
            known = self.known | dict(zip(candidate.names, numbers.T[..., None]))
            term = at_points[start : start + len(numbers)]
            start += len(numbers)
            term[:] = candidate.formula.evaluate(known, NUMPY)
            for denominator in candidate.formula.denominators:
                term[changes_sign(denominator, known)] = 0
            if not isinstance(candidate.source, Term):
                # Without its kink among the data, a grown abs is a polynomial in disguise.
                for argument in candidate.formula.kinks:
                    term[~changes_sign(argument, known)] = 0
        at_points[~is_sound(at_points)] = 0
        return self.response.project(at_points)

    def coefficients(self, terms: list[Term], values: Mapping[str, float]) -> np.ndarray:
        """Give the (terms,) coefficients of least squares, at these values of the parameters."""
        columns = np.vstack([self._response_to(term.formula, values) for term in terms])
        basis, to_coefficients = span(columns.T)
        return to_coefficients @ (self.response.target @ basis)

    def _response_to(self, formula: Node, values: Mapping[str, Any]) -> np.ndarray:
        """Give (k, rows), for numbers that are plain or (k, 1)."""
        return self.response.project(evaluated(formula, {**self.known, **values}, self._points))

    def _with_slopes(self, term: Term) -> np.ndarray:
        """Give (1 + smooth parameters, rows): a term, and a forward difference in each of those.

        With its slopes in a subset, a term may readjust its parameters beside a candidate.
        """
        steps = DIFFERENCE_STEP * np.diag([parameter.unit for parameter in term.smooth])
        shifted = {
            parameter.name: self.known[parameter.name] + np.r_[0, step][:, None]
            for parameter, step in zip(term.smooth, steps)
        }
        columns = self._response_to(term.formula, shifted)
        return np.vstack([columns[:1], columns[1:] - columns[:1]])


def _terms_at_hand(library: Library, estimate: Estimate, equation: int) -> dict[Term, float]:
    """Give the terms from which subsets are formed, the likeliest first, with their lengths.

    A term with numbers of its own takes part only if some equation has fitted them.
    """
    elsewhere = {entry.term for entry in estimate.untied.support if entry.equation != equation}
    options = [
        term
        for term in library.options(estimate, equation)
        if term in elsewhere or not (term.parameters or term.is_grown)
    ]
    likely = [term for term in options if not term.formula.operands or term in elsewhere]
    ranked = list(dict.fromkeys([*likely, *options]))
    return {
        term: term.share if term in elsewhere else term.length + len(term.parameters)
        for term in [*ranked[:_MOST_TERMS], *estimate.terms(equation)]
    }


def _subsets(count: int, present: tuple[int, ...]) -> list[tuple[int, ...]]:
    """List subsets of range(count): the `present` one first, those near it, and small ones."""
    most_dropped = len(present) if len(present) <= _MOST_FOR_ALL_SUBSETS else 2
    subsets: list[tuple[int, ...]] = []
    for dropped in range(most_dropped + 1):
        subsets += itertools.combinations(present, len(present) - dropped)
    subsets += [tuple(sorted({*present, added})) for added in range(count)]

    likeliest = range(min(count, _MOST_FOR_TRIPLES))
    subsets += [tuple(likeliest), ()]
    subsets += itertools.combinations(range(count), 1)
    subsets += itertools.combinations(range(min(count, _MOST_FOR_PAIRS)), 2)
    subsets += itertools.combinations(likeliest, 3)
    return list(dict.fromkeys(subsets))


def _residual_projectors(
    groups: list[np.ndarray], subsets: list[tuple[int, ...]], rank: int
) -> np.ndarray:
    """Give the (subsets, rank, rank) matrices I − V Vᵀ, where V spans a subset.

    Each group holds the (k, rank) coordinates of a term and its slopes. The subsets are padded
    with zeros to one size, so that one batched SVD serves them all.
    """
    groups = [group / (np.linalg.norm(group, axis=1, keepdims=True) + TINY) for group in groups]
    widest = max(sum(len(groups[j]) for j in subset) for subset in subsets)
    padded = np.zeros((len(subsets), widest + 1, rank))
    for index, subset in enumerate(subsets):
        members = np.vstack([np.zeros(rank), *(groups[j] for j in subset)])
        padded[index, : len(members)] = members
    _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
    directions *= (singular_values > _RANK_CUTOFF)[..., None]
    return np.eye(rank) - directions.mT @ directions
