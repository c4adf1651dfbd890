"""The weak form: both sides of an equation, averaged over windows that the data size."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse

from koopdict.equations.regression import derivatives
from koopdict.equations.regression.derivatives import Splines, along
from koopdict.equations.regression.rows import Regression
from koopdict.equations.regression.variables import GAPS, Runs, Variables

_RADIANS_PER_HALF_WINDOW = 2.0  # of the data's typical oscillation; more would average it away
_PLAIN_POWER = 4  # of a window (1 − s²)^power, which then bears two derivatives
_NARROWEST = 2  # steps in half a window
_FEWEST_ALONG_AN_AXIS = 3  # windows that fit side by side
_FEWEST_INDEPENDENT, _INDEPENDENT_PER_TERM = 50, 5  # half windows, in all the data


def weak_form(
    variables: Variables,
    runs: Runs,
    times: Runs,
    evolving: Sequence[int],
    terms: int,
    narrowing: float = 1.0,
    twins: Runs | None = None,
) -> tuple[Regression, list[int]]:
    """Average both sides over windows. Also gives their half widths along each axis, in steps.

    The window is a product of one bump for each axis, so it is applied axis by axis. The left-hand
    sides are averaged here. The terms depend on their parameters, so the rows keep the windows.
    With `twins` the rows are theirs, smoothed and averaged just as those of the runs would be.
    """
    noisy = evolving  # an ODE's inputs are set, and may step
    if variables.space:  # a field's are measured
        noisy = [index for index, name in enumerate(variables.fields) if name != GAPS]
    splines: Splines = {}
    alike = zip(runs) if twins is None else zip(runs, twins)
    by_run = [
        smoothed_alike(each, [t, *variables.space], noisy, splines) for each, t in zip(alike, times)
    ]
    longest_run = max((each[0] for each in by_run), key=len)[..., evolving]
    smooth = [each[-1] for each in by_run]
    # A window all but ignores its ends, so one-sided stencils do no harm.
    without_ends = slice(1, -1)
    cuts = [without_ends] * len(runs)
    points = variables.points(smooth, times, cuts)
    rates = variables.rates(smooth, times, cuts)[..., evolving]

    # A window takes the derivatives on itself, so higher ones need it smoother and wider.
    powers = [max(2 * order, _PLAIN_POWER) for order in variables.highest_orders()]
    halves = _half_windows(longest_run, rates.shape[:-1], terms, powers)
    halves = [max(_NARROWEST, round(narrowing * half)) for half in halves]
    in_time = [derivatives.windows(t[without_ends], halves[0]) for t in times]
    windows = [sparse.block_diag(in_time, format="csr")]
    for axis, (x, inside) in enumerate(zip(variables.space, variables.inner_space()), 1):
        windows.append(derivatives.windows(x[inside], halves[axis], powers[axis]))

    for axis, matrix in enumerate(windows):
        rates = along(matrix, rates, axis)
    rows = Regression(
        grid=torch.from_numpy(points),
        values=torch.from_numpy(rates.copy()),
        windows=tuple(windows),
        truncation=np.zeros(len(evolving)),  # it lies at frequencies that the windows remove
    )
    return rows, halves


def smoothed(run: np.ndarray, grids: list[np.ndarray], noisy: Sequence[int]) -> np.ndarray:
    """Smooth before the terms are evaluated, since noise biases every nonlinear term."""
    return smoothed_alike([run], grids, noisy)[0]


def smoothed_alike(
    runs: Runs, grids: list[np.ndarray], noisy: Sequence[int], splines: Splines | None = None
) -> list[np.ndarray]:
    """Smooth the `noisy` fields of (times, *space, fields) runs, all as the first run asks."""
    runs = [run.copy() for run in runs]
    for index in noisy:
        fields = [run[..., index] for run in runs]
        if np.ptp(fields[0]) == 0:
            continue
        for axis, grid in enumerate(grids):
            fields = derivatives.smooth_alike(fields, grid, axis, splines)
        for run, field in zip(runs, fields):
            run[..., index] = field
    return runs


def _half_windows(
    run: np.ndarray, shape: tuple[int, ...], terms: int, powers: list[int]
) -> list[int]:
    """Size windows, in steps, by the typical frequency of (times, *space, fields) along each axis.

    They shrink if the `shape` of all the data would not hold many more of them than there are
    terms. A bump narrows with the root of its power, so its support is widened by as much.
    """
    widenings = [math.sqrt(power / _PLAIN_POWER) for power in powers]
    halves = []
    for axis, widening in enumerate(widenings):
        by_frequency = _RADIANS_PER_HALF_WINDOW * widening / _typical_frequency(run, axis)
        halves.append(min(by_frequency, run.shape[axis] / (2 * _FEWEST_ALONG_AN_AXIS)))

    independent = math.prod(n / max(half, _NARROWEST) for n, half in zip(shape, halves))
    wanted = max(_FEWEST_INDEPENDENT, _INDEPENDENT_PER_TERM * terms)
    shrinkable_axes = max(sum(half > _NARROWEST for half in halves), 1)
    shrinking = min(1, independent / wanted) ** (1 / shrinkable_axes)
    return [
        max(_NARROWEST, round(half * shrinking * widening))
        for half, widening in zip(halves, widenings)
    ]


def _typical_frequency(run: np.ndarray, axis: int) -> float:
    """Give the fastest field's radians per step: the size of its steps over its spread."""
    steps = np.diff(np.moveaxis(run, axis, 0), axis=0)
    if len(steps) < 3:  # too few to tell, and the window will be the narrowest anyway
        return 1.0
    over_the_grid = tuple(range(run.ndim - 1))
    # Steps two apart share no sample, so their products drop the noise that squares would keep.
    power = np.abs((steps[2:] * steps[:-2]).mean(over_the_grid))
    variance = np.maximum(run.var(over_the_grid), 1e-300)
    return max(np.sqrt(np.max(power / variance)), 1e-9)
