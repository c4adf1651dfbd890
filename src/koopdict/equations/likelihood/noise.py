"""What residuals say about the noise: its size, its memory and its outliers."""

import math

import numpy as np
from scipy import fft

from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.verdict import ABOVE_THE_NOISE

SYSTEMATIC = 100  # independent values that a misfit beyond the noise counts as
_OUTLYING = 5.5  # deviations; chance gives one such value in 26 million
_NEGLIGIBLE = 1e-3  # of a sensor's spread: a smaller error is no outlier, however clean the rest
_COMMON = 0.25  # of the runs: so many do not begin with an outlier by chance
_PER_ORDER = 8  # residuals for each order of their differences, of which few are independent
_HIGHEST_ORDER = 6
_RADIANS = 0.15  # of the signal's oscillation: errors that change within that are noise
OUTLIER_DEVIANCE = _OUTLYING**2  # what an outlier counts as, when laws are compared


def correlation_time(residuals: np.ndarray) -> float:
    """Give τ = 1 + 2 Σ ρ(lag) for (samples, states) residuals: so many count as one.

    The sum ends where ρ first falls within its sampling error (after Geyer, 1992). NaN is a gap.
    """
    times = [correlation_length(column[np.isfinite(column)], 0) for column in residuals.T]
    return float(np.exp(np.mean(np.log(times))))


def correlation_length(errors: np.ndarray, axis: int) -> float:
    """Give that τ along one axis of an array, from all its lines. It is at most their length."""
    lines = np.moveaxis(errors, axis, -1)
    length = lines.shape[-1]
    power = np.abs(fft.rfft(lines, fft.next_fast_len(2 * length, True))) ** 2
    covariance = fft.irfft(power.reshape(-1, power.shape[-1]).sum(0))[:length]
    rho = covariance[1:] / (covariance[0] or 1)
    significant = np.cumprod(rho > 3 / math.sqrt(errors.size))
    return 1 + 2 * float(rho @ significant)


def memory(data: Measurements, residuals: np.ndarray) -> float:
    """Give how many of the (samples, states) scaled residuals count as one.

    What stands above the noise is systematic and does not average out, however long the record.
    It counts as `SYSTEMATIC` values, so that a term must remove about a tenth of it.
    """
    systematic_shares = []
    for errors, values in zip(residuals.T, data.values.T):
        lag = _short_lag(*_seen(data, values))
        seen, run = _seen(data, errors)
        level = _difference_level(seen, np.ones_like(seen), run, lag)
        share_of_noise = (ABOVE_THE_NOISE * level) ** 2 / (np.mean(seen**2) + 1e-300)
        systematic_shares.append(max(0, 1 - share_of_noise))
    n_systematic = float(np.isfinite(residuals).sum(0).mean() * np.mean(systematic_shares))
    joined = np.concatenate([residuals[run] for run in data.ranked_runs])
    return max(correlation_time(joined), n_systematic / SYSTEMATIC)


