"""Recognise a table's time column, and turn it into rising numbers."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from koopdict.data.records import Series
from koopdict.data.tables.columns import Table
from koopdict.errors import InputError

PLAIN_NAME = re.compile(r"t|(?i:time)")
LIKELY_NAME = re.compile(r"(?i)time_\w+|t_(s|ms|ns|ps)|timestamp|date|years?|days?")
SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def find_time(table: Table, taken: Collection[int], ordered: bool) -> int | None:
    """The column that is plainly time.

    If the rows should be `ordered`, a plain name is enough, so that disorder gets reported.
    """
    ranks = {}
    for index, name in enumerate(table.names):
        if index in taken or (kind := table.kind(index)) not in ("numbers", "dates"):
            continue
        plain = PLAIN_NAME.fullmatch(name) or (table.time_first and index == 0)
        if kind == "dates":
            if ordered:
                ranks[index] = 1
        elif plain or name == "T" or LIKELY_NAME.fullmatch(name):
            steps = np.diff(table.numbers(index).astype(float))
            if plain and (ordered or (steps > 0).all()):
                ranks[index] = 0
            # A temperature may rise too, but hardly in even steps.
            elif (steps > 0).all() and (name != "T" or np.allclose(steps, steps[:1], 1e-3, 0)):
                ranks[index] = 2
    return min(ranks, key=ranks.__getitem__, default=None)


def read_times(parts: Sequence[tuple[Table, int]], dayfirst: bool | None) -> np.ndarray:
    """The strictly rising numbers or dates of one trajectory, from (table, column) parts."""
    pieces: list[np.ndarray] = []
    for table, index in parts:
        dated = table.kind(index) == "dates"
        times = table.dates(index, dayfirst) if dated else np.array(table.numbers(index), float)
        if (bad := np.flatnonzero(times[1:] <= times[:-1])).size:
            before, after = times[bad[0] : bad[0] + 2]
            raise InputError(
                f"{table.place(bad[0] + 1)}: the time {table.titles[index]} "
                f"{'repeats' if after == before else 'goes backward'} ({before}, then {after}). "
                "Sort the rows, remove repeats, or save each run in a file of its own. If this "
                "column is not time, list it in data.columns=[...]."
            )
        if pieces and (times.dtype.kind != pieces[-1].dtype.kind or times[0] <= pieces[-1][-1]):
            raise InputError(
                f"{table.place(0)}: the time {times[0]} does not follow {pieces[-1][-1]}, where "
                "the part before ends. Remove the overlap, or set data.join=false."
            )
        pieces.append(times)
    return np.concatenate(pieces)


def set_times(series: Series, times: list[np.ndarray]) -> None:
    """Give the series its times: dates as elapsed time, and all in the unit of its `dt`."""
    if len({run.dtype.kind for run in times}) > 1:
        raise InputError("Some files give the time as dates and others as numbers. Use one kind.")
    if times[0].dtype.kind == "M":
        times = [(run - run[0]) / np.timedelta64(1, "s") for run in times]
        step = _usual_step(times)
        unit = next((unit for unit, seconds in SECONDS.items() if seconds <= step), "seconds")
        times = [run / SECONDS[unit] for run in times]
        series.notes.append(f"Dates became {unit} since the first row of each trajectory.")
    step = _usual_step(times)
    if series.dt is not None and not np.isclose(step, series.dt, rtol=1e-3, atol=0):
        times = [run * (series.dt / step) for run in times]
        series.warnings.append(
            f"The column {series.time_name} has steps of {step:g}, but data.dt={series.dt:g}. "
            "It was rescaled, so results come in the unit of data.dt."
        )
    series.times = times


def _usual_step(times: list[np.ndarray]) -> float:
    steps = np.concatenate([np.diff(run) for run in times])
    return float(np.median(steps)) if steps.size else 1.0
