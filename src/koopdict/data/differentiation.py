"""From states or fields over time to the rows of a fit, by differences or in the weak form."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from koopdict.data.regression import Regression, StateNoise
from koopdict.errors import InputError
from koopdict.numerics import derivatives
from koopdict.numerics.derivatives import along, differences, reach

METHODS = ("auto", "differences", "weak")
SPACE_NAMES = ("x", "y")
HIGHEST_ORDER = 6
_TOLERATED_NOISE = 1e-3  # in a difference quotient, relative to the derivative
_FEWEST_FOR_WINDOWS = 100
_RADIANS_PER_HALF_WINDOW = 2.0  # of the data's typical oscillation


@dataclass(frozen=True)
class Jet:
    """The variables of an equation: fields, their derivatives in space, and the coordinates.

    The states of an ODE are fields with no space.
    """

    fields: list[str]
    space: list[np.ndarray]
    time_name: str
    variables: list[str]

    @staticmethod
    def derivative_names(fields: Sequence[str], dimension: int) -> dict[str, tuple[int, str]]:
        """Map each name such as u_xy to its field's index and its axes."""
        return {
            f"{field}_{''.join(axes)}" if axes else field: (index, "".join(axes))
            for order in range(HIGHEST_ORDER + 1)
            for index, field in enumerate(fields)
            for axes in itertools.product(SPACE_NAMES[:dimension], repeat=order)
        }

    def orders(self) -> dict[str, tuple[int, list[int]]]:
        """Give each variable that is a field or derivative its field and its order by axis."""
        known = self.derivative_names(self.fields, len(self.space))
        axes = SPACE_NAMES[: len(self.space)]
        return {
            name: (known[name][0], [known[name][1].count(axis) for axis in axes])
            for name in self.variables
            if name in known
        }

    def evaluate(self, run: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Take (times, *space, fields) to (times, *space, variables)."""
        meshes = np.meshgrid(times, *self.space, indexing="ij", copy=False)
        columns = dict(zip([self.time_name, *SPACE_NAMES], meshes))
        for name, (index, orders) in self.orders().items():
            columns[name] = run[..., index]
            for axis, order in enumerate(orders):
                if order:
                    matrix = differences(self.space[axis], order)
                    columns[name] = along(matrix, columns[name], axis + 1)
        return np.stack([columns[name] for name in self.variables], axis=-1)

    def highest_orders(self) -> list[int]:
        """Give the highest derivative along time and each axis of space."""
        orders = [each for _, each in self.orders().values()]
        return [1, *(max(along_axis) for along_axis in zip(*orders))]


def differentiate(
    jet: Jet,
    runs: Sequence[np.ndarray],
    times: Sequence[np.ndarray],
    evolving: Sequence[int],
    method: str,
    terms: int,
) -> tuple[Regression, str, str]:
    """Build the rows for the time derivatives of the `evolving` fields.

    Also gives the method taken, and a sentence on why.
    """
    if method not in METHODS:
        raise InputError(f"derivative must be one of {', '.join(METHODS)}, not {method!r}.")
    orders = jet.highest_orders()
    for name, grid, order in zip(["time", *SPACE_NAMES], [min(times, key=len), *jet.space], orders):
        if len(grid) < order + 4:
            raise InputError(
                f"Derivatives along {name} need at least {order + 4} samples in every trajectory, "
                f"and one has {len(grid)}. Check that samples are rows, or give more."
            )
    longest = max(range(len(runs)), key=lambda index: len(runs[index]))
    grids = [times[longest], *jet.space]
    noise = max(_noise_in_derivatives(runs[longest][..., i], grids, orders) for i in evolving)
    share = f"about {100 * noise:.2g}%" if noise < 0.5 else "most"
    reason = f"noise makes up {share} of a derivative" if noise > 1e-6 else "the data are clean"
    if method == "auto" and noise > _TOLERATED_NOISE:
        few = sum(run[..., 0].size for run in runs) < _FEWEST_FOR_WINDOWS
        method, reason = (
            ("differences", f"{reason}, but the samples are too few for windows")
            if few
            else ("weak", reason)
        )
    if method == "weak":
        rows, halves = _weak_form(jet, runs, times, evolving, terms)
        size = " × ".join(str(2 * half) for half in halves)
        return rows, "weak", f"Weak form, with windows of {size} steps: {reason}."
    cuts = [_inner(len(t), 1) for t in times]
    points = _variables(jet, runs, times, cuts)
    rates, coarser = (_rates(jet, runs, times, cuts, lower)[..., evolving] for lower in (0, 1))
    resolved = _resolved(rates, coarser)
    truncation = np.square(rates - coarser)[resolved].reshape(-1, len(evolving)).mean(0)
    kept, targets = torch.from_numpy(points[resolved]), torch.from_numpy(rates[resolved])
    rows = Regression(kept, targets, truncation=truncation)
    note = f"Derivatives by differences of order {2 * reach(len(grids[0]))}: {reason}."
    if not resolved.all():
        note += f" {np.sum(~resolved)} samples change too fast for their spacing and were left out."
    return rows, "differences", note


def _inner_space(jet: Jet) -> list[slice]:
    return [_inner(len(x), order) for x, order in zip(jet.space, jet.highest_orders()[1:])]


def _variables(
    jet: Jet, runs: Sequence[np.ndarray], times: Sequence[np.ndarray], cuts: Sequence[slice]
) -> np.ndarray:
    """Join the variables on each run's `cut` of time: (times, *space, variables)."""
    inside = _inner_space(jet)
    return np.concatenate(
        [jet.evaluate(u, t)[cut, *inside] for u, t, cut in zip(runs, times, cuts)]
    )


def _rates(
    jet: Jet,
    runs: Sequence[np.ndarray],
    times: Sequence[np.ndarray],
    cuts: Sequence[slice],
    lower: int,
) -> np.ndarray:
    """Join the time derivatives likewise, from stencils that reach `lower` points less far."""
    rates = (
        along(differences(t, 1, max(reach(len(t)) - lower, 1)), u, 0) for u, t in zip(runs, times)
    )
    return np.concatenate([rate[cut, *_inner_space(jet)] for rate, cut in zip(rates, cuts)])


def _resolved(rates: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """Mark the times but for spikes and kinks, where two orders of differences disagree."""
    within = tuple(range(1, rates.ndim - 1))
    sizes, errors = (np.sqrt(np.square(each).mean(within)) for each in (rates, rates - coarser))
    usual_size, usual_error = np.quantile([sizes, errors], 0.8, axis=1)
    resolved = (errors <= np.maximum(1e-3 * usual_size, 100 * usual_error)).all(1)
    return resolved if resolved.mean() > 0.8 and usual_size.all() else np.ones_like(resolved)


def _weak_form(
    jet: Jet,
    runs: Sequence[np.ndarray],
    times: Sequence[np.ndarray],
    evolving: Sequence[int],
    terms: int,
) -> tuple[Regression, list[int]]:
    """Average both sides over windows. Also gives their half widths along each axis, in steps."""
    smoothed = [_smoothed(run, [t, *jet.space], evolving) for run, t in zip(runs, times)]
    # A window all but ignores its ends, so one-sided stencils do no harm.
    cuts = [slice(1, -1)] * len(runs)
    points, values = (
        _variables(jet, smoothed, times, cuts),
        _rates(jet, smoothed, times, cuts, 0)[..., evolving],
    )
    halves = _half_windows(max(smoothed, key=len)[..., evolving], values.shape[:-1], terms)
    in_time = [derivatives.windows(t[1:-1], halves[0]) for t in times]
    windows = [sparse.block_diag(in_time, format="csr")]
    for x, inside, half in zip(jet.space, _inner_space(jet), halves[1:]):
        windows.append(derivatives.windows(x[inside], half))
    for axis, matrix in enumerate(windows):
        values = along(matrix, values, axis)
    noise = None
    if not jet.space:
        levels = [[derivatives.noise_level(x, t, 0) for x in run.T] for run, t in zip(runs, times)]
        by_parts = [derivatives.windows(t[1:-1], halves[0], by_parts=True) for t in times]
        per_point = np.repeat(levels, [len(t) - 2 for t in times], axis=0)
        noise = StateNoise(per_point, list(evolving), sparse.block_diag(by_parts, format="csr"))
    grid, targets = torch.from_numpy(points), torch.from_numpy(values.copy())
    truncation = np.zeros(len(evolving))  # it lies at frequencies that the windows remove
    return Regression(grid, targets, tuple(windows), truncation=truncation, noise=noise), halves


def _inner(length: int, order: int) -> slice:
    """Leave out the ends of an axis, whose one-sided stencils are the least accurate."""
    margin = min(reach(length, order), length // 4) if order else 0
    return slice(margin, length - margin)


def _noise_in_derivatives(field: np.ndarray, grids: list[np.ndarray], orders: list[int]) -> float:
    """Estimate the largest share of noise in any derivative that the fit needs."""
    noise = min(derivatives.noise_level(field, grid, axis) for axis, grid in enumerate(grids))
    shares = [0.0]
    for axis, (grid, order) in enumerate(zip(grids, orders)):
        if order and noise > 1e-14 * np.abs(field).max():
            matrix = differences(grid, order)[_inner(len(grid), order)]
            gain = math.sqrt(np.square(matrix.data).sum() / matrix.shape[0])
            shares.append(noise * gain / (_rms(along(matrix, field, axis)) or math.inf))
    return max(shares)


def _smoothed(run: np.ndarray, grids: list[np.ndarray], evolving: Sequence[int]) -> np.ndarray:
    """Smooth before the terms are evaluated, since noise biases every nonlinear term."""
    run = run.copy()
    for index in evolving:
        for axis, grid in enumerate(grids):
            run[..., index] = derivatives.smooth(run[..., index], grid, axis)
    return run


def _half_windows(run: np.ndarray, shape: tuple[int, ...], terms: int) -> list[int]:
    """Size windows, in steps, by the data's typical frequency along each axis."""
    halves = []
    for axis in range(len(shape)):
        # Products of successive steps drop the white noise that squares would keep.
        steps = np.moveaxis(run, axis, 0)[1:] - np.moveaxis(run, axis, 0)[:-1]
        within = tuple(range(run.ndim - 1))
        power = np.abs((steps[2:] * steps[:-2]).mean(within))
        frequency = np.sqrt(np.max(power / np.maximum(run.var(within), 1e-300)))
        halves.append(min(_RADIANS_PER_HALF_WINDOW / max(frequency, 1e-9), run.shape[axis] / 6))
    # Keep many more independent windows than there are terms.
    independent = math.prod(length / half for length, half in zip(shape, halves))
    shrink = min(1, independent / max(50, 5 * terms)) ** (1 / len(halves))
    return [max(2, round(half * shrink)) for half in halves]


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.square(values).mean())
