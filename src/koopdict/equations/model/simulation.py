"""Integrating found equations forward in time."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from koopdict.dictionaries import Terms
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.sampling import approximate
from koopdict.equations.integration.signals import (
    PULSES,
    START,
    Signal,
    Timeline,
    interpolate,
    start_pulse,
)
from koopdict.equations.model.equations import Equations, deviation_name
from koopdict.equations.model.extrapolation import warn_of_extrapolation
from koopdict.errors import InputError, KoopdictWarning
from koopdict.formulas.calculus import ZERO
from koopdict.formulas.syntax import NUMPY

# Budgets, so that a solution which blows up or chatters ends within seconds.
_MOST_EVALUATIONS = 2_000_000
_MOST_FOR_A_DRAW = _MOST_EVALUATIONS // 10
_STEPS_PER_NODE = 300  # on top of those, since a long record needs more
_MOST_RANDOM_STEPS = 50_000_000  # their random numbers are drawn at once

_TOLERANCE = 1e-10  # relative, of a step: far below the error of any fit
_ABSOLUTE_TOLERANCE = 1e-12  # of the smallest state at the start, or of 1
_ROUNDING = 1e-6  # of a state's largest size: anything less may be 0


@dataclass(frozen=True)
class Wanderer:
    """Draws paths under a model's random force."""

    model: Equations

    @cached_property
    def ode(self) -> ODE:
        """The drift, with the force's covariance as its outputs."""
        model = self.model
        assert model.force is not None
        covariance = model.by_states(model.covariance)
        states = range(len(model.states))
        outputs = [[covariance.get((i, j), ZERO)] for i in states for j in states]
        known = model.ode.known | model.force.numbers
        return replace(model.ode, outputs=outputs, known=known, unknown={})

    def fill(
        self,
        states: np.ndarray,
        timeline: Timeline,
        start: np.ndarray,
        numbers: Mapping[str, float],
        rng: np.random.Generator,
    ) -> None:
        """Fill a timeline's rows of the (samples, states), with some numbers changed."""
        from koopdict.equations.integration.paths import wander  # loads Numba
        from koopdict.equations.integration.runge_kutta import Work

        assert self.model.force is not None
        constants = {name: numbers.get(name, value) for name, value in self.ode.known.items()}
        tape = self.ode.tape.loaded(constants)
        gaps = np.diff(timeline.times, append=timeline.times[-1])
        steps = np.ceil(gaps / self.model.force.longest_step).astype(int)
        normals = rng.standard_normal((steps.sum(), len(start)))
        work = Work.of(tape, start, 0, 0)  # fixed steps need its memory, but no tolerances
        wander(tape, timeline, steps, normals, start.astype(float), states, work)


