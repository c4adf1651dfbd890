"""The covariance of a fit's errors, from its residual's Parzen-windowed autocovariance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from koopdict.equations.regression.derivatives import STEPS_PER_HALF_WINDOW


class Basis:
    """Orthonormal (rows, rank) columns, with what all the equations that share them need."""

    def __init__(self, columns: np.ndarray) -> None:
        self.columns, self.rank = columns, columns.shape[1]
        self.leverage = np.einsum("ij,ij->i", columns, columns)
        self._power: np.ndarray | None = None

    def project(self, values: np.ndarray) -> np.ndarray:
        return self.columns @ (values @ self.columns)

    def power(self, noise: Noise) -> np.ndarray:
        """Give the columns' summed power, on the grid of the noise's spectrum."""
        if self._power is None:
            parts = np.array_split(self.columns, self.rank // 64 + 1, axis=1)
            self._power = np.sum([np.square(np.abs(noise.waves(part))).sum(0) for part in parts], 0)
        return self._power


@dataclass(frozen=True)
class Noise:
    """Stationary errors on a grid of rows. Differences and windows both make neighbours alike."""

    shape: tuple[int, ...]
    spectrum: np.ndarray | None  # on the padded grid, for variance 1; None for white errors
    variance: float
    smoothness: float  # the correlation of neighbours

    @classmethod
    def of(cls, residual: np.ndarray, basis: Basis, ordered: bool) -> Noise:
        """Measure a residual on its grid, left by fitting the `basis`."""
        energy, rank = float(np.square(residual).sum()), basis.rank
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
        absorbed = cls(residual.shape, spectrum, 1.0, 0.0).along(basis)
        variance = energy / max(residual.size - absorbed, 0.1 * residual.size)
        return cls(residual.shape, spectrum, variance, smoothness)

    def covariance(self, columns: np.ndarray) -> np.ndarray:
        """Give the (k, k) covariance of the errors' products with (rows, k) columns."""
        if self.spectrum is None:
            return self.variance * columns.T @ columns
        waves = self.waves(columns) * np.sqrt(self.spectrum * self.variance)
        flat = waves.reshape(columns.shape[1], self.spectrum.size).view(float)
        return flat @ flat.T

    def along(self, basis: Basis) -> float:
        """Give the trace of that covariance, for a basis."""
        seen = basis.rank if self.spectrum is None else np.sum(self.spectrum * basis.power(self))
        return float(self.variance * seen)

    def waves(self, columns: np.ndarray) -> np.ndarray:
        """Give the unitary Fourier transforms of (rows, k) columns: (k, *spectrum's shape)."""
        assert self.spectrum is not None
        padded = [*self.spectrum.shape[:-1], 2 * (self.spectrum.shape[-1] - 1)]
        counted = np.r_[1, np.full(self.spectrum.shape[-1] - 2, 2), 1]  # a real transform is half
        return fft.rfftn(columns.T.reshape(-1, *self.shape), padded) * np.sqrt(
            counted / math.prod(padded)
        )
