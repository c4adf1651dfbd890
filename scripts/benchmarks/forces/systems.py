"""Stochastic equations, and their paths by fine Euler steps that owe nothing to koopdict."""

from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
import pandas as pd

Sums = dict[str, dict[str, float]]  # by state, then by a term that is a product of powers
_STEP = 0.002


@dataclass(frozen=True)
class Bump:
    """A Gaussian in x that is added to one state's drift."""

    state: str = "x"
    height: float = 0.0
    centre: float = 0.0
    width: float = 1.0

    @property
    def term(self) -> str:
        return f"exp(-((x - ({self.centre}))/{self.width})^2)"


@dataclass(frozen=True)
class System:
    drift: Sums
    variances: Sums
    step: float
    samples: int
    noise: float  # of the sensors, as a share of each state's spread
    start: float = 0.5
    jump_share: float = 0.0  # of the variances, which comes in Gaussian jumps at Poisson times
    jump_rate: float = 0.0  # for each state, in a unit of time
    bump: Bump = Bump()

    @property
    def is_second_order(self) -> bool:
        """Then only the position is measured."""
        return "x_t" in self.drift

    def path(self, seed: int) -> pd.DataFrame:
        """Give the true states."""
        names, substeps = list(self.drift), max(round(self.step / _STEP), 1)
        tables = (each for sums in (self.drift, self.variances) for each in _tables(sums, names))
        start, rng = np.full(len(names), self.start), np.random.default_rng([seed, 3])
        jumps = self.jump_share, self.jump_rate
        bump = names.index(self.bump.state), self.bump.height, self.bump.centre, self.bump.width
        steps = self.samples, substeps, self.step / substeps
        states = _solver()(*tables, jumps, bump, start, *steps, rng)
        return pd.DataFrame(states, columns=names)

    def measured(self, path: pd.DataFrame, seed: int) -> pd.DataFrame:
        seen = path[["x"]] if self.is_second_order else path
        errors = np.random.default_rng([seed, 4]).normal(size=seen.shape)
        return seen + self.noise * seen.std().to_numpy() * errors


def values(sums: dict[str, float], path: pd.DataFrame) -> np.ndarray:
    """Evaluate one sum of terms along a path."""
    return sum(
        (c * path.eval(term.replace("^", "**")) for term, c in sums.items()), np.zeros(len(path))
    )


def _tables(sums: Sums, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Give the (terms, states) powers and coefficients."""
    terms = sorted({term for own in sums.values() for term in own})
    powers = np.zeros((len(terms), len(names)), int)
    for row, term in zip(powers, terms):
        for name, _, power in (each.partition("^") for each in term.split("*") if each != "1"):
            row[names.index(name)] = int(power or 1)
    return powers, np.array(
        [[sums.get(x, {}).get(term, 0.0) for x in names] for term in terms], float
    )


@cache
def _solver():
    @numba.njit
    def total(powers, coefficients, x, state):
        result = 0.0
        for k in range(len(powers)):
            term = coefficients[k, state]
            for j in range(len(x)):
                term *= x[j] ** powers[k, j]
            result += term
        return result

    @numba.njit
    def solve(powers, drift, force_powers, variances, jumps, bump, x, samples, substeps, h, rng):
        jump_share, jump_rate = jumps
        bumped, height, centre, width = bump
        path, change = np.empty((samples, len(x))), np.empty(len(x))
        for sample in range(samples):
            path[sample] = x
            for _ in range(substeps):
                for i in range(len(x)):
                    variance = max(total(force_powers, variances, x, i), 0.0)
                    size = np.sqrt(h * variance * (1 - jump_share))
                    change[i] = h * total(powers, drift, x, i) + size * rng.standard_normal()
                    if jump_rate and rng.random() < h * jump_rate:
                        jump_size = np.sqrt(variance * jump_share / jump_rate)
                        change[i] += jump_size * rng.standard_normal()
                if height:
                    change[bumped] += h * height * np.exp(-(((x[0] - centre) / width) ** 2))
                x += change
        return path

    return solve


_DECAY, _WELL, _HALF = {"x": {"x": -1.0}}, {"x": {"x": 1.0, "x^3": -1.0}}, {"x": {"1": 0.5}}
_CYCLE = {
    "x": {"x": 1, "y": -2, "x^3": -1, "x*y^2": -1},
    "y": {"y": 1, "x": 2, "x^2*y": -1, "y^3": -1},
}
SYSTEMS = {
    "−x, step 0.5, 20% noise": System(_DECAY, _HALF, 0.5, 5000, 0.2),
    "−x, step 0.01, 20% noise": System(_DECAY, _HALF, 0.01, 20_000, 0.2),
    "x − x³, step 0.5, no noise": System(_WELL, _HALF, 0.5, 5000, 0),
    "x − x³, step 0.25, 20% noise": System(_WELL, _HALF, 0.25, 10_000, 0.2),
    "an oscillator's position, step 0.5, 10% noise": System(
        {"x": {"x_t": 1}, "x_t": {"x": -4, "x_t": -0.5}}, {"x_t": {"1": 1}}, 0.5, 5000, 0.1
    ),
    "a limit cycle, step 0.2, 10% noise": System(
        _CYCLE, {x: {"1": 0.16} for x in "xy"}, 0.2, 5000, 0.1
    ),
    "1 − x with σ² = 0.5 x, step 0.2, 10% noise": System(
        {"x": {"1": 1, "x": -1}}, {"x": {"x": 0.5}}, 0.2, 5000, 0.1
    ),
    "−x with σ² = 0.3 + 0.3 x², step 0.2, 10% noise": System(
        _DECAY, {"x": {"1": 0.3, "x^2": 0.3}}, 0.2, 5000, 0.1
    ),
}
