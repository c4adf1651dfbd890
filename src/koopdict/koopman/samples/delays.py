"""Delay coordinates (Takens, 1981): earlier samples join the state."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from koopdict.data.records import Series
from koopdict.errors import InputError
from koopdict.koopman.samples.observables import as_observables
from koopdict.koopman.samples.pairs import Pairs

_LADDER = (0, 1, 2, 3, 5, 8, 12, 20, 30, 50, 70, 100, 140, 199)
_MOST_COLUMNS = 200
_WINDOWS = 5000  # enough to tell forecast errors apart to about 1%
_PAIRS_PER_COLUMN = 6  # with fewer, Akaike's correction no longer holds
_NEGLIGIBLE_GAIN = 0.01  # in the logarithm of the squared forecast error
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
    )


def count_delays(series: Series, lag: int) -> int:
    """Choose the fewest delays that forecast about as well as any number does.

    The measure is the final prediction error of an autoregression (Akaike, 1969): for p columns
    and m pairs, its residual variance times (m + p) / (m − p).
    """
    width = len(series.names) + sum(series.angles)
    lengths = np.array([len(x) for x in series.trajectories])
    ladder = [
        count
        for count in _LADDER
        if (count + 1) * width <= _MOST_COLUMNS
        and (lengths - 2 * count - lag).clip(0).sum() >= _PAIRS_PER_COLUMN * (count + 1) * width
        and 4 * count <= lengths.max()
    ]
    if len(ladder) < 2 or series.targets is not None:
        return 0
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
    errors += np.log((len(x) + columns) / (len(x) - columns))
    return ladder[int(np.argmax(errors <= errors.min() + _NEGLIGIBLE_GAIN))]
