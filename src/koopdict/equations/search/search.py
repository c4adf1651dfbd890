"""The one search: it walks over sets of terms, and asks a scorer what each is worth."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from koopdict.equations.search.criterion import RIVALRY, Criterion
from koopdict.equations.search.library import Entry, Estimate, Support, unknowns
from koopdict.equations.search.subsets import Subsets

# Counts, not times, so that results repeat.
_MOST_FITS = 150
_LONGEST = 7  # terms in an equation that has grown: with more, they form a series for any misfit
_MOST_MISSES = 6  # promising supports in a row that turn out no better


@dataclass(frozen=True)
class Block:
    """Terms that compete with each other, as a least-squares problem in units of the deviance."""

    entries: list[Entry]
    columns: np.ndarray  # (rows, columns): each term, and then its slope in each smooth parameter
    target: np.ndarray  # (rows,)


class Scorer(Protocol):
    """Gives sets of terms a deviance: −2 ln L, up to a constant."""

    names_rivals: bool  # whether the near misses are worth a fit, too

    @property
    def criterion(self) -> Criterion: ...

    def fit(self, guess: Estimate, rival: Estimate, ceiling: float) -> Estimate:
        """Minimise the deviance from a guess. It may give up if that stays above the ceiling."""

    def linearise(self, estimate: Estimate) -> tuple[list[Block], Callable[[Support], Estimate]]:
        """Approximate the deviance of all supports, and give a way to a guess for any of them."""

    def calibrate(self, estimate: Estimate) -> Estimate | None:
        """Learn the noise from an estimate. If that changes the deviance, give it scored anew."""


ScorerType = TypeVar("ScorerType", bound=Scorer)


class Search(Generic[ScorerType]):
    """Remembers the best estimate of each support, and so knows the winner and its rivals."""

    def __init__(self, scorer: ScorerType, start: Estimate) -> None:
        self.scorer, self.estimates, self.fits = scorer, {start.support: start}, 0

    def cost(self, estimate: Estimate) -> float:
        return self.scorer.criterion.cost(estimate.deviance, unknowns(estimate.support))

    @property
    def best(self) -> Estimate:
        return min(self.estimates.values(), key=self.cost)

    @property
    def is_spent(self) -> bool:
        return self.fits >= _MOST_FITS

    @property
    def reach(self) -> float:
        """The cost by which a rival may trail: it may have one more term."""
        return RIVALRY + 1.2 * self.scorer.criterion.price

    def run(
        self, propose: Callable[[Estimate], list[Estimate] | None] = lambda _: None
    ) -> Estimate:
        """Move among the terms at hand, learn the noise anew, and ask for new terms, in turn.

        `propose` gives guesses with new terms or other parameters, or None if it has no more.
        """
        while not self.is_spent:
            self.descend(self.best)
            if calibrated := self.scorer.calibrate(self.best):
                self.estimates, self.fits = {calibrated.support: calibrated}, self.fits + 1
            elif (guesses := propose(best := self.best)) is None:
                break
            elif trials := [self.attempt(guess, best) for guess in guesses]:
                # A new term may pay only once the others have made way for it.
                for trial in sorted(trials, key=self.cost)[:2] if self.best is best else ():
                    self.descend(trial, thorough=False)
        return self.best

    def descend(self, estimate: Estimate, thorough: bool = True) -> None:
        """Move to better supports while there are any; if `thorough`, fit the last one's rivals."""
        while better := self._step(estimate, thorough):
            estimate = better

    def _step(self, estimate: Estimate, thorough: bool) -> Estimate | None:
        """Fit the promising supports that are new, until one is better than the estimate."""
        if estimate.deviance == math.inf or self.is_spent:
            return None
        blocks, guess = self.scorer.linearise(estimate)
        radius, last = math.inf, self.fits + _MOST_MISSES
        for promise, support in self._moves(estimate.support, blocks, thorough):
            distance = len(set(support) ^ set(estimate.support))
            is_series = _series_length(support) > max(_series_length(estimate.support), _LONGEST)
            if support in self.estimates or distance > radius or is_series or self.fits == last:
                continue
            lag = self.cost(trial := self.attempt(guess(support), estimate)) - self.cost(estimate)
            if lag < 0:
                return trial
            if lag > promise + self.reach:  # the linearisation does not hold so far away
                radius = max(distance / 2, 2)
        return None

    def attempt(self, guess: Estimate, rival: Estimate) -> Estimate:
        """Fit a guess, as far as it has a chance against the rival, and remember it."""
        criterion, self.fits = self.scorer.criterion, self.fits + 1
        room = self.cost(rival) + self.reach - criterion.cost(0, unknowns(guess.support))
        trial = self.scorer.fit(guess, rival, room * criterion.correlation_time)
        known = self.estimates.get(trial.support, trial)
        self.estimates[trial.support] = min(known, trial, key=lambda each: each.deviance)
        return trial

    def _moves(
        self, support: Support, blocks: list[Block], thorough: bool
    ) -> list[tuple[float, Support]]:
        """List the supports that promise to be better or to be rivals, by their change of cost."""
        criterion, promises, together = self.scorer.criterion, [], set(support)
        with_rivals = thorough and self.scorer.names_rivals
        for block in blocks:
            others = set(support).difference(block.entries)
            contenders = self._contenders(support, block, thorough)
            _, present = next(contenders)
            own, costs = criterion.cost(present, unknowns(support)), {}
            for chosen, squares in contenders:
                moved = tuple(sorted(others | chosen))
                costs[moved] = criterion.cost(squares, unknowns(moved))
                # A linearised cost is a little off, so the margin for rivals is generous.
                is_swap = (
                    not set(moved) >= set(support)
                    and criterion.cost(squares - present, 0) < RIVALRY
                )
                if costs[moved] - own < with_rivals * (self.reach if is_swap else 1.5 * RIVALRY):
                    promises.append((costs[moved] - own, moved))
            cheapest = set(min(costs, key=costs.__getitem__, default=support))
            together = together.difference(block.entries) | (cheapest - others)
        return [(0.0, tuple(sorted(together))), *sorted(promises)]

    def _contenders(
        self, support: Support, block: Block, thorough: bool
    ) -> Iterator[tuple[set[Entry], float]]:
        """Yield the present choice of a block's terms, then promising ones, with their squares."""
        criterion, kept = self.scorer.criterion, set(support)
        users = Counter(each for entry in support for each in entry.term.parameters)

        def share(entry: Entry) -> float:
            """Those who use a parameter share its price, and one who joins them pays nothing."""
            own = entry.term.parameters
            return sum((entry in kept) / users[each] if users[each] else 1 for each in own)

        lengths = np.array([entry.term.length + share(entry) for entry in block.entries])
        widths = [1 + len(entry.term.smooth) for entry in block.entries]
        prices = criterion.correlation_time * criterion.price * lengths
        subsets = Subsets(block.columns, widths, block.target, prices)
        present = frozenset(j for j, entry in enumerate(block.entries) if entry in kept)
        reach = self.reach * criterion.correlation_time if thorough else None
        for subset in [present, *subsets.contenders(present, reach)]:
            yield {block.entries[j] for j in subset}, subsets.squares(subset)


def _series_length(support: Support) -> int:
    """Count the terms of the longest equation that holds a grown one."""
    counts = Counter(equation for equation, _ in support)
    return max((counts[equation] for equation, term in support if term.is_grown), default=0)
