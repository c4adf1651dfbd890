"""A law's fit as result.json holds it, with what the data leave open."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from koopdict.equations.diagnosis import causes, solution
from koopdict.equations.diagnosis.evidence import weigh
from koopdict.equations.diagnosis.profiles import combination
from koopdict.equations.diagnosis.rivals import rival_warnings
from koopdict.equations.laws.fitting import LawFit, with_numbers
from koopdict.equations.likelihood.annealing import follow
from koopdict.equations.likelihood.likelihood import Fit
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.reconstruction import without_held_out
from koopdict.equations.stages import Posed

_UNSETTLED = (
    "The search for the constants never reached its best optimum from an independent start, so a "
    "better optimum may exist. Give bounds or init, or compare another seed."
)


_HELD = (
    "The law's solution strays from the data, so its constants were fitted to short stretches. "
    'For plain least squares, set noise="equal"; for a random force, add + s*dW.'
)


def describe(posed: Posed, found: LawFit) -> dict[str, Any]:
    """Give a law's part of result.json."""
    model, fit, errors = found.model, found.fit, found.curvature.errors(found.sums)
    intervals, by_run, better_errors = _intervals(found)
    used = [name for name in model.parameters if name in fit.names]
    terms, unaided = model.dictionary.names(), _unaided(fit)
    r_squared = _shares(unaided, fit.likelihood.seen)

    optima = [with_numbers(model, each, found.sums) for each in found.optima]
    verdict, (notes, doubts) = solution.verdict_of(fit), solution.remarks(fit)
    rivals = [each.strings() for each in [*optima, *found.other_terms]]
    pulled, guessed = _pulled(found), _guessed(found)
    is_alone = (
        not guessed
        and verdict.word != "fails"
        and not rivals
        and np.isfinite([*intervals.values()]).all()
    )
    seen, held_out_score = fit.likelihood.seen, None
    if posed.held_out_share:
        blind = without_held_out(fit, posed.held_out_share)
        held_out_score = explained(blind, seen & ~blind.likelihood.seen).mean()
    return {
        "equations": model.strings(),
        "terms": [terms[j] for j in model.kept],
        "parameters": {name: model.parameters[name] for name in used},
        "unused_parameters": [
            n
            for n in [*model.parameters, *model.law.undefined]
            if n not in [*used, *model.columns, model.time_name]
        ],
        "coefficients": model.by_term(
            {name: model.coefficients[place] for name, place in model.places.items()}
        ),
        "standard_errors": {
            "parameters": {name: (errors | better_errors)[name] for name in used},
            "coefficients": model.by_term(errors),
        },
        **{key: [] for key in ("processes", "conserved", "reactions")},
        "diffusion": model.diffusion_terms({}),
        "intervals": intervals,
        "runs": solution.runs(fit, [*model.per_run, *model.states]),
        "run_intervals": by_run,
        "residual_sum_of_squares": np.square(unaided.residuals).sum(where=seen),
        "r_squared": dict(zip(model.sensors, r_squared)),
        "score": r_squared.mean() if held_out_score is None else held_out_score,
        "held_out_score": held_out_score,
        "fit": verdict.summary() | {"rivals": rivals, "singled_out": is_alone},
        "derivative": "none",
        "notes": [*posed.notes, *_roles(found), *notes],
        "warnings": [
            *posed.warnings,
            *causes.misfit_warnings(
                fit,
                verdict,
                lambda: "A bound may be wrong." if pulled else causes.missing_term(fit, model),
                model.constants,
            ),
            *[_HELD] * (not fit.is_free),
            *doubts,
            *_too_few(found),
            *pulled.values(),
            *guessed,
            *_open_warnings(found, {k: v for k, v in intervals.items() if k not in pulled}, by_run),
            *_optimum_warnings(found, [each.constants for each in optima]),
            *rival_warnings(model, found.other_terms),
            *[_UNSETTLED] * (not found.is_settled),
        ],
    }


def explained(fit: Fit, rows: np.ndarray | bool = True) -> np.ndarray:
    """Give the (sensors,) share of the readings' variance that a solution explains."""
    return _shares(_unaided(fit), fit.likelihood.seen if rows is True else rows)


def _shares(fit: Fit, rows: np.ndarray | bool) -> np.ndarray:
    data = fit.likelihood.data
    counted = np.isfinite(data.readings) & rows
    squares = np.square(fit.residuals).sum(0, where=counted)
    return 1 - squares / counted.sum(0).clip(1) / data.spread**2


def _unaided(fit: Fit) -> Fit:
    """Take away process noise that kept a solution on track, and so would flatter it."""
    return fit if fit.is_free else follow(fit)


def _roles(found: LawFit) -> list[str]:
    model = found.model
    doses = [name for name in model.inputs if model.interpolation[name] == "pulses"]
    roles = {
        "constants": list(model.constants),
        "inputs": [name for name in model.inputs if name not in doses],
        "doses": doses,
        "hidden states": model.hidden,
        "fitted starts": model.unknown_starts,
    }
    return [f"Taken as {role}: {', '.join(names)}." for role, names in roles.items() if names]


