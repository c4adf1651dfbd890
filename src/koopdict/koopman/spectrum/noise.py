"""How far sensor noise has damped the eigenvalues of the paper's estimator."""

from typing import Any

import numpy as np

from koopdict.dictionaries.observables import as_observables
from koopdict.koopman.learning.eigenvalues import UNDAMPED
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.bootstrap import ERRORS, modulus_interval
from koopdict.koopman.spectrum.evidence import NOISE, Subsample, widen
from koopdict.koopman.spectrum.model import Spectrum
from koopdict.koopman.spectrum.traces import Traces

BIASED = "shortened by noise"
_MATTERS = 0.15  # of a rate
_DECAYED = 0.7  # a correlation that has fallen to this gives its rate about as well as any
_GAPS_PER_LAG = 8  # a gap that is short beside the lag keeps the comparison sharp
_NOISY_MAP = 0.25  # the share of the variance that a forecast may miss, if a sensor is to blame


def along_trajectories(
    traces: Traces, lag: int, dt: float, described: list[dict[str, Any]], chosen: list[int]
) -> list[str]:
    """Measure the chosen processes again across a gap, and widen their intervals to hold that."""
    spectrum = traces.spectrum
    gap = spectrum.delays + max(1, lag // _GAPS_PER_LAG)
    if not chosen or not traces.reaches(lag, gap):
        return []
    warnings = []
    gains = np.abs(traces.persistence(lag, lag, gap)) - np.abs(traces.persistence(lag, lag))
    for j in chosen:
        column, value = traces.processes.index(j), spectrum.eigenvalues[j]
        is_damped = gains[0, column] > ERRORS * gains[1:, column].std()
        if not (is_damped or spectrum.oscillating[j]):
            continue
        moduli = _noise_free_moduli(traces, column, lag, gap)
        widen(described[j], limits := modulus_interval(moduli[0], moduli[0], moduli[1:]), lag * dt)
        if (is_damped or limits[0] > abs(value)) and _matters(value, moduli[0]):
            warnings.append(
                f"Sensor noise, or a faster process, damps eigenpair {j + 1}: "
                f'{_change(described[j], moduli[0], lag * dt)}. Set lag="auto" to remove it.'
            )
            described[j]["doubts"] += [] if spectrum.oscillating[j] else [BIASED]
    return warnings[:1]  # the others share its cause, and its cure


def _noise_free_moduli(traces: Traces, column: int, lag: int, gap: int) -> np.ndarray:
    """Give a process's (1 + resamples,) modulus, from a span over which it clearly decays."""
    span = lag
    while True:
        moduli = np.abs(traces.persistence(span, lag, gap)[:, column])
        if moduli[0] < _DECAYED or not traces.reaches(4 * span, gap):
            return moduli ** (lag / span)
        span *= 4


def in_pairs(
    spectrum: Spectrum,
    inputs: Pairs,
    subsample: Subsample,
    lag_time: float,
    described: list[dict[str, Any]],
) -> list[str]:
    """Say what the slowest process would be, if the scatter of separate pairs were a sensor's.

    It would then decay just as its spread does from x to y, in which equal noise cancels (Dawson
    et al., 2016). Pairs cannot tell a sensor from a random force, but they make a force likely if
    they are very random, look like its equilibrium, or deny that decay in their higher moments.
    """
    j = spectrum.processes[0]
    if NOISE in described[j]["doubts"] or spectrum.forecast_error(inputs) > _NOISY_MAP:
        return []
    sides = subsample.functions[:, j], spectrum.evaluate(subsample.states[1], spectrum.right)[:, j]
    now, later = (np.abs(side - side.mean()) ** 2 for side in sides)
    modulus, value = np.sqrt(later.mean() / now.mean()), spectrum.eigenvalues[j]
    error = (later - modulus**2 * now).std() / (2 * modulus * now.mean() * np.sqrt(len(now)))
    # The size of a randomly driven oscillation has an exponentially distributed square.
    is_gaussian = abs(now.std() / now.mean() - 1) < 2 * ERRORS / np.sqrt(len(now)) + 0.1
    is_equilibrium = abs(modulus - 1) < ERRORS * error and (is_gaussian or not value.imag)
    if is_equilibrium or modulus - abs(value) < 2 * error or not _matters(value, modulus):
        return []
    states = as_observables(subsample.states, spectrum.features.dictionary.angles)
    if _is_ruled_out(modulus, states, sides[0]):
        return []
    widen(described[j], modulus + 1.96 * error * np.array([-1, 1]), lag_time)
    return [
        f"If the scatter of these pairs is sensor noise, it damps eigenpair {j + 1}: "
        f"{_change(described[j], modulus, lag_time)}. Separate pairs cannot tell noise from a "
        'random force. Give whole trajectories, and set lag="auto".'
    ]


def _is_ruled_out(modulus: float, states: np.ndarray, function: np.ndarray) -> bool:
    """Tell whether fourth cumulants, which Gaussian noise lacks, deny a modulus (Geary, 1942).

    They are taken of the linear part of (samples,) values, at (2, samples, variables) x and y.
    """
    states = states - states.mean(1, keepdims=True)
    x, y = states @ np.linalg.lstsq(states[0], function)[0]
    power = np.abs(x) ** 2
    instrument = x.conj() * (power - 2 * power.mean()) - x * np.mean(x**2).conj()
    slope = (instrument @ y) / (instrument @ x)
    error = np.linalg.norm(instrument * (y - slope * x)) / abs(instrument @ x)
    return bool(abs(abs(slope) - modulus) > ERRORS * error)


def _matters(value: complex, modulus: float) -> bool:
    """Tell whether an eigenvalue decays much faster than one of this modulus."""
    rate, bias = -np.log(modulus), np.log(modulus / abs(value))
    return bool(bias > _MATTERS * abs(rate) + UNDAMPED * abs(np.angle(value)))


def _change(pair: dict[str, Any], modulus: float, lag_time: float) -> str:
    growth = np.log(modulus) / lag_time
    if pair["oscillates"] or growth >= 0:
        return f"its growth rate is {pair['growth_rate']:.3g}, and about {growth:.2g} without that"
    return f"its timescale is {pair['timescale']:.3g}, and about {-1 / growth:.3g} without that"
