"""Ranking a term by regression, beside every small subset of the terms at hand.

Polynomials imitate any smooth term, so a new one shows its worth only where it may replace them.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np

from koopdict.equations.search.criterion import Criterion
from koopdict.equations.search.library import Entry, Estimate, Term, unknowns
from koopdict.equations.search.table import Table
from koopdict.numerics.least_squares import span

_INDEPENDENT = 60  # rows, at most: the errors of estimated derivatives are partly systematic
_FLOOR = 1e-9  # of the targets' energy: about what a solver's own errors leave
_POLISHED = 2  # the best terms beside the subsets of each size


@dataclass(frozen=True)
class Shape:
    """A term on the rows, at many values of its parameters."""

    term: Term
    values: dict[str, np.ndarray]  # (candidates,)
    columns: np.ndarray  # (rows, candidates) of norm 1


@dataclass(frozen=True, order=True)
class Pick:
    """A term, at the best of its values, beside some of those at hand. The cheapest sorts first."""

    cost: float
    others: tuple[Term, ...] = field(compare=False)
    term: Term = field(compare=False)
    values: dict[str, float] = field(compare=False)


class Contexts:
    """The subsets of one equation's terms at hand. A residual under `error` earns little."""

    def __init__(self, table: Table, estimate: Estimate, equation: int, error: float = 0) -> None:
        library, kept = table.library, estimate.terms(equation)
        self.table, self.equation, self.floor = table, equation, _FLOOR + error**2
        self.values = library.values | estimate.parameters
        plain = [term for term in library.options(estimate, equation) if not term.parameters]
        terms = list(dict.fromkeys([*plain, *kept]))
        subsets = _subsets(len(terms), tuple(sorted(map(terms.index, kept))))
        self.subsets = [tuple(terms[j] for j in subset) for subset in subsets]
        self.sizes = np.array([min(len(subset), 4) for subset in subsets])  # larger ones are alike
        self.count = min(len(table.targets) / 3, _INDEPENDENT)
        self.price = Criterion(self.count, library.size).price
        lengths = np.array([unknowns((Entry(equation, term),)) for term in terms])
        self.prices = self.price * np.array([lengths[list(subset)].sum() for subset in subsets])

        # All subsets lie in the span of all the terms, so they are handled in its coordinates.
        columns = table.columns(terms, self.values)
        target = table.targets[:, equation] / np.sqrt(table.energy[equation])
        self.basis = np.c_[span(columns)[0], 0 * target]  # which is then never empty
        inside = target @ self.basis
        self.outside = target - self.basis @ inside
        frames = _frames(self.basis.T @ columns, subsets)
        self.frames, self.firsts = np.hstack(frames), np.cumsum([0, *(f.shape[1] for f in frames)])
        self.left = np.array([inside - each @ (inside @ each) for each in frames])
        self.squares = np.square(self.left).sum(1) + self.outside @ self.outside
        self.present = self._costs(self.squares)[0]

    def _costs(self, squares: np.ndarray) -> np.ndarray:
        return self.count * np.log(squares.clip(0) + self.floor) + self.prices

    def rank(self, shapes: list[Shape]) -> tuple[list[Pick], list[Pick]]:
        """Give the best pick beside the subsets of each size, and all picks; the cheapest first.

        The sizes are kept apart, since coarse values and rough derivatives favour large subsets.
        """
        winners, ranked = [], []
        for picks in zip(*map(self.by_size, shapes)):
            coarse = [each for each in sorted(picks) if each.values][:_POLISHED]
            ranked += (own := [*map(self._polish, coarse), *picks])
            winners.append(min(own))
        return sorted(winners), sorted(ranked)

    def by_size(self, shape: Shape) -> list[Pick]:
        """Give a shape's best values beside the subsets of each size."""
        inside, term = self.basis.T @ shape.columns, shape.term
        spanned = np.add.reduceat(np.square(self.frames.T @ inside), self.firsts[:-1])
        # Rounding must not let a column that is hardly new pass for a perfect fit.
        novel = (1 - spanned).clip(0) + 1e-13
        gains = (self.left @ inside + self.outside @ shape.columns) ** 2 / novel
        costs = self._costs(self.squares - gains.max(1)) + self.price * unknowns((Entry(0, term),))
        if not term.is_grown:  # a parameter cannot have other values in the subset than here
            mine = set(term.parameters)
            costs[[any(mine & set(t.parameters) for t in each) for each in self.subsets]] = np.inf
        picks = []
        for size in np.unique(self.sizes):
            best = np.where(self.sizes == size, costs, np.inf).argmin()
            values = {name: float(own[gains[best].argmax()]) for name, own in shape.values.items()}
            picks.append(Pick(costs[best], self.subsets[best], term, values))
        return picks

    def _polish(self, pick: Pick) -> Pick:
        """Fit a pick's parameters beside its subset, and choose again among those no larger."""
        support = tuple(Entry(self.equation, term) for term in (*pick.others, pick.term))
        fitted = self.table.fit(
            support, self.values | pick.values, {self.equation: 1}, pick.term.smooth
        )
        values = self.values | self.table.prefer_positive(fitted).parameters
        column = self.table.evaluate(pick.term, values)
        own = {name: np.array([values[name]]) for name in pick.values}
        polished = self.by_size(Shape(pick.term, own, column / (np.linalg.norm(column) + 1e-300)))
        return min(each for each in [pick, *polished] if len(each.others) <= len(pick.others))


def _subsets(count: int, kept: tuple[int, ...]) -> list[tuple[int, ...]]:
    """List the `kept` terms, their subsets, those with one more, all terms, and small subsets."""
    dropped = range(len(kept) + 1 if len(kept) <= 8 else 2)
    near = [each for k in dropped for each in itertools.combinations(kept, len(kept) - k)]
    near += [tuple(sorted({*kept, j})) for j in range(count)]
    among = [0, count, min(count, 20), min(count, 10)]  # by size; the first terms are the plainest
    small = [
        each for size, n in enumerate(among) for each in itertools.combinations(range(n), size)
    ]
    return list(dict.fromkeys([*near, tuple(range(count)), *small]))


def _frames(columns: np.ndarray, subsets: list[tuple[int, ...]]) -> list[np.ndarray]:
    """Give each subset's orthonormal basis, with at least one more column that holds zeros."""
    rows = np.vstack(
        [(columns / np.linalg.norm(columns, axis=0).clip(1e-300)).T, np.zeros(len(columns))]
    )
    frames = []
    for _, alike in itertools.groupby(subsets, len):
        chosen = rows[np.array([(*subset, -1) for subset in alike])].mT
        directions, sizes, _ = np.linalg.svd(chosen, full_matrices=False)
        frames += list(directions * (sizes > 1e-12)[:, None])
    return frames