def _intervals(found: LawFit) -> tuple[dict[str, Any], list[dict[str, Any]], dict[str, float]]:
    """Give the constants' intervals, those of each run's own, and some better standard errors."""
    model, fit = found.model, found.fit
    runs, overall = found.curvature.by_run, model.uncertainty
    assert overall is not None
    by_run: list[dict[str, Any]] = [{} for _ in runs]
    intervals, errors, curved = {}, {}, found.curvature.errors(found.sums)
    for name in model.constants:
        place, n = fit.names.index(name), len(fit.ode.states)
        for number, run in enumerate(runs if name in model.per_run else runs[:1]):
            error = np.linalg.norm(run.root, axis=1)
            own = found.profiles.get(place + number * n)
            ends = (
                own.interval if own else [run.moved(side * 1.96 * error)[place] for side in (-1, 1)]
            )
            intervals[name], implied = ends, (ends[1] - ends[0]) / 4
            if name not in model.per_run and 1.5 * implied < curved[name]:
                errors[name] = implied  # under large residuals the slopes miss some curvature
            by_run[number] |= {name: ends} if name in model.per_run else {}
        if name in model.per_run:
            values = np.array([run.centre[place] for run in runs])
            errors[name] = float(np.linalg.norm(overall.root[place]))
        if name in model.per_run and len(runs) > 1:  # other runs would have another mean
            between = values.std(ddof=1) / math.sqrt(len(runs))
            width = max(1.96 * errors[name], stats.t.ppf(0.975, len(runs) - 1) * between)
            errors[name] = max(errors[name], between)
            is_open = np.isinf([own[name] for own in by_run]).any(0)
            intervals[name] = values.mean() + np.array([-1, 1]) * np.where(is_open, np.inf, width)
    return intervals, by_run, errors


def _pulled(found: LawFit) -> dict[str, str]:
    """Warn, by constant, of each bound without which the fit would be significantly better."""
    fit, errors, warnings = found.fit, found.curvature.errors(), {}
    for name, (low, high) in fit.ode.unknown.items():
        value, error = fit.constants[name], errors[name]
        if min(value - low, high - value) < 1e-3 * min(error, abs(value) + 1e-3 * error):
            freed = replace(fit.ode, unknown=fit.ode.unknown | {name: (-math.inf, math.inf)})
            other = maximise(Fit(fit.likelihood, freed, fit.point), 10)
            if other.deviance < fit.deviance - found.curvature.limit:
                warnings[name] = (
                    f"{name} sits at its bound, and the data pull it beyond, to about "
                    f"{other.constants[name]:.3g}. Check the bound, and the law."
                )
    return warnings


def _guessed(found: LawFit) -> list[str]:
    """Doubt terms for a ? that the data hardly test."""
    model, formulas = found.model, getattr(found.model.dictionary, "formulas", [])
    functions = [
        j
        for j in model.kept
        if any(n.operation not in ("*", "^", "name", "number") for n in formulas[j].walk())
    ]
    doubts = weigh(found.curvature, []).doubts() if len(model.kept) and not model.hidden else []
    if any(set(formulas[j].names) & set(model.hidden) for j in functions) or len(functions) > 2:
        doubts.append("they hold functions that may only imitate something else")
    return [
        f"The data do not single out the terms that were found: {'; and '.join(doubts)}. Give the "
        "terms that you expect."
    ] * bool(doubts)


def _too_few(found: LawFit) -> list[str]:
    own = found.fit.likelihood
    values, unknowns = own.seen.sum(), len(found.curvature.steps) + own.free * len(own.data.runs)
    if values > unknowns + 1 or (own.levels < 0).all():
        return []
    return [
        f"{values} values for {unknowns} unknowns leave too little to tell the noise by, so the "
        "verdict and the intervals mean little. Give the deviations as noise, fix some starts, or "
        "measure more."
    ]


def _open_warnings(
    found: LawFit, intervals: dict[str, Any], by_run: list[dict[str, Any]]
) -> list[str]:
    """Name the constants, and the combinations of them, that the data do not fix."""
    model, fit, warnings, named = found.model, found.fit, [], set[str]()
    names = fit.names[: len(fit.ode.unknown) + len(fit.ode.states)]
    labels = [f"{name}({model.start_time:g})" if name in model.states else name for name in names]
    for name, (low, high) in intervals.items():
        if name in named or (math.isfinite(low) and math.isfinite(high)):
            continue
        runs = [str(k) for k, own in enumerate(by_run) if np.isinf(own.get(name, 0)).any()]
        own = (
            found.profiles[names.index(name)]
            if found.profiles.keys() >= {names.index(name)}
            else None
        )
        fixed, others = combination(own, labels) if own else ("", [])
        if math.isfinite(low) or math.isfinite(high):
            side = f"below, at {low:.3g}" if math.isfinite(low) else f"above, at {high:.3g}"
            text = f"The data bound {name} only from {side}."
        else:
            text = f"The data do not determine {name}."
        if runs and len(by_run) > 1:
            text = f"The data do not determine {name} in the runs {', '.join(runs)} (from 0)."
        elif math.isinf(low) and math.isinf(high):
            named |= set(others)
        if fixed:
            text += f" They fix {fixed}, so the law could be written with that as one constant."
        elif others:
            text += (
                f" It can be traded against {' and '.join(others)}. Fix one of them, or measure "
                "more."
            )
        else:
            text += " Fix it, or measure where it matters."
        warnings.append(text)
    return warnings


def _optimum_warnings(found: LawFit, optima: list[dict[str, float]]) -> list[str]:
    best = found.model.constants
    shown = [
        ", ".join(
            f"{k} = {v:.3g}" for k, v in other.items() if not math.isclose(v, best[k], rel_tol=0.02)
        )
        for other in optima[:3]
    ]
    cure = "The data cannot tell these apart. Rule some out with bounds."
    return [f"Other constants fit about as well: {'; or '.join(shown)}. {cure}"] if shown else []
