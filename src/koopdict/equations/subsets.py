"""The cheapest subset of fixed columns: squared residual plus a price for each column kept."""

import itertools
import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

_EXHAUSTIVE = 3000  # sizes with at most this many subsets are tried in full
FORCING = 2  # more unknowns, as the price of a grown term in time: one can mimic any single orbit
_PASSES = 3
_MANY, _SHORTLIST = 100, 12  # columns, of which only a shortlist is searched; its runners-up
_RIDGE = 1e-14  # keeps every subset's factor invertible


def best_subset(
    columns: np.ndarray, target: np.ndarray, prices: np.ndarray, most: float = math.inf
) -> np.ndarray:
    """Mark at `most` so many of (rows, n) columns to keep, for a (rows,) target and (n,) prices."""
    n = columns.shape[1]
    if n > _MANY:
        few, kept = _shortlist(columns, target, prices), np.zeros(n, bool)
        kept[few] = best_subset(columns[:, few], target, prices[few], most)
        return kept
    norms = np.linalg.norm(columns, axis=0)
    table = np.column_stack([columns / np.where(norms > 0, norms, 1), target])
    table = _triangle(np.vstack([table, _RIDGE * np.eye(n, n + 1), np.zeros(n + 1)]))

    def costs(subsets: np.ndarray) -> np.ndarray:
        with_target = np.column_stack([subsets, np.full(len(subsets), n)])
        factors = _triangle(table[:, with_target].swapaxes(0, 1))
        return factors[:, -1, -1] ** 2 + prices[subsets].sum(1)

    def cheapest(families: list[list[tuple[int, ...]]]) -> tuple[float, tuple[int, ...]]:
        found = []
        for family in (each for each in families if each and len(each[0]) <= most):
            family_costs = costs(np.array(family, dtype=int).reshape(len(family), -1))
            found.append((float(family_costs.min()), family[family_costs.argmin()]))
        return min(found, default=(math.inf, ()))

    def improve(cost: float, kept: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        """Drop, add or swap one column at a time, while that pays."""
        while True:
            move = cheapest([[each] for each in _best_moves(table, kept, prices)])
            if move[0] >= cost * (1 - 1e-9):
                return cost, kept
            cost, kept = move

    best = min(
        improve(*cheapest([[each] for each in _eliminations(table)])), improve(*cheapest([[()]]))
    )
    sizes = [size for size in range(2, len(best[1]) + 1) if math.comb(n, size) <= _EXHAUSTIVE]
    every = [list(itertools.combinations(range(n), size)) for size in sizes]
    return np.isin(np.arange(n), cheapest([[best[1]], *every])[1])


def _shortlist(columns: np.ndarray, target: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Index the columns that orthogonal least squares picks (Chen, Billings and Luo, 1989).

    Each pick updates the others' products, so no factor is computed anew. Columns that later
    picks made needless are dropped, and the picking goes on, which undoes its early mistakes.
    """
    whole = np.einsum("ij,ij->j", columns, columns)
    kept: list[int] = []
    for _ in range(_PASSES):
        basis = np.linalg.qr(columns[:, kept]).Q
        residual, before = target - basis @ (basis.T @ target), kept
        sizes, picked = whole - np.square(basis.T @ columns).sum(0), list(kept)
        while len(picked) < _MANY - _SHORTLIST:
            gains = (residual @ columns) ** 2 / np.maximum(sizes, 1e-13 * whole + 1e-300) / prices
            gains[picked] = -1
            if gains.max() < 0.5:
                break
            picked.append(int(gains.argmax()))
            direction = columns[:, picked[-1]]
            for _ in range(2):  # once leaves rounding errors
                direction = direction - basis @ (basis.T @ direction)
            direction /= np.linalg.norm(direction) or 1
            basis, residual = (
                np.column_stack([basis, direction]),
                residual - direction * (direction @ residual),
            )
            sizes = sizes - (direction @ columns) ** 2
        table = _triangle(np.column_stack([columns[:, picked] / np.sqrt(whole[picked]), target]))
        table = _triangle(np.vstack([table, _RIDGE * np.eye(len(picked) + 1)]))
        costs = {
            each: _triangle(table[:, [*each, -1]])[-1, -1] ** 2 + prices[picked][list(each)].sum()
            for each in _eliminations(table)
        }
        kept = [picked[j] for j in min(costs, key=costs.__getitem__)]
        if set(kept) == set(before):
            break
    others = [j for j in [*picked, *np.argsort(-gains).tolist()] if j not in kept]
    return np.array([*kept, *dict.fromkeys(others)][: len(kept) + _SHORTLIST])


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


def _best_moves(
    table: np.ndarray, kept: tuple[int, ...], prices: np.ndarray
) -> list[tuple[int, ...]]:
    """Give the best addition, drop and swap, from one factor of the kept columns.

    Dropping a column frees the one direction that the other kept ones do not span.
    """
    basis, triangle = np.linalg.qr(table[:, list(kept)])
    inner = basis.T @ table
    rest = table - basis @ inner
    directions = solve_triangular(triangle, np.eye(len(kept)), check_finite=False)
    freed = directions @ inner / np.linalg.norm(directions, axis=1, keepdims=True)
    freed = np.vstack([freed, np.zeros(table.shape[1])])  # the last row drops nothing
    products = rest[:, -1] @ rest[:, :-1] + freed[:, -1:] * freed[:, :-1]
    sizes = np.square(rest[:, :-1]).sum(0) + np.square(freed[:, :-1])
    gains = products**2 / np.maximum(sizes, 1e-300) - prices
    gains[:, list(kept)] = -np.inf
    savings = prices[list(kept)] - np.square(freed[:-1, -1])
    drops = [int(savings.argmax())] if kept else []
    moves = [kept[:i] + kept[i + 1 :] for i in drops]
    if len(kept) < len(prices):
        swaps = [int((savings + gains[:-1].max(1)).argmax())] if kept else []
        moves += [(*kept[:i], *kept[i + 1 :], int(gains[i].argmax())) for i in [*swaps, len(kept)]]
    return moves


def _triangle(columns: np.ndarray) -> Any:
    return np.linalg.qr(columns, mode="r")


def complexity(names: list[str]) -> np.ndarray:
    """Give each term a factor for its price: of two that fit alike, the shorter to write wins."""
    lengths = np.array([len(name) for name in names])
    return 1 + 0.1 * lengths / (10 + lengths)
