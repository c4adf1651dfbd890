"""What a path under a random force is given once its terms are chosen: its jumps, and its pull."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

from scipy import stats

from koopdict.equations.likelihood.force import ForceFit, ForceLikelihood
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.search.criterion import RIVALRY
from koopdict.equations.search.estimates import Entry, Estimate
from koopdict.equations.search.library import Library
from koopdict.equations.search.search import Search
from koopdict.equations.stages.force_start import best_fit
from koopdict.equations.stages.state import LikelihoodSearch, State
from koopdict.formulas.calculus import ZERO

_FALSE_PULLS = 0.01  # the share of free walks that may be given one
_FREEDOM_OF_A_PULL = 4  # a free walk gains from one about as much as from so many unknowns


class _Pull(NamedTuple):
    """The terms of a − k x, in the equation of x."""

    constant: Entry
    slope: Entry


def join_at_kicks(state: State) -> None:
    """Search again on the whole path, if that was cut at frequent jumps: they are the force's."""
    search, data = state.search, state.posed.data
    assert search is not None
    if not data.kicks:
        return
    scorer, support = copy.copy(search.scorer), search.best.support
    scorer.likelihood = ForceLikelihood.of(scorer.library.model, data.with_kicks(), state.sizes)
    fit = maximise(scorer.bind(_with_perfect_sensors(search))).calibrated()
    whole = Search(scorer, scorer.adopt(fit, support))
    state.go_on_with(whole)
    state.notes.append(
        f"{len(data.kicks)} jumps were taken as part of the random force. Sampled paths have "
        "their variance, but do not jump."
    )
    whole.run()


def _with_perfect_sensors(search: LikelihoodSearch) -> Estimate:
    """Give the best estimate without what it had learned of the sensors, such as a blur.

    That was fitted to the small steps alone, and is no guess for a path with its jumps.
    """
    of_the_sensors = best_fit(search).sensors.bounds
    parameters = search.best.parameters
    kept = {name: value for name, value in parameters.items() if name not in of_the_sensors}
    return replace(search.best, parameters=kept)


def offer_a_pull(search: LikelihoodSearch) -> None:
    """Offer each state that wanders freely a pull towards a centre, a − k x, at a fair price.

    The criterion charges for two discoveries, and the more the denser the readings are. But the
    centre only says where the origin is, and a pull shows in the record's duration alone. Without
    it, samples leave the data's range for ever. So it costs what a free walk gains by chance, as in
    Dickey and Fuller's test. The states are tried together too, as a home range holds them all.
    """
    if not search.scorer.selects:
        return
    best, *others = sorted(search.estimates.values(), key=search.cost)
    # Where the position x hardly varies beside its size, a term x·v can stand in for the drag v.
    # The runner-up may then be the plain walk that lacks only its pull.
    near = [each for each in others if search.cost(each) < search.cost(best) + RIVALRY]
    open_pulls = [pull for pull in _pulls(search.scorer.library) if pull.slope not in best.support]
    for walk in best, *near[:1]:
        pulls = [pull for pull in open_pulls if _is_free(walk, pull)]
        for pull in pulls:
            _add_pulls(search, walk, [pull])
        if len(pulls) > 1:
            _add_pulls(search, walk, pulls)


def _pulls(library: Library) -> list[_Pull]:
    """List those whose terms the library has."""
    pulls = []
    for equation, name in enumerate(library.model.names):
        terms = {term.text: term for term in library.listed(equation)}
        is_written = name in library.model.law.rates.get(name, ZERO).names
        if terms.keys() >= {"1", name} and not is_written:
            pulls.append(_Pull(Entry(equation, terms["1"]), Entry(equation, terms[name])))
    return pulls


def _is_free(walk: Estimate, pull: _Pull) -> bool:
    """Tell whether the pull's state is in no term of its own equation."""
    state = pull.slope.term.text
    return not any(state in term.formula.names for term in walk.terms(pull.slope.equation))


def _add_pulls(search: LikelihoodSearch, walk: Estimate, pulls: list[_Pull]) -> None:
    """Let the search know the walk with these pulls, at their fair cost.

    A search prices an estimate by its length alone, so the rebate goes into its deviance. That only
    ranks it: the result's own deviance comes from a fit.
    """
    scorer = search.scorer
    added = {entry: 0.0 for pull in pulls for entry in pull}
    guess = replace(walk, coefficients=added | walk.coefficients)
    fit = maximise(scorer.bind(guess))
    assert isinstance(fit, ForceFit)
    held = scorer.read(fit, guess.support)
    if any(held.coefficients[pull.slope] >= 0 for pull in pulls):
        return
    gain = (walk.deviance - held.deviance) / fit.inflation([entry.name for entry in added])
    by_chance = stats.chi2.isf(_FALSE_PULLS, _FREEDOM_OF_A_PULL * len(pulls))
    overcharge = search.cost(held) - (search.cost(walk) + by_chance - gain)
    if math.isfinite(overcharge):
        deviance = held.deviance - overcharge * scorer.criterion.discount
        search.estimates[held.support] = replace(held, deviance=deviance)
