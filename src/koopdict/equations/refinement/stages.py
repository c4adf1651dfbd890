"""From the regression's proposal to the equations whose solutions follow the measurements best."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.integration.signals import DEGREES
from koopdict.equations.model import Equations
from koopdict.equations.refinement import noise
from koopdict.equations.refinement.alignment import align
from koopdict.equations.refinement.choice import Choice
from koopdict.equations.refinement.guesses import guess_hidden, guess_states
from koopdict.equations.refinement.kalman import smooth_states
from koopdict.equations.refinement.likelihood import Estimate, Fit, Likelihood
from koopdict.equations.refinement.measurements import Measurements
from koopdict.equations.refinement.noise import PRECISION
from koopdict.equations.refinement.proposals import Proposals

_ASTRAY = 0.5  # of a state's spread: a free solution that misses by more says nothing
_ROUNDS = 3
_HIDDEN_GUESSES, _HIDDEN_KEPT = 20, 4
_MOSTLY = 0.8  # of the values, which the runs' starts must leave for the noise's shape to show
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
        fit = _reweigh(_likeliest(fits))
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
        _place_hidden(likelihood, proposals.rng, tick)
        if model.hidden
        else _track(likelihood, proposed, proposals, tick)
    )
    if not (model.hidden or (fit and fit.is_released)):
        fit = _shoot(likelihood, proposed, proposals, tick) or fit
    fit = fit or _track(likelihood, empty, proposals, tick)
    if fit is None:
        return None
    choice = _choose(_settle(fit, tick), proposals, tick)
    if not model.hidden:
        _try_other_starts(choice, proposed, empty, proposals, tick)
    for _ in range(_ROUNDS):  # better terms show the noise better, which may change the terms
        settled = _settle(choice.best, tick)
        if _is_like(settled.likelihood, choice.likelihood):
            break
        choice = _choose(settled, proposals, tick, choice)
    if _is_poor(choice.best):
        choice = _approximate(choice, proposals, tick)
    return Refined(choice.likelihood.maximise(choice.best.estimate), choice.rivals())


def _choose(
    start: Fit, proposals: Proposals, tick: Callable[[], None], earlier: Choice | None = None
) -> Choice:
    """Choose the terms under a fit's likelihood. An `earlier` choice's rivals get another hearing."""
    choice = Choice(start, proposals, tick)
    choice.memory = earlier.memory if earlier else 1.0
    for rival in earlier.rivals() if earlier else ():
        if (key := rival.estimate.support.tobytes()) not in choice.tried:
            choice.tried.add(key)
            choice.attempt(rival.estimate)
    choice.descend(choice.best)
    return choice


def _approximate(choice: Choice, proposals: Proposals, tick: Callable[[], None]) -> Choice:
    """Where no terms reach the noise, do without those that trim a negligible misfit or mimic a delay."""
    if (aligned := align(choice)) and not _is_poor(aligned):
        return _choose(_settle(aligned, tick), proposals, tick)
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


def _place_hidden(
    likelihood: Likelihood, rng: np.random.Generator, tick: Callable[[], None]
) -> Fit | None:
    """Try many guesses at the hidden states briefly, held and free, and the best few in full."""
    model, data = likelihood.model, likelihood.data
    support, brief = (
        likelihood.terms.allowed(model.names),
        replace(likelihood, most_steps=20 * len(data.times) + 5000),
    )
    held, free = [], []
    for coefficients, parameters, states in itertools.islice(
        guess_hidden(model, data, rng), _HIDDEN_GUESSES
    ):
        tick()
        estimate = Estimate(support, coefficients, parameters, states[data.edges[:-1]])
        held.append(replace(brief, pull=0.1).maximise(estimate, steps=8).without_slopes())
        free.append(brief.maximise(estimate, steps=8).without_slopes())
    held, free = (
        sorted(each, key=lambda fit: fit.deviance)[:_HIDDEN_KEPT] for each in (held, free)
    )
    ends = [_freest(fits) for fit in held if (fits := likelihood.release(fit.estimate, steps=40))]
    ends += [fit for each in free if not _is_astray(fit := likelihood.maximise(each.estimate, 60))]
    return min(ends, key=lambda fit: (not fit.is_released, fit.deviance), default=None)


def _is_astray(fit: Fit) -> bool:
    return not np.all(
        fit.misfit
        < np.maximum(
            _ASTRAY * fit.likelihood.data.spread,
            noise.ABOVE_THE_NOISE * noise.first_levels(fit.likelihood.data),
        )
    )


def _track(
    likelihood: Likelihood, estimate: Estimate, proposals: Proposals, tick: Callable[[], None]
) -> Fit | None:
    """Mend the terms while the measurements hold the solution close; then let it go."""
    if not (fits := likelihood.release(estimate)):
        return None
    held, before = _likeliest(fits), _freest(fits)
    if held is fits[-1] or not proposals.chooses:
        return before
    held = _settle(held, tick, release=False)
    choice = Choice(held, proposals, tick)
    choice.descend(held, thorough=False)
    after = _freest(held.likelihood.release(choice.best.estimate) or [choice.best])
    return before if before.is_released and not after.is_released else after


def _shoot(
    likelihood: Likelihood, estimate: Estimate, proposals: Proposals, tick: Callable[[], None]
) -> Fit | None:
    """Mend the terms on the free solution. A pull hides the fast terms of a stiff system."""
    if (fit := likelihood.maximise(estimate)).deviance == np.inf:
        return None
    choice = Choice(fit, proposals, tick)
    choice.descend(fit, thorough=False)
    return None if _is_astray(choice.best) else choice.best


def _likeliest(fits: list[Fit]) -> Fit:
    """Give the fit whose pull the data prefer; the freest, unless a pull gains more than chance."""
    return min(fits, key=lambda fit: fit.deviance + 10 * (fit is not fits[-1]))


def _freest(fits: list[Fit]) -> Fit:
    """Give the fit with the weakest pull, unless its solution goes astray, as under random forces."""
    free, held = fits[-1], _likeliest(fits)
    return free if free.is_released and not _is_astray(free) else held


def _settle(fit: Fit, tick: Callable[[], None], release: bool = True) -> Fit:
    """Learn from a fit how the inputs move and what the noise is like, and fit again."""
    tick()
    weighed = _reweigh(_interpolate(fit))
    stale = not 0.5 * weighed.least_pull <= weighed.likelihood.pull <= 2 * weighed.least_pull
    if release and weighed.likelihood.pull and stale:
        return _freest(weighed.likelihood.release(weighed.estimate) or [weighed])
    return weighed


def _reweigh(fit: Fit) -> Fit:
    """Set outliers aside, and weigh the other readings by the noise that the residuals show."""
    for _ in range(2):  # each of the two sharpens the other
        own, data = fit.likelihood, fit.likelihood.data
        measured = fit.filtered.states[:, : len(data.names)]
        least = np.maximum(data.rounding, PRECISION * data.spread)
        variances = noise.variances(
            np.where(own.seen, fit.residuals, np.nan), measured * (own.share > _MOSTLY), least
        )
        outliers = noise.outliers(data, fit.residuals, np.sqrt(variances))
        other = replace(
            own, data=replace(data, outliers=outliers), variances=variances, most_steps=0
        )
        if (weighed := other.maximise(fit.estimate, steps=8)).deviance == np.inf:
            break
        fit = weighed
        if _is_like(other, own):
            break
    return fit


def _interpolate(fit: Fit) -> Fit:
    """Hold each input between its samples, or join them by lines or smoothly: whichever fits."""
    for name in fit.likelihood.model.inputs:
        own, model = fit.likelihood, fit.likelihood.model
        for kind in (each for each in DEGREES if each != model.interpolation[name]):
            other = replace(
                own, model=replace(model, interpolation=model.interpolation | {name: kind})
            )
            trial = other.maximise(fit.estimate, steps=4, useless=fit.deviance)
            fit = trial if trial.deviance < fit.deviance - 10 else fit
    return fit


def _is_like(one: Likelihood, other: Likelihood) -> bool:
    """Tell whether two likelihoods would rank equations alike."""
    ratios = np.log(one.variances / other.variances)
    alike = ratios.std(0).max() < 0.3 and (not one.pull or np.ptp(ratios.mean(0)) < 1)
    same = (
        np.array_equal(one.seen, other.seen)
        and one.model.interpolation == other.model.interpolation
    )
    return bool(alike and same and other.pull / 2 <= one.pull <= 2 * other.pull)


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
            _track(best.likelihood, replace(empty, starts=best.estimate.starts), proposals, tick)
        ]
        fresh += (
            [] if best.likelihood.pull else [_shoot(best.likelihood, proposed, proposals, tick)]
        )
        for fit in filter(None, fresh):
            choice.restart(fit.estimate)


def levels(fit: Fit) -> np.ndarray:
    """Give each measured state's noise, as a root mean square."""
    own = fit.likelihood
    return np.minimum(
        noise.noise_levels(own.data, fit.residuals, np.sqrt(own.variances)), 2 * fit.misfit
    )
