"""Arrange the arrays of one file as tables, one for each trajectory."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from koopdict.data.arrays import Arrays, contents, read_arrays, real
from koopdict.data.labels import find, listing, matches
from koopdict.data.tables.columns import Table
from koopdict.errors import InputError


def read_matrices(file: Path, key: str | None, wanted: Sequence[str]) -> list[Table]:
    """The file's main array, with the vectors that have a value for each of its samples.

    `key` names that array, or a group to look in. A named array brings only `wanted` vectors.
    """
    arrays = {
        name: array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array
        for name, array in read_arrays(file).items()
    }
    group = f"/{(key or '').strip('/')}/"
    if members := {name: array for name, array in arrays.items() if name.startswith(group)}:
        arrays, key = members, None
    main = _main_array(arrays, key, file)
    beside = [name for name, array in arrays.items() if array.ndim == 1]
    if key:
        beside = [
            name for name in beside if name == main or any(matches(w, [name]) for w in wanted)
        ]
    array = real(arrays[main], f"{file}: {main}")
    lengths = {len(arrays[name]) for name in beside}
    notes = []
    if array.ndim > 1 and array.shape[-1] > array.shape[-2] and array.shape[-1] in lengths:
        array = array.swapaxes(-1, -2)  # as ODE solvers return it
        notes.append(f"{file}: {main} was transposed, so that its rows are samples.")
    samples = array.shape[-2] if array.ndim > 1 else len(array)
    vectors = {n: real(arrays[n], f"{file}: {n}") for n in beside if len(arrays[n]) == samples}
    if not key and (unused := [name for name in arrays if name != main and name not in vectors]):
        notes.append(f"{file}: left out {listing(unused)}, of another shape than {main}.")
    labels = [name.rpartition("/")[2] for name in vectors]
    if len(set(labels)) < len(labels):
        raise InputError(f"{file} holds {contents(arrays)}. Pick a group with data.key=<name>.")
    if array.ndim == 1:
        if labels in ([file.stem], ["arr_0"]):  # names that nobody chose for a column
            labels = [""]
        return [Table(source=file, labels=labels, columns=list(vectors.values()), notes=notes)]

    warnings = []
    if array.ndim == 3:
        notes.append(f"{file}: {main} {array.shape} was read as (trajectories, samples, columns).")
    if array.shape[-1] > samples:
        warnings.append(
            f"{file}: {main} was read as {samples} samples of {array.shape[-1]} variables. "
            "If its columns are the samples, save it transposed."
        )
    return [
        Table(
            source=f"{file}, {main}[{i}]" if array.ndim == 3 else file,
            labels=[""] * matrix.shape[1] + labels,
            columns=[*matrix.T, *vectors.values()],
            matrix=matrix,
            notes=notes,
            warnings=warnings,
        )
        for i, matrix in enumerate(array if array.ndim == 3 else array[np.newaxis])
    ]


def _main_array(arrays: Arrays, key: str | None, file: Path) -> str:
    names = list(arrays)
    main = names[find(key, names, file, "key")] if key else max(names, key=lambda n: arrays[n].size)
    if not key and arrays[main].ndim > 1 and sum(a.ndim > 1 for a in arrays.values()) > 1:
        raise InputError(
            f"{file} holds {contents(arrays)}. Pick one with data.key=<name>, or several "
            "trajectories with data.key=[<name>,<name>]."
        )
    if arrays[main].ndim > 3:
        raise InputError(
            f"{file}: {main} has the shape {arrays[main].shape}. Save it as (samples, columns) or "
            "(trajectories, samples, columns)."
        )
    return main
