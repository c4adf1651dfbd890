"""Laws with one unknown function f, and their readings, which SciPy simulates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import odeint

from benchmarks.functions.truths import Generator, Truth
from koopdict import Law, SINDy

NOISE = 0.02  # of each column's standard deviation
Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Study:
    """A law with its true function and constants, and the call that fits it to its readings."""

    argument: str
    function: Function
    visited: tuple[float, float]  # the range of the argument
    constants: dict[str, float]
    fit: Callable[[], object]


def around(rng: Generator, typical: float) -> float:
    return typical * rng.uniform(0.75, 1.3)


def solved(
    rates: Callable, starts: Sequence[Sequence[float]], t: np.ndarray, names: list[str]
) -> pd.DataFrame:
    """Give a table with a run from each start."""
    runs = [odeint(rates, start, t, rtol=1e-9, atol=1e-12) for start in starts]
    tables = [pd.DataFrame(run, columns=names).assign(t=t, ID=k) for k, run in enumerate(runs)]
    return pd.concat(tables, ignore_index=True)


def study(
    rng: Generator,
    text: str,
    argument: str,
    function: Function,
    table: pd.DataFrame,
    measured: list[str],
    **constants: float,
) -> Study:
    readings = table[["ID", "t", *measured]].copy()
    for name in measured:
        readings[name] += rng.normal(0, NOISE * table[name].std(), len(table))
    visited = table[argument].min(), table[argument].max()
    law = Law(f"f = ?({argument}); {text}")
    return Study(argument, function, visited, constants, lambda: SINDy(law).fit(readings))


def epidemic(rng: Generator, truth: Truth) -> Study:
    """The transmission of an illness whose immunity wanes. Only the sick are counted."""

    def f(t):
        return 0.4 * truth.at(t / 100)

    def rates(x, t):
        infections = f(t) * x[0] * x[1]
        return [0.05 * (1 - x[0] - x[1]) - infections, infections - 0.15 * x[1]]

    table = solved(rates, [[0.9, 0.05]], np.arange(101.0), ["S", "I"])
    text = "S' = 0.05*(1 - S - I) - f*S*I; I' = f*S*I - 0.15*I; S(0) = 0.9"
    return study(rng, text, "t", f, table, ["I"])


def tanks(rng: Generator, truth: Truth) -> Study:
    """The inflow of two tanks in a row."""
    k, m = around(rng, 1), around(rng, 0.5)

    def f(t):
        return 2 * truth.at(t / 20)

    def rates(x, t):
        return [f(t) - k * x[0], k * x[0] - m * x[1]]

    table = solved(rates, [[0, 0]], np.linspace(0, 20, 120), ["x", "y"])
    return study(rng, "x' = f - k*x; y' = k*x - m*y", "t", f, table, ["x", "y"], k=k, m=m)


def ageing_spring(rng: Generator, truth: Truth) -> Study:
    """The stiffness of a damped spring, over time."""
    c = around(rng, 0.1)

    def f(t):
        return 2 * truth.at(t / 25)

    def rates(x, t):
        return [x[1], -f(t) * x[0] - c * x[1]]

    table = solved(rates, [[1, 0]], np.linspace(0, 25, 200), ["x", "v"])
    return study(rng, "x'' = -f*x - c*x'", "t", f, table, ["x"], c=c)


def culture(rng: Generator, truth: Truth) -> Study:
    """The growth rate of a culture by its substrate, in three flasks."""
    cost = around(rng, 2)

    def f(s):
        return 0.1 * truth.at(s / 10)

    def rates(x, _):
        growth = f(x[1]) * x[0] * x[1]
        return [growth, -cost * growth]

    table = solved(rates, [[0.3, 10], [0.6, 7], [1, 4]], np.linspace(0, 10, 40), ["X", "S"])
    return study(rng, "X' = f*X*S; S' = -cost*f*X*S", "S", f, table, ["X", "S"], cost=cost)


def predators(rng: Generator, truth: Truth) -> Study:
    """The rate of attack, by the density of the prey."""
    r, gain, death = around(rng, 1), around(rng, 0.6), around(rng, 0.7)

    def f(x):
        return truth.at(x / 4) / truth.at(np.array(0.3))

    def rates(x, _):
        eaten = f(x[0]) * x[0] * x[1]
        return [r * x[0] * (1 - x[0] / 5) - eaten, gain * eaten - death * x[1]]

    table = solved(rates, [[4, 0.2], [0.3, 1.5]], np.linspace(0, 15, 75), ["x", "y"])
    text = "x' = r*x*(1 - x/5) - f*x*y; y' = gain*f*x*y - death*y"
    return study(rng, text, "x", f, table, ["x", "y"], r=r, gain=gain, death=death)


def friction(rng: Generator, truth: Truth) -> Study:
    """The damping of an oscillator, by its place."""
    k = around(rng, 2)

    def f(x):
        return 0.3 * truth.at(x / 2)

    def rates(x, _):
        return [x[1], -k * (x[0] - 1) - f(x[0]) * x[1]]

    table = solved(rates, [[0.05, 0], [1.95, 0]], np.linspace(0, 15, 150), ["x", "v"])
    return study(rng, "x'' = -k*(x - 1) - f*x'", "x", f, table, ["x"], k=k)


OF_THE_TIME = [epidemic, tanks, ageing_spring]
OF_A_STATE = [culture, predators, friction]
