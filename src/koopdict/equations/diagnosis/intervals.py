"""The errors and the 95% intervals of a fit's numbers: by profiles, or else by the curvature."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import stats

from koopdict.equations.likelihood.curvature import Curvature, Sums
from koopdict.equations.likelihood.profiles import Profile
from koopdict.equations.model.equations import Equations, deviation_name
from koopdict.equations.model.uncertainty import Uncertainty
from koopdict.equations.result import Interval, Numbers
from koopdict.equations.search.estimates import Estimate, parameters_of

_MOST_PROFILES = 60  # of the runs' own constants; more get their intervals from the curvature
_LOOSE = 0.1  # a relative error, from which on a parameter's likelihood may well be skewed
_FAR_NARROWER = 1.5  # a ratio of the curvature's error to that which a profile implies


def sizes_to_profile(
    model: Equations, estimate: Estimate, curvature: Curvature, sizes: Mapping[str, float]
) -> dict[str, float]:
    """Choose the names that get a profile, each with its natural size.

    Those are a law's constants, whose `sizes` are given, and the loose parameters of listed terms.
    Beside Gaussians, whose valleys are long and curved, only loose constants are worth the work.
    """
    fit, errors = curvature.fit, curvature.errors()
    has_many = len(fit.starts) * len(model.per_run) > _MOST_PROFILES
    names = model.written_constants
    if any(len(shape.summands) > 1 for shape in model.shapes.values()):
        names = [
            x for x in names if not errors.get(x, math.inf) < _LOOSE * abs(fit.constants.get(x, 0))
        ]
    chosen = {x: sizes[x] for x in names if not (has_many and x in model.per_run)}
    for parameter in parameters_of(entry for entry in estimate.support if not entry.term.is_grown):
        error = errors.get(parameter.name, math.inf)
        if _LOOSE * abs(fit.constants[parameter.name]) < error < math.inf:
            chosen.setdefault(parameter.name, parameter.unit)
    return chosen


def numbers_of(
    model: Equations, curvature: Curvature, profiles: Mapping[int, Profile], sums: Sums
) -> Numbers:
    """Give the errors and intervals of a model's numbers. `sums` are its coefficients."""
    fit, errors = curvature.fit, curvature.errors(sums)
    intervals: dict[str, Interval] = {}
    for place, name in enumerate(fit.ode.unknown):
        if name not in model.parameters or model.law.function_of(name):
            continue
        if place not in profiles:
            ends = fit.point[place] + np.array([-1, 1]) * curvature.quantile * errors[name]
            intervals[name] = ends.clip(*fit.bounds[:, place]).tolist()
            continue
        intervals[name] = low, high = profiles[place].interval
        # Under large residuals the sensitivities miss some curvature.
        implied = (high - low) / 4
        if _FAR_NARROWER * implied < errors[name]:
            errors[name] = implied

    run_intervals = _run_intervals(model, curvature, profiles)
    for name in model.per_run:
        errors[name], intervals[name] = _of_the_mean(name, model, curvature, run_intervals)
    # A parameter that cannot move has no error to give.
    unmoved = {name: math.inf for name in model.parameters if model.uses(name)}

    names = [] if model.space else [*model.per_run, *model.states]
    firsts = fit.states[fit.data.edges[:-1]].tolist() if names or model.scatter else []
    runs = []
    for first in firsts:
        states = dict(zip(fit.ode.states, first))
        runs.append({name: states[name] for name in names} | model.of_a_run(states))
    return Numbers(
        errors=unmoved | errors,
        intervals={name: intervals[name] for name in model.parameters if name in intervals},
        runs=runs,
        run_intervals=run_intervals,
        profiles=profiles,
    )


def _run_intervals(
    model: Equations, curvature: Curvature, profiles: Mapping[int, Profile]
) -> list[dict[str, Interval]]:
    if not model.varying:
        return []
    fit, by_run = curvature.fit, []
    for number, run in enumerate(curvature.by_run):
        reach = 1.96 * np.linalg.norm(run.root, axis=1)
        ends = np.column_stack([run.moved(-reach), run.moved(reach)])
        intervals: dict[str, Interval] = {}
        for name in model.per_run:
            place = run.names.index(name)
            profile = profiles.get(place + number * fit.starts.shape[1])
            intervals[name] = profile.interval if profile else ends[place].tolist()
        by_run.append(intervals | {x: _of_an_individual(x, model, run) for x in model.scatter})
    return by_run


def _of_an_individual(name: str, model: Equations, run: Uncertainty) -> Interval:
    """Give the interval of a run's own value, from the errors of its deviation and the median."""
    median, deviation = run.names.index(name), run.names.index(deviation_name(name))
    unit = run.centre[median] if name in model.log_normal else 1
    reach = 1.96 * np.linalg.norm(run.root[median] / unit + run.root[deviation])
    ends = run.centre[deviation] + np.array([-reach, reach])
    return model.of_a_run({deviation_name(name): ends})[name].tolist()


def _of_the_mean(
    name: str, model: Equations, curvature: Curvature, run_intervals: list[dict[str, Interval]]
) -> tuple[float, Interval]:
    """Give the error and the interval of a constant's mean over the runs.

    Other runs would have another mean, so their scatter counts too.
    """
    assert model.uncertainty is not None
    fit, place = curvature.fit, model.uncertainty.names.index(name)
    error = float(np.linalg.norm(model.uncertainty.root[place]))
    if len(run_intervals) == 1:
        return error, run_intervals[0][name]
    values = fit.starts[:, fit.ode.states.index(name)]
    of_the_scatter = values.std(ddof=1) / math.sqrt(len(values))
    reach = max(1.96 * error, stats.t.ppf(0.975, len(values) - 1) * of_the_scatter)
    is_open = np.isinf([intervals[name] for intervals in run_intervals]).any(0)
    ends = values.mean() + np.array([-1, 1]) * np.where(is_open, np.inf, reach)
    return max(error, of_the_scatter), ends.tolist()
