"""Least squares in which a term enters several equations in whole ratios, at one rate.

A *pattern* is such a list of ratios: (1, 1, −1) for a + b → c, up to its sign. A *process* is a
term with one pattern. Its column is the pattern times the term's columns in its equations, and its
coefficient is its rate. This file chooses the processes, and knows the terms only by their indices.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from koopdict.equations.search.criterion import DRAINING, TOLD, further_length
from koopdict.numerics.least_squares import span
from koopdict.numerics.threads import cached_property

_LEAST_GAIN = 0.01  # of an unknown's price: less is no progress
_MOST_PAIRED = 8  # best reactions of a term, which are tried in pairs along with the simplest
# A column that keeps less of its norm, once other columns are projected out, lay in their span.
_LEAST_REMAINDER = 1e-10
# A pattern may cancel a term's columns against each other. These shares of their squared norm keep
# what rounding leaves of them from passing for a gain.
_SINGLE_RIDGE = 1e-12
_JOINT_RIDGE = 1e-10
_TINY = 1e-300  # so that columns of zeros gain nothing

Choice = dict[int, tuple[int, ...]]  # for each term in use, the indices of its patterns
Sets = tuple[tuple[int, ...], ...]  # of the indices of patterns, all of one size
_Key = frozenset[tuple[int, tuple[int, ...]]]  # a choice's items


class Scored(NamedTuple):
    cost: float  # of the whole choice
    choice: Choice


class _Addition(NamedTuple):
    change: float  # of the cost, if these processes are added
    processes: Choice


class _Opening(NamedTuple):
    """What the terms could add to some processes, which are projected out of their columns C."""

    grams: np.ndarray  # (terms, equations, equations): C Cᵀ
    overlaps: np.ndarray  # (terms, equations): C y, for the target y
    changes: np.ndarray  # (terms, patterns) of the cost by one process


@cache
def patterns_for(equations: int) -> np.ndarray:
    """Give the (patterns, equations) ratios that are simple enough for an elementary reaction.

    One ratio at least is ±1, and one at most is ±2 or ±3. Their sizes add up to at most 5, or to 4
    if one is 3. The first that is not 0 is positive, since the rate may have either sign.
    All 7 ** equations lists are tried: 16,807 at the `_MOST_EQUATIONS` that `processes` allows.
    """
    every = np.array(list(itertools.product((0, 1, -1, 2, -2, 3, -3), repeat=equations)))
    sizes = np.abs(every)
    has_unit_ratio = (sizes == 1).any(1)
    at_most_one_multiple = (sizes > 1).sum(1) <= 1
    is_small = sizes.sum(1) <= np.where(sizes.max(1) < 3, 5, 4)
    leading = every[np.arange(len(every)), (every != 0).argmax(1)]
    return every[has_unit_ratio & at_most_one_multiple & is_small & (leading > 0)].astype(float)


@cache
def _outer_products(equations: int) -> np.ndarray:
    """Give each pattern's p pᵀ, flattened: (patterns, equations²)."""
    patterns = patterns_for(equations)
    return (patterns[:, :, None] * patterns[:, None]).reshape(len(patterns), -1)


@dataclass(frozen=True)
class SharedTerm:
    """What the price of a term's processes depends on. The arrays are padded with zeros."""

    length: float  # of the term in one equation, with its parameters
    equations: int  # the count of those that it may enter
    orders: np.ndarray  # (equations,) the power of each equation's state in it
    is_reaction: np.ndarray  # (patterns,): whether it obeys mass action with each

    def length_with(self, ratios: np.ndarray) -> np.ndarray:
        """Count the term as unknowns, if it has (..., processes, equations) ratios."""
        return self.length + further_length(ratios, self.orders)

    def lengths_of(self, sets: Sets) -> np.ndarray:
        """Give the same (sets,) for the indices of patterns."""
        return self.length + _further_lengths(sets, tuple(self.orders.tolist()))


@lru_cache(maxsize=10_000)
def _further_lengths(sets: Sets, orders: tuple[float, ...]) -> np.ndarray:
    return further_length(patterns_for(len(orders))[np.array(sets)], np.array(orders))


