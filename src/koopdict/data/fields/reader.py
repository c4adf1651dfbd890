"""Read fields on a grid: pick the arrays, and match their axes to the coordinates."""

from collections.abc import Mapping, Sequence
from itertools import pairwise, permutations
from pathlib import Path

import numpy as np

from koopdict.data.arrays import SUFFIXES, Arrays, contents, read_arrays, real
from koopdict.data.labels import Names, as_list, find, identifiers, matches
from koopdict.data.paths import find_files
from koopdict.data.records import Fields
from koopdict.data.tables import text
from koopdict.data.tables.columns import Table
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
) -> Fields:
    """Read each file as a run of (time, *space, fields). docs/files.md explains the options."""
    sources = as_list(list(field.values()) if isinstance(field, Mapping) else field)
    names = ["u"] if isinstance(field, str) or not field else identifiers(as_list(list(field)))
    result = Fields(runs=[], names=names, times=[], space=[])
    files = find_files(path, SUFFIXES | text.SUFFIXES)
    for file in files:
        if file.suffix.lower() in SUFFIXES:
            arrays = read_arrays(file)
        else:
            table = text.read_text(file, None, header, decimal, encoding)
            arrays = _from_long_form(table, sources, as_list(space), as_list(time))
            result.warnings += table.warnings
        coordinates, fields = _pick(arrays, sources, as_list(space), as_list(time), file)
        result.notes.append(
            f"Read {', '.join(s if s == n else f'{s} as {n}' for s, n in zip(fields, names))}, "
            f"with the time {coordinates[0]} and the space {', '.join(coordinates[1:])}."
        )
        _add_run(result, arrays, coordinates, fields, as_list(axes), file)
    if join:
        for file, (before, after) in zip(files[1:], pairwise(result.times)):
            if after[0] <= before[-1]:
                raise InputError(
                    f"{file}: the time {after[0]:g} does not follow {before[-1]:g}, where the "
                    "part before ends. Remove the overlap, or set data.join=false."
                )
        result.runs, result.times = [np.concatenate(result.runs)], [np.concatenate(result.times)]
    result.notes = list(dict.fromkeys(result.notes))
    return result


