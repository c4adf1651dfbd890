"""The stage that chooses the terms: by the likelihood, or else by regressions."""

import itertools
import math
from dataclasses import replace

from koopdict.equations.likelihood.annealing import lower_gain
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.search.estimates import Entry
from koopdict.equations.search.search import Search
from koopdict.equations.stages import field_regression, forces, regression
from koopdict.equations.stages.far_moves import far_moves
from koopdict.equations.stages.functions import (
    alternate_with_terms,
    reconsider_constants,
    shape_functions,
)
from koopdict.equations.stages.grid_errors import drop_grid_errors
from koopdict.equations.stages.state import LikelihoodSearch, State

_MOST_TRANSFERS = 10  # the plainest terms
_NETWORK = 0.5  # the share of the coefficients that are tied in one; chance seldom ties so many


def search(state: State) -> None:
    """Move among the terms until no change pays."""
    if state.search is None:
        search_by_regression(state)
        return
    shape_functions(state)
    if state.search.scorer.library.size > 0:  # a whole law leaves nothing to choose
        alternate_with_terms(state)
        _choose_terms(state)
        shape_functions(state)  # which may have stood in for the terms
    reconsider_constants(state)


def _choose_terms(state: State) -> None:
    assert state.search is not None
    # A force that is not evident could be what a missing term leaves, so terms come first.
    if forces.accept_if_evident(state):
        return
    model = state.posed.model
    if state.search.scorer.may_tie and len(model.measured) > 1 and not model.is_written:
        _choose_terms_before_ties(state)
    else:
        _try_transfers(state.search)
        state.search.run(far_moves(state.plan, state.search, state.posed.rng))

    # Process noise hides the slow terms of any law, and the fast terms of a stiff one.
    if state.search.scorer.bind(state.search.best).is_unaided:
        return
    if model.is_written:
        state.go_on_with(_with_ever_less_process_noise(state.search))
        state.search.run(far_moves(state.plan, state.search, state.posed.rng))
    elif not model.hidden:
        state.go_on_with(_by_single_shooting(state))


def _choose_terms_before_ties(state: State) -> None:
    """Search with no whole ratios between equations, and tie what allows it only in the end.

    Such a ratio presumes a common unit, and in noisy data many hold by chance. They would steer
    the search one way in one unit, and another way in another. But amounts whose terms are mostly
    tied form a network, which does have that unit, and is found more easily with its ratios.
    """
    search = state.search
    assert search is not None
    search.scorer.may_tie = False
    search.run()
    if state.posed.is_positive:
        tied = _with_ties(search)
        support = tied.run().support
        n_processes = sum(bool(entry.partners) for entry in support)
        if n_processes >= _NETWORK * len(support) > 0:
            state.go_on_with(tied)
            tied.run(far_moves(state.plan, tied, state.posed.rng))
            return
    search.run(far_moves(state.plan, search, state.posed.rng))
    tied = _with_ties(search)
    state.go_on_with(tied)
    tied.run()


def _with_ties(search: LikelihoodSearch) -> LikelihoodSearch:
    return search.continued_with(replace(search.scorer, may_tie=True))


def search_by_regression(state: State) -> None:
    """Judge the regression's equations, and try new terms if they fall short."""
    posed, plan, result = state.posed, state.plan, state.regression
    assert result is not None
    if result.verdict:  # the start has found that it suffices, or grown it already
        return
    if result.model.space:
        plan, state.regression = field_regression.pruned(posed, plan, result)
    else:
        state.regression = regression.judged(posed, result)
    state.regression = regression.grown(posed, plan, state.regression)
    if result.model.space:
        drop_grid_errors(state)


def _try_transfers(search: LikelihoodSearch) -> None:
    """What leaves a law's hidden state for another shows only once it is in both equations."""
    library, start = search.scorer.library, search.best
    model = library.model
    if not (model.hidden and search.scorer.selects and search.scorer.may_tie):
        return
    pairs = itertools.combinations([model.names.index(name) for name in model.law.open], 2)
    for (one, other), term in itertools.product(pairs, library.terms[:_MOST_TRANSFERS]):
        if term in library.listed(one) and term in library.listed(other):
            transfer = Entry(one, term, partners=((other, -1),))
            search.attempt(replace(start, coefficients={transfer: 0.0}), start)


def _with_ever_less_process_noise(search: LikelihoodSearch) -> LikelihoodSearch | None:
    """Lower the gain below what the data prefer, and choose again at each step.

    None: the solution still needs it in the end, as under a random force.
    """
    fit = search.scorer.bind(search.best)
    while not fit.is_unaided:
        fit = maximise(fit.under(gain=lower_gain(fit, fit.least_gain), most_steps=None))
        if fit.deviance == math.inf:
            return None
        scorer = replace(search.scorer)
        search = Search(scorer, scorer.adopt(fit, search.best.support))
        search.descend(search.best, thorough=False)
        fit = scorer.bind(search.best)
    if fit.has_strayed:
        return None
    search.run()
    return search


def _by_single_shooting(state: State) -> LikelihoodSearch | None:
    """Search again from the first guess, with no process noise. None: the solution strays."""
    assert state.first_guess is not None
    scorer, guess = state.first_guess
    search = Search(scorer, scorer.adopt(maximise(scorer.bind(guess)), guess.support))
    search.descend(search.best, thorough=False)
    if scorer.bind(search.best).has_strayed:
        return None
    search.run()
    return search
