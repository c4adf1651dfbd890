"""From a seed to a problem: a law, measurements of it, and what the user says about it."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy
from scipy.integrate import odeint

from benchmarks.corpus.laws import KINDS, Generator, Law

NOISES = (0, 0.001, 0.005, 0.01, 0.02, 0.05, 0.1)  # of each state's deviation, or of each value
MOST_SAMPLES = 2000
Field = Callable[..., list]
Drive = Callable[[float], float]  # the input u, of the time


@dataclass(frozen=True)
class Problem:
    seed: int
    kind: str
    law: Law
    rates: Field  # of the time, the states and u
    clean: list[pd.DataFrame]  # for each run: t, all states, and u
    measured: list[pd.DataFrame]
    terms: list[str] | dict[str, list[str]] | None
    noise: float
    flaw: str | None  # "gaps", "outliers" or "hidden"

    @property
    def hidden(self) -> str | None:
        return self.law.hidable if self.flaw == "hidden" else None


def draw(seed: int) -> Problem:
    """Draw a problem. The kinds take turns, so any range of seeds holds them in equal shares."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    while True:
        law = rng.choice(KINDS[kind])(rng)
        rates, runs = compiled_rates(law), int(rng.integers(1, 6))
        most = max(MOST_SAMPLES // runs, law.fewest)
        samples = round(law.fewest * (most / law.fewest) ** rng.random())
        clean = [_solve(law, rates, samples, rng) for _ in range(runs)]
        if all(run.abs().max(axis=None, skipna=False) < 1e3 for run in clean):
            break
    noise = float(rng.choice(NOISES))
    flaw = rng.choice(np.array([None, "gaps", "outliers"]), p=[0.7, 0.15, 0.15])
    flaw = "hidden" if law.hidable and rng.random() < 0.4 else flaw
    measured = measure(law, clean, noise, flaw, rng)
    return Problem(seed, kind, law, rates, clean, measured, _terms(law, flaw, rng), noise, flaw)


def designed(
    seed: int, kind: Callable[[Generator], Law], noise: float, runs: int, samples: int
) -> Problem:
    """Draw a law of one kind, and measure it in a set way. Its true terms are listed."""
    rng = np.random.default_rng([seed, 1])
    while True:
        rates = compiled_rates(law := kind(rng))
        clean = [_solve(law, rates, samples, rng) for _ in range(runs)]
        states = pd.concat(clean).drop(columns="t")
        if states.gt(0).all(axis=None) and states.lt(law.largest or 1e3).all(axis=None):
            break
    measured = measure(law, clean, noise, None, rng)
    return Problem(
        seed, kind.__name__, law, rates, clean, measured, _terms(law, None, rng, 0), noise, None
    )


def compiled_rates(law: Law) -> Field:
    """Compile the right-hand side with SymPy, so that the truth owes nothing to koopdict."""
    symbols = {name: sympy.Symbol(name) for name in ["t", *law.equations, "u"]}
    sides = [
        sum(c * sympy.sympify(term, symbols | law.parameters) for term, c in own.items())
        for own in law.equations.values()
    ]
    return sympy.lambdify(list(symbols.values()), sides)


def _solve(law: Law, rates: Field, samples: int, rng: Generator) -> pd.DataFrame:
    t = sample_times(law, samples)
    drive = draw_drive(law, t, rng)
    start = [rng.uniform(*limits) for limits in law.starts]
    return solution(law, rates, drive, start, t)


def sample_times(law: Law, samples: int) -> np.ndarray:
    if law.fastest:
        return np.r_[0, np.geomspace(law.fastest / 10, law.duration, samples - 1)]
    return np.linspace(0, law.duration, samples)


def draw_drive(law: Law, t: np.ndarray, rng: Generator) -> Drive:
    levels, phases = rng.uniform(0.2, 2, 8), rng.uniform(0, 2 * np.pi, 3)
    switches = t[np.arange(8) * len(t) // 8]

    def drive(time: float) -> float:
        if law.drive == "waves":
            return np.sin(np.array([0.5, 1.1, 1.9]) * time + phases).mean()
        return levels[np.searchsorted(switches, time, "right") - 1] if law.drive else 0.0

    return drive


def solution(
    law: Law, rates: Field, drive: Drive, start: Sequence[float], t: np.ndarray
) -> pd.DataFrame:
    """Give t, all states and any u, from a start at t[0]. The states are NaN if that fails."""
    accuracy = {"rtol": 1e-10, "atol": 1e-12, "mxstep": 20_000, "hmax": law.duration / 50}
    with warnings.catch_warnings(action="ignore"):
        states, report = odeint(
            lambda x, time: rates(time, *x, drive(time)), start, t, full_output=True, **accuracy
        )
    if "successful" not in report["message"]:
        states[:] = np.nan
    run = pd.DataFrame({"t": t} | dict(zip(law.equations, states.T)))
    return run.assign(u=[drive(time) for time in t]) if law.drive else run


def measure(
    law: Law, clean: list[pd.DataFrame], noise: float, flaw: str | None, rng: Generator
) -> list[pd.DataFrame]:
    states = list(law.equations)
    spread = pd.concat(clean)[states].std().to_numpy()
    is_relative, measured = law.positive and rng.random() < 0.5, []
    for run in clean:
        values = run[states].to_numpy(copy=True)
        values += noise * (values if is_relative else spread) * rng.normal(size=values.shape)
        if flaw == "gaps":
            first = rng.integers(len(values))
            values[rng.random(values.shape) < 0.1] = np.nan
            values[first : first + len(values) // 12] = np.nan
        if flaw == "outliers":
            sizes = spread * rng.uniform(1, 4, values.shape) * rng.choice([-1, 1], values.shape)
            values += sizes * (rng.random(values.shape) < 0.015)
        run = run.assign(**dict(zip(states, values.T)))
        measured.append(run.drop(columns=law.hidable) if flaw == "hidden" else run)
    return measured


def _terms(
    law: Law, flaw: str | None, rng: Generator, unlisted: float = 0.5
) -> list[str] | dict[str, list[str]] | None:
    """List the true terms among wrong ones, or none. A hidden state needs each equation's own."""
    if flaw == "hidden" and law.hidable != "v":
        return {name: list(own) for name, own in law.equations.items()}
    if rng.random() < unlisted:
        return None
    states, true = list(law.equations), [term for own in law.equations.values() for term in own]
    wrong = ["1", *states, *(f"{name}^{power}" for name in states for power in (2, 3))]
    wrong += [f"{a}*{b}" for a, b in itertools.combinations(states, 2)]
    wrong += [f"sin({states[0]})", f"exp(c*{states[-1]})"]
    terms = {*true, *rng.permutation([term for term in wrong if term not in true])[:5].tolist()}
    if flaw == "hidden":  # a position alone
        terms = {term.replace("v", "x_t") for term in terms}
    return sorted(terms, key=lambda term: (len(term), term))
