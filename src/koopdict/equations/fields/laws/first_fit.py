"""Laying a law over a field's readings: the natural sizes, the first mesh and the first start."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from koopdict.equations.fields.laws.calibration import DISCREPANCY
from koopdict.equations.fields.laws.domain import Domain, edge_signal
from koopdict.equations.fields.laws.likelihood import FieldLawFit, FieldLawLikelihood
from koopdict.equations.fields.laws.mesh import Mesh
from koopdict.equations.fields.laws.readings import FieldReadings
from koopdict.equations.fields.laws.starts import (
    FEWEST_SPLINES,
    MOST_SPLINES,
    at_samples,
    heights_of,
    splines,
)
from koopdict.equations.fields.sparse import FEW
from koopdict.equations.likelihood.noise_kinds import Constant
from koopdict.equations.measurements.sizes import natural_sizes
from koopdict.equations.model.equations import Equations
from koopdict.formulas.calculus import ZERO, derivative, number, product, simplified, square
from koopdict.formulas.fields import derivatives_in
from koopdict.formulas.shapes import level_name
from koopdict.formulas.syntax import named

_FIRST_NOISE = 0.02  # of the spread; it only sets the integrator's tolerance until it is learned
_USUAL_SPLINES = 8  # at the least: what lies between a few sensors reaches them later
_READINGS_PER_HEIGHT = 20
_ABSENT = 1e-3  # of an amount's spread: the guess where its first reading is less
_BELOW_ZERO = 0.15  # of a field's spread: so far, noise may take an amount
_FEWEST_INTERVALS = 16
_INTERVALS_PER_SPLINE = 1.5
_FINEST_DETAIL = 8  # a field is taken to change over so many parts of its line
_SEARCHED_ROWS = 30, 150  # the fewest and the most on which the global search is run
_SEARCHED_READINGS = 2000
_THINNING_ERROR = 0.05  # of a signal's spread


def sizes_in_space(model: Equations, data: FieldReadings) -> dict[str, float]:
    """Give the natural sizes, where each derivative divides by a length and conditions balance."""
    domain = Domain.of(model)
    length = domain.length / _FINEST_DETAIL
    columns = {name: data.values[:, each] for name, each in zip(model.sensors, data.by_quantity)}
    signals = dict(zip(data.signal_kinds, data.inputs.T))
    columns |= {
        name: np.array([signals[x] for x in own]) for name, own in data.input_places.items()
    }
    columns["x"] = domain.points(_FINEST_DETAIL)

    lefts = [named(each.left.name) for each in model.law.conditions]
    slopes = derivatives_in([*model.formulas, *lefts], [*model.states, *model.inputs])
    alike = [
        (named(each.name), product(named(each.field), number(length ** -len(each.axes))))
        for each in slopes
        if each.axes
    ]
    alike += [(left, each.value) for left, each in zip(lefts, model.law.conditions)]
    return natural_sizes(model, data, columns, alike)


def first_fit_of_a_field(
    model: Equations, data: FieldReadings, sizes: Mapping[str, float]
) -> FieldLawFit:
    """Give a law at its constants, from splines through the first readings of each run."""
    domain = Domain.of(model)
    firsts = [_first_readings(model, data, domain, run) for run in data.runs]
    spreads = dict(zip(model.sensors, data.quantity_spreads.tolist()))
    counts = [_splines_for(domain, *each[name], spreads[name]) for each in firsts for name in each]
    n_starts = len(data.runs) * max(len(model.unknown_starts), 1)
    affordable = int(np.isfinite(data.values).sum()) // (_READINGS_PER_HEIGHT * n_starts)
    count = max([FEWEST_SPLINES, min(_USUAL_SPLINES, affordable), *counts])
    n_intervals = max(
        math.ceil(_INTERVALS_PER_SPLINE * count), _FEWEST_INTERVALS, model.n_intervals
    )

    heights = np.zeros((len(data.runs), len(model.unknown_starts), count))
    for run, readings in enumerate(firsts):
        for row, name in enumerate(model.unknown_starts):
            if name in model.amounts and name in readings:
                places, values = readings[name]
                logarithms = np.log(values.clip(_ABSENT * spreads[name]))
                heights[run, row] = _through(domain, count, places, logarithms)
            elif name in readings:
                heights[run, row] = _through(domain, count, *readings[name])
            elif name in model.hidden:
                heights[run, row] = sizes[name]

    spread = data.quantity_spreads[data.quantities]
    likelihood = FieldLawLikelihood(
        data=data,
        inputs=data.signals,
        discrepancy=DISCREPANCY * spread,
        variances=np.tile((_FIRST_NOISE * spread) ** 2, (len(data.times), 1)),
        kinds=(Constant(),) * len(spread),
        levels=data.quantities.searchsorted(data.quantities),
        scales=np.zeros(0),
        corrections=[],
        n_unknown_starts=0,
        mesh=Mesh(model, data.input_places, n_intervals),
        sizes={name: spreads.get(name, sizes[name]) for name in model.states},
    ).with_splines(count)
    return likelihood.fit(model.ode, model.ode.known, heights.reshape(len(data.runs), -1))


def amounts_among(model: Equations, data: FieldReadings) -> list[str]:
    """List the fields that are never negative, and that react with themselves, as in u*(1 - u).

    Their future rests on where they are nearly absent. A plain spline would swing below 0 there,
    and miss how steeply they fall off. So their start is fitted in its logarithm.
    """
    slopes = derivatives_in(model.formulas, model.states)
    if_even = {each.name: ZERO for each in slopes if each.axes}
    amounts = []
    for name, sensors, spread in zip(model.measured, data.by_quantity, data.quantity_spreads):
        of_it = [function for function, arguments in model.functions.items() if name in arguments]
        curved = {level_name(function): square(named(name)) for function in of_it}  # as they may be
        reaction = simplified(model.law.rates[name], if_even | curved)
        lowest = np.nanquantile(data.values[:, sensors], 0.01)
        if name in derivative(reaction, name).names and lowest > -_BELOW_ZERO * spread:
            amounts.append(name)
    return amounts


def _first_readings(
    model: Equations, data: FieldReadings, domain: Domain, run: slice
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Give each measured field's places in rising order, and the first value of a run at each."""
    signals = dict(zip(data.signal_kinds, data.inputs[run].T))
    found = {}
    for name, sensors in zip(model.measured, data.by_quantity):
        seen = np.isfinite(data.values[run, sensors])
        sensors = sensors[seen.any(0)]
        rows = run.start + seen.argmax(0)[seen.any(0)]
        if data.is_scattered:  # where one time may have few readings, the next ones join it
            count = max(len(sensors), math.isqrt(seen.sum()))
            rows, slots = (each[:count] for each in np.nonzero(seen[:, seen.any(0)]))
            rows, sensors = run.start + rows, sensors[slots]
        places = domain.inside(data.places[rows, sensors]).tolist()
        values = data.values[rows, sensors].tolist()
        for side in domain.followed.get(name, ()):
            signal = signals[edge_signal(name, side)]
            places.append(domain.ends[side])
            values.append(signal[np.isfinite(signal)][0])
        if places:
            order = np.argsort(places)
            found[name] = np.array(places)[order], np.array(values)[order]
    return found


