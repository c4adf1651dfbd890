"""The likelihood of the measurements under an ODE, and its maximum for given terms.

With each state's noise level at its best value, −2 ln L = Σ_states N ln mean(e² / S) + Σ ln S, for
the Kalman filter's innovations e and their variances S (Schweppe, 1965). The unknowns are the
coefficients, the parameters and each run's start.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.ndimage import median_filter

from koopdict.dictionaries import Terms
from koopdict.equations.integration.runge_kutta import Work
from koopdict.equations.integration.signals import Timeline, interpolate
from koopdict.equations.integration.tape import Tape
from koopdict.equations.model import Equations
from koopdict.equations.refinement.guesses import arguments
from koopdict.equations.refinement.kalman import Filtered, eliminate_starts, kalman_filter
from koopdict.equations.refinement.linearised import Linearised
from koopdict.equations.refinement.measurements import Measurements
from koopdict.equations.refinement.noise import PRECISION
from koopdict.formulas.syntax import NUMPY

PULLS = 3 * 10.0 ** -np.arange(8)
_CHAOTIC = 7.0  # a free solution is hard to fit once errors grow e⁷-fold along it
_ROUNDING = 1e-18  # of a sum of squares
_FIRST_DAMPING, _MOST_DAMPING = 1e-8, 100.0  # after a failed step
_SETTLED = 0.02  # in −2 ln L


@dataclass(frozen=True)
class Estimate:
    """Values for all the unknowns."""

    support: np.ndarray  # (terms, equations)
    coefficients: np.ndarray  # (terms, equations)
    parameters: np.ndarray  # (parameters,) in the data's units
    starts: np.ndarray  # (runs, all states)


@dataclass(frozen=True)
class Fit:
    """An estimate under a likelihood."""

    likelihood: Likelihood
    estimate: Estimate
    filtered: Filtered
    steps: int = 0  # that the integrator took

    @cached_property
    def mean_squares(self) -> np.ndarray:
        """(measured states,) of the scaled innovations."""
        own = self.likelihood
        return np.square(self.filtered.innovations).sum(0) / own.counts + own.least_squares

    @cached_property
    def deviance(self) -> float:
        """−2 ln L, up to a constant. Infinite where there is no solution."""
        own = self.likelihood
        logs = np.log(self.filtered.variances[own.seen]).sum() * own.share
        total = own.share * own.counts @ np.log(self.mean_squares) + logs
        return float(total) if math.isfinite(total) else math.inf

    @cached_property
    def residuals(self) -> np.ndarray:
        """(samples, measured states) innovations, shrunk to what the noise alone would give."""
        own = self.likelihood
        shrunk = self.filtered.innovations * np.sqrt(own.variances)
        left_out = own.data.readings - self.filtered.states[:, : shrunk.shape[1]]
        return np.where(
            own.seen, shrunk, left_out * np.sqrt(own.variances / self.filtered.variances)
        )

    @cached_property
    def misfit(self) -> np.ndarray:
        """(measured states,) root mean squares of the residuals that count."""
        own = self.likelihood
        return np.sqrt(
            np.square(self.residuals * own.seen, where=own.seen, out=np.zeros(own.seen.shape)).sum(
                0
            )
            / (own.counts * own.share)
        )

    @cached_property
    def equations(self) -> Equations:
        """The fit as a model, with a dictionary of its own."""
        model, terms = self.likelihood.model, copy.deepcopy(self.likelihood.terms)
        terms.assign(torch.from_numpy(self.estimate.parameters))
        hidden = np.median(self.filtered.states[:, len(model.states) - len(model.hidden) :], axis=0)
        return replace(
            model,
            dictionary=terms,
            coefficients=self.estimate.coefficients,
            usual_hidden=hidden.tolist(),
        )

    def without_slopes(self) -> Fit:
        """Drop the slopes, which take most of a fit's memory."""
        return replace(
            self, filtered=self.filtered._replace(slopes=self.filtered.slopes[:0].copy())
        )

    @property
    def is_released(self) -> bool:
        """Whether the solution is as free as chaos allows."""
        return self.likelihood.pull <= 2 * self.least_pull

    @property
    def least_pull(self) -> float:
        """The Lyapunov exponent per sample where that forbids a free solution, and else 0."""
        growth = self.filtered.growth
        return float(np.max(growth * (growth > _CHAOTIC) / np.diff(self.likelihood.data.edges)))


