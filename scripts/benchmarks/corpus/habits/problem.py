"""What a drawn problem of any kind holds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from benchmarks.corpus.habits.sizes import Habits
from koopdict import PDEFind, SINDy


@dataclass(frozen=True)
class HabitProblem:
    habits: Habits
    truth: Any  # an ODE's `Problem`, a force's `System` or a field's `Case`, with what lacks
    estimator: SINDy | PDEFind
    data: Any  # a table for each run, or the fields by name
    grid: dict[str, Any]  # the other arguments of `fit`
    error: Callable[[Any], float]  # of a fitted estimator
    limit: float  # the error below which an answer is right

    def fit(self) -> SINDy | PDEFind:
        return self.estimator.fit(self.data, **self.grid)
