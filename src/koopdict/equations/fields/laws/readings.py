"""What a law on a line is compared with, and what drives it: readings at any places and times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise

import numpy as np

from koopdict.data.records import Fields, Scattered, Series
from koopdict.equations.fields.laws.domain import edge_signal
from koopdict.equations.fields.outages import driven_stretches
from koopdict.equations.integration.signals import Inputs, likely_kind
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.derivatives import smooth
from koopdict.errors import InputError
from koopdict.numerics.threads import cached_property

_FEWEST_TO_SMOOTH = 20  # readings of an edge


@dataclass(frozen=True, kw_only=True)
class FieldReadings(Measurements):
    """A *sensor* reads one quantity. Where places change, it is the n-th reading of each snapshot.

    The `inputs` are signals: an input at one place, or the readings that an edge follows.
    """

    places: np.ndarray  # (samples, sensors)
    quantities: np.ndarray  # (sensors,): each one's place among the model's `sensors`
    is_scattered: bool
    signal_kinds: dict[str, str]  # how each moves between its samples
    input_places: dict[str, dict[str, float]]  # by input, and then by signal

    def at(self, samples: Sequence[np.ndarray], more: Sequence[np.ndarray]) -> FieldReadings:
        taken = Measurements.at(replace(self, given=None), samples, more)
        assert isinstance(taken, FieldReadings)
        return replace(taken, places=self.places[taken.given], given=None)

    @property
    def signals(self) -> Inputs:
        return Inputs(self.times, self.inputs, self.runs, self.signal_kinds)

    @cached_property
    def by_quantity(self) -> list[np.ndarray]:
        """The sensors of each."""
        return [np.flatnonzero(self.quantities == each) for each in np.unique(self.quantities)]

    @cached_property
    def quantity_spreads(self) -> np.ndarray:
        """(quantities,) standard deviations over space and time. A constant one has its size."""
        columns = [self.readings[:, sensors] for sensors in self.by_quantity]
        return np.array([np.nanstd(x) or np.nanmax(np.abs(x)) or 1.0 for x in columns])


def readings_of(model: Equations, record: Fields) -> FieldReadings:
    """Take the model's columns of a record. A sensor that an edge follows is not compared too."""
    (x,) = record.space
    grid = np.concatenate(record.runs)  # (samples, places, fields)
    edges = np.cumsum([0, *map(len, record.times)])
    columns = {name: grid[..., record.names.index(name)] for name in model.columns}
    signals, input_places = input_signals(model, columns, x)
    kinds = {name: likely_kind(signal) for name, signal in signals.items()}
    for name, sides in model.followed.items():
        columns[name] = columns[name].copy()
        for side in sides:
            signals[edge_signal(name, side)] = columns[name][:, -side].copy()
            kinds[edge_signal(name, side)] = "smooth"
            columns[name][:, -side] = np.nan
    for name, signal in signals.items():
        if not all(np.isfinite(run).any() for run in np.split(signal, edges[1:-1])):
            raise InputError(f"{name} has no value in one of the runs. Leave that run out.")

    places = np.broadcast_to(x, grid.shape[:2])
    run_times = record.times
    if record.scattered:
        run_times, table = _in_slots(record.scattered)
        signals = {name: _at_other_times(each, record, run_times) for name, each in signals.items()}
        places = table[..., 0]
        columns = {name: table[..., 1 + record.names.index(name)] for name in model.sensors}

    sensors = [
        (quantity, slot)
        for quantity, name in enumerate(model.sensors)
        for slot in np.flatnonzero(np.isfinite(columns[name]).any(0)).tolist()
    ]
    quantities, slots = np.reshape(sensors, (-1, 2)).T.astype(int)
    for quantity, name in enumerate(model.sensors):
        if quantity not in quantities:
            raise InputError(
                f"{name} was read only at the edges that follow it, which leaves nothing to fit. "
                "Add a sensor between them, or write the conditions there."
            )
    labels = [
        f"{model.sensors[q]} in the place {slot + 1}"
        if record.scattered
        else f"{model.sensors[q]} at x = {x[slot]:g}"
        for q, slot in sensors
    ]
    table = np.column_stack(
        [*(columns[model.sensors[q]][:, slot] for q, slot in sensors), *signals.values()]
    )
    tables = np.split(table, np.cumsum(list(map(len, run_times)))[:-1])
    series = Series(trajectories=tables, names=[*labels, *signals], times=run_times)
    every = list(range(table.shape[1]))
    plain = Measurements.of(series, every[: len(labels)], every[len(labels) :])
    data = FieldReadings(
        **{each.name: getattr(plain, each.name) for each in fields(plain)},
        places=np.nan_to_num(places[:, slots], nan=x[0]),
        quantities=quantities,
        is_scattered=bool(record.scattered),
        signal_kinds=kinds,
        input_places=input_places,
    )
    data = _between_outages(data, model)
    inputs = data.inputs.copy()
    for column in range(sum(map(len, input_places.values())), len(kinds)):
        inputs[:, column] = smoothed_signal(inputs[:, column], data.times, data.edges)
    return replace(data, inputs=inputs)


