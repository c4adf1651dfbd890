"""The corpus's kinds of problem again, each with one or two of the habits of real data.

`sizes` names the habits and their ranges, and `sensors` has those of the instruments. `odes`,
`forces` and `fields` draw the problems. An answer is judged as in the clean corpus: against the
whole true law, with whatever the library lacks, and by the same limits.

No habit may turn the data into exactly those of another law in the library, as nobody could tell:

- Offsets differ by run, or by a field's sensor. They and the drifts have a mean of zero, so the law
  is judged in the coordinates of the average sensor.
- A drift wanders. A steady ramp would be a term in t.
- All sensors of a record lag alike, since unequal lags mix the states of a linear law into another.
  They do not lag where the law holds the time, since that would only shift its phase.
- Counts are whole numbers, and the law is judged in that unit.
- A lacking state is about as slow as the others. A fast one would only rescale their rates.
"""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.corpus.habits import fields, forces, odes
from benchmarks.corpus.habits.problem import HabitProblem
from benchmarks.corpus.habits.sizes import SIZES, Habits
from benchmarks.corpus.scores import row, targets
from benchmarks.corpus.trials import doubts_of, outcome
from benchmarks.measure import Row
from koopdict import InputError

# The unseen seeds are for the end of a piece of work, and never for tuning.
SEEDS = {"usual": range(200), "quick": range(100), "unseen": range(7000, 7200)}
# By kind, how it is drawn and its number in every 25 seeds: about its share of the clean corpus.
KINDS = {
    "ODEs": (odes.classic, 11),
    "composed laws": (odes.composed, 2),
    "networks": (odes.reactions, 2),
    "written laws": (odes.written, 4),
    "random forces": (forces.unlisted, 2),
    "laws with dW": (forces.as_law, 2),
    "fields": (fields.unlisted, 2),
}
TURNS = [kind for kind, (_, number) in KINDS.items() for _ in range(number)]


@dataclass(frozen=True)
class HabitTrial:
    seed: int
    kind: str
    habits: Habits
    outcome: str
    error: float
    equations: list[str]
    warnings: list[str]
    seconds: float
    summary: dict | None  # None after a refusal


def kind_of(seed: int) -> str:
    return TURNS[seed % len(TURNS)]


def draw_with_habits(seed: int) -> HabitProblem:
    """Draw a problem, with its unfitted estimator."""
    draw, _ = KINDS[kind_of(seed)]
    return draw(seed, np.random.default_rng([seed, 6]))


def attempt_with_habits(seed: int) -> HabitTrial:
    """Fit a drawn problem. A refusal counts as a wrong answer with a warning."""
    problem = draw_with_habits(seed)
    label = seed, kind_of(seed), problem.habits
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            model = problem.fit()
        except InputError as refusal:
            seconds = time.process_time() - started
            doubts = [str(refusal)]
            return HabitTrial(*label, outcome(False, doubts), np.inf, [], doubts, seconds, None)
        seconds = time.process_time() - started
        error = float(problem.error(model))
    summary = model.summary()
    doubts = doubts_of(summary)
    verdict = outcome(error < problem.limit, doubts)
    return HabitTrial(*label, verdict, error, model.equations(3), doubts, seconds, summary)


def rows(seeds: str = "usual") -> Iterator[Row]:
    attempt_with_habits(0)  # the first fit pays for imports and the compiler
    trials = [attempt_with_habits(seed) for seed in SEEDS[seeds]]
    for habit in SIZES:
        if with_habit := [each for each in trials if habit in each.habits]:
            yield row(f"habit: {habit}", with_habit)
    for kind in KINDS:
        yield row(f"{kind} with habits", [each for each in trials if each.kind == kind])
    yield from targets("the corpus with habits", trials)
