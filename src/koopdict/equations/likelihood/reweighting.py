"""Learning each sensor's noise from a fit: its kind, its parameters and its outliers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.fit import CHANCE
from koopdict.equations.likelihood.noise_choice import (
    first_kinds,
    is_rough,
    likeliest_gaussian,
    variances_under,
)
from koopdict.equations.likelihood.noise_kinds import (
    KINDS,
    Constant,
    Counts,
    Gaussian,
    Log,
    Noise,
    Totals,
)
from koopdict.equations.likelihood.readout import channel_of
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.verdict import PRECISION

if TYPE_CHECKING:
    from koopdict.equations.likelihood.solution import SolutionFit

_ENOUGH_LEFT = 0.8  # of the readings, after the runs' starts: with less, residuals hide the noise
_TRIED: list[type[Noise]] = [Gaussian, *KINDS.values()]  # type: ignore[type-abstract]
# What a kind may win back in the deviance, once it is fitted: 1 for each reading, up to this.
_MOST_TO_REGAIN = 50
_FEW_COUNTS = 200  # are always worth a fit: plain least squares may miss the small ones badly
_NARROW = 2  # a ratio of readings, within which a logarithm is as good as a line
_SKEWED = 0.05  # a deviation of the logarithm, below which its errors are as good as Gaussian
_CLEAN = 10 * PRECISION  # of a spread: a smaller misfit is a solver's error, and of no kind


def reweighted(fit: SolutionFit) -> SolutionFit:
    """Learn each sensor's noise, and set its outliers aside.

    Where the kind was not stated, each that could have made the readings gets a fit of its own.
    That needs residuals which are the sensors' alone: with no process noise, and few fitted starts.
    """
    fit = _under_kinds(fit, _kinds_of(fit)) or fit
    if fit.likelihood.gain or fit.likelihood.share <= _ENOUGH_LEFT:
        return fit
    has_own_level = fit.likelihood.levels == np.arange(len(fit.data.names))
    for sensor in np.flatnonzero(fit.data.has_noise("auto") & has_own_level).tolist():
        before = fit
        for kind in _TRIED:
            fit = _if_likelier(fit, sensor, kind)
        if fit is not before:
            fit = _under_kinds(fit, _kinds_of(fit)) or fit
    return fit


def in_logarithms(fit: SolutionFit) -> SolutionFit | None:
    """Fit again with a noise in the logarithm, for the sensors whose readings span decades.

    None: there are none that lack it, or the solution has no logarithm.
    """
    present = _kinds_of(fit)
    guessed = first_kinds(fit.data, may_guess=True)
    kinds = [
        Log if kind is Gaussian and isinstance(guess, Log) else kind
        for kind, guess in zip(present, guessed)
    ]
    if kinds == present or fit.likelihood.gain:
        return None
    return _under_kinds(fit, kinds, finds_outliers=False)


def _kinds_of(fit: SolutionFit) -> list[type[Noise]]:
    """Give each sensor's kind. The Gaussians count as one, since they need no fit to compare."""
    kinds = fit.likelihood.kinds
    return [Gaussian if isinstance(each, Gaussian) else type(each) for each in kinds]


def _if_likelier(fit: SolutionFit, sensor: int, kind: type[Noise]) -> SolutionFit:
    """Give the fit with another kind for one sensor, if the data prefer that."""
    kinds = _kinds_of(fit)
    present, kinds[sensor] = kinds[sensor], kind
    if kind is present or not (kind is Gaussian or _is_promising(fit, sensor, kind)):
        return fit
    trial = _under_kinds(fit, kinds, finds_outliers=False)
    if trial is None:
        return fit
    errors = _errors_of(trial, sensor)
    if present is Gaussian and not is_rough(errors):  # they are a misfit, which weights would hide
        return fit
    memory = noise.correlation_time(errors[:, None])
    return trial if _cost(trial, sensor, memory) < _cost(fit, sensor, memory) else fit


def _errors_of(fit: SolutionFit, sensor: int) -> np.ndarray:
    return fit.sensor_errors[fit.likelihood.seen[:, sensor], sensor]


def _cost(fit: SolutionFit, sensor: int, correlation_time: float) -> float:
    """Give −2 ln of the posterior probability of a sensor's kind, roughly.

    The readings' evidence is thinned by their correlation time. The unknowns are integrated out,
    each as if it had been known only to its own size; or else a kind that pins them down would gain
    from fitting them. The noise's parameters cost what they do in the BIC.
    """
    kind, errors = fit.likelihood.kinds[sensor], _errors_of(fit, sensor)
    deviance = fit.full_deviance
    if not (isinstance(kind, Gaussian) or is_rough(errors)):
        deviance += len(errors)  # a misfit keeps plain least squares, unless those are far worse

    of_unknowns = 0.0
    if fit.n_unknowns:
        relative_sensitivities = fit.linearised().triangle[:, :-1] * fit.point[: fit.n_unknowns]
        of_unknowns = np.log1p(np.linalg.svdvals(relative_sensitivities) ** 2).sum()
    of_the_noise = kind.n_parameters * math.log(len(errors))
    return deviance / correlation_time + of_unknowns + of_the_noise + kind.handicap


