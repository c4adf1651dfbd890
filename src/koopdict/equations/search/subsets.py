"""Subset selection in linear least squares: the squared residual plus a price for each term."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from koopdict.numerics.threads import cached_property

Subset = frozenset[int]
LARGE = 200  # columns, beyond which a factor of them all is too slow to be of help

_RIDGE = 1e-13  # keeps the triangular factor of any unit columns invertible
_ELIMINATION_RIDGE = 1e3 * _RIDGE  # larger, since that factor's inverse is updated many times
_LEAST_GAIN = 1e-9  # of the cost: less may be rounding, and a descent would go in circles
_ROUNDING = 1e-12  # of a squared norm, after a projection
_TINY = 1e-300
_ZEROS, _TARGET = -2, -1  # the last two columns of the table


class _Factor(NamedTuple):
    """The QR decomposition of a subset's columns, and the squared residual that they leave."""

    basis: np.ndarray  # (rows, columns)
    triangle: np.ndarray  # (columns, columns)
    squares: float


class Subsets:
    """Chooses among groups of columns: each is a term, followed by its slopes in its parameters.

    Args:
        columns: (rows, columns), group by group.
        widths: the number of columns in each group.
        target: (rows,).
        prices: (groups,).
    """

    def __init__(
        self, columns: np.ndarray, widths: Sequence[int], target: np.ndarray, prices: np.ndarray
    ) -> None:
        norms = np.linalg.norm(columns, axis=0)
        unit_columns = columns / np.where(norms > 0, norms, np.inf)
        self.table = np.column_stack([unit_columns, np.zeros(len(target)), target])
        self.prices = prices
        self.first_columns = np.cumsum([0, *widths], dtype=int)[:-1]
        self.widest = max(widths, default=1)
        # (groups, widest): the columns of each group, padded with the column of zeros.
        offsets = np.arange(self.widest)
        self.is_member = offsets < np.array(widths)[:, None]
        self.members = np.where(self.is_member, self.first_columns[:, None] + offsets, _ZEROS)
        self._factors: dict[Subset, _Factor] = {}
        self._exchanges: dict[Subset, np.ndarray] = {}

    def squares(self, subset: Subset) -> float:
        """Give the squared residual that a subset leaves."""
        return self._factor(subset).squares

    def cost(self, subset: Subset) -> float:
        return self.squares(subset) + self.prices[list(subset)].sum()

    def contenders(
        self,
        present: Subset,
        reach: float | None,
        stand_ins: Callable[[int], Subset] = lambda _: frozenset(),
    ) -> set[Subset]:
        """Give the cheapest subset that is found, and those that come nearest to it.

        Descents start from the present subset, from nothing, and from what backward elimination
        leaves. All steps of the first are contenders. If there is a `reach` by which they may
        trail, so are the best subset's two best additions, and its ways to do without each group.
        One such way begins with all the group's `stand_ins`, which may replace it only together.
        """
        if not len(self.prices):
            return set()
        starts = [frozenset[int]()]
        losses = np.full(len(self.prices), np.inf)
        if self.table.shape[1] <= LARGE:
            survivors, losses = self._backward_elimination
            starts.append(survivors)
        found = {*self.descent(present), *(self.descent(start)[-1] for start in starts)}
        if reach is None:
            return found

        best = min(found, key=self.cost)
        # A group without which even all the others fit worse than this is in every contender.
        indispensable = self.prices[list(best)].sum() + reach
        for group in best:
            if losses[group] < indispensable:
                rest = best - {group}
                found |= {rest, self.descent(rest, banned=group)[-1]}
                found.add(self.descent((rest | stand_ins(group)) - {group}, banned=group)[-1])
                substitute = self._best_additions(rest, banned=group)[0]
                found.add(rest | {substitute})
        return found | {best | {group} for group in self._best_additions(best)[:2]}

    def descent(self, subset: Subset, banned: int | None = None) -> list[Subset]:
        """Add, drop or swap one group at a time while that pays, and list the subsets passed."""
        path = [subset]
        while True:
            changes = self._allowed_exchanges(subset, banned)
            out, into = np.unravel_index(changes.argmin(), changes.shape)
            dropped = {sorted(subset)[out]} if out < len(subset) else set()
            added = {int(into)} if into < len(self.prices) else set()
            moved = (subset - dropped) | added
            is_promising = changes[out, into] < 0
            if not (is_promising and self.cost(moved) < self.cost(subset) * (1 - _LEAST_GAIN)):
                return path
            subset = moved
            path.append(subset)

    def _best_additions(self, subset: Subset, banned: int | None = None) -> list[int]:
        """Rank the groups by the change of cost for adding each."""
        return self._allowed_exchanges(subset, banned)[-1, :-1].argsort().tolist()

    def _allowed_exchanges(self, subset: Subset, banned: int | None) -> np.ndarray:
        """As `_changes_by_exchange`, but infinite for adding a group that is kept or banned."""
        if subset not in self._exchanges:
            self._exchanges[subset] = self._changes_by_exchange(subset)
        changes = self._exchanges[subset].copy()
        changes[:, list(subset)] = np.inf
        if banned is not None:
            changes[:, banned] = np.inf
        return changes

    def _factor(self, subset: Subset) -> _Factor:
        if subset not in self._factors:
            kept = sorted(subset)
            columns = self.table[:, self.members[kept][self.is_member[kept]]]
            target = self.table[:, _TARGET]
            basis, triangle = np.linalg.qr(np.vstack([columns, _RIDGE * np.eye(columns.shape[1])]))
            basis = basis[: len(target)]
            residual = target - basis @ (target @ basis)
            self._factors[subset] = _Factor(basis, triangle, residual @ residual)
        return self._factors[subset]

    def _changes_by_exchange(self, subset: Subset) -> np.ndarray:
        """Give the (kept + 1, groups + 1) change of cost for dropping one group and adding one.

        The last row drops nothing, and the last column adds nothing. All come from one factor:
        with a group dropped, the residual of any column is its residual beside the whole subset,
        plus its part along the directions that only this group spanned. Those two parts are
        orthogonal, so their inner products add up. The target's freed part is the loss.
        """
        kept = sorted(subset)
        basis, triangle, _ = self._factor(subset)
        coordinates = basis.T @ self.table
        residuals = self.table - basis @ coordinates  # (rows, columns)
        freed = self._sole_directions(kept, triangle) @ coordinates  # (kept + 1, widest, columns)
        products = self._group_products(residuals[None]) + self._group_products(freed)
        gains = _gains_of_groups(products)  # (kept + 1, groups)

        losses = np.square(freed[..., _TARGET]).sum(1)
        by_dropping = losses - np.append(self.prices[kept], 0)
        by_adding = np.column_stack([self.prices - gains, np.zeros(len(losses))])
        return by_dropping[:, None] + by_adding

    def _sole_directions(self, kept: list[int], triangle: np.ndarray) -> np.ndarray:
        """Give (kept + 1, widest, rank) orthonormal directions that only each kept group spans.

        A row of R⁻¹ is orthogonal to every column of R but its own. The last group is empty.
        """
        directions = np.zeros((len(kept) + 1, self.widest, len(triangle)))
        directions[:-1][self.is_member[kept]] = np.linalg.inv(triangle)
        for j in range(self.widest):  # Gram–Schmidt within each group
            earlier = directions[:, :j]
            directions[:, j, None] -= (directions[:, j, None] @ earlier.mT) @ earlier
            directions[:, j] /= np.linalg.norm(directions[:, j], axis=1, keepdims=True) + _TINY
        return directions

    def _group_products(self, tables: np.ndarray) -> np.ndarray:
        """Take (k, rows, columns) to the (widest, widest + 1, k, groups) normal equations.

        They hold the inner products of a group's columns with each other, and with the target.
        """
        has_slopes = self.widest > 1  # without them, a view will do in place of a copy
        grouped = tables[..., self.members.T] if has_slopes else tables[..., None, :_ZEROS]
        with_each_other = np.einsum("krag,krbg->abkg", grouped, grouped)
        with_target = np.einsum("krag,kr->akg", grouped, tables[..., _TARGET])
        return np.hstack([with_each_other, with_target[:, None]])

    @cached_property
    def _backward_elimination(self) -> tuple[Subset, np.ndarray]:
        """Drop the least useful term again and again, and give the cheapest subset on the way.

        Also gives the (groups,) losses of dropping each term from all of them. Slopes are ignored.
        """
        count = len(self.prices)
        terms_and_target = self.table[:, [*self.first_columns, _TARGET]]
        ridge = _ELIMINATION_RIDGE * np.eye(count, count + 1)
        triangle = _triangle(np.vstack([terms_and_target, ridge]))
        inverse = solve_triangular(triangle[:count, :-1], np.eye(count))
        target = triangle[:count, -1]

        order = _by_falling_usefulness(inverse, target, self.prices)
        gains = np.square(_triangle(triangle[:, [*order, -1]])[:count, -1])
        # To keep only the first k costs what all later terms would gain beyond their prices.
        net_gains = np.append(gains - self.prices[order], 0)
        costs = np.cumsum(net_gains[::-1])[::-1]
        survivors = frozenset(order[: costs.argmin()])
        if self.widest > 1:  # the slopes of other terms may stand in for one, at no loss
            return survivors, np.zeros(count)
        return survivors, _losses(inverse, target)


