"""The habits, and the ranges of their sizes, which run from harmless to harmful.

A state's *spread* is its standard deviation. Its *time scale* is the time in which it typically
moves by that much.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from benchmarks.corpus.laws import Generator

Habits = dict[str, float]  # the size of each that a problem has, by name


class Range(NamedTuple):
    low: float
    high: float

    def draw(self, rng: Generator) -> float:
        """Draw evenly in the logarithm."""
        return float(self.low * (self.high / self.low) ** rng.random())

    def whole(self, rng: Generator) -> int:
        return round(self.draw(rng))


# In spreads: from a bridge in a tempered room to an electrode left in the field.
DRIFT = Range(0.005, 0.2)
# A baseline's turns in a run: from one day's weather to the cycles of a thermostat.
DRIFT_TURNS = Range(5, 30)
# In time scales: from a bare thermocouple to a sheathed probe. Nobody would choose a slower one.
LAG = Range(0.01, 0.5)
# In spreads: from a sensor that is zeroed before each run to one that is mounted anew.
OFFSET = Range(0.005, 0.2)
# Student's degrees of freedom: from position fixes, of barely finite variance, to nearly Gaussian.
TAIL_FREEDOM = Range(2, 10)
# The mean count: from animals in a survey, with 30% noise, to photons in a pixel, with 1%.
MEAN_COUNT = Range(10, 10_000)
# The variance of counts over their mean: from independent arrivals to cases that come in clusters.
DISPERSION = Range(1, 4)
# In spreads: from a tap on the bench to a dose or a harvest that nobody wrote down.
KICK = Range(0.05, 1)
# In a whole record of an ODE. With more, a user would speak of a random force.
KICKS = Range(1, 4)
# Of a force's variance: from a bead's occasional slip to a price that moves mostly on news.
JUMP_SHARE = Range(0.05, 0.7)
# In a unit of time, which is about a relaxation: enough in a record to show their variance.
JUMP_RATE = Range(0.2, 2)
# Samples in a short run: from a patient's few visits to a cell that soon leaves the field of view.
SHORT_RUN = Range(5, 30)
# Short runs of an ODE: from a small cohort to a plate of wells.
SHORT_RUNS = Range(20, 96)
# Rows in all, of a logger left at its own rate. More would make the benchmark slow.
DENSE_ROWS = Range(8000, 20_000)
# Of the rate that it joins: from what any model neglects to a process that rivals the known ones.
LACKING_SHARE = Range(0.01, 0.5)
# In spreads, the width of a lacking term: from a narrow resonance to a broad optimum.
LACKING_WIDTH = Range(0.3, 1)
# In time scales, a lacking state's relaxation: a tissue, a wall or a pore beside what is measured.
LACKING_TIME = Range(0.5, 5)

SIZES = {
    "drift": DRIFT,
    "lag": LAG,
    "offsets": OFFSET,
    "heavy tails": TAIL_FREEDOM,
    "counts": MEAN_COUNT,
    "jumps": KICK,  # under a force, JUMP_SHARE
    "short runs": SHORT_RUN,
    "dense logging": DENSE_ROWS,
    "lacking term": LACKING_SHARE,
    "lacking state": LACKING_SHARE,
}
SECOND_HABIT = 0.3  # its chance: low enough that a habit's row mostly shows that habit
ODDS_OF_COUNTS = 3  # against 1 for any other habit, as only a third of the problems have amounts
# A counter has its own noise, and no baseline.
CLASHES = [
    {"counts", "heavy tails"},
    {"counts", "drift"},
    {"counts", "offsets"},
    {"short runs", "dense logging"},
]


def draw_habits(
    rng: Generator, senseless: Collection[str], sizes: dict[str, Range] = SIZES
) -> Habits:
    """Draw one habit or two, among those that make sense."""
    sensible = [name for name in sizes if name not in senseless]
    odds = np.array([ODDS_OF_COUNTS if name == "counts" else 1 for name in sensible])
    first, *others = rng.choice(sensible, len(odds), replace=False, p=odds / odds.sum()).tolist()
    names = [first]
    if rng.random() < SECOND_HABIT:
        names.append(next(name for name in others if {first, name} not in CLASHES))
    return {name: sizes[name].draw(rng) for name in names}


def mean_speed(t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give the distance that (times, ...) values travel in a unit of time: (...)."""
    return np.abs(np.diff(values, axis=0)).sum(axis=0) / np.ptp(t)
