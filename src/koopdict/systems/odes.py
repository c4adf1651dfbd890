"""ODEs with known equations, each with a library that holds at least five wrong terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin
from scipy.integrate import solve_ivp

from koopdict.data.records import Series
from koopdict.errors import InputError


@dataclass(frozen=True)
class System:
    """`rates` takes a time and the states, and is written apart from the answer to be found."""

    rates: Callable[..., Sequence[Any]]
    starts: Sequence[Sequence[float]]
    span: tuple[float, float]
    coefficients: dict[str, dict[str, float]]
    parameters: dict[str, float]
    wrong_terms: Sequence[str]

    @property
    def terms(self) -> list[str]:
        """The true and the wrong terms, in an order that gives nothing away."""
        true = {term for equation in self.coefficients.values() for term in equation}
        return sorted({*true, *self.wrong_terms}, key=lambda term: (len(term), term))

    def simulate(
        self, samples: int, noise: float = 0.0, exact_derivatives: bool = False, seed: int = 0
    ) -> Series:
        """Take `samples` from each start. `noise` is relative to each state's deviation."""
        if samples < 2 or self.span[1] <= self.span[0] or min(noise, seed) < 0:
            raise InputError("samples must be ≥ 2, the duration > 0, and noise and seed ≥ 0.")
        times, rng = np.linspace(*self.span, samples), np.random.default_rng(seed)
        accurate = {"method": "DOP853", "t_eval": times, "rtol": 1e-12, "atol": 1e-12}
        orbits = [
            solve_ivp(lambda t, x: self.rates(t, *x), self.span, start, **accurate).y.T
            for start in self.starts
        ]
        rates = [np.column_stack(self.rates(times, *orbit.T)) for orbit in orbits]
        return Series(
            trajectories=[x + noise * x.std(0) * rng.standard_normal(x.shape) for x in orbits],
            names=list(self.coefficients),
            times=[times] * len(orbits),
            targets=rates if exact_derivatives else None,
        )


CHUA = System(
    lambda t, x, y, z: (10.2 * (y + 0.11 * sin(pi * x / 2.6)), x - y + z, -14.286 * y),
    [(0.1, 0, 0)],
    (0, 100),
    {
        "x1": {"x2": 10.2, "sin(w1*x1)": 1.122},
        "x2": {"x1": 1, "x2": -1, "x3": 1},
        "x3": {"x2": -14.286},
    },
    {"w1": pi / 2.6},
    ["x1*x3", "x1*x2", "x2^2", "cos(w2*x2)", "1"],
)
LORENZ = System(
    lambda t, x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z),
    [(-8, 8, 27)],
    (0, 10),
    {"x": {"x": -10, "y": 10}, "y": {"x": 28, "y": -1, "x*z": -1}, "z": {"z": -8 / 3, "x*y": 1}},
    {},
    ["1", "x^2", "y^2", "z^2", "y*z"],
)
# Where one trajectory would fit other equations just as well, there are several.
PARAMETRIC = {
    "oscillator": System(
        lambda t, x, y: (y, -x + 0.1 * y * cos(0.75 * x)),
        [(-2, 0)],
        (0, 50),
        {"x": {"y": 1}, "y": {"x": -1, "y*cos(w*x)": 0.1}},
        {"w": 0.75},
        ["1", "x^2", "x*y", "y^2", "x*sin(v*y)"],
    ),
    "reactor": System(
        lambda t, a, theta: (0.1 - 0.07 * a * exp(1.015 * theta), a * exp(1.025 * theta) - theta),
        [(1, 0), (0.3, 0.5)],
        (0, 30),
        {"a": {"1": 0.1, "a*exp(p*theta)": -0.07}, "theta": {"a*exp(q*theta)": 1, "theta": -1}},
        {"p": 1.015, "q": 1.025},
        ["a", "a^2", "a*theta", "theta^2", "theta^3"],
    ),
    "drug uptake": System(
        lambda t, g, b: (-0.72 * t**-0.5 * g, 0.72 * t**-0.5 * g - 0.15 * b),
        [(1, 0), (0.4, 0.3)],
        (0.1, 10),
        {"G": {"t^p*G": -0.72}, "B": {"t^p*G": 0.72, "B": -0.15}},
        {"p": -0.5},
        ["1", "G", "G*B", "G^2", "B^2", "t"],
    ),
    "decaying source": System(
        lambda t, m: (2 * exp(-0.7 * t) - 0.3 * m,),
        [(0,), (3,)],
        (0, 15),
        {"m": {"exp(-k*t)": 2, "m": -0.3}},
        {"k": 0.7},
        ["1", "t", "m^2", "m^3", "m*t"],
    ),
    "5 Hz forcing": System(
        lambda t, x, y: (y, -40 * x - 0.5 * y + 30 * sin(math.tau * 5 * t)),
        [(0.3, 0)],
        (0, 10),
        {"x": {"y": 1}, "y": {"x": -40, "y": -0.5, "sin(w*t)": 30}},
        {"w": math.tau * 5},
        ["1", "x^2", "x*y", "y^2", "x^3"],
    ),
    "ABC flow": System(
        lambda t, x, y, z: (
            2 * sin(pi * z / 4) + cos(pi * y / 3),
            3 * sin(pi * x / 2) + 2 * cos(pi * z / 5),
            sin(pi * y / 4.5) + 3 * cos(pi * x / 2.8),
        ),
        [(1, 0.5, 0.2)],
        (0, 40),
        {
            "x": {"sin(a*z)": 2, "cos(b*y)": 1},
            "y": {"sin(c*x)": 3, "cos(d*z)": 2},
            "z": {"sin(e*y)": 1, "cos(f*x)": 3},
        },
        {"a": pi / 4, "b": pi / 3, "c": pi / 2, "d": pi / 5, "e": pi / 4.5, "f": pi / 2.8},
        ["1", "x", "y", "z", "x*y", "y*z"],
    ),
}


def chua(
    samples: int = 1000,
    duration: float = 100.0,
    noise: float = 0.0,
    exact_derivatives: bool = True,
    seed: int = 0,
) -> Series:
    """Simulate Chua's circuit with a sine for its resistor, by default as the paper does."""
    return replace(CHUA, span=(0, duration)).simulate(samples, noise, exact_derivatives, seed)
