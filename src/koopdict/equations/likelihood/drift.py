"""Errors that drift smoothly, as those of a warming sensor or of a camera's lens do.

They are modelled as white noise plus a Gaussian process of Matérn's kind 3/2, anew in each run. A
solution is as smooth as they are, so least squares stay nearly the best fit. What changes is how
much that fit says. So a drift is learned from a finished fit, by the likelihood of what the
unknowns cannot absorb (Patterson and Thompson's REML, 1971).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from koopdict.equations.likelihood.fit import Fit
from koopdict.numerics.threads import cached_property

_MOST_BINS, _MOST_BINS_IN_A_RUN = 400, 80  # sums of neighbouring rows keep all that is smooth
_FEWEST_BINS_IN_A_RUN = 6
_LENGTHS = 0.5 ** np.arange(1, 8)  # of the longest run's duration
_RATIOS = np.append(0, 3.0 ** np.arange(-2, 10))  # of the drift's variance to a bin's white one
_EVIDENT = 5.0  # in the deviance: what white errors gain by chance in under 2% of records
_RIDGE = 1e-10  # of a column's square, for unknowns that the data cannot tell apart
N_PARAMETERS = 2  # a length and a ratio


@dataclass(frozen=True)
class Drift:
    """The noise of one sensor: white, plus a drift that forgets itself over about `length`."""

    deviation: float  # of the white part
    ratio: float  # of the drift's variance to that
    length: float

    def covariance(self, times: np.ndarray) -> np.ndarray:
        """Give the (times, times) covariance within one run."""
        smooth = self.ratio * _matern(times, self.length)
        return self.deviation**2 * (np.eye(len(times)) + smooth)

    def deviance(self, errors: np.ndarray, times: np.ndarray) -> float:
        """Give −2 ln L of one run's errors."""
        covariance = self.covariance(times)
        squares = errors @ np.linalg.solve(covariance, errors)
        return float(squares + np.linalg.slogdet(2 * math.pi * covariance)[1])

    def draw(self, signal: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Give readings of one run's signal."""
        return rng.multivariate_normal(signal, self.covariance(times), method="cholesky")


def _matern(times: np.ndarray, length: float) -> np.ndarray:
    gaps = math.sqrt(3) * np.abs(times[:, None] - times) / length
    return (1 + gaps) * np.exp(-gaps)


@dataclass(frozen=True)
class Bins:
    """Groups of one sensor's neighbouring rows. None reaches over two runs."""

    rows: np.ndarray  # (rows,) samples
    firsts: np.ndarray  # (bins,) among those rows
    runs: list[slice]  # of the bins
    times: np.ndarray  # (bins,)

    @classmethod
    def of(cls, rows: np.ndarray, times: np.ndarray, edges: np.ndarray) -> Bins:
        most = np.clip(_MOST_BINS // (len(edges) - 1), _FEWEST_BINS_IN_A_RUN, _MOST_BINS_IN_A_RUN)
        run_edges = np.unique(rows.searchsorted(edges))  # without the runs that have no reading
        by_run = [
            np.arange(first, last, math.ceil((last - first) / most))
            for first, last in pairwise(run_edges.tolist())
        ]
        firsts = np.concatenate(by_run)
        ends = np.cumsum([0, *map(len, by_run)]).tolist()
        middles = np.add.reduceat(times[rows], firsts) / np.diff(firsts, append=len(rows))
        return cls(rows, firsts, [slice(*each) for each in pairwise(ends)], middles)

    def summed(self, columns: np.ndarray) -> np.ndarray:
        """Take (columns, samples) to (bins, columns), so that white errors keep their variance."""
        sums = np.add.reduceat(columns[:, self.rows], self.firsts, axis=1)
        return (sums / np.sqrt(np.diff(self.firsts, append=len(self.rows)))).T


class _Regressions(NamedTuple):
    """The arrays are (lengths, ratios)."""

    squares: np.ndarray  # of the whitened residuals
    of_covariance: np.ndarray  # ln det of the errors' covariance
    of_normal: np.ndarray  # ln det of the normal equations
    freedom: int  # the bins, less the columns that are not 0


@dataclass(frozen=True)
class DriftScan:
    """One sensor's linearised errors under a grid of drifts. The first ratio is that of none."""

    bins: Bins
    columns: np.ndarray  # (bins, starts + unknowns + 1): the sensitivities, and then the errors
    n_starts: int

    @cached_property
    def lengths(self) -> np.ndarray:
        duration = max(np.ptp(self.bins.times[run]) for run in self.bins.runs)
        return _LENGTHS * (duration or 1)

    @cached_property
    def _regressions(self) -> _Regressions:
        """Regress the errors on the sensitivities, by generalised least squares for each drift."""
        shape = len(self.lengths), len(_RATIOS)
        columns = self.columns / (np.linalg.norm(self.columns, axis=0) + 1e-300)
        n_shared = columns.shape[1] - self.n_starts
        shared = np.zeros((*shape, n_shared, n_shared))
        of_covariance, of_normal = np.zeros(shape), np.zeros(shape)
        n_fitted = int(columns[:, self.n_starts : -1].any(0).sum())
        for run in self.bins.runs:
            kernels = np.array([_matern(self.bins.times[run], each) for each in self.lengths])
            spectra, bases = np.linalg.eigh(kernels)
            eigenvalues = 1 + _RATIOS[:, None] * spectra[:, None].clip(0)  # (lengths, ratios, bins)
            whitened = (bases.mT @ columns[run])[:, None] / np.sqrt(eigenvalues)[..., None]
            left, log_determinant = _eliminated(whitened.mT @ whitened, self.n_starts)
            shared += left
            of_covariance += np.log(eigenvalues).sum(-1)
            of_normal += log_determinant
            n_fitted += int(columns[run, : self.n_starts].any(0).sum())
        left, log_determinant = _eliminated(shared, n_shared - 1)
        squares = left[..., 0, 0].clip(1e-300) * np.square(self.columns[:, -1]).sum()
        freedom = len(columns) - n_fitted
        return _Regressions(squares, of_covariance, of_normal + log_determinant, freedom)

    @cached_property
    def _restricted(self) -> np.ndarray:
        """(lengths, ratios) deviances of what the unknowns cannot absorb, less that of no drift."""
        found = self._regressions
        deviances = found.freedom * np.log(found.squares) + found.of_covariance + found.of_normal
        return deviances - deviances[0, 0]

    @cached_property
    def is_evident(self) -> bool:
        has_spare_bins = self._regressions.freedom > 2 * N_PARAMETERS
        return has_spare_bins and bool(self._restricted.min() < -_EVIDENT)

    @property
    def improvement(self) -> float:
        """By how much the likeliest drift lowers the full deviance."""
        found = self._regressions
        deviances = len(self.columns) * np.log(found.squares) + found.of_covariance
        return float(deviances[0, 0] - deviances.min())

    def covariance_of(self, directions: np.ndarray) -> np.ndarray:
        """Give the covariance of the errors' products with (directions, samples) weights.

        A short record fixes a drift poorly, so all are averaged by their likelihoods.
        """
        found = self._regressions
        odds = np.exp(-(self._restricted - self._restricted.min()) / 2)
        # The drift's own parameters have used up some freedom too.
        white_variances = found.squares / (found.freedom - N_PARAMETERS)
        contributions = odds / odds.sum() * white_variances  # (lengths, ratios)
        plain, binned = directions[:, self.bins.rows], self.bins.summed(directions)
        covariance = contributions.sum() * plain @ plain.T
        for length, of_the_drift in zip(self.lengths, contributions @ _RATIOS):
            for run in self.bins.runs:
                kernel = _matern(self.bins.times[run], length)
                covariance += of_the_drift * binned[run].T @ kernel @ binned[run]
        return covariance


def evident_in(fit: Fit, sensors: list[int]) -> dict[int, DriftScan]:
    """Give the scans of those sensors whose errors drift. The fit's channels are its sensors."""
    data, seen = fit.data, fit.likelihood.seen
    sensors = [j for j in sensors if _may_drift(fit.errors[seen[:, j], j])]
    if not sensors:
        return {}
    n_starts = fit.starts.shape[1]
    of_unknowns, of_starts = np.split(fit.sensitivities(), [-n_starts])
    table = np.concatenate([of_starts, of_unknowns, [fit.errors]]) * fit.weights
    scans = {}
    for sensor in sensors:
        bins = Bins.of(np.flatnonzero(seen[:, sensor]), data.times, data.edges)
        scans[sensor] = DriftScan(bins, bins.summed(table[..., sensor]), n_starts)
    return {sensor: scan for sensor, scan in scans.items() if scan.is_evident}


def _may_drift(errors: np.ndarray) -> bool:
    """Tell whether neighbours are correlated by more than the standard error of a white record."""
    return bool(errors[1:] @ errors[:-1] * math.sqrt(len(errors)) > errors @ errors)


def dispersion(drifts: Mapping[int, DriftScan], weights: np.ndarray) -> np.ndarray:
    """Give the root of the covariance of estimates with (estimates, samples, sensors) weights.

    Under white errors that would be the identity, and no direction is allowed to be narrower.
    """
    covariance = np.zeros((len(weights), len(weights)))
    for sensor, of_the_sensor in enumerate(weights.transpose(2, 0, 1)):
        if sensor in drifts:
            covariance += drifts[sensor].covariance_of(of_the_sensor)
        else:
            covariance += of_the_sensor @ of_the_sensor.T
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(variances.clip(1))


def _eliminated(products: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Regress the first columns out of (..., columns, columns) inner products.

    Also gives ln det of those columns' own products.
    """
    block = products[..., :count, :count]
    ridge = _RIDGE * block.diagonal(axis1=-2, axis2=-1) + 1e-100
    block = block + ridge[..., None] * np.eye(count)
    mixed = products[..., :count, count:]
    left = products[..., count:, count:] - mixed.mT @ np.linalg.solve(block, mixed)
    return left, np.linalg.slogdet(block)[1]
