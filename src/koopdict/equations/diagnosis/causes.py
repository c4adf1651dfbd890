"""Why a solution may miss the measurements, where the cause is not the terms."""

import numpy as np

from koopdict.equations.likelihood.likelihood import Fit
from koopdict.equations.likelihood.maximiser import Linearised, linearise, slopes_of
from koopdict.numerics.least_squares import span


def late_input(fit: Fit) -> str | None:
    """Name a delay of the inputs, if that single number accounts for 30% of the squared misfit."""
    own, n = fit.likelihood, len(fit.ode.states)
    if fit.deviance == np.inf or not own.inputs.kinds:
        return None
    lag = fit.filtered.innovations - fit.filter(later=own.data.step)[0].innovations
    table = Linearised.of(fit, np.insert(slopes_of(fit), -n, lag, 0), fit.mean_squares).triangle
    left, solution = _least_squares(table)
    if left < 0.7 * _least_squares(np.delete(table, -2, 1))[0] and solution[-1] > 0:
        name = next(iter(own.inputs.kinds))
        return f"An input seems to act with a delay. Write delay({name}, tau) for {name}."
    return None


def unlike_runs(fit: Fit) -> str | None:
    """Say that the runs differ, if constants of their own remove 80% of the squared misfit."""
    data = fit.likelihood.data
    if fit.deviance == np.inf or len(data.runs) == 1:
        return None
    table = linearise(fit).table
    parts = np.split(table.T, data.edges[1:-1] * len(data.names))
    ranges = [np.quantile(fit.filtered.states[run], [0.1, 0.9], 0) for run in data.runs]
    lows, highs = np.swapaxes(ranges, 0, 1)
    # Runs in different regions also fit better one by one where a term is missing.
    overlap = (highs.min(0) - lows.max(0) > (highs.max(0) - lows.min(0)) / 3).all()
    if not overlap or min(map(len, parts)) <= 4 * len(table):
        return None
    if sum(_least_squares(part)[0] for part in parts) >= 0.2 * _least_squares(table.T)[0]:
        return None
    return (
        "The runs seem to differ: each fits far better with coefficients of its own. "
        "Fit them one by one, or add what differs as an input."
    )


def _least_squares(table: np.ndarray) -> tuple[float, np.ndarray]:
    """Fit the last of (rows, columns) by the others. Gives the squared residual and solution."""
    basis, to_unknowns = span(table[:, :-1])
    coordinates = basis.T @ table[:, -1]
    return np.square(table[:, -1] - basis @ coordinates).sum(), to_unknowns @ coordinates
