"""The stage that gives the answer as a model, with its errors, its scores and its rivals."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from koopdict.equations.diagnosis import optima, rivals
from koopdict.equations.diagnosis.evidence import evidence_on, evidence_on_exact_rows
from koopdict.equations.diagnosis.functions import with_curves
from koopdict.equations.diagnosis.intervals import numbers_of, sizes_to_profile
from koopdict.equations.diagnosis.regression_errors import with_regression_errors
from koopdict.equations.diagnosis.replicas.paths import has_white_innovations
from koopdict.equations.diagnosis.scores import held_out_score, scores_of
from koopdict.equations.fields.laws.likelihood import FieldLawFit
from koopdict.equations.fields.laws.weak import Rates
from koopdict.equations.fields.line_fit import LineFit
from koopdict.equations.fields.stretches import Stretches
from koopdict.equations.likelihood import bias
from koopdict.equations.likelihood.curvature import Curvature
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.force import ForceFit
from koopdict.equations.likelihood.polish import polished
from koopdict.equations.likelihood.population import PopulationFit, laplace_step
from koopdict.equations.likelihood.profiles import Profile, profiled
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.measurements.guesses import guess_states
from koopdict.equations.measurements.series_rows import estimated_rows
from koopdict.equations.model.equations import Equations
from koopdict.equations.plan import LAWS, Kind
from koopdict.equations.posing.field import standard_library
from koopdict.equations.posing.posed import Posed
from koopdict.equations.result import Result, Scores
from koopdict.equations.search.estimates import Support, sums_of
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.table import Table
from koopdict.equations.stages import field_regression, regression
from koopdict.equations.stages.state import LikelihoodSearch, State

Profiles = Mapping[int, Profile]


def assess(state: State, in_haste: bool = False) -> Result:
    """Give the result. One `in_haste` has nothing that would take further fits."""
    posed = state.posed
    result = _of_the_search(state, state.search, in_haste) if state.search else _of_the_rows(state)
    if posed.kind == Kind.FIELD and not (result.rivals or in_haste):
        contenders = field_regression.contenders_of_one_term(posed, state.plan, result)
        result = replace(
            result, rivals=rivals.with_other_terms(result, contenders, were_terms_listed=True)
        )
    if isinstance(posed.measurements, Rates):
        verdict, stretches = Stretches(result.model, posed.record).judge(
            result.model, posed.measurements.regression
        )
        result = replace(result, verdict=verdict, stretches=stretches)
    if posed.model.space and posed.settings.dictionary is None:
        forms = standard_library(posed.record, posed.settings).forms()
        result = field_regression.spelled_out(result, forms)
    if result.curvature is None:
        result = with_regression_errors(result)
    return replace(result, scores=scores_of(result))


def _of_the_rows(state: State) -> Result:
    result, plan = state.regression, state.plan
    assert result is not None
    if result.verdict is None:
        result = regression.judged_by_rows(result)
    was_by_gradients = not state.posed.settings.solver.exact
    has_parameters = bool(state.posed.model.dictionary.learned())
    if was_by_gradients and has_parameters and plan.selects and plan.refits:
        state.notes.append("Term selection refitted the parameters by Levenberg–Marquardt.")
    return replace(result, evidence=evidence_on_exact_rows(result))


def _of_the_search(state: State, search: LikelihoodSearch, in_haste: bool) -> Result:
    posed, scorer, support = state.posed, search.scorer, search.best.support
    curvature = Curvature(state.fit or scorer.bind(search.best))
    profiles: Profiles = {}
    other_optima: list[Fit] = []
    if not in_haste:
        curvature, profiles, other_optima = _explored(state, search, curvature)
    # The fit stays at its maximum, to be judged there. Only the numbers are corrected.
    fit = curvature.fit
    if isinstance(fit, ForceFit) and not in_haste and has_white_innovations(fit):
        curvature, profiles = _without_bias(curvature, profiles, _model_at(fit, scorer, support))
    if isinstance(fit, PopulationFit) and not in_haste:
        curvature, profiles = _shifted(curvature, profiles, laplace_step(curvature), widening=1)

    model = _model_at(curvature.fit, scorer, support)
    if not model.space:
        model = replace(model, uncertainty=curvature.overall(sums_of(support)))
    result = Result(
        kind=_kind_of(posed, model),
        model=model,
        estimate=scorer.read(curvature.fit, support),
        table=_table_along(fit, posed, scorer.table),
        data=None if model.space else fit.data,
        verdict=fit.verdict,
        fit=fit,
        curvature=curvature,
        stretches=fit.stretches() if isinstance(fit, LineFit) else (),
        numbers=numbers_of(model, curvature, profiles, sums_of(support)),
        stops=state.stops,
    )
    result = with_curves(result, scorer.library, in_haste)
    if in_haste:
        return result

    of_numbers = [
        rivals.with_other_numbers(
            result, _model_at(each, scorer, support), scorer.read(each, support)
        )
        for each in other_optima
    ]
    contenders = rivals.contenders_in(search)
    of_terms = rivals.with_other_terms(result, contenders, were_terms_listed=not state.plan.grows)
    result = replace(result, rivals=[*of_numbers, *of_terms])
    held_out = held_out_score(result, scorer, posed.held_out_share)
    return replace(result, evidence=evidence_on(result, scorer), scores=Scores(held_out=held_out))


def _kind_of(posed: Posed, model: Equations) -> Kind:
    if posed.kind in LAWS:
        return posed.kind
    if model.space:
        return Kind.SPARSE_FIELD
    return Kind.FORCE if model.force else Kind.TERMS


def _explored(
    state: State, search: LikelihoodSearch, curvature: Curvature
) -> tuple[Curvature, Profiles, list[Fit]]:
    """Follow the profiles, and look for other optima beyond them. Either may move the answer."""
    scorer, best, model = search.scorer, search.best, search.scorer.library.model
    sizes = sizes_to_profile(model, best, curvature, state.sizes)
    guesses = [
        scorer.bind(replace(each, coefficients={e: each.coefficients[e] for e in best.support}))
        for each in state.other_optima
        if set(best.support) <= set(each.support)
    ]
    curvature, profiles = profiled(curvature, sizes, guesses)
    others = optima.other_optima(curvature, profiles, guesses, model)
    twin = optima.plainer_twin(curvature.fit, others, state.sizes)
    if twin and all(each.is_finished for each in profiles.values()):  # or it doubles hard work
        others = [curvature.fit, *(each for each in others if each is not twin)]
        curvature, profiles = profiled(Curvature(polished(twin, model)), sizes)
    return curvature, profiles, others


def _without_bias(
    curvature: Curvature, profiles: Profiles, model: Equations
) -> tuple[Curvature, Profiles]:
    """Take off the bias that a fit under a random force has, and allow for measuring it."""
    assert isinstance(curvature.fit, ForceFit)
    excess = bias.bias_of(curvature.fit, model, np.array(list(curvature.errors().values())))
    if not excess.any():
        return curvature, profiles
    n_simulated = bias.RECORDS  # whose mean has an error of its own
    return _shifted(curvature, profiles, -excess, widening=math.sqrt(1 + 1 / n_simulated))


def _shifted(
    curvature: Curvature, profiles: Profiles, change: np.ndarray, widening: float
) -> tuple[Curvature, Profiles]:
    moved = {place: replace(each, points=each.points + change) for place, each in profiles.items()}
    return curvature.shifted(change, widening), moved


def _model_at(fit: Fit, scorer: LikelihoodScorer, support: Support) -> Equations:
    """Give a fit as a model. Of the numbers that differ by run, that holds the means."""
    model = scorer.library.equations(scorer.read(fit, support))
    if model.space:
        return fit.stored_in(model) if isinstance(fit, FieldLawFit) else model
    model = replace(model, interpolation=fit.likelihood.inputs.kinds)
    if isinstance(fit, ForceFit) and model.force:
        model = replace(model, force=replace(model.force, longest_step=bias.longest_step(fit)))
    if isinstance(fit, PopulationFit):
        scatter = dict(zip(model.scatter, fit.likelihood.scatter.tolist()))
        model = replace(model, scatter=scatter, noise_variances=fit.noise_variances())
    if model.is_written:
        starts = fit.starts if fit.starts.size else fit.states[fit.data.edges[:-1]]
        means = dict(zip(fit.ode.states, starts.mean(0).tolist()))
        return replace(
            model,
            constants=model.constants | {name: means[name] for name in model.per_run},
            start={name: means[name] for name in model.unknown_starts},
            start_time=float(fit.data.times[0]),
        )
    hidden = fit.states[:, len(model.states) - len(model.hidden) :]
    return replace(model, usual_hidden=np.median(hidden, axis=0).tolist())


def _table_along(fit: Fit, posed: Posed, table: Table) -> Table:
    """Where the rows held guesses, estimate them again with the fit's hidden states and lags.

    The other states still come from the readings, so that the rows' score is one on the data.
    """
    model = posed.model
    if model.is_written or not (model.hidden or model.learns_delays):
        return table
    assert isinstance(fit, SolutionFit)
    model = replace(model, interpolation=fit.likelihood.inputs.kinds)
    data, states = fit.data, fit.smoothed()
    readings = np.where(fit.likelihood.seen, data.readings, states[:, : len(data.names)])
    data = replace(data, readings=readings, outliers=np.zeros_like(data.outliers))
    n_known = len(model.states) - len(model.hidden)
    states[:, :n_known] = guess_states(model, data)[:, :n_known]
    rows, *_ = estimated_rows(
        model, data, states, posed.derivative, fit.constants, posed.coordinates
    )
    return Table(table.library, rows)
