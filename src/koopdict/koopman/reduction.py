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
from torch import Tensor, nn

from koopdict.data.containers import numbered
from koopdict.data.mapped import by_reference
from koopdict.data.records import Series
from koopdict.dictionaries.base import Standardiser
from koopdict.errors import InputError
from koopdict.koopman.forecast import as_observables, observables
from koopdict.koopman.pairs import FOLDS, Pairs, slabs
from koopdict.koopman.scores import Covariances
from koopdict.numerics.least_squares import whitener

MOST_COORDINATES = 64
_PAIRS_PER_COLUMN = 5  # with fewer, TICA's directions are mostly noise
_MOST_COLUMNS = 2500  # TICA's memory grows with their square
_MOST_COMPONENTS = 100  # of an SVD
_HELD_NUMBERS = 2**25  # of an SVD's sample, and of encoded data; more are encoded as they are read
_LEAST_GAIN = 0.002  # in VAMP-E: a direction that is correlated by under 0.05 is of no use


class Encoder(nn.Module):
    """A fixed affine map from (samples, inputs) to (samples, coordinates).

    It sees an angle as a cosine and a sine.
    """

    mean: Tensor  # (observables,)
    basis: Tensor  # (observables, coordinates)

    def __init__(self, angles: list[bool], mean: Tensor, basis: Tensor) -> None:
        super().__init__()
        self.angles = angles
        self.register_buffer("mean", mean)
        self.register_buffer("basis", basis.contiguous())

    def stored(self) -> list[Any]:
        """Give what a model file holds, which `restored` takes."""
        return [self.angles, self.mean, self.basis]

    @classmethod
    def restored(cls, *stored: Any) -> Encoder:
        return cls(*stored)

    def forward(self, x: Tensor) -> Tensor:
        return (observables(x.T, self.angles).T - self.mean) @ self.basis

    def encode(self, x: np.ndarray) -> np.ndarray:
        """As a call, for an array of any size."""
        parts = [self(torch.from_numpy(np.array(part, dtype=float))) for part in slabs(x)]
        return torch.cat(parts).numpy() if parts else np.empty((0, self.basis.shape[1]))

    def series(self, series: Series) -> Series:
        """Encode a series: at once if the result is small, and else as its rows are read."""
        size = self.basis.shape[1]
        small = size * sum(map(len, series.trajectories)) <= _HELD_NUMBERS
        encode: Any = self.encode if small else lambda x: _Encoded(x, self)
        return replace(
            series,
            trajectories=list(map(encode, series.trajectories)),
            targets=series.targets and list(map(encode, series.targets)),
            names=numbered("u", size),
            periodic=False,
        )


