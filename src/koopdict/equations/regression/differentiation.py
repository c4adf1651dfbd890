"""From states or fields over time to the rows of a fit: by differences, unless noise forbids."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from koopdict.data.records import SPACE_NAMES
from koopdict.equations.regression.derivatives import along, differences, inner, noise_levels, reach
from koopdict.equations.regression.rows import Regression
from koopdict.equations.regression.variables import Runs, Variables
from koopdict.equations.regression.weak_form import weak_form
from koopdict.errors import InputError

_TOLERATED_NOISE = 1e-3  # in a difference quotient, relative to the derivative
_CLEAN = 1e-6  # likewise: less is not worth naming
_ROUNDING = 1e-14  # of a field's size
_FEWEST_FOR_WINDOWS = 100  # samples; fewer would leave hardly more windows than terms
_SPARE_SAMPLES = 4  # along an axis, beyond the order of its derivative

# On long, smooth trajectories, stencils of a yet higher order gain several digits.
_WIDER = 3  # points on each side
_FEWEST_FOR_WIDER = 200  # samples in each run, of which the wider margins then cost few
_WORTH_WIDER = 100  # times less truncation, in mean square: one more digit

# A time is unresolved if its error stands out both from the usual rate and from the usual error.
_USUAL = 0.8  # the quantile that counts as usual, and so the least share of times that is kept
_HARMLESS_ERROR, _UNUSUAL_ERROR = 1e-3, 100


def differentiate(
    variables: Variables,
    runs: Runs,
    times: Runs,
    evolving: Sequence[int],
    method: str,
    terms: int,
    narrowing: float = 1.0,
    twins: Runs | None = None,
) -> tuple[Regression, str, str]:
    """Build the rows for the time derivatives of the `evolving` fields.

    Also gives the method taken, and a sentence on why. With `twins`, which are shaped like the
    runs, the rows are theirs; but the runs still make every choice.
    """
    orders = variables.highest_orders()
    _check_lengths([min(times, key=len), *variables.space], orders)
    longest = max(range(len(runs)), key=lambda index: len(runs[index]))
    grids = [times[longest], *variables.space]
    noise = max(_noise_in_derivatives(runs[longest][..., i], grids, orders) for i in evolving)
    reason = _in_words(noise)
    if method == "auto" and noise > _TOLERATED_NOISE:
        if sum(run[..., 0].size for run in runs) >= _FEWEST_FOR_WINDOWS:
            method = "weak"
        else:
            reason += ", but the samples are too few for windows"
    if method == "weak":
        rows, halves = weak_form(variables, runs, times, evolving, terms, narrowing, twins)
        size = " × ".join(str(2 * half) for half in halves)
        return rows, "weak", f"Weak form, with windows of {size} steps: {reason}."

    found = _by_the_best_differences(variables, runs, times, evolving)
    accuracy = 2 * (reach(len(times[longest])) + found.wider)
    note = f"Derivatives by differences of order {accuracy}: {reason}."
    if twins is not None:
        twin_rows = _rows_at(variables, twins, times, evolving, found.wider, found.is_resolved)
        return twin_rows, "differences", note
    if found.left_out:
        note += f" {found.left_out} samples change too fast for their spacing and were left out."
    return found.rows, "differences", note


def _check_lengths(grids: list[np.ndarray], orders: list[int]) -> None:
    for name, grid, order in zip(["time", *SPACE_NAMES], grids, orders):
        # Along a line the solution itself can be fitted, which needs just one point inside.
        is_a_line = name != "time" and len(grids) == 2
        fewest = max(order, 2) + 1 if is_a_line else order + _SPARE_SAMPLES
        if len(grid) < fewest:
            raise InputError(
                f"Derivatives along {name} need at least {fewest} samples in every trajectory, "
                f"and one has {len(grid)}. Check that samples are rows, or give more."
            )


def _in_words(noise: float) -> str:
    if noise <= _CLEAN:
        return "the data are clean"
    share = f"about {100 * noise:.2g}%" if noise < 0.5 else "most"
    return f"noise makes up {share} of a derivative"


class _Differenced(NamedTuple):
    rows: Regression
    wider: int  # by so many points on each side, the stencils are wider than usual
    truncation: np.ndarray  # (equations,) mean squares
    is_resolved: np.ndarray  # (times,): only those are rows

    @property
    def left_out(self) -> int:
        return int(np.sum(~self.is_resolved))


def _by_the_best_differences(
    variables: Variables, runs: Runs, times: Runs, evolving: Sequence[int]
) -> _Differenced:
    """Take the usual stencils, or wider ones where those are clearly better."""
    usual = _by_differences(variables, runs, times, evolving, wider=0)
    if variables.space or usual.left_out or min(map(len, times)) < _FEWEST_FOR_WIDER:
        return usual
    wide = _by_differences(variables, runs, times, evolving, _WIDER)
    is_better = not wide.left_out and np.all(_WORTH_WIDER * wide.truncation <= usual.truncation)
    return wide if is_better else usual


def _by_differences(
    variables: Variables, runs: Runs, times: Runs, evolving: Sequence[int], wider: int
) -> _Differenced:
    """Differentiate. The change from the next narrower stencils stands for the error."""
    cuts = [inner(len(t), 1, wider) for t in times]
    rates = variables.rates(runs, times, cuts, wider)[..., evolving]
    errors = rates - variables.rates(runs, times, cuts, wider - 1)[..., evolving]
    is_resolved = _resolved(rates, errors)
    truncation = np.square(errors)[is_resolved].reshape(-1, len(evolving)).mean(0)
    points = torch.from_numpy(variables.points(runs, times, cuts)[is_resolved])
    rows = Regression(points, torch.from_numpy(rates[is_resolved]), truncation=truncation)
    return _Differenced(rows, wider, truncation, is_resolved)


def _rows_at(
    variables: Variables,
    runs: Runs,
    times: Runs,
    evolving: Sequence[int],
    wider: int,
    is_kept: np.ndarray,
) -> Regression:
    """Differentiate, and keep the marked (times,) of all runs."""
    cuts = [inner(len(t), 1, wider) for t in times]
    rates = variables.rates(runs, times, cuts, wider)[..., evolving]
    points = variables.points(runs, times, cuts)
    return Regression(torch.from_numpy(points[is_kept]), torch.from_numpy(rates[is_kept]))


def _resolved(rates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Mark the times of (times, *space, equations) rates, but for a few spikes and kinks."""
    space_axes = tuple(range(1, rates.ndim - 1))
    rate_sizes = np.sqrt(np.square(rates).mean(space_axes))  # (times, equations)
    error_sizes = np.sqrt(np.square(errors).mean(space_axes))
    usual_rate = np.quantile(rate_sizes, _USUAL, axis=0)
    usual_error = np.quantile(error_sizes, _USUAL, axis=0)
    tolerated = np.maximum(_HARMLESS_ERROR * usual_rate, _UNUSUAL_ERROR * usual_error)
    is_resolved = (error_sizes <= tolerated).all(1)
    if is_resolved.mean() > _USUAL and usual_rate.all():
        return is_resolved
    return np.ones_like(is_resolved)


def _noise_in_derivatives(field: np.ndarray, grids: list[np.ndarray], orders: list[int]) -> float:
    """Estimate the largest share of noise in any derivative that the fit needs.

    A stencil magnifies white noise by the norm of its weights.
    """
    shares = [0.0]
    levels = noise_levels(field, grids)
    for axis, (grid, order, noise) in enumerate(zip(grids, orders, levels)):
        if order and noise > _ROUNDING * np.abs(field).max():
            matrix = differences(grid, order)[inner(len(grid), order)]
            magnification = math.sqrt(np.square(matrix.data).sum() / matrix.shape[0])
            size = math.sqrt(np.square(along(matrix, field, axis)).mean())
            shares.append(noise * magnification / size if size else 0.0)
    return max(shares)
