"""Readings along a line that fill no grid: they have gaps, or their places change with the time."""

import numpy as np

from koopdict.data.records import Fields, Scattered
from koopdict.errors import InputError

_MOST_SENSORS = 32  # at fixed places, each of which may have a clock of its own
_FEWEST_PER_SENSOR = 3  # readings, on average
_LEAST_FILLED = 0.5  # of a grid that only has gaps

_FEWEST_IN_A_SNAPSHOT = 12  # readings; times with fewer are pooled with the next
_POOLED = 1.5  # times the root of all the readings, so that space and time are resolved alike
_FEWEST_SNAPSHOTS = 2
_MOST_SPLINES = 200
_DEGREE = 5
_PENALISED = 4  # the order of the differences between the splines' heights
_PENALTIES = 10.0 ** np.arange(-4, 7, 0.5)
_SNAPSHOTS_TRIED = 12  # that choose the penalty
_UNDERSMOOTHING = 0.1  # of the best penalty, since a fit averages noise away but not bias
_WIDEST_GAP = 12  # mean distances between readings; chance leaves one such gap in 160,000


def onto_a_grid(readings: Scattered, record: Fields) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give (times,), (places,) and (times, places, fields), and tell the record how they were had.

    It keeps readings that had to be interpolated, since a law is fitted to those themselves.
    """
    times, rows = np.unique(readings.times, return_inverse=True)
    places, columns = np.unique(readings.places, return_inverse=True)
    share = len(rows) / (len(times) * len(places))
    are_sensors = len(places) <= min(_MOST_SENSORS, len(rows) / _FEWEST_PER_SENSOR)
    if are_sensors or share >= _LEAST_FILLED:
        values = np.full((len(times), len(places), readings.values.shape[1]), np.nan)
        values[rows, columns] = readings.values
        if share < 1:
            record.notes.append(
                f"{1 - share:.1%} of the grid's points have no reading, and are gaps."
            )
        return times, places, values

    snapshots = _snapshots(rows)
    if len(snapshots) < _FEWEST_SNAPSHOTS:
        raise InputError(
            f"{len(rows)} readings at {len(places)} places and {len(times)} times fill no grid, "
            "and are too few to be scattered ones. Check which columns hold the space and the time."
        )
    count = min(int(np.median(list(map(len, snapshots)))), _MOST_SPLINES)
    x = record.space[0] if record.scattered else np.linspace(places[0], places[-1], count)
    by_field = [_interpolated(readings.places, each, snapshots, x) for each in readings.values.T]
    record.scattered.append(readings)
    record.notes.append(
        f"The readings are scattered. Each snapshot was smoothed onto {len(x)} even places."
    )
    if len(snapshots) < len(times):
        record.notes.append(f"Neighbouring times were pooled into {len(snapshots)} snapshots.")
    middles = np.array([readings.times[each].mean() for each in snapshots])
    return middles, x, np.stack(by_field, axis=-1)


def _snapshots(rows: np.ndarray) -> list[np.ndarray]:
    """Group the readings by their (readings,) numbers of times, with enough in each group."""
    counts = np.bincount(rows)
    size = _FEWEST_IN_A_SNAPSHOT
    if np.median(counts) < size:  # the times are scattered too
        size = max(size, round(_POOLED * len(rows) ** 0.5))
    ends = [0]
    for end in counts.cumsum().tolist():
        if end - ends[-1] >= size:
            ends.append(end)
    return np.split(np.argsort(rows, kind="stable"), ends[1:-1])


def _interpolated(
    places: np.ndarray, values: np.ndarray, snapshots: list[np.ndarray], x: np.ndarray
) -> np.ndarray:
    """Give (snapshots, x) values of penalised splines (Eilers and Marx, 1996); NaN in wide gaps.

    All snapshots share the penalty, which generalised cross-validation chooses.
    """
    from scipy.interpolate import BSpline  # which takes long to import

    n_intervals = max(len(x) - _DEGREE, 1)
    knots = x[0] + np.ptp(x) / n_intervals * np.arange(-_DEGREE, n_intervals + _DEGREE + 1)

    def basis(at: np.ndarray) -> np.ndarray:
        return BSpline.design_matrix(at, knots, _DEGREE, extrapolate=True).toarray()

    differences = np.diff(np.eye(n_intervals + _DEGREE), _PENALISED, axis=0)
    roughness = differences.T @ differences
    read = [rows[np.isfinite(values[rows])] for rows in snapshots]
    usable = [k for k, rows in enumerate(read) if len(np.unique(places[rows])) > _PENALISED]
    squares, freedom = np.zeros(len(_PENALTIES)), np.zeros(len(_PENALTIES))
    for k in usable[:: len(usable) // _SNAPSHOTS_TRIED + 1]:
        design = basis(places[read[k]])
        for j, penalty in enumerate(_PENALTIES):
            inverse = np.linalg.inv(design.T @ design + penalty * roughness)
            heights = inverse @ (design.T @ values[read[k]])
            squares[j] += np.square(values[read[k]] - design @ heights).sum()
            freedom[j] += len(design) - np.sum(design @ inverse * design)
    penalty = _UNDERSMOOTHING * _PENALTIES[np.argmin(squares / freedom.clip(1e-9) ** 2)]

    result = np.full((len(snapshots), len(x)), np.nan)
    on_the_grid = basis(x)
    for k in usable:
        own = places[read[k]]
        design = basis(own)
        normal = design.T @ design + penalty * roughness
        curve = on_the_grid @ np.linalg.solve(normal, design.T @ values[read[k]])
        distances = np.abs(x[:, None] - own).min(1)
        result[k] = np.where(2 * distances > _WIDEST_GAP * np.ptp(x) / len(own), np.nan, curve)
    return result
