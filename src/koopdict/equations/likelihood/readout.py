"""From what the Kalman filter predicts to the errors that each sensor's kind of noise gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from koopdict.equations.likelihood.kalman import Filtered
from koopdict.equations.likelihood.noise_kinds import Channel, Noise
from koopdict.equations.measurements.measurements import Measurements
from koopdict.numerics.threads import cached_property


def channel_of(
    data: Measurements, readings: np.ndarray, signal: np.ndarray
) -> tuple[np.ndarray, Channel]:
    """Give the rows at which one sensor has (samples,) readings, and the channel of those."""
    rows = np.flatnonzero(np.isfinite(readings))
    runs = np.searchsorted(data.edges, rows, "right")
    return rows, Channel(readings[rows], signal[rows], np.diff(runs, prepend=0) > 0)


@dataclass(frozen=True)
class Readout:
    """One pass of the filter. It has treated every sensor as Gaussian, which `kinds` corrects.

    A limit is taken here as if it were a reading.
    """

    data: Measurements
    filtered: Filtered
    kinds: Mapping[int, Noise]  # by sensor, for those that are not Gaussian

    @cached_property
    def _channels(self) -> dict[int, tuple[np.ndarray, Channel]]:
        values, outputs = self.data.values_and_limits, self.filtered.outputs
        return {j: channel_of(self.data, values[:, j], outputs[:, j]) for j in self.kinds}

    @cached_property
    def errors(self) -> np.ndarray:
        """(samples, sensors) deviance residuals; 0 where nothing was measured."""
        errors = self.filtered.innovations
        if self.data.limits is not None:
            beyond = (self.data.limits - self.filtered.outputs) / np.sqrt(self.filtered.variances)
            errors = np.where(self.data.limit_sides != 0, beyond, errors)
        if self.kinds:
            errors = errors.copy()
        for sensor, (rows, channel) in self._channels.items():
            errors[rows, sensor] = self.kinds[sensor].residuals(channel)[0]
        return errors

    @cached_property
    def log_variances(self) -> np.ndarray:
        """(samples, sensors): the other part of each reading's deviance."""
        logarithms = np.log(self.filtered.variances)
        for sensor, (rows, channel) in self._channels.items():
            logarithms[rows, sensor] = self.kinds[sensor].log_variances(channel)
        return logarithms

    def sensitivities(self, of_the_filter: np.ndarray) -> np.ndarray:
        """Turn the filter's (columns, samples, sensors) sensitivities into the errors'."""
        for sensor, (rows, channel) in self._channels.items():
            kind = self.kinds[sensor]
            of_signal = of_the_filter[:, rows, sensor] * np.sqrt(
                self.filtered.variances[rows, sensor]
            )
            slopes = kind.residuals(channel)[1]
            of_the_filter[:, rows, sensor] = slopes * kind.independent(of_signal, channel.is_first)
        return of_the_filter