def _is_promising(fit: SolutionFit, sensor: int, kind: type[Noise]) -> bool:
    """Tell whether a kind comes near the present one, even at the present signal."""
    data, present = fit.data, fit.likelihood.kinds[sensor]
    values = data.values_and_limits[:, sensor]
    channel = channel_of(data, values, fit.predictions[:, sensor])[1]
    counts_every_reading = np.array_equal(
        np.isfinite(values), np.isfinite(data.readings[:, sensor])
    )
    if not kind.admits(channel) or (kind is Totals and not counts_every_reading):
        return False
    is_flat = channel.readings.max() < _NARROW * channel.readings.min()
    is_clean = fit.misfit[sensor] < _CLEAN * data.spread[sensor]
    if is_clean or (is_flat and kind is Log):
        return False
    has_few_counts = issubclass(kind, Counts) and len(channel.readings) < _FEW_COUNTS
    if has_few_counts or fit.likelihood.has_pliant_runs:
        return True
    other = kind.fitted(channel, _least_noise(data)[sensor])
    loss = other.deviance(channel) - present.deviance(channel)
    if isinstance(other, Log) and other.deviation < _SKEWED:
        return loss < -CHANCE
    return loss < CHANCE + min(len(channel.readings), _MOST_TO_REGAIN)


def _under_kinds(
    fit: SolutionFit, kinds: Sequence[type[Noise]], finds_outliers: bool = True
) -> SolutionFit | None:
    """Fit the noise and the signal in turn, since each sharpens the other. None: no solution."""
    refitted = None
    for _ in range(2):
        before = fit.likelihood
        noises = _fitted(fit, kinds)
        signals = np.nan_to_num(fit.predictions)
        gaussian = np.column_stack([each.variance(x) for each, x in zip(noises, signals.T)])
        variances = variances_under(noises, fit.data, before.levels, gaussian, signals)
        data = _with_outliers(fit, variances) if finds_outliers else fit.data
        changed = fit.under(data=data, variances=variances, kinds=noises, most_steps=None)
        if changed.deviance == np.inf:
            break
        fit = refitted = changed.refitted()
        if fit.is_like(before):
            break
    return refitted


def _least_noise(data: Measurements) -> np.ndarray:
    return np.maximum(data.rounding, PRECISION * data.spread)


def _fitted(fit: SolutionFit, kinds: Sequence[type[Noise]]) -> tuple[Noise, ...]:
    """Give each sensor the likeliest noise of its kind."""
    likelihood, data = fit.likelihood, fit.data
    signals = np.nan_to_num(fit.predictions)
    # Under process noise, only a part of each innovation is the sensor's.
    readings = signals + fit.residuals if likelihood.gain else data.readings
    readings = np.where(likelihood.seen, readings, np.nan)
    # A reading of exactly 0 is often no measurement, but what is known to be there.
    is_known_zero = (data.readings == 0) & np.nan_to_num(data.values).any(0)
    may_vary = data.has_noise("auto") & (likelihood.share > _ENOUGH_LEFT)

    noises: list[Noise] = []
    for sensor, (kind, least) in enumerate(zip(kinds, _least_noise(data))):
        if issubclass(kind, Gaussian):
            measured = np.where(is_known_zero[:, sensor], np.nan, readings[:, sensor])
            channel = channel_of(data, measured, signals[:, sensor])[1]
            choose = likeliest_gaussian if may_vary[sensor] else Constant.fitted
            noises.append(choose(channel, least))
        else:
            channel = channel_of(data, data.values[:, sensor], signals[:, sensor])[1]
            noises.append(kind.fitted(channel, least))
    for sensor, lender in enumerate(likelihood.levels):  # a few readings tell no noise of their own
        own, lent = noises[sensor], noises[lender]
        if lender >= 0 and isinstance(own, Log) and isinstance(lent, Log):
            noises[sensor] = replace(own, deviation=lent.deviation)
    return tuple(noises)


def _with_outliers(fit: SolutionFit, variances: np.ndarray) -> Measurements:
    """Mark the outliers anew, where the noise was not stated. A running total can have none."""
    data, marks = fit.data, fit.data.outliers.copy()
    for sensor in np.flatnonzero(data.has_noise("auto")).tolist():
        kind = fit.likelihood.kinds[sensor]
        if isinstance(kind, Totals):
            continue
        # A Gaussian's residuals are plain errors, to be judged by the new variances. Another kind's
        # are scores, which were scaled by the fit's own.
        own = variances if isinstance(kind, Gaussian) else fit.likelihood.variances
        deviations = np.sqrt(own[:, sensor])
        marks[:, sensor] = noise.outliers(data, sensor, fit.residuals[:, sensor], deviations)
    return replace(data, outliers=marks)
