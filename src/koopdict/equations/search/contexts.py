"""Fitting a candidate term beside every small subset of the terms at hand.

Polynomials imitate any smooth term, so a new one shows its worth only where it may replace them.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from koopdict.equations.search.library import Estimate, Library, Term
from koopdict.equations.search.responses import Response
from koopdict.equations.search.table import evaluated
from koopdict.formulas.syntax import NUMPY, Node
from koopdict.numerics.least_squares import span

_FEW = 2  # terms beside a candidate; rough numbers favour many, so those with few are followed too
_NUDGE = 1e-6


@dataclass(frozen=True)
class Candidate:
    """A formula whose numbers are to be fitted."""

    source: Any  # a listed `Term`, or a product of the grammar
    formula: Node
    names: list[str]  # of its numbers
    length: float  # as unknowns
    bounds: np.ndarray | None = None  # (2, names)
    is_smooth: np.ndarray | bool = True  # (names,)


@dataclass(frozen=True, order=True)
class Pick:
    """A candidate's best numbers beside some of the terms at hand. The cheapest sorts first."""

    cost: float
    candidate: Candidate = field(compare=False)
    others: tuple[Term, ...] = field(compare=False)
    values: np.ndarray = field(compare=False)  # (names,)
    # Two tracks are followed: beside any subset, and beside a few terms only.
    tracks: np.ndarray = field(compare=False)  # (tracks, names) values
    hopes: np.ndarray = field(compare=False)  # (tracks,) costs that one more step promises


def likeliest(picks: Sequence[Pick], count: int) -> list[Pick]:
    """Give so many picks, for which the tracks take turns."""
    orders = np.argsort(np.reshape([each.hopes for each in picks], (-1, 2)), axis=0, kind="stable")
    return [picks[j] for j in list(dict.fromkeys(orders.ravel().tolist()))[:count]]


