"""Learning from a fit what the noise is like and how the inputs move."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from koopdict.equations.integration.signals import DEGREES
from koopdict.equations.refinement import noise
from koopdict.equations.refinement.likelihood import Fit, Likelihood
from koopdict.equations.refinement.noise import PRECISION
from koopdict.equations.refinement.pulls import freest

_CLEARLY = 10  # in −2 ln L: a gain that chance does not give
_MOSTLY = 0.8  # of the values, which the runs' starts must leave for the noise's shape to show


def settle(fit: Fit, tick: Callable[[], None], release: bool = True) -> Fit:
    """Learn from a fit how the inputs move and what the noise is like, and fit again."""
    tick()
    weighed = reweigh(_interpolate(fit))
    stale = not 0.5 * weighed.least_pull <= weighed.likelihood.pull <= 2 * weighed.least_pull
    if release and weighed.likelihood.pull and stale:
        return freest(weighed.likelihood.release(weighed.estimate) or [weighed])
    return weighed


def reweigh(fit: Fit) -> Fit:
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
        if is_like(other, own):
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
            fit = trial if trial.deviance < fit.deviance - _CLEARLY else fit
    return fit


def is_like(one: Likelihood, other: Likelihood) -> bool:
    """Tell whether two likelihoods would rank equations alike."""
    ratios = np.log(one.variances / other.variances)
    alike = ratios.std(0).max() < 0.3 and (not one.pull or np.ptp(ratios.mean(0)) < 1)
    same = (
        np.array_equal(one.seen, other.seen)
        and one.model.interpolation == other.model.interpolation
    )
    return bool(alike and same and other.pull / 2 <= one.pull <= 2 * other.pull)


def levels(fit: Fit) -> np.ndarray:
    """Give each measured state's noise, as a root mean square."""
    own = fit.likelihood
    return np.minimum(
        noise.noise_levels(own.data, fit.residuals, np.sqrt(own.variances)), 2 * fit.misfit
    )
