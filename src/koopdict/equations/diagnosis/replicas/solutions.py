"""Replicas of a record that is a solution plus the sensors' noise.

Each replica is the fitted solution with fresh noise. Fitting it again would cost as much as the fit
did. But to first order a fit only takes from the errors what its sensitivities span, so that is
projected out instead.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import stats

from koopdict.equations.diagnosis.replicas import flexible
from koopdict.equations.diagnosis.replicas.records import OF_THE_ROUNDING, Records, n_records
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.likelihood.noise_kinds import Channel
from koopdict.equations.likelihood.readout import channel_of
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.verdict import Verdict

_ABSORBED = 1e-6  # of a term's size: less is only the rounding of what the fit took


class SolutionReplicas:
    """Simulates a fit's record."""

    def __init__(self, fit: SolutionFit, rng: np.random.Generator) -> None:
        self.fit = fit
        self.rng = rng
        self.n_simulated = n_records(fit.likelihood.seen.sum())

    def records(self, verdict: Verdict) -> Iterator[Records]:
        """Give each column's records. All the sensors of a field make one column."""
        fit = self.fit
        readings, errors = self._drawn()
        errors = self._left_by_the_fit(errors)
        run_of = np.searchsorted(fit.data.edges, np.arange(len(fit.data.times)), "right") - 1
        for column, sensors, allowed in zip(verdict.names, fit.sensors_by_column, verdict.harmless):
            places, rows = np.nonzero(self._counted[:, sensors].T)  # sensor after sensor
            of_rows = sensors[places]
            yield Records(
                column=column,
                series=places * len(fit.data.runs) + run_of[rows],
                readings=readings[:, rows, of_rows],
                errors=errors[:, rows, of_rows],
                levels=fit.predictions[None, rows, of_rows],
                terms=self._flexible_terms(rows, of_rows, run_of),
                misfit=float(np.sqrt(np.square(fit.misfit[sensors]).mean())),
                harmless=max(allowed, OF_THE_ROUNDING * fit.data.rounding[sensors].max()),
            )

    @cached_property
    def _deviations(self) -> np.ndarray:
        """(samples, sensors) of the noise."""
        return np.sqrt(self.fit.likelihood.variances) / self.fit.sensor_weights

    @cached_property
    def _counted(self) -> np.ndarray:
        """Marks the (samples, sensors) readings and limits, but for zeros that cannot err."""
        data = self.fit.data
        is_certain = (data.readings == 0) & (self.fit.predictions == 0)
        return np.isfinite(data.values_and_limits) & ~is_certain & ~self.fit.likelihood.is_floored

    def _drawn(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the (records, samples, sensors) readings, and their errors over their deviations.

        A population has more errors than sensors: each run's deviation from the median is one too.
        """
        fit, n_sensors = self.fit, len(self.fit.data.names)
        has_an_error = np.hstack([self._counted, fit.errors[:, n_sensors:] != 0])
        errors = has_an_error * self.rng.standard_normal((1 + self.n_simulated, *fit.errors.shape))
        readings = fit.predictions + errors[..., :n_sensors] * self._deviations
        for sensor in fit.likelihood.exact_kinds:
            for record in range(1, len(errors)):
                self._redraw(sensor, readings[record, :, sensor], errors[record, :, sensor])
        readings[0] = fit.data.values_and_limits
        errors[0] = fit.errors * fit.weights
        for sensor in range(n_sensors):
            for side in np.setdiff1d(fit.data.limit_sides[:, sensor], 0):
                self._censor(sensor, side, readings[..., sensor], errors[..., sensor])
        return readings, errors

    def _redraw(self, sensor: int, readings: np.ndarray, errors: np.ndarray) -> None:
        """Fill the (samples,) readings and errors of a sensor whose noise is not Gaussian."""
        fit, kind = self.fit, self.fit.likelihood.kinds[sensor]
        rows, real = self._channel(sensor)
        runs = np.split(real.signal, np.flatnonzero(real.is_first)[1:])
        drawn = np.concatenate([kind.draw(signal, self.rng) for signal in runs])
        errors[rows] = kind.residuals(real._replace(readings=drawn))[0]
        # The fit may have found the noise to be some multiple of its kind's, as in overdispersion.
        multiple = 1 / fit.sensor_weights[sensor]
        readings[rows] = real.signal + multiple * (drawn - real.signal)

    def _censor(self, sensor: int, side: int, readings: np.ndarray, errors: np.ndarray) -> None:
        """Put a sensor's (records, samples) readings at its limit, where they lie beyond that.

        The `side` is 1 for a lower limit, and −1 for an upper one. Such a reading gets the mean of
        the errors beyond the limit: −φ(z) / Φ(z), if the limit lies z deviations above the signal.
        """
        fit = self.fit
        rows, real = self._channel(sensor)
        is_limit = fit.data.limit_sides[rows, sensor] == side
        limit = np.median(real.readings[is_limit])
        z = (limit - real.signal) / self._deviations[rows, sensor]
        if kind := fit.likelihood.exact_kinds.get(sensor):
            z = kind.residuals(real._replace(readings=np.full(len(rows), limit)))[0]
        mean_beyond = -side * np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(side * z))

        is_beyond = side * readings[:, rows] < side * limit
        is_beyond[0] = is_limit
        readings[:, rows] = np.where(is_beyond, limit, readings[:, rows])
        errors[:, rows] = np.where(is_beyond, mean_beyond, errors[:, rows])

    def _channel(self, sensor: int) -> tuple[np.ndarray, Channel]:
        data = self.fit.data
        return channel_of(data, data.values_and_limits[:, sensor], self.fit.predictions[:, sensor])

    @cached_property
    def _linearised(self) -> Linearised:
        """The sensitivities of counts depend on their errors, so they are taken without any."""
        fit = self.fit
        if not fit.likelihood.exact_kinds:
            return fit.linearised()
        signal = np.where(np.isnan(fit.data.readings), np.nan, fit.predictions)
        return fit.linearised(fit.under(data=replace(fit.data, readings=signal)).sensitivities())

    def _left_by_the_fit(self, errors: np.ndarray) -> np.ndarray:
        """Take from (count, samples, channels) weighted errors what unknowns and starts can do."""
        flat = errors.reshape(len(errors), -1)
        return self._linearised.unexplained(flat, np.arange(flat.shape[1])).reshape(errors.shape)

    def _flexible_terms(
        self, rows: np.ndarray, sensors: np.ndarray, run_of: np.ndarray
    ) -> np.ndarray:
        """Give (terms, rows) in the signal and the time, for the readings at these places."""
        fit, times = self.fit, self.fit.data.times
        if not len(rows):
            return np.zeros((0, 0))
        ages = (times - times[fit.data.edges[run_of]])[rows]
        bumps = flexible.bumps(np.array([fit.predictions[rows, sensors], ages]))
        terms = np.vstack([bumps, flexible.transients(ages)]) / self._deviations[rows, sensors]
        places = np.ravel_multi_index((rows, sensors), fit.errors.shape)
        left = self._linearised.unexplained(terms, places)
        return left[np.linalg.norm(left, axis=1) > _ABSORBED * np.linalg.norm(terms, axis=1)]
