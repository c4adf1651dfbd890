"""Functions that are flat within each metastable state, to join a trained dictionary.

Smooth functions leave ripples within a state. Those decay at once, so a ripple with a share ε of
an eigenfunction's variance adds ε to its decay in one lag: 0.1% halves a timescale of 1,000 lags.
The cells of a Markov state model have no ripples, but they are poor at everything smooth. So
cells are laid over the slowest coordinates, and only their slowest sums are offered.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopdict.koopman.learning.scores import EXACT
from koopdict.koopman.samples.pairs import Pairs
from koopdict.numerics.clusters import k_centres, nearest_centres
from koopdict.numerics.least_squares import whitener

LEAST_GAIN = 0.03  # in the logarithm of a timescale
LASTING = 0.5  # a process with a smaller eigenvalue is gone after a lag or two
_COORDINATES, _CELLS, _SAMPLES = 12, 24, 10_000
_FEWEST_SAMPLES = 3  # in a cell; fewer may follow each other by chance
# Indicators dwarf the other functions, so that no cut-off of weak directions blends them in.
_SCALE = 100.0


class Indicators(nn.Module):
    """Maps (..., columns, samples) values to (..., indicators, samples) sums of sharp cells.

    A cell is a softmax of linear functions of the last columns.
    """

    slopes: Tensor  # (cells, the columns that count)
    offsets: Tensor  # (cells, 1)
    mixtures: Tensor  # (indicators, cells)

    def __init__(self, slopes: Tensor, offsets: Tensor, mixtures: Tensor) -> None:
        super().__init__()
        for name, value in {"slopes": slopes, "offsets": offsets, "mixtures": mixtures}.items():
            self.register_buffer(name, value.contiguous())

    def stored(self) -> list[Any]:
        """Give what a model file holds, which `restored` takes."""
        return [self.slopes, self.offsets, self.mixtures]

    @classmethod
    def restored(cls, *stored: Tensor) -> Indicators:
        return cls(*stored)

    def forward(self, values: Tensor) -> Tensor:
        exponents = self.slopes @ values[..., -self.slopes.shape[1] :, :] + self.offsets
        return self.mixtures @ exponents.softmax(-2)


def propose(
    columns: Callable[[np.ndarray], np.ndarray], pairs: Pairs, rivals: np.ndarray
) -> tuple[float, Indicators | None]:
    """Look for indicators that outlast the dictionary, whose `slowest` eigenvalues are the rivals.

    `columns` maps (samples, variables) states to the (samples, columns) that the cells may see.
    Also gives the gain, summed over the logarithms of the timescales.
    """
    x, y = map(columns, pairs.take(pairs.spread(_SAMPLES)))
    mean, scale = x.mean(0), np.maximum(x.std(0), 1e-13 * np.abs(x).max(0) + 1e-300)
    x, y = (x - mean) / scale, (y - mean) / scale
    values, slow = slowest((x.T @ x + y.T @ y) / 2, x.T @ y, len(x))
    if not len(values) or not len(rivals) or rivals[0] < LASTING:
        return 0.0, None
    # Distances then grow with the time to get from here to there (Noé et al., 2016).
    slow = slow * values / np.sqrt((1 - values).clip(1 / len(x)))
    points, slow = x @ slow, slow / scale[:, None]
    centres = k_centres(points, _CELLS, _FEWEST_SAMPLES)
    counts = np.zeros(len(centres) ** 2)
    for sides in pairs.slabs():
        start, end = (nearest_centres((columns(side) - mean) @ slow, centres) for side in sides)
        counts += np.bincount(start * len(centres) + end, minlength=len(counts))
    of_cells, mixtures = _slowest_of_cells(counts.reshape(len(centres), -1), len(rivals))
    gains = log_timescales(of_cells) - log_timescales(rivals[: len(of_cells)])
    if not (better := np.flatnonzero((gains > LEAST_GAIN) & (of_cells > LASTING))).size:
        return 0.0, None
    # The cells' borders are as sharp as those between Gaussian clusters of this variance.
    variance = np.square(points - centres[nearest_centres(points, centres)]).mean()
    variance = max(variance, 1e-6 * points.var())
    slopes = centres @ slow.T / variance
    offsets = -slopes @ mean - np.square(centres).sum(1) / (2 * variance)
    parts = slopes, offsets[:, None], _SCALE * mixtures[:, : better[-1] + 1].T
    return gains[better].sum(), Indicators(*map(torch.tensor, parts))


def slowest(xx: np.ndarray, xy: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the (k,) leading eigenvalues and (n, k) functions, with each pair counted both ways.

    The (n, n) products of centred functions are summed over `count` pairs. For reversible data
    the eigenvalues are lower bounds (Noé and Nüske, 2013), so of two models the slower is better.
    """
    basis = whitener(torch.from_numpy(xx / count), 2 * _FEWEST_SAMPLES / count).numpy()
    values, vectors = np.linalg.eigh(basis.T @ (xy + xy.T) @ basis / (2 * count))
    kept = np.flatnonzero(values > 0)[::-1][:_COORDINATES]
    return values[kept], basis @ vectors[:, kept]


def _slowest_of_cells(counts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """As `slowest`, for (cells, cells) counts of transitions: (k,) and (cells, k)."""
    flows = (counts + counts.T) / (2 * counts.sum())
    roots = np.sqrt(flows.sum(1).clip(EXACT))
    values, vectors = np.linalg.eigh(flows / np.outer(roots, roots) - np.outer(roots, roots))
    return values[::-1][:most], (vectors / roots[:, None])[:, ::-1][:, :most]


def log_timescales(eigenvalues: np.ndarray) -> np.ndarray:
    """Give −ln(1 − λ), which for a slow process is the logarithm of its timescale in lags."""
    return -np.log((1 - eigenvalues).clip(EXACT))