@dataclass(frozen=True)
class Likelihood:
    """The measurements, with all that is held fixed while equations are compared."""

    model: Equations  # its terms and its inputs' interpolation, but not its numbers
    data: Measurements
    variances: np.ndarray  # (samples, measured states) of the noise, up to a factor for each state
    scales: np.ndarray  # (all states,)
    pull: float = 0.0  # the process noise over the noise, and so about the filter's gain
    most_steps: int = 0  # of the integrator in one pass; 0: as many as any data could need
    tolerated: np.ndarray | float = 0.0  # (measured states,): less misfit than this earns little
    fixed: bool = False  # whether only the starts are unknown
    tapes: dict[bytes, Tape] = field(default_factory=dict)

    @cached_property
    def terms(self) -> Terms:
        assert isinstance(self.model.dictionary, Terms)
        return self.model.dictionary

    @cached_property
    def seen(self) -> np.ndarray:
        return np.isfinite(self.data.values)

    @cached_property
    def counts(self) -> np.ndarray:
        return self.seen.sum(0)

    @cached_property
    def share(self) -> float:
        """The share of the measurements that the runs' starts do not use up."""
        return max(1 - len(self.data.runs) * len(self.scales) / self.counts.sum(), 1e-3)

    @cached_property
    def least_squares(self) -> np.ndarray:
        return np.maximum(PRECISION * self.data.spread, self.tolerated) ** 2 * (
            1 / self.variances
        ).mean(0)

    @cached_property
    def dependence(self) -> np.ndarray:
        return self.terms.dependence()

    @cached_property
    def limits(self) -> np.ndarray:
        """(2, parameters); a delay is never negative."""
        limits = self.terms.limits.numpy().copy()
        limits[0, self._is_delay] = limits[0, self._is_delay].clip(0)
        return limits

    @cached_property
    def _is_delay(self) -> np.ndarray:
        lags = [place.name for place in self.terms.places if place.role == "delay"]
        return np.isin(self.terms.parameter_names, lags)

    def learned(self, support: np.ndarray) -> np.ndarray:
        """Give the indices of the parameters that move with these terms; delays come last."""
        used = (
            self.dependence[support.any(1)].any(0)
            & (self.limits[0] < self.limits[1])
            & (not self.fixed)
        )
        return np.r_[
            np.flatnonzero(used & self.terms.free.numpy()), np.flatnonzero(used & self._is_delay)
        ]

    def named(self, parameters: np.ndarray) -> dict[str, float]:
        return dict(zip(self.terms.parameter_names, parameters.tolist()))

    @cached_property
    def _curves(self) -> list[dict[str, Any]]:
        kinds, data = self.model.interpolation, self.data
        return [
            {
                name: interpolate(data.times[run], u, kinds.get(name, "linear"))
                for name, u in zip(self.model.inputs, data.inputs[run].T)
            }
            for run in data.runs
        ]

    @cached_property
    def _timelines(self) -> dict[tuple[Any, ...], Timeline]:
        return {}

    def _timeline(self, parameters: np.ndarray, later: float) -> Timeline:
        signals = tuple(
            (u, lag + later) for u, lag in self.model.signals(self.named(parameters)).values()
        )
        if not signals:
            return Timeline(
                self.data.times,
                np.arange(len(self.data.times)),
                np.zeros((len(self.data.times), 0, 1)),
            )
        if signals not in self._timelines:
            parts = []
            for run, curves in zip(self.data.runs, self._curves):
                own = Timeline.of(self.data.times[run], [(curves[u], lag) for u, lag in signals])
                parts.append(
                    own._replace(samples=np.where(own.samples < 0, -1, own.samples + run.start))
                )
            self._timelines.clear()
            self._timelines[signals] = Timeline(*map(np.concatenate, zip(*parts)))
        return self._timelines[signals]

    @cached_property
    def step(self) -> float:
        """The usual time between samples."""
        return float(np.median(np.abs(np.diff(self.data.times))))

    @cached_property
    def _process(self) -> np.ndarray:
        """(samples, all states) variances. A velocity's gives it its state's bandwidth."""
        model, variances = self.model, self.pull**2 * self.variances
        if not self.pull:
            return np.zeros((0, len(self.scales)))
        gaps = median_filter(np.abs(np.diff(self.data.times, prepend=self.data.times[0])), 9).clip(
            1e-3 * self.step
        )
        positions = variances[:, [model.measured.index(name) for name in model.second_order]]
        hidden = np.zeros((len(gaps), len(model.hidden)))
        return np.column_stack([variances, positions * (self.pull / gaps[:, None]) ** 2, hidden])

    @cached_property
    def _tolerance(self) -> np.ndarray:
        """(all states,) for a step, so that a run's errors stay well below the noise."""
        noise = np.min(np.sqrt(self.variances.min(0)) / self.data.spread)
        return self.scales * np.clip(0.3 * noise / math.sqrt(self.data.longest), 1e-10, 1e-4)

    def evaluate(
        self,
        estimate: Estimate,
        free: np.ndarray | None = None,
        history: bool = False,
        later: float = 0.0,
    ) -> Fit:
        """Run the filter; with slopes, if `free` marks (terms, equations). Inputs act `later`."""
        data, n, support = self.data, len(self.scales), estimate.support
        learned = self.learned(support) if free is not None else np.zeros(0, int)
        smooth, unknown = (
            learned[~self._is_delay[learned]],
            support & False if free is None else free,
        )
        key = support.tobytes() + unknown.tobytes() + smooth.tobytes()
        if key not in self.tapes:
            self.tapes[key] = Tape.of(self.model, support, unknown, smooth.tolist())
        timeline = self._timeline(estimate.parameters, later)
        tape = self.tapes[key].loaded(
            timeline.pieces.shape[1], estimate.parameters, estimate.coefficients[support]
        )
        columns, shape = 0 if free is None else int(free.sum()) + len(smooth) + n, data.values.shape
        steps = self.most_steps or 100 * len(timeline.times) + 100_000
        work = Work.of(tape, self._tolerance, 1e-12, steps, columns + n * bool(self.pull))
        shapes: tuple[Any, ...] = (
            (shape[0], n),
            shape,
            shape,
            (columns, *shape),
            len(data.runs),
            (shape[0] * history, 3, n, n),
        )
        out = Filtered(*map(np.zeros, shapes))
        problem = (
            data.edges,
            estimate.starts,
            data.values,
            self.variances,
            self._process,
            self.scales,
        )
        if not kalman_filter(tape, timeline, *problem, work, out) or self._is_singular(
            estimate, out.states
        ):
            out.innovations.fill(np.inf)
            out.variances.fill(1)
        return Fit(self, estimate, out, steps - int(work.counters[1]))

    def _is_singular(self, estimate: Estimate, states: np.ndarray) -> bool:
        """Tell whether the parameters put a pole or an undefined value among the states."""
        varying = np.flatnonzero(
            estimate.support.any(1) & self.dependence[:, ~self._is_delay].any(1)
        )
        if not len(varying):
            return False
        named, rounded = (
            self.named(estimate.parameters),
            states * (np.abs(states) > 1e-6 * self.scales),
        )
        values = arguments(self.model, self.data, rounded, named) | named
        with np.errstate(all="ignore"):
            return any(
                self.terms.has_pole(j, values, NUMPY)
                or np.isnan(self.terms.formulas[j].evaluate(values, NUMPY)).any()
                for j in varying.tolist()
            )

    def linearise(
        self, fit: Fit, mean_squares: np.ndarray | None = None, extra: Sequence[np.ndarray] = ()
    ) -> Linearised:
        """Scale a fit's slopes and innovations so that their squares add up as −2 ln L does."""
        n, estimate, (_, innovations, _, slopes, *_) = len(self.scales), fit.estimate, fit.filtered
        learned, delays = self.learned(estimate.support), []
        for index in learned[self._is_delay[learned]]:  # a held input has no slope to integrate
            nudged = estimate.parameters + 1e-2 * self.step * (
                np.arange(len(self._is_delay)) == index
            )
            moved = self.evaluate(replace(estimate, parameters=nudged)).filtered.innovations
            delays.append(
                np.nan_to_num((innovations - moved)[None] / (1e-2 * self.step), posinf=0, neginf=0)
            )
        table = np.concatenate(
            [
                slopes[-n:] * self.scales[:, None, None],
                slopes[:-n],
                *delays,
                *(each[None] for each in extra),
                innovations[None],
            ]
        )
        table *= np.sqrt(self.share / (fit.mean_squares if mean_squares is None else mean_squares))
        table = np.nan_to_num(table.reshape(len(table), -1).clip(-1e100, 1e100), copy=False)
        factors = np.zeros((len(self.data.runs), n, len(table)))
        eliminate_starts(table, self.data.edges * innovations.shape[1], factors)
        # Where a start does all that an unknown could, only rounding is left of its slope.
        absorbed = np.square(factors[..., n:-1]).sum((0, 1))
        table[n:-1][np.einsum("ij,ij->i", table[n:-1], table[n:-1]) < _ROUNDING * absorbed] = 0
        return Linearised(table[n:], factors)

    def maximise(self, estimate: Estimate, steps: int = 30, useless: float = math.inf) -> Fit:
        """Take Levenberg–Marquardt steps, but give up if the deviance will stay above `useless`."""
        free = estimate.support & (not self.fixed)
        fit, damping = self.evaluate(estimate, free), 1e-13
        for number in range(steps if fit.deviance < math.inf else 0):
            linear = self.linearise(fit)
            left = np.square(linear.triangle[-1, -1]) / (self.share * self.counts.sum())
            hope = -self.share * self.counts.sum() * math.log(max(left, 1e-300))
            promised = (
                np.square(linear.triangle[:-1, -1]).sum() + np.square(linear.factors[..., -1]).sum()
            )
            if promised < _SETTLED or (number and fit.deviance - 2 * max(hope, promised) > useless):
                break
            movable = self._movable(fit.estimate, linear)
            while True:
                trial = self.moved(
                    fit.estimate, linear, linear.step(damping, movable), free, damping
                )
                if (better := self.evaluate(trial, free)).deviance < fit.deviance:
                    break
                damping = max(30 * damping, _FIRST_DAMPING)
                # The slopes hold the gain fixed, so a small promise may be an empty one.
                if damping > _MOST_DAMPING or promised < 100 * _SETTLED:
                    return fit
            fit, gain, damping = better, fit.deviance - better.deviance, damping / 10
            if gain < _SETTLED and not (promised > 100 * _SETTLED and damping > _FIRST_DAMPING):
                break
        return fit

    def _movable(self, estimate: Estimate, linear: Linearised) -> np.ndarray:
        """Mark the unknowns but for parameters whose way down is barred by a bound."""
        learned, downhill = (
            self.learned(estimate.support),
            linear.triangle[:, -1] @ linear.triangle[:, :-1],
        )
        count = len(downhill) - len(learned)
        bound = np.where(downhill[count:] > 0, self.limits[1, learned], self.limits[0, learned])
        return np.r_[np.ones(count, bool), estimate.parameters[learned] != bound]

    def moved(
        self,
        estimate: Estimate,
        linear: Linearised,
        change: np.ndarray,
        free: np.ndarray,
        damping: float = _FIRST_DAMPING / 100,
    ) -> Estimate:
        """Change the `free` coefficients and the parameters, and let the starts follow."""
        coefficients, parameters = estimate.coefficients.copy(), estimate.parameters.copy()
        coefficients[free] += change[: free.sum()]
        learned = self.learned(estimate.support)
        parameters[learned] += change[free.sum() :][: len(learned)]
        starts = estimate.starts + self.scales * linear.start_change(change, damping)
        return Estimate(estimate.support, coefficients, parameters.clip(*self.limits), starts)

    def likeliest_pull(self, estimate: Estimate, lowest: float = 0.0) -> Fit:
        """Evaluate an estimate at the pull that suits it, going down from the strongest."""
        fits: list[Fit] = []
        for pull in PULLS[max(lowest, 1 / self.data.longest) <= PULLS].tolist() or [lowest]:
            fits.append(replace(self, pull=pull).evaluate(estimate))
            if len(fits) > 1 and fits[-1].deviance > fits[-2].deviance:
                break
            if pull / 10 < fits[-1].least_pull:
                break
        return min(fits, key=lambda fit: fit.deviance)

    def release(
        self,
        estimate: Estimate,
        lowest: float | None = None,
        steps: int = 10,
        hopeless: Callable[[Fit], bool] = lambda _: False,
    ) -> list[Fit]:
        """Fit at the likeliest pull, and at ever weaker ones down to `lowest`, or as far as may be.

        Each fit starts the next, which a free solution could not reach from afar.
        """
        fit, fits = self.likeliest_pull(estimate, lowest or 0.0), []
        pull = fit.likelihood.pull
        while (fit := replace(self, pull=pull).maximise(fit.estimate, steps)).deviance < math.inf:
            if hopeless(fit):
                return []
            fits.append(fit)
            floor = fit.least_pull if lowest is None else lowest
            if pull <= floor * (1 if lowest else 1.5):
                break
            pull = max(pull / 10 if pull * self.data.longest > 20 else 0, floor)
        return fits
