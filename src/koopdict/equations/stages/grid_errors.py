"""A simulated field obeys its scheme, not its law. The tiny terms that part the two are dropped.

A scheme of second order gets a wave of wavenumber k wrong by a share of about (k h)², on a grid of
step h. Data without noise show that error clearly, as further terms. Any term below that share
could be such an error, since a finer simulation would be needed to tell.
"""

from dataclasses import replace

import numpy as np

from koopdict.data.records import Fields
from koopdict.equations.result import Result
from koopdict.equations.search.estimates import Entry
from koopdict.equations.stages import regression
from koopdict.equations.stages.state import State

_LARGEST = 0.01  # a share of the rate that is never put down to a grid


def drop_grid_errors(state: State) -> None:
    """Keep the regression's answer without its tiny terms, if that solves within the same share."""
    result, posed = state.regression, state.posed
    assert result is not None
    if not state.plan.selects_by_likelihood or result.rows.windows:  # windows are for noisy data
        return
    share = min(_error_of_a_scheme(posed.record), _LARGEST)
    tiny = [entry for entry, size in _shares_of_the_rate(result).items() if size < share]
    if not tiny or len(tiny) == len(result.estimate.support):
        return
    kept = {entry: c for entry, c in result.estimate.coefficients.items() if entry not in tiny}
    estimate = regression.solved(result.table, replace(result.estimate, coefficients=kept), l1=0)
    model = result.table.library.equations(estimate)
    shorter = regression.judged(posed, replace(result, estimate=estimate, model=model))
    verdict = shorter.judged
    if np.all(verdict.misfit < share * verdict.spread):
        allowance = np.maximum(verdict.allowance, verdict.misfit)
        state.regression = replace(shorter, verdict=replace(verdict, allowance=allowance))
        listed = ", ".join(dict.fromkeys(entry.term.text for entry in tiny))
        state.notes.append(
            f"These terms were left out, as they are no larger than a simulation's own error on "
            f"this grid: {listed}. With sparse=False, all listed terms are kept."
        )


def _error_of_a_scheme(fields: Fields) -> float:
    """Give (k h)² on the coarsest axis: the size of third differences over that of first ones."""
    values = np.asarray(fields.runs[0])
    within_a_field = tuple(range(values.ndim - 1))

    def size(order: int, axis: int) -> np.ndarray:
        return np.sqrt(np.nanmean(np.square(np.diff(values, order, axis)), within_a_field))

    ratios = [size(3, axis) / size(1, axis) for axis in range(1, 1 + len(fields.space))]
    return float(np.nan_to_num(ratios).max())


def _shares_of_the_rate(result: Result) -> dict[Entry, float]:
    """Give the size of each term over that of its equation's left-hand side."""
    table, estimate = result.table, result.estimate
    values = table.library.values | estimate.parameters
    shares = {}
    for entry, coefficient in estimate.coefficients.items():
        size = np.linalg.norm(coefficient * table.columns([entry.term], values))
        shares[entry] = float(size / np.sqrt(table.energy[entry.equation]))
    return shares
