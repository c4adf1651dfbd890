"""Laying a model over measurements: the first likelihood, and the first point under it."""

from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np

from koopdict.equations.integration.signals import Inputs
from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.noise_choice import first_kinds, shared_levels, variances_under
from koopdict.equations.likelihood.population import PopulationFit, PopulationLikelihood
from koopdict.equations.likelihood.solution import Correction, SolutionFit, SolutionLikelihood
from koopdict.equations.measurements.guesses import guess_states
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.model.equations import Equations
from koopdict.equations.verdict import PRECISION
from koopdict.formulas.calculus import ZERO, is_zero, simplified, total

# Of a sensor's spread, the least noise that is assumed at first. It sets the integrator's
# tolerance, which for a law's many draws should be loose.
_LEAST_NOISE_OF_TERMS, _LEAST_NOISE_OF_A_LAW = PRECISION / 10, 1e-3
_SCATTERS_IN_A_SCALE = 3  # of a deviation
_FARTHEST_OF_A_LAW = 0.7  # of the spread; a whole law may be a rough one


def first_fit_of_terms(model: Equations, data: Measurements) -> SolutionFit:
    """Give equations as they stand. Only the runs' starts are unknown."""
    states = guess_states(model, data)
    unmeasured = states[:, len(data.names) :].std(0)
    scales = np.append(data.spread, np.where(unmeasured > 0, unmeasured, 1))
    likelihood = _first_likelihood(model, data, scales, len(scales), _LEAST_NOISE_OF_TERMS)
    starts = states[data.edges[:-1]]
    if model.usual_hidden:
        starts[:, -len(model.hidden) :] = model.usual_hidden
    return likelihood.fit(model.ode, {}, starts)


def first_fit_of_a_law(
    model: Equations, data: Measurements, sizes: Mapping[str, float]
) -> SolutionFit:
    """Give a law at its constants, with the hidden states' unknown starts at their `sizes`."""
    ode, n_measured = model.ode, len(model.measured)
    guessed = guess_states(replace(model, hidden=[], names=model.measured), data)[data.edges[:-1]]
    guesses = dict(zip(model.states, guessed.T))
    guesses |= {name: sizes[name] for name in model.hidden}
    guesses |= {name: model.constants[name] for name in model.per_run}
    guesses |= {name: value for name, value in model.start.items() if name not in model.measured}
    unknown = [*model.unknown_starts, *model.per_run]
    starts = np.zeros((len(data.runs), len(ode.states)))
    for name in unknown:
        starts[:, ode.states.index(name)] = guesses[name]

    scales = np.array([sizes.get(name, 1.0) for name in ode.states])
    scales[:n_measured] = data.spread[:n_measured]
    likelihood = _first_likelihood(model, data, scales, len(unknown), _LEAST_NOISE_OF_A_LAW)
    if not model.law.open:  # a stated noise asks for least squares, however far they stray
        farthest = _FARTHEST_OF_A_LAW if data.has_noise("auto").all() else np.inf
        likelihood = replace(likelihood, farthest=farthest)
    return likelihood.fit(ode, ode.known, starts)


def first_fit_of_a_population(model: Equations, pooled: Fit) -> PopulationFit:
    """Give a model that has a scatter at a fit without one, so that no run deviates yet."""
    assert isinstance(pooled, SolutionFit)
    ode, scatter = model.ode, np.array(list(model.scatter.values()))
    n_runs, n_others = len(pooled.data.runs), len(ode.states) - len(scatter)
    starts = np.c_[pooled.starts[:, :n_others], np.zeros((n_runs, len(scatter)))]
    settings = {
        each.name: getattr(pooled.likelihood, each.name) for each in fields(pooled.likelihood)
    }
    # The filter corrects no run, whose own deviations are to keep it on track.
    settings |= {"gain": 0.0, "corrections": [], "most_steps": None}
    settings["scales"] = np.append(
        pooled.likelihood.scales[:n_others], _SCATTERS_IN_A_SCALE * scatter
    )
    likelihood = PopulationLikelihood(
        **settings, scatter=scatter, noise_factors=pooled.noise_factors
    )
    if not pooled.ode.unknown:  # a fitted model, on other data
        ode = replace(ode, unknown={})
    fit = likelihood.fit(ode, pooled.constants, starts)
    return replace(fit, geometric=frozenset(model.log_normal))


def _first_likelihood(
    model: Equations, data: Measurements, scales: np.ndarray, n_unknown_starts: int, least: float
) -> SolutionLikelihood:
    """Guess the noise from the readings alone, as at `least` so much of their spread."""
    deviations = noise.first_levels(data)
    deviations = np.where(np.isfinite(deviations), deviations, data.spread / 100)
    variances = np.tile(deviations.clip(least * data.spread) ** 2, (len(data.times), 1))
    levels = shared_levels(data, len(model.ode.unknown))
    # With a constant in a function's place, a solution may have to cross 0, and has no logarithm.
    may_guess = model.is_written and not (model.functions or _contradicts_a_zero(model, data))
    kinds = first_kinds(data, may_guess)
    courses = {name: model.interpolation.get(name, "linear") for name in model.inputs}
    return SolutionLikelihood(
        data=data,
        inputs=Inputs(data.times, data.inputs, data.runs, courses),
        kinds=kinds,
        variances=variances_under(kinds, data, levels, variances, data.values),
        levels=levels,
        scales=scales,
        corrections=_corrections(model),
        n_unknown_starts=n_unknown_starts,
    )


def _contradicts_a_zero(model: Equations, data: Measurements) -> bool:
    """Tell whether a sensor reads more than 0 where the law starts it at 0, which needs a noise."""
    zeros = {name: ZERO for name, formula in model.law.starts.items() if is_zero(formula)}
    outputs = [simplified(total(summands), zeros) for summands in model.ode.outputs]
    firsts = data.readings[data.edges[:-1]]
    return bool(np.any(firsts[:, list(map(is_zero, outputs))] > 0))


def _corrections(model: Equations) -> list[Correction]:
    """A state is corrected by its own sensor, or else by the first whose formula holds it."""
    ode = model.ode
    by_state: dict[str, Correction] = {}
    for sensor, (formula, *_) in enumerate(ode.outputs):
        for name in formula.names:
            if name in model.states:
                by_state.setdefault(name, Correction(ode.states.index(name), sensor))
    for name in model.second_order:
        if name in model.measured:
            velocity = ode.states.index(f"{name}_t")
            by_state[f"{name}_t"] = Correction(velocity, by_state[name].sensor, is_velocity=True)
    return list(by_state.values())
