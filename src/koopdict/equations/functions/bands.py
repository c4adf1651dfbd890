"""How far an unknown function, and the constants beside it, may lie from the fit.

The errors of a few Gaussians' numbers would flatter the function: they leave out all the other
shapes that fit as well, and they vanish far from the data. So the band comes from a Gaussian
process for the whole function, under the fit's linearised likelihood.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopdict.equations.functions.grid import Grid, across_axes
from koopdict.equations.functions.responses import FunctionResponse
from koopdict.numerics.least_squares import span

# The process's correlation lengths, in ranges of an argument; and its amplitudes, in sizes of the
# function. The data weigh these.
_LENGTHS = {1: np.geomspace(1 / 16, 4, 7), 2: np.geomspace(1 / 4, 16, 4)}
_AMPLITUDES = np.geomspace(1e-3, 30, 19)
_RATIO = 100  # a logarithmic scale is linear so far below an argument's largest size


@dataclass(frozen=True)
class Posterior:
    """Of some numbers, each by itself."""

    shifts: np.ndarray  # (numbers,) of the mean from the fit
    deviations: np.ndarray  # (numbers,)

    def reaches(self, quantile: float) -> np.ndarray:
        """Give (2, numbers): how far an interval reaches below and above the fit.

        It holds the interval around the posterior's mean, and at least half as much around the fit.
        """
        margins = quantile * self.deviations
        below = np.maximum(margins - self.shifts, margins / 2)
        above = np.maximum(margins + self.shifts, margins / 2)
        return np.array([below, above])


class _Trial(NamedTuple):
    """The posterior under one length and one amplitude."""

    deviance: float  # −2 ln of the marginal likelihood
    means: np.ndarray
    variances: np.ndarray


def posterior(
    response: FunctionResponse, values: np.ndarray, unknowns: Sequence[str], noise: float
) -> tuple[Posterior, Posterior]:
    """Give that of the function on its grid, and that of the `unknowns`.

    The function is a constant plus a process, and the processes are averaged by their marginal
    likelihoods. That constant and the unknowns have flat priors.
    With R the response to the function's (points,) `values` f, the errors e say that

        R f + e = R (constant + process) + Σ columns · changes + noise,

    which is a linear model. `noise` is the deviation of a row, and is 1 for independent errors.
    """
    of_points = response.of_points / noise
    flat = np.column_stack([of_points.sum(1), response.columns(unknowns) / noise])
    target = of_points @ values + response.errors / noise
    basis, to_flat = span(flat)
    # For a given process, least squares give the flat numbers from basisᵀ (target − R process).
    # `following` takes those coordinates to what is wanted: the constant goes to every point of the
    # function, and each change to its unknown. So wanted = process + following · those coordinates.
    n_points = len(values)
    to_wanted = np.zeros((n_points + len(unknowns), flat.shape[1]))
    to_wanted[:n_points, 0] = 1
    to_wanted[n_points:, 1:] = np.eye(len(unknowns))
    following = to_wanted @ to_flat  # (points + unknowns, rank)

    linear = _LinearModel(
        design=of_points - basis @ (basis.T @ of_points),
        target=target - basis @ (basis.T @ target),
        outputs=np.eye(len(following), n_points) - following @ (basis.T @ of_points),
    )
    n_axes = len(response.grid.moving)
    trials: list[_Trial] = []
    all_lengths = itertools.product(_LENGTHS.get(n_axes, ()), repeat=n_axes)
    for lengths, is_logarithmic in itertools.product(all_lengths, [False, True]):
        root = correlation_root(response.grid, lengths, is_logarithmic)
        trials += linear.trials(root, size_of(values) * _AMPLITUDES)
    deviances, means, variances = map(np.array, zip(*trials))
    weights = np.exp((deviances.min() - deviances) / 2)
    weights /= weights.sum()
    mean = weights @ means
    variance = weights @ (variances + np.square(means - mean)) + np.square(following).sum(1)
    at_the_fit = np.append(values, np.zeros(len(unknowns)))
    shifts = np.split(mean + following @ (basis.T @ target) - at_the_fit, [n_points])
    deviations = np.split(np.sqrt(variance), [n_points])
    return Posterior(shifts[0], deviations[0]), Posterior(shifts[1], deviations[1])


@dataclass(frozen=True)
class _LinearModel:
    """target = design · process + white noise; what is wanted is outputs · process."""

    design: np.ndarray  # (rows, points)
    target: np.ndarray  # (rows,)
    outputs: np.ndarray  # (wanted, points)

    def trials(self, root: np.ndarray, amplitudes: np.ndarray) -> Iterator[_Trial]:
        """Let the process be amplitude · root · white noise. One SVD serves all the amplitudes."""
        left, sizes, right = np.linalg.svd(self.design @ root, full_matrices=False)
        projections = left.T @ self.target
        outputs = self.outputs @ root @ right.T
        for amplitude in amplitudes:
            signals = np.square(amplitude * sizes)
            deviance = np.sum(np.log1p(signals) - projections**2 * signals / (1 + signals))
            variances = amplitude**2 / (1 + signals)
            means = variances * sizes * projections
            yield _Trial(float(deviance), outputs @ means, np.square(outputs) @ variances)


def size_of(values: np.ndarray) -> float:
    """Give the root mean square of a function's values, or 1 if they are all 0."""
    return float(np.sqrt(np.mean(values**2))) or 1.0


def correlation_root(
    grid: Grid, lengths: Sequence[float], is_logarithmic: bool = False
) -> np.ndarray:
    """Give a (points, points) root of Matérn's correlation of order 5/2.

    Its curves are rougher than Gaussians, which keeps the band honest beside a kink or a step. The
    `lengths` are in ranges of each argument that moves, or of its logarithm.
    """
    roots = []
    for knots, length in zip(grid.moving.values(), lengths):
        places = np.arcsinh(_RATIO * knots / np.abs(knots).max()) if is_logarithmic else knots
        distances = math.sqrt(5) * np.abs(places - places[:, None]) / (length * np.ptp(places))
        correlation = (1 + distances + distances**2 / 3) * np.exp(-distances)
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
        roots.append(eigenvectors * np.sqrt(eigenvalues.clip(0)))
    return across_axes(roots)
