"""Cheap subsets of a linear least-squares problem: the squared residual plus a price for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

Subset = frozenset[int]
LARGE = 200  # columns, beyond which a factor of them all is too slow to be of help
_RIDGE = 1e-13  # keeps every subset's factor invertible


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
        columns = columns / np.where(norms > 0, norms, np.inf)
        self.table = np.column_stack([columns, np.zeros(len(target)), target])
        self.prices, self.leaders = prices, np.cumsum([0, *widths], dtype=int)[:-1]
        # (groups, widest): their columns, filled up with the column of zeros.
        offsets = np.arange(max(widths, default=1))
        self.is_member = offsets < np.array(widths)[:, None]
        self.members = np.where(self.is_member, self.leaders[:, None] + offsets, -2)
        self.is_plain = len(offsets) == 1  # no group has slopes
        self._factors: dict[Subset, tuple[np.ndarray, np.ndarray, float]] = {}
        self._changes: dict[Subset, np.ndarray] = {}

    def squares(self, subset: Subset) -> float:
        """Give the squared residual that a subset leaves."""
        return self._factor(subset)[2]

    def cost(self, subset: Subset) -> float:
        return self.squares(subset) + self.prices[list(subset)].sum()

    def contenders(self, present: Subset, reach: float | None) -> set[Subset]:
        """Give the cheapest subset that is found, and those that come nearest to it.

        The steps from the present one are among them. So are its best additions, and for each of
        its groups the best way to do without it, if there is a `reach` by which they may trail.
        """
        if not len(self.prices):
            return set()
        starts, losses = [frozenset[int]()], np.full(len(self.prices), np.inf)
        if self.table.shape[1] <= LARGE:
            survivors, losses = self._eliminate()
            starts.append(survivors)
        found = {*self.descent(present), *(self.descent(start)[-1] for start in starts)}
        if reach is None:
            return found
        best = min(found, key=self.cost)
        # A group without which even all the others fit worse than this is in every contender.
        needed = self.prices[list(best)].sum() + reach
        for group in (each for each in best if losses[each] < needed):
            found |= {best - {group}, self.descent(best - {group}, banned=group)[-1]}
            found.add(best - {group} | {self._additions(best - {group}, banned=group)[0]})
        return found | {best | {group} for group in self._additions(best)[:2]}

    def descent(self, subset: Subset, banned: int | None = None) -> list[Subset]:
        """Add, drop or swap one group at a time while that pays, and list the subsets passed."""
        path = []
        while True:
            path.append(subset)
            kept, changes = sorted(subset), self._changes_of(subset, banned)
            out, into = np.unravel_index(changes.argmin(), changes.shape)
            dropped, added = set(kept[out : out + 1]), {int(into)} - {len(self.prices)}
            moved = (subset - dropped) | added
            if not (changes[out, into] < 0 and self.cost(moved) < self.cost(subset) * (1 - 1e-9)):
                return path
            subset = moved

    def _additions(self, subset: Subset, banned: int | None = None) -> list[int]:
        return self._changes_of(subset, banned)[-1, :-1].argsort().tolist()

    def _changes_of(self, subset: Subset, banned: int | None) -> np.ndarray:
        if subset not in self._changes:
            self._changes[subset] = self._exchange(subset)
        changes = self._changes[subset].copy()
        changes[:, [*subset, *([] if banned is None else [banned])]] = np.inf
        return changes

    def _factor(self, subset: Subset) -> tuple[np.ndarray, np.ndarray, float]:
        """Give Q and R of a subset's columns, and the squared residual."""
        if subset not in self._factors:
            kept, target = sorted(subset), self.table[:, -1]
            columns = self.table[:, self.members[kept][self.is_member[kept]]]
            basis, triangle = np.linalg.qr(np.vstack([columns, _RIDGE * np.eye(columns.shape[1])]))
            basis = basis[: len(target)]
            residual = target - basis @ (target @ basis)
            self._factors[subset] = basis, triangle, residual @ residual
        return self._factors[subset]

    def _exchange(self, subset: Subset) -> np.ndarray:
        """Give the (kept + 1, groups + 1) change of cost for dropping one group and adding one.

        The last row drops nothing, and the last column adds nothing. Dropping a group frees the
        directions that the other kept ones do not span, which are its rows of R⁻¹.
        """
        kept, (basis, triangle, _) = sorted(subset), self._factor(subset)
        inner = basis.T @ self.table
        duals = np.zeros((len(kept) + 1, self.members.shape[1], len(triangle)))
        duals[:-1][self.is_member[kept]] = np.linalg.inv(triangle)
        for j in range(duals.shape[1]):  # Gram–Schmidt within each group
            duals[:, j, None] -= (duals[:, j, None] @ duals[:, :j].mT) @ duals[:, :j]
            duals[:, j] /= np.linalg.norm(duals[:, j], axis=1, keepdims=True) + 1e-300
        rest, freed = self.table - basis @ inner, duals @ inner
        products = self._products(rest[None]) + self._products(freed)
        gains, floors = np.zeros(products.shape[2:]), 1e-12 * products.diagonal().T + 1e-24
        for j in range(self.members.shape[1]):  # Gaussian elimination within each group
            ratios = products[j] / (products[j, j].clip(0) + floors[j].T)
            gains += ratios[-1] * products[j, -1]
            products = products - ratios[:-1, None] * products[j]
        gains *= 1 - 1e-12  # rounding must not make a swap of twins look like a gain
        drops = np.square(freed[..., -1]).sum(1) - np.append(self.prices[kept], 0)
        return drops[:, None] + np.column_stack([self.prices - gains, np.zeros(len(drops))])

    def _products(self, tables: np.ndarray) -> np.ndarray:
        """Take (k, rows, columns) to the (widest, widest + 1, k, groups) inner products.

        They are those of each group's columns with each other, and with the target.
        """
        grouped = tables[..., None, :-2] if self.is_plain else tables[..., self.members.T]
        with_target = np.einsum("krag,kr->akg", grouped, tables[..., -1])[:, None]
        return np.hstack([np.einsum("krag,krbg->abkg", grouped, grouped), with_target])

    def _eliminate(self) -> tuple[Subset, np.ndarray]:
        """Drop the least useful term again and again, and give the cheapest subset on the way.

        Also gives the (groups,) losses of dropping each term from all of them.
        """
        count, table = len(self.leaders), self.table[:, [*self.leaders, -1]]
        table = _triangle(np.vstack([table, 1e3 * _RIDGE * np.eye(count, count + 1)]))
        duals, target = solve_triangular(table[:count, :-1], np.eye(count)), table[:count, -1]
        order: list[int] = []
        first = (duals @ target) ** 2 / np.square(duals).sum(1)
        for _ in range(count):
            losses = (duals @ target) ** 2 / (np.square(duals).sum(1) + 1e-300) / self.prices
            losses[order] = np.inf
            order.append(int(losses.argmin()))
            direction = duals[order[-1]] / np.linalg.norm(duals[order[-1]])
            duals = duals - np.outer(duals @ direction, direction)
        order.reverse()
        gains = np.square(_triangle(table[:, [*order, -1]])[:count, -1])
        costs = np.cumsum(np.append(gains - self.prices[order], 0)[::-1])[::-1]
        # The slopes of other terms may stand in for one, which these losses do not show.
        return frozenset(order[: costs.argmin()]), first * self.is_plain


def _triangle(columns: np.ndarray) -> Any:
    return np.linalg.qr(columns, mode="r")
