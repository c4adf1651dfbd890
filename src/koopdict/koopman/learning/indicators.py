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

from koopdict.koopman.learning.eigenvalues import LASTING, SEPARATION
from koopdict.koopman.learning.scores import EXACT
from koopdict.koopman.samples.pairs import Pairs
from koopdict.numerics.clusters import k_centres, nearest_centres
from koopdict.numerics.least_squares import whitener

_LEAST_GAIN = 0.03  # in the logarithm of a timescale
_COORDINATES, _CELLS, _SAMPLES = 12, 24, 10_000
# A cell needs so many of the samples, and of all the pairs. Fewer may stay in it by chance.
_FEWEST_SAMPLES, _FEWEST_PAIRS = 3, 20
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
    if not len(rivals) or rivals[0] < LASTING:
        return 0.0, None
    x, y = map(columns, pairs.take(pairs.spread(_SAMPLES)))
    mean, scale = x.mean(0), np.maximum(x.std(0), 1e-13 * np.abs(x).max(0) + 1e-300)
    x, y = (x - mean) / scale, (y - mean) / scale
    values, slow = slowest((x.T @ x + y.T @ y) / 2, x.T @ y, 2 * _FEWEST_SAMPLES)
    if not len(values):
        return 0.0, None
    # Distances then grow with the time to get from here to there (Noé et al., 2016).
    slow = slow * values / np.sqrt((1 - values).clip(1 / len(x)))
    points, slow = x @ slow, slow / scale[:, None]
    centres = k_centres(points, _CELLS, max(_FEWEST_SAMPLES, _FEWEST_PAIRS * len(x) // len(pairs)))
    counts = np.zeros(len(centres) ** 2)
    for sides in pairs.slabs():
        start, end = (nearest_centres((columns(side) - mean) @ slow, centres) for side in sides)
        counts += np.bincount(start * len(centres) + end, minlength=len(counts))
    of_cells, mixtures = _slowest_of_cells(counts.reshape(len(centres), -1))
    count = count_before_last_gap(of_cells[: _COORDINATES + 1])
    if not (gain := gains(of_cells[:count], rivals, len(centres), pairs).clip(0).sum()):
        return 0.0, None
    # The cells' borders are as sharp as those between Gaussian clusters of this variance.
    variance = np.square(points - centres[nearest_centres(points, centres)]).mean()
    variance = max(variance, 1e-6 * points.var())
    slopes = centres @ slow.T / variance
    offsets = -slopes @ mean - np.square(centres).sum(1) / (2 * variance)
    parts = slopes, offsets[:, None], _SCALE * mixtures[:, :count].T
    return gain, Indicators(*map(torch.tensor, parts))


def slowest(xx: np.ndarray, xy: np.ndarray, floor: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Give the (k,) leading eigenvalues and (n, k) functions, with each pair counted both ways.

    It takes (n, n) products of centred functions, and drops directions weaker than `floor`. For
    reversible data these are lower bounds (Noé and Nüske, 2013), so the slower model is the better.
    """
    basis = whitener(torch.from_numpy(xx), floor).numpy()
    values, vectors = np.linalg.eigh(basis.T @ (xy + xy.T) @ basis / 2)
    kept = np.flatnonzero(values > 0)[::-1][:_COORDINATES]
    return values[kept], basis @ vectors[:, kept]


def _slowest_of_cells(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `slowest`, for (cells, cells) counts of transitions: (cells,) and (cells, cells)."""
    flows = (counts + counts.T) / (2 * counts.sum())
    roots = np.sqrt(flows.sum(1).clip(EXACT))
    values, vectors = np.linalg.eigh(flows / np.outer(roots, roots) - np.outer(roots, roots))
    return values[::-1], (vectors / roots[:, None])[:, ::-1]


def count_before_last_gap(eigenvalues: np.ndarray) -> int:
    """Count the processes between states. A smooth relaxation has no gap in its spectrum."""
    rates = -np.log(eigenvalues.clip(EXACT, 1 - EXACT))
    gaps = (rates[1:] > SEPARATION * rates[:-1]) & (eigenvalues[:-1] > LASTING)
    return int(np.flatnonzero(gaps).max(initial=-1)) + 1


def gains(eigenvalues: np.ndarray, rivals: np.ndarray, functions: int, pairs: Pairs) -> np.ndarray:
    """Give the logarithms of the ratios of their timescales, less what is too little to count.

    So many `functions` gain a little by fitting noise (Akaike, 1974), and no timescale counts as
    longer than the data.
    """
    count = min(len(eigenvalues), len(rivals))
    own, others = ((1 - each[:count]).clip(1 / len(pairs)) for each in (eigenvalues, rivals))
    return np.log(others / own) - _LEAST_GAIN - 4 * functions * max(pairs.overlap, 1) / len(pairs)
