"""Fields as Python holds them: an array, several by name, or a list of runs.

A complex field u becomes two real ones, u_re and u_im.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopdict.data.arrays import is_complex
from koopdict.data.containers import as_array, as_axis, as_times, is_many
from koopdict.data.fields.axes import Dims, aligned, match_dims
from koopdict.data.fields.scattered import onto_a_grid
from koopdict.data.records import SPACE_NAMES, Fields, Scattered
from koopdict.errors import InputError

_PART = re.compile(r"(.+)_(re|im)(_t)?")


def as_fields(
    u: Any, space: list[Any], t: Any, names: list[str] | None = None, known: Dims | None = None
) -> Fields:
    """Give one run or several as a record, with the fields in the order of `names`.

    `known` says what an earlier record's xarray objects called their axes.
    """
    if isinstance(space[0], list | tuple) and is_many(space[0], 1):
        space = list(space[0])  # x=(x, y)
    if len(space) == 1 and _are_scattered(u, space[0]):
        return _scattered_fields(u, space[0], t, names)
    parts = list(u) if is_several(u, len(space)) else [u]
    first_times = t[0] if isinstance(t, list | tuple) and t else t
    coordinates = {"t": first_times, **dict(zip(SPACE_NAMES, space))}
    dims = match_dims(parts[0], coordinates, known or {})
    parts = [aligned(part, coordinates, dims) for part in parts]
    names = names or real_names(
        [each if isinstance(each, Mapping) else {"u": each} for each in parts]
    )
    runs = [stacked(part, names) for part in parts]
    if len(space) > len(SPACE_NAMES) or any(
        r.ndim != len(space) + 2 or r.shape[1:] != runs[0].shape[1:] for r in runs
    ):
        raise InputError(
            "A field is (time, x), or (time, x, y) with y given, or (time, x, y, z) with both, and "
            f"runs share one grid; this one has shape {runs[-1].shape[:-1]}."
        )
    grids = [as_axis(*each) for each in zip(space, SPACE_NAMES, runs[0].shape[1:])]
    fields = Fields(runs=runs, names=names, times=as_times(t, runs), space=grids, dims=dims)
    if dims:
        taken = ", ".join(f"{dim} as {axis}" for axis, dim in dims.items())
        fields.notes.append(f"The dimensions were taken so: {taken}.")
    return fields


def _are_scattered(u: Any, x: Any) -> bool:
    """Tell whether each reading comes with a place of its own."""
    first = next(iter(u.values()), None) if isinstance(u, Mapping) else u
    return np.ndim(x) > 0 and np.shape(x) == getattr(first, "shape", None)


def _scattered_fields(u: Any, x: Any, t: Any, names: list[str] | None) -> Fields:
    """Take (readings,) values, places and times; or (times, slots) values and places."""
    names = names or real_names([u if isinstance(u, Mapping) else {"u": u}])
    values = stacked(u, names)
    places, times = as_array(x, "x", gaps=True), as_array(t, "t")
    if places.ndim > 2 or times.shape not in (places.shape, places.shape[:1]):
        raise InputError(
            f"Beside scattered places, t needs the shape {places.shape[:1]}, not {times.shape}."
        )
    times = np.broadcast_to(times.T, places.T.shape).T
    is_placed = np.isfinite(places)
    record = Fields(runs=[], names=names, times=[], space=[])
    readings = Scattered(times[is_placed], places[is_placed], values[is_placed])
    if len(np.unique(np.c_[readings.times, readings.places], axis=0)) < len(readings.times):
        raise InputError("Two readings share their time and their place. Give their mean.")
    times, places, values = onto_a_grid(readings, record)
    return replace(record, runs=[values], times=[times], space=[places])


def is_several(u: Any, dimension: int) -> bool:
    """Tell whether u is a list of runs."""
    if not isinstance(u, list | tuple) or not u:
        return False
    return isinstance(u[0], Mapping) or np.ndim(u[0]) > dimension


def real_names(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Name the real fields in some runs: two for each complex one."""
    names = []
    for name in runs[0]:
        values = [run[name] for run in runs if _is_of_complex_type(run.get(name))]
        is_split = any(is_complex(np.asarray(each)) for each in values)
        names += [f"{name}_re", f"{name}_im"] if is_split else [name]
    return names


def _is_of_complex_type(values: Any) -> bool:
    return "complex" in str(getattr(values, "dtype", ""))


def _whole(name: str) -> str:
    """Give the name of the complex field of which this may be a part."""
    return _PART.sub(r"\1\3", name)


def stacked(run: Any, names: list[str]) -> np.ndarray:
    """Give (..., fields) from one field, or from several by name."""
    is_pair = _whole(names[0]) in map(_whole, names[1:])
    named = (
        dict(run) if isinstance(run, Mapping) else {_whole(names[0]) if is_pair else names[0]: run}
    )
    for name in names:
        if name not in named and (part := _PART.fullmatch(name)) and _whole(name) in named:
            values = named[_whole(name)]
            values = values if _is_of_complex_type(values) else np.asarray(values, complex)
            named[name] = values.real if part[2] == "re" else values.imag + 0 * values.real
    arrays = [as_array(named[name], name, gaps=True) for name in names if name in named]
    whole = max((array.shape for array in arrays), key=len, default=())
    arrays = [_along_time(array, whole) for array in arrays]
    if len(arrays) < len(names) or {array.shape for array in arrays} - {whole, whole[1:]}:
        raise InputError(
            f"Give the fields {', '.join(names)} by name, all of one shape. An input may lack the "
            "time axis, or have only that."
        )
    return np.stack(np.broadcast_arrays(*arrays), axis=-1, dtype=float)


def on_the_grid(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Give an input as (time, *space). It may be a number, or have only the time or the space."""
    array = _along_time(as_array(np.atleast_1d(values), name, gaps=True), shape)
    if array.shape not in (shape, shape[1:], (1,)):
        raise InputError(f"{name} needs the shape {shape}, {shape[1:]} or {shape[:1]}.")
    return np.broadcast_to(array, shape)


def _along_time(array: np.ndarray, whole: tuple[int, ...]) -> np.ndarray:
    """Spread a quantity that has only the time axis over space, unless that could be its axis."""
    if array.shape != whole[:1] or array.shape in (whole, whole[1:]):
        return array
    return np.broadcast_to(array.reshape(-1, *[1] * (len(whole) - 1)), whole)


def unstacked(run: np.ndarray, names: list[str], like: Any) -> Any:
    """Give (..., fields) as one field or several by name: complex ones, if `like` has them so."""
    named: dict[str, Any] = {}
    for name, values in zip(names, np.moveaxis(run, -1, 0)):
        part = _PART.fullmatch(name)
        if part and len(names) > 1 and not (isinstance(like, Mapping) and _whole(name) not in like):
            named[_whole(name)] = named.get(_whole(name), 0) + values * (
                1j if part[2] == "im" else 1
            )
        else:
            named[name] = values
    return next(iter(named.values())) if len(named) == 1 else named
