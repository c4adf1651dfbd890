"""Chua's circuit with a sine for its resistor."""

from __future__ import annotations

import math

import numpy as np
from scipy.integrate import solve_ivp

from koopdict.data.records import Series
from koopdict.errors import InputError

FREQUENCY = math.pi / 2.6
COEFFICIENTS = {
    "x1": {"x2": 10.2, "sin(w1*x1)": 10.2 * 0.11},
    "x2": {"x1": 1.0, "x2": -1.0, "x3": 1.0},
    "x3": {"x2": -14.286},
}


def chua_rates(x: np.ndarray) -> np.ndarray:
    """Give the derivatives of (3, ...) states."""
    return np.array(
        [10.2 * (x[1] + 0.11 * np.sin(FREQUENCY * x[0])), x[0] - x[1] + x[2], -14.286 * x[1]]
    )


def chua(
    samples: int = 1000,
    duration: float = 100.0,
    noise: float = 0.0,
    exact_derivatives: bool = True,
    seed: int = 0,
) -> Series:
    """Follow the orbit from (0.1, 0, 0). `noise` is relative to each state's deviation."""
    if samples < 2 or duration <= 0 or min(noise, seed) < 0:
        raise InputError("samples must be ≥ 2, duration > 0, and noise and seed ≥ 0.")
    times = np.linspace(0, duration, samples)
    orbit = solve_ivp(
        lambda _, x: chua_rates(x),
        (0, duration),
        [0.1, 0, 0],
        "DOP853",
        times,
        rtol=1e-11,
        atol=1e-12,
    ).y.T
    errors = noise * orbit.std(0) * np.random.default_rng(seed).standard_normal(orbit.shape)
    targets = [chua_rates(orbit.T).T] if exact_derivatives else None
    names = list(COEFFICIENTS)
    return Series(trajectories=[orbit + errors], names=names, times=[times], targets=targets)
