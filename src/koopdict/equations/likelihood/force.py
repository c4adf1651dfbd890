"""The likelihood of the measurements under a drift and a random force.

It is −2 ln L = Σ e² / S + ln S over the innovations e with their variances S, given each run's
first row. The unknowns now move S too, so each sensor has two channels of errors: e / √S, and
(e² / S − 1) / √2. A Gauss–Newton step on those is a step of Fisher's scoring.

Heavy tails make the second channel τ times as noisy, where τ is half the variance of e² / S, and
leave the first as it is. So they tell less of the force, but no less of the drift. The deviance is
then Σ (e² / S + ln S) / τ + (1 − 1 / τ) e² / S₀, with the fixed variances S₀ of an earlier fit.
That keeps the first channel's weight, and divides the second's by τ.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.signals import Inputs
from koopdict.equations.likelihood import moments
from koopdict.equations.likelihood.fit import CHANCE, Fit, Likelihood
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.noise_kinds import LOG_2_PI
from koopdict.equations.likelihood.sensors import (
    LONGEST_MEMORY,
    Sensors,
    Smoothing,
    memory_name,
    rows_for_the_filter,
)
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.measurements.sizes import velocity_sizes
from koopdict.equations.model.equations import Equations
from koopdict.equations.verdict import Verdict
from koopdict.formulas.syntax import NUMPY
from koopdict.numerics.least_squares import span
from koopdict.numerics.threads import cached_property

_MANY_RUNS = 20  # enough to show how their first readings are spread
_STEP_ERROR = 0.01  # of the change from row to row
_HEAVY = 1.25  # τ, or a ratio of two: less makes no difference to the choice of terms
_TRIAL_STEPS = 8  # of the maximiser, for each kind of smoothing
_SURE = 3  # standard deviations of the filter, within which it does not know a state
_TESTED_ROWS = 200  # at which a force's variance is looked at, beside each state's extremes
_NEGATIVE = 0.01  # of a force's mean variance: what it may lose as the filter's states settle
_SHORTER_STEPS = 0.5 ** np.arange(10)  # shares of a step that would make a variance negative


class Tails(NamedTuple):
    """What an earlier fit has shown of the innovations' tails."""

    weights: np.ndarray  # (sensors,) τ, which is 1 for a Gaussian
    variances: np.ndarray  # (samples, sensors) S₀


@dataclass(frozen=True, kw_only=True)
class ForceLikelihood(Likelihood):
    """The measurements, with what is believed of the state before each run."""

    prior: np.ndarray  # (moments,)
    tolerance: np.ndarray  # (moments,) of a step
    changes: np.ndarray  # (sensors,) mean squared changes from row to row
    given_starts: Sequence[str]  # the states whose start a law gives
    forced: Sequence[str]  # the states on which a force may act directly
    start_variances: Mapping[str, float]  # guesses at those in the prior that are fitted
    smoothing: Smoothing = field(default_factory=Smoothing)
    tails: Tails | None = None  # None: the innovations are taken for Gaussian

    resolution = 0.1

    @classmethod
    def of(
        cls, model: Equations, data: Measurements, sizes: Mapping[str, float]
    ) -> ForceLikelihood:
        """A run begins as the runs' first readings are spread; with few runs, as all readings are.

        `sizes` are those of a law's hidden states. Many runs also show how their first velocities
        are spread, which is then fitted: in short runs, a wrong guess at it would bend the drift.
        """
        speeds = velocity_sizes(model, data)
        sizes = {**sizes, **speeds}
        n_measured = len(model.measured)
        unmeasured = np.array([sizes[name] for name in model.states[n_measured:]])
        changes = _mean_squared_changes(data)
        firsts = data.values[data.edges[:-1]]
        has_many_runs = np.isfinite(firsts).sum(0).min() > _MANY_RUNS
        sample = firsts if has_many_runs else data.values
        start_variances = {
            moments.start_variance_name(name): speed**2
            for name, speed in speeds.items()
            if has_many_runs and name not in model.law.starts
        }
        means = np.r_[np.nanmean(sample, axis=0)[:n_measured], np.zeros(len(unmeasured))]
        variances = np.r_[(np.nanvar(sample, axis=0) + 1e-6 * changes)[:n_measured], unmeasured**2]
        steps = np.r_[np.sqrt(changes[:n_measured]), 0.1 * unmeasured]
        upper = np.triu_indices(len(means))
        kinds = {name: model.interpolation.get(name, "linear") for name in model.inputs}
        return cls(
            data=data,
            inputs=Inputs(data.times, data.inputs, data.runs, kinds),
            prior=np.r_[means, np.diag(variances)[upper]],
            tolerance=_STEP_ERROR * np.r_[steps, np.outer(steps, steps)[upper]],
            changes=changes,
            given_starts=list(model.law.starts),
            forced=model.driven,
            start_variances=start_variances,
        )

    def fit(
        self, ode: ODE, values: Mapping[str, float], starts: np.ndarray | None = None
    ) -> ForceFit:
        """The sensors' and the prior's unknowns join in. Then the probes do, since they move P."""
        sensors = Sensors.of(ode, self.data, self.changes, self.forced, self.smoothing)
        of_the_prior = dict.fromkeys(self.start_variances, (0.0, math.inf))
        ode = replace(ode, unknown=ode.unknown | sensors.bounds | of_the_prior)
        ode = ode.with_probes_as_unknowns()
        known = {name: value for name, value in ode.known.items() if name not in ode.unknown}
        ode = replace(ode, known=known)
        values = {**sensors.guesses, **self.start_variances, **values}
        point = np.array([values.get(name, 0.0) for name in ode.unknown])
        moment_filter = moments.MomentFilter(
            ode, sensors.readings, sensors.variances, self.given_starts
        )
        return ForceFit(self, ode, point, sensors=sensors, moment_filter=moment_filter)

    @cached_property
    def seen(self) -> np.ndarray:
        """A run's first row only tells where it begins."""
        marks = np.isfinite(self.data.values)
        marks[self.data.edges[:-1]] = False
        return marks

    @cached_property
    def record(self) -> moments.Record:
        return moments.Record(self.data.edges, rows_for_the_filter(self.data), self.prior)


