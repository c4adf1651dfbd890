"""What one pass of the Kalman filter gives a fit: its states, its deviance and its sensitivities.

With each sensor's noise level at its best value, −2 ln L = Σ_sensors N ln mean(e² / S) + Σ ln S,
for the Kalman filter's innovations e and their variances S (Schweppe, 1965). Sensors may share
a level. One whose level is known gives Σ e² / S in place of the first part. Noise that is not
Gaussian has its own errors and variances, and a reading that is only a limit its tail probability.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from koopdict.equations.likelihood import kalman, noise
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.limits import Limits
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.likelihood.noise_kinds import LOG_2_PI
from koopdict.equations.likelihood.readout import Readout
from koopdict.numerics.threads import cached_property

if TYPE_CHECKING:
    from koopdict.equations.likelihood.solution import SolutionLikelihood

_TRUSTED = 0.01  # of the squared misfit: what a linearisation promises to leave, at the least
_DRAINED = 1e-6  # of a state's scale: less is 0, and so not below it
_LEVEL_STEPS = 20  # of expectation and maximisation, for a level beside limits


@dataclass(frozen=True)
class FilterFit(Fit):
    """The half of a `SolutionFit` that the optimisers use."""

    likelihood: SolutionLikelihood

    def filter(self, lag: float = 0.0, **wanted: bool) -> kalman.Pass:
        """Run the filter, with all inputs acting so much later. `kalman.run` names the extras."""
        likelihood, ode = self.likelihood, self.ode
        lags = tuple((name, written + lag) for name, written in ode.lags(self.constants))
        timeline = likelihood.inputs.timeline(lags)
        budget = likelihood.most_steps or 100 * len(timeline.times) + 100_000
        record, tolerance = likelihood.record, likelihood.tolerance
        return kalman.run(
            ode, self.constants, timeline, record, self.starts, tolerance, budget, **wanted
        )

    @cached_property
    def _pass(self) -> kalman.Pass:
        return self.filter()

    @property
    def filtered(self) -> kalman.Filtered:
        return self._pass.filtered

    @property
    def steps(self) -> int:
        return self._pass.steps

    @property
    def predictions(self) -> np.ndarray:
        return self.filtered.outputs

    @property
    def states(self) -> np.ndarray:
        return self.filtered.states

    def smoothed(self) -> np.ndarray:
        """Give the (samples, states), each estimated from all the measurements."""
        return kalman.smoothed(self.filter(with_history=True).filtered, self.data.edges)

    @property
    def variables(self) -> dict[str, np.ndarray]:
        """A state that is measured is kept within the range of its readings."""
        variables = super().variables
        for name, scale in zip(self.ode.states, self.likelihood.scales):
            variables[name] = variables[name] * (np.abs(variables[name]) > _DRAINED * scale)
        for name, sensor, low, high in zip(self.ode.states, self.data.names, *self.data.extremes):
            if name == sensor:
                variables[name] = variables[name].clip(low, high)
        return variables

    @cached_property
    def _readout(self) -> Readout:
        return Readout(self.data, self.filtered, self.likelihood.exact_kinds)

    @cached_property
    def _limits(self) -> Limits | None:
        if self.data.limits is None:
            return None
        return Limits.of(self.data.limit_sides, self._readout.errors)

    @cached_property
    def sensor_errors(self) -> np.ndarray:
        """(samples, sensors). A limit has the error that pulls as its tail probability does."""
        errors, limits = self._readout.errors, self._limits
        if limits:
            errors = errors.copy()
            errors[limits.rows, limits.sensors] = limits.as_least_squares(self.sensor_weights)[0]
        return errors

    @property
    def errors(self) -> np.ndarray:
        return self.sensor_errors

    @cached_property
    def _squares_by_sensor(self) -> np.ndarray:
        likelihood, errors = self.likelihood, self._readout.errors
        if self.data.limits is not None:
            errors = np.where(likelihood.seen, errors, 0)
        sums = np.einsum("ij,ij->j", errors, errors)
        return sums * likelihood.share / likelihood.counts + likelihood.floors

    @cached_property
    def mean_squares(self) -> np.ndarray:
        """(sensors,) of the errors, where the level of the noise is not known.

        A limit counts with the square that its error is expected to have, which needs the level.
        """
        likelihood, squares = self.likelihood, self._squares_by_sensor
        levels = likelihood.pooled(squares)
        if self._limits is None:
            return levels
        n_values = likelihood.counts + np.count_nonzero(self.data.limit_sides, axis=0)
        for _ in range(_LEVEL_STEPS):
            of_limits = levels * self._limits.expected_squares(np.sqrt(likelihood.share / levels))
            levels = likelihood.pooled((likelihood.counts * squares + of_limits) / n_values)
        return levels

    @cached_property
    def sensor_weights(self) -> np.ndarray:
        return np.sqrt(self.likelihood.share / self.mean_squares)

    @property
    def weights(self) -> np.ndarray:
        return self.sensor_weights

    @cached_property
    def _deviance_of_limits(self) -> float:
        return self._limits.deviance(self.sensor_weights) if self._limits else 0.0

    @property
    def deviance(self) -> float:
        return self._deviance_of_readings

    @cached_property
    def _deviance_of_readings(self) -> float:
        if not np.isfinite(self.filtered.innovations[0]).all():  # the integration failed
            return math.inf
        likelihood, levels = self.likelihood, self.mean_squares
        total = likelihood.counts @ (self._squares_by_sensor / levels + np.log(levels))
        total += likelihood.share * self._readout.log_variances.sum(where=likelihood.seen)
        total += self._deviance_of_limits
        if not math.isfinite(total):
            return math.inf
        return math.inf if self.passes_a_pole else float(total)

    @property
    def passes_a_pole(self) -> bool:
        return bool(self.ode.fragile) and self.ode.is_singular(self.variables | self.constants)

    @property
    def noise_factors(self) -> np.ndarray:
        """(sensors,) likeliest factors of the variances."""
        return np.where(self.likelihood.levels < 0, 1, self.mean_squares)

    @property
    def full_deviance(self) -> float:
        """Other laws and kinds may set other readings aside, so each of those has a fixed cost.

        A reading of 0 where the model is sure of 0, as before a dose, has no density. It would
        favour the kind with the least noise there, and so counts under none.
        """
        if self.deviance == math.inf:
            return math.inf
        data, factors = self.data, self.noise_factors
        squares = np.where(data.outliers, noise.OUTLIER_DEVIANCE, self._readout.errors**2 / factors)
        by_reading = squares + self._readout.log_variances + np.log(factors) + LOG_2_PI
        is_certain = (data.readings == 0) & (self.predictions == 0)
        total = by_reading.sum(where=np.isfinite(data.readings) & ~is_certain)
        return float(total + self._deviance_of_limits)

    @property
    def n_fitted(self) -> int:
        likelihood = self.likelihood
        lenders = set(likelihood.levels[likelihood.levels >= 0].tolist())
        of_noise = sum(likelihood.kinds[sensor].n_parameters for sensor in lenders)
        of_starts = len(self.data.runs) * likelihood.n_unknown_starts
        return self.n_unknowns + of_starts + of_noise + bool(likelihood.gain)

    def sensitivities(self) -> np.ndarray:
        return self.of_errors(self.of_innovations())

    def of_innovations(self) -> np.ndarray:
        """Give the filter's own (columns, samples, sensors) sensitivities."""
        sensitivities = self.filter(with_sensitivities=True).filtered.sensitivities
        lags = {name for _, lag in self.ode.signals.values() for name in lag.names}
        nudge = 1e-2 * self.data.step
        for place, name in enumerate(self.ode.unknown):
            if name in lags:  # a held input has no slope to integrate, so a lag gets a difference
                later = self.point.copy()
                later[place] += nudge
                delayed = replace(self, point=later).filtered.innovations
                sensitivities[place] = (self.filtered.innovations - delayed) / nudge
        return sensitivities

    def of_errors(self, of_innovations: np.ndarray) -> np.ndarray:
        """Turn those into the sensitivities of this fit's errors."""
        sensitivities = self._readout.sensitivities(of_innovations)
        if limits := self._limits:
            factors = limits.as_least_squares(self.sensor_weights)[1]
            sensitivities[:, limits.rows, limits.sensors] *= factors
        return sensitivities

    def linearised_for_choice(self) -> tuple[Linearised, float | None]:
        """The noise is what all the probes would leave, which may be far less than the residual."""
        likelihood, sensitivities = self.likelihood, self.sensitivities()
        linear = self.linearised(sensitivities)
        remainder, rank = linear.remainder()
        n_sensors = len(self.data.names)
        remainder = remainder.reshape(self.errors.shape)[:, :n_sensors]
        remainder = np.where(likelihood.seen, remainder, np.nan)

        # Many probes would whiten any residual. Those of a lost solution only seem to be few.
        n_probes = len(linear.table) - 1 if self.has_strayed else rank
        can_tell = 3 * n_probes <= likelihood.n_values
        correlation_time = noise.memory(self.data, remainder) if can_tell else None

        freedom = likelihood.counts * max(1 - rank / likelihood.n_values, 0.5)
        squares = np.nansum(remainder**2, axis=0) / freedom * self.mean_squares + likelihood.floors
        levels = likelihood.pooled(squares).clip(_TRUSTED * self.mean_squares, self.mean_squares)
        weights = np.append(np.sqrt(likelihood.share / levels), self.weights[n_sensors:])
        return self.linearised(sensitivities, weights), correlation_time
