"""Laws of a field on 0 < x < 1 with one unknown function f, simulated on fine cells by SciPy."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline

from benchmarks.functions.laws import NOISE, Function, Study, around
from benchmarks.functions.truths import Generator, Truth
from koopdict import Law, PDEFind

_CELLS = 400
_FACES = np.linspace(0, 1, _CELLS + 1)
_MIDDLES = (_FACES[1:] + _FACES[:-1]) / 2
_SENSORS = np.linspace(0, 1, 21)
_TIMES = 50


def _divergence(fluxes: np.ndarray) -> np.ndarray:
    """Give the rates in the cells from the fluxes between them. The ends are closed."""
    return np.diff(np.r_[0, fluxes, 0]) * _CELLS


def _study(
    rng: Generator,
    text: str,
    function: Function,
    rates: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    duration: float,
    **constants: float,
) -> Study:
    t = np.linspace(0, duration, _TIMES)
    cells = odeint(lambda u, _: rates(u), start, t, ml=1, mu=1, rtol=1e-8, atol=1e-10)
    clean = CubicSpline(_MIDDLES, cells, axis=1)(_SENSORS)
    u = clean + rng.normal(0, NOISE * clean.std(), clean.shape)
    law = Law(f"f = ?(x); {text}; u_x(x=0) = 0; u_x(x=1) = 0")
    return Study("x", function, (0, 1), constants, lambda: PDEFind(law).fit(u, x=_SENSORS, t=t))


def layers(rng: Generator, truth: Truth) -> Study:
    """The diffusivity by depth. The start is not given."""

    def f(x):
        return 0.02 * truth.at(x)

    def rates(u):
        return _divergence(f(_FACES[1:-1]) * np.diff(u) * _CELLS)

    start = np.cos(np.pi * _MIDDLES) + 0.7 * np.cos(4 * np.pi * _MIDDLES)
    return _study(rng, "u_t = dx(f*u_x)", f, rates, start, 2.0)


def habitat(rng: Generator, truth: Truth) -> Study:
    """The growth rate of a population that spreads, by its place."""
    spread = around(rng, 0.005)

    def rates(u):
        return _divergence(spread * np.diff(u) * _CELLS) + truth.at(_MIDDLES) * u * (1 - u)

    text = "u_t = D*u_xx + f*u*(1 - u); u(0) = 0.2 + 0.15*cos(3*pi*x)"
    start = 0.2 + 0.15 * np.cos(3 * np.pi * _MIDDLES)
    return _study(rng, text, truth.at, rates, start, 4.0, D=spread)


OF_SPACE = [layers, habitat]
