"""Fitting a problem with the defaults, and judging the answer against its law."""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.corpus.problems import Problem
from koopdict import InputError, Law, SINDy, Terms

RIGHT = 0.05  # the largest relative error of a right-hand side
POINTS = 400


@dataclass(frozen=True)
class Trial:
    problem: Problem
    error: float
    equations: list[str]
    warnings: list[str]
    seconds: float
    summary: dict | None = None

    @property
    def outcome(self) -> str:
        return outcome(self.error < RIGHT, self.warnings)


def outcome(is_right: bool, doubts: list[str]) -> str:
    if is_right:
        return "right but warned" if doubts else "right"
    return "wrong and warned" if doubts else "wrong and silent"


def estimator(problem: Problem) -> SINDy:
    """Give the defaults, with what the user says about the problem."""
    settings = {"inputs": ["u"]} if problem.law.drive else {}
    if problem.hidden:
        settings |= {"order": 2} if problem.hidden == "v" else {"hidden": [problem.hidden]}
    return SINDy(problem.terms and Terms(problem.terms), **settings)


def doubts_of(summary: dict) -> list[str]:
    """Give the warnings but that of a hidden state's scale, which would excuse any error."""
    return [each for each in summary["warnings"] if "scale of the hidden" not in each]


def attempt(problem: Problem) -> Trial:
    """Fit a problem. A refusal counts as a wrong answer with a warning."""
    model = estimator(problem)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            model.fit(problem.measured)
        except InputError as refusal:
            return Trial(problem, np.inf, [], [str(refusal)], time.process_time() - started)
        seconds, error = time.process_time() - started, field_error(problem, model)
    summary = model.summary()
    return Trial(problem, error, model.equations(3), doubts_of(summary), seconds, summary)


def field_error(problem: Problem, model: SINDy) -> float:
    """Give the worst equation's relative error, in a box a quarter wider each way than the data.

    The 5% of the points where the true rate is largest are left out. A state that the model lacks
    counts by what it adds to the others' rates.
    """
    box, states = box_around(problem), list(problem.law.equations)
    true = dict(zip(states, problem.rates(box["t"], *(box[name] for name in states), box.get("u"))))
    true.pop(problem.law.lacking, None)
    if problem.hidden == "v":
        box, true = box | {"x_t": box["v"]}, {"x": true["v"]}
    elif name := problem.hidden:
        scale = _hidden_scale(problem, model)
        box, true = box | {name: scale * box[name]}, true | {name: scale * true[name]}
    return worst_error(dict(zip(model.model_.names, model.model_.evaluate(box).T)), true)


def error_as_written(problem: Problem) -> float:
    """Give that error where a network's reactions are known, and only their rates are fitted."""
    equations = problem.law.equations
    terms = sorted({term for own in equations.values() for term in own})
    rates = {t: min(abs(own[t]) for own in equations.values() if t in own) for t in terms}
    lines = [
        f"{name}' = "
        + " + ".join(f"({c / rates[t]:.0f})*k{terms.index(t)}*{t}" for t, c in own.items())
        for name, own in equations.items()
    ]
    with warnings.catch_warnings(action="ignore"):
        return field_error(problem, SINDy(Law("\n".join(lines))).fit(problem.measured))


def error_of_operon(trial: Trial) -> float:
    """Give that error for Operon, with a trial's time and the best formula of each Pareto front."""
    from benchmarks.peers import operon_fronts

    problem, states, box = (
        trial.problem,
        list(trial.problem.law.equations),
        box_around(trial.problem),
    )
    true = dict(zip(states, problem.rates(box["t"], *map(box.get, states), None)))
    names = states + ["t"] * ("t)" in str(problem.law.equations))
    t = problem.measured[0]["t"].to_numpy()
    runs = [run[names].to_numpy() for run in problem.measured]
    points = np.column_stack([box[name] for name in names])
    fronts = operon_fronts(t, runs, points, trial.seconds)
    return max(
        min(worst_error({name: each}, {name: true[name]}) for each in front)
        for name, front in zip(states, fronts)
    )


def worst_error(found: dict[str, np.ndarray], true: dict[str, np.ndarray]) -> float:
    errors = []
    for name, rates in true.items():
        kept = np.argsort(np.abs(rates))[: round(0.95 * POINTS)]
        errors.append(np.linalg.norm((found[name] - rates)[kept]) / np.linalg.norm(rates[kept]))
    return float(np.nan_to_num(errors, nan=np.inf).max())


def box_around(problem: Problem) -> dict[str, np.ndarray]:
    rng, box = np.random.default_rng(0), {}
    for name, values in pd.concat(problem.clean).items():
        low, high, margin = values.min(), values.max(), np.ptp(values) / 4
        stays_positive = name == "t" or (problem.law.positive and name != problem.law.lacking)
        lowest = max(low - margin, low / 2, 0) if stays_positive else low - margin
        box[name] = rng.uniform(lowest, high + margin, POINTS)
    return box


def _hidden_scale(problem: Problem, model: SINDy) -> float:
    """Give the model's hidden state as a multiple of the true one."""
    try:
        found = model.reconstruct(problem.measured[0])[:, -1]
    except InputError:
        return np.nan
    true = problem.clean[0][problem.hidden]
    return found @ true / (true @ true)
