"""A likelihood, and a point under it: all that optimisers, searches and checks see of a model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.signals import Inputs
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.verdict import Verdict
from koopdict.numerics.threads import cached_property

CHANCE = 10  # in −2 ln L: more than one more unknown gains by chance
_HEAVY = 2000  # steps × the work of each: about half a millisecond, or what Python adds to a pass
UNBOUNDED = -math.inf, math.inf


@dataclass(frozen=True, kw_only=True)
class Likelihood(ABC):
    """The measurements, with all that is held fixed while equations are compared."""

    data: Measurements
    inputs: Inputs
    most_steps: int | None = None  # of the integrator, in one pass along the measurements
    # Process noise that is no part of the model, and only keeps a poor one on track. It is given
    # over the sensors' noise, and so is about the gain of the filter.
    gain: float = 0.0
    discrepancy: np.ndarray | float = 0.0  # (sensors,): the misfit that any law is expected to have

    resolution = 0.0  # a change of the deviance that the integrator's own errors would hide

    @abstractmethod
    def fit(self, ode: ODE, values: Mapping[str, float], starts: np.ndarray | None) -> Fit:
        """Give the point where the ODE's unknowns have these values, from (runs, states) starts."""

    @cached_property
    def seen(self) -> np.ndarray:
        """(samples, sensors) marks of the readings that count."""
        return np.isfinite(self.data.values)

    @property
    def n_values(self) -> float:
        """How many readings are left to tell the unknowns that all runs share."""
        return float(self.seen.sum())

    @property
    def can_anneal(self) -> bool:
        """Whether a `gain` lets the measurements correct the solution."""
        return False

    @property
    def start_scales(self) -> np.ndarray:
        """The sizes of the states whose start is a part of the point, for each run."""
        return np.zeros(0)


