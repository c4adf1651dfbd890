"""Read files of samples as a Series: pick the time, state and target columns, and join parts."""

import tempfile
import weakref
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from koopdict.data import arrays
from koopdict.data.labels import as_list, find, identifiers, listing, units_differ
from koopdict.data.paths import find_files
from koopdict.data.records import Series, check_dt
from koopdict.data.tables import text
from koopdict.data.tables.columns import Table
from koopdict.data.tables.matrices import read_matrices
from koopdict.data.tables.times import find_time, read_times, set_times
from koopdict.errors import InputError

SUFFIXES = text.SUFFIXES | arrays.SUFFIXES


@dataclass
class Roles:
    """The positions of a table's columns, by what they are used for."""

    table: Table
    time: list[int]  # one or none
    states: list[int]
    targets: list[int]

    @property
    def used(self) -> list[int]:
        return self.time + self.states + self.targets

    def names(self, indices: list[int]) -> list[str]:
        return [self.table.names[index] for index in indices]


def read_table(
    path: str | Path | Sequence[str] | None,
    time: str | None = None,
    columns: str | Sequence[str] | None = None,
    targets: str | Sequence[str] | None = None,
    key: str | Sequence[str] | None = None,
    join: bool = False,
    dt: float | None = None,
    periodic: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    dayfirst: bool | None = None,
) -> Series:
    """Read each file as a trajectory of (samples, columns). docs/files.md explains the options."""
    check_dt(dt, "data.dt")
    typed = as_list(time), as_list(columns), as_list(targets)
    keys: Sequence[str | None] = as_list(key) or [None]
    tables = []
    for file in find_files(path, SUFFIXES):
        for name in keys:
            if file.suffix.lower() in arrays.SUFFIXES:
                wanted = (typed[0] or ["t", "time"]) + typed[1] + typed[2]
                tables += read_matrices(file, name, wanted)
            else:
                tables.append(text.read_text(file, name, header, decimal, encoding))

    first = _assign(tables[0], *typed)
    parts = [first, *(_assign_like(first, table, *typed) for table in tables[1:])]
    time_name, names, target_names = _names(first, *typed)
    runs = [parts] if join else [[part] for part in parts]
    series = Series(trajectories=[], names=names, dt=dt, periodic=periodic)
    series.notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    series.warnings = list(dict.fromkeys(doubt for table in tables for doubt in table.warnings))
    if first.time:
        series.time_name = time_name[0]
        set_times(
            series, [read_times([(p.table, p.time[0]) for p in run], dayfirst) for run in runs]
        )
    series.trajectories = [_assemble([p.table.blocks(p.states) for p in run]) for run in runs]
    if first.targets:
        series.targets = [_assemble([p.table.blocks(p.targets) for p in run]) for run in runs]
        series.target_names = target_names
    return series


def _assign(table: Table, time: list[str], columns: list[str], targets: list[str]) -> Roles:
    """Find the columns that were named, and choose those that were not."""
    roles = _find(table, time, columns, targets)
    if not time:
        # Rows with measured targets need not follow each other in time.
        index = find_time(table, roles.used, ordered=not targets)
        if index is not None:
            roles.time = [index]
            table.notes.append(f"The column {table.titles[index]} was taken as the time.")
    if not columns:
        roles.states = _remaining(roles)
    if not roles.states:
        raise InputError(
            f"{table.source} has no numeric column left for the states; it holds "
            f"{listing(table.titles)}. Name them with data.columns=[...]."
        )
    return roles


def _assign_like(
    first: Roles, table: Table, time: list[str], columns: list[str], targets: list[str]
) -> Roles:
    """Find the columns of the first table in a later one, by name."""
    roles = _find(
        table, time or first.names(first.time), columns or first.names(first.states), targets
    )
    if not columns and (extra := _remaining(roles)):
        raise InputError(
            f"{table.source} has columns that {first.table.source} lacks: "
            f"{listing(roles.names(extra))}. Name the shared ones with data.columns=[...]."
        )
    for i, j in zip(first.used, roles.used):
        if units_differ(first.table.labels[i], table.labels[j]):
            table.warnings.append(
                f"{table.source} has {table.labels[j]} where {first.table.source} has "
                f"{first.table.labels[i]}. Units are not converted."
            )
    return roles


def _find(table: Table, time: list[str], columns: list[str], targets: list[str]) -> Roles:
    counts = Counter(table.names)
    positions = {name: i for i, name in enumerate(table.names) if counts[name] == 1}

    def position(name: str, option: str) -> int:
        if name in positions:
            return positions[name]
        return find(name, table.titles, table.source, option)

    typed = {"time": time, "columns": columns, "targets": targets}
    found = [[position(name, option) for name in names] for option, names in typed.items()]
    uses = Counter(index for indices in found for index in indices)
    if twice := [table.titles[index] for index, count in uses.items() if count > 1]:
        raise InputError(
            f"{table.source}: the column {twice[0]} is named more than once in data.time, "
            "data.columns and data.targets. Give it one role."
        )
    return Roles(table, *found)


def _remaining(roles: Roles) -> list[int]:
    """The numeric columns without a role. The others are noted as left out."""
    table, taken = roles.table, set(roles.used)
    kinds = {index: table.kind(index) for index in range(len(table.labels)) if index not in taken}
    for index, kind in kinds.items():
        if kind != "numbers" and (table.labels[index] or kind != "empty"):
            title = table.labels[index] or f"number {index + 1}"
            table.notes.append(f"The column {title} was left out ({kind}).")
    return [index for index, kind in kinds.items() if kind == "numbers"]


def _names(roles: Roles, *typed: list[str]) -> list[list[str]]:
    """The names of the time, the states and the targets, in the user's spelling where given."""
    groups = [roles.time, roles.states, roles.targets]
    spelled = [names or roles.names(indices) for names, indices in zip(typed, groups)]
    names = identifiers([name for group in spelled for name in group])
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{roles.table.source} has more than one column called {twice[0]}. Rename one, or "
            "pick others with data.columns=[...]."
        )
    return [[names.pop(0) for _ in group] for group in spelled]


def _assemble(parts: list[list[np.ndarray]]) -> np.ndarray:
    """One array from consecutive parts of side-by-side blocks. What was on disk stays on disk."""
    blocks = [block for part in parts for block in part]
    if not any(isinstance(block, np.memmap) for block in blocks):
        return np.ascontiguousarray(np.block(parts), dtype=float)
    if len(blocks) == 1:
        return blocks[0]
    shape = sum(len(part[0]) for part in parts), sum(block.shape[1] for block in parts[0])
    # The file has a name, so that other processes can map it too. It goes when the array does.
    scratch = tempfile.NamedTemporaryFile(prefix="koopdict-")  # noqa: SIM115
    whole = np.memmap(scratch, np.result_type(*{b.dtype for b in blocks}), "w+", shape=shape)
    weakref.finalize(whole, scratch.close)
    start = 0
    for part in parts:
        np.concatenate(part, axis=1, out=whole[start : start + len(part[0])])
        start += len(part[0])
    return whole