def _splines_for(domain: Domain, places: np.ndarray, values: np.ndarray, spread: float) -> int:
    """Give a few readings a spline each. For many, generalised cross-validation chooses."""
    if len(places) <= FEW:
        return max(len(places), FEWEST_SPLINES)

    def score(count: int) -> float:
        basis = splines(domain, count, places)
        errors = values - basis @ np.linalg.lstsq(basis, values)[0]
        return (np.square(errors).mean() + (DISCREPANCY * spread) ** 2) / (len(places) - count) ** 2

    most = min(2 * len(places) // 3, MOST_SPLINES)
    return min(np.geomspace(FEWEST_SPLINES, most, 12).round().astype(int).tolist(), key=score)


def _through(domain: Domain, count: int, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give the heights of splines along the lines from reading to reading, which cannot swing."""
    period = domain.length if domain.is_periodic else None
    return heights_of(domain, count, lambda x: np.interp(x, places, values, period=period))


def abridged(fit: FieldLawFit) -> FieldLawFit:
    """Give the same point on few enough rows for a global search, which stops at each of them.

    The rows are thinned as far as lines between them still follow the signals, and then cut off.
    """
    data = fit.data
    n_rows = int(np.clip(_SEARCHED_READINGS / len(data.names), *_SEARCHED_ROWS))
    if len(data.times) <= n_rows:
        return fit
    stride = math.ceil(len(data.times) / n_rows)
    while stride > 1 and not _can_be_thinned(data, stride):
        stride = stride * 2 // 3
    rows: list[np.ndarray] = []
    for run in data.runs:
        room = n_rows - sum(map(len, rows))
        if room > FEW:
            rows.append(_thinned(data, run, stride)[:room])
    filled = replace(data, inputs=at_samples(fit.likelihood.inputs))
    few = filled.at(rows, [np.zeros(0)] * len(rows))
    if not all(np.isfinite(few.values[:, sensors]).any() for sensors in few.by_quantity):
        return fit
    variances = fit.likelihood.variances[np.concatenate(rows)]
    likelihood = replace(fit.likelihood, data=few, inputs=few.signals, variances=variances)
    return likelihood.fit(fit.ode, fit.constants, fit.starts[: len(rows)])


def _thinned(data: FieldReadings, run: slice, stride: int) -> np.ndarray:
    """Take every so many rows. Where sensors take turns, a fixed step could miss some of them."""
    rows = np.arange(run.start, run.stop, stride)
    if not np.isfinite(data.values[run]).all():
        rows[1:] -= np.random.default_rng(0).integers(stride, size=len(rows) - 1)
    return rows


def _can_be_thinned(data: FieldReadings, stride: int) -> bool:
    """An edge that hardly moves beside its field needs no close following."""
    sizes = dict.fromkeys(data.signal_kinds, data.quantity_spreads.min())
    for name, signal in zip(data.signal_kinds, data.inputs.T):
        if any(name in places for places in data.input_places.values()):
            sizes[name] = np.nanstd(signal)
    for name, signal in zip(data.signal_kinds, data.inputs.T):
        rows = np.flatnonzero(np.isfinite(signal))
        kept = rows[np.diff(rows // stride, prepend=-1) > 0]
        errors = signal[rows] - np.interp(rows, kept, signal[kept])
        if errors.std() > _THINNING_ERROR * sizes[name]:
            return False
    return True
