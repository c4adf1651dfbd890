"""Read fields on a grid: pick the arrays, and match their axes to the coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import pairwise, permutations
from pathlib import Path
from typing import Any

import numpy as np

from koopdict.data.arrays import SUFFIXES, Arrays, Stored, contents, is_complex, list_arrays, real
from koopdict.data.copies import originals
from koopdict.data.epochs import recounted
from koopdict.data.fields.objects import real_names, stacked
from koopdict.data.fields.tables import table_arrays
from koopdict.data.labels import Names, as_list, find, identifiers, matches
from koopdict.data.paths import find_files
from koopdict.data.records import SPACE_NAMES, Fields, Scattered
from koopdict.data.roles import Role
from koopdict.data.tables import text
from koopdict.data.tables.choices import Choices
from koopdict.data.tables.frames import frame_as_table
from koopdict.errors import InputError


def read_fields(
    path: str | Path | Sequence[str] | None,
    field: Names | Mapping[str, str] = None,
    space: Names = None,
    time: str | None = None,
    axes: Sequence[str] | None = None,
    join: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    dayfirst: bool | None = None,
    used: Sequence[str] = (),
) -> Fields:
    """Read each file as a run of (time, *space, fields). docs/files.md explains the options.

    Without `field`, any arrays that have the names `used` in a law are read.
    """
    sources = as_list(list(field.values()) if isinstance(field, Mapping) else field)
    names = ["u"] if isinstance(field, str) or not field else identifiers(as_list(list(field)))
    result = Fields(runs=[], names=names, times=[], space=[])
    files = find_files(path, SUFFIXES | text.SUFFIXES)
    units: list[str] = []
    for file in files:
        if file.suffix.lower() in SUFFIXES:
            arrays = list_arrays(file)
        else:
            table, *_ = text.read_text(file, None, header, decimal, encoding, numbers_as_names=True)
            choices = Choices(time=as_list(time), dayfirst=dayfirst)
            arrays = table_arrays(
                table, sources, as_list(space), choices, as_list(axes), result, used
            )
        if not sources and (
            named := _named_in_a_law(arrays, used, [*as_list(space), *as_list(time)])
        ):
            sources, result.names = named, identifiers(named)
        coordinates, fields = _pick(arrays, sources, as_list(space), as_list(time), file)
        _account_for_arrays(result, arrays, coordinates, fields)
        _add_run(result, arrays, coordinates, fields, as_list(axes), file)
        unit = arrays[coordinates[0]].unit
        if join and units:
            result.times[-1], unit = recounted(result.times[-1], unit, units[0])
        units.append(unit if join else unit.partition(" since ")[0])
    kept = originals(files, lambda i: result.runs[i].reshape(-1, 1), result)
    files, result.runs = [files[i] for i in kept], [result.runs[i] for i in kept]
    result.times = [result.times[i] for i in kept]
    result.scattered = [result.scattered[i] for i in kept if result.scattered]
    _warn_of_time_units(result, [units[i] for i in kept], "files")
    if join:
        for file, (before, after) in zip(files[1:], pairwise(result.times)):
            if after[0] <= before[-1]:
                raise InputError(
                    f"{file}: the time {after[0]:g} does not follow {before[-1]:g}, where the "
                    "part before ends. Remove the overlap, or set data.join=false."
                )
        result.runs, result.times = [np.concatenate(result.runs)], [np.concatenate(result.times)]
        if result.scattered:
            result.scattered = [
                Scattered(*map(np.concatenate, zip(*map(astuple, result.scattered))))
            ]
    result.notes = list(dict.fromkeys(result.notes))
    by_name = [dict(zip(result.names, np.moveaxis(run, -1, 0))) for run in result.runs]
    result.names = real_names(by_name)
    result.runs = [stacked(run, result.names) for run in by_name]
    result.roles |= dict.fromkeys(result.names, Role.MEASURED)
    return result


def _named_in_a_law(arrays: Arrays, used: Sequence[str], coordinates: list[str]) -> list[str]:
    """List the arrays that a law names, after the only field if that is not among them."""
    reserved = {*SPACE_NAMES, "t", *coordinates}
    on_the_grid = [name for name, each in arrays.items() if sum(n > 1 for n in each.shape) > 1]
    named = [name for name in arrays if name in used and name not in reserved]
    if not named or set(named) & set(on_the_grid):
        return sorted(named, key=lambda name: name not in on_the_grid)
    return [*on_the_grid, *named] if len(on_the_grid) == 1 else []


def are_frames(data: Any) -> bool:
    """Tell whether the data are a DataFrame, or a list of them."""
    frames = data if isinstance(data, list | tuple) else [data]
    return bool(frames) and all(hasattr(each, "iloc") and each.ndim == 2 for each in frames)


def read_field_frames(data: Any, names: Sequence[str] = (), used: Sequence[str] = ()) -> Fields:
    """Read each DataFrame as a run, as its file would be read.

    One field is called u, and several keep their names. `names` are those of a fitted model, and
    `used` those in a law.
    """
    is_list = isinstance(data, list | tuple)
    result = Fields(runs=[], names=list(names), times=[], space=[])
    units = []
    for number, frame in enumerate(data if is_list else [data]):
        source = f"u[{number}]" if is_list else "u"
        if frame.empty:
            raise InputError(f"{source} is empty. Give a table with a field's measurements.")
        table = frame_as_table(frame, source, index_may_be_time=True)
        wanted = result.names if len(result.names) > 1 else []
        arrays = table_arrays(table, wanted, [], Choices(), [], result, [*used, *names])
        on_the_grid = [name for name, stored in arrays.items() if not _is_vector(stored)]
        if len(named := _named_in_a_law(arrays, used, [])) > 1:
            on_the_grid = list(dict.fromkeys([*on_the_grid, *named]))
        if len(result.names) == 1 and len(on_the_grid) > 1:
            wanted = result.names
        coordinates, fields = _pick(arrays, wanted or on_the_grid, [], [], source)
        result.names = result.names or (identifiers(fields) if len(fields) > 1 else ["u"])
        _account_for_arrays(result, arrays, coordinates, fields)
        _add_run(result, arrays, coordinates, fields, [], Path(source))
        units.append(arrays[coordinates[0]].unit)
    _warn_of_time_units(result, units, "tables")
    result.notes = list(dict.fromkeys(result.notes))
    result.roles |= dict.fromkeys(result.names, Role.MEASURED)
    return result


def _warn_of_time_units(result: Fields, units: list[str], sources: str) -> None:
    distinct = sorted(set(units) - {""})
    if len(distinct) > 1:
        result.warnings.append(
            f"The {sources} count time in {' and in '.join(distinct)}. Units are not converted."
        )


def _account_for_arrays(
    result: Fields, arrays: Arrays, coordinates: list[str], fields: list[str]
) -> None:
    """Note what each array was taken for. The fields are listed later, by their own names."""
    when, *where = (f"{c} ({arrays[c].unit})" if arrays[c].unit else c for c in coordinates)
    read = (s if s == n else f"{s} as {n}" for s, n in zip(fields, result.names))
    result.notes.append(
        f"Read {', '.join(read)}, with the time {when} and the space {', '.join(where)}."
    )
    result.roles |= dict.fromkeys(arrays, Role.NOT_CHOSEN) | dict.fromkeys(fields, Role.VALUES)
    result.roles |= {coordinates[0]: Role.TIME} | dict.fromkeys(coordinates[1:], Role.SPACE)


def _pick(
    arrays: Arrays, fields: list[str], space: list[str], time: list[str], file: object
) -> tuple[list[str], list[str]]:
    """The names of the coordinates, time first, and of the fields."""
    names = list(arrays)
    fields, space, time = (
        [names[find(name, names, file, option)] for name in typed]
        for option, typed in [("field", fields), ("space", space), ("time", time)]
    )

    def unused() -> list[str]:
        return [name for name in names if name not in fields + space + time]

    def is_coordinate(name: str) -> bool:
        if _is_vector(arrays[name]) or arrays[name].dims:
            return _is_vector(arrays[name])
        return _varying_axis(arrays[name].read()) is not None

    def called(*usual: str) -> list[str]:
        free = unused()
        return [free[i] for name in usual for i in matches(name, free) if is_coordinate(free[i])]

    def only(coordinate: bool, option: str) -> list[str]:
        # Vectors that span an axis of a larger array are found without reading anything.
        spanned = {dim for name in fields or names for dim in _grid_dims(arrays[name])}
        lengths = {length for name in fields for length in arrays[name].shape}
        free = [
            name
            for name in unused()
            if coordinate
            and _is_vector(arrays[name])
            and (name in spanned if spanned else max(arrays[name].shape) in lengths)
        ]
        free = free or [name for name in unused() if is_coordinate(name) == coordinate]
        if len(free) != 1:
            raise InputError(
                f"{file} holds {contents(arrays)}. Say which is the {option} with "
                f"data.{option}=<name>."
            )
        return free

    time = time or called("t", "time", "times", "tt")[:1]
    is_solid = any(sum(n > 1 for n in arrays[name].shape) > 3 for name in fields or names)
    space = (
        space
        or called(*SPACE_NAMES[: 2 + is_solid])
        or called("lon", "longitude", "lat", "latitude")
    )
    space = space or only(True, "space")
    time = time or only(True, "time")
    fields = fields or only(False, "field")
    if len(time) > 1 or len(space) > len(SPACE_NAMES):
        raise InputError("data.time takes one name, and data.space up to three.")
    if len({*time, *space, *fields}) < len(time + space + fields):
        raise InputError("data.field, data.space and data.time must name different arrays.")
    return time + space, fields


def _is_vector(stored: Stored) -> bool:
    return sum(length > 1 for length in stored.shape) == 1


def _grid_dims(stored: Stored) -> tuple[str, ...]:
    return () if _is_vector(stored) else stored.long_dims


def _varying_axis(array: np.ndarray) -> int | None:
    """The one axis along which a vector or a meshgrid changes; None for any other array."""
    if array.squeeze().ndim == 1:
        return int(np.argmax(array.shape))
    varying = [axis for axis in range(array.ndim) if (array != array.take([0], axis)).any()]
    return varying[0] if len(varying) == 1 else None


def _add_run(
    result: Fields,
    arrays: Arrays,
    coordinates: list[str],
    fields: list[str],
    axes: list[str],
    file: Path,
) -> None:
    meshes = {name: arrays[name].read() for name in coordinates}
    spanning = {arrays[name].long_dims: name for name in coordinates}
    grid = {
        name: _coordinate(meshes[name], f"{file}: {name}", name != coordinates[0])
        for name in coordinates
    }
    layers = []
    for name in fields:
        values = arrays[name].read().squeeze()
        values = values if is_complex(values) else real(values, f"{file}: {name}")
        named = [spanning.get((dim,), "") for dim in arrays[name].long_dims]
        known = named if named and all(named) else axes
        shape = tuple(map(len, grid.values()))
        is_in_time = named == coordinates[:1] or values.shape == shape[:1] != shape[1:]
        if len(fields) > 1 and is_in_time:  # and the same at all places
            values = np.broadcast_to(values.reshape(-1, *[1] * (len(shape) - 1)), shape)
            known = coordinates
        elif len(fields) > 1 and values.ndim == len(coordinates) - 1:  # it is constant in time
            values = np.broadcast_to(values, (len(grid[coordinates[0]]), *values.shape))
            known = [coordinates[0], *(c for c in known or coordinates if c != coordinates[0])]
        orders = _axis_orders(values.shape, meshes, grid, known, f"{file}: {name}")
        # By convention time is MATLAB's last axis and Python's first, and x comes before y.
        end, time_name = -1 if file.suffix.lower() == ".mat" else 0, coordinates[0]
        order, *others = sorted(orders, key=lambda o: o[end] != time_name)
        if others:
            result.warnings.append(
                f"{file}: the shape {values.shape} of {name} leaves its axes open. Assumed "
                f"data.axes=[{','.join(order)}]; if that is wrong, set another order, such as "
                f"data.axes=[{','.join(others[0])}]."
            )
        if (infinite := np.isinf(values)).any():
            where = ", ".join(
                f"{c}={grid[c][i]:g}" for c, i in zip(order, np.argwhere(infinite)[0])
            )
            raise InputError(
                f"{file}: {name} is infinite at {where}. Write NaN where a value is unknown."
            )
        layers.append(values.transpose([order.index(c) for c in coordinates]))
    falling = tuple(axis for axis, points in enumerate(grid.values()) if points[0] > points[-1])
    time, *space = (np.sort(points) for points in grid.values())
    same_grid = len(space) == len(result.space) and all(
        a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-3 * np.diff(a).min())
        for a, b in zip(space, result.space)
    )
    if result.runs and not (same_grid and len(result.scattered) in (0, len(result.runs) + 1)):
        raise InputError(
            f"{file} has another spatial grid than the files before it. "
            "Interpolate the runs onto one grid."
        )
    result.runs.append(np.ascontiguousarray(np.flip(np.stack(layers, axis=-1), falling)))
    result.times.append(time)
    result.space = space


def _coordinate(array: np.ndarray, where: str, may_fall: bool) -> np.ndarray:
    """The points of a vector or a meshgrid, (n,)."""
    axis = _varying_axis(array)
    if axis is None or array.dtype.kind == "M":
        raise InputError(
            f"{where} is not a vector or a meshgrid of numbers. Check data.space and data.time."
        )
    line = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)[:, 0]
    line = line / np.timedelta64(1, "s") if line.dtype.kind == "m" else line
    points = np.array(real(line, where), float)
    steps = np.diff(points) * (-1 if may_fall and points[0] > points[-1] else 1)
    if (bad := np.flatnonzero(~(np.isfinite(steps) & (steps > 0)))).size:
        raise InputError(
            f"{where} goes from {points[bad[0]]:g} to {points[bad[0] + 1]:g} at index "
            f"{bad[0] + 1}. Coordinates must be finite and in order, without repeats."
        )
    return points


def _axis_orders(
    shape: tuple[int, ...],
    meshes: dict[str, np.ndarray],
    grid: dict[str, np.ndarray],
    axes: list[str],
    where: str,
) -> list[tuple[str, ...]]:
    """The orders of the coordinates that fit a field's shape."""
    names, space = list(grid), list(grid)[1:]
    orders = list(permutations(names))
    if axes:
        orders = [tuple(names[find(axis, names, f"{where}'s grid", "axes")] for axis in axes)]
    orders = [o for o in orders if set(o) == set(names) and tuple(len(grid[c]) for c in o) == shape]
    if not orders:
        raise InputError(
            f"{where} has the shape {shape}, which does not fit {contents(grid)}"
            f"{f' in the order {axes}' if axes else ''}. Check data.space, data.time and data.axes."
        )
    for name in names:  # a meshgrid, of all the coordinates or of space alone, shows its axis
        mesh = meshes[name].squeeze()
        spanned = {len(names): names, len(space): space}.get(mesh.ndim, [])
        if mesh.ndim > 1 and name in spanned:
            axis = _varying_axis(mesh)
            orders = [
                o for o in orders if [c for c in o if c in spanned].index(name) == axis
            ] or orders
    return orders
