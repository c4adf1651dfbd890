"""Recognise a table's time column, and turn it into rising numbers."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from koopdict.data.records import Series, stalls
from koopdict.data.tables.columns import Table
from koopdict.errors import InputError

PLAIN_NAME = re.compile(r"t|(?i:time)")
LIKELY_NAME = re.compile(r"(?i)time_\w+|t_(s|ms|ns|ps)|timestamp|date|years?|days?")
SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
SYMBOLS = {"days": "days", "hours": "h", "minutes": "min", "seconds": "s"}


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
            # A few times may repeat, where an input steps.
            rises = (steps >= 0).all() and (steps == 0).sum() <= ordered * len(steps) / 3
            if plain and (ordered or rises):
                ranks[index] = 0
            # A temperature may rise too, but hardly in even steps.
            elif rises and (name != "T" or np.allclose(steps, steps[:1], 1e-3, 0)):
                ranks[index] = 2
    return min(ranks, key=ranks.__getitem__, default=None)


def read_times(parts: Sequence[tuple[Table, int, list[int]]], dayfirst: bool | None) -> np.ndarray:
    """The rising numbers or dates of one trajectory, from (table, time, states) parts."""
    pieces: list[np.ndarray] = []
    for table, index, states in parts:
        dated = table.kind(index) == "dates"
        times = table.dates(index, dayfirst) if dated else np.array(table.numbers(index), float)
        bad = stalls(times)
        if bad.size and not stalls(times, repeats=True).size:
            bad = bad[~_are_steps(table.blocks(states, gaps=True), bad)]
        if bad.size:
            before, after = times[bad[0] - 1 : bad[0] + 1]
            raise InputError(
                f"{table.place(bad[0])}: the time {table.titles[index]} "
                f"{'repeats' if after == before else 'goes backward'} ({before}, then {after}). "
                f"{_cure(table, index, times)}"
            )
        if pieces and (times.dtype.kind != pieces[-1].dtype.kind or times[0] <= pieces[-1][-1]):
            raise InputError(
                f"{table.place(0)}: the time {times[0]} does not follow {pieces[-1][-1]}, where "
                "the part before ends. Remove the overlap, or set data.join=false."
            )
        pieces.append(times)
    return np.concatenate(pieces)


def _are_steps(blocks: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Whether, from the row before each of `rows`, some column jumps while another stays."""
    jumps, stays = np.zeros((2, len(rows)), bool)
    for block in blocks:
        around = block[np.clip(rows + np.arange(-2, 2)[:, None], 0, len(block) - 1)]
        before, change, after = np.abs(np.diff(around.astype(float), axis=0))
        usual = np.fmax(before, after)
        span = np.fmax.reduce(block).astype(float) - np.fmin.reduce(block)
        still = change <= np.fmax(usual / 10, span / 1000)
        jumps |= (~still & (change > 3 * usual)).any(axis=1)
        stays |= (still & (span > 0)).any(axis=1)  # a constant column is no evidence
    return jumps & stays


def _cure(table: Table, time: int, times: np.ndarray) -> str:
    """What to do about times out of order: look for the column that tells runs apart."""
    counts = {}
    for index, column in enumerate(table.columns[:100]):
        values, run = np.unique(column, return_inverse=True)
        order = np.argsort(run, kind="stable")
        starts = np.flatnonzero(np.diff(run[order])) + 1
        falls = np.flatnonzero(times[order][1:] <= times[order][:-1]) + 1
        if index != time and 2 * len(values) <= len(run) and np.isin(falls, starts).all():
            counts[table.names[index]] = len(values)
    if likely := min(counts, key=counts.__getitem__, default=None):
        return f"If the column {likely} tells {counts[likely]} runs apart, set data.id={likely}."
    return (
        "Sort the rows, remove repeats, or name a column that tells runs apart with data.id. If "
        "this column is not time, list it in data.columns=[...]."
    )


def set_times(series: Series, times: list[np.ndarray]) -> None:
    """Give the series its times: dates as elapsed time, and all in the unit of its `dt`."""
    if len({run.dtype.kind for run in times}) > 1:
        raise InputError("Some files give the time as dates and others as numbers. Use one kind.")
    if times[0].dtype.kind == "M":
        times = [(run - run[0]) / np.timedelta64(1, "s") for run in times]
        step = _usual_step(times)
        unit = next((unit for unit, seconds in SECONDS.items() if seconds <= step), "seconds")
        times = [run / SECONDS[unit] for run in times]
        series.time_unit = SYMBOLS[unit]
        series.notes.append(f"Dates became {unit} since the first row of each trajectory.")
    step = _usual_step(times)
    if series.dt is not None and not np.isclose(step, series.dt, rtol=1e-3, atol=0):
        times = [run * (series.dt / step) for run in times]
        series.time_unit = None
        series.warnings.append(
            f"The column {series.time_name} has steps of {step:g}, but data.dt={series.dt:g}. "
            "It was rescaled, so results come in the unit of data.dt."
        )
    if repeats := sum(len(stalls(run)) for run in times):
        series.notes.append(f"Times that appear twice were read as steps of an input: {repeats}.")
    series.times = times


def _usual_step(times: list[np.ndarray]) -> float:
    steps = np.concatenate([np.diff(run) for run in times])
    return float(np.median(steps[steps > 0])) if steps.any() else 1.0
