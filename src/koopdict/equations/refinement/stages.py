"""From the regression's proposal to the equations whose solutions follow the measurements best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.model import Equations
from koopdict.equations.refinement import noise
from koopdict.equations.refinement.alignment import align
from koopdict.equations.refinement.choice import Choice
from koopdict.equations.refinement.guesses import guess_states
from koopdict.equations.refinement.kalman import smooth_states
from koopdict.equations.refinement.likelihood import Estimate, Fit, Likelihood
from koopdict.equations.refinement.measurements import Measurements
from koopdict.equations.refinement.noise import PRECISION
from koopdict.equations.refinement.proposals import Proposals
from koopdict.equations.refinement.pulls import likeliest
from koopdict.equations.refinement.starts import place_hidden, shoot, track
from koopdict.equations.refinement.weighing import is_like, levels, reweigh, settle

_ROUNDS = 3
_STRETCHES = 10  # of a run, over which equations that were not fitted to it must hold


@dataclass(frozen=True)
class Refined:
    """A fit, with the fits of other terms that are about as good."""

    fit: Fit
    rivals: list[Fit]


def follow(model: Equations, data: Measurements) -> Fit:
    """Lay given equations over measurements: only the runs' starts are fitted."""
    likelihood, estimate = _begin(model, data, fixed=True)
    pulled = replace(likelihood, pull=0.3).evaluate(estimate)
    pull = max(pulled.least_pull, min(_STRETCHES / data.longest, 0.03))
    fit = replace(likelihood, pull=pull).evaluate(estimate)
    if not is_exact(fit):
        fit = fit.likelihood.maximise(estimate, steps=3)
    return fit if fit.deviance < np.inf else pulled


def is_exact(fit: Fit) -> bool:
    """Tell whether a fit leaves nothing to gain."""
    return bool(np.all(fit.misfit < PRECISION * fit.likelihood.data.spread))


@np.errstate(all="ignore")
def reconstruct(model: Equations, data: Measurements) -> np.ndarray | None:
    """Give the (samples, all states) that suit the equations and the measurements best."""
    likelihood, estimate = _begin(model, data, fixed=True)
    for _ in range(2):
        if not (fits := likelihood.release(estimate)):
            return None
        fit = reweigh(likeliest(fits))
        likelihood, estimate = fit.likelihood, fit.estimate
    return smoothed(fit)


def smoothed(fit: Fit) -> np.ndarray:
    """Give a fit's (samples, all states), each estimated from all the measurements."""
    data, filtered = (
        fit.likelihood.data,
        fit.likelihood.evaluate(fit.estimate, history=True).filtered,
    )
    if fit.likelihood.pull:
        smooth_states(filtered, data.edges, data.values)
    return filtered.states


def refine(
    model: Equations, data: Measurements, proposals: Proposals, tick: Callable[[], None]
) -> Refined | None:
    """Fit the proposed equations and those near them. None: no solution gets through the data."""
    likelihood, proposed = _begin(model, data)
    empty = replace(
        proposed,
        support=proposed.support & (not proposals.chooses),
        coefficients=0 * proposed.coefficients,
    )
    fit = (
        place_hidden(likelihood, proposals.rng, tick)
        if model.hidden
        else track(likelihood, proposed, proposals, tick)
    )
    if not (model.hidden or (fit and fit.is_released)):
        fit = shoot(likelihood, proposed, proposals, tick) or fit
    fit = fit or track(likelihood, empty, proposals, tick)
    if fit is None:
        return None
    choice = _choose(settle(fit, tick), proposals, tick)
    if not model.hidden:
        _try_other_starts(choice, proposed, empty, proposals, tick)
    for _ in range(_ROUNDS):  # better terms show the noise better, which may change the terms
        settled = settle(choice.best, tick)
        if is_like(settled.likelihood, choice.likelihood):
            break
        choice = _choose(settled, proposals, tick, choice)
    if _is_poor(choice.best):
        choice = _approximate(choice, proposals, tick)
    return Refined(choice.likelihood.maximise(choice.best.estimate), choice.rivals())


def _choose(
    start: Fit, proposals: Proposals, tick: Callable[[], None], earlier: Choice | None = None
) -> Choice:
    """Choose the terms under a fit's likelihood. An `earlier` choice's rivals are tried again."""
    choice = Choice(start, proposals, tick)
    choice.memory = earlier.memory if earlier else 1.0
    for rival in earlier.rivals() if earlier else ():
        if (key := rival.estimate.support.tobytes()) not in choice.tried:
            choice.tried.add(key)
            choice.attempt(rival.estimate)
    choice.descend(choice.best)
    return choice


def _approximate(choice: Choice, proposals: Proposals, tick: Callable[[], None]) -> Choice:
    """Where no terms reach the noise, drop those that trim a trifle or mimic a channel's delay."""
    if (aligned := align(choice)) and not _is_poor(aligned):
        return _choose(settle(aligned, tick), proposals, tick)
    if not proposals.chooses:
        return choice
    fit = choice.best
    tolerant = replace(
        fit.likelihood, tolerated=noise.negligible(3 * levels(fit), fit.likelihood.data.spread)
    )
    choice = _choose(tolerant.maximise(fit.estimate), proposals, tick, choice)
    return _choose(aligned, proposals, tick) if (aligned := align(choice)) else choice


def _is_poor(fit: Fit) -> bool:
    return bool(np.any(fit.misfit > noise.ABOVE_THE_NOISE * levels(fit))) and not is_exact(fit)


def _begin(
    model: Equations, data: Measurements, fixed: bool = False
) -> tuple[Likelihood, Estimate]:
    states = guess_states(model, data)
    levels = np.nan_to_num(noise.first_levels(data), posinf=0).clip(PRECISION * data.spread / 10)
    unmeasured = states[:, len(levels) :].std(0)
    scales = np.r_[data.spread, np.where(unmeasured > 0, unmeasured, 1)]
    likelihood = Likelihood(model, data, np.tile(levels**2, (len(states), 1)), scales, fixed=fixed)
    numbers = model.coefficients, np.array(list(model.parameters.values()))
    starts = states[data.edges[:-1]]
    if model.hidden and len(model.usual_hidden):
        starts[:, -len(model.hidden) :] = model.usual_hidden
    return likelihood, Estimate(model.coefficients != 0, *numbers, starts)


def _try_other_starts(
    choice: Choice,
    proposed: Estimate,
    empty: Estimate,
    proposals: Proposals,
    tick: Callable[[], None],
) -> None:
    """Try the search's other optima; and if the misfit asks for it, other ways from the start."""
    for group in proposals.groups:
        own = choice.best.estimate
        for estimate in proposals.optima(group, own):
            if own.support[group[0]].any():
                choice.restart(
                    estimate
                    if proposals.chooses
                    else replace(
                        estimate,
                        support=own.support,
                        coefficients=estimate.coefficients * own.support,
                    )
                )
            elif proposals.chooses and np.array_equal(choice.best.estimate.support, own.support):
                choice.introduce(group[0], estimate.parameters)
    best = choice.best
    allowed = noise.negligible(levels(best), best.likelihood.data.spread)
    if _is_poor(best) and np.any(best.misfit > allowed):
        fresh = [
            track(best.likelihood, replace(empty, starts=best.estimate.starts), proposals, tick)
        ]
        fresh += [] if best.likelihood.pull else [shoot(best.likelihood, proposed, proposals, tick)]
        for fit in filter(None, fresh):
            choice.restart(fit.estimate)
