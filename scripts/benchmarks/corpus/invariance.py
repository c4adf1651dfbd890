"""Whether a law stays as it was when only what should not matter is changed.

Each drawn problem is fitted twice with no terms. The second time it has other units for its
variables and its time, another order of its columns and of its runs, and a change of 1e-13.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from benchmarks.corpus.problems import Problem, draw
from benchmarks.corpus.trials import RIGHT, box_around, estimator, worst_error
from benchmarks.measure import Row
from koopdict import SINDy

SEEDS = range(9000, 9200)  # the first hundred serve that need no terms for a hidden state
PROBLEMS, FEWEST_UNCHANGED = 100, 98
DECADES = 3  # by which a unit may change, either way
ROUNDING = 1e-13
SAME_FUNCTION = 1e-3  # a relative difference of right-hand sides


@dataclass(frozen=True)
class Pair:
    """The fits of a problem before and after the changes."""

    before: SINDy
    after: SINDy
    distance: float  # of their right-hand sides in the same units, around the data

    @property
    def is_unchanged(self) -> bool:
        """A number that is spelled as 1 in one unit is fitted in another, and so is a bit off."""
        has_same_terms = _terms_of(self.before) == _terms_of(self.after)
        return self.distance < (RIGHT if has_same_terms else SAME_FUNCTION)

    @property
    def is_warned(self) -> bool:
        return all(model.summary()["warnings"] for model in (self.before, self.after))


def rows() -> Iterator[Row]:
    problems = [each for each in map(draw, SEEDS) if each.hidden in (None, "v")][:PROBLEMS]
    pairs = [fit_twice(replace(each, terms=None)) for each in problems]
    changed = [pair for pair in pairs if not pair.is_unchanged]
    unchanged = len(pairs) - len(changed)
    alike = sum(pair.distance < SAME_FUNCTION for pair in pairs)
    measured = f"{unchanged} of {len(pairs)}; {alike} agree within {SAME_FUNCTION:.1%}"
    yield "the law is as it was", f"{FEWEST_UNCHANGED}", measured, unchanged >= FEWEST_UNCHANGED
    warned = sum(pair.is_warned for pair in changed)
    yield (
        "of the others, both fits warn",
        "all",
        f"{warned} of {len(changed)}",
        warned == len(changed),
    )


def fit_twice(problem: Problem) -> Pair:
    """Fit a problem as it is, and with all the changes. States that are tied share their unit."""
    rng = np.random.default_rng([problem.seed, 2])
    before = _fitted(problem, problem.measured)
    units = {name: 10 ** rng.uniform(-DECADES, DECADES) for name in problem.measured[0]}
    if _has_a_whole_ratio(before):
        states = before.model_.names
        units |= dict.fromkeys(states, units[states[0]])
    after = _fitted(problem, _changed(problem.measured, units, rng))
    return Pair(before, after, _distance(problem, before, after, units))


def _fitted(problem: Problem, runs: list[pd.DataFrame]) -> SINDy:
    with warnings.catch_warnings(action="ignore"):
        return estimator(problem).fit(runs)


def _changed(
    runs: list[pd.DataFrame], units: dict[str, float], rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Multiply the columns by their `units`, disturb the states, and move all columns and runs."""
    names = [name for name in runs[0] if name != "t"]
    states = [name for name in names if name != "u"]
    changed = []
    for run in reversed(runs):
        run = run * pd.Series(units)
        run[states] *= rng.normal(1, ROUNDING, run[states].shape)
        changed.append(run[["t", *reversed(names)]])
    return changed


def _has_a_whole_ratio(model: SINDy) -> bool:
    """Tell whether some term's coefficients in two equations are tied."""
    sizes = np.abs(model.model_.coefficients)
    sizes[sizes == 0] = np.nan
    ratios = sizes[:, :, None] / sizes[:, None, :]
    is_whole = np.isclose(6 * ratios, np.round(6 * ratios), rtol=1e-12, atol=0)
    return bool((is_whole & ~np.eye(sizes.shape[1], dtype=bool)).any())


def _distance(problem: Problem, before: SINDy, after: SINDy, units: dict[str, float]) -> float:
    box, order = box_around(problem), 1
    if problem.hidden:
        box["x_t"] = box["v"]
        units = units | {"x_t": units["x"] / units["t"]}
        order = 2
    in_new_units = {name: unit * box[name] for name, unit in units.items()}
    sides = dict(zip(before.model_.names, before.model_.evaluate(box).T))
    other_sides = {
        name: side * units["t"] ** order / units[name]
        for name, side in zip(after.model_.names, after.model_.evaluate(in_new_units).T)
    }
    return worst_error(other_sides, {name: side + 1e-300 for name, side in sides.items()})


def _terms_of(model: SINDy) -> dict[str, list[list[str]]]:
    """Give each equation's terms as their variables, functions and powers, without the numbers."""
    return {
        name: sorted(sorted(re.findall(r"\b(?!k\d)[a-z_]+|\^\d|/", term)) for term in terms)
        for name, terms in model.coefficients_.items()
    }
