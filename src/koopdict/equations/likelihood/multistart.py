"""The global search for any fit's numbers: local fits from many guesses, until they agree."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from koopdict.equations.likelihood.annealing import anneal, least_aided
from koopdict.equations.likelihood.budget import Budget, charge
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.maximiser import AnyFit, maximise
from koopdict.training.curves import report_lowest
from koopdict.training.progress_bar import tick

_DRAWS, _STARTS, _FINISHED = 48, 8, 3  # in a round: looked at, fitted briefly, and fitted in full
_AGREEING = 4  # fits from independent draws that must reach the best optimum
_SAME = 0.3  # in the deviance, where 4 would be significant
_NEGATIVE = 2.0  # in the deviance: people write a law so that its constants are positive
_NO_WORSE = 0.05  # in the deviance
_MOST_SWAPS = 20


class Guesser(Protocol):
    """Draws starting points. Later rounds may be bolder."""

    def draw(self, round_number: int) -> Fit:
        """Give a point that owes nothing to the fits so far."""

    def hop(self, best: Fit, round_number: int) -> Fit:
        """Give the best point so far, with a few of its numbers drawn again."""


class Multistart:
    """Keeps the optima that were reached, with the best first.

    All its fits share one `Budget`. Once that is spent, the best optimum so far stands.

    Args:
        constants: the names that people expect to be positive.
        per_run: those of them that each run has of its own.
    """

    def __init__(self, constants: Collection[str] = (), per_run: Sequence[str] = ()) -> None:
        self.constants, self.per_run = constants, per_run
        self.optima: list[Fit] = []
        self.n_starts = 0
        self._from_draws: list[Fit] = []
        self._budget: Budget | None = None  # sized by the first guess

    def explore(self, guesses: Sequence[Fit], gains: Sequence[float], kept: int = 4) -> list[Fit]:
        """Fit guesses briefly under each gain, and the best few in full. Those are given."""
        most = _most_steps(guesses[0])
        budget = self._budget_for(guesses[0])

        def briefly(guess: Fit, _: Budget) -> Fit:
            return maximise(guess, 8)

        def in_full(fit: Fit, _: Budget) -> list[Fit]:
            return _finished(fit.under(most_steps=max(most, 10 * fit.steps)))

        found: list[Fit] = []
        for gain in gains:
            firsts = [guess.under(gain=gain, most_steps=most) for guess in guesses]
            brief = budget.shared(briefly, firsts, firsts[0].is_heavy)
            brief.sort(key=lambda each: each.deviance)
            # The most promising guess is taken all the way, even if the budget is spent.
            promising = brief[: 1 if budget.is_spent else kept]
            for optima in budget.shared(in_full, promising, brief[0].is_heavy):
                found += optima
        self.n_starts += len(guesses)
        self._keep(found)
        return found

    def run(self, guesser: Guesser, gains: Sequence[float], rounds: int) -> None:
        """Explore rounds of draws, under the gains in turn, until enough of them agree."""
        for number, gain in zip(range(rounds), itertools.cycle(gains)):
            if self.is_spent:
                return
            tick("Starts for the constants")
            draws = [guesser.draw(number) for _ in range(_DRAWS)]
            draws = self._by_first_deviance(draws, gain)
            self._from_draws += self.explore(draws[:_STARTS], [gain], _FINISHED)
            if self.optima and number > 0 and not self.is_spent:
                hops = [guesser.hop(self.optima[0], number) for _ in range(_STARTS)]
                self.explore(hops, [gain], _FINISHED)
                if self.has_converged:
                    return

    @property
    def n_agreeing(self) -> int:
        """How many independent draws have led to the best optimum."""
        lowest = self._cost(self.optima[0])
        return sum(self._cost(each) < lowest + _SAME for each in self._from_draws)

    @property
    def has_converged(self) -> bool:
        return self.n_agreeing >= _AGREEING

    @property
    def is_spent(self) -> bool:
        """Whether the search has done all the work that it may."""
        return self._budget is not None and self._budget.is_spent

    @property
    def is_doubtful(self) -> bool:
        """Whether a `run` may well have missed a better optimum."""
        return self.n_agreeing == 0 or (self.is_spent and not self.has_converged)

    def _budget_for(self, guess: Fit) -> Budget:
        if self._budget is None:
            self._budget = Budget(guess)
        return self._budget

    def _by_first_deviance(self, draws: list[Fit], gain: float) -> list[Fit]:
        def deviance(fit: Fit, _: Budget) -> float:
            charge(fit)
            return fit.deviance

        fits = [draw.under(gain=gain, most_steps=_most_steps(draw)) for draw in draws]
        deviances = self._budget_for(draws[0]).shared(deviance, fits, fits[0].is_heavy)
        return [draws[place] for place in np.argsort(deviances, kind="stable")]

    def _keep(self, fits: list[Fit]) -> None:
        # Fits that follow the measurements come first, and then those that need no help to.
        self.optima = sorted(
            [*self.optima, *fits],
            key=lambda each: (each.has_strayed, not each.is_unaided, self._cost(each)),
        )
        if not self.optima:
            return
        if self.per_run and any(each is self.optima[0] for each in fits):
            self.optima[0] = gathered(self.optima[0], self.per_run)
        report_lowest("search/deviance", self.n_starts, self.optima[0].deviance)

    def _cost(self, fit: Fit) -> float:
        negative = {name for name, value in zip(fit.names, fit.point) if value < 0}
        # Of two that fit alike, the quicker to solve is the one that the samples resolve.
        effort = 0.1 * math.log(fit.steps + 1)
        return fit.deviance + _NEGATIVE * len(negative.intersection(self.constants)) + effort


def _most_steps(fit: Fit) -> int:
    """Give the integrator's steps for a guess. One that needs more is far too stiff."""
    return 20 * len(fit.data.times) + 5000


