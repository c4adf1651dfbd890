"""How sensors read a random path: with noise, through an exposure, and with a memory.

A reading is y = (1 − a) h + a y₋ + noise, for the sensor's output h and its last reading y₋. The
memory a is what a slow camera or a smoothing filter keeps. An exposure averages the path, which
acts as a noise whose variance is below 0 (Berglund, 2010).

If the last reading lies m usual steps back, its *nearness* is n = 1 / m, and y₋ is taken on the
line from it to y. The share that is kept of it is then a n / (1 − a + a n). A first row has n = 0.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from koopdict.equations.integration.ode import ODE
from koopdict.equations.likelihood.moments import ROW, told
from koopdict.equations.measurements.measurements import Measurements
from koopdict.formulas.calculus import ONE, ZERO, combined, number, product, square, total
from koopdict.formulas.syntax import Node, named

LONGEST_MEMORY = 0.5  # a reading that keeps more of the last one has a state of its own
_MOST_BLUR = 0.27  # an exposure of the whole step acts as a noise of −1/4 of the changes' variance
_NEXT_FRAME = 2 / 3  # a nearness, below which a frame is missing


class Smoothing(NamedTuple):
    """The ways in which readings may be smoother than the path."""

    blur: bool = False
    memory: bool = False


def memory_name(sensor: str) -> str:
    """Name, among the unknowns, the share of its last reading that a sensor keeps."""
    return f"memory of {sensor}"


@dataclass(frozen=True)
class Sensors:
    """What each sensor is expected to read, and its variance, as formulas with unknowns in them."""

    readings: list[Node] = field(default_factory=list)
    variances: list[Node] = field(default_factory=list)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    guesses: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        ode: ODE,
        data: Measurements,
        changes: np.ndarray,
        forced: Sequence[str],
        smoothing: Smoothing,
    ) -> Sensors:
        """Take the (sensors,) mean squared `changes`, and the states that a force acts on."""
        sensors = cls()
        for sensor, (name, change) in enumerate(zip(data.names, changes)):
            output = total(ode.outputs[sensor])
            may_blur = smoothing.blur and name in forced
            sensors._add_noisy(output, data, sensor, change, may_blur)
            if smoothing.memory:
                sensors._add_memory(name, sensor, change)
        return sensors

    def _add_noisy(
        self, output: Node, data: Measurements, sensor: int, change: float, may_blur: bool
    ) -> None:
        is_equal = data.noise_words[sensor] == "equal"
        is_relative = data.noise_words[sensor] in ("relative", "log")
        if data.has_known_noise[sensor]:
            level = square(told("deviation", sensor))
        elif data.longest <= 2:  # in a pair, noise cannot be told from the force
            level = ZERO
        else:
            level = named("noise of all" if is_equal else f"noise of {data.names[sensor]}")
            unit = np.nanmean(data.values[:, sensor] ** 2) if is_relative else 1
            lowest = -_MOST_BLUR * change / unit if may_blur and not is_equal else 0.0
            self.bounds[level.value] = lowest, math.inf
            self.guesses[level.value] = 0.1 * change / unit
        shape = square(output) if is_relative else ONE
        self.readings.append(output)
        self.variances.append(total([product(level, shape), number(1e-8 * change)]))

    def _add_memory(self, name: str, sensor: int, change: float) -> None:
        """What the line between two distant readings misses of the lag is further noise."""
        memory = named(memory_name(name))
        self.bounds[memory.value] = 0.0, LONGEST_MEMORY
        self.guesses[memory.value] = 0.0
        nearness = told("nearness of the last", sensor)
        distance = combined("-", ONE, nearness)
        weight = combined("/", memory, combined("-", ONE, product(memory, distance)))
        output = self.readings[sensor]
        kept = product(weight, nearness, combined("-", told("last reading", sensor), output))
        self.readings[sensor] = total([output, kept])
        of_the_lag = product(square(product(weight, distance)), number(change))
        self.variances[sensor] = total([self.variances[sensor], of_the_lag])


def _last_readings(data: Measurements, is_read: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give, for (samples,) marks, the last marked sample before each, and its nearness."""
    samples = np.arange(len(is_read))
    latest = np.maximum.accumulate(np.where(is_read, samples, -1))
    last = np.r_[-1, latest[:-1]]
    is_in_the_run = last >= np.repeat(data.edges[:-1], np.diff(data.edges))
    gaps = (data.times - data.times[last]).clip(data.step)
    return last, np.where(is_in_the_run, data.step / gaps, 0)


def rows_for_the_filter(data: Measurements) -> np.ndarray:
    """Give the (samples, sensors × `ROW`) values that the formulas are told."""
    is_seen = np.isfinite(data.values)
    lasts, nearnesses = zip(*(_last_readings(data, marks) for marks in is_seen.T))
    parts = {
        "reading": data.values,
        "is seen": is_seen,
        "deviation": np.zeros(data.values.shape) if data.deviations is None else data.deviations,
        "last reading": np.take_along_axis(data.values, np.column_stack(lasts), axis=0),
        "nearness of the last": np.column_stack(nearnesses),
    }
    rows = np.nan_to_num(np.stack([parts[what] for what in ROW], axis=-1))
    return rows.reshape(len(rows), -1)


def draw_readings(
    data: Measurements,
    output: np.ndarray,
    variances: np.ndarray,
    memory: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give one sensor's (samples,) readings of its output, in all the rows of the data.

    A variance R below 0 is a blur. Mixing a share b of the last output into each has the same
    covariances if b (1 − b) = −R / q, where q is the mean squared change from frame to frame.
    """
    nearness = _last_readings(data, np.ones(len(output), bool))[1]
    kept = memory * nearness / (1 - memory + memory * nearness)
    fresh = (1 - kept) * output
    if variances.min() < 0:
        follows = nearness > _NEXT_FRAME
        changes = np.where(follows, (1 - kept) * np.diff(output, prepend=0), 0)
        blur = (-variances / np.mean(changes[follows] ** 2)).clip(0, 1 / 4)
        fresh -= (1 / 2 - np.sqrt(1 / 4 - blur)) * changes
    fresh += np.sqrt(variances.clip(0)) * rng.normal(size=len(output))
    bands = [np.ones(len(output)), -np.roll(kept, -1)]  # of y − a y₋ = fresh
    return solve_banded((1, 0), bands, fresh, check_finite=False)
