"""The first fit of a law: a global search for its constants, with no term for any ? yet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from koopdict.equations.fields.laws.first_fit import abridged, first_fit_of_a_field, sizes_in_space
from koopdict.equations.fields.laws.readings import FieldReadings
from koopdict.equations.fields.laws.weak import Rates, WeakLikelihood
from koopdict.equations.likelihood import annealing
from koopdict.equations.likelihood.draws import LawDraws
from koopdict.equations.likelihood.first_fits import first_fit_of_a_law, first_fit_of_a_population
from koopdict.equations.likelihood.fit import CHANCE, Fit
from koopdict.equations.likelihood.force import ForceLikelihood
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.multistart import Multistart, swaps
from koopdict.equations.likelihood.polish import polished
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.measurements.sizes import natural_sizes
from koopdict.equations.model.equations import Equations
from koopdict.equations.plan import Kind
from koopdict.equations.posing.law import law_in
from koopdict.equations.regression.rows import Regression
from koopdict.equations.result import Stop
from koopdict.equations.search.estimates import Estimate, Support
from koopdict.equations.search.library import Library
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.search import Search
from koopdict.equations.search.table import Table
from koopdict.equations.stages import force_start
from koopdict.equations.stages.field_law_start import on_all_readings
from koopdict.equations.stages.state import State
from koopdict.errors import InputError

_SEARCHED_ROWS = 600  # of a random path, which tell about the same as any other rows
_FEWEST_ROUNDS, _ROUNDS_PER_CONSTANT = 6, 2  # of the multistart, unless it converges before
_FEWEST_CORRECTIONS = 20  # in a run, under which a poor guess still follows the measurements
_MOST_POPULATIONS = 3  # optima of the pooled runs, from which a population is fitted
_ANOTHER_OPTIMUM = 0.2  # a relative difference of some constant
_FIRST_SCATTER = 0.3  # of a constant's size


def start_a_law(state: State) -> None:
    """Leave a search in the state, at the best optimum; after Ctrl-C, at the best so far."""
    posed = state.posed
    law = law_in(posed.settings.dictionary)[0]
    assert law is not None
    if isinstance(posed.data, FieldReadings):
        state.sizes = sizes_in_space(posed.model, posed.data)
    elif isinstance(posed.data, Rates):
        state.sizes = natural_sizes(posed.model, posed.data, posed.data.variables)
    else:
        state.sizes = natural_sizes(posed.model, posed.data)
    given = state.sizes | dict(law.init or {})
    model = replace(posed.model, constants={name: given[name] for name in posed.model.constants})
    first, support = _first_fit(state, model)

    multistart = Multistart(model.constants, model.per_run)
    try:
        _search(state, multistart, LawDraws(model, first, state.sizes, posed.rng), law.init or {})
        relearned = _under_the_likeliest_noise(multistart, model)
        if relearned:
            guess, draws = relearned.constants, LawDraws(model, relearned, state.sizes, posed.rng)
            again = Multistart(model.constants, model.per_run)
            again.n_starts = multistart.n_starts
            _search(state, again, draws, guess)
            multistart = again if again.optima else multistart
    except KeyboardInterrupt:
        if multistart.optima:
            _go_on_from(multistart, state, model, support)
        raise
    _go_on_from(multistart, state, model, support)


def _first_fit(state: State, model: Equations) -> tuple[Fit, Support]:
    """Give the law at its first constants, and the terms of any force that it leaves open."""
    data = state.posed.data
    if isinstance(data, FieldReadings):
        return abridged(first_fit_of_a_field(model, data, state.sizes)), ()
    if isinstance(data, Rates):
        return WeakLikelihood.of(data).fit(model.ode, model.ode.known, None), ()
    if state.posed.kind == Kind.LAW:
        return first_fit_of_a_law(model, data, state.sizes), ()
    likelihood = ForceLikelihood.of(model, _first_rows(data), state.sizes)
    library = Library(model).with_forces()
    guess = Estimate(force_start.constant_forces(library, likelihood), {})
    ode = library.ode(guess)
    return likelihood.fit(ode, ode.known), guess.support


def _first_rows(data: Measurements) -> Measurements:
    """Cut a record short. A run needs two rows to tell anything."""
    runs = [run for run in data.runs if run.start + 2 <= _SEARCHED_ROWS]
    rows = [np.arange(run.start, min(run.stop, _SEARCHED_ROWS)) for run in runs]
    return data.at(rows, [np.zeros(0)] * len(rows))


def _is_global(state: State) -> bool:
    return state.plan.rescans and bool(state.posed.model.constants)


def _search(
    state: State, multistart: Multistart, draws: LawDraws, init: Mapping[str, float]
) -> None:
    """Fit from the first point with these values, and then from draws, with and without a gain."""
    first, gains = draws.first, [0.0]
    if first.likelihood.can_anneal:
        gains.append(max(_FEWEST_CORRECTIONS / first.data.longest, annealing.FIRM_GAIN))
    multistart.explore([draws.at(first, init)], gains)
    if _is_global(state):
        rounds = _FEWEST_ROUNDS + _ROUNDS_PER_CONSTANT * len(draws.model.constants)
        multistart.run(draws, gains, rounds)


def _under_the_likeliest_noise(multistart: Multistart, model: Equations) -> Fit | None:
    """Give the best optimum under the noise that it shows, if that would rank optima otherwise.

    What pooled runs leave is mostly their scatter, and says little of the noise.
    """
    best = next(iter(multistart.optima), None)
    if model.space or not isinstance(best, SolutionFit) or not best.data.has_noise("auto").any():
        return None
    if model.population or model.law.open or model.functions:  # nor does a missing part's misfit
        return None
    calibrated = best.calibrated()
    return None if calibrated.weighs_like(best.likelihood) else calibrated.under(gain=0.0)


def _go_on_from(multistart: Multistart, state: State, model: Equations, support: Support) -> None:
    """Begin the search at the best optimum, with a library whose terms have seen its states."""
    optima = multistart.optima
    if optima and state.posed.kind == Kind.LAW_WITH_FORCE:
        optima = _on_all_rows(optima, state, model)
    if isinstance(data := state.posed.data, FieldReadings):
        optima = on_all_readings(optima, first_fit_of_a_field(model, data, state.sizes))
    if optima and model.population:
        model, optima = _as_a_population(optima, state, model)
    if not optima:
        raise InputError(
            "The law has no solution through the data for any constants that were tried: it blows "
            "up, leaves a function's domain, or has a force that vanishes where the data move. "
            "Check its signs and starts, or give init."
        )
    best, *others = optima
    if model.law.open:
        best = polished(best, model)
    if model.law.open and best.likelihood.can_anneal:  # a missing term may lead it far astray
        best = annealing.likeliest(annealing.anneal(best)) or best

    scorer = _scorer_at(best, state, model)
    estimate = scorer.adopt(best, support)
    if not state.plan.selects:
        all_terms = dict.fromkeys(scorer.library.entries, 0.0)
        estimate = replace(estimate, coefficients=all_terms | estimate.coefficients)
        estimate = scorer.read(maximise(scorer.bind(estimate)), estimate.support)

    state.go_on_with(Search(scorer, estimate))
    state.other_optima = [scorer.read(each, support) for each in others]
    state.multistart = _stop_of(multistart, _is_global(state))


def _stop_of(multistart: Multistart, is_global: bool) -> Stop:
    return Stop(
        solver="multistart",
        status="converged" if multistart.has_converged or not is_global else "step limit",
        steps=multistart.n_starts,
        is_doubtful=is_global and multistart.is_doubtful,
    )


def _scorer_at(fit: Fit, state: State, model: Equations) -> LikelihoodScorer:
    posed, variables = state.posed, fit.variables
    is_random = posed.kind == Kind.LAW_WITH_FORCE
    points = torch.from_numpy(np.column_stack([variables[name] for name in model.arguments]))
    model.dictionary.start(points, posed.rng)
    restarted = replace(model)  # which forgets the parameters that it had read from the dictionary
    library = Library(restarted, reacts=posed.is_positive)
    rows = Regression(points, points.new_zeros(len(points), len(model.names)))
    table = Table(library.with_forces() if is_random else library, rows)
    return LikelihoodScorer(table, fit.likelihood, state.plan.selects, may_tie=not is_random)


def _on_all_rows(optima: Sequence[Fit], state: State, model: Equations) -> list[Fit]:
    """Refit the first optimum that holds along the whole path. Those after it stay as guesses."""
    whole = ForceLikelihood.of(model, state.posed.data, state.sizes)
    for place, optimum in enumerate(optima):
        fit = maximise(whole.fit(optimum.ode, optimum.constants))
        if fit.deviance < math.inf:
            return [fit, *optima[place + 1 :]]
    return []


def _as_a_population(
    pooled: Sequence[Fit], state: State, model: Equations
) -> tuple[Equations, list[Fit]]:
    """Let the runs part, from each optimum that fits them together about as well as any.

    Rates that can swap fit pooled runs alike, and only their scatter may tell which is which.
    """
    best = pooled[0]
    log_normal = _log_normal(model, best)
    swapped = [maximise(each) for each in swaps(best, model.constants)] if model.hidden else []
    distinct: list[Fit] = []
    for fit in [*pooled, *swapped]:
        is_positive = all(fit.constants[x] > 0 for x in log_normal)
        is_new = all(_differ(fit, other) for other in distinct)
        if fit is best or (fit.deviance < best.deviance + CHANCE and is_positive and is_new):
            distinct.append(fit)

    sizes = {name: max(abs(best.constants[name]), state.sizes[name]) for name in model.population}
    scatter = {x: _FIRST_SCATTER * (1 if x in log_normal else sizes[x]) for x in model.population}
    model = replace(model, scatter=scatter, log_normal=log_normal)
    firsts = [first_fit_of_a_population(model, fit) for fit in distinct[:_MOST_POPULATIONS]]
    fits = [maximise(first).refitted() for first in firsts]
    finite = [fit.calibrated() for fit in fits if fit.deviance < math.inf]
    return model, sorted(finite, key=lambda fit: fit.full_deviance)


def _log_normal(model: Equations, pooled: Fit) -> list[str]:
    """List the scattered constants that are positive, and whose bounds do not say otherwise."""
    lows = {name: model.law.bounds_of(name)[0] for name in model.population}
    return [
        name for name, low in lows.items() if pooled.constants[name] > 0 and not -math.inf < low < 0
    ]


def _differ(one: Fit, other: Fit) -> bool:
    mine, theirs = one.point[: one.n_unknowns], other.point[: other.n_unknowns]
    return not np.allclose(mine, theirs, rtol=_ANOTHER_OPTIMUM, atol=0)
