"""The rows of a regression from samples: with measured left-hand sides, or with estimated ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from koopdict.data.containers import as_axis
from koopdict.data.records import Series
from koopdict.equations.model import Equations
from koopdict.equations.regression.differentiation import differentiate
from koopdict.equations.regression.guesses import arguments
from koopdict.equations.regression.measurements import Measurements
from koopdict.equations.regression.rows import Regression
from koopdict.equations.regression.variables import Variables
from koopdict.errors import InputError

_FEWEST_FOR_DERIVATIVES = 5


def _times(series: Series) -> list[np.ndarray]:
    return series.times or [as_axis(series.dt or 1, "dt", len(run)) for run in series.trajectories]


def given_rows(model: Equations, series: Series) -> Regression:
    """Pair each sample with its measured left-hand sides. A row with a gap is left out."""
    assert series.targets is not None
    variables = Variables(model.columns, [], model.time_name, model.dictionary.variables)
    runs = (np.asarray(each, dtype=float) for each in series.trajectories)
    points = np.concatenate([variables.evaluate(run, t) for run, t in zip(runs, _times(series))])
    values = np.concatenate(series.targets, dtype=float)
    whole = np.isfinite(points).all(1) & np.isfinite(values).all(1)
    return Regression(
        torch.from_numpy(points[whole]),
        torch.from_numpy(values[whole]),
        ordered=model.kind == "ode",
    )


def measurements(model: Equations, series: Series, as_given: bool = False) -> Measurements:
    """Take a series whose columns are the model's as measurements of its states and inputs."""
    if series.times is None and series.dt is None:
        raise InputError(
            "Derivatives need times. Give t (data.time=<column> or data.dt=<step>), or "
            "measured left-hand sides as y (data.targets=[<column>]). In a grid search, give a "
            "DataFrame with a column t."
        )
    places = [
        [model.columns.index(name) for name in names] for names in (model.measured, model.inputs)
    ]
    return Measurements.of(
        replace(series, names=model.columns, times=_times(series)), places[0], places[1], as_given
    )


def estimated_rows(
    model: Equations,
    data: Measurements,
    states: np.ndarray,
    method: str,
    lags: dict[str, float] | None = None,
    clock: Sequence[str] = (),
) -> tuple[Regression, str, str]:
    """Differentiate (samples, all states). Also gives the method taken, and a sentence on why.

    `clock` may hold a name for the time, as one more variable.
    """
    values = arguments(model, data, states, model.parameters | (lags or {}))
    names = [name for name in model.arguments if name != model.time_name]
    runs, times = _split(data, np.column_stack([values[name] for name in names]))
    # A position takes part too, since it shows the noise that its smoothed velocity hides.
    evolving = [names.index(name) for name in [*model.driven, *model.second_order]]
    variables = Variables(names, [], next(iter(clock), model.time_name), [*model.arguments, *clock])
    rows, method, note = differentiate(
        variables, runs, times, evolving, method, len(model.dictionary.names())
    )
    return rows.of_first(len(model.names)), method, note


def _split(data: Measurements, table: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Split a (samples, columns) table into runs that differences can take, with their times."""
    runs, times = [], []
    for run in data.runs:
        t = data.times[run]
        kept = np.r_[np.diff(t) > 0, True] & np.isfinite(data.values[run]).any(1)
        t, part = t[kept], table[run][kept]
        if 1 < len(t) < _FEWEST_FOR_DERIVATIVES and len(data.runs) > 1:
            even = np.linspace(t[0], t[-1], _FEWEST_FOR_DERIVATIVES)
            t, part = even, np.column_stack([np.interp(even, t, column) for column in part.T])
        if len(t) > 1 or len(data.runs) == 1:
            runs.append(part)
            times.append(t)
    return runs, times
