"""Drawn functions on the unit interval, which a law stretches over its argument's range."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Generator = np.random.Generator


@dataclass(frozen=True)
class Truth:
    """A positive function of about 1. A short formula has `n_numbers`; any other has none."""

    name: str
    at: Callable[[np.ndarray], np.ndarray]
    n_numbers: int | None = None


def short(rng: Generator) -> Truth:
    """Draw one of the formulas that people write."""
    sign, uniform = rng.choice([-1, 1]), rng.uniform
    size, middle = uniform(0.3, 0.6), uniform(0.35, 0.65)
    rate, half, power = sign * uniform(1, 2), uniform(0.15, 0.5), uniform(1.5, 3)
    turns, phase = uniform(1, 2), uniform(0, 2 * np.pi)
    width = uniform(0.1, 0.2)
    truths = [
        Truth("line", lambda u: 1 + sign * size * (2 * u - 1), 2),
        Truth("parabola", lambda u: 1 - sign * size + 2 * sign * size * u**2, 2),
        Truth("exponential", lambda u: np.exp(rate * (u - 0.5)), 2),
        Truth("hyperbola", lambda u: (0.3 + half) / (u + half), 2),
        Truth("power", lambda u: 0.5 + 1.5 * np.abs(u) ** power, 3),
        Truth("wave", lambda u: 1 + size * np.sin(2 * np.pi * turns * u + phase), 4),
        Truth("step", lambda u: 1 + sign * size * np.tanh((u - middle) / width), 4),
        Truth("bell", lambda u: 0.7 + 2 * size * np.exp(-(((u - middle) / width) ** 2)), 4),
    ]
    return truths[rng.integers(len(truths))]


def irregular(rng: Generator) -> Truth:
    """Draw a smooth random curve: the exponential of six cosines, with falling amplitudes."""
    orders = np.arange(1, 7)
    amplitudes = rng.normal(size=6) / orders
    amplitudes *= 0.5 / np.linalg.norm(amplitudes)
    phases = rng.uniform(0, 2 * np.pi, 6)

    def at(u: np.ndarray) -> np.ndarray:
        return np.exp(np.cos(np.pi * np.multiply.outer(u, orders) + phases) @ amplitudes)

    return Truth("irregular", at)