@dataclass(frozen=True)
class Fit(ABC):
    """A point under a likelihood. Its filter runs when something is first asked of it.

    To first order the deviance, −2 ln L, is the sum of the squares of `errors` × `weights`. The
    errors fall by the `sensitivities` as the point moves. That makes any fit a problem of least
    squares, for which one maximiser, one multistart and one profile serve.
    """

    likelihood: Likelihood
    ode: ODE
    point: np.ndarray  # the ODE's unknowns, and then each run's start
    geometric: frozenset[str] = frozenset()  # the names that move by factors, not by steps
    pinned: int | None = None  # the place in the point that stays as it is

    # The point.

    @property
    def data(self) -> Measurements:
        return self.likelihood.data

    @property
    def n_unknowns(self) -> int:
        """How many places of the point all runs share."""
        return len(self.ode.unknown)

    @cached_property
    def constants(self) -> dict[str, float]:
        """Every constant of the ODE by name, known or not."""
        return self.ode.constants(self.point.tolist())

    @property
    def starts(self) -> np.ndarray:
        """(runs, states); with no states if the filter needs no start."""
        shape = len(self.data.runs), len(self.likelihood.start_scales)
        return self.point[self.n_unknowns :].reshape(shape)

    @property
    def names(self) -> list[str]:
        """One for each place in the point."""
        n_runs, n_states = self.starts.shape
        return [*self.ode.unknown, *self.ode.states[:n_states] * n_runs]

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, point): the lowest and the highest values."""
        by_name = self.ode.unknown | self.ode.limits
        bounds = np.reshape([by_name.get(name, UNBOUNDED) for name in self.names], (-1, 2)).T
        if self.pinned is not None:
            bounds[:, self.pinned] = self.point[self.pinned]
        return bounds

    def under(self, **changes: Any) -> Self:
        """Give the same point under a likelihood with these changes."""
        return replace(self, likelihood=replace(self.likelihood, **changes))

    def without(self, readings: np.ndarray) -> Self:
        """Give the same point with the marked (samples, sensors) readings set aside too."""
        return self.under(data=replace(self.data, outliers=self.data.outliers | readings))

    def moved_to(self, point: np.ndarray) -> Self:
        """Give the fit at another point, or at a near one that obeys the bounds and orderings."""
        point = point.clip(*self.bounds)
        for _ in self.ode.orderings:  # mending one pair of a chain may disturb the next
            for lower, higher in self.ode.orderings:
                self._put_in_order(point, lower, higher)
            point = point.clip(*self.bounds)
        return replace(self, point=point)

    def _put_in_order(self, point: np.ndarray, lower: str, higher: str) -> None:
        """Swap two values that are out of order. A pinned or shared one moves the other instead."""
        names = np.array(self.names)
        below, above = np.flatnonzero(names == lower), np.flatnonzero(names == higher)
        if not (len(below) and len(above)):
            return

        def firmness(place: int) -> tuple[bool, bool]:
            return place == self.pinned, place < self.n_unknowns

        for low, high in zip(*np.broadcast_arrays(below, above)):
            if point[low] <= point[high]:
                continue
            if firmness(low) > firmness(high):
                point[high] = point[low]
            elif firmness(high) > firmness(low):
                point[low] = point[high]
            else:
                point[[low, high]] = point[[high, low]]

    # Its deviance and its linearisation.

    @property
    @abstractmethod
    def deviance(self) -> float:
        """−2 ln L, up to a constant. Infinite where there is no solution."""

    @property
    @abstractmethod
    def full_deviance(self) -> float:
        """−2 ln L with all its constants, to compare laws and kinds of noise on the same data."""

    @property
    def n_fitted(self) -> int:
        """How many numbers were fitted to reach that, the noise's among them."""
        return len(self.point)

    @property
    @abstractmethod
    def steps(self) -> int:
        """How many the integrator took."""

    @property
    def is_heavy(self) -> bool:
        """Whether a pass takes so long in the compiled loops that threads gain."""
        return max(self.steps, len(self.data.times)) * self.work_of_a_step > _HEAVY

    @property
    def work_of_a_step(self) -> int:
        """What one of those costs, in unknowns and states."""
        return self.n_unknowns + len(self.ode.states)

    @property
    @abstractmethod
    def errors(self) -> np.ndarray:
        """(samples, channels), each over its deviation; 0 where nothing counts."""

    @property
    @abstractmethod
    def weights(self) -> np.ndarray:
        """(channels,) factors that bring the errors to a variance of 1."""

    @abstractmethod
    def sensitivities(self) -> np.ndarray:
        """Give (unknowns + probes + starts, samples, channels): how fast each lowers the errors."""

    def linearised(
        self, sensitivities: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> Linearised:
        """Give the least-squares problem whose solution is the Gauss–Newton step from here."""
        return Linearised.of(
            sensitivities=self.sensitivities() if sensitivities is None else sensitivities,
            errors=self.errors,
            weights=self.weights if weights is None else weights,
            edges=self.data.edges,
            scales=self.likelihood.start_scales,
        )

    def movable_sensitivities(self) -> np.ndarray:
        """Give the sensitivities, with 0 for each place that a bound keeps from going downhill."""
        sensitivities = self.sensitivities()
        for place in np.flatnonzero((self.point == self.bounds).any(0)):
            row, samples = place, slice(None)
            if place >= self.n_unknowns:
                run, state = divmod(place - self.n_unknowns, self.starts.shape[1])
                row, samples = self.n_unknowns + state, self.data.runs[run]
            pull = np.sum(sensitivities[row, samples] * self.errors[samples] * self.weights**2)
            if self.point[place] == self.bounds[int(pull > 0), place]:
                sensitivities[row, samples] = 0
        return sensitivities

    @abstractmethod
    def linearised_for_choice(self) -> tuple[Linearised, float | None]:
        """Linearise with the probes, weighted as the noise would be once the best had joined.

        Also gives how many errors then count as one, if the data can tell.
        """

    # How it stands to the measurements.

    @property
    @abstractmethod
    def predictions(self) -> np.ndarray:
        """(samples, sensors), each from the readings before it."""

    @property
    @abstractmethod
    def states(self) -> np.ndarray:
        """(samples, states), as the filter has them."""

    @property
    @abstractmethod
    def unaided_residuals(self) -> np.ndarray:
        """(samples, sensors) readings less predictions that had no help but the model's own."""

    def explained(self, readings: np.ndarray) -> np.ndarray:
        """Give the share of each measured quantity's variance, in the marked readings."""
        squares = np.square(self.unaided_residuals).sum(0, where=readings)
        return 1 - squares / readings.sum(0).clip(1) / self.data.spread**2

    @property
    @abstractmethod
    def verdict(self) -> Verdict:
        """The misfit beside the noise."""

    @property
    def variables(self) -> dict[str, np.ndarray]:
        """The (samples,) states, signals and time, by name."""
        timeline = self.likelihood.inputs.timeline(self.ode.lags(self.constants))
        signals = timeline.pieces[timeline.samples >= 0, :, -1]
        names = [*self.ode.states, *self.ode.signals, self.ode.time]
        return dict(zip(names, [*self.states.T, *signals.T, self.data.times]))

    @abstractmethod
    def calibrated(self) -> Self:
        """Give the maximum under the likelihood that this fit's residuals suggest."""

    def integrated_closely(self) -> Self:
        """Give the same point where the integrator's errors are far below any noise."""
        return self

    def integrated_loosely(self) -> Self:
        """Give the same point for rough and quick fits."""
        return self

    def coarsened(self) -> Self:
        """Give a fit with the same errors, whose sensitivities cost less and are about the same."""
        return self

    @abstractmethod
    def is_like(self, other: Likelihood) -> bool:
        """Tell whether another likelihood would rank equations as this fit's does."""

    @property
    def is_admissible(self) -> bool:
        """False if the equations make no sense, though their likelihood does not show it."""
        return True

    @property
    def least_gain(self) -> float:
        """The Lyapunov exponent per sample where chaos forbids single shooting, and else 0."""
        return 0.0

    @property
    def is_unaided(self) -> bool:
        """Whether the measurements correct the solution no more than chaos demands."""
        return self.likelihood.gain <= 2 * self.least_gain

    @property
    def is_close(self) -> bool:
        """Whether the misfit is so small that the likelihood has no other maximum to anneal to."""
        return False

    @property
    def has_strayed(self) -> bool:
        """Whether the solution has lost the measurements."""
        return False

    # What the curvature needs to know of the errors.

    @abstractmethod
    def freedom(self, n_determined: int) -> float:
        """Give the degrees of freedom of the noise's level; infinite if they cost nothing."""

    @abstractmethod
    def dispersion(self, steps: np.ndarray, linear: Linearised) -> np.ndarray:
        """Give the root of the estimate's covariance, in units of (directions, unknowns) steps.

        The (directions, directions) result is the identity for independent Gaussian errors.
        """

    def idealised(self) -> Self:
        """Give a fit whose sensitivities show rightly what the data cannot determine."""
        return self
