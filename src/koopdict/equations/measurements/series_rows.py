"""The rows of a regression from samples: with measured left-hand sides, or with estimated ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.interpolate import pchip_interpolate

from koopdict.data.containers import as_axis
from koopdict.data.records import Series
from koopdict.equations.measurements.cleaning import cleaned
from koopdict.equations.measurements.guesses import arguments
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.measurements.stated_noise import StatedNoise, with_limits, with_stated_noise
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.differentiation import differentiate
from koopdict.equations.regression.rows import Regression
from koopdict.equations.regression.variables import Variables
from koopdict.errors import InputError

_FEWEST_FOR_DERIVATIVES = 5  # samples in a run: the width of a central difference of order 4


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


def measurements(
    model: Equations, series: Series, noise: StatedNoise = "auto", as_given: bool = False
) -> Measurements:
    """Take a series as measurements of a model's sensors and inputs. Its columns come first.

    The rig's habits are undone, unless the data are wanted `as_given`. A stated noise drops no row.
    """
    if series.times is None and series.dt is None:
        raise InputError(
            "Derivatives need times. Give t (data.time=<column> or data.dt=<step>), or "
            "measured left-hand sides as y (data.targets=[<column>]). In a grid search, give a "
            "DataFrame with a column t."
        )
    sensors = [model.columns.index(name) for name in model.sensors]
    inputs = [model.columns.index(name) for name in model.inputs]
    names = [*model.columns, *series.names[len(model.columns) :]]
    data = Measurements.of(replace(series.with_names(names), times=_times(series)), sensors, inputs)
    data = with_limits(data, series, sensors, inputs)
    are_pairs = len(series.trajectories) > 2 and max(map(len, series.trajectories)) <= 2
    if not (as_given or are_pairs):  # pairs of snapshots show no habits
        angles = [series.angles[j] for j in sensors]
        data = cleaned(data, angles, may_drop=noise == "auto", may_break=model.may_break)
    return with_stated_noise(data, series, noise)


def estimated_rows(
    model: Equations,
    data: Measurements,
    states: np.ndarray,
    method: str,
    lags: dict[str, float] | None = None,
    clock: Sequence[str] = (),
    fewest: int = 0,
    ranks_runs: bool = True,
) -> tuple[Regression, str, str]:
    """Differentiate (samples, all states). Also gives the method taken, and a sentence on why.

    `clock` may hold a name for the time, as one more variable. Runs are interpolated to give at
    least `fewest` rows, which then are good only for a first guess. The rows come in the order
    of the `ranked_runs`, unless that is turned off.
    """
    values = arguments(model, data, states, model.parameters | (lags or {}))
    names = [name for name in model.arguments if name != model.time_name]
    table = np.column_stack([values[name] for name in names])
    runs, times = _split(data, data.ranked_runs if ranks_runs else data.runs, table, fewest)
    # A position takes part too, since it shows the noise that its smoothed velocity hides.
    evolving = [names.index(name) for name in [*model.driven, *model.second_order]]
    time_name = clock[0] if clock else model.time_name
    variables = Variables(names, [], time_name, [*model.arguments, *clock])
    n_terms = len(model.dictionary.names())
    rows, method, note = differentiate(variables, runs, times, evolving, method, n_terms)
    return rows.of_first(len(model.names)), method, note


def increment_rows(model: Equations, data: Measurements, states: np.ndarray) -> Regression:
    """Pair each row with the change to the next, which a random force leaves unbiased."""
    values = arguments(model, data, states)
    gaps = np.diff(data.times)
    is_step = gaps > 0
    is_step[data.edges[1:-1] - 1] = False  # from one run to the next
    points = np.column_stack([values[name] for name in model.arguments])[:-1][is_step]
    driven = [model.states.index(name) for name in model.driven]
    changes = np.diff(states[:, driven], axis=0)[is_step]
    return Regression(torch.from_numpy(points), torch.from_numpy(changes / gaps[is_step, None]))


def _split(
    data: Measurements, samples_by_run: list[slice], table: np.ndarray, fewest: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Split a (samples, columns) table into runs that differences can take, with their times.

    Replicates are averaged, and short runs are interpolated until all give about `fewest` rows.
    """
    least = 2 * fewest // len(data.runs)  # differences give no row for up to half of a short run
    if len(data.runs) > 1:
        least = max(least, _FEWEST_FOR_DERIVATIVES)
    runs = []
    times = []
    for run in samples_by_run:
        seen = np.isfinite(data.values[run]).any(1)
        t, firsts, counts = np.unique(data.times[run][seen], return_index=True, return_counts=True)
        part = np.add.reduceat(table[run][seen], firsts) / counts[:, None]
        if 1 < len(t) < least:
            even = np.linspace(t[0], t[-1], least)
            part = pchip_interpolate(t, part, even)
            t = even
        if len(t) > 1:
            runs.append(part)
            times.append(t)
    if not runs:
        raise InputError(
            "No run has measurements at two times. Give more, or write a Law with its start."
        )
    return runs, times
