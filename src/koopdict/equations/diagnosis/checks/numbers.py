"""Checks of whether the data fix the numbers in the equations."""

import math
from dataclasses import replace

import numpy as np

from koopdict.dictionaries import Terms
from koopdict.equations.fields.sparse import FieldFit
from koopdict.equations.likelihood.fit import UNBOUNDED
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.profiles import Profile
from koopdict.equations.result import Result

_AT_A_BOUND = 1e-3  # a distance from it, in standard errors or relative to the value
_UNDETERMINED = 0.5  # a parameter's standard error, over its size
_LOOSE = 0.1  # likewise, for a coefficient of a field
_ROUGH = 0.25  # its change under narrower stencils; the wider ones then err by about 1.6 × 0.25²


def hidden_states(result: Result) -> list[str]:
    """Say how far the measurements determine hidden states that no law ties down."""
    model = result.model
    if not (model.hidden and result.curvature) or model.is_written:
        return []
    names, n_open = ", ".join(model.hidden), len(result.curvature.blind)
    if n_open > len(model.hidden) or not all(map(model.uses, model.hidden)):
        return [
            f"The measurements cannot determine the hidden {names}: other courses and other "
            "coefficients predict them just as well. Give fewer terms, or measure more."
        ]
    if n_open:
        return [
            f"The measurements cannot determine the scale of the hidden {names}, so the "
            "coefficients without a standard error are one choice of many. Predictions do not "
            "depend on it."
        ]
    return []


def too_few_values(result: Result) -> list[str]:
    curvature = result.curvature
    if curvature is None or round(curvature.freedom, 6) > 1:
        return []
    likelihood = curvature.fit.likelihood
    n_values = int(likelihood.seen.sum())
    n_unknowns = len(curvature.steps) + round(n_values - likelihood.n_values)
    return [
        f"{n_values} values for {n_unknowns} unknowns leave too little to tell the noise by, so "
        "the verdict and the intervals mean little. Give the deviations as noise, fix some "
        "starts, or measure more."
    ]


def pulled_constants(result: Result) -> dict[str, float]:
    """Give the constants that would fit significantly better beyond a bound, and their values."""
    fit, curvature, pulled = result.fit, result.curvature, {}
    if fit is None or curvature is None:
        return {}
    errors = curvature.errors()
    for name in errors.keys() & result.model.written_constants:
        (low, high), value, error = fit.ode.unknown[name], fit.constants[name], errors[name]
        if min(value - low, high - value) < _AT_A_BOUND * min(
            error, abs(value) + _AT_A_BOUND * error
        ):
            unbounded = replace(fit.ode, unknown=fit.ode.unknown | {name: UNBOUNDED})
            freed = maximise(fit.likelihood.fit(unbounded, fit.constants, fit.starts), 10)
            if freed.deviance < fit.deviance - curvature.limit():
                pulled[name] = freed.constants[name]
    return dict(sorted(pulled.items()))


def constants_pulled_beyond_bounds(result: Result) -> list[str]:
    return [
        f"{name} sits at its bound, and the data pull it beyond, to about {value:.3g}. Check the "
        "bound, and the law."
        for name, value in pulled_constants(result).items()
    ]


def unfinished_profiles(result: Result) -> list[str]:
    profiles = result.numbers.profiles.values()
    unfinished = [each.name for each in profiles if not each.is_finished]
    if not unfinished:
        return []
    return [
        f"{len(unfinished)} of {len(profiles)} profiles could not be followed to their ends within "
        f"the limits of work, so the intervals of {', '.join(dict.fromkeys(unfinished))} rest on "
        "the likelihood's curvature, and are rough. Fix the constants that you know, or give "
        "bounds."
    ]


def open_constants(result: Result) -> list[str]:
    """Name a law's constants, and the combinations of them, that the data do not fix."""
    model, intervals = result.model, result.numbers.intervals
    is_open = [x for x in model.constants if x in intervals and np.isinf(intervals[x]).any()]
    warnings, mentioned = [], set(pulled_constants(result) if is_open else ())
    for curve in result.curves.values():  # whose warning names them
        mentioned.update(curve.partners)
    for name in is_open:
        if name in mentioned:
            continue
        low, high = intervals[name]
        combination, partners = _traded_with(result, name)
        runs = _runs_left_open(result, name)
        if runs:
            text = f"The data do not determine {name} in the runs {', '.join(runs)}."
        elif math.isfinite(low):
            text = f"The data bound {name} only from below, at {low:.3g}."
        elif math.isfinite(high):
            text = f"The data bound {name} only from above, at {high:.3g}."
        else:
            text = f"The data do not determine {name}."
            mentioned.update(partners)
        if runs and not combination:
            cure = _pool_them(name)
        elif combination:
            cure = f"They fix {combination}, so the law could be written with that as one constant."
        elif partners:
            others = " and ".join(partners)
            cure = f"It can be traded against {others}. Fix one of them, or measure more."
        else:
            cure = "Fix it, or measure where it matters."
        warnings.append(f"{text} {cure}")
    return warnings


def _pool_them(name: str) -> str:
    return f"If the runs are of one kind, write population: {name} in place of per run."


