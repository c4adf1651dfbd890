"""The covariance of a fit's errors, from its residual's Parzen-windowed autocovariance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from koopdict.equations.derivatives import STEPS_PER_HALF_WINDOW


@dataclass(frozen=True)
class Noise:
    """Stationary errors on a grid of rows. Differences and windows both make neighbours alike."""

    shape: tuple[int, ...]
    spectrum: np.ndarray | None  # on the padded grid, for variance 1; None for white errors
    variance: float
    smoothness: float  # the correlation of neighbours

    @classmethod
    def of(cls, residual: np.ndarray, basis: np.ndarray, ordered: bool) -> Noise:
        """Measure a residual on its grid, left by fitting the orthonormal (rows, rank) `basis`."""
        energy, rank = float(np.square(residual).sum()), basis.shape[1]
        if not (ordered and energy):
            return cls(residual.shape, None, energy / max(residual.size - rank, 1e-9), 0.0)
        lags = [min(max(4 * STEPS_PER_HALF_WINDOW, 2 * math.isqrt(n)), n) for n in residual.shape]
        padded = [2 * fft.next_fast_len((n + lag) // 2 + 1) for n, lag in zip(residual.shape, lags)]
        correlation = fft.irfftn(np.abs(fft.rfftn(residual, padded)) ** 2) / energy
        smoothness = max(correlation[tuple(unit)] for unit in np.eye(residual.ndim, dtype=int))
        for axis, (size, lag) in enumerate(zip(padded, lags)):
            s = np.minimum(np.abs(fft.fftfreq(size, 1 / size)) / lag, 1)
            parzen = np.where(s < 0.5, 1 - 6 * s**2 + 6 * s**3, 2 * (1 - s) ** 3)
            correlation = np.swapaxes(np.swapaxes(correlation, axis, -1) * parzen, axis, -1)
        spectrum = fft.rfftn(correlation).real.clip(0)
        # The fit has absorbed the errors along its own directions.
        absorbed = np.trace(cls(residual.shape, spectrum, 1.0, 0.0).covariance(basis))
        variance = energy / max(residual.size - absorbed, 0.1 * residual.size)
        return cls(residual.shape, spectrum, variance, smoothness)

    def covariance(self, columns: np.ndarray) -> np.ndarray:
        """Give the (k, k) covariance of the errors' products with (rows, k) columns."""
        if self.spectrum is None:
            return self.variance * columns.T @ columns
        padded = [*self.spectrum.shape[:-1], 2 * (self.spectrum.shape[-1] - 1)]
        waves = fft.rfftn(columns.T.reshape(-1, *self.shape), padded)
        counted = np.r_[1, np.full(self.spectrum.shape[-1] - 2, 2), 1]  # a real transform is half
        waves *= np.sqrt(self.spectrum * counted * self.variance / math.prod(padded))
        flat = waves.reshape(columns.shape[1], self.spectrum.size).view(float)
        return flat @ flat.T
