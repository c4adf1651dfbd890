"""A field from a logger's table, whose columns are sensors named by their place, such as T5cm."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from koopdict.data.arrays import Arrays, Stored
from koopdict.data.labels import find, identifier, listing
from koopdict.data.records import Fields
from koopdict.data.roles import Role
from koopdict.data.tables.choices import Choices
from koopdict.data.tables.columns import Table
from koopdict.data.tables.route import as_record
from koopdict.errors import InputError

# T5cm, TS_0.05m, Soil temp (5 cm), T_-10cm_Avg or T_2p5cm.
_SENSOR = re.compile(
    r"(?P<quantity>[^\W\d].*?)(?:(?<=[\s_(\[@=])(?P<minus>[-−]))?(?<![\d.,])"
    r"(?P<place>\d+(?:[.,p]\d+)?)[ _]?(?P<unit>[mcµμuk]?m|[MC]M|in|ft)(?![^\W_])[)\]]?(?P<rest>.*)"
)
_METRES = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "ft": 0.3048}
_METRES |= dict.fromkeys(("um", "µm", "μm"), 1e-6) | {"CM": 1e-2, "MM": 1e-3}
_FEWEST_SENSORS = 3  # with fewer, there is no second derivative in space

Sensors = dict[int, re.Match[str]]  # the parts of their labels, by column


def sensors_in(table: Table) -> dict[str, Sensors]:
    """Find the quantities that were measured at several places, and the sensors of each."""
    found: dict[str, Sensors] = {}
    for index, label in enumerate(table.labels):
        parts = _SENSOR.fullmatch(label)
        if parts and table.kind(index) == "numbers":
            name = identifier(f"{parts['quantity'].strip(' _-([@=')} {parts['rest'].strip('_')}")
            found.setdefault(name, {})[index] = parts
    return {name: sensors for name, sensors in found.items() if len(sensors) >= _FEWEST_SENSORS}


def sensor_arrays(
    table: Table, fields: list[str], choices: Choices, record: Fields, used: Collection[str]
) -> Arrays:
    """Give the time, the places `x` and the chosen quantities, as (times, places).

    Without a choice, those that a law has `used` are read, or else the one with the most sensors.
    Another column that it uses is the same at all places. The record is told the rest.
    """
    quantities = sensors_in(table)
    names = list(quantities)
    in_time = [name for name in table.names if name in {*fields, *used} - {*names, "t", "x"}]
    fields = [name for name in fields if name not in in_time]
    chosen = [names[find(name, names, table.source, "field")] for name in fields]
    chosen = chosen or [name for name in names if name in used]
    if not chosen:
        chosen = [max(names, key=lambda name: len(quantities[name]))]
        if len(names) > 1:
            cure = (
                "Drop its columns to read another."
                if table.is_frame
                else "data.field picks others."
            )
            record.warnings.append(
                f"{table.source} has sensors for {listing(names)}, and only {chosen[0]} was read. "
                f"{cure}"
            )
    unit = next(iter(quantities[chosen[0]].values()))["unit"]
    places = {name: _places(table, quantities[name], unit) for name in chosen}
    columns = [table.names[index] for name in chosen for index in places[name]]
    series = as_record([table], replace(choices, columns=[*columns, *in_time]))
    if series.times is None or len(series.times) > 1:
        cure = "Name its column with data.time, and give each run a file."
        if table.is_frame:
            cure = "Call its column t, and pass a list with a table for each run."
        raise InputError(f"{table.source} must hold one run, with a time. {cure}")
    record.notes += series.notes
    record.warnings += series.warnings + series.unused_limit_warnings()
    record.roles |= series.roles | dict.fromkeys(columns, Role.VALUES)

    x = np.unique([place for own in places.values() for place in own.values()])
    dims = (series.time_name, "x")
    arrays = {
        series.time_name: replace(
            Stored.of(series.times[0], dims[:1]), unit=series.time_unit or ""
        ),
        "x": replace(Stored.of(x, dims[1:]), unit=unit),
    }
    readings = dict(zip([*columns, *in_time], series.trajectories[0].T))
    for name in chosen:
        values = np.full((len(series.times[0]), len(x)), np.nan)
        for index, place in places[name].items():
            values[:, np.searchsorted(x, place)] = readings[table.names[index]]
        arrays[name] = Stored.of(values, dims)
    arrays |= {name: Stored.of(readings[name], dims[:1]) for name in in_time}
    listed = listing([f"{place:g}" for place in x])
    record.notes.append(f"The sensors' names gave their places: {listed} {unit}.")
    return arrays


def _places(table: Table, sensors: Sensors, unit: str) -> dict[int, float]:
    """Give each sensor's place in one unit, by its column."""
    places: dict[int, float] = {}
    for index, parts in sensors.items():
        size = float(re.sub(r"[,p]", ".", parts["place"])) * _METRES[parts["unit"]] / _METRES[unit]
        place = round(-size if parts["minus"] else size, 9)
        if place in places.values():
            raise InputError(
                f"{table.source}: {table.titles[index]} is at the same place as another sensor. "
                "Remove one, or give their mean."
            )
        places[index] = place
    return places
