"""From many inputs to a few white coordinates, the slowest first, in which a projection is learned.

They come from TICA, in the form that also serves irreversible data: the singular functions of the
linear Koopman model (Wu and Noé, 2020). Where the inputs outnumber what the data support, a
randomised SVD (Halko, Martinsson and Tropp, 2011) goes first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.linalg import eigh
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from koopdict.data.records import Series
from koopdict.dictionaries.base import Standardiser
from koopdict.dictionaries.observables import as_observables
from koopdict.errors import InputError
from koopdict.koopman.learning.scores import Covariances
from koopdict.koopman.reduction.encoder import HELD_NUMBERS, Encoded, Encoder
from koopdict.koopman.samples.pairs import FOLDS, Pairs
from koopdict.numerics.least_squares import whitener

MOST_COORDINATES = 64
_PAIRS_PER_COLUMN = 5  # with fewer, TICA's directions are mostly noise
MOST_COLUMNS = 2000  # TICA's memory grows with their square
_MOST_COMPONENTS = 100  # of an SVD
_NOISE_FLOOR = 1.2  # the leading singular values of noise lie within this ratio of each other
_ROUNDING = 1e-6  # of the largest singular value; whitening would magnify what lies below
_ERRORS = 2.5  # standard errors of a held-out correlation
_LEAST_CORRELATION, _SURE_CORRELATION = 0.05, 0.6
_JITTER = 1e-12  # on standardised variances, for inputs that repeat each other


@dataclass(frozen=True)
class Reduction:
    """An encoder, with the series that it encoded and what cross-validation says of it."""

    encoder: Encoder
    series: Series
    rank: int  # how many of the coordinates predict data that they were not fitted to
    searched: int  # how many columns they were picked from
    lost: float  # the share of the standardised inputs' variance that an SVD left out

    def leading(self, count: int) -> Reduction:
        """Keep the first coordinates only."""
        encoder = Encoder(self.encoder.angles, self.encoder.mean, self.encoder.basis[:, :count])

        def cut(x: Any) -> Any:
            return Encoded(x.rows, encoder) if isinstance(x, Encoded) else x[:, :count].copy()

        series = replace(
            self.series,
            trajectories=list(map(cut, self.series.trajectories)),
            targets=self.series.targets and list(map(cut, self.series.targets)),
            names=self.series.names[:count],
        )
        return replace(self, encoder=encoder, series=series)


def reduce(series: Series, lag: int, stride: int, reversible: bool, spare: int) -> Reduction:
    """Find the coordinates that persist over `lag`, and next-best ones up to `spare` in all."""
    pairs, angles = Pairs.of(series, lag, stride), series.angles
    supported, first, lost = len(pairs) // _PAIRS_PER_COLUMN, None, 0.0
    if len(angles) + sum(angles) > min(supported, MOST_COLUMNS):
        first, lost = _principal_components(pairs, angles, min(supported, _MOST_COMPONENTS))
        series = first.series(series)
        pairs = Pairs.of(series, lag, stride)
    encoder, rank, searched = _slow_coordinates(pairs, series.angles, reversible, spare)
    series = encoder.series(series)
    if first is not None:
        shift = encoder.mean @ torch.linalg.pinv(first.basis)
        encoder = Encoder(angles, first.mean + shift, first.basis @ encoder.basis)
    return Reduction(encoder, series, rank, searched, lost)


def _standardised_sample(
    pairs: Pairs, angles: list[bool], count: int
) -> tuple[Tensor, Standardiser]:
    numbers = pairs.spread(min(count, HELD_NUMBERS // (len(angles) + sum(angles))))
    parts = (as_observables(points[0], angles) for _, points in pairs.stream(numbers))
    sample = torch.from_numpy(np.concatenate(list(parts)))
    standardise = Standardiser(sample.shape[1])
    standardise.start(sample)
    return sample.sub_(standardise.shift).div_(standardise.scale), standardise


def _principal_components(pairs: Pairs, angles: list[bool], count: int) -> tuple[Encoder, float]:
    """Give the encoder of the leading components, and the share of the variance that they miss."""
    sample, standardise = _standardised_sample(pairs, angles, 50 * count)
    _, sizes, directions = randomized_svd(sample.numpy(), count, n_iter=2, random_state=0)
    # Where samples are few, TICA would fit them with the components that are only noise.
    clear = sizes > _NOISE_FLOOR * sizes[-1]
    kept = (sizes >= _ROUNDING * sizes[0]) & (
        clear | (count == _MOST_COMPONENTS or not clear.any())
    )
    sizes, directions = sizes[kept], directions[kept]
    basis = torch.from_numpy(directions.T) / standardise.scale[:, None]
    total = max(float(sample.norm()) ** 2, 1e-300)
    return Encoder(angles, standardise.shift, basis), 1 - np.square(sizes).sum() / total


def _slow_coordinates(
    pairs: Pairs, angles: list[bool], reversible: bool, spare: int
) -> tuple[Encoder, int, int]:
    """Give TICA's encoder, how many coordinates cross-validation keeps, and out of how many."""
    shift, folds = _fold_moments(pairs, angles)
    c = Covariances.of(folds.sum(0), 0.0, reversible)
    # The spread of a constant column is rounding error, which must not be magnified.
    spread = ((c.xx + c.yy).diagonal().clamp_min(0) / 2).sqrt()
    weights = (1 / spread).where(spread > 1e-13 * shift.abs(), 0)
    left, right = (whitener(each * weights.outer(weights)) for each in (c.xx, c.yy))
    if not (count := min(MOST_COORDINATES, left.shape[1], right.shape[1])):
        raise InputError("Every input is constant on the data. Check that the data vary.")
    scales = torch.cat([torch.ones(1), weights])
    correlations = _held_out_correlations(folds.mul_(scales.outer(scales)), count, reversible)
    # Overlapping pairs count for less. A direction must stand clear of the noise, and be of use.
    chance = _ERRORS * math.sqrt(max(pairs.overlap / 2, 1) / len(pairs))
    least = min(max(chance, _LEAST_CORRELATION), _SURE_CORRELATION)
    rank = int(np.r_[0, correlations * np.abs(correlations) - least**2].cumsum().argmax())
    model = left.T @ (c.xy * weights.outer(weights)) @ right
    basis = left @ _left_singular_vectors(model, min(max(rank, spare, 1), count))
    basis *= basis.gather(0, basis.abs().argmax(0, keepdim=True)).sign()  # as on any other machine
    return Encoder(angles, c.mean_x + shift, basis * weights[:, None]), rank, left.shape[1]