def _gains_of_groups(products: np.ndarray) -> np.ndarray:
    """Give the (k, groups) squares that each group explains, by Gaussian elimination within it.

    `products` are the (widest, widest + 1, k, groups) normal equations.
    """
    gains = np.zeros(products.shape[2:])
    for j, squared_norm in enumerate(np.moveaxis(products.diagonal(), -1, 0)):
        floor = _ROUNDING * squared_norm + _ROUNDING**2
        ratios = products[j] / (products[j, j].clip(0) + floor)
        gains += ratios[-1] * products[j, -1]
        products = products - ratios[:-1, None] * products[j]
    return gains * (1 - _ROUNDING)  # rounding must not make a swap of twins look like a gain


def _losses(inverse: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Give the rise of the squared residual as each term is dropped, from the rows of R⁻¹."""
    return (inverse @ target) ** 2 / (np.square(inverse).sum(1) + _TINY)


def _by_falling_usefulness(
    inverse: np.ndarray, target: np.ndarray, prices: np.ndarray
) -> list[int]:
    """Order terms by how long they survive, when the least loss for its price is always dropped.

    To drop a term is to project its row of R⁻¹ out of the other rows.
    """
    dropped: list[int] = []
    for _ in prices:
        usefulness = _losses(inverse, target) / prices
        usefulness[dropped] = np.inf
        term = int(usefulness.argmin())
        direction = inverse[term] / np.linalg.norm(inverse[term])
        inverse = inverse - np.outer(inverse @ direction, direction)
        dropped.append(term)
    return dropped[::-1]


def _triangle(columns: np.ndarray) -> Any:
    return np.linalg.qr(columns, mode="r")