class Simulator:
    """Solves an ODE at some times, for any start and any numbers.

    `inputs` is (times, inputs), or a function. With `is_own`, a law begins at the start that it
    states. If that lies before the first of the times, a row is added for it, and later cut off.
    """

    def __init__(
        self, model: Equations, times: np.ndarray, inputs: Any = None, is_own: bool = False
    ) -> None:
        if inputs is None:
            inputs = _no_doses(model, len(times), is_own)
        self.model = model
        self.n_added = 0
        if is_own and model.is_written:
            if times[0] < model.start_time:
                raise InputError(
                    f"The law starts at the time {model.start_time:g}. Begin t there or later, or "
                    "give x0."
                )
            if times[0] > model.start_time:
                self.n_added = 1
                times = np.r_[model.start_time, times]
                if not callable(inputs):
                    inputs = np.vstack([np.full(len(model.inputs), np.nan), inputs])
        self.times = times
        self.signals = dict(zip(model.inputs, _input_signals(model, times, inputs)))
        self.signals[START] = start_pulse(len(times)) if is_own else np.zeros(len(times))

    def __call__(
        self, start: np.ndarray, numbers: Mapping[str, float] = {}, budget: int = _MOST_EVALUATIONS
    ) -> np.ndarray:
        """Give (times, states) from a (states,) start, with some of the fit's numbers changed."""
        has_formulas = isinstance(self.model.dictionary, Terms)
        solve = self._solve_tape if has_formulas else self._solve_module
        absolute = _ABSOLUTE_TOLERANCE * np.abs(start[start != 0]).min(initial=1)
        return solve(start, numbers, budget, absolute)

    def warn_of_extrapolation(self, states: np.ndarray) -> None:
        """Warn where a (times, states) solution takes an unknown function beyond its data."""
        model, times = self.model, self.times[self.n_added :]
        if not model.shapes:
            return
        timeline = self._timeline(model.ode, model.parameters)
        signals = timeline.pieces[timeline.samples >= 0, :, -1][self.n_added :]
        variables = dict(zip(model.ode.signals, signals.T)) | {model.time_name: times}
        warn_of_extrapolation(model, variables | dict(zip(model.states, states.T)))

    def _timeline(self, ode: ODE, constants: Mapping[str, float]) -> Timeline:
        signals = [(self.signals[name], lag) for name, lag in ode.lags(constants)]
        return Timeline.of(self.times, signals)

    def _solve_tape(
        self, start: np.ndarray, numbers: Mapping[str, float], budget: int, absolute: float
    ) -> np.ndarray:
        from koopdict.equations.integration.runge_kutta import Work, integrate  # loads Numba

        ode = self.model.ode
        known = self.model.parameters | dict(numbers)
        constants = {name: known.get(name, value) for name, value in ode.constants().items()}
        per_run = [known.get(name, 0) for name in ode.states[len(start) :]]
        state = np.append(start, per_run)
        tape = ode.tape.loaded(constants)
        timeline = self._timeline(ode, constants)
        steps = budget + _STEPS_PER_NODE * len(timeline.times)
        work = Work.of(tape, np.full(len(state), absolute), _TOLERANCE, steps)
        states = np.zeros((len(self.times), len(state)))
        failed_node = integrate(tape, timeline, state, states, work)
        if failed_node >= 0:
            raise _stopped(timeline.times[failed_node] + work.time_reached)
        _check_domain(ode, constants, timeline, states)
        return states[self.n_added :, : len(self.model.states)]

    def _solve_module(
        self, start: np.ndarray, numbers: Mapping[str, float], budget: int, absolute: float
    ) -> np.ndarray:
        """Integrate a dictionary that has no formulas to compile, with SciPy."""
        times = self.times
        if len(times) == 1:
            return start[None]
        coefficients = self.model.coefficients.copy()
        for name in self.model.places.keys() & numbers.keys():
            coefficients[self.model.places[name]] = numbers[name]
        model = replace(self.model, coefficients=coefficients)
        curves: dict[str, Any] = {name: self.signals[name] for name in model.inputs}

        def rate(t: float, state: np.ndarray) -> np.ndarray:
            nonlocal budget
            budget -= 1
            inputs = {name: curve(t) for name, curve in curves.items()}
            change = model.evaluate(dict(zip(model.names, state)) | {model.time_name: t} | inputs)
            if budget < 0 or not np.isfinite(change).all():
                raise _stopped(t)
            return change

        # A step across several samples could miss a pulse in the inputs.
        longest = np.diff(times).max() if curves else np.inf
        options = {"method": "LSODA", "rtol": _TOLERANCE, "atol": absolute, "max_step": longest}
        with np.errstate(all="ignore"):
            solution = solve_ivp(rate, times[[0, -1]], start, t_eval=times, **options)
        if not solution.success:
            raise _stopped(times[len(solution.t)])
        return solution.y.T

    def sample(self, start: np.ndarray | None, count: int, rng: np.random.Generator) -> np.ndarray:
        """Give (count, times, states) for draws of the fit's numbers; NaN where one blows up.

        With no `start`, each draw has the fitted one that goes with its numbers. In a population,
        each is a new run.
        """
        model = self.model
        if model.uncertainty is None:
            raise InputError(
                "This model was saved without its uncertainty. Fit it again to sample it."
            )
        longest = _MOST_RANDOM_STEPS * model.force.longest_step if model.force else np.inf
        if np.ptp(self.times) > longest:
            raise InputError(f"A random path may last {longest:.3g} at most. Sample it in parts.")
        wanderer = Wanderer(model)
        paths = np.full((count, len(self.times) - self.n_added, len(model.states)), np.nan)
        for path, drawn in zip(paths, model.uncertainty.draw(count, rng).tolist()):
            numbers = dict(zip(model.uncertainty.names, drawn))
            numbers |= {deviation_name(x): rng.normal(0, size) for x, size in model.scatter.items()}
            starts = model.start | numbers
            fitted_start = np.array([starts.get(name, 0.0) for name in model.states])
            state = fitted_start if start is None else start
            with contextlib.suppress(InputError):  # it blew up, and stays NaN
                if model.covariance:
                    path[:] = self._random_path(wanderer, state, numbers, rng)
                else:
                    path[:] = self(state, numbers, budget=_MOST_FOR_A_DRAW)
        if n_lost := np.isnan(paths).any((1, 2)).sum():
            message = f"{n_lost} of the {count} solutions blow up, and are NaN."
            warnings.warn(message, KoopdictWarning, stacklevel=3)
        return paths

    def _random_path(
        self,
        wanderer: Wanderer,
        start: np.ndarray,
        numbers: Mapping[str, float],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Give (times, states) under the random force; all NaN if the path blows up."""
        timeline = self._timeline(wanderer.ode, wanderer.ode.known)
        states = np.zeros((len(self.times), len(start)))
        wanderer.fill(states, timeline, start, numbers, rng)
        if not np.isfinite(states).all():
            states[:] = np.nan
        return states[self.n_added :]


def simulate_ode(
    model: Equations,
    start: np.ndarray,
    times: np.ndarray,
    inputs: Callable[[float], Any] | np.ndarray | None = None,
    budget: int = _MOST_EVALUATIONS,
) -> np.ndarray:
    """Give (times, states) from a (states,) start. `inputs` is (times, inputs), or a function."""
    return Simulator(model, times, inputs)(start, budget=budget)


def _no_doses(model: Equations, n_times: int, from_laws_start: bool) -> np.ndarray:
    """Stand in for inputs that were not given. Only doses may be left out, from a given state."""
    needed = [
        name for name in model.inputs if from_laws_start or model.interpolation.get(name) != PULSES
    ]
    if needed:
        raise InputError(f"Give inputs= for {', '.join(needed)}: a function of time, or an array.")
    return np.zeros((n_times, len(model.inputs)))


def _input_signals(model: Equations, times: np.ndarray, inputs: Any) -> list[Signal]:
    kinds = [model.interpolation.get(name, "linear") for name in model.inputs]
    if not kinds:
        return []
    if callable(inputs):
        if PULSES in kinds:
            raise InputError(
                "A dose acts in its own row. Give inputs as an array, with a row for each time."
            )
        if len(times) > 1:
            lags = [lag.evaluate(model.parameters, NUMPY) for _, lag in model.signals.values()]
            breaks = np.unique(np.r_[times[0] - max(lags), times])
            return [*approximate(inputs, breaks, len(kinds))]
        inputs = np.reshape(inputs(float(times[0])), (1, -1))
    table = np.asarray(inputs, dtype=float)
    return [interpolate(times, table[:, j], kind) for j, kind in enumerate(kinds)]


def _check_domain(
    ode: ODE, constants: Mapping[str, float], timeline: Timeline, states: np.ndarray
) -> None:
    """Refuse (samples, states) that went below 0 under a root.

    The tape takes such a root as 0, which is right only for rounding errors. NumPy gives NaN.
    """
    states = np.where(np.abs(states) > _ROUNDING * np.abs(states).max(0), states, 0)
    is_sample = timeline.samples >= 0
    times = timeline.times[is_sample]
    values = [*states.T, *timeline.pieces[is_sample, :, -1].T, times]
    variables = {**constants, **dict(zip([*ode.states, *ode.signals, ode.time], values))}
    with np.errstate(all="ignore"):
        total = sum(each.evaluate(variables, NUMPY) for rate in ode.rates for each in rate)
    is_undefined = np.isnan(total) & (states < 0).any(1)
    if is_undefined.any():
        raise _stopped(times[is_undefined.argmax()])


def _stopped(time: float) -> InputError:
    return InputError(
        f"The simulation cannot get past t = {time:.6g}: the equations blow up there, leave a "
        "term's domain or are too stiff. Try a shorter time, or a start closer to the data."
    )