def _fold_moments(pairs: Pairs, angles: list[bool]) -> tuple[Tensor, Tensor]:
    """Give a (d,) point among the observables, and (folds, 3, 1 + d, 1 + d) moments about it."""
    shift = _standardised_sample(pairs, angles, 200)[1].shift
    sums = np.zeros((FOLDS, 3, 1 + len(shift), 1 + len(shift)))
    stretch = max(pairs.stretch, len(pairs) // (10 * FOLDS))
    fold = np.arange(stretch * FOLDS).reshape(FOLDS, -1)
    for (xx, xy, yy), first in zip(sums, fold):
        own = (np.arange(0, len(pairs), fold.size)[:, None] + first).ravel()
        for _, points in pairs.stream(own[own < len(pairs)]):
            x, y = values = np.ones((2, points.shape[1], len(xx)))
            np.subtract(as_observables(points, angles), shift.numpy(), out=values[..., 1:])
            xx += x.T @ x
            xy += x.T @ y
            yy += y.T @ y
    return shift, torch.from_numpy(sums)


def _held_out_correlations(folds: Tensor, count: int, reversible: bool) -> np.ndarray:
    """Give the (count,) correlations of the singular functions, on folds that did not fit them."""
    total, pooled = folds.sum(0), torch.zeros(3, count, dtype=folds.dtype)
    for fold in folds:
        trained = Covariances.of(total - fold, _JITTER * float(total[0, 0, 0]), reversible)
        model = trained.whitened
        vectors = _left_singular_vectors(model, count)
        f, g = (
            torch.linalg.solve_triangular(root.T, each, upper=True)
            for root, each in zip(trained.roots, (vectors, model.T @ vectors))
        )
        f, g = (
            torch.cat([-mean[None] @ h, h])
            for mean, h in [(trained.mean_x, f), (trained.mean_y, g)]
        )
        pooled += torch.stack([(a * (s @ b)).sum(0) for a, s, b in zip((f, f, g), fold, (f, g, g))])
    return (pooled[1] / (pooled[0] * pooled[2]).clamp_min(1e-300).sqrt()).clamp(-1, 1).numpy()


def _left_singular_vectors(matrix: Tensor, count: int) -> Tensor:
    """Give the leading (rows, count) ones, without the cost of a whole SVD."""
    leading = len(matrix) - count, len(matrix) - 1
    return torch.from_numpy(eigh((matrix @ matrix.T).numpy(), subset_by_index=leading)[1]).flip(1)
