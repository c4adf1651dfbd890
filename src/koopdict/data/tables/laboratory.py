"""The layouts of laboratory tables: one value in each row, dosing records, and replicates."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopdict.data.labels import RUN, TIME, identifier, listing, matches
from koopdict.data.records import Series, stalls
from koopdict.data.tables.columns import Table
from koopdict.data.tables.parquet import as_table
from koopdict.data.tables.times import LIKELY_NAME, id_column, read_dates
from koopdict.errors import InputError

_SUBJECTS = ["subject", "patient"]
_QUANTITY = re.compile(
    r"(?i)name|var(iable)?|species|analyte|compound|substance|metabolite|observable(_?id)?|quantity"
    r"|measure|state|key|channel|sensor"
)
_VALUE = re.compile(r"(?i)value|measurement|dv")
_OTHER_DOSING = ("ADDL", "RATE", "SS")  # NONMEM's repeated doses, infusions and steady states


def tidied(table: Table, typed: Collection[str] = ()) -> Table:
    """Give a table with a column for each quantity. Those that were `typed` keep their role."""
    return _widened(_as_observed(table), [i for name in typed for i in matches(name, table.titles)])


def run_column(table: Table, taken: Collection[int] = (), is_frame: bool = False) -> list[int]:
    """Find the columns that tell runs apart: ID, and a replicate's number if the time starts anew.

    A DataFrame has no option to name one, and in a dosing table doses would add up. There, a
    subject's name counts too.
    """
    time, names = _time(table), [name.casefold() for name in table.names]
    restarts = (
        time is not None and table.kind(time) == "numbers" and stalls(table.converted(time)).size
    )
    wanted = [
        "id",
        *["rep", "replicate"] * bool(restarts),
        *_SUBJECTS * (is_frame or "amt" in names),
    ]
    found = [j for j, name in enumerate(names) if name in wanted and j not in taken]
    return found if found and 2 * len(table.split(found)) <= len(table.columns[0]) else []


def _time(table: Table) -> int | None:
    patterns = (TIME, LIKELY_NAME)
    return next(
        (i for p in patterns for i, name in enumerate(table.names) if p.fullmatch(name)), None
    )


def _as_observed(table: Table) -> Table:
    """In a dosing table, blank DV in the rows that MDV or EVID marks as no observation."""
    place = {name.upper(): index for index, name in enumerate(table.names)}

    def is_set(name: str) -> np.ndarray:
        return np.nan_to_num(table.blocks([place[name]], gaps=True)[0][:, 0]) != 0

    if not {"AMT", "DV"} <= place.keys():
        return table
    if unread := [name for name in _OTHER_DOSING if name in place and is_set(name).any()]:
        table.warnings.append(
            f"{listing(unread)} in a dosing table is not acted on. Give each dose a row of its "
            "own, and an infusion as an input in the state's rate."
        )
    values = table.blocks([place["DV"]], gaps=True)[0][:, 0]
    marks = [is_set(name) for name in ("MDV", "EVID") if name in place]
    blank = np.any([*marks, is_set("AMT") & (values == 0)], axis=0)
    columns = list(table.columns)
    columns[place["DV"]] = np.where(blank, np.nan, values)
    return replace(table, columns=columns, matrix=None)


def _widened(table: Table, taken: list[int]) -> Table:
    """Turn rows of (name, time, value) into a column for each name. Replicates keep their rows."""
    import pandas as pd

    time, indices = _time(table), range(len(table.names))
    quantity = next(
        (i for i in indices if _QUANTITY.fullmatch(table.names[i]) and table.kind(i) == "text"),
        None,
    )
    if time is None or quantity is None or quantity in taken:
        return table
    others = [i for i in indices if i not in (time, quantity)]
    runs = [i for i in others if i in taken or RUN.fullmatch(table.names[i])]
    numbers = [i for i in others if i not in runs and table.kind(i) == "numbers"]
    named = [i for i in numbers if _VALUE.fullmatch(table.names[i])]
    times = table.dates(time, None) if table.kind(time) == "dates" else table.numbers(time)
    if len(named or numbers) != 1 or not (named or stalls(times).size):
        return table
    (value,) = named or numbers
    order = {i: pd.factorize(table.columns[i])[0] for i in runs}  # as text, 10 sorts before 2
    names = pd.Series(table.columns[quantity]).str.normalize("NFKC")  # é has two spellings
    table.check_encoding(list(names.unique()))
    frame = pd.DataFrame({quantity: names, time: times} | order)
    frame = frame.assign(
        row=np.arange(len(frame)), repeat=frame.groupby([quantity, *runs, time]).cumcount()
    )
    if (frame[quantity] == "").any():
        raise InputError(
            f"{table.place(int((frame[quantity] == '').argmax()))} names no quantity. Mend or "
            "remove the row."
        )
    rows = frame.pivot(index=[*runs, time, "repeat"], columns=quantity, values="row")
    rows = rows[frame[quantity].unique()]
    first = rows.min(axis=1).to_numpy(int)
    labels = [table.labels[i] for i in [*runs, time]]
    columns = [table.columns[i][first] for i in [*runs, time]]
    for index in [value, *(i for i in numbers if i != value)]:
        column = np.append(table.blocks([index], gaps=True)[0], np.nan)
        cells = column[rows.fillna(-1).to_numpy(int)]
        if index != value and (np.fmin.reduce(cells, 1) == np.fmax.reduce(cells, 1)).all():
            labels, columns = [*labels, table.labels[index]], [*columns, np.fmin.reduce(cells, 1)]
            continue
        labels += [
            name if index == value else f"{table.names[index]}_{name}" for name in rows.columns
        ]
        columns += list(cells.T)
    spellings = [identifier(name).casefold() for name in rows.columns]
    if alike := [name for name, own in zip(rows.columns, spellings) if spellings.count(own) > 1]:
        table.warnings.append(
            f"{listing(alike)} were read as different quantities. If they are one, spell them "
            "alike."
        )
    table.notes.append(
        f"Each {table.titles[quantity]} became a column: {listing(list(rows.columns))}."
    )
    places = None if table.rows is None else table.rows[first]
    return replace(
        table, labels=labels, columns=columns, rows=places, matrix=None, units={}, cut_from=None
    )


def frames(data: Any) -> tuple[Any, list[str], list[str]]:
    """Read a DataFrame in such a layout as its file would be: as one frame, or a list of runs.

    Anything else stays as it is. Also gives notes and warnings.
    """
    if isinstance(data, list | tuple) and data and all(hasattr(each, "dtypes") for each in data):
        parts, notes, doubts = zip(*map(frames, data))
        runs = [run for part in parts for run in (part if isinstance(part, list) else [part])]
        return runs, _distinct(notes), _distinct(doubts)
    if not (hasattr(data, "columns") and hasattr(data, "iloc") and len(data)):
        return data, [], []
    given = as_table(data, "x")
    if _time(given) is None and not run_column(given, is_frame=True):
        return data, [], []
    table = tidied(given)
    runs, time = run_column(table, is_frame=True), _time(table)
    if (
        not runs
        and table.kind(time or 0) == "numbers"
        and stalls(table.numbers(time or 0), repeats=True).size
    ):
        index = id_column(table, time or 0, table.numbers(time or 0))
        runs = [] if index is None else [index]
    if table is given and not runs and all(column.dtype.kind != "O" for column in table.columns):
        return data, [], []
    kinds = {i: table.kind(i) for i in range(len(table.names)) if i not in runs}
    kept = [i for i, kind in kinds.items() if kind in ("numbers", "empty") or i == time]
    table.notes += [
        f"The column {table.titles[i]} was left out ({kinds[i]})." for i in kinds if i not in kept
    ]
    parts = [_frame(part, kept) for part in table.split(runs).values()]
    table.notes += [f"{table.titles[i]} marks {len(parts)} trajectories." for i in runs[:1]]
    return parts if parts[1:] else parts[0], table.notes, table.warnings


def _distinct(lists: Sequence[list[str]]) -> list[str]:
    return list(dict.fromkeys(text for own in lists for text in own))


def _frame(table: Table, indices: list[int]) -> Any:
    import pandas as pd

    def values(i: int) -> np.ndarray:
        return (
            read_dates(table, i, None)
            if table.kind(i) == "dates"
            else table.blocks([i], gaps=True)[0][:, 0]
        )

    return pd.DataFrame({table.titles[i]: values(i) for i in indices})


def with_likely_time(series: Series) -> Series:
    """Take a rising column such as Year as the time of a series that has none."""
    for j, name in enumerate(series.names if len(series.names) > 1 else ()):
        times = [np.asarray(run[:, j], float) for run in series.trajectories]
        if LIKELY_NAME.fullmatch(name) and all(
            (np.diff(t) >= 0).all() and np.ptp(t) for t in times
        ):
            others = series.with_columns([k for k in range(len(series.names)) if k != j])
            notes = [*series.notes, f"The column {name} was taken as the time."]
            return replace(others, times=times, time_name=name, notes=notes)
    return series
