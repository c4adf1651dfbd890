"""The heat equation u_t = (κ₀ exp(χu) u_x)_x on [1, 3], with its ends held at 2 and 1."""

import numpy as np
from scipy.integrate import solve_ivp

from koopdict.data.records import Fields
from koopdict.errors import InputError

COEFFICIENTS = {"u": {"exp(chi*u)*u_x^2": -0.1, "exp(chi*u)*u_xx": 0.1}}
PARAMETERS = {"chi": -1.0}
_REFINEMENT = 8  # the solver's grid is this much finer than the data's


def heat(
    points: int = 150,
    samples: int = 150,
    duration: float = 15.0,
    kappa: float = 0.1,
    chi: float = -1.0,
) -> Fields:
    """Solve on `points` in space, and keep `samples` in time."""
    if min(points, samples) < 2 or min(duration, kappa) <= 0 or not chi:
        raise InputError("points and samples must be ≥ 2, duration and kappa > 0, and chi not 0.")
    x, step = np.linspace(1, 3, _REFINEMENT * (points - 1) + 1, retstep=True)
    times = np.linspace(0, duration, samples)

    def rate(_: float, u: np.ndarray) -> np.ndarray:
        # The flux is the gradient of κ₀ exp(χu) / χ.
        return np.pad(np.diff(kappa * np.exp(chi * u) / chi, 2) / step**2, 1)

    start = 2 - (x - 1) / 2 + (x - 1) * (x - 3)
    banded = {"lband": 1, "uband": 1, "rtol": 1e-10, "atol": 1e-12}
    u = solve_ivp(rate, (0, duration), start, "LSODA", times, **banded).y.T
    coarse = slice(None, None, _REFINEMENT)
    return Fields(runs=[u[:, coarse, None]], names=["u"], times=[times], space=[x[coarse]])
