"""The bias that comes of taking the state for a Gaussian, measured on simulated records.

Under a nonlinear drift and long steps it can be a tenth of the force. The same fit to records that
the found equation made shows it, as in indirect inference (Gouriéroux, Monfort and Renault, 1993).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from koopdict.equations.integration.signals import Timeline
from koopdict.equations.likelihood.force import ForceFit
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.sensors import draw_readings
from koopdict.equations.model.equations import Equations
from koopdict.equations.model.simulation import Wanderer
from koopdict.formulas.calculus import derivative, total
from koopdict.formulas.syntax import NUMPY
from koopdict.numerics.threads import side_by_side

RECORDS = 6
_SIGNIFICANT = 3  # standard errors of their mean
_MOST_STEPS = 3e6  # of a simulated record
_LONG_RUN = 500  # rows, whose simulation takes longer than its preparation
_STEP = 0.03  # of the shortest time in which the state changes: paths are then accurate


def longest_step(fit: ForceFit) -> float:
    """Give the step with which paths are simulated, from the fastest rate along the data."""
    ode, data = fit.ode, fit.data
    thin = slice(None, None, len(data.times) // 500 + 1)
    values = fit.constants | {name: x[thin] for name, x in fit.variables.items()}
    jacobians = np.zeros((len(data.times[thin]), len(ode.states), len(ode.states)))
    for i, summands in enumerate(ode.rates):
        for j, name in enumerate(ode.states):
            jacobians[:, i, j] = derivative(total(summands), name).evaluate(values, NUMPY)
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(jacobians))).max(1)
    of_the_drift = np.quantile(rates, 0.98)
    of_the_force = np.max(fit.likelihood.changes / data.spread**2) / data.step / 4
    return float(_STEP / max(of_the_drift, of_the_force))


def bias_of(fit: ForceFit, model: Equations, errors: np.ndarray) -> np.ndarray:
    """Give the (unknowns,) bias of a fit with these standard errors; 0 if none shows."""
    none = np.zeros(len(fit.point))
    if not _may_be_biased(fit, model):
        return none
    records = simulated_records(fit, model, RECORDS, np.random.default_rng(0))
    if np.isnan(records).sum() > RECORDS * np.isnan(fit.data.readings).sum():  # a path blew up
        return none

    def refitted(readings: np.ndarray) -> np.ndarray:
        return maximise(fit.under(data=replace(fit.data, readings=readings)), steps=2).point

    refits = side_by_side(refitted, records, fit.is_heavy)
    # At a bound, chance alone moves an estimate one way.
    is_inside = (np.abs(fit.point - fit.bounds) > 2 * errors).all(0)
    bias = np.where(is_inside, np.mean(refits, axis=0) - fit.point, 0)
    is_significant = np.any(np.abs(bias) > _SIGNIFICANT * errors / RECORDS**0.5)
    return bias if is_significant and replace(fit, point=fit.point - bias).is_admissible else none


def _may_be_biased(fit: ForceFit, model: Equations) -> bool:
    """A linear drift with a constant force has no bias. Some others cannot be simulated."""
    assert model.force is not None
    ode = fit.ode
    slopes = [derivative(total(summands), x) for summands in ode.rates for x in ode.states]
    is_linear = all(
        set(f.names).isdisjoint(ode.states) for f in [*slopes, *ode.covariance.values()]
    )
    duration = np.diff(fit.data.times).clip(0).sum()
    is_too_long = duration > _MOST_STEPS * model.force.longest_step
    is_blurred = fit.mean_noise.min() < 0
    return not (is_linear or is_too_long or is_blurred)


def simulated_records(
    fit: ForceFit, model: Equations, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Give so many (samples, sensors) records. Each has its own stream of random numbers."""
    simulate = partial(simulated_readings, fit, Wanderer(model))
    has_long_runs = fit.data.longest > _LONG_RUN
    return side_by_side(simulate, rng.spawn(count), has_long_runs)


def simulated_readings(fit: ForceFit, wanderer: Wanderer, rng: np.random.Generator) -> np.ndarray:
    """Give (samples, sensors) readings of a new path from each run's start, with the same gaps.

    The sensors read it as they did the real one: with their noise, their blur and their memory.
    """
    data, ode = fit.data, fit.ode
    whole = fit.likelihood.inputs.timeline(ode.lags(fit.constants))
    edges = np.flatnonzero(np.isin(whole.samples, data.edges))[1:]
    timelines = map(Timeline._make, zip(*(np.split(part, edges) for part in whole)))
    states = np.zeros(fit.states.shape)
    for timeline, start in zip(timelines, _drawn_starts(fit, rng)):
        wanderer.fill(states, timeline, start, {}, rng)
    values = fit.constants | fit.variables | dict(zip(ode.states, states.T))
    outputs = [total(each).evaluate(values, NUMPY) for each in ode.outputs]
    readings = [
        draw_readings(data, output, variances, memory, rng)
        for output, variances, memory in zip(outputs, fit.noise_variances(states).T, fit.memories)
    ]
    return np.where(np.isnan(data.readings), np.nan, np.column_stack(readings))


def _drawn_starts(fit: ForceFit, rng: np.random.Generator) -> np.ndarray:
    """Give (runs, states). A run's first row does not show its velocity, so that is drawn."""
    firsts = fit.data.edges[:-1]
    is_velocity = np.isin(fit.ode.states, [f"{name}_t" for name in fit.data.names])
    starts = fit.states[firsts]
    starts[:, is_velocity] = rng.normal(
        starts[:, is_velocity], fit.state_deviations[firsts][:, is_velocity]
    )
    return starts
