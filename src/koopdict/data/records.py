"""What every file reader and simulator returns: a series of samples, or fields on a grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from koopdict.data.molecules import Molecule


@dataclass(kw_only=True)
class Record:
    """Data with what the user should be told about it."""

    notes: list[str] = field(default_factory=list)  # how the input was understood
    warnings: list[str] = field(default_factory=list)  # reasons for doubt
    label: str | None = None  # a caveat that every output must carry


@dataclass(kw_only=True)
class Series(Record):
    """Samples in rows, one array for each trajectory."""

    trajectories: list[np.ndarray]  # (samples, columns), in memory or memory-mapped
    names: list[str]  # of the columns, usable in formulas
    times: list[np.ndarray] | None = None  # (samples,), strictly rising
    time_name: str = "t"
    dt: float | None = None  # the time between samples, where it is known without `times`
    periodic: bool = False  # whether the columns are angles in radians
    # What each row maps to, where that is given: the state one lag later, or a left-hand side.
    targets: list[np.ndarray] | None = None  # (samples, targets)
    target_names: list[str] | None = None  # None: one target for each state
    molecule: Molecule | None = None


@dataclass(kw_only=True)
class Fields(Record):
    """Fields on one spatial grid, one array for each run."""

    runs: list[np.ndarray]  # (time, *space, fields)
    names: list[str]  # of the fields
    times: list[np.ndarray]  # (time,), strictly rising
    space: list[np.ndarray]  # x, or x and y, strictly rising
