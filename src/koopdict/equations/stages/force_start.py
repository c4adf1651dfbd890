"""Beginning a search under a random force."""

from dataclasses import replace

import numpy as np
from scipy import stats

from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.force import ForceFit, ForceLikelihood
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.model.equations import Equations, coefficient_name
from koopdict.equations.plan import Plan
from koopdict.equations.posing.posed import Posed
from koopdict.equations.result import Result
from koopdict.equations.search.estimates import Entry, Estimate
from koopdict.equations.search.library import Library
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.search import Search
from koopdict.equations.search.table import Table
from koopdict.equations.search.terms import degree
from koopdict.equations.stages.state import LikelihoodSearch

_FEW_TERMS = 4  # in each equation; a regression that chose more has fitted the force with them
_STRETCH = 10  # in the time over which a velocity forgets itself
_FEWEST_ROWS = 10  # in a stretch, unless its run has fewer
_ALARM = 1e-4  # the chance that an even force passes for one with spells
_SPELLS = 0.25  # a correlation between a stretch's halves that no velocity could leave


def first_search(posed: Posed, plan: Plan, regression: Result) -> LikelihoodSearch:
    """Fit a constant force, beside the linear terms and the few that the regression chose."""
    model = posed.model
    library = regression.table.library.with_forces()
    library.offers = [[] for _ in model.names]  # not those of a search for terms without a force
    likelihood = ForceLikelihood.of(model, posed.data, {})
    table = Table(library, regression.table.rows)
    scorer = LikelihoodScorer(table, likelihood, plan.selects, may_tie=False)

    chosen = regression.estimate.untied.support
    if len(chosen) > _FEW_TERMS * len(model.names):
        chosen = ()
    drift = {
        entry: 0.0
        for entry in library.entries
        if not plan.selects or degree(entry.term.formula) in (0, 1) or entry in chosen
    }
    force = Estimate(constant_forces(library, likelihood), regression.estimate.parameters)
    fit = _first_fit(scorer, drift, force).calibrated()
    assert isinstance(fit, ForceFit)
    if model.second_order and _has_spells(fit, model):
        _forbid_effects_of_speed(library, in_the_drift=posed.settings.dictionary is None)
    scorer.likelihood = fit.likelihood
    return Search(scorer, scorer.read(fit, tuple(sorted(drift | force.coefficients))))


def _first_fit(scorer: LikelihoodScorer, drift: dict[Entry, float], force: Estimate) -> Fit:
    """Fit from the guess at the force; on a velocity, also from its fit without any drift.

    In heavy noise that guess is far too large, and would lead to a friction to match.
    """
    forces = [force]
    if scorer.library.model.second_order:
        forces.append(scorer.read(maximise(scorer.bind(force)), force.support))
    guesses = [replace(each, coefficients=drift | each.coefficients) for each in forces]
    return min((maximise(scorer.bind(guess)) for guess in guesses), key=lambda fit: fit.deviance)


def _has_spells(fit: ForceFit, model: Equations) -> bool:
    """Tell whether the force stays wild or quiet for much longer than the velocities last.

    The innovations' size in the first half of a stretch then foretells that in the second.
    """
    frictions = [
        -fit.constants.get(coefficient_name(f"{name}_t", model.names.index(name)), 0.0)
        for name in model.second_order
    ]
    rate = max(min(frictions) * fit.data.step, 1 / fit.data.longest)
    n_rows = max(round(_STRETCH / rate), _FEWEST_ROWS)
    halves = []
    for run in fit.data.runs:
        for first in range(run.start, run.stop, n_rows):
            rows = slice(first, min(first + n_rows, run.stop))
            squares = fit.innovations[rows][fit.likelihood.seen[rows]] ** 2
            if len(squares) > 1:
                halves.append([half.mean() for half in np.array_split(squares, 2)])
    if len(halves) <= 2 or not np.ptp(halves, axis=0).all():
        return False
    correlation, chance = stats.spearmanr(halves, alternative="greater")
    return bool(correlation > _SPELLS and chance < _ALARM)


def _forbid_effects_of_speed(library: Library, in_the_drift: bool) -> None:
    """A path is faster in a wild spell, which would pass for a force or a friction that varies."""
    velocities = {f"{name}_t" for name in library.model.second_order}
    library.forces = [x for x in library.forces if velocities.isdisjoint(x.term.formula.names)]
    if in_the_drift:
        formulas = [term.formula for term in library.terms]
        marks = [[velocities.isdisjoint(each.names) or degree(each) == 1] for each in formulas]
        library.allowed = library.allowed & marks


def constant_forces(library: Library, likelihood: ForceLikelihood) -> dict[Entry, float]:
    """Guess a force on each equation, as if that made most of the changes from row to row."""
    model, step = library.model, likelihood.data.step
    changes = dict(zip(model.sensors, likelihood.changes))
    guesses = {}
    for entry in library.forces:
        assert entry.term.force is not None
        (i, j), text = entry.term.force
        if i == j and text == "1":
            name = model.names[i]
            duration = step**3 if name in model.second_order else step
            guesses[entry] = changes.get(name, likelihood.changes.mean()) / duration
    return guesses


def best_fit(search: LikelihoodSearch) -> ForceFit:
    """Give the best estimate of a search under a force as a fit."""
    fit = search.scorer.bind(search.best)
    assert isinstance(fit, ForceFit)
    return fit
