"""From states or fields over time to the rows of a fit, by differences or in the weak form."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from koopdict.data.regression import Regression
from koopdict.errors import InputError
from koopdict.numerics import derivatives
from koopdict.numerics.derivatives import along, differences, reach

METHODS = ("auto", "differences", "weak")
SPACE_NAMES = ("x", "y")
HIGHEST_ORDER = 6
_TOLERATED_NOISE = 1e-3  # in a difference quotient, relative to the derivative
_RADIANS_PER_HALF_WINDOW = 2.5  # of the data's typical oscillation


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
    reason = f"noise makes up about {min(noise, 1):.1g} of a difference quotient"
    if method == "auto":
        method = "weak" if noise > _TOLERATED_NOISE else "differences"
    weak = method == "weak"
    if weak:
        runs = [_smoothed(run, [t, *jet.space], evolving) for run, t in zip(runs, times)]

    points, rates, inner_times = [], [], []
    space_cuts = [_inner(len(grid), order) for grid, order in zip(jet.space, orders[1:])]
    for run, t in zip(runs, times):
        # A window all but ignores its ends, so the weak form can use one-sided stencils.
        cut = (slice(1, -1) if weak else _inner(len(t), 1), *space_cuts)
        points.append(jet.evaluate(run, t)[cut])
        rates.append(along(differences(t, 1), run[..., evolving], 0)[cut])
        inner_times.append(t[cut[0]])
    grid_values, values = np.concatenate(points), np.concatenate(rates)
    if not weak:
        rows = Regression(torch.from_numpy(grid_values), torch.from_numpy(values))
        order = 2 * reach(len(grids[0]))
        return rows, method, f"Derivatives by differences of order {order}: {reason}."

    halves = _half_windows(runs[longest][..., evolving], grids, values.shape[:-1], terms)
    in_time = [derivatives.windows(t, halves[0]) for t in inner_times]
    windows = (
        sparse.block_diag(in_time, format="csr"),
        *(derivatives.windows(x[cut], h) for x, cut, h in zip(jet.space, space_cuts, halves[1:])),
    )
    for axis, matrix in enumerate(windows):
        values = along(matrix, values, axis)
    rows = Regression(torch.from_numpy(grid_values), torch.from_numpy(values.copy()), windows)
    size = " × ".join(str(2 * half) for half in halves)
    return rows, method, f"Weak form, with windows of {size} steps: {reason}."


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


def _half_windows(
    run: np.ndarray, grids: list[np.ndarray], shape: tuple[int, ...], terms: int
) -> list[int]:
    """Size windows, in steps, by the data's typical frequency along each axis."""
    halves = []
    for axis in range(len(grids)):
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
