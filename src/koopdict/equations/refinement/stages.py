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

_INTEGRATED = 3e-7  # of a state's spread: the error of the integration here
_AT_THE_NOISE = 1.3  # a mean square over the noise's variance, which better starts hardly lower
_CROWDED = 5  # terms in one equation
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
    if not is_exact(fit) and np.any(fit.mean_squares > _AT_THE_NOISE):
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
    model: Equations,
    data: Measurements,
    proposals: Proposals,
    tick: Callable[[], None],
    earlier: Fit | None = None,
) -> Refined | None:
    """Fit the proposed equations and those near them. None: no solution gets through the data.

    An `earlier` fit, on some of the terms, competes with them.
    """
    likelihood, proposed = _begin(model, data)
    if earlier:
        return _challenge(_carried(earlier, model), proposed, proposals, tick)
    proposed = _shortest_start(likelihood, proposed, proposals, tick)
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
    return _conclude(choice, proposals, tick)


def _shortest_start(
    likelihood: Likelihood, proposed: Estimate, proposals: Proposals, tick: Callable[[], None]
) -> Estimate:
    """Replace a crowded proposal by one of short terms, if that reaches the noise.

    Where the states keep a balance, as a conserved sum, long terms that cancel can fit the noise.
    """
    if (
        not proposals.chooses
        or proposed.support.sum(0).max() <= _CROWDED
        or likelihood.model.hidden
    ):
        return proposed
    short = proposals.shorter()
    fit = shoot(likelihood, short.regress(proposed), short, tick)
    return fit.estimate if fit and not _is_poor(fit) else proposed


def _carried(fit: Fit, model: Equations) -> Fit:
    """Put a fit in terms of another dictionary, which holds the terms that it uses."""
    old, names = fit.equations, model.dictionary.names()
    coefficients = np.zeros(model.coefficients.shape)
    coefficients[[names.index(old.dictionary.names()[j]) for j in old.kept]] = old.coefficients[
        old.kept
    ]
    parameters = np.array(
        [old.parameters.get(name, value) for name, value in model.parameters.items()]
    )
    likelihood = replace(
        fit.likelihood,
        model=replace(model, interpolation=old.interpolation),
        tolerated=0.0,
        most_steps=0,
        tapes={},
    )
    return likelihood.maximise(
        Estimate(coefficients != 0, coefficients, parameters, fit.estimate.starts)
    )


def _challenge(
    earlier: Fit, proposed: Estimate, proposals: Proposals, tick: Callable[[], None]
) -> Refined:
    """Go on from the better of an earlier fit and a proposal with new terms."""
    proposed = replace(proposed, starts=earlier.estimate.starts)
    if (
        not earlier.is_released
        and (fresh := track(earlier.likelihood, proposed, proposals, tick))
        and fresh.is_released
    ):
        earlier = settle(fresh, tick)
    choice = Choice(earlier, proposals, tick)
    choice.tried.add(proposed.support.tobytes())
    challenger = choice.attempt(proposed)
    choice.descend(challenger if challenger.deviance < np.inf else earlier, thorough=False)
    if choice.best.estimate is earlier.estimate or _is_poor(choice.best):
        choice.descend(earlier, thorough=False)
    choice.tried = {fit.estimate.support.tobytes() for fit in choice.fits}
    choice.descend(choice.best)
    # Steps hold an absent term's parameters fixed, and so underrate it.
    for term, text in enumerate(choice.likelihood.terms.texts):
        best = choice.best.estimate
        if choice.likelihood.dependence[term].any() and not best.support[term].any():
            choice.introduce([term], best.parameters, proposals.grown[text])
    return _conclude(choice, proposals, tick)


def _conclude(choice: Choice, proposals: Proposals, tick: Callable[[], None]) -> Refined:
    for _ in range(_ROUNDS):  # better terms show the noise better, which may change the terms
        settled = settle(choice.best, tick)
        if is_like(settled.likelihood, choice.likelihood):
            break
        choice = _choose(settled, proposals, tick, choice)
    if _is_poor(choice.best, _INTEGRATED):
        choice = _approximate(choice, proposals, tick)
    elif not choice.likelihood.pull and choice.lost_a_drop:
        choice = _prune_pulled(choice, proposals, tick)
    return Refined(choice.likelihood.maximise(choice.best.estimate), choice.rivals())


def _prune_pulled(choice: Choice, proposals: Proposals, tick: Callable[[], None]) -> Choice:
    """Choose again under a slight pull, and take that choice if it only drops terms.

    Near chaos a free solution is hard to find, so a needless term may be all that found one.
    """
    best = choice.best.estimate
    slight = replace(choice.likelihood, pull=3 / choice.likelihood.data.longest)
    other = _choose(slight.maximise(best), proposals, tick)
    kept = other.best.estimate.support
    return other if np.all(kept <= best.support) and kept.sum() < best.support.sum() else choice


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
    spread = fit.likelihood.data.spread
    # Data without noise still hold the errors of the solver that made them.
    tolerated = np.maximum(
        noise.negligible(3 * levels(fit), spread),
        np.minimum(100 * fit.misfit, 10 * PRECISION * spread),
    )
    tolerant = replace(fit.likelihood, tolerated=tolerated)
    choice = _choose(tolerant.maximise(fit.estimate), proposals, tick, choice)
    return _choose(aligned, proposals, tick) if (aligned := align(choice)) else choice


def _is_poor(fit: Fit, least: float = PRECISION) -> bool:
    """Tell whether a misfit is above the noise, and above so much of its state's spread."""
    limit = np.maximum(noise.ABOVE_THE_NOISE * levels(fit), least * fit.likelihood.data.spread)
    return bool(np.any(fit.misfit > limit))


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
                equations = np.flatnonzero(proposals.allowed[group[0]].any(0))
                choice.introduce(group[0], estimate.parameters, equations)
    best = choice.best
    allowed = noise.negligible(levels(best), best.likelihood.data.spread)
    if _is_poor(best) and np.any(best.misfit > allowed):
        fresh = [
            track(best.likelihood, replace(empty, starts=best.estimate.starts), proposals, tick)
        ]
        fresh += [] if best.likelihood.pull else [shoot(best.likelihood, proposed, proposals, tick)]
        for fit in filter(None, fresh):
            choice.restart(fit.estimate)
