"""The record of what was measured: runs, sensors and inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from koopdict.data.records import RunId, Series
from koopdict.equations.regression.derivatives import rounding_noise

_MOST_LISTED = 12  # rows in a message
_NEARBY = 9  # samples, over which the usual spacing is taken
_LEAST_SPACING = 1e-3  # of the usual step, so that a burst of samples still lasts some time
_CONSTANT = 1e-12  # a column that spreads less than this share of its size varies only by rounding


@dataclass(frozen=True)
class Measurements:
    """All runs, one after another. NaN marks what was not measured.

    A *trajectory* is what the user gave as one. A *run* has one start, so a trajectory that jumps
    is cut into several.
    """

    names: list[str]  # of the sensors
    times: np.ndarray  # (samples,)
    readings: np.ndarray  # (samples, sensors)
    outliers: np.ndarray  # (samples, sensors): readings that are set aside
    inputs: np.ndarray  # (samples, inputs)
    edges: np.ndarray  # (runs + 1,): where each run begins
    run_ids: list[RunId]  # by run: the label of its trajectory
    origins: np.ndarray  # (trajectories,): where each begins, among the user's rows
    trajectory_ids: list[RunId]  # their labels in the data, or else their positions from 1
    notes: list[str] = field(default_factory=list)  # how the record was understood
    warnings: list[str] = field(default_factory=list)  # reasons for doubt
    # What the user says of it, for all sensors or for each: words of `settings.NOISES`.
    noise: str | Sequence[str] = "auto"
    deviations: np.ndarray | None = None  # (samples, sensors) where they are known, and else NaN
    # (samples, sensors, 2): the lowest and the highest value of a reading that is only a limit.
    ranges: np.ndarray | None = None
    given: np.ndarray | None = None  # (samples,): the user's row, or −1; None if they are the same
    # The samples where a run begins only because of a jump, if the jumps could be a path's own.
    kicks: Sequence[int] = ()

    @classmethod
    def of(cls, series: Series, states: list[int], inputs: list[int]) -> Measurements:
        """Take these columns of a series that has its times, just as they are."""
        assert series.times is not None
        table = np.concatenate(series.trajectories, dtype=float)
        edges = np.cumsum([0, *map(len, series.times)])
        return cls(
            names=[series.names[j] for j in states],
            times=np.concatenate(series.times),
            readings=table[:, states],
            outliers=np.zeros((len(table), len(states)), bool),
            inputs=table[:, inputs],
            edges=edges,
            run_ids=list(series.run_ids),
            origins=edges[:-1],
            trajectory_ids=list(series.run_ids),
        )

    def cut_at(self, samples: np.ndarray) -> Measurements:
        """Begin a new run at each of these samples."""
        edges = np.union1d(self.edges, samples)
        return replace(self, edges=edges, run_ids=self._run_ids_at(edges[:-1]))

    def with_kicks(self) -> Measurements:
        """Join the runs again that were cut at the `kicks`, as a random force would have them."""
        edges = np.setdiff1d(self.edges, self.kicks)
        return replace(self, edges=edges, run_ids=self._run_ids_at(edges[:-1]), kicks=())

    def at(self, samples: Sequence[np.ndarray], more: Sequence[np.ndarray]) -> Measurements:
        """Make a run of each array of `samples`, with blank rows added at its `more` times."""
        rows_by_run = []
        times_by_run = []
        for kept, added in zip(samples, more):
            times = np.r_[self.times[kept], added]
            order = np.argsort(times, kind="stable")
            rows_by_run.append(np.r_[kept, np.full(len(added), -1)][order])
            times_by_run.append(times[order])
        rows = np.concatenate(rows_by_run)

        def taken(table: np.ndarray, blank: Any) -> np.ndarray:
            blank_row = np.full_like(table[:1], blank)  # last, where the row −1 finds it
            return np.concatenate([table, blank_row])[rows]

        return replace(
            self,
            times=np.concatenate(times_by_run),
            readings=taken(self.readings, np.nan),
            outliers=taken(self.outliers, False),
            inputs=taken(self.inputs, np.nan),
            edges=np.cumsum([0, *map(len, rows_by_run)]),
            run_ids=self._run_ids_at(np.array([kept[0] for kept in samples])),
            deviations=None if self.deviations is None else taken(self.deviations, np.nan),
            ranges=None if self.ranges is None else taken(self.ranges, np.nan),
            given=rows if self.given is None else taken(self.given, -1),
            kicks=(),
        )

    def _run_ids_at(self, samples: np.ndarray) -> list[RunId]:
        runs = np.searchsorted(self.edges, samples, "right") - 1
        return [self.run_ids[run] for run in runs]

    @cached_property
    def values(self) -> np.ndarray:
        """The readings that count."""
        return np.where(self.outliers, np.nan, self.readings)

    @cached_property
    def limit_sides(self) -> np.ndarray:
        """(samples, sensors): 1 where a reading is below its limit, −1 where above, and else 0."""
        if self.ranges is None:
            return np.zeros(self.readings.shape, int)
        has_lowest, has_highest = np.isfinite(self.ranges).transpose(2, 0, 1)
        return np.select([self.outliers, has_highest, has_lowest], [0, 1, -1], 0)

    @cached_property
    def limits(self) -> np.ndarray | None:
        """(samples, sensors) with NaN where there is none; None if there is none at all."""
        if self.ranges is None or not self.limit_sides.any():
            return None
        lowest, highest = self.ranges.transpose(2, 0, 1)
        return np.select([self.limit_sides > 0, self.limit_sides < 0], [highest, lowest], np.nan)

    @cached_property
    def values_and_limits(self) -> np.ndarray:
        return self.values if self.limits is None else np.fmax(self.values, self.limits)

    @property
    def noise_words(self) -> list[str]:
        """What the user says of each sensor's noise."""
        return [self.noise] * len(self.names) if isinstance(self.noise, str) else list(self.noise)

    def has_noise(self, word: str) -> np.ndarray:
        """Mark the (sensors,) whose noise is stated by this word."""
        return np.array([each == word for each in self.noise_words], bool)

    @property
    def has_known_noise(self) -> np.ndarray:
        """Marks the (sensors,) whose deviations are given."""
        if self.deviations is None:
            return np.zeros(len(self.names), bool)
        return np.asarray((self.deviations > 0).any(0))

    @cached_property
    def runs(self) -> list[slice]:
        """The samples of each run."""
        return [slice(*ends) for ends in pairwise(self.edges.tolist())]

    @cached_property
    def ranked_runs(self) -> list[slice]:
        """The runs in an order that comes from their values: the one that reaches furthest first.

        What joins runs end to end, or takes one for all, goes by this and not by the given order.
        """
        deviations = (self.values - np.nanmean(self.values, axis=0)) / self.spread
        squares = np.add.reduceat(np.nansum(np.square(deviations), axis=1), self.edges[:-1])
        return [self.runs[index] for index in np.argsort(-squares, kind="stable")]

    @cached_property
    def longest(self) -> int:
        """The number of samples in the longest run."""
        return int(np.diff(self.edges).max())

    @cached_property
    def step(self) -> float:
        """The usual time between samples."""
        gaps = np.abs(np.diff(self.times))
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0

    @cached_property
    def spacing(self) -> np.ndarray:
        """(samples,) usual times between the samples nearby."""
        gaps = np.abs(np.diff(self.times, prepend=self.times[0]))
        gaps = np.where(gaps > 0, gaps, self.step)
        return median_filter(gaps, _NEARBY).clip(_LEAST_SPACING * self.step)

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """(sensors,) lowest and highest values."""
        return np.nanmin(self.values, axis=0), np.nanmax(self.values, axis=0)

    @cached_property
    def spread(self) -> np.ndarray:
        """(sensors,) standard deviations. A constant column has its size instead, or 1."""
        deviation = np.nanstd(self.values, axis=0)
        size = np.nanmax(np.abs(self.values), axis=0)
        return np.where(deviation > _CONSTANT * size, deviation, np.where(size > 0, size, 1))

    @cached_property
    def rounding(self) -> np.ndarray:
        """(sensors,) noise that a coarse quantisation accounts for."""
        steps = (np.diff(column[np.isfinite(column)]) for column in self.values.T)
        return np.array([rounding_noise(each) for each in steps])

    @property
    def is_plain(self) -> bool:
        """Whether there are no gaps and no replicates, so a regression saw what was measured."""
        return bool(np.isfinite(self.values).all() and np.diff(self.times).all())

    @property
    def distinct_times(self) -> int:
        """How many there are in all runs at which something was measured."""
        seen = np.isfinite(self.values).any(1)
        return sum(len(np.unique(self.times[run][seen[run]])) for run in self.runs)

    def as_given(self, table: np.ndarray, series: Series) -> list[np.ndarray]:
        """Lay a (samples, columns) table out as the user's trajectories. Lost rows are NaN."""
        rows = np.arange(len(table)) if self.given is None else self.given
        whole = np.full((sum(map(len, series.trajectories)), table.shape[1]), np.nan)
        whole[rows[rows >= 0]] = table[rows >= 0]
        return np.split(whole, self.origins[1:])

    def locate(self, samples: np.ndarray) -> list[list[int]]:
        """Give each sample's trajectory and row, both counted from 0."""
        rows = samples if self.given is None else self.given[samples]
        trajectories = np.searchsorted(self.origins, rows, "right") - 1
        return np.column_stack([trajectories, rows - self.origins[trajectories]]).tolist()

    def rows(self, samples: np.ndarray) -> str:
        """List samples as the user knows them: by row, and by the ID of the run."""
        places = self.locate(samples[:_MOST_LISTED])
        if len(self.origins) > 1:
            listed = ", ".join(f"{row} of run {self.trajectory_ids[k]}" for k, row in places)
            counting = "a run's rows count from 0"
        else:
            listed = ", ".join(str(row) for _, row in places)
            counting = "from 0"
        if len(samples) > _MOST_LISTED:
            listed += f" and {len(samples) - _MOST_LISTED} more"
        return f"{'rows' if len(samples) > 1 else 'row'} {listed} ({counting})"
