"""The gaps in a long record of a few sensors, as a logger leaves them.

A solution follows the readings at the two ends of its line. Where those are missing it has nothing
to follow, and the sensors are too far apart to stand in for each other.
"""

from dataclasses import replace

import numpy as np

from koopdict.data.records import Fields

_LONGEST_BRIDGED = 4.5  # usual steps, between two readings that a line may join
_SHORTEST_PIECE = 8  # samples; fewer would tell little but their own start
_LEAST_KEPT = 0.2  # of the samples; with fewer, patches in the gaps do less harm than cuts
_LEAST_READ = 0.5  # of the time, for a sensor that is to be an end of the line
_FEWEST_SENSORS = 3


def without_outages(fields: Fields) -> Fields:
    """Drop the sensors that hardly worked, and begin a new run after each long gap at an end."""
    fields = of_working_sensors(fields, fields.names)
    pieces = [each for run in zip(fields.runs, fields.times) for each in _pieces(*run)]
    if sum(len(times) for _, times in pieces) < _LEAST_KEPT * sum(map(len, fields.times)):
        return fields
    return replace(fields, runs=[run for run, _ in pieces], times=[times for _, times in pieces])


def of_working_sensors(fields: Fields, names: list[str]) -> Fields:
    """Keep the places where the named fields were read, between two that were read often."""
    readings = np.concatenate(fields.runs)[..., list(map(fields.names.index, names))]
    shares_read = np.isfinite(readings).any(-1).mean(0)
    may_be_ends = np.flatnonzero(shares_read >= _LEAST_READ * shares_read.max())
    between = np.arange(may_be_ends[0], may_be_ends[-1] + 1)
    working = between[shares_read[between] > 0]
    if len(working) < _FEWEST_SENSORS:
        return fields
    runs = [run[:, working] for run in fields.runs]
    return replace(fields, runs=runs, space=[fields.space[0][working]])


def _pieces(run: np.ndarray, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Keep the times of (times, sensors, fields) at which both ends were read, cut at long gaps."""
    has_ends = np.isfinite(run[:, [0, -1]]).all((1, 2))
    if has_ends.sum() < _SHORTEST_PIECE:
        return []
    run = run[has_ends]
    times = times[has_ends]
    cuts = np.flatnonzero(_long_gaps(times)) + 1
    pieces = zip(np.split(run, cuts), np.split(times, cuts))
    return [piece for piece in pieces if len(piece[1]) >= _SHORTEST_PIECE]


def _long_gaps(times: np.ndarray) -> np.ndarray:
    """Mark the (times − 1,) steps that no line may bridge."""
    steps = np.diff(times)
    # A schedule may slow down, so a gap must also stand out from a step beside it.
    padded = np.pad(steps, 1, mode="reflect")
    usual = np.maximum(np.median(steps), np.minimum(padded[:-2], padded[2:]))
    return steps > _LONGEST_BRIDGED * usual


def driven_stretches(times: np.ndarray, signals: np.ndarray) -> list[np.ndarray]:
    """Give the rows of each stretch of a run in which no (times, signals) has a long gap.

    Each signal may have a clock of its own. If the stretches would hold too little, there are none.
    """
    is_cut = np.zeros(len(times) - 1, bool)  # between a row and the next
    for signal in signals.T:
        rows = np.flatnonzero(np.isfinite(signal))
        if len(rows) < _SHORTEST_PIECE:
            continue
        rows = np.unique([0, *rows, len(times) - 1])  # it may also begin late, or end early
        is_cut |= np.repeat(_long_gaps(times[rows]), np.diff(rows))
    stretches = np.split(np.arange(len(times)), np.flatnonzero(is_cut) + 1)
    kept = [rows for rows in stretches if len(rows) >= min(_SHORTEST_PIECE, len(times))]
    return kept if sum(map(len, kept)) >= _LEAST_KEPT * len(times) else []
