"""Choosing terms by the likelihood: additions, drops and swaps, each fitted before it is judged.

A support costs −2 ln L / τ + k (ln(N / τ) + 2 ln K), for k unknowns among K candidates and N values
of which τ count as one. That is the extended BIC (Chen and Chen, 2008) of a quasi-likelihood.
For short records the second part grows by N / (N − k − 1) (Hurvich and Tsai, 1989).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from koopdict.equations.refinement.guesses import arguments
from koopdict.equations.refinement.likelihood import Estimate, Fit, Likelihood
from koopdict.equations.refinement.neighbours import Neighbours
from koopdict.equations.refinement.proposals import Proposals
from koopdict.equations.subsets import FORCING, complexity

RIVALRY = 4.0  # in cost; Kass and Raftery (1995) call a lead above 6 strong
_MARGIN = RIVALRY + 2  # a linearised cost is a little off
_REACH = 3  # in prices of a term: what a descent may yet make up
_HOPELESS = 0.5  # in the logarithm of the mean square
_TRIFLE, _OTHER_LAW = 0.02, 0.2  # relative differences of right-hand sides, in the data's box
_REWRITTEN, _BEYOND = 1e-3, 1.0  # terms are one law if they agree so well, so many boxes away
_FAINT = 1e-30
_MOST_FITS, _MOST_GROWING = 200, 60  # counts, not times, so that results repeat
_LOST = 0.125  # of those, the share that may go in vain on solutions that stray: the dearest
_MISSES = 6  # promising supports in a row that turn out no better
_ROUNDS = 25
_LONGEST = 7  # terms in an equation that grows: with more, they form a series for any misfit


class Choice:
    """Remembers every fit under one likelihood, and so knows the best and its rivals."""

    def __init__(self, start: Fit, proposals: Proposals, tick: Callable[[], None]) -> None:
        # A trial that is far stiffer than the start is not worth its time.
        self.likelihood: Likelihood = replace(start.likelihood, most_steps=10 * start.steps + 2000)
        self.allowed, self.pool, self.tick = proposals.allowed, proposals.pool, tick
        self.candidates, self.lost = self.allowed.sum() + proposals.screened, proposals.lost
        self.work, self.most_work = 0, _MOST_GROWING if proposals.grown else _MOST_FITS
        self.longest = _LONGEST if proposals.grown else math.inf
        self.rounds = _ROUNDS if proposals.chooses else 0
        self.fits, self.memory, self.tried = (
            [start.without_slopes()],
            1.0,
            {start.estimate.support.tobytes()},
        )
        terms, clock = self.likelihood.terms, self.likelihood.model.time_name
        grown = np.isin(terms.names(), list(proposals.grown))
        forcing = grown & np.array([clock in each.names for each in terms.formulas])
        self.complexity = complexity(terms.names()) + FORCING * forcing
        self.surcharges = RIVALRY * grown  # so a polynomial wins unless it is clearly worse

    @property
    def is_spent(self) -> bool:
        """Whether the fits and the linearisations have reached their limit."""
        return self.work >= self.most_work

    @property
    def plain_price(self) -> float:
        """Of an unknown that was not picked from among many: that of the plain BIC."""
        count = self.likelihood.share * self.likelihood.counts.sum() / self.memory
        return math.log(max(count, math.e))

    @property
    def price(self) -> float:
        return self.plain_price + 2 * math.log(max(self.candidates, 1))

    def penalty(self, support: np.ndarray) -> float:
        unknowns = self.complexity @ support.sum(1) + len(self.likelihood.learned(support))
        values = self.likelihood.share * self.likelihood.counts.sum()
        bic = self.price * unknowns * values / max(values - unknowns - 1, 1e-3)
        return bic + self.surcharges @ support.sum(1)

    def cost(self, fit: Fit) -> float:
        return fit.deviance / self.memory + self.penalty(fit.estimate.support)

    @property
    def best(self) -> Fit:
        return min(self.fits, key=self.cost)

    @property
    def lost_a_drop(self) -> bool:
        """Whether the best fit less one term was tried, and its solution left the data."""
        best = self.best
        support = best.estimate.support.ravel()
        drops = {(support & (np.arange(support.size) != j)).tobytes() for j in support.nonzero()[0]}
        close = (fit for fit in self.fits if not strays(fit, best))
        return bool((drops & self.tried) - {fit.estimate.support.tobytes() for fit in close})

    def rivals(self) -> list[Fit]:
        """Give the fits with other terms that are about as good as the best, closest first.

        One that swaps a term for two counts as well, if it is another law away from the data.
        """
        best = self.best
        found: dict[bytes, Fit] = {}
        for fit in sorted(self.fits, key=self.cost):
            lead, adds = (
                self.cost(fit) - self.cost(best),
                np.all(fit.estimate.support >= best.estimate.support),
            )
            if adds:  # terms that are trifles, or trim a tolerated misfit, make no other law
                is_rival = (
                    lead < RIVALRY
                    and not np.any(self.likelihood.tolerated)
                    and _difference(best, fit) > _TRIFLE
                )
            else:
                as_close = (
                    fit.deviance - best.deviance < RIVALRY * self.memory and lead < self._reach
                )
                is_rival = (lead < RIVALRY and _difference(best, fit, _BEYOND) > _REWRITTEN) or (
                    as_close and _difference(best, fit) > _OTHER_LAW
                )
            if is_rival and not np.array_equal(fit.estimate.support, best.estimate.support):
                found.setdefault(fit.estimate.support.tobytes(), fit)
        return list(found.values())

    @property
    def _reach(self) -> float:
        return RIVALRY + self.price * np.median(self.complexity) * 1.1

    def attempt(self, estimate: Estimate, rival: Fit | None = None) -> Fit:
        """Fit an estimate; by way of a stronger pull, if its solution strays from the data."""
        self.tick()
        self.work += 1
        likelihood, fit, best = self.likelihood, self.likelihood.evaluate(estimate), self.best
        key = estimate.coefficients.tobytes()
        if strays(fit, best):
            if key in self.lost or len(self.lost) >= _LOST * self.most_work:
                return fit
            self.lost.add(key)
            if not (
                released := likelihood.release(estimate, likelihood.pull, 4, self._is_hopeless)
            ):
                return fit
            estimate = released[-1].estimate
        useless = (
            (self.cost(rival) + self._reach - self.penalty(estimate.support)) * self.memory
            if rival
            else math.inf
        )
        self.fits.append(fit := likelihood.maximise(estimate, 15, useless).without_slopes())
        if not strays(fit, best):
            self.lost.discard(key)
        return fit

    def _is_hopeless(self, fit: Fit) -> bool:
        """Tell whether a fit is far behind the best even with the measurements' help."""
        best = fit.likelihood.evaluate(self.best.estimate)
        return bool(np.log(fit.mean_squares / best.mean_squares).sum() > _HOPELESS)

    def descend(self, fit: Fit, is_main: bool = True, thorough: bool = True) -> None:
        """Move from a fit to better supports while there are any; if `thorough`, fit rivals too."""
        for _ in range(self.rounds if fit.deviance < math.inf else 0):
            neighbours = self.neighbours(fit)
            self.memory = neighbours.memory if is_main else self.memory
            prices = self.prices(fit.estimate)
            better = self._improve(fit, neighbours, neighbours.leaps(prices), 0.0)
            steps = [] if better else neighbours.steps(prices)
            better = better or self._improve(fit, neighbours, steps, _MARGIN * thorough)
            if better is None and thorough:
                swaps = [each for each in steps if np.any(fit.estimate.support & ~each)]
                more = [each for each in swaps if each.sum() > fit.estimate.support.sum()]
                better = self._improve(fit, neighbours, more, self._reach)
            if better is None:
                return
            fit = better

    def neighbours(self, fit: Fit, extra: Sequence[np.ndarray] = ()) -> Neighbours:
        """Linearise along a fit, with the slopes of all terms that are worth one."""
        self.work += 1
        return Neighbours(fit, self.pool(fit.estimate), extra, self.longest)

    def prices(self, estimate: Estimate) -> np.ndarray:
        """Give (terms, equations) prices in −2 ln L. A term pays for new parameters too."""
        dependence = self.likelihood.dependence
        paid = dependence[estimate.support.any(1)].any(0)
        each = self.price * (self.complexity + dependence @ ~paid) + self.surcharges
        return self.memory * each[:, None] * np.ones(estimate.support.shape)

    def promising(
        self,
        support: np.ndarray,
        neighbours: Neighbours,
        supports: Iterable[np.ndarray],
        margin: float,
    ) -> list[Estimate]:
        """Give the estimates that promise a cost within `margin` of that support's, best first."""
        own = neighbours.solve(support)[0] / self.memory + self.penalty(support)
        solved = [neighbours.solve(each) for each in {s.tobytes(): s for s in supports}.values()]
        promises = [
            (left / self.memory + self.penalty(each.support) - own, each) for left, each in solved
        ]
        return [
            each
            for promise, each in sorted(promises, key=lambda pair: pair[0])
            if promise <= margin
        ]

    def _improve(
        self, fit: Fit, neighbours: Neighbours, supports: Iterable[np.ndarray], margin: float
    ) -> Fit | None:
        """Fit the promising supports that are new, until one is better than `fit`."""
        fresh = (each for each in supports if each.tobytes() not in self.tried)
        for estimate in self.promising(fit.estimate.support, neighbours, fresh, margin)[:_MISSES]:
            if self.is_spent:
                break
            self.tried.add(estimate.support.tobytes())
            if self.cost(trial := self.attempt(estimate, fit)) < self.cost(fit):
                return trial
        return None

    def introduce(self, terms: list[int], parameters: np.ndarray, equations: Iterable[int]) -> None:
        """Try terms that the best fit lacks, with these parameters, in place of any others."""
        if self.is_spent:
            return
        best = self.best
        for equation in equations:
            added = np.zeros_like(self.allowed)
            added[terms, equation] = self.allowed[terms, equation]
            # A faint coefficient leaves the solution alone, yet gives the parameters a direction.
            faint = Estimate(
                best.estimate.support | added,
                best.estimate.coefficients + _FAINT * added,
                parameters,
                best.estimate.starts,
            )
            if (fit := self.likelihood.evaluate(faint)).deviance < math.inf:
                neighbours = self.neighbours(fit)
                supports = neighbours.leaps(self.prices(faint))
                for estimate in self.promising(
                    best.estimate.support, neighbours, supports, _MARGIN
                )[:1]:
                    self.restart(replace(estimate, parameters=parameters))

    def restart(self, estimate: Estimate) -> None:
        """Descend from another start too, unless it fits far worse than the best."""
        if self.is_spent:
            return
        best, fit = self.best, self.attempt(estimate)
        if (
            min(self.cost(fit) - self.cost(best), (fit.deviance - best.deviance) / self.memory)
            < _REACH * self.price
        ):
            # The same support may fare otherwise from there.
            tried, self.tried = (
                self.tried,
                {each.estimate.support.tobytes() for each in (best, fit)},
            )
            self.descend(fit, is_main=False, thorough=False)
            if self.cost(self.best) < self.cost(best) - 1:
                self.descend(self.best)
            self.tried |= tried


def strays(fit: Fit, best: Fit) -> bool:
    """Tell whether a solution misses some state by twice as much as the best one, or more."""
    return not np.all(fit.mean_squares < 4 * best.mean_squares)


def _difference(one: Fit, other: Fit, margin: float = 0.0) -> float:
    """Give the largest relative difference of two fits' right-hand sides, around the data's box."""
    own, rng = one.likelihood, np.random.default_rng(0)
    values = arguments(own.model, own.data, one.filtered.states)
    box = {
        name: column.min() + np.ptp(column) * rng.uniform(-margin, 1 + margin, 400)
        for name, column in values.items()
    }
    with np.errstate(all="ignore"):
        first, second = (fit.equations.evaluate(box) for fit in (one, other))
        sizes = [np.nanquantile(np.abs(each), 0.8, axis=0) for each in (first - second, first)]
        return float(np.nan_to_num(sizes[0] / sizes[1]).max())
