"""ODEs with habits. Each takes the law, the noise, the flaw and the terms of a clean problem."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import koopdict
from benchmarks.corpus.composed import composition, network
from benchmarks.corpus.habits import sensors, sizes
from benchmarks.corpus.habits.problem import HabitProblem
from benchmarks.corpus.habits.sensors import SUBSTEPS
from benchmarks.corpus.habits.sizes import Habits
from benchmarks.corpus.laws import Generator, Law
from benchmarks.corpus.problems import (
    Field,
    Problem,
    compiled_rates,
    designed,
    draw,
    draw_drive,
    measure,
    sample_times,
    solution,
)
from benchmarks.corpus.trials import RIGHT, estimator, field_error

AMOUNTS = ("ecosystems", "reactions", "stiff", "network")  # the kinds whose positive states count
SHORT_RUNS_GRID = 60  # samples in a law's duration, so that even a short run sees it move
LARGEST = 1e3  # beyond this a solution has blown up
ROUNDING = 1e-6  # how far below zero the solver may leave a positive state
POSITION = {"v": 1}  # the equation x' = v, which is a definition and so takes no kick or term


def classic(seed: int, rng: Generator) -> HabitProblem:
    return _with_habits(draw(seed), rng)


def composed(seed: int, rng: Generator) -> HabitProblem:
    base = designed(seed, composition, noise=0.005, runs=3, samples=100)
    return _with_habits(replace(base, terms=None), rng)


def reactions(seed: int, rng: Generator) -> HabitProblem:
    base = designed(seed, network, noise=0.03, runs=3, samples=25)
    return _with_habits(replace(base, terms=None), rng)


def written(seed: int, rng: Generator) -> HabitProblem:
    """Give the whole known law as text, with all its states measured and no starting guess."""
    base = draw(seed)
    base = replace(base, terms=None, flaw=None if base.hidden else base.flaw)
    model = koopdict.SINDy(koopdict.Law(_text(base.law)))
    return replace(_with_habits(base, rng), estimator=model)


def _text(law: Law) -> str:
    lines = []
    for name, terms in law.equations.items():
        products = [f"k{name}{index}*{term}" for index, term in enumerate(terms)]
        side = "v" if terms == POSITION else " + ".join(products)
        lines.append(f"{name}' = {side}")
    return "\n".join(lines)


def _with_habits(base: Problem, rng: Generator) -> HabitProblem:
    habits = sizes.draw_habits(rng, _senseless(base))
    while True:
        law = _whole_law(base, habits, rng)
        rates = compiled_rates(law)
        runs = _runs(base, law, rates, habits, rng)
        if all(_is_sound(path, base.law) for path, _ in runs):
            break

    states = list(base.law.equations)
    clean = [path.iloc[rows].reset_index(drop=True) for path, rows in runs]
    felt = [_felt(path, base, habits)[rows] for path, rows in runs]
    unit = sensors.count_unit(habits, felt)
    clean = [run.assign(**{name: unit * run[name] for name in law.equations}) for run in clean]
    felt = [unit * values for values in felt]

    spread = pd.concat(clean)[states].std().to_numpy()
    is_relative = law.positive and rng.random() < 0.5
    readings = sensors.read(felt, habits, base.noise, spread, rng, is_relative)
    tables = [
        run[base.clean[0].columns].assign(**dict(zip(states, values.T)))
        for run, values in zip(clean, readings)
    ]
    # The clean corpus's outliers are neither whole nor positive.
    flaw = None if "counts" in habits and base.flaw == "outliers" else base.flaw
    measured = measure(base.law, tables, 0, flaw, rng)

    rates = partial(_in_unit, rates, unit)
    truth = replace(base, law=law, rates=rates, clean=clean, measured=measured, flaw=flaw)
    error = partial(field_error, truth)
    return HabitProblem(habits, truth, estimator(truth), measured, {}, error, RIGHT)


def _senseless(base: Problem) -> list[str]:
    senseless = []
    if not (base.law.positive and base.kind in AMOUNTS):
        senseless.append("counts")
    if re.search(r"\bt\b", str(base.law.equations)):
        senseless.append("lag")
    return senseless


def _whole_law(base: Problem, habits: Habits, rng: Generator) -> Law:
    """Add what the library lacks."""
    law = base.law
    if "lacking term" in habits:
        law = _with_bump(law, base, habits["lacking term"], rng)
    if "lacking state" in habits:
        law = _with_compartment(law, base, habits["lacking state"], rng)
    return law


def _with_bump(law: Law, base: Problem, share: float, rng: Generator) -> Law:
    """Add a process that acts only near one value of a state, which the data pass through."""
    name = _draw_moved_state(base.law, rng)
    cause = rng.choice(list(base.law.equations))
    data = pd.concat(base.clean)
    centre = data[cause].quantile(rng.uniform(0.2, 0.8))
    width = sizes.LACKING_WIDTH.draw(rng) * data[cause].std()
    term = f"exp(-(({cause} - ({centre:.4g}))/{width:.4g})^2)"
    if law.positive:  # a loss must stop at zero
        term = f"{name}*{term}"
    typical = np.sqrt(np.mean(data.eval(term.replace("^", "**")) ** 2))
    height = rng.choice([-1, 1]) * share * _speed(base, name) / typical
    return replace(law, equations=law.equations | {name: law.equations[name] | {term: height}})


def _with_compartment(law: Law, base: Problem, share: float, rng: Generator) -> Law:
    """Let a state x exchange with an unmeasured z: x' gains c (z − x), and z' = (x − z) / τ.

    The new state is the excess z − x, which starts at zero. A box in z itself would hold larger
    excesses than ever occur, and so overstate what lacks.
    """
    name = _draw_moved_state(base.law, rng)
    time_scale = _time_scale(base, name)
    exchanging = law.equations[name] | {"excess": share / time_scale}
    excess = {term: -c for term, c in exchanging.items()}
    excess["excess"] -= 1 / (sizes.LACKING_TIME.draw(rng) * time_scale)
    equations = law.equations | {name: exchanging, "excess": excess}
    return replace(law, equations=equations, starts=[*law.starts, (0, 0)], lacking="excess")


def _runs(
    base: Problem, law: Law, rates: Field, habits: Habits, rng: Generator
) -> list[tuple[pd.DataFrame, slice]]:
    """Give each run's true path on a fine grid, and the rows of it that are measured."""
    t, windows = _design(base, habits, rng)
    fine = np.interp(np.arange((len(t) - 1) * SUBSTEPS + 1) / SUBSTEPS, np.arange(len(t)), t)
    n_kicks = sizes.KICKS.whole(rng) if "jumps" in habits else 0
    kicked_runs = rng.integers(len(windows), size=n_kicks)
    runs = []
    for index, window in enumerate(windows):
        first = window.start * SUBSTEPS
        last = (window.stop - 1) * SUBSTEPS
        kicked_rows = np.unique(rng.integers(first + 1, last, np.sum(kicked_runs == index)))
        drive = draw_drive(law, t, rng)
        start = [rng.uniform(*limits) for limits in law.starts]
        path = solution(law, rates, drive, start, fine[: last + 1])
        for row in kicked_rows:
            start = _kicked(path.loc[row, list(law.equations)], base, habits["jumps"], rng)
            path.iloc[row:] = solution(law, rates, drive, start, fine[row : last + 1]).to_numpy()
        runs.append((path, slice(first, None, SUBSTEPS)))
    return runs