def _seen(data: Measurements, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give a column's values without the gaps, and the run of each."""
    samples = np.flatnonzero(np.isfinite(column))
    return column[samples], np.searchsorted(data.edges, samples, "right")


def outliers(
    data: Measurements, sensor: int, errors: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    """Mark a sensor's readings that lie far from the solution, by their (samples,) errors.

    A stretch of large errors is a misfit. So an outlier must stand alone, or be suspect already.
    """
    was_suspect = data.outliers[:, sensor]
    seen = np.isfinite(errors)
    scores = np.abs(errors / deviations)
    usual = _robust_deviation(scores[seen & ~was_suspect])
    if np.ptp(deviations):  # a fitted shape may have made many scores small
        usual = max(usual, 0.8)
    beside = np.pad(scores[seen], 1)
    is_alone = np.zeros(len(errors), bool)
    is_alone[seen] = scores[seen] > 2 * np.maximum(beside[:-2], beside[2:])
    is_far = (scores > _OUTLYING * usual) & (np.abs(errors) > _NEGLIGIBLE * data.spread[sensor])
    marked = is_far & (is_alone | was_suspect)

    # First rows that stand out in many runs, or to one side with the next row, are a transient.
    firsts = data.edges[:-1]
    firsts = firsts[marked[firsts] & ~was_suspect[firsts]]
    seconds = (firsts + 1).clip(max=len(errors) - 1)
    goes_on = (scores[seconds] > 3 * usual) & (errors[firsts] * errors[seconds] > 0)
    is_common = len(firsts) > max(_COMMON * len(data.runs), 1)
    marked[firsts] = ~(goes_on | is_common)
    return marked


def noise_levels(
    data: Measurements, residuals: np.ndarray, deviations: np.ndarray, per_order: int = _PER_ORDER
) -> np.ndarray:
    """Give each state's noise as a root mean square: the part of its residual that changes fast.

    High differences cancel what is smooth (Rice, 1984). They are taken at a lag that is short for
    the signal, yet long for a sensor's filter. The readings' own differences bound the result.
    """
    levels = []
    for errors, deviation, values in zip(residuals.T, deviations.T, data.values.T):
        seen = np.isfinite(values)
        run = _seen(data, values)[1]
        shape = deviation[seen] / np.sqrt(np.mean(deviation[seen] ** 2))
        lag = _short_lag(values[seen], run)
        level = _difference_level(errors[seen], shape, run, lag, per_order)
        if seen.sum() > _HIGHEST_ORDER * _PER_ORDER:
            level = min(level, _difference_level(values[seen], shape, run, lag))
        # The largest values rule a root mean square, so carry the ratio over from the scaled ones.
        plain = np.square(errors[seen]).sum() + 1e-300
        scaled = np.square(errors[seen] / shape).sum() + 1e-300
        levels.append(level * np.sqrt(plain / scaled))
    return np.maximum(levels, data.rounding)


def first_levels(data: Measurements) -> np.ndarray:
    """Give each state's noise from its readings alone."""
    return noise_levels(data, data.values, np.ones_like(data.values), per_order=3)


def _robust_deviation(sizes: np.ndarray) -> float:
    """Estimate a deviation from the upper decile, which holds where much of a record is quiet."""
    return float(np.quantile(sizes, 0.9)) / 1.645


def _short_lag(values: np.ndarray, run: np.ndarray) -> int:
    """Give a lag over which the signal, less its white noise, turns by `_RADIANS` at most.

    The noise adds the same to the variogram at every lag, and so cancels in a difference of two.
    """

    def variogram(lag: int) -> float:
        is_within_a_run = run[lag:] == run[:-lag]
        return float(np.mean((values[lag:] - values[:-lag])[is_within_a_run] ** 2))

    longest = np.bincount(run).max() // 50
    most_growth = 3 * _RADIANS**2 * values.var()
    lag = 1
    while 2 * lag <= longest and variogram(4 * lag) - variogram(2 * lag) < most_growth:
        lag *= 2
    return lag


def _difference_level(
    values: np.ndarray, shape: np.ndarray, run: np.ndarray, lag: int, per_order: int = 3
) -> float:
    """Give the level of a white noise of this shape, from the values' differences within runs.

    Their order is as high as the number of values allows. Infinite if no run is long enough.
    """
    longest = np.bincount(run).max()
    order = int(np.clip(min(longest // 3, len(values) // per_order), 1, _HIGHEST_ORDER))
    weights = [(-1) ** k * math.comb(order, k) for k in range(order + 1)]
    parts = [slice(k * lag, len(values) - (order - k) * lag) for k in range(order + 1)]
    difference = sum(weight * values[part] for weight, part in zip(weights, parts))
    deviation = np.sqrt(sum((weight * shape[part]) ** 2 for weight, part in zip(weights, parts)))
    scores = np.abs(difference / deviation)[run[parts[0]] == run[parts[-1]]]
    if not len(scores):
        return math.inf
    is_usual = scores <= 4 * _robust_deviation(scores)
    return float(np.sqrt(np.mean(scores[is_usual] ** 2)))
