"""The habits of instruments. Values are (times, ...), with a sensor at each later index."""

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.corpus.habits.sizes import DISPERSION, DRIFT_TURNS, Habits
from benchmarks.corpus.laws import Generator

SUBSTEPS = 5  # of a true path in each step of its record, as a lagging sensor feels those too
LEAST_TAILED_NOISE = 0.01  # tails need some noise to show in


def lagged(t: np.ndarray, values: np.ndarray, time_constant: float) -> np.ndarray:
    """Solve y' = (x − y) / time_constant from y = x, exactly for an x that is linear in each step.

    The shortfall x − y decays, and takes up a share of each change of x.
    """
    steps = np.diff(t) / time_constant
    decays = np.exp(-steps)
    shares = -np.expm1(-steps) / steps
    shortfall = np.zeros_like(values)
    for k, change in enumerate(np.diff(values, axis=0)):
        shortfall[k + 1] = decays[k] * shortfall[k] + shares[k] * change
    return values - shortfall


def count_unit(habits: Habits, runs: list[np.ndarray]) -> float:
    """Give the readings in one unit of the states, which is 1 unless they are counted."""
    if "counts" not in habits:
        return 1.0
    return float(habits["counts"] / np.concatenate(runs).mean())


def read(
    runs: list[np.ndarray],
    habits: Habits,
    noise: float,
    spread: np.ndarray | float,
    rng: Generator,
    is_relative: bool = False,
) -> list[np.ndarray]:
    """Give each run's readings. The noise is a share of the spread, or else of each value.

    Values that are to be counted must be in that unit already.
    """
    if "counts" in habits:
        dispersion = DISPERSION.draw(rng)
        return [_counted(values, dispersion, rng) for values in runs]
    if "heavy tails" in habits:
        noise = max(noise, LEAST_TAILED_NOISE)
    readings = []
    for values, baseline in zip(runs, _baselines(runs, habits, rng)):
        if "heavy tails" in habits:
            errors = rng.standard_t(habits["heavy tails"], values.shape)
        else:
            errors = rng.normal(size=values.shape)
        deviation = noise * (values if is_relative else spread)
        readings.append(values + spread * baseline + deviation * errors)
    return readings


def _counted(means: np.ndarray, dispersion: float, rng: Generator) -> np.ndarray:
    """Draw negative binomial counts, whose variance is `dispersion` times their mean."""
    excess = dispersion - 1
    return rng.poisson(rng.gamma(means.clip(0) / excess, excess)).astype(float)


def _baselines(runs: list[np.ndarray], habits: Habits, rng: Generator) -> list[np.ndarray]:
    """Give what drift and offsets add to each run, in spreads."""
    baselines = [np.zeros_like(values) for values in runs]
    sensors = runs[0].shape[1:]
    if "offsets" in habits:
        offsets = rng.normal(size=(len(runs), *sensors))
        # A single run is a field's, and then the offsets differ by sensor.
        offsets = _standardised(offsets, axis=0 if len(runs) > 1 else None)
        for baseline, offset in zip(baselines, offsets):
            baseline += habits["offsets"] * offset
    if "drift" in habits:
        turns = DRIFT_TURNS.whole(rng)
        for baseline in baselines:
            curve = CubicSpline(np.linspace(0, 1, turns), rng.normal(size=(turns, *sensors)))
            drift = curve(np.linspace(0, 1, len(baseline)))
            baseline += habits["drift"] * _standardised(drift, axis=0)
    return baselines


def _standardised(values: np.ndarray, axis: int | None) -> np.ndarray:
    return (values - values.mean(axis=axis)) / values.std(axis=axis)
