"""Stochastic equations with habits. Their constants are near 1, and so are their time scales."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.corpus.forced import RIGHT, draw_system
from benchmarks.corpus.habits import sensors, sizes
from benchmarks.corpus.habits.problem import HabitProblem
from benchmarks.corpus.habits.sensors import SUBSTEPS
from benchmarks.corpus.habits.sizes import Habits
from benchmarks.corpus.laws import Generator
from benchmarks.forces.systems import Bump, Sums, System, values
from benchmarks.forces.trials import errors_along, written
from koopdict import Law, SINDy

# No habit may leave less time than the clean corpus's least, or chance alone would make it wrong.
SHORTEST_DURATION = 350
MOST_TRACKS = 400  # as in a film of cells; the step grows to keep the duration
PAUSE = 5  # between runs, in which the path forgets the last one
SESSIONS = sizes.Range(3, 10)  # runs with offsets of their own, such as the days of a study


def unlisted(seed: int, rng: Generator) -> HabitProblem:
    return _with_habits(draw_system(rng), seed, rng)


def as_law(seed: int, rng: Generator) -> HabitProblem:
    known = draw_system(rng)
    text, _ = written(known)
    return replace(_with_habits(known, seed, rng), estimator=SINDy(Law(text)))


def _with_habits(known: System, seed: int, rng: Generator) -> HabitProblem:
    # An amount's force vanishes at zero, which a Gaussian jump would cross.
    is_amount = not any("1" in terms for terms in known.variances.values())
    senseless = ["jumps"] if is_amount else ["counts"]
    habits = sizes.draw_habits(rng, senseless, sizes.SIZES | {"jumps": sizes.JUMP_SHARE})

    step, windows = _design(known, habits, rng)
    whole = _whole_system(known, habits, seed, rng)
    fine = replace(whole, step=step / SUBSTEPS, samples=windows[-1].stop * SUBSTEPS).path(seed)
    columns = ["x"] if known.is_second_order else list(known.drift)
    felt = fine[columns].to_numpy()
    if "lag" in habits:
        felt = sensors.lagged(np.arange(len(fine)) * step / SUBSTEPS, felt, habits["lag"])
    runs = [felt[::SUBSTEPS][window] for window in windows]

    unit = sensors.count_unit(habits, runs)
    path = unit * fine.iloc[::SUBSTEPS].iloc[np.concatenate(windows)]
    spread = path[columns].std().to_numpy()
    readings = sensors.read([unit * run for run in runs], habits, known.noise, spread, rng)
    tables = [pd.DataFrame(run, columns=columns) for run in readings]

    truth = replace(_as_judged(whole, known, unit), step=step, samples=len(path))
    model = SINDy(order=1 + known.is_second_order)
    error = partial(_error, truth, path)
    return HabitProblem(habits, truth, model, tables, {"t": step}, error, RIGHT)


def _design(system: System, habits: Habits, rng: Generator) -> tuple[float, list[range]]:
    """Give the step, and the samples of one long path that make each run."""
    step = system.step
    samples = system.samples
    if "dense logging" in habits:
        samples = round(habits["dense logging"])
        step = SHORTEST_DURATION / samples
    n_runs = SESSIONS.whole(rng) if "offsets" in habits else 1
    length = samples // n_runs
    if "short runs" in habits:
        length = round(habits["short runs"])
        n_runs = min(samples // length, MOST_TRACKS)
        step = max(step, SHORTEST_DURATION / (n_runs * (length - 1)))
    stride = length + round(PAUSE / step)
    return step, [range(k * stride, k * stride + length) for k in range(n_runs)]


def _whole_system(known: System, habits: Habits, seed: int, rng: Generator) -> System:
    """Add the jumps, which take a share of the same variance, and what the library lacks."""
    system = known
    name = str(rng.choice(list(known.variances)))
    if "jumps" in habits:
        system = replace(system, jump_share=habits["jumps"], jump_rate=sizes.JUMP_RATE.draw(rng))
    if "lacking term" in habits:
        bump = _draw_bump(known, name, habits["lacking term"], seed, rng)
        system = replace(system, bump=bump)
    if "lacking state" in habits:  # the state exchanges with an unmeasured z, which follows it
        exchange = habits["lacking state"]
        relaxation = 1 / sizes.LACKING_TIME.draw(rng)
        terms = known.drift[name]
        exchanging = terms | {name: terms.get(name, 0) - exchange, "z": exchange}
        following = {name: relaxation, "z": -relaxation}
        system = replace(system, drift=known.drift | {name: exchanging, "z": following})
    return system


def _draw_bump(known: System, name: str, share: float, seed: int, rng: Generator) -> Bump:
    """Draw a local push. It is upward, so that it drives no amount below zero."""
    path = known.path(seed)
    centre = float(path["x"].quantile(rng.uniform(0.2, 0.8)))
    width = sizes.LACKING_WIDTH.draw(rng) * float(path["x"].std())
    bump = Bump(name, 1.0, centre, width)
    drift_norm = np.linalg.norm(values(known.drift[name], path))
    bump_norm = np.linalg.norm(values({bump.term: 1}, path))
    return replace(bump, height=float(share * drift_norm / bump_norm))


def _as_judged(whole: System, known: System, unit: float) -> System:
    """Give the whole equations of the known states, for values that are `unit` times as large."""
    drift = _in_unit({name: whole.drift[name] for name in known.drift}, unit, power=1)
    bump = whole.bump
    if bump.height:
        term = replace(bump, centre=unit * bump.centre, width=unit * bump.width).term
        drift[bump.state][term] = unit * bump.height
    variances = _in_unit(whole.variances, unit, power=2)
    return replace(whole, drift=drift, variances=variances, bump=Bump())


def _in_unit(sums: Sums, unit: float, power: int) -> Sums:
    """Rescale sums of monomials that have this power of the states' unit."""
    return {
        name: {term: c * unit ** (power - _degree(term)) for term, c in terms.items()}
        for name, terms in sums.items()
    }


def _degree(monomial: str) -> int:
    factors = [factor for factor in monomial.split("*") if factor != "1"]
    return sum(int(factor.partition("^")[2] or 1) for factor in factors)


def _error(truth: System, path: pd.DataFrame, model: SINDy) -> float:
    return np.max(errors_along(model, truth, path))