def loose_constants_per_run(result: Result) -> list[str]:
    """Name the runs that fix a constant of their own less well than the other runs would."""
    numbers, warnings = result.numbers, []
    for name in result.model.per_run if len(numbers.runs) > 2 else ():
        values = np.array([run[name] for run in numbers.runs])
        reaches = np.array([np.ptp(intervals[name]) / 2 for intervals in numbers.run_intervals])
        usual = max(abs(np.median(values)), np.ptp(np.quantile(values, [0.1, 0.9])))
        n_loose = np.count_nonzero(reaches > usual)
        if n_loose and np.isfinite(reaches).all():  # open ones are named with their runs
            warnings.append(
                f"In {n_loose} of the {len(values)} runs, {name} is uncertain by more than its "
                f"usual size, so its mean is doubtful too. {_pool_them(name)}"
            )
    return warnings


def _runs_left_open(result: Result, name: str) -> list[str]:
    by_run = result.numbers.run_intervals
    if name not in result.model.per_run or len(by_run) == 1:
        return []
    assert result.data is not None
    labelled = zip(result.data.run_ids, by_run)
    return [str(label) for label, intervals in labelled if np.isinf(intervals[name]).any()]


def _traded_with(result: Result, name: str) -> tuple[str, list[str]]:
    assert result.fit is not None
    fit, model = result.fit, result.model
    names = fit.names[: fit.n_unknowns + fit.starts.shape[1]]
    labels = [f"{x}({model.start_time:g})" if x in model.states else x for x in names]
    labels = [model.law.function_of(x) or x for x in labels]
    profile = result.numbers.profiles.get(names.index(name))
    return fixed_combination(profile, labels) if profile else ("", [])


def fixed_combination(profile: Profile, names: list[str]) -> tuple[str, list[str]]:
    """Give what stays the same towards a profile's open end, or "", and the others that move.

    If just one other moves, and by the same steps, their sum or difference is fixed. If it moves
    as a power, their product or quotient is. `names` are those of the first places in the point.
    """
    name, place = names[profile.place], profile.place
    moving: list[str] = []
    for pair in profile.open_ends:
        first, last = pair[:, : len(names)]
        slopes = (last - first) / (last - first)[place]
        logarithms = np.log(np.abs(last / first))
        powers = logarithms / logarithms[place]
        is_in_step = np.abs(np.abs(slopes) - 1) < 0.02
        others = [j for j in np.flatnonzero(is_in_step | (np.abs(powers) > 0.2)) if j != place]
        moving = list(dict.fromkeys([*moving, *(names[j] for j in others)]))
        if len(others) != 1:
            continue
        other, power = names[others[0]], powers[others[0]]
        if is_in_step[others[0]]:
            return f"{name} {'+' if slopes[others[0]] < 0 else '-'} {other}", [other]
        if abs(2 * power - round(2 * power)) < 0.1:
            raised = f"{name}^{abs(round(2 * power)) / 2:g}".removesuffix("^1")
            return f"{other}{'*' if power < 0 else '/'}{raised}", [other]
    return "", moving


def undetermined_drift(result: Result) -> list[str]:
    """Beside a random force, a short record may show no drift, or not even a constant's sign."""
    model = result.model
    if not model.force:
        return []
    warnings = [
        f"The drift of {name} is undetermined: the record is too short to show it beside the "
        "random force. Measure for longer, or from starts far from rest."
        for name, driven in zip(model.names, model.driven)
        if not model.ode.rates[model.states.index(driven)]
    ]
    in_the_drift = {name for rate in model.law.rates.values() for name in rate.names}
    for name, (low, high) in result.numbers.intervals.items():
        if name in in_the_drift and -math.inf < low <= 0 <= high < math.inf:
            warnings.append(
                f"The data do not determine {name}, not even its sign. Fix it, or measure for "
                "longer."
            )
    return warnings


def loose_coefficients_of_a_field(result: Result) -> list[str]:
    """Name the coefficients that a few readings, or a coarse grid, leave uncertain."""
    fit, coefficients = result.fit, result.estimate.coefficients
    if not (isinstance(fit, FieldFit) and result.curvature and coefficients):
        return []
    errors = result.curvature.errors()
    rough = maximise(fit.with_narrower_stencils(), 20).constants
    loose = [e for e, c in coefficients.items() if errors[e.name] > _LOOSE * abs(c)]
    coarse = [e for e, c in coefficients.items() if abs(rough[e.name] - c) > _ROUGH * abs(c)]
    causes = {"The readings are too few": loose, "The points are too far apart": coarse}
    return [
        f"{cause} to fix the coefficient of {' or '.join(e.term.text for e in entries)} to 10%. "
        "Measure more densely."
        for cause, entries in causes.items()
        if entries
    ]


def undetermined_parameters(result: Result) -> list[str]:
    """Name the parameters of terms that sit at a bound, could not move, or are very uncertain."""
    terms, warnings, undetermined = result.model.dictionary, [], []
    if not isinstance(terms, Terms):
        return []
    exponents = {place.name for place in terms.places if place.role == "exponent"}
    for name, value in result.parameters.items():
        if name in result.model.constants:
            continue
        index, error = terms.parameter_names.index(name), result.numbers.errors[name]
        low, high = terms.limits[:, index].tolist()
        size = max(abs(value), 0.2 * float(terms.units[index]))
        if low == high:
            continue
        if value in (low, high):
            warnings.append(f"{name} stopped at its bound, {value:g}. Widen the bounds.")
        elif name in exponents and not terms.free[index]:
            warnings.append(
                f"{name} is a power of negative numbers, so only whole values were tried. "
                "Raise abs(...) to it for others."
            )
        elif not error < _UNDETERMINED * size:
            undetermined.append(f"{name} ({value:.3g} ± {error:.2g})")
    if undetermined:
        warnings.append(
            f"The data cannot determine {', '.join(undetermined)}. Simplify the terms (each has a "
            "coefficient already), or add data over a wider range."
        )
    return warnings
