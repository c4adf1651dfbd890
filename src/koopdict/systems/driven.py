"""Systems that inputs drive, each input held until the next sample."""

from collections.abc import Callable

import numpy as np

_SUBSTEPS = 4


def respond(
    field: Callable[[np.ndarray, np.ndarray], np.ndarray], x: np.ndarray, u: np.ndarray, dt: float
) -> np.ndarray:
    """Solve x′ = field(x, u) from (runs, states) starts, under (runs, samples, inputs).

    Gives (runs, samples, states + inputs), by the classical Runge–Kutta method.
    """
    rows, h = [], dt / _SUBSTEPS
    for held in u.swapaxes(0, 1):
        rows.append(np.hstack([x, held]))
        for _ in range(_SUBSTEPS):
            first = field(x, held)
            second = field(x + h / 2 * first, held)
            third = field(x + h / 2 * second, held)
            x = x + h / 6 * (first + 2 * second + 2 * third + field(x + h * third, held))
    return np.stack(rows, axis=1)


def forced_van_der_pol(runs: int, steps: int, seed: int) -> np.ndarray:
    """Give (runs, 1 + steps, 3) samples of x, y and u, as Korda and Mezić (2018) draw them."""

    def field(state: np.ndarray, u: np.ndarray) -> np.ndarray:
        x, y = state.T
        return np.column_stack([2 * y, -0.8 * x + 2 * y - 10 * x**2 * y + u[:, 0]])

    rng = np.random.default_rng(seed)
    starts, inputs = rng.uniform(-1, 1, (runs, 2)), rng.uniform(-1, 1, (runs, 1 + steps, 1))
    return respond(field, starts, inputs, 0.05)
