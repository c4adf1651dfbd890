"""The cheapest subset of fixed columns: squared residual plus a price for each column kept."""

import itertools
import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

_EXHAUSTIVE = 3000  # sizes with at most this many subsets are tried in full
_RIDGE = 1e-14  # keeps every subset's factor invertible


def best_subset(columns: np.ndarray, target: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Mark which of (rows, n) columns to keep, for a (rows,) target and (n,) prices."""
    n = columns.shape[1]
    norms = np.linalg.norm(columns, axis=0)
    table = np.column_stack([columns / np.where(norms > 0, norms, 1), target])
    table = _triangle(np.vstack([table, _RIDGE * np.eye(n, n + 1), np.zeros(n + 1)]))

    def costs(subsets: np.ndarray) -> np.ndarray:
        with_target = np.column_stack([subsets, np.full(len(subsets), n)])
        factors = _triangle(table[:, with_target].swapaxes(0, 1))
        return factors[:, -1, -1] ** 2 + prices[subsets].sum(1)

    def cheapest(families: list[list[tuple[int, ...]]]) -> tuple[float, tuple[int, ...]]:
        found = []
        for family in filter(None, families):
            family_costs = costs(np.array(family, dtype=int).reshape(len(family), -1))
            found.append((float(family_costs.min()), family[family_costs.argmin()]))
        return min(found)

    def improve(cost: float, kept: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        """Drop, add or swap one column at a time, while that pays."""
        while True:
            smaller = [kept[:i] + kept[i + 1 :] for i in range(len(kept))]
            swapped = [_best_addition(table, each, prices) for each in smaller]
            move = cheapest([smaller, swapped, [_best_addition(table, kept, prices)]])
            if move[0] >= cost * (1 - 1e-9):
                return cost, kept
            cost, kept = move

    best = min(
        improve(*cheapest([[each] for each in _eliminations(table)])), improve(*cheapest([[()]]))
    )
    sizes = [size for size in range(2, len(best[1]) + 1) if math.comb(n, size) <= _EXHAUSTIVE]
    every = [list(itertools.combinations(range(n), size)) for size in sizes]
    return np.isin(np.arange(n), cheapest([[best[1]], *every])[1])


def _eliminations(table: np.ndarray) -> list[tuple[int, ...]]:
    """Drop the least useful column again and again, and list the subsets on the way."""
    kept = list(range(table.shape[1] - 1))
    path: list[tuple[int, ...]] = [()]
    while kept:
        path.append(tuple(kept))
        inverse = solve_triangular(table[:-1, :-1], np.eye(len(kept)), check_finite=False)
        weakest = np.argmin((inverse @ table[:-1, -1]) ** 2 / np.square(inverse).sum(1))
        del kept[weakest]
        table = _triangle(np.delete(table, weakest, axis=1))
    return path


def _best_addition(table: np.ndarray, kept: tuple[int, ...], prices: np.ndarray) -> tuple[int, ...]:
    basis = np.linalg.qr(table[:, list(kept)]).Q
    rest = table - basis @ (basis.T @ table)
    sizes = np.square(rest[:, :-1]).sum(0)
    profits = (rest[:, -1] @ rest[:, :-1]) ** 2 / np.maximum(sizes, 1e-300) - prices
    profits[list(kept)] = -np.inf
    return (*kept, int(profits.argmax())) if len(kept) < len(prices) else kept


def _triangle(columns: np.ndarray) -> Any:
    return np.linalg.qr(columns, mode="r")


def complexity(names: list[str]) -> np.ndarray:
    """Give each term a factor for its price: of two that fit alike, the shorter to write wins."""
    lengths = np.array([len(name) for name in names])
    return 1 + 0.1 * lengths / (10 + lengths)
