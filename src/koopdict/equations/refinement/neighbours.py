"""Other supports than a fit's, ranked by the likelihood as it is linearised along that fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopdict.equations.refinement.likelihood import Estimate, Fit
from koopdict.equations.refinement.noise import memory
from koopdict.equations.subsets import best_subset
from koopdict.numerics.least_squares import span

_JOINT = 100  # terms, up to which all equations are also chosen at once
_WEAKEST = 16  # terms, for each of which a step looks for a way to do without it


class Neighbours:
    """One pass gives the slopes of a whole (terms, equations) `pool`; then subsets cost little."""

    def __init__(
        self, fit: Fit, pool: np.ndarray, extra: Sequence[np.ndarray] = (), longest: float = np.inf
    ) -> None:
        """`extra` are (samples, states) slopes of unknowns that every support has.

        No equation gets more terms than `longest`, unless the fit's has them already.
        """
        self.extras, self.longest = len(extra), np.maximum(fit.estimate.support.sum(0), longest)
        likelihood, self.estimate = fit.likelihood, fit.estimate
        self.likelihood, self.pool = likelihood, pool | fit.estimate.support
        wide = likelihood.evaluate(self.estimate, self.pool)
        self.linear = likelihood.linearise(wide, extra=extra)
        # The noise is what the whole pool leaves, which may be far less than the fit's residual.
        triangle, seen = self.linear.triangle, likelihood.seen
        basis, to_unknowns = span(triangle[:, :-1])
        left = np.r_[-to_unknowns @ (basis.T @ triangle[:, -1]), 1] @ self.linear.table
        left = left.reshape(seen.shape)
        freedom = max(likelihood.share - basis.shape[1] / seen.sum(), likelihood.share / 2)
        shares = np.square(left).sum(0) / (likelihood.counts * freedom)
        squares = np.minimum(shares * fit.mean_squares + likelihood.least_squares, fit.mean_squares)
        if np.ptp(np.log(squares / fit.mean_squares)) > 0.3:
            self.linear = likelihood.linearise(wide, squares, extra)
            self.triangle = self.linear.triangle
        else:
            self.triangle = triangle * np.sqrt(np.mean(fit.mean_squares / squares))
        self.memory = memory(likelihood.data, np.where(seen, left, np.nan))
        self.size = int(self.pool.sum())
        self.target = (
            self.triangle[:, -1]
            + self.triangle[:, : self.size] @ self.estimate.coefficients[self.pool]
        )

    def _columns(self, support: np.ndarray) -> np.ndarray:
        """Mark a support's unknowns: its coefficients, and those parameters that stay in use."""
        learned = self.likelihood.learned
        return np.r_[
            support[self.pool],
            np.isin(learned(self.estimate.support), learned(support)),
            np.ones(self.extras, bool),
        ]

    def _solve(self, support: np.ndarray) -> tuple[float, np.ndarray]:
        """Give a support's squared residual, and the change of all unknowns that leaves it."""
        columns = self._columns(support)
        basis, to_unknowns = span(self.triangle[:, :-1][:, columns])
        change = np.zeros(len(columns))
        change[columns] = to_unknowns @ (basis.T @ self.target)
        change[: self.size] -= self.estimate.coefficients[self.pool]
        return float(np.square(self.target - basis @ (basis.T @ self.target)).sum()), change

    def solve(self, support: np.ndarray) -> tuple[float, Estimate]:
        """Give a support's squared residual, and the estimate that leaves it."""
        left, change = self._solve(support)
        moved = self.likelihood.moved(self.estimate, self.linear, change, self.pool)
        return left, replace(moved, support=support, coefficients=moved.coefficients * support)

    def factors(self, support: np.ndarray) -> np.ndarray:
        """Give the factors of the extra slopes that go with a support."""
        return self._solve(support)[1][-self.extras :]

    def _best(self, options: np.ndarray, held: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Choose among the (terms, equations) options, beside the terms that are held."""
        # A term with parameters brings their slopes along, so it stays unless it is banned.
        held = held | options & self.estimate.support & np.any(
            self.likelihood.dependence, axis=1, keepdims=True
        )
        options, columns = options & ~held, self._columns(held)
        basis = span(self.triangle[:, :-1][:, columns])[0]
        table = np.column_stack([self.triangle[:, : self.size][:, options[self.pool]], self.target])
        table -= basis @ (basis.T @ table)
        chosen = held.copy()
        if options.any():
            most = (self.longest - held.sum(0)).clip(0)[options.any(0)].sum()
            chosen[options] = best_subset(table[:, :-1], table[:, -1], prices[options], most)
        return chosen

    def _anew(
        self,
        support: np.ndarray,
        equation: int,
        prices: np.ndarray,
        banned: np.ndarray | bool = False,
    ) -> np.ndarray:
        own = np.arange(support.shape[1]) == equation
        return self._best(self.pool & own & ~np.asarray(banned), support & ~own, prices)

    def leaps(self, prices: np.ndarray) -> list[np.ndarray]:
        """Give the best supports for (terms, equations) prices: of all, and by equation."""
        support, equations = self.estimate.support, range(self.pool.shape[1])
        found = [self._anew(support, equation, prices) for equation in equations]
        starts = [np.column_stack([found[e][:, e] for e in equations])]
        if len(equations) > 1 and self.size <= _JOINT:
            starts.append(self._best(self.pool, support & False, prices))
        for each in starts if len(equations) > 1 else ():
            for equation in equations:
                each = self._anew(each, equation, prices)
            found.append(each)
        return found

    def steps(self, prices: np.ndarray) -> list[np.ndarray]:
        """Give the best additions, and for each term the best ways to do without it."""
        support = self.estimate.support
        found, own = self._additions(support, support, prices, 3), self._solve(support)[0]
        places = np.arange(support.size).reshape(support.shape)
        bans = [places == place for place in places[support]]
        losses = np.array([self._solve(self.pool & ~banned)[0] - own for banned in bans])
        needed = 2 * prices.max() + prices[support].sum() / 2  # a term that is worth more stays
        weakest = np.sort(np.argsort(losses)[:_WEAKEST])
        for banned in (bans[k] for k in weakest if losses[k] < needed):
            found += [support & ~banned, *self._additions(support & ~banned, support, prices, 2)]
            found.append(self._anew(support, int(banned.any(0).argmax()), prices, banned))
        return found

    def _additions(
        self, support: np.ndarray, banned: np.ndarray, prices: np.ndarray, count: int
    ) -> list[np.ndarray]:
        basis, terms = (
            span(self.triangle[:, :-1][:, self._columns(support)])[0],
            self.triangle[:, : self.size],
        )
        novel = terms - basis @ (basis.T @ terms)
        sizes = np.square(novel).sum(0) + 1e-20 * np.square(terms).sum(0) + 1e-300
        banned = banned | (support.sum(0) >= self.longest)
        profits = np.where(
            banned[self.pool], -np.inf, (self.target @ novel) ** 2 / sizes - prices[self.pool]
        )
        best = [k for k in np.argsort(-profits)[:count] if profits[k] > -np.inf]
        places = np.flatnonzero(self.pool)[best]
        return [
            support | (np.arange(support.size) == place).reshape(support.shape) for place in places
        ]
