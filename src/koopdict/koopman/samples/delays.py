"""Delay coordinates (Takens, 1981): earlier samples join the state."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from koopdict.data.records import Series
from koopdict.dictionaries.observables import as_observables
from koopdict.errors import InputError
from koopdict.koopman.samples.pairs import Pairs, count_pairs

_LADDER = (0, 1, 2, 3, 5, 8, 12, 20, 30, 50, 70, 100, 140, 199, 280, 400, 560, 800)
# Up to so many columns, the gain in the logarithm of the squared forecast error that is worth more
# delays. Long windows are dear, and only a long cycle gains that much from them.
_WORTH = {200: 0.01, 1000: 0.05}
_WINDOWS = 5000  # enough to tell forecast errors apart to about 1%
_PAIRS_PER_COLUMN = 6  # with fewer, Akaike's correction no longer holds
_EXACT = 1e-10  # a share of the variance that is rounding


def windows(x: np.ndarray, delays: int) -> np.ndarray:
    """View (samples, d) as (samples − delays, (delays + 1) d), with the present sample last."""
    if not delays:
        return x
    width = (delays + 1) * x.shape[1]
    if len(x) <= delays:
        return np.empty((0, width))
    return sliding_window_view(x.reshape(-1), width)[:: x.shape[1]]


def delayed(series: Series, delays: int) -> Series:
    """Give the series whose rows are windows; x one sample back is named x_lag1."""
    if not delays:
        return series
    if series.targets is not None:
        raise InputError("delays need whole trajectories, and these data are separate pairs.")
    if (longest := max(map(len, series.trajectories))) <= delays + 1:
        raise InputError(
            f"{delays} delays leave no pair: the longest trajectory has {longest} samples. "
            "Lower delays."
        )
    earlier = [f"{name}_lag{back}" for back in range(delays, 0, -1) for name in series.names]
    return replace(
        series,
        trajectories=[windows(x, delays) for x in series.trajectories],
        names=earlier + series.names,
        periodic=series.angles * (delays + 1),
        weights=series.weights and [each[delays:] for each in series.weights],
        times=None,
        complete=series.complete and [_all_of_window(each, delays) for each in series.complete],
    )


def _all_of_window(flags: np.ndarray, delays: int) -> np.ndarray:
    missing = np.r_[0, (~flags).cumsum()]
    return missing[delays + 1 :] == missing[: max(len(flags) - delays, 0)]


def count_delays(series: Series, lag: int, long_cycles: bool = True) -> int:
    """Choose the fewest delays that forecast about as well as any number does."""
    if series.targets is not None:
        return 0
    width, chosen = len(series.names) + sum(series.angles), 0
    for columns, gain in list(_WORTH.items())[: 1 + long_cycles]:
        ladder = [count for count in _LADDER if chosen <= count < columns // width]
        ladder = [count for count in ladder if is_affordable(series, lag, count, width)]
        if len(ladder) > 1:
            errors = _prediction_errors(series, lag, ladder)
            chosen = ladder[int(np.argmax(errors <= errors.min() + gain))]
    return chosen


def is_affordable(series: Series, lag: int, delays: int, width: int) -> bool:
    """Tell whether enough windows remain, of which missing values spoil no more than half."""
    if series.targets is not None or 4 * delays > max(map(len, series.trajectories)):
        return False
    count = count_pairs(delayed(series, delays), [lag + delays])
    unspoiled = count_pairs(series, [lag + 2 * delays])
    return count >= max(_PAIRS_PER_COLUMN * (delays + 1) * width, unspoiled / 2)


def _prediction_errors(series: Series, lag: int, ladder: list[int]) -> np.ndarray:
    """Give the logarithm of an autoregression's final prediction error, for each count of delays.

    For p columns and m pairs, it is the residual variance times (m + p) / (m − p) (Akaike, 1969).
    """
    width = len(series.names) + sum(series.angles)
    pairs = Pairs.of(delayed(series, ladder[-1]), lag)
    x, y = pairs.take(pairs.spread(_WINDOWS)).reshape(2, -1, ladder[-1] + 1, len(series.names))
    past = as_observables(x[:, ::-1].reshape(-1, x.shape[2]), series.angles).reshape(len(x), -1)
    table = np.hstack([past, as_observables(y[:, -1], series.angles)])
    table = (table - table.mean(0)) / table.std(0).clip(1e-300)
    # Row i of a Cholesky factor holds what column i explains beyond the columns before it.
    root = np.linalg.cholesky(table.T @ table / len(x) + _EXACT * np.eye(table.shape[1]))
    missed = np.square(root[-width:, ::-1]).cumsum(1)[:, ::-1]
    columns = (np.array(ladder) + 1) * width
    errors = np.log(missed[:, columns].clip(100 * _EXACT)).mean(0)
    return errors + np.log((len(x) + columns) / (len(x) - columns))
