"""Fields from a table, which has a row for each reading or a column for each time."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from koopdict.data.arrays import Arrays, Stored
from koopdict.data.fields.scattered import onto_a_grid
from koopdict.data.fields.sensors import sensor_arrays, sensors_in
from koopdict.data.labels import TIME, find, identifier, listing, matches
from koopdict.data.records import Fields, Scattered
from koopdict.data.roles import Role
from koopdict.data.tables import counters
from koopdict.data.tables.cells import to_number
from koopdict.data.tables.choices import Choices
from koopdict.data.tables.columns import Table
from koopdict.errors import InputError

# A column that holds one time or place: 0.1, t=0.1, t = 0.1 s, or u (K) @ t=0.1.
SLICE = re.compile(
    r"(?:(?P<field>.+?)\s*@\s*)?(?:(?P<axis>\w+)\s*=\s*)?"
    r"(?P<value>[-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(?P<unit>[^\W\d]*)"
)


def table_arrays(
    table: Table,
    fields: list[str],
    space: list[str],
    choices: Choices,
    axes: list[str],
    record: Fields,
    used: Collection[str] = (),
) -> Arrays:
    """The table's coordinates and fields, with named axes. The record is told how it was read.

    `used` are the names in a law, which may mean further columns of a logger's table.
    """
    time = choices.time
    slices = {i: x for i, label in enumerate(table.labels) if (x := SLICE.fullmatch(label))}
    if len(slices) > 1:
        record.roles |= {table.titles[index]: Role.VALUES for index in slices}
        table = _lengthen(table, slices, (fields or ["u"])[0], space, time, axes)
    elif not matches((space or ["x"])[0], table.titles) and sensors_in(table):
        return sensor_arrays(table, fields, choices, record, used)
    record.warnings += table.warnings
    titles = table.titles
    space = space or ["x", *(["y"] if matches("y", titles) and "y" not in fields else [])]
    time = time or ["time" if matches("time", titles) else "t"]
    if not (choices.time or matches(time[0], titles)):
        named = "called t and x" if table.is_frame else "which data.time and data.space name"
        raise InputError(
            f"{table.source} holds {listing(titles)}. A field needs columns for the time and the "
            f"space, {named}; or three or more sensors that are named by their place, such as T5cm."
        )
    keys = [find(time[0], titles, table.source, "time")]
    keys += [find(name, titles, table.source, "space") for name in space]
    points, places = zip(*(np.unique(table.numbers(key), return_inverse=True) for key in keys))
    shape, dims = tuple(map(len, points)), tuple(titles[key] for key in keys)
    cell, rows = np.ravel_multi_index(places, shape), len(places[0])
    distinct, first_rows = np.unique(cell, return_index=True)
    if len(distinct) < rows:
        repeat = np.setdiff1d(np.arange(rows), first_rows)[0]
        raise InputError(
            f"{table.place(repeat)} repeats a point of the grid. Remove it, or check data.space."
        )
    is_full = rows == np.prod(shape)
    if not is_full and len(space) > 1:
        raise InputError(
            f"{table.source} has {rows} rows, but its coordinates span a grid of {shape}. "
            "Give every point a row, or check data.space and data.time."
        )
    counters.mark_counters(table, replace(choices, used=[*fields, *dims]), keys[0])
    free = [i for i in range(len(titles)) if i not in keys and i not in table.roles]
    others = [i for i in free if table.kind(i) == "numbers"]
    record.roles |= {
        titles[i]: table.roles.get(i, table.reason_to_leave_out(i)) for i in range(len(titles))
    }
    chosen = [find(name, titles, table.source, "field") for name in fields] or others
    values = np.reshape([table.numbers(i) for i in chosen], (len(chosen), rows)).T
    if is_full:
        values = values[first_rows].reshape(*shape, len(chosen))
    elif chosen:
        readings = Scattered(table.numbers(keys[0]), table.numbers(keys[1]), values)
        *grid, values = onto_a_grid(readings, record)
        points = tuple(grid)
    arrays = {dim: Stored.of(each, (dim,)) for dim, each in zip(dims, points)}
    return arrays | {titles[i]: Stored.of(values[..., j], dims) for j, i in enumerate(chosen)}


def _lengthen(
    table: Table,
    slices: dict[int, re.Match[str]],
    field: str,
    space: list[str],
    time: list[str],
    axes: list[str],
) -> Table:
    """Stack the columns of a wide table, which gives a row for each point."""
    keys = [i for i in range(len(table.labels)) if i not in slices and table.kind(i) != "empty"]
    if blank := [i + 1 for i in keys if i and not table.labels[i]]:
        raise InputError(f"{table.source}: column {blank[0]} has no header. Give it its time.")
    # Before named coordinates, a column without a name numbers the rows.
    keys = [i for i in keys if table.labels[i]] or keys
    # The corner may name both axes, rows first: x\t.
    labels = [re.sub(r"^(\w+)\s*[\\/]\s*([xt]|[Tt]ime)$", r"\1", table.labels[i]) for i in keys]
    t, x = (time or ["t"])[0], (space or ["x"])[0]
    across = next(iter(slices.values()))["axis"]
    if labels == [""]:
        labels = axes[:1] or [t if across == x else x]
        if not (axes or across):
            table.warnings.append(
                f"{table.source} does not say what its rows are. Assumed data.axes=[{x},{t}], a "
                f"column for each time; if each row is a time, set data.axes=[{t},{x}]."
            )
    timed = matches(t, labels) or any(TIME.fullmatch(identifier(label)) for label in labels)
    across = across or (x if timed else t)

    groups: dict[str, dict[float, int]] = {}
    for i, label in slices.items():
        value = to_number(label["value"], table.decimal or ("," if "," in label["value"] else "."))
        group = groups.setdefault(label["field"] or field, {})
        if np.isnan(value) or value in group or label["unit"] != slices[min(slices)]["unit"]:
            raise InputError(
                f"{table.source}: the column {label[0]} needs a value of {across} of its own, in "
                "the unit of the others. Mend the header."
            )
        group[value] = i
    values = list(next(iter(groups.values())))
    if not keys or any(set(group) != set(values) for group in groups.values()):
        raise InputError(
            f"{table.source} needs a column of coordinates, and every field at every {across}. "
            "Add what is missing, or save a row for each point."
        )
    if values[0] in (0, 1) and (np.diff(values) == 1).all():
        table.warnings.append(
            f"{table.source}: the headers {values[0]:g}, {values[1]:g}, … were taken for values of "
            f"{across}. If they only number the columns, put the true values there."
        )
    count = len(table.columns[0])
    columns = [np.repeat(values, count), *(np.tile(table.numbers(i), len(values)) for i in keys)]
    columns += [np.concatenate([table.numbers(g[v]) for v in values]) for g in groups.values()]
    rows = None if table.rows is None else np.tile(table.rows, len(values))
    labels = [across, *labels, *groups]
    return Table(
        source=table.source, labels=labels, columns=columns, rows=rows, warnings=table.warnings
    )
