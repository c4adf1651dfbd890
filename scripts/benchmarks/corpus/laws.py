"""Laws with drawn constants, by kind. To add one, write a function and list it in `KINDS`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from benchmarks.measured import CHAOTIC

Generator = np.random.Generator


@dataclass(frozen=True)
class Law:
    """An ODE as coefficients by state and term, with the experiments that suit it."""

    equations: dict[str, dict[str, float]]
    starts: list[tuple[float, float]]  # for each state, the range that a run starts in
    duration: float
    parameters: dict[str, float] = field(default_factory=dict)
    positive: bool = False  # whether the states have no meaning below zero
    drive: str | None = None  # how the input u moves: in "steps" or in "waves"
    fastest: float | None = None  # a stiff law's shortest time, from which samples spread out
    fewest: int = 10  # samples in a run, below which its motion is not resolved
    hidable: str | None = None  # a state that the others determine, up to its scale
    largest: float | None = None  # where it is set, the states must stay between 0 and this
    lacking: str | None = None  # a state of either sign that nobody measures or knows of


def around(rng: Generator, value: float, factor: float = 2.0) -> float:
    """Draw a constant within a factor of a typical value, evenly in its logarithm."""
    return value * factor ** rng.uniform(-1, 1)


def oscillator(rng: Generator) -> Law:
    stiffness, damping = around(rng, 3), around(rng, 0.25)
    force = [
        {"x": -stiffness, "v": -damping},
        {"x": -stiffness, "x^3": -around(rng, 1), "v": -damping},
        {"x": stiffness / 2, "x^3": -around(rng, 2), "v": -damping},
        {"x": -stiffness, "v": 4 * damping, "x^2*v": -around(rng, 1)},
        {"x": -stiffness, "v": 2 * damping, "v^3": -around(rng, 0.2)},
        {"sin(x)": -stiffness, "v": -damping},
        {"x": -stiffness, "v*abs(v)": -damping},
    ][rng.integers(7)]
    duration = rng.uniform(2, 5) * 2 * np.pi / np.sqrt(stiffness)
    return Law({"x": {"v": 1}, "v": force}, [(1, 2.6), (-1, 1)], duration, fewest=40, hidable="v")


def population(rng: Generator) -> Law:
    rate, capacity = around(rng, 0.7), around(rng, 5)
    growth = [
        {"n": rate, "n^2": -rate / capacity},
        {"n": rate * np.log(capacity), "n*log(n)": -rate},
        {"n": -rate / 4, "n^2": 2.25 * rate / capacity, "n^3": -2 * rate / capacity**2},
    ][rng.integers(3)]
    return Law({"n": growth}, [(0.15 * capacity, 0.5 * capacity)], 7 / rate, positive=True)


def predation(rng: Generator) -> Law:
    birth, death, attack, gain = (around(rng, each, 1.6) for each in (1, 0.6, 0.5, 0.3))
    starts, duration = [(0.5, 4), (0.5, 3)], rng.uniform(12, 25)
    if rng.random() < 0.5:
        equations = {"x": {"x": birth, "x*y": -attack}, "y": {"y": -death, "x*y": gain}}
        return Law(equations, starts, duration, positive=True, fewest=20, hidable="y")
    eaten = "y*x/(k+x)"
    equations = {
        "x": {"x": birth, "x^2": -birth / 6, eaten: -3 * attack},
        "y": {"y": -death, eaten: 2 * death},
    }
    return Law(equations, starts, duration, {"k": around(rng, 1.5, 1.4)}, positive=True, fewest=20)


def competition(rng: Generator) -> Law:
    a, b = around(rng, 1), around(rng, 1)
    equations = {
        "x": {"x": a, "x^2": -a / 3, "x*y": -around(rng, a / 5)},
        "y": {"y": b, "y^2": -b / 2, "x*y": -around(rng, b / 5)},
    }
    return Law(equations, [(0.1, 4), (0.1, 3)], 6 / min(a, b), positive=True)


def epidemic(rng: Generator) -> Law:
    contact, recovery = around(rng, 1.2, 1.5), around(rng, 0.3, 1.5)
    equations = {"s": {"s*i": -contact}, "i": {"s*i": contact, "i": -recovery}}
    return Law(equations, [(0.7, 1), (0.01, 0.1)], 20, positive=True, hidable="s")


def mass_action(rng: Generator) -> Law:
    species = list("abcd"[: rng.integers(2, 5)])
    equations: dict[str, dict[str, float]] = {name: {} for name in species}
    for first in species:
        partner, product = rng.choice(species, 2, replace=False).tolist()
        reactants = sorted([first, partner], key=species.index) if rng.random() < 0.5 else [first]
        term = f"{first}^2" if reactants == [first, first] else "*".join(reactants)
        changes = [(name, -1) for name in reactants] + [(product, 1)] * (product not in reactants)
        rate = around(rng, 0.7)
        for name, change in changes:
            equations[name][term] = equations[name].get(term, 0) + change * rate
    return Law(equations, [(0.2, 2)] * len(species), 5, positive=True)


def enzyme(rng: Generator) -> Law:
    speed = around(rng, 1)
    equations = {"s": {"s/(k+s)": -speed}, "p": {"s/(k+s)": speed, "p": -around(rng, 0.3)}}
    return Law(equations, [(2, 5), (0, 1)], 7 / speed, {"k": around(rng, 1)}, positive=True)


def brusselator(rng: Generator) -> Law:
    feed, ratio = around(rng, 1, 1.2), rng.uniform(1.5, 3)
    equations = {"x": {"1": feed, "x": -1 - ratio, "x^2*y": 1}, "y": {"x": ratio, "x^2*y": -1}}
    return Law(equations, [(0.5, 2), (0.5, 3)], 15, positive=True, fewest=50)


def gene(rng: Generator) -> Law:
    equations = {
        "m": {"1/(1+(p/K)^n)": around(rng, 3), "m": -around(rng, 1, 1.5)},
        "p": {"m": around(rng, 1, 1.5), "p": -around(rng, 0.5, 1.5)},
    }
    parameters = {"K": around(rng, 1.5, 1.5), "n": rng.uniform(2, 4)}
    return Law(equations, [(0.1, 3), (0.1, 1)], 10, parameters, positive=True, fewest=15)


def ladder(rng: Generator) -> Law:
    a, b, c = around(rng, 1), around(rng, 0.6), around(rng, 0.3)
    equations = {"x": {"x": -a - c, "y": a}, "y": {"x": b, "y": -b}}
    return Law(equations, [(1, 3), (-2, 0)], 8)


def neuron(rng: Generator) -> Law:
    slow = around(rng, 0.15, 1.5)
    equations = {
        "v": {"1": rng.uniform(0.4, 0.9), "v": 1, "v^3": -1 / 3, "w": -1},
        "w": {"1": 0.7 * slow, "v": slow, "w": -0.8 * slow},
    }
    return Law(equations, [(-2, 2), (-0.5, 1.5)], 45, fewest=50)


def junction(rng: Generator) -> Law:
    equations = {"p": {"1": rng.uniform(1.2, 2), "sin(p)": -around(rng, 0.8, 1.3)}}
    return Law(equations, [(-3, 3)], 8, fewest=20)


def diode(rng: Generator) -> Law:
    equations = {"v": {"1": around(rng, 2), "v": -around(rng, 0.5), "exp(a*v)": -around(rng, 0.1)}}
    return Law(equations, [(-2, 0)], 4, {"a": around(rng, 1.8, 1.4)})


def amplifier(rng: Generator) -> Law:
    equations = {
        "v": {"i": -1, "v": -around(rng, 0.5, 1.4), "tanh(g*v)": around(rng, 1.2, 1.3)},
        "i": {"v": around(rng, 2)},
    }
    return Law(equations, [(-0.5, 0.5), (0.1, 1)], 20, {"g": around(rng, 1.6, 1.3)}, fewest=50)


def chaos(rng: Generator) -> Law:
    span, *equations = list(CHAOTIC.values())[rng.integers(len(CHAOTIC))]
    varied = [{term: around(rng, c, 1.03) for term, c in own.items()} for own in equations]
    return Law(dict(zip("xyz", varied)), [(0.2, 1)] * 3, span * rng.uniform(0.4, 1), fewest=250)


def heater(rng: Generator) -> Law:
    loss = around(rng, 0.5)
    if rng.random() < 0.5:
        equations = {"x": {"1": loss, "x": -loss, "u": around(rng, 1)}}
        return Law(equations, [(0, 3)], 30, drive="steps", fewest=40)
    equations = {"x": {"h": around(rng, 0.4), "x": -loss / 2}, "h": {"u": 1, "h": -3 * loss}}
    return Law(equations, [(0, 2), (0, 1)], 40, drive="steps", fewest=60)


def tank(rng: Generator) -> Law:
    equations = {"h": {"u": around(rng, 1), "sqrt(h)": -around(rng, 0.7, 1.4)}}
    return Law(equations, [(0.5, 4)], 40, positive=True, drive="steps", fewest=40)


def shaker(rng: Generator) -> Law:
    force = {"x": -around(rng, 2), "v": -around(rng, 0.5), "x^3": -around(rng, 0.5), "u": 2}
    equations = {"x": {"v": 1}, "v": force}
    return Law(equations, [(-1, 1), (-1, 1)], 25, drive="waves", fewest=120, hidable="v")


def seasons(rng: Generator) -> Law:
    equations = {"x": {"1": around(rng, 1), "x": -around(rng, 0.6), "sin(w*t)": around(rng, 1)}}
    return Law(equations, [(-1, 5)], 15, {"w": around(rng, 1.8, 1.5)}, fewest=40)


def equilibrium(rng: Generator) -> Law:
    fast, slow = around(rng, 150, 4), around(rng, 0.5)
    back, onward = around(rng, fast), "a^2" if rng.random() < 0.5 else "a"
    equations = {"a": {onward: -fast, "b": back}, "b": {onward: fast, "b": -back - slow}}
    return Law(equations, [(1, 3), (0, 0.3)], 8 / slow, positive=True, fastest=1 / fast, fewest=20)


def intermediate(rng: Generator) -> Law:
    fast, slow = around(rng, 60, 3), around(rng, 0.5)
    equations = {"a": {"a": -slow}, "b": {"a": around(rng, fast), "b": -fast}}
    return Law(equations, [(1, 3), (0, 0.3)], 4 / slow, positive=True, fastest=1 / fast, fewest=20)


def relaxation(rng: Generator) -> Law:
    rate = around(rng, 12, 1.6)
    equations = {"x": {"x": rate, "x^3": -rate / 3, "y": -rate}, "y": {"x": 1}}
    return Law(equations, [(-2, 2), (-0.5, 0.5)], 5, fewest=150)


KINDS: dict[str, list[Callable[[Generator], Law]]] = {
    "oscillators": [oscillator],
    "ecosystems": [population, predation, predation, competition, epidemic],
    "reactions": [mass_action, mass_action, enzyme, brusselator, gene],
    "circuits": [ladder, neuron, junction, diode, amplifier],
    "chaos": [chaos],
    "driven": [heater, tank, shaker, seasons],
    "stiff": [equilibrium, intermediate, relaxation],
}