def _pick(
    arrays: Arrays, fields: list[str], space: list[str], time: list[str], file: object
) -> tuple[list[str], list[str]]:
    """The names of the coordinates, time first, and of the fields."""
    names = list(arrays)
    fields, space, time = (
        [names[find(name, names, file, option)] for name in typed]
        for option, typed in [("field", fields), ("space", space), ("time", time)]
    )

    def unused(coordinate: bool) -> list[str]:
        free = [name for name in names if name not in fields + space + time]
        return [name for name in free if (_varying_axis(arrays[name]) is not None) == coordinate]

    def called(*usual: str) -> list[str]:
        free = unused(coordinate=True)
        return [free[index] for name in usual for index in matches(name, free)]

    def only(coordinate: bool, option: str) -> list[str]:
        if len(free := unused(coordinate)) != 1:
            raise InputError(
                f"{file} holds {contents(arrays)}. Say which is the {option} with "
                f"data.{option}=<name>."
            )
        return free

    time = time or called("t", "time", "times", "tt")[:1]
    space = space or called("x", "y") or only(True, "space")
    time = time or only(True, "time")
    fields = fields or only(False, "field")
    if len(time) > 1 or len(space) > 2:
        raise InputError("data.time takes one name, and data.space one or two.")
    if len({*time, *space, *fields}) < len(time + space + fields):
        raise InputError("data.field, data.space and data.time must name different arrays.")
    return time + space, fields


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
    grid = {
        name: _coordinate(arrays[name], f"{file}: {name}", name != coordinates[0])
        for name in coordinates
    }
    layers = []
    for name in fields:
        values = real(arrays[name].squeeze(), f"{file}: {name}")
        orders = _axis_orders(values.shape, arrays, grid, axes, f"{file}: {name}")
        # By convention time is MATLAB's last axis and Python's first, and x comes before y.
        end, time_name = -1 if file.suffix.lower() == ".mat" else 0, coordinates[0]
        order, *others = sorted(orders, key=lambda o: o[end] != time_name)
        if others:
            result.warnings.append(
                f"{file}: the shape {values.shape} of {name} leaves its axes open. Assumed "
                f"data.axes=[{','.join(order)}]; if that is wrong, set another order, such as "
                f"data.axes=[{','.join(others[0])}]."
            )
        if not (finite := np.isfinite(values)).all():
            where = ", ".join(f"{c}={grid[c][i]:g}" for c, i in zip(order, np.argwhere(~finite)[0]))
            raise InputError(
                f"{file}: {name} is missing or infinite at {where}. Fill the gap, or cut it off."
            )
        layers.append(values.transpose([order.index(c) for c in coordinates]))
    falling = tuple(axis for axis, points in enumerate(grid.values()) if points[0] > points[-1])
    time, *space = (np.sort(points) for points in grid.values())
    same_grid = len(space) == len(result.space) and all(
        a.shape == b.shape and np.allclose(a, b, rtol=0, atol=1e-3 * np.diff(a).min())
        for a, b in zip(space, result.space)
    )
    if result.runs and not same_grid:
        raise InputError(
            f"{file} has another spatial grid than the files before it. "
            "Interpolate the runs onto one grid."
        )
    result.runs.append(np.ascontiguousarray(np.flip(np.stack(layers, axis=-1), falling), float))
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
    points = np.array(real(line, where), float)
    steps = np.diff(points) * (-1 if may_fall and points[0] > points[-1] else 1)
    if (bad := np.flatnonzero(~(np.isfinite(steps) & (steps > 0)))).size:
        raise InputError(
            f"{where} goes from {points[bad[0]]:g} to {points[bad[0] + 1]:g} at index "
            f"{bad[0] + 1}. Coordinates must be finite and in order, without repeats."
        )
    return points


def _axis_orders(
    shape: tuple[int, ...], arrays: Arrays, grid: Arrays, axes: list[str], where: str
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
        mesh = arrays[name].squeeze()
        spanned = {len(names): names, len(space): space}.get(mesh.ndim, [])
        if mesh.ndim > 1 and name in spanned:
            axis = _varying_axis(mesh)
            orders = [
                o for o in orders if [c for c in o if c in spanned].index(name) == axis
            ] or orders
    return orders


def _from_long_form(table: Table, fields: list[str], space: list[str], time: list[str]) -> Arrays:
    """Meshgrids and fields from a table with a row for each point of the grid."""
    titles = table.titles
    space = space or ["x", *(["y"] if matches("y", titles) and "y" not in fields else [])]
    time = time or ["time" if matches("time", titles) else "t"]
    keys = [find(time[0], titles, table.source, "time")]
    keys += [find(name, titles, table.source, "space") for name in space]
    points, places = zip(*(np.unique(table.numbers(key), return_inverse=True) for key in keys))
    shape = tuple(map(len, points))
    cell, rows = np.ravel_multi_index(places, shape), len(places[0])
    distinct, first_rows = np.unique(cell, return_index=True)
    if len(distinct) < rows:
        repeat = np.setdiff1d(np.arange(rows), first_rows)[0]
        raise InputError(
            f"{table.place(repeat)} repeats a point of the grid. Remove it, or check data.space."
        )
    if rows < np.prod(shape):
        raise InputError(
            f"{table.source} has {rows} rows, but its coordinates span a grid of {shape}. "
            "Give every point a row, or check data.space and data.time."
        )
    others = [i for i in range(len(titles)) if i not in keys and table.kind(i) == "numbers"]
    wanted = [find(name, titles, table.source, "field") for name in fields] or others
    arrays = {titles[i]: table.numbers(i)[first_rows].reshape(shape) for i in wanted}
    return dict(zip([titles[i] for i in keys], np.meshgrid(*points, indexing="ij"))) | arrays
