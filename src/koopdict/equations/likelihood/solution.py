"""The likelihood of the measurements as an ODE's solution plus the sensors' noise.

A fit under it has its deviance from `filter_fit`. Here it learns how it stands to the measurements:
its misfit and its noise, and whether it has strayed or needs the filter's help.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.signals import START
from koopdict.equations.likelihood import calibration, drift, kalman, noise
from koopdict.equations.likelihood.drift import DriftScan
from koopdict.equations.likelihood.filter_fit import FilterFit
from koopdict.equations.likelihood.fit import Likelihood
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.noise_kinds import Counts, Gaussian, Noise
from koopdict.equations.likelihood.readout import channel_of
from koopdict.equations.likelihood.reweighting import reweighted
from koopdict.equations.verdict import ABOVE_THE_NOISE, PRECISION, Verdict
from koopdict.formulas.calculus import ZERO
from koopdict.numerics.threads import cached_property

_CHAOTIC = 7.0  # single shooting is hard once errors grow e⁷-fold along a run
_CLOSE = 0.03  # of a sensor's spread: a misfit within which the likelihood is nearly quadratic
_FIRM_GAIN, _GENTLE_GAIN = 0.3, 0.03  # the one keeps any solution on track, the other few


class Correction(NamedTuple):
    """A state that a sensor shows, or whose integral it shows if that `is_velocity`."""

    state: int
    sensor: int
    is_velocity: bool = False


@dataclass(frozen=True, kw_only=True)
class SolutionLikelihood(Likelihood):
    """The measurements, with what is known of their noise."""

    variances: np.ndarray  # (samples, sensors) of the noise, up to a factor for each sensor
    levels: np.ndarray  # (sensors,): those with one number share that factor; −1 where it is 1
    scales: np.ndarray  # (states,)
    corrections: list[Correction]  # the other states get no process noise
    n_unknown_starts: int  # in each run
    kinds: tuple[Noise, ...]  # by sensor
    loosest: float = 1e-4  # of a state's scale: the error of a step, however noisy the data
    farthest: float = 0.5  # of a sensor's spread: a solution that misses by more has strayed

    has_pliant_runs = False  # whether each run follows its readings as far as their weights ask

    def fit(self, ode: ODE, values: Mapping[str, float], starts: np.ndarray | None) -> SolutionFit:
        assert starts is not None
        return SolutionFit(self, ode, np.append([values[name] for name in ode.unknown], starts))

    @property
    def can_anneal(self) -> bool:
        return bool(self.corrections)

    @property
    def start_scales(self) -> np.ndarray:
        return self.scales

    @property
    def is_floored(self) -> np.ndarray:
        """Marks the (samples, sensors) readings that are given more noise than they may have."""
        return np.zeros_like(self.seen)

    @cached_property
    def share(self) -> float:
        """The share of the readings that is left once the runs' starts are fitted."""
        return max(1 - len(self.data.runs) * self.n_unknown_starts / self.seen.sum(), 1e-3)

    @cached_property
    def counts(self) -> np.ndarray:
        """(sensors,) numbers of readings, less what the runs' starts use up."""
        return self.share * self.seen.sum(0).clip(1e-9)

    @property
    def n_values(self) -> float:
        return self.counts.sum()

    @cached_property
    def exact_kinds(self) -> dict[int, Noise]:
        """Those that are not Gaussian, by sensor. Under process noise their variance must do."""
        others = {j: kind for j, kind in enumerate(self.kinds) if not isinstance(kind, Gaussian)}
        return {} if self.gain else others

    @cached_property
    def floors(self) -> np.ndarray:
        """(sensors,) mean squares that are added to a fit's, so that less misfit earns little."""
        least = np.maximum(PRECISION * self.data.spread, self.discrepancy)
        floors = least**2 * (1 / self.variances).mean(0)
        for sensor in self.exact_kinds:  # whose small readings are meant to count
            floors[sensor] = least[sensor] ** 2 / self.variances[:, sensor].max()
        return floors

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """Give the (sensors,) levels of the noise that go with each sensor's mean square."""
        weights = (self.levels == self.levels[:, None]) * self.counts
        levels = np.where(self.levels < 0, self.share, weights @ squares / weights.sum(1))
        for sensor, kind in self.exact_kinds.items():
            levels[sensor] = max(levels[sensor], self.share * kind.least_level)
        return levels

    @cached_property
    def record(self) -> kalman.Record:
        data = self.data
        values = data.values if self.gain else data.values_and_limits  # a limit corrects nothing
        return kalman.Record(data.edges, values, self.variances, self._process(), self.scales)

    def _process(self) -> np.ndarray:
        """Give the (samples, states) variances of the process noise; no rows if there is none."""
        data = self.data
        if not self.gain:
            return np.zeros((0, len(self.scales)))
        process = np.zeros((len(data.times), len(self.scales)))
        for state, sensor, is_velocity in self.corrections:
            if is_velocity:  # so much gives it its position's bandwidth
                unit = self.gain / data.spacing
            else:
                unit = self.scales[state] / data.spread[sensor]
            process[:, state] = (self.gain * unit) ** 2 * self.variances[:, sensor]
        is_replicate = np.diff(data.times) == 0
        process[1:][is_replicate] = 0
        return process

    @cached_property
    def tolerance(self) -> np.ndarray:
        """(states,) for a step, so that a run's errors stay well below the noise."""
        relative_noise = np.min(np.sqrt(self.variances.min(0)) / self.data.spread)
        for_a_step = 0.3 * relative_noise / math.sqrt(self.data.longest)
        return self.scales * np.clip(for_a_step, 1e-10, self.loosest)


