"""What every file reader and simulator returns: a series of samples, or fields on a grid."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from koopdict.data.mapped import by_reference
from koopdict.errors import InputError

SPACE_NAMES = ("x", "y", "z")

RunId = int | str


@dataclass(frozen=True)
class Molecule:
    """Where the frames of a series came from, so that they can be loaded again."""

    files: tuple[Path, ...]
    lengths: tuple[int, ...]  # frames in each file
    topology: Path
    selection: str | None
    joined: bool


@dataclass(kw_only=True)
class Remarks:
    """What the user should be told about some data."""

    notes: list[str] = field(default_factory=list)  # how the input was understood
    warnings: list[str] = field(default_factory=list)  # reasons for doubt


@dataclass(kw_only=True)
class Record(Remarks):
    """What series and fields share."""

    label: str | None = None  # a caveat that every output must carry
    # What each column of the source was taken for, as a `Role`. Empty, if that was no table.
    roles: dict[str, str] = field(default_factory=dict)
    warnings_if_unused: dict[str, str] = field(default_factory=dict)  # by measured column


@dataclass(kw_only=True)
class Series(Record):
    """Samples in rows, one array for each trajectory."""

    trajectories: list[np.ndarray]  # (samples, columns), maybe memory-mapped; NaN: not measured
    names: list[str]  # of the columns, usable in formulas
    units: dict[str, str] = field(default_factory=dict)  # by name, where the source tells them
    times: list[np.ndarray] | None = None  # (samples,), rising; equal for replicates and at steps
    time_name: str = "t"
    time_unit: str | None = None  # of `times` and `dt`, where the source tells it
    is_dated: bool = False  # the times were dates, and count from each trajectory's first row
    dt: float | None = None  # the time between samples, where it is known without `times`
    periodic: bool | list[bool] = False  # whether all columns, or which, are angles in radians
    weights: list[np.ndarray] | None = None  # (samples,), of the frames of a biased run
    # What each row maps to, where that is given: the state one lag later, or a left-hand side.
    targets: list[np.ndarray] | None = None  # (samples, targets)
    target_names: list[str] | None = None  # None: one target for each state
    is_paired: bool = False  # the targets are known to be states, one `dt` later
    molecule: Molecule | None = None
    complete: list[np.ndarray] | None = None  # (samples,): the rows with no NaN, if some have one
    # Each trajectory's label in the data, such as a subject's ID; else its position, from 1.
    run_ids: list[RunId] = field(default_factory=list)
    # For each column that has censored values, by name, and for each trajectory: the (samples, 2)
    # ends between which the reading lies, as [-inf, 0.3]. There the trajectory holds NaN. In the
    # other rows, both ends are NaN.
    limits: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.run_ids) != len(self.trajectories):
            self.run_ids = list(range(1, len(self.trajectories) + 1))

    @property
    def angles(self) -> list[bool]:
        """For each column, whether it is an angle."""
        return np.broadcast_to(self.periodic, len(self.names)).tolist()

    def with_columns(self, indices: list[int]) -> "Series":
        """Keep some columns, in this order."""
        if indices == list(range(len(self.names))):
            return self
        names = [self.names[index] for index in indices]
        return replace(
            self,
            trajectories=[np.asarray(run)[:, indices] for run in self.trajectories],
            names=names,
            periodic=[self.angles[index] for index in indices],
            limits={name: runs for name, runs in self.limits.items() if name in names},
        )

    def with_names(self, names: list[str]) -> "Series":
        """Call the columns otherwise."""
        renamed = dict(zip(self.names, names))
        limits = {renamed[name]: runs for name, runs in self.limits.items()}
        return replace(self, names=names, limits=limits)

    def unused_limit_warnings(self) -> list[str]:
        """Give the warnings of a model that cannot act on limits."""
        counts = {name: np.isfinite(np.vstack(runs)).sum() for name, runs in self.limits.items()}
        return [
            f"{name} has {count} values that are only limits. This model does not act on limits, "
            "so they count as not measured, which biases the fit if they are many."
            for name, count in counts.items()
        ]

    def with_targets_as_columns(self) -> "Series":
        """Put named targets beside the other columns."""
        if not (self.targets and self.target_names):
            return self
        runs = list(map(np.hstack, zip(self.trajectories, self.targets)))
        names = [*self.names, *self.target_names]
        angles = self.angles + [False] * len(self.target_names)
        return replace(
            self, trajectories=runs, names=names, periodic=angles, targets=None, target_names=None
        )

    def as_short_runs(self) -> "Series":
        """Take each row, and its target one step later, as a trajectory of two rows."""
        assert self.targets is not None
        pairs = np.stack([np.concatenate(self.trajectories), np.concatenate(self.targets)], axis=1)
        step = self.dt or (self.times and np.diff(self.times[0][:2]).sum())
        times = [np.array([0, step])] * len(pairs) if step else None
        exact = np.full(2, np.nan)  # a target is never censored
        limits = {
            name: [np.stack([ends, exact]) for ends in np.concatenate(runs)]
            for name, runs in self.limits.items()
        }
        return replace(
            self, trajectories=list(pairs), times=times, targets=None, dt=None, limits=limits
        )

    def __getstate__(self) -> dict[str, Any]:
        """Hand other processes the place of memory-mapped data, not a copy of it."""
        arrays = {key: vars(self)[key] for key in ("trajectories", "targets") if vars(self)[key]}
        return vars(self) | {key: list(map(by_reference, each)) for key, each in arrays.items()}


@dataclass(frozen=True)
class Scattered:
    """One run's readings along a line, at places that change with the time."""

    times: np.ndarray  # (readings,), in any order
    places: np.ndarray  # (readings,)
    values: np.ndarray  # (readings, fields)


@dataclass(kw_only=True)
class Fields(Record):
    """Fields on one spatial grid, one array for each run."""

    runs: list[np.ndarray]  # (time, *space, fields)
    names: list[str]  # of the fields
    times: list[np.ndarray]  # (time,), strictly rising
    space: list[np.ndarray]  # x, and perhaps y and z, strictly rising
    dims: dict[str, Any] = field(default_factory=dict)  # what xarray objects called t, x, y and z
    # By run, the readings themselves, where the `runs` were interpolated from scattered ones.
    scattered: list[Scattered] = field(default_factory=list)


def distinct_ids(labels: Iterable[RunId]) -> list[RunId]:
    """Count a label that comes again, as after a reset or a cut: 7, then "7 (2)"."""
    ids: dict[RunId, None] = {}
    last_number: dict[RunId, int] = {}
    for label in labels:
        run_id = label
        while run_id in ids:
            last_number[label] = last_number.get(label, 1) + 1
            run_id = f"{label} ({last_number[label]})"
        ids[run_id] = None
    return list(ids)


def stalls(times: np.ndarray, repeats: bool = False) -> np.ndarray:
    """The rows at which (samples,) times fail to rise. With `repeats`, they may stay the same."""
    return np.flatnonzero(times[1:] < times[:-1] if repeats else times[1:] <= times[:-1]) + 1


def check_dt(dt: Any, name: str = "dt") -> None:
    """Refuse a time between samples that is given, but no positive number."""
    if dt is not None and not (isinstance(dt, Real) and 0 < float(dt) < np.inf):
        raise InputError(f"{name} is the time between samples: give a positive number, not {dt!r}.")