def _design(base: Problem, habits: Habits, rng: Generator) -> tuple[np.ndarray, list[range]]:
    """Give the times of a whole run, and for each run the indices of those that are measured."""
    if "short runs" in habits:
        samples = max(base.law.fewest, SHORT_RUNS_GRID)
        length = round(habits["short runs"])
        firsts = rng.integers(samples - length + 1, size=sizes.SHORT_RUNS.whole(rng))
        return sample_times(base.law, samples), [range(k, k + length) for k in firsts]
    n_runs = len(base.clean)
    if "offsets" in habits:
        n_runs = max(n_runs, 2)
    samples = len(base.clean[0])
    if "dense logging" in habits:
        samples = int(habits["dense logging"] / n_runs)
    return sample_times(base.law, samples), [range(samples)] * n_runs


def _kicked(states: pd.Series, base: Problem, size: float, rng: Generator) -> np.ndarray:
    name = _draw_moved_state(base.law, rng)
    kick = size * _spread(base, name)
    can_fall = not base.law.positive or states[name] > kick
    states = states.copy()
    states[name] += kick * (rng.choice([-1, 1]) if can_fall else 1)
    return states.to_numpy()


def _is_sound(path: pd.DataFrame, law: Law) -> bool:
    states = path[list(law.equations)].to_numpy()
    lowest = -ROUNDING if law.positive else -LARGEST
    return bool(np.all((states > lowest) & (states < (law.largest or LARGEST))))


def _felt(path: pd.DataFrame, base: Problem, habits: Habits) -> np.ndarray:
    """Give the (times, known states) values that reach the sensors."""
    states = list(base.law.equations)
    values = path[states].to_numpy()
    if "lag" not in habits:
        return values
    shortest = min(_time_scale(base, name) for name in states)
    return sensors.lagged(path["t"].to_numpy(), values, habits["lag"] * shortest)


def _in_unit(rates: Field, unit: float, t: np.ndarray, *arguments: np.ndarray) -> list:
    """Give the rates of states that are `unit` times those of the law."""
    *states, drive = arguments
    return [unit * rate for rate in rates(t, *(x / unit for x in states), drive)]


def _draw_moved_state(law: Law, rng: Generator) -> str:
    return str(rng.choice([name for name, terms in law.equations.items() if terms != POSITION]))


def _spread(base: Problem, name: str) -> float:
    return pd.concat(base.clean)[name].std()


def _speed(base: Problem, name: str) -> float:
    return np.mean([sizes.mean_speed(run["t"], run[name]) for run in base.clean])


def _time_scale(base: Problem, name: str) -> float:
    """Give the time to move by a spread, at most a run: one near rest has no other."""
    return min(_spread(base, name) / _speed(base, name), base.law.duration)