def _finished(fit: Fit) -> list[Fit]:
    """Take a brief fit all the way, and give it if it has a solution."""
    if fit.likelihood.gain:
        path = list(anneal(fit, steps=40))
        if not path:
            return []
        fit = least_aided(path)
    else:
        fit = maximise(fit, steps=60)
    if fit.deviance == math.inf or not fit.is_admissible:
        return []
    return [maximise(free_to_cross_zero(fit), settled=1e-3)]


def free_to_cross_zero(fit: AnyFit) -> AnyFit:
    """Let only those unknowns move by factors that their bounds keep positive."""
    positive = {name for name, low in zip(fit.names, fit.bounds[0]) if low >= 0}
    return replace(fit, geometric=fit.geometric & positive)


def swaps(fit: AnyFit, names: Collection[str]) -> Iterator[AnyFit]:
    """Yield a fit with two of its unknowns swapped, as rates in a chain of states often can be."""
    places = [np.flatnonzero(np.array(fit.names) == name) for name in names]
    pairs = itertools.combinations(places, 2)
    alike = ((a, b) for a, b in pairs if fit.point[a[0]] * fit.point[b[0]] > 0)
    for one, other in itertools.islice(alike, _MOST_SWAPS):
        point = fit.point.copy()
        point[one] = fit.point[other].mean()
        point[other] = fit.point[one].mean()
        yield fit.moved_to(point)


def gathered(fit: AnyFit, per_run: Sequence[str]) -> AnyFit:
    """Fit each run's own constants again from those of the typical run, and keep what is no worse.

    That frees a run from a local optimum, and puts all runs on one side of a swap of rates.
    """
    is_constant = np.isin(fit.ode.states, per_run)

    def squares_by_run(each: Fit) -> np.ndarray:
        return np.add.reduceat(np.square(each.errors) @ fit.weights**2, fit.data.edges[:-1])

    def from_starts(starts: np.ndarray, geometric: frozenset[str]) -> AnyFit:
        moved = fit.moved_to(np.append(fit.point[: fit.n_unknowns], starts))
        return maximise(replace(moved, geometric=geometric), settled=1e-3)

    for _ in range(2):
        medians = np.where(is_constant, np.median(fit.starts, axis=0), fit.starts)
        typical = from_starts(medians, fit.geometric.union(per_run))
        is_no_worse = squares_by_run(typical) < squares_by_run(fit) + _NO_WORSE
        mixed = from_starts(
            np.where(is_no_worse[:, None], typical.starts, fit.starts), fit.geometric
        )
        best = min(typical, mixed, key=lambda each: each.deviance)
        if best.deviance <= fit.deviance + _NO_WORSE:
            fit = best
    return fit