def _between_outages(data: FieldReadings, model: Equations) -> FieldReadings:
    """Begin a new run after each long gap in a signal, where the solution had nothing to follow."""
    by_run = [driven_stretches(data.times[run], data.inputs[run]) for run in data.runs]
    pieces = [run.start + rows for run, own in zip(data.runs, by_run) for rows in own]
    n_lost = len(data.times) - sum(map(len, pieces))
    if len(pieces) == len(data.runs) and not n_lost:
        return data
    what = "What drives the field, an input or the readings at an edge, has long gaps"
    if model.law.starts or not all(by_run):
        cure = (
            "Leave the start out of the law" if model.law.starts else "Fill them, or cut them off"
        )
        data.warnings.append(
            f"{what}. Lines were drawn across those, which may bias the fit. {cure}."
        )
        return data
    data.notes.append(
        f"{what}. The record was cut there into {len(pieces)} stretches, each with a start of its "
        f"own, and {n_lost} rows were left out."
    )
    return data.at(pieces, [np.zeros(0)] * len(pieces))


def input_signals(
    model: Equations, columns: Mapping[str, np.ndarray], x: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, dict[str, float]]]:
    """Give the inputs' (samples,) signals, and their places. One that is even in x has just one."""
    signals: dict[str, np.ndarray] = {}
    places: dict[str, dict[str, float]] = {}
    for name in model.inputs:
        values = columns[name]
        slots = np.flatnonzero(np.isfinite(values).any(0)).tolist()
        if not slots:
            raise InputError(f"The input {name} has no value. Give it at least one.")
        if all(np.array_equal(values[:, j], values[:, slots[0]], equal_nan=True) for j in slots):
            slots = slots[:1]
        labels = {f"{name} at x = {x[slot]:.12g}": slot for slot in slots}
        signals |= {label: values[:, slot] for label, slot in labels.items()}
        places[name] = {label: float(x[slot]) for label, slot in labels.items()}
    return signals, places


def smoothed_signal(signal: np.ndarray, times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Take the noise off an edge's (samples,) readings, since it would else pass into the field."""
    signal = signal.copy()
    for first, end in pairwise(edges):
        rows = first + np.flatnonzero(np.isfinite(signal[first:end]))
        if len(rows) >= _FEWEST_TO_SMOOTH and np.ptp(signal[rows]):
            signal[rows] = smooth(signal[rows], times[rows], 0)
    return signal


def _at_other_times(signal: np.ndarray, record: Fields, times: list[np.ndarray]) -> np.ndarray:
    """Interpolate a (samples,) signal from the times of a record's grid to others, run by run."""
    runs = np.split(signal, np.cumsum(list(map(len, record.times)))[:-1])
    return np.concatenate(
        [
            np.interp(new, old[np.isfinite(run)], run[np.isfinite(run)])
            for new, old, run in zip(times, record.times, runs)
        ]
    )


def _in_slots(runs: list[Scattered]) -> tuple[list[np.ndarray], np.ndarray]:
    """Give each run's times, and the (samples, slots, 1 + fields) places and values at them.

    A time's readings fill its slots by rising place, and leave the other slots NaN.
    """
    run_times: list[np.ndarray] = []
    samples, cells = [], []
    for run in runs:
        order = np.lexsort([run.places, run.times])
        times, rows = np.unique(run.times[order], return_inverse=True)
        samples.append(sum(map(len, run_times)) + rows)
        run_times.append(times)
        cells.append(np.c_[run.places, run.values][order])
    sample = np.concatenate(samples)
    slot = np.arange(len(sample)) - sample.searchsorted(sample)
    table = np.full((sample[-1] + 1, slot.max() + 1, cells[0].shape[1]), np.nan)
    table[sample, slot] = np.concatenate(cells)
    return run_times, table