def _mean_squared_changes(data: Measurements) -> np.ndarray:
    within_runs = np.delete(np.diff(data.values, axis=0), data.edges[1:-1] - 1, axis=0)
    if not np.isfinite(within_runs).any(0).all():  # a sensor is never read twice in a row
        return data.spread**2
    return np.fmax(np.nanmean(np.square(within_runs), axis=0), (1e-6 * data.spread) ** 2)


def _are_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.sqrt(np.nanmean(np.log(one / other) ** 2)) < math.log(_HEAVY))


def _inflation(linear: Linearised, is_new: np.ndarray | bool = True) -> float:
    """Give the factor by which the marked unknowns gain more by chance than they should.

    It is the mean square of the errors that are left, weighted by the leverage that those unknowns
    add. That is above 1 where wild spells fall on the rows that tell the most.
    """

    def leverages(marks: np.ndarray | bool) -> np.ndarray:
        to_unknowns = span(linear.triangle[:, :-1] * marks)[1]
        return np.square(to_unknowns.T @ linear.table[:-1]).sum(0)

    added = leverages(True) - leverages(np.logical_not(is_new))
    return max(float(added @ linear.remainder()[0] ** 2 / max(added.sum(), 1)), 1)


@dataclass(frozen=True, kw_only=True)
class ForceFit(Fit):
    """A point under that likelihood. It holds no starts."""

    likelihood: ForceLikelihood = field(kw_only=False)
    sensors: Sensors
    moment_filter: moments.MomentFilter

    def under(self, **changes: Any) -> Self:
        """What was learned of the tails holds only for the same readings."""
        forgotten = {"tails": None} if "data" in changes else {}
        return super().under(**forgotten | changes)

    def _filter(self, with_sensitivities: bool) -> tuple[moments.Filtered, int]:
        likelihood = self.likelihood
        timeline = likelihood.inputs.timeline(self.ode.lags(self.constants))
        budget = 12 * len(timeline.times) + 5000
        budget = min(budget, likelihood.most_steps or budget)
        values, record = self.point.tolist(), likelihood.record
        return self.moment_filter.run(
            values, timeline, record, likelihood.tolerance, budget, with_sensitivities
        )

    @cached_property
    def _pass(self) -> tuple[moments.Filtered, int]:
        return self._filter(with_sensitivities=False)

    @property
    def steps(self) -> int:
        return self._pass[1]

    @property
    def states(self) -> np.ndarray:
        return self._pass[0].moments[:, : len(self.ode.states)]

    @property
    def state_deviations(self) -> np.ndarray:
        """(samples, states): the filter's doubt about those."""
        n_states = len(self.ode.states)
        rows, columns = np.triu_indices(n_states)
        covariances = self._pass[0].moments[:, n_states:]
        return np.sqrt(covariances[:, rows == columns].clip(0))

    @property
    def predictions(self) -> np.ndarray:
        return self._pass[0].outputs[:, : len(self.data.names)]

    @property
    def variances(self) -> np.ndarray:
        """(samples, sensors) of the innovations."""
        return self._pass[0].outputs[:, len(self.data.names) :]

    @property
    def unaided_residuals(self) -> np.ndarray:
        return self.data.readings - self.predictions

    @cached_property
    def innovations(self) -> np.ndarray:
        """(samples, sensors), over their deviations; NaN for readings that do not count."""
        scaled = self.unaided_residuals / np.sqrt(self.variances)
        return np.where(self.likelihood.seen, scaled, np.nan)

    @property
    def _tails(self) -> Tails:
        return self.likelihood.tails or Tails(np.ones(len(self.data.names)), self.variances)

    def _deviance_under(self, tails: Tails | None) -> float:
        by_reading = self.innovations**2 + np.log(self.variances)
        if tails:
            of_the_means = self.unaided_residuals**2 / tails.variances
            by_reading = (by_reading + (tails.weights - 1) * of_the_means) / tails.weights
        deviance = float(by_reading.sum(where=self.likelihood.seen))
        return deviance if math.isfinite(deviance) else math.inf

    @cached_property
    def deviance(self) -> float:
        return self._deviance_under(self.likelihood.tails)

    @property
    def full_deviance(self) -> float:
        return self._deviance_under(None) + LOG_2_PI * self.likelihood.n_values

    @cached_property
    def _units(self) -> np.ndarray:
        """(samples, channels) deviations of e, and of e² − S."""
        weights, earlier = self._tails
        precisions = (1 / self.variances + (weights - 1) / earlier) / weights
        return np.hstack([precisions**-0.5, np.sqrt(2 * weights) * self.variances])

    @cached_property
    def errors(self) -> np.ndarray:
        residuals = np.where(self.likelihood.seen, self.unaided_residuals, np.nan)
        errors = np.hstack([residuals, residuals**2 - self.variances]) / self._units
        return np.nan_to_num(errors, posinf=0, neginf=0)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(2 * len(self.data.names))

    def sensitivities(self) -> np.ndarray:
        of_outputs = self._filter(with_sensitivities=True)[0].sensitivities
        of_outputs *= np.where(np.tile(self.likelihood.seen, 2), 1 / self._units, 0)
        return np.nan_to_num(of_outputs, copy=False, posinf=0, neginf=0)

    def linearised_for_choice(self) -> tuple[Linearised, float | None]:
        linear = self.linearised()
        return linear, _inflation(linear)

    def inflation(self, names: Collection[str]) -> float:
        """Give how many errors count as one, in the evidence for these unknowns."""
        return _inflation(self.linearised(), np.array([name in names for name in self.names]))

    def freedom(self, n_determined: int) -> float:
        return math.inf  # the noise's level is among the unknowns

    def dispersion(self, steps: np.ndarray, linear: Linearised) -> np.ndarray:
        """This is the sandwich estimate, which allows for heavy tails."""
        table = linear.table.reshape(len(linear.table), -1, 2, len(self.data.names))
        scores = (table[:-1] * table[-1]).sum(2).reshape(len(table) - 1, -1)  # by reading
        root: Any = np.linalg.qr((steps @ scores).T, mode="r")
        return np.pad(root, [(0, len(steps) - len(root)), (0, 0)]).T

    # Learning the tails and the sensors.

    def calibrated(self) -> ForceFit:
        """Allow for heavy tails, and for readings that are smoother than a perfect sensor's."""
        if self.deviance == math.inf:
            return self
        return self._with_its_tails()._with_likeliest_smoothing()

    def _with_its_tails(self) -> ForceFit:
        weights = (np.nanvar(self.innovations**2, axis=0) / 2).clip(1)
        earlier = self._tails
        is_known = _are_alike(weights, earlier.weights)
        if is_known and _are_alike(self.variances, earlier.variances):
            return self
        is_gaussian = _are_alike(weights, np.ones(len(weights)))
        return maximise(self.under(tails=None if is_gaussian else Tails(weights, self.variances)))

    def _with_likeliest_smoothing(self) -> ForceFit:
        """Try blur, memory and both. Each must gain more than chance would, for each sensor."""
        if self.data.longest <= 2:
            return self
        price: float = CHANCE * len(self.data.names)
        may_blur = not set(self.likelihood.forced).isdisjoint(self.data.names)
        both = self._refitted(Smoothing(blur=may_blur, memory=True))
        is_plain = not any(self.likelihood.smoothing)
        if is_plain and both.deviance > self.deviance - price:
            return self
        price *= both.inflation(both.sensors.bounds)
        fewer = [Smoothing()]
        if may_blur:
            fewer += [Smoothing(blur=True), Smoothing(memory=True)]
        options = [
            fit
            for fit in [*map(self._refitted, fewer), both]
            if fit.is_admissible and fit.memories.max() < LONGEST_MEMORY
        ]
        return min(
            options,
            key=lambda fit: fit.deviance + price * sum(fit.likelihood.smoothing),
            default=self,
        )

    def _refitted(self, smoothing: Smoothing) -> ForceFit:
        if smoothing == self.likelihood.smoothing:
            return self
        unknown = {x: ends for x, ends in self.ode.unknown.items() if x not in self.sensors.bounds}
        likelihood = replace(self.likelihood, smoothing=smoothing)
        fit = likelihood.fit(replace(self.ode, unknown=unknown), self.constants)
        fit = replace(fit, point=fit.point.clip(*fit.bounds), geometric=self.geometric)
        return maximise(fit, _TRIAL_STEPS)

    def is_like(self, other: Likelihood) -> bool:
        if not isinstance(other, ForceLikelihood):
            return False
        return other.smoothing == self.likelihood.smoothing and other.tails is self.likelihood.tails

    # Keeping the force's variance above 0. The sensors' noise could hide that it is not.

    @property
    def is_admissible(self) -> bool:
        return self._least_variance(self.point) > -_NEGATIVE

    def moved_to(self, point: np.ndarray) -> Self:
        """The force's part of a step is cut short where a variance would fall below 0."""
        moved = super().moved_to(point)
        in_the_force = {name for each in self.ode.covariance.values() for name in each.names}
        of_the_force = np.where(
            [x in in_the_force for x in self.names], moved.point - self.point, 0
        )
        if not of_the_force.any():
            return moved
        floor = min(self._least_variance(self.point), 0) - 1e-9  # a singular σσᵀ rounds about 0
        for share in _SHORTER_STEPS:
            point = moved.point - (1 - share) * of_the_force
            if self._least_variance(point) >= floor:
                return replace(self, point=point)
        return replace(self, point=moved.point - of_the_force)

    @cached_property
    def _visited(self) -> dict[str, np.ndarray]:
        """The variables at some rows, with each state in the range that it has surely reached."""
        doubts = _SURE * self.state_deviations
        states = self.states.clip((self.states + doubts).min(0), (self.states - doubts).max(0))
        thinned = np.arange(0, len(states), len(states) // _TESTED_ROWS + 1)
        rows = np.r_[thinned, states.argmin(0), states.argmax(0)]
        variables = self.variables | dict(zip(self.ode.states, states.T))
        return {name: values[rows] for name, values in variables.items()}

    def _least_variance(self, point: np.ndarray) -> float:
        """Give the lowest eigenvalue of a point's σσᵀ there, in units of the mean variances."""
        values = self.ode.constants(point.tolist()) | self._visited
        n_states = len(self.ode.states)
        matrices = np.zeros((len(self._visited[self.ode.time]), n_states, n_states))
        for (i, j), formula in self.ode.covariance.items():
            matrices[:, i, j] = formula.evaluate(values, NUMPY)
        if not np.isfinite(matrices).all():
            return -math.inf
        units = np.sqrt(np.abs(matrices).mean(0).diagonal()) + 1e-300
        scaled = (matrices / units[:, None] / units).clip(-1e9, 1e9)
        return float(np.linalg.eigvalsh(scaled).min())

    # What it says of the sensors and the force.

    @property
    def memories(self) -> np.ndarray:
        """(sensors,) shares of the last reading that each keeps."""
        names = map(memory_name, self.data.names)
        return np.array([self.constants[x] if x in self.ode.unknown else 0.0 for x in names])

    def noise_variances(self, states: np.ndarray) -> np.ndarray:
        """Give the sensors' (samples, sensors) variances at some states; below 0 under blur."""
        names = [
            moments.told(what, j).value for j in range(len(self.data.names)) for what in moments.ROW
        ]
        values = self.constants | self.variables | dict(zip(self.ode.states, states.T))
        values |= dict(zip(names, self.likelihood.record.rows.T))
        columns = [each.evaluate(values, NUMPY) for each in self.sensors.variances]
        return np.column_stack(np.broadcast_arrays(self.data.times, *columns)[1:])

    @cached_property
    def mean_noise(self) -> np.ndarray:
        """(sensors,) means of those variances along the data."""
        return self.noise_variances(self.states).mean(0)

    @property
    def share_of_the_force(self) -> float:
        """The most that the force makes up of a sensor's variance of prediction."""
        return float(np.max(1 - self.mean_noise / np.median(self.variances, axis=0)))

    @cached_property
    def verdict(self) -> Verdict:
        """The misfit is that of one step ahead, and what the force adds to it is allowed for."""
        seen, noise = self.likelihood.seen, self.mean_noise.clip(0)
        return Verdict(
            names=self.data.names,
            noise=np.sqrt(noise),
            misfit=np.sqrt(np.square(self.unaided_residuals).mean(0, where=seen)),
            spread=self.data.spread,
            count=int(seen.sum(0).min()),
            allowance=np.sqrt((self.variances.mean(0, where=seen) - noise).clip(0)),
        )