@dataclass(frozen=True)
class SolutionFit(FilterFit):
    """A point under that likelihood. Its channels are the sensors."""

    @cached_property
    def residuals(self) -> np.ndarray:
        """(samples, sensors) errors in the sensors' units, as the noise alone would give them.

        Outliers have theirs too.
        """
        data, likelihood = self.data, self.likelihood
        of_outliers = (data.readings - self.predictions) / np.sqrt(self.filtered.variances)
        for sensor, kind in likelihood.exact_kinds.items():
            rows, channel = channel_of(data, data.readings[:, sensor], self.predictions[:, sensor])
            of_outliers[rows, sensor] = kind.residuals(channel)[0]
        scaled = np.where(likelihood.seen, self._readout.errors, of_outliers)
        return scaled * np.sqrt(likelihood.variances)

    @cached_property
    def misfit(self) -> np.ndarray:
        """(sensors,) root mean squares of the residuals that count."""
        squares = np.square(self.residuals).sum(0, where=self.likelihood.seen)
        return np.sqrt(squares / self.likelihood.counts)

    @cached_property
    def noise(self) -> np.ndarray:
        """(sensors,) root mean squares of the part of the residuals that changes fast."""
        likelihood, data = self.likelihood, self.data
        if likelihood.exact_kinds:
            data = replace(data, readings=self._independent_readings())
        levels = noise.noise_levels(data, self.residuals, np.sqrt(likelihood.variances))
        if (is_relative := data.has_noise("relative")).any():  # which it need not be in truth
            if_constant = noise.noise_levels(data, self.residuals, np.ones(data.values.shape))
            levels = np.where(is_relative, np.maximum(levels, if_constant), levels)
        stated = np.sqrt(likelihood.variances.mean(0, where=likelihood.seen))
        return np.where(likelihood.levels < 0, stated, np.minimum(levels, 2 * self.misfit))

    def _independent_readings(self) -> np.ndarray:
        readings = self.data.readings.copy()
        for sensor, kind in self.likelihood.exact_kinds.items():
            rows, channel = channel_of(self.data, readings[:, sensor], readings[:, sensor])
            readings[rows, sensor] = kind.independent(channel.readings, channel.is_first)
        return readings

    @property
    def least_gain(self) -> float:
        growth = self.filtered.growth
        return float(np.max(growth * (growth > _CHAOTIC) / np.diff(self.data.edges)))

    @property
    def is_close(self) -> bool:
        return bool(np.all(self.misfit < _CLOSE * self.data.spread))

    @property
    def has_strayed(self) -> bool:
        of_the_noise = ABOVE_THE_NOISE * noise.first_levels(self.data)
        allowed = np.maximum(self.likelihood.farthest * self.data.spread, of_the_noise)
        is_near = self.misfit < allowed
        for sensor, kind in self.likelihood.exact_kinds.items():  # plainly, or in its own terms
            readings = self.data.values[:, sensor]
            rows, flat = channel_of(
                self.data, readings, np.full(len(readings), np.nanmean(readings))
            )
            spread = np.linalg.norm(kind.residuals(flat)[0])
            misfit = np.linalg.norm(self._readout.errors[rows, sensor])
            plain = np.sqrt(np.square(flat.readings - self.predictions[rows, sensor]).mean())
            is_near[sensor] = plain < allowed[sensor] or misfit < self.likelihood.farthest * spread
        return not is_near.all()

    @cached_property
    def gently_guided(self) -> SolutionFit:
        """The same constants, with corrections so gentle that a tenth of a run is predicted."""
        ode = replace(self.ode, known=self.constants, unknown={})
        firm = SolutionFit(self.likelihood, ode, self.starts.ravel()).under(gain=_FIRM_GAIN)
        gain = max(firm.least_gain, min(10 / self.data.longest, _GENTLE_GAIN))
        gentle = firm.under(gain=gain)
        is_exact = np.all(gentle.misfit < PRECISION * self.data.spread)
        if not is_exact and np.any(gentle.mean_squares > ABOVE_THE_NOISE):
            gentle = maximise(gentle, steps=3)
        return gentle if gentle.deviance < math.inf else firm

    @property
    def unaided(self) -> SolutionFit:
        """Process noise that keeps a solution on track would flatter it."""
        return self if self.is_unaided else self.gently_guided

    @property
    def unaided_residuals(self) -> np.ndarray:
        fit = self.unaided
        return self.data.readings - fit.predictions if fit.likelihood.exact_kinds else fit.residuals

    @cached_property
    def verdict(self) -> Verdict:
        return self.verdict_beside(self if self.deviance == math.inf else self.unaided)

    @property
    def sensors_by_column(self) -> Sequence[np.ndarray]:
        """For each of the verdict's names, the sensors that read it."""
        return np.split(np.arange(len(self.data.names)), len(self.verdict.names))

    def verdict_beside(self, other: SolutionFit) -> Verdict:
        """Give the verdict by the worse of this fit and one with the same constants."""
        data = self.data
        if self.deviance == math.inf:
            assumed = np.sqrt(self.likelihood.variances.mean(0))
            lost = np.full(len(data.names), np.inf)
            return Verdict(data.names, assumed, lost, data.spread, len(data.times))
        return Verdict(
            names=data.names,
            noise=np.maximum(self.noise, other.noise if other.deviance < math.inf else 0),
            misfit=np.maximum(self.misfit, other.misfit),
            spread=data.spread,
            count=int(self.likelihood.seen.sum(0).min()),
        )

    def calibrated(self) -> Any:
        fit = calibration.with_lowest_gain(self)
        fit = calibration.with_likeliest_inputs(fit)
        return reweighted(fit)

    def refitted(self) -> Self:
        """Give the maximum after a change of the noise."""
        return maximise(self, steps=8)

    def integrated_closely(self) -> Self:
        """The scales of the states that are not measured were a guess, and now they are known."""
        guessed = self.likelihood.scales
        reached = np.maximum(np.abs(self.states).max(0), guessed / 100)
        is_measured = np.isin(self.ode.states, self.data.names)
        scales = np.where(is_measured, guessed, reached)
        return self.under(scales=scales, loosest=1e-5, most_steps=None)

    def integrated_loosely(self) -> Self:
        return self.under(loosest=1e-3)

    def weighs_like(self, other: Likelihood) -> bool:
        """Tell whether another likelihood has the same kinds and shapes of noise."""
        assert isinstance(other, SolutionLikelihood)
        mine = self.likelihood
        has_same_kinds = all(
            type(one) is type(another)
            or (isinstance(one, Gaussian) and isinstance(another, Gaussian))
            for one, another in zip(mine.kinds, other.kinds)
        )
        return has_same_kinds and bool(np.log(mine.variances / other.variances).std(0).max() < 0.3)

    def is_like(self, other: Likelihood) -> bool:
        assert isinstance(other, SolutionLikelihood)
        mine = self.likelihood
        changes = np.log(mine.variances / other.variances)
        # The sensors' levels are fitted, but their ratios still steer the corrections.
        has_same_ratios = not mine.gain or np.ptp(changes.mean(0)) < 1
        return bool(
            self.weighs_like(other)
            and has_same_ratios
            and np.array_equal(mine.seen, other.seen)
            and mine.inputs.kinds == other.inputs.kinds
            and other.gain / 2 <= mine.gain <= 2 * other.gain
        )

    @property
    def correlation_time(self) -> float:
        """How many of the errors count as one."""
        return noise.correlation_time(np.where(self.likelihood.seen, self.sensor_errors, np.nan))

    def freedom(self, n_determined: int) -> float:
        if (self.likelihood.levels < 0).all():
            return math.inf
        return max(self.likelihood.n_values - n_determined, 1)

    @cached_property
    def _drifts(self) -> dict[int, DriftScan]:
        """A stated noise is taken at its word.

        Beside limits, the readings that are left lie to one side, which would pass for a drift. The
        sensitivities of counts depend on their errors, so a regression on them would cheat.
        """
        if self.likelihood.gain or self.deviance == math.inf:
            return {}
        are_counts = [isinstance(kind, Counts) for kind in self.likelihood.kinds]
        is_exempt = ~self.data.has_noise("auto") | self.data.limit_sides.any(0) | are_counts
        return drift.evident_in(self, np.flatnonzero(~is_exempt).tolist())

    @property
    def drifts(self) -> dict[int, DriftScan]:
        """By sensor, for those whose errors drift smoothly."""
        return self._drifts

    def dispersion(self, steps: np.ndarray, linear: Linearised) -> np.ndarray:
        if not (self.drifts and len(steps)):
            return math.sqrt(self.correlation_time) * np.eye(len(steps))
        weights = (steps @ linear.table[:-1]).reshape(len(steps), *self.errors.shape)
        return drift.dispersion(self.drifts, weights)

    def idealised(self) -> Self:
        """At a fixed gain a hidden state's scale seems to show, except along an exact solution."""
        has_hidden = len(self.ode.states) > len(self.data.names)
        if not (self.likelihood.gain and has_hidden):
            return self
        exact = self.under(gain=0.0)
        if exact.deviance == math.inf:
            return self
        return self.under(data=replace(self.data, readings=self.data.readings - exact.residuals))

    def resampled(
        self, samples: Sequence[np.ndarray], parts: int, starts: np.ndarray | None = None
    ) -> SolutionFit:
        """Keep some consecutive `samples` of each run, and split each gap into `parts`.

        The data's `given` then holds the old rows. By default the runs start where they were.
        """
        likelihood, ode = self.likelihood, self.ode
        between = [_times_between(self.data.times[rows], parts) for rows in samples]
        data = replace(self.data, given=None).at(samples, between)
        assert data.given is not None
        inputs = replace(likelihood.inputs, times=data.times, values=data.inputs, runs=data.runs)
        variances = likelihood.variances[np.maximum.accumulate(data.given)]

        firsts = [rows[0] for rows in samples]
        if starts is None and np.array_equal(firsts, self.data.edges[:-1]):
            starts = self.starts
        elif START in ode.signals:  # the law's own start must not replace these
            jumps = [[each.replaced({START: ZERO}) for each in sums] for sums in ode.jumps]
            ode = replace(ode, jumps=jumps)
        if starts is None:
            starts = self.smoothed()[firsts]
        changed = replace(likelihood, data=data, inputs=inputs, variances=variances)
        return replace(changed, most_steps=None).fit(ode, self.constants, starts)


def _times_between(times: np.ndarray, parts: int) -> np.ndarray:
    gaps = np.diff(times)
    inner = times[:-1, None] + gaps[:, None] * (np.arange(1, parts) / parts)
    return inner[gaps > 0].ravel()