@dataclass(frozen=True)
class Stoichiometry:
    """The problem of choosing processes: the squared residual, plus a price for their length.

    Each term has its own list of equations, and the arrays are padded to the longest list.
    """

    terms: list[SharedTerm]
    columns: np.ndarray  # (terms, equations, rows)
    target: np.ndarray  # (rows,)
    lengths: np.ndarray  # (terms, patterns) of a single process; infinite if it is not allowed
    absent: np.ndarray  # (terms, equations): 1 where the term does not hold the equation's amount
    price: float  # of one unknown
    # The descents cross each other's paths all the time. A changed problem forgets these.
    _costs: dict[_Key, float] = field(default_factory=dict, init=False)
    _openings: dict[_Key, _Opening] = field(default_factory=dict, init=False)
    _best_splittings: dict[tuple[_Key, int], _Addition] = field(default_factory=dict, init=False)

    @property
    def patterns(self) -> np.ndarray:
        return patterns_for(self.columns.shape[1])

    def restricted_to(self, is_allowed: np.ndarray) -> Stoichiometry:
        """Give the same problem with only some (terms, patterns) to choose from."""
        return replace(self, lengths=np.where(is_allowed, self.lengths, np.inf))

    def beside(self, free: np.ndarray) -> Stoichiometry:
        """Give the problem that is left where (rows, k) columns take any coefficients."""
        columns, target = self._projected(free)
        return replace(self, columns=columns, target=target)

    def _projected(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give what (rows, k) columns leave of the terms' columns, and of the target."""
        basis = span(free)[0]
        flat = self.columns.reshape(-1, len(self.target))
        columns = flat - flat @ basis @ basis.T
        # Rounding errors point in some direction, and with a huge rate they would fit the target.
        columns[np.vecdot(columns, columns) < self._least_squares] = 0
        return columns.reshape(self.columns.shape), self.target - self.target @ basis @ basis.T

    @cached_property
    def _least_squares(self) -> np.ndarray:
        return _LEAST_REMAINDER**2 * np.vecdot(self.columns, self.columns).ravel()

    @cached_property
    def _prices(self) -> tuple[np.ndarray, np.ndarray]:
        """The (terms, patterns) prices of single processes: at a rate above 0, and below."""
        drained_forwards = self.absent @ (self.patterns < 0).T
        drained_backwards = self.absent @ (self.patterns > 0).T
        return (
            self.price * (self.lengths + DRAINING * drained_forwards),
            self.price * (self.lengths + DRAINING * drained_backwards),
        )

    @cached_property
    def _shortest_ties(self) -> np.ndarray:
        """The (terms,) lengths of the shortest processes that enter several equations."""
        is_tie = np.count_nonzero(self.patterns, axis=1) > 1
        return self.lengths[:, is_tie].min(1, initial=np.inf)

    def is_progress(self, cost: float, previous: float) -> bool:
        return cost < previous - _LEAST_GAIN * self.price

    def cost(self, choice: Choice) -> float:
        """Fit the rates, and add the price. It is higher for a term that drains an empty state."""
        key = frozenset(choice.items())
        if key not in self._costs:
            self._costs[key] = self._fitted_cost(choice)
        return self._costs[key]

    def _fitted_cost(self, choice: Choice) -> float:
        basis, to_rates = span(self._columns_of(choice))
        coordinates = self.target @ basis
        rates = iter(to_rates @ coordinates)
        length = 0.0
        for term, patterns in choice.items():
            coefficients = sum(next(rates) * self.patterns[p] for p in patterns)
            drained = (coefficients < 0) @ self.absent[term]
            length += self.terms[term].lengths_of((patterns,))[0] + DRAINING * drained
        return np.square(self.target - basis @ coordinates).sum() + self.price * length

    def descend(self, choice: Choice, banned: int | None = None) -> Scored:
        """Take each term out in turn, and put the best in its place: itself, another or none.

        The turn `None` takes no term out, and so adds one. After a change, all get another turn.
        The start's own cost is not needed: the first turn may add nothing, and then scores it.
        """
        lowest = np.inf  # so the first turn is always taken
        turns = [None, *choice]
        while turns:
            removed = turns.pop(0)
            moved = self._best_replacement(choice, removed, banned)
            cost = self.cost(moved)
            if not self.is_progress(cost, lowest):
                continue
            if moved != choice:
                others = [term for term in moved if term != removed]
                turns += [term for term in [*others, None] if term not in turns]
            lowest = cost
            choice = moved
        return Scored(lowest, choice)

    def _columns_of(self, choice: Choice) -> np.ndarray:
        """Give the (rows, processes) columns of a choice."""
        terms = [term for term, patterns in choice.items() for _ in patterns]
        ratios = self.patterns[[p for patterns in choice.values() for p in patterns]]
        return np.einsum("pe,per->rp", ratios, self.columns[terms])

    def _best_replacement(self, choice: Choice, removed: int | None, banned: int | None) -> Choice:
        """Give the choice with the best thing in place of one term.

        That is nothing, one process of any term not in use, or several of the removed term.
        """
        rest = {term: patterns for term, patterns in choice.items() if term != removed}
        opening = self._opening(rest)
        lowest_changes = opening.changes.min(1)
        if banned is not None:
            lowest_changes[banned] = np.inf
        term = int(lowest_changes.argmin())
        options = [
            _Addition(0.0, {}),
            _Addition(lowest_changes[term], {term: (int(opening.changes[term].argmin()),)}),
        ]
        if removed is not None and self.terms[removed].equations > 1:
            key = frozenset(choice.items()), removed
            if key not in self._best_splittings:
                self._best_splittings[key] = self._best_splitting(removed, opening, choice[removed])
            options.append(self._best_splittings[key])
        return rest | min(options, key=lambda option: option.change).processes

    def _opening(self, choice: Choice) -> _Opening:
        """Fit one more process beside a choice, of each term that is not in it.

        For a term's (equations, rows) columns C, with the Gram matrix G = C Cᵀ, the pattern p
        lowers the squared residual by (pᵀ C y)² / pᵀ G p. Its rate has the sign of pᵀ C y.
        """
        key = frozenset(choice.items())
        if key in self._openings:
            return self._openings[key]
        columns, target = self._projected(self._columns_of(choice))
        grams = np.vecdot(columns[:, :, None], columns[:, None])
        overlaps = np.vecdot(columns, target)
        of_patterns = overlaps @ self.patterns.T
        norms = grams.reshape(len(grams), -1) @ _outer_products(self.columns.shape[1]).T
        ridges = _SINGLE_RIDGE * norms.max(1, keepdims=True, initial=0) + _TINY
        norms = np.maximum(norms, 0) + ridges
        changes = np.where(of_patterns > 0, *self._prices) - of_patterns**2 / norms
        changes[list(choice)] = np.inf
        self._openings[key] = _Opening(grams, overlaps, changes)
        return self._openings[key]

    def _best_splitting(self, term: int, opening: _Opening, present: tuple[int, ...]) -> _Addition:
        """Find how one term is best several processes, as where a substance has two fates."""
        best = _Addition(np.inf, {})
        best_rival = min(opening.changes[term].min(), 0)  # one process, or none
        if self._bound_on_splittings(term, opening) > best_rival:
            return best
        for sets in self._sets_of_patterns(term, opening.changes[term], present):
            prices = self.price * self.terms[term].lengths_of(sets)
            changes = prices - self._gains(term, opening, self.patterns[np.array(sets)])
            if changes.min() < best.change:
                patterns = set(sets[changes.argmin()])
                best = _Addition(changes.min(), {term: tuple(sorted(patterns))})
        return best

    def _bound_on_splittings(self, term: int, opening: _Opening) -> float:
        """Give a change of cost that no splitting of the term can beat.

        No patterns fit better than a free coefficient in each equation, and none are shorter than
        the shortest tie with a second rate.
        """
        gram, overlaps = opening.grams[term], opening.overlaps[term]
        ridge = (_SINGLE_RIDGE * gram.trace() + _TINY) * np.eye(len(gram))
        highest_gain = overlaps @ np.linalg.solve(gram + ridge, overlaps)
        return self.price * (self._shortest_ties[term] + TOLD) - highest_gain

    def _sets_of_patterns(
        self, term: int, changes: np.ndarray, present: tuple[int, ...]
    ) -> list[Sets]:
        """List (sets, processes) indices of the patterns that are worth trying together.

        All sets would be too many. Pairs are formed among the simplest patterns and the best.
        A larger set is the present one, or gives several equations a free coefficient each.
        """
        is_allowed = np.isfinite(changes)
        sizes = np.abs(self.patterns).sum(1)
        untied = np.flatnonzero(is_allowed & (sizes == 1)).tolist()
        reactions = np.flatnonzero(is_allowed & self.terms[term].is_reaction)
        best_reactions = reactions[np.argsort(changes[reactions])[:_MOST_PAIRED]]
        simple_reactions = reactions[sizes[reactions] <= 2]
        paired = {
            *untied,
            *best_reactions.tolist(),
            *simple_reactions.tolist(),
            int(changes.argmin()),
        }

        by_size: list[Sets] = [tuple(itertools.combinations(sorted(paired), 2))]
        if len(present) > 2:
            by_size.append((present,))
        for size in range(3, self.terms[term].equations + 1):
            by_size.append(tuple(itertools.combinations(untied, size)))
        return [sets for sets in by_size if sets]

    def _gains(self, term: int, opening: _Opening, ratios: np.ndarray) -> np.ndarray:
        """Give the (sets,) gains of a term's (sets, processes, equations) ratios P.

        The rates k solve P G Pᵀ k = P C y, and gain kᵀ P C y, less the price of any draining.
        """
        gram = opening.grams[term]
        normal = ratios @ gram @ ratios.mT
        right = (ratios @ opening.overlaps[term])[..., None]
        ridge = (_JOINT_RIDGE * gram.trace() + _TINY) * np.eye(ratios.shape[1])
        rates = np.linalg.solve(normal + ridge, right)
        coefficients = (rates * ratios).sum(1)
        drained = (coefficients < 0) @ self.absent[term]
        return (right * rates).sum((1, 2)) - self.price * DRAINING * drained
