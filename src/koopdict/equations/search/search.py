"""The one search: it walks over sets of terms, and asks a scorer what each is worth."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Generic, Protocol, TypeVar

from koopdict.equations.search.block import Block
from koopdict.equations.search.criterion import Criterion
from koopdict.equations.search.estimates import Estimate, Support, parts, unknowns
from koopdict.equations.search.near_moves import NearMoves
from koopdict.numerics.threads import side_by_side
from koopdict.training.curves import report_fall
from koopdict.training.progress_bar import tick

# Counts, not times, so that results repeat.
_MOST_FITS = 300
_MOST_MISSES = 6  # promising supports in a row that turn out no better
_LONGEST = 7  # terms in an equation that has grown: with more, they form a series for any misfit
_BEAM = 2  # estimates beside the best, from which the search goes on too
_FEW_VALUES = 100  # with fewer, a few terms can hide how large the noise is

Guess = Callable[[Support], Estimate]
Proposer = Callable[[Estimate], list[Estimate] | None]


class Scorer(Protocol):
    """Gives sets of terms a deviance: −2 ln L, up to a constant."""

    names_rivals: bool  # whether the near misses are worth a fit, too
    curve: str  # the name under which the search's cost is reported

    @property
    def criterion(self) -> Criterion: ...

    def fit(self, guess: Estimate, rival: Estimate, ceiling: float) -> Estimate:
        """Minimise the deviance from a guess. It may give up if that stays above the ceiling."""

    def is_heavy(self, estimate: Estimate) -> bool:
        """Tell whether fits like this one are worth threads."""

    def linearise(self, estimate: Estimate) -> tuple[list[Block], Guess]:
        """Approximate the deviance of all supports, and give a way to a guess for any of them."""

    def calibrate(self, estimate: Estimate) -> Estimate | None:
        """Learn the noise from an estimate. If that changes the deviance, give it scored anew."""


ScorerType = TypeVar("ScorerType", bound=Scorer)


class Search(Generic[ScorerType]):
    """Remembers the best estimate of each support, and so knows the winner and its rivals."""

    def __init__(self, scorer: ScorerType, start: Estimate) -> None:
        self.scorer = scorer
        self.estimates = {start.support: start}
        self.fits = 0
        self._tied_in_vain: set[tuple[Support, bool]] = set()  # each with its thoroughness
        self._reported = start
        self._report()

    def continued_with(self, scorer: ScorerType) -> Search[ScorerType]:
        """Give a search that knows what this one does, for a scorer with the same deviances."""
        search = Search(scorer, self.best)
        search.estimates = dict(self.estimates)
        return search

    def cost(self, estimate: Estimate) -> float:
        return self.scorer.criterion.cost(estimate.deviance, estimate.length)

    @property
    def best(self) -> Estimate:
        return min(self.estimates.values(), key=self.cost)

    @property
    def is_spent(self) -> bool:
        return self.fits >= _MOST_FITS

    @property
    def reach(self) -> float:
        return self.scorer.criterion.reach

    def run(self, propose: Proposer = lambda _: None) -> Estimate:
        """Move among the terms at hand, learn the noise anew, and ask for new terms, in turn.

        `propose` gives guesses with new terms or other parameters, or None if it has no more.
        """
        while not self.is_spent:
            self.descend(self.best)
            for runner_up in self._runners_up()[:_BEAM]:  # the way on may start from either
                self.descend(runner_up, thorough=False)
            if self._calibrate():
                continue
            guesses = propose(self.best)
            if guesses is None:
                break
            self._follow(guesses)
        self._report()
        return self.best

    def _runners_up(self) -> list[Estimate]:
        """List the estimates that lack a term of the best and are close to it, closest first."""
        best, *others = sorted(self.estimates.values(), key=self.cost)
        close = [each for each in others if self.cost(each) < self.cost(best) + self.reach]
        return [each for each in close if set(best.untied.support) - set(each.untied.support)]

    def _calibrate(self) -> bool:
        """Tell whether the noise was learned anew. The earlier deviances then no longer compare."""
        calibrated = self.scorer.calibrate(self.best)
        if calibrated is None:
            return False
        self.estimates = {calibrated.support: calibrated}
        self._tied_in_vain.clear()
        self.fits += 1
        self._reported = calibrated
        return True

    def _follow(self, guesses: list[Estimate]) -> None:
        """Fit guesses with new terms. One may pay only once the others have made way for it."""
        best = self.best
        is_heavy = len(guesses) > 1 and self.scorer.is_heavy(best)
        fitted = side_by_side(partial(self._fitted, rival=best), guesses, is_heavy)
        trials = [self._remembered(trial) for trial in fitted]
        if self.best is best:
            for trial in sorted(trials, key=self.cost)[:_BEAM]:
                self.descend(trial, thorough=False)

    def descend(self, estimate: Estimate, thorough: bool = True) -> None:
        """Move to better supports while there are any; if `thorough`, fit the last one's rivals."""
        while better := self._step(estimate, thorough):
            estimate = better
            self._report()

    def _step(self, estimate: Estimate, thorough: bool) -> Estimate | None:
        """Give a better estimate nearby, if the linearisation leads to one."""
        if estimate.deviance == math.inf or self.is_spent:
            return None
        blocks, guess = self.scorer.linearise(estimate)
        # The search comes back to an estimate with new terms, which take part in no ties yet.
        seeks_ties = (estimate.support, thorough) not in self._tied_in_vain
        moves = NearMoves(estimate, blocks, self.scorer.criterion, seeks_ties)
        better = self._first_better(estimate, self._promising(moves, thorough), guess)
        if not better:
            self._tied_in_vain |= {(estimate.support, False), (estimate.support, thorough)}
        is_short = self.scorer.criterion.values < _FEW_VALUES
        if better or not (thorough and self.scorer.names_rivals and is_short):
            return better
        for support in moves.sparser():
            if support not in self.estimates:
                self.attempt(guess(support), estimate)
        return self.best if self.cost(self.best) < self.cost(estimate) else None

    def _promising(self, moves: NearMoves, thorough: bool) -> Iterator[tuple[float, Support]]:
        yield from moves.promising(thorough=False, with_rivals=False)
        if thorough:  # these take longer to find, and are often not needed
            yield from moves.promising(thorough=True, with_rivals=self.scorer.names_rivals)

    def _first_better(
        self, estimate: Estimate, moves: Iterator[tuple[float, Support]], guess: Guess
    ) -> Estimate | None:
        """Fit the supports that are new in turn, each with the change of cost that it promises."""
        present = parts(estimate.support).keys()
        longest = max(_series_length(estimate.support), _LONGEST)
        radius = math.inf  # in terms that come or go: so far, the linearisation is trusted
        last_fit = self.fits + _MOST_MISSES
        for promise, support in moves:
            if self.fits == last_fit:
                break
            distance = len(parts(support).keys() ^ present)
            if support in self.estimates or distance > radius or _series_length(support) > longest:
                continue
            trial = self.attempt(guess(support), estimate)
            change = self.cost(trial) - self.cost(estimate)
            if change < 0:
                return trial
            if change > promise + self.reach:
                radius = max(distance / 2, 2)
        return None

    def attempt(self, guess: Estimate, rival: Estimate) -> Estimate:
        """Fit a guess, as far as it has a chance against the rival, and remember it."""
        return self._remembered(self._fitted(guess, rival))

    def _fitted(self, guess: Estimate, rival: Estimate) -> Estimate:
        tick("Sets of terms")
        criterion = self.scorer.criterion
        room = self.cost(rival) + self.reach - criterion.cost(0, unknowns(guess.support))
        return self.scorer.fit(guess, rival, room * criterion.discount)

    def _remembered(self, trial: Estimate) -> Estimate:
        self.fits += 1
        known = self.estimates.get(trial.support, trial)
        self.estimates[trial.support] = min(known, trial, key=lambda each: each.deviance)
        return trial

    def _report(self) -> None:
        """Add to the curve what has been gained since the last report."""
        best = self.best
        report_fall(self.scorer.curve, self.cost(self._reported), self.cost(best))
        self._reported = best


def _series_length(support: Support) -> int:
    """Count the terms of the longest equation that holds a grown one."""
    entries = parts(support)
    counts = Counter(entry.equation for entry in entries)
    return max((counts[entry.equation] for entry in entries if entry.term.is_grown), default=0)