class Contexts:
    """The subsets of one equation's terms at hand.

    Args:
        price: of one unknown.
        room: the share of the present squared residual that any terms could remove.
    """

    def __init__(
        self,
        response: Response,
        library: Library,
        estimate: Estimate,
        equation: int,
        price: float,
        room: float,
    ) -> None:
        self.response, self.equation, self.price = response, equation, price
        self.known: dict[str, Any] = library.values | estimate.parameters | response.variables
        self.count, kept = len(next(iter(response.variables.values()))), estimate.terms(equation)
        elsewhere = [entry.term for entry in estimate.untied.support if entry.equation != equation]
        options = [
            t
            for t in library.options(estimate, equation)
            if t in elsewhere or not (t.parameters or t.is_grown)
        ]
        # The likeliest come first: the plainest, and what other equations hold.
        options.sort(key=lambda term: len(term.text) > 1 and term not in elsewhere)
        terms = list(dict.fromkeys([*options[:20], *kept]))
        groups = [self._with_slopes(term) for term in terms]
        lengths = np.array(
            [
                term.share if term in elsewhere else term.length + len(term.parameters)
                for term in terms
            ]
        )

        # All subsets lie in the span of all the terms, so they are handled in its coordinates.
        self.basis = span(np.vstack([0 * response.target, *groups]).T)[0]
        subsets = _subsets(len(terms), tuple(sorted(map(terms.index, kept))))
        self.prices = price * np.array([lengths[list(subset)].sum() for subset in subsets])
        self.complements = _complements(
            [group @ self.basis for group in groups], subsets, self.basis.shape[1]
        )
        squares = self._left(response.target, response.target)
        self.present = self._deviance(squares[0]) + self.prices[0]
        # What is too long to pay even if it fitted perfectly is not looked at.
        self.allowance = self.present - self._deviance((1 - room) * squares[0])
        within = (self.prices < self.allowance) | (np.arange(len(subsets)) == 0)
        self.complements, self.prices = self.complements[within], self.prices[within]
        self.squares = squares[within]
        self.subsets = [
            tuple(terms[j] for j in subset) for subset in itertools.compress(subsets, within)
        ]
        sizes = np.array([len(subset) for subset in self.subsets])
        self.tracks = np.where([sizes >= 0, sizes <= _FEW], 0, np.inf)  # (tracks, subsets)

    def column(self, formula: Node, values: Mapping[str, Any]) -> np.ndarray:
        """Give the (k, rows) response to a formula, for numbers that are plain or (k, 1)."""
        return self.response.project(evaluated(formula, {**self.known, **values}, self.count))

    def _with_slopes(self, term: Term) -> np.ndarray:
        steps = _NUDGE * np.diag([each.unit for each in term.smooth])
        moved = {
            each.name: self.known[each.name] + np.r_[0, own][:, None]
            for each, own in zip(term.smooth, steps)
        }
        columns = self.column(term.formula, moved)
        return np.vstack([columns[:1], columns[1:] - columns[:1]])

    def _deviance(self, squares: np.ndarray) -> np.ndarray:
        return self.response.count * np.log(np.maximum(squares, 0) + self.response.floor)

    def _left(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Give the (..., subsets) products of what each subset leaves of two (..., rows)."""
        inner = first @ self.basis, second @ self.basis
        outside = ((first - inner[0] @ self.basis.T) * (second - inner[1] @ self.basis.T)).sum(-1)
        pairs = inner[0][..., :, None] * inner[1][..., None, :]
        return pairs.reshape(*outside.shape, -1) @ self.complements.T + outside[..., None]

    def _base(self, candidates: Sequence[Candidate]) -> np.ndarray:
        """Give the (candidates, tracks, subsets) prices."""
        base = (
            self.price * np.array([each.length for each in candidates])[:, None, None]
            + self.prices
            + self.tracks
        )
        for own, each in zip(base, candidates):
            # A listed term's parameter cannot have another value in the subset than in the term.
            if isinstance(each.source, Term) and (mine := set(each.source.parameters)):
                clashes = [any(mine & set(t.parameters) for t in terms) for terms in self.subsets]
                own[:, clashes] = np.inf
        return base

    def scan(self, candidates: Sequence[Candidate], draws: Sequence[np.ndarray]) -> list[Pick]:
        """Give each candidate the best of its (draws, names) numbers, if it is defined at any."""
        picks, target = [], self.response.target
        for batch in _batches([len(each) for each in draws]):
            own = [candidates[j] for j in batch]
            firsts = np.cumsum([0, *(len(draws[j]) for j in batch)])
            columns = self._columns(own, [draws[j] for j in batch])
            norms = np.sqrt(np.einsum("ij,ij->i", columns, columns))
            columns /= norms[:, None] + 1e-300
            # Rounding must not let a column that is hardly new pass for a perfect fit.
            gains = self._left(columns, target) ** 2 / (
                self._left(columns, columns).clip(0) + 1e-14
            )
            gains[norms == 0] = -np.inf
            squares = self.squares - np.maximum.reduceat(gains, firsts[:-1])
            costs = self._deviance(squares)[:, None] + self._base(own)
            for j, cost, chosen, first, end in zip(
                batch, costs.min(2), costs.argmin(2), firsts, firsts[1:]
            ):
                if cost[0] < np.inf:
                    values = draws[j][gains[first:end, chosen].argmax(0)]
                    picks.append(
                        Pick(
                            cost[0], candidates[j], self.subsets[chosen[0]], values[0], values, cost
                        )
                    )
        return picks

    def _columns(self, candidates: Sequence[Candidate], values: Sequence[np.ndarray]) -> np.ndarray:
        """Stack the responses to the candidates, at each of their (k, names) numbers."""
        known = self.known
        points = []
        for each, own in zip(candidates, values):
            numbers = known | dict(zip(each.names, own.T[..., None]))
            points.append(evaluated(each.formula, numbers, self.count))
            # Without its kink among the data, a grown abs is a polynomial in disguise.
            for argument in () if isinstance(each.source, Term) else each.formula.kinks:
                inner = np.atleast_2d(argument.evaluate(numbers, NUMPY))
                points[-1] = points[-1] * (inner.min(1) * inner.max(1) < 0)[:, None]
        return self.response.project(np.vstack(points))

    def polish(self, picks: Sequence[Pick], steps: int) -> list[Pick]:
        """Take Gauss–Newton steps, each beside the subset that promises most."""
        polished = [each for each in picks if not each.candidate.names]
        for count in {len(each.candidate.names) for each in picks} - {0}:
            alike = [each for each in picks if len(each.candidate.names) == count]
            for batch in _batches([2 * (count + 2)] * len(alike)):
                polished += self._polished([alike[j] for j in batch], steps)
        return polished

    def _polished(self, picks: list[Pick], steps: int) -> list[Pick]:
        candidates = [each.candidate for each in picks]
        values = np.array([each.tracks for each in picks])
        base, best = self._base(candidates), values.copy()
        lowest, chosen = np.full(values.shape[:2], np.inf), np.zeros(values.shape[:2], int)
        for _ in range(steps):
            subsets, costs, hopes, changes = self._step(candidates, values, base)
            is_better = costs < lowest
            best[is_better] = values[is_better]
            lowest[is_better] = costs[is_better]
            chosen[is_better] = subsets[is_better]
            # The cost may rise on the way to a smaller subset, while the promise still holds.
            onward = is_better | (hopes < lowest - 1)
            values = np.where(onward[..., None], values + changes, (values + best) / 2)
            for own, each in zip(values, candidates):
                own[:] = own if each.bounds is None else own.clip(*each.bounds)
        return [
            Pick(
                cost.min(),
                each,
                self.subsets[subset[cost.argmin()]],
                own[cost.argmin()],
                onward,
                np.fmin(hope, cost),
            )
            for each, cost, subset, own, onward, hope in zip(
                candidates, lowest, chosen, best, values, hopes
            )
        ]

    def _step(
        self, candidates: list[Candidate], values: np.ndarray, base: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Give the best subsets, their costs, hopes and steps, at (candidates, tracks, names)."""
        k, target = values.shape[2], self.response.target
        nudges = (
            _NUDGE
            * values
            * np.array([np.broadcast_to(each.is_smooth, k) for each in candidates])[:, None]
        )
        moved = values[:, :, None] + np.eye(k + 1, k, -1) * nudges[:, :, None]
        columns = self._columns(candidates, list(moved.reshape(len(values), -1, k))).reshape(
            *moved.shape[:3], -1
        )
        columns = np.moveaxis(columns, 2, 0)
        columns[1:] -= columns[0]
        norms = np.linalg.norm(columns, axis=3) + 1e-300
        both = [*(columns / norms[..., None]), target]
        # The upper triangle of the normal equations, which Gaussian elimination then works down.
        rows = [[self._left(both[i], both[j]) for j in range(i, k + 2)] for i in range(k + 1)]
        squares, costs = self.squares, []
        for i, row in enumerate(rows):
            row[0] = row[0].clip(0) + (1e-10 if i else 1e-14)
            for j in range(1, k + 1 - i):
                rows[i + j] = [
                    own - row[j] * (other / row[0]) for own, other in zip(rows[i + j], row[j:])
                ]
            squares = squares - row[-1] ** 2 / row[0]
            costs += [self._deviance(squares) + base] if i in (0, k) else []
        subsets, hoped = costs[0].argmin(2), costs[1].argmin(2)
        solved: list[np.ndarray] = []
        for row in reversed(rows):
            pivot, *others, right = (
                np.take_along_axis(each, hoped[..., None], 2)[..., 0] for each in row
            )
            solved.insert(0, (right - sum(map(np.multiply, others, solved))) / pivot)
        factors = np.array(solved) / norms
        growth = np.nan_to_num(np.moveaxis(_NUDGE * factors[1:] / factors[0], 0, 2)) * (nudges != 0)
        longest = np.maximum(growth / 2, -growth / 0.7).max(2).clip(1)
        now = np.where(norms[0] > 1e-300, costs[0].min(2), np.inf)
        # A long step may not keep its promise.
        hopes = now + (costs[1].min(2) - now) / np.sqrt(longest)
        return subsets, now, hopes, values * growth / longest[..., None]

    def coefficients(self, terms: list[Term], values: Mapping[str, float]) -> np.ndarray:
        """Solve for the (terms,) coefficients."""
        basis, to_coefficients = span(
            np.vstack([self.column(term.formula, values) for term in terms]).T
        )
        return to_coefficients @ (self.response.target @ basis)


def _batches(sizes: list[int]) -> Iterator[list[int]]:
    """Group indices, so that the sizes in a group fit in the processor's cache."""
    for _, group in itertools.groupby(
        enumerate(itertools.accumulate(sizes)), lambda each: each[1] // 256
    ):
        yield [index for index, _ in group]


def _subsets(count: int, kept: tuple[int, ...]) -> list[tuple[int, ...]]:
    """List the `kept` terms, their subsets, those with one more, and small subsets."""
    dropped = range(len(kept) + 1 if len(kept) <= 6 else 3)
    near = [each for k in dropped for each in itertools.combinations(kept, len(kept) - k)]
    near += [tuple(sorted({*kept, j})) for j in range(count)]
    among = [0, count, min(count, 14), min(count, 10)]  # by size
    small = [
        each for size, n in enumerate(among) for each in itertools.combinations(range(n), size)
    ]
    return list(dict.fromkeys([*near, tuple(range(min(count, 10))), *small]))


def _complements(groups: list[np.ndarray], subsets: list[tuple[int, ...]], size: int) -> np.ndarray:
    """Give the (subsets, size²) projections onto what a subset of (k, size) groups leaves."""
    groups = [each / (np.linalg.norm(each, axis=1, keepdims=True) + 1e-300) for each in groups]
    stacked = np.zeros(
        (len(subsets), max(sum(len(groups[j]) for j in s) for s in subsets) + 1, size)
    )
    for own, subset in zip(stacked, subsets):
        rows = np.vstack([np.zeros(size), *(groups[j] for j in subset)])
        own[: len(rows)] = rows
    _, sizes, directions = np.linalg.svd(stacked, full_matrices=False)
    directions *= (sizes > 1e-10)[..., None]
    return (np.eye(size) - directions.mT @ directions).reshape(len(subsets), -1)
