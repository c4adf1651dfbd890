"""Why a solution may miss the measurements. A cause is named only if it removes much of the misfit.

Each is tried on the linearised fit, as a few more unknowns: that is a score test (Rao, 1948).
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import stats

from koopdict.dictionaries import Monomials
from koopdict.equations.integration.ode import Probe
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.model.equations import Equations
from koopdict.formulas.syntax import parse
from koopdict.numerics.least_squares import span

_ALARM = 1e-3  # the chance that noise alone passes for a cause
_MANY_RUNS = 5  # enough to tell their scatter
_LEFT_BY_A_CAUSE = 0.5  # of the squared misfit, at most
_LEFT_BY_A_DELAY = 0.7  # which is a single number


def late_input(fit: Fit) -> str | None:
    """Name a delay of the inputs, if that accounts for much of the misfit."""
    ode = fit.ode
    inputs = [name for name in fit.likelihood.inputs.kinds if name in ode.driving or ode.jumps]
    if not (inputs and isinstance(fit, SolutionFit) and fit.likelihood.can_anneal):
        return None
    if fit.deviance == math.inf:
        return None
    of_a_delay = fit.filtered.innovations - fit.filter(lag=fit.data.step).filtered.innovations
    sensitivities = np.insert(fit.of_innovations(), fit.n_unknowns, of_a_delay, axis=0)
    table = fit.linearised(fit.of_errors(sensitivities)).triangle
    with_it, solution = _least_squares(table)
    without_it = _least_squares(np.delete(table, -2, axis=1))[0]
    if with_it < _LEFT_BY_A_DELAY * without_it and solution[-1] > 0:
        return f"An input seems to act with a delay. Write delay({inputs[0]}, tau) for {inputs[0]}."
    return None


class _RunByRun:
    """A linearised fit in which each run may have some of the unknowns to itself."""

    def __init__(self, fit: Fit) -> None:
        edges = fit.data.edges[1:-1] * fit.errors.shape[1]
        by_run = np.split(fit.linearised().table.T, edges)
        self.triangles = [np.asarray(np.linalg.qr(rows, mode="r")) for rows in by_run]

    def left(self, separate: list[int]) -> float:
        """Give the sum of squares that is left where the runs do not share these unknowns."""
        rests = []
        for triangle in self.triangles:
            basis = span(triangle[:, separate])[0]
            rests.append(triangle - basis @ (basis.T @ triangle))
        return _least_squares(np.delete(np.vstack(rests), separate, axis=1))[0]


def unlike_runs(fit: Fit, constants: Collection[str] = ()) -> str | None:
    """Say that the runs differ, if some unknowns of their own remove much of the misfit.

    Where a law has `constants`, those are the candidates, and the advice names them.
    """
    names, n_runs = list(fit.ode.unknown), len(fit.data.runs)
    if fit.deviance == math.inf or n_runs == 1 or not names:
        return None
    problem = _RunByRun(fit)
    candidates = [j for j, name in enumerate(names) if name in constants or not constants]
    enough, least = _LEFT_BY_A_CAUSE * problem.left([]), problem.left(candidates)
    if least >= enough:
        return None

    # Take the best unknown in turn, until they do nearly what all would.
    chosen: list[int] = []
    while len(chosen) < len(candidates) and not (chosen and problem.left(chosen) < 1.2 * least):
        others = [j for j in candidates if j not in chosen]
        best = min(others, key=lambda j: problem.left([*chosen, j]))
        freedom = fit.likelihood.n_values - len(names) - (n_runs - 1) * (len(chosen) + 1)
        before, after = problem.left(chosen), problem.left([*chosen, best])
        if not _is_significant(before, after, n_runs - 1, freedom, len(others)):
            break
        chosen.append(best)
    left = problem.left(chosen)
    if left >= enough:
        return None

    text = "The runs seem to differ: each fits far better with "
    if constants:
        listed = ", ".join(names[j] for j in chosen)
        text += f"its own {listed}. Add the line per run: {listed}."
        if n_runs >= _MANY_RUNS:
            text += " If the runs are of one kind, population: serves better."
        close = [names[j] for j in candidates if j not in chosen and problem.left([j]) < 1.5 * left]
        if close:
            text += f" It could also be {' or '.join(close)}."
    else:
        text += (
            "coefficients of its own. Add what differs as an input, or write a Law with per run."
        )
    if not _have_like_ranges(fit):
        text += " They cover different ranges, so a law of another form might also unite them."
    return text


def _have_like_ranges(fit: Fit) -> bool:
    """Tell whether the runs have a third of their whole range in common."""
    ranges = [np.quantile(fit.predictions[run], [0.1, 0.9], axis=0) for run in fit.data.runs]
    lows, highs = np.swapaxes(ranges, 0, 1)
    return bool(np.all(highs.min(0) - lows.max(0) > (highs.max(0) - lows.min(0)) / 3))


def missing_term(fit: Fit, model: Equations) -> str | None:
    """Name a law's equation in which one more monomial would remove much of the misfit."""
    variables = [*model.states, *sorted(fit.ode.driving)]
    degree = 3 if len(variables) <= 3 else 2 if len(variables) <= 8 else 1
    closed = [e for e, name in enumerate(model.names) if name not in model.law.open]
    options = [(e, term) for e in closed for term in Monomials(degree).formulas(variables)]
    if fit.deviance == math.inf or not options:
        return None
    probes = [Probe({model.states.index(model.driven[e]): parse(term)}) for e, term in options]
    probed = fit.likelihood.fit(replace(fit.ode, probes=probes), fit.constants, fit.starts)
    table = probed.linearised().triangle
    present = list(range(fit.n_unknowns))
    before = _least_squares(table[:, [*present, -1]])[0]
    probe_columns = range(fit.n_unknowns, fit.n_unknowns + len(options))
    after = [_least_squares(table[:, [*present, column, -1]])[0] for column in probe_columns]

    freedom = fit.likelihood.n_values - fit.n_unknowns - 1
    is_large = min(after) <= _LEFT_BY_A_CAUSE * before
    if not (is_large and _is_significant(before, min(after), 1, freedom, len(options))):
        return None
    equation, term = options[np.argmin(after)]
    named = "A constant term" if term == "1" else f"A term such as {term}"
    return (
        f"{named} in {model.left_sides()[equation]} would remove "
        f"{1 - min(after) / before:.0%} of its square. Add + ? to that equation. A missing state, "
        "such as a second phase, can look the same."
    )


def _is_significant(before: float, after: float, added: int, freedom: float, tries: int) -> bool:
    """Apply the F test to sums of squares, for the best of so many tries."""
    ratio = (before - after) / added / (after / max(freedom, 1e-9) + 1e-300)
    return freedom >= 1 and stats.f.sf(ratio, added, freedom) < _ALARM / tries


def _least_squares(table: np.ndarray) -> tuple[float, np.ndarray]:
    """Fit the last of (rows, columns) by the others. Gives the squared residual and solution."""
    basis, to_unknowns = span(table[:, :-1])
    coordinates = basis.T @ table[:, -1]
    return np.square(table[:, -1] - basis @ coordinates).sum(), to_unknowns @ coordinates