@dataclass
class _Encoded:
    """Stands in for the encoded rows, wherever `Pairs` reads a trajectory."""

    rows: np.ndarray
    encoder: Encoder
    base = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.encoder.basis.shape[1]

    def __getitem__(self, index: Any) -> _Encoded:
        return _Encoded(self.rows[index], self.encoder)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.encoder.encode(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"rows": by_reference(self.rows)}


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
            return _Encoded(x.rows, encoder) if isinstance(x, _Encoded) else x[:, :count].copy()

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
    if len(angles) + sum(angles) > min(supported, _MOST_COLUMNS):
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
    numbers = pairs.spread(min(count, _HELD_NUMBERS // (len(angles) + sum(angles))))
    parts = (as_observables(points[0], angles) for _, points in pairs.stream(numbers))
    sample = torch.from_numpy(np.concatenate(list(parts)))
    standardise = Standardiser(sample.shape[1])
    standardise.start(sample)
    return sample.sub_(standardise.shift).div_(standardise.scale), standardise


def _principal_components(pairs: Pairs, angles: list[bool], count: int) -> tuple[Encoder, float]:
    """Give the encoder of the leading components, and the share of the variance that they miss."""
    sample, standardise = _standardised_sample(pairs, angles, 50 * count)
    _, sizes, directions = randomized_svd(sample.numpy(), count, n_iter=2, random_state=0)
    basis = torch.from_numpy(directions.T) / standardise.scale[:, None]
    total = max(float(sample.norm()) ** 2, 1e-300)
    return Encoder(angles, standardise.shift, basis), 1 - np.square(sizes).sum() / total


def _slow_coordinates(
    pairs: Pairs, angles: list[bool], reversible: bool, spare: int
) -> tuple[Encoder, int, int]:
    """Give TICA's encoder, how many coordinates cross-validation keeps, and out of how many."""
    shift = _standardised_sample(pairs, angles, 200)[1].shift.numpy()
    size = 1 + len(shift)
    xx, yy, crossed = np.zeros((size, size)), np.zeros((size, size)), np.zeros((FOLDS, size, size))
    for start in range(0, len(pairs), stretch := max(pairs.stretch, len(pairs) // (20 * FOLDS))):
        for _, points in pairs.stream(np.arange(start, min(start + stretch, len(pairs)))):
            x, y = values = np.ones((2, points.shape[1], size))
            np.subtract(as_observables(points, angles), shift, out=values[..., 1:])
            xx += x.T @ x
            yy += y.T @ y
            crossed[start // stretch % FOLDS] += x.T @ y
    sums = torch.from_numpy(np.stack([xx, crossed.sum(0), yy]))
    c = Covariances.of(sums, 0.0, reversible)
    # The spread of a constant column is rounding error, which must not be magnified.
    spread = ((c.xx + c.yy).diagonal().clamp_min(0) / 2).sqrt()
    spread[spread <= 1e-13 * torch.from_numpy(shift).abs()] = math.inf
    left, right = (whitener(each / spread / spread[:, None]) for each in (c.xx, c.yy))
    if not min(left.shape[1], right.shape[1]):
        raise InputError("Every input is constant on the data. Check that the data vary.")
    left, right = left / spread[:, None], right / spread[:, None]
    # These take a fold's raw moments to whitened covariances.
    of_x = torch.cat([-c.mean_x[None] @ left, left]).numpy()
    of_y = torch.cat([-c.mean_y[None] @ right, right]).numpy()
    folds = [of_x.T @ ((each + each.T) / 2 if reversible else each) @ of_y for each in crossed]
    whole, count = sum(folds), min(MOST_COORDINATES, left.shape[1], right.shape[1])
    gains = np.zeros(count)
    for fold, held in zip(folds, crossed[:, 0, 0]):
        model = (whole - fold) / (len(pairs) - held)
        vectors = _left_singular_vectors(model, count)
        trained, test = vectors.T @ model, vectors.T @ fold
        gains += (trained * (2 * test - held * trained)).sum(1) / len(pairs)  # VAMP-E, term by term
    vectors = _left_singular_vectors(whole, count)
    # A direction of pure noise gains 2 σ t, for a held-out correlation t of about 1 / √pairs.
    chance = 2 * np.linalg.norm(vectors.T @ whole, axis=1) / len(pairs) ** 1.5
    rank = int(np.r_[0, gains - chance - _LEAST_GAIN].cumsum().argmax())
    basis = left @ torch.from_numpy(vectors[:, : max(rank, spare, 1)].copy())
    largest = (basis * spread.nan_to_num(posinf=0)[:, None]).abs().argmax(0, keepdim=True)
    basis = basis * basis.gather(0, largest).sign()  # the same on every machine
    return Encoder(angles, c.mean_x + torch.from_numpy(shift), basis), rank, left.shape[1]


def _left_singular_vectors(matrix: np.ndarray, count: int) -> np.ndarray:
    """Give the leading (rows, count) ones, without the cost of a whole SVD."""
    return eigh(matrix @ matrix.T, subset_by_index=(len(matrix) - count, len(matrix) - 1))[1][:, ::-1]
