"""What the stages hand on. It always holds the best answer so far, for Ctrl-C."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.plan import Plan
from koopdict.equations.posing.posed import Posed
from koopdict.equations.result import Result, Stop
from koopdict.equations.search.estimates import Estimate
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.search import Search

LikelihoodSearch = Search[LikelihoodScorer]


@dataclass
class State:
    """The answer is that of the search by the likelihood, and without one the regression's."""

    posed: Posed
    plan: Plan
    regression: Result | None = None
    search: LikelihoodSearch | None = None
    fit: Fit | None = None  # the search's best, at its last maximum
    first_guess: tuple[LikelihoodScorer, Estimate] | None = None  # before any process noise
    force_on_trial: LikelihoodSearch | None = None  # a random force that nobody asked for
    other_optima: list[Estimate] = field(default_factory=list)  # that a multistart has met
    multistart: Stop | None = None
    sizes: dict[str, float] = field(default_factory=dict)  # the natural ones of a law's names
    notes: list[str] = field(default_factory=list)
    _searches: list[LikelihoodSearch] = field(default_factory=list)

    @property
    def has_an_answer(self) -> bool:
        return self.regression is not None or self.search is not None

    def go_on_with(self, search: LikelihoodSearch | None) -> None:
        """Let a search take the place of the present one. None changes nothing."""
        if search is not None:
            self.search = search
            self._searches.append(search)

    def branch(self) -> State:
        """Give a copy for the stages to go on with, which leaves this one as it is."""
        return replace(self, notes=list(self.notes), _searches=list(self._searches))

    @property
    def stops(self) -> list[Stop]:
        """Say how the optimisers ended that led to the search's answer."""
        assert self.search is not None
        stops = [self.multistart] if self.multistart else []
        scorer = self.search.scorer
        has_chosen = scorer.selects and scorer.library.size > 0
        if has_chosen or not stops:
            n_fits = 1 + sum(each.fits for each in self._searches)
            stops.append(Stop.of_a_search(n_fits, any(each.is_spent for each in self._searches)))
        return stops
