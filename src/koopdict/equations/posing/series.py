"""Posing samples: as measured left-hand sides, or as states over time under terms or a law."""

import copy
from dataclasses import replace

import numpy as np

from koopdict.data.labels import as_list, states_among
from koopdict.data.records import Series
from koopdict.dictionaries import Terms, as_dictionary
from koopdict.dictionaries.terms import as_terms
from koopdict.equations.integration.signals import likely_kind
from koopdict.equations.measurements.guesses import guess_delays, guess_states
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.measurements.series_rows import (
    estimated_rows,
    given_rows,
    increment_rows,
    measurements,
)
from koopdict.equations.measurements.stated_noise import deviation_columns
from koopdict.equations.model.equations import Equations
from koopdict.equations.model.force import MOST_RANDOM_STATES
from koopdict.equations.plan import (
    A_LAW_SAYS_SO,
    FORCES,
    NEEDS_FORMULAS,
    NEEDS_TIMES,
    Kind,
    Settings,
    check_settings_for,
)
from koopdict.equations.posing import law as laws
from koopdict.equations.posing.posed import (
    Posed,
    check_memory,
    posed_as_a_law,
    posed_as_a_regression,
    second_order_among,
)
from koopdict.errors import InputError

_FEWEST_TIMES = 5  # for a regression, however few its terms


def pose_series(series: Series, settings: Settings, ranks_runs: bool = True) -> Posed:
    """Settle the kind of fit, and pose it. `ranks_runs` is as for `estimated_rows`."""
    is_paired = series.is_paired and settings.stochastic is not False
    is_random = bool(settings.stochastic or is_paired)
    if is_random and series.targets is not None:
        series = _as_pairs(series)
    if laws.law_in(settings.dictionary)[0]:
        return _pose_law(series, settings, is_random)

    whole = series
    deviations = list(dict.fromkeys(deviation_columns(series, settings.noise)))
    columns = [j for j in range(len(series.names)) if j not in deviations]
    series = series.with_columns(columns)
    model = _blank_model(series, settings)
    kind = _kind_of(model, series, settings, is_random)
    _check(model, settings, kind)
    check_memory(sum(map(len, series.trajectories)), model.dictionary)
    if kind == Kind.TARGETS:
        rows = given_rows(model, series)
        return posed_as_a_regression(series, settings, model, rows, kind=kind, derivative="given")

    data = measurements(model, whole.with_columns([*columns, *deviations]), settings.noise)
    kinds = {name: likely_kind(column) for name, column in zip(model.inputs, data.inputs.T)}
    model = replace(model, interpolation=kinds)
    if kind == Kind.FORCE:
        rows = increment_rows(model, data, guess_states(model, data))
        posed = posed_as_a_regression(series, settings, model, rows, kind=kind, derivative="none")
    else:
        posed = _pose_derivatives(series, settings, model, data, kind, ranks_runs)
    return replace(
        posed,
        measurements=data,
        notes=[*data.notes, *posed.notes],
        warnings=[*data.warnings, *posed.warnings],
    )


def _kind_of(model: Equations, series: Series, settings: Settings, is_random: bool) -> Kind:
    if series.targets is not None:
        return Kind.TARGETS
    if is_random:
        return Kind.FORCE
    if not isinstance(model.dictionary, Terms):
        return Kind.FUNCTIONS
    return Kind.REGRESSION if settings.refine is False else Kind.TERMS


def _as_pairs(series: Series) -> Series:
    if series.targets and series.targets[0].shape[1] != len(series.names):
        raise InputError(
            "With a random force, y holds every column of x one step later. Give that, or whole "
            "trajectories and no y."
        )
    return series.as_short_runs()


def _blank_model(series: Series, settings: Settings) -> Equations:
    """Name the states and the inputs, and build a copy of the dictionary on them."""
    hidden = as_list(settings.hidden)
    if hidden and settings.dictionary is None:
        raise InputError(
            "Hidden states need terms for each equation, as in "
            'Terms({"y": ["h", "y"], "h": ["u", "h"]}).'
        )

    def with_unmeasured(columns: list[str]) -> list[str]:
        velocities = [f"{name}_t" for name in second_order_among(columns, settings)]
        return [*columns, *velocities, *hidden]

    n_samples = sum(map(len, series.trajectories))
    default = laws.polynomials(len(with_unmeasured(series.names)), n_samples)
    given = as_dictionary(copy.deepcopy(settings.dictionary or default))
    columns = given.spell(series.names)
    variables = with_unmeasured(columns)
    if len(set(variables)) < len(variables):
        raise InputError(f"The variables need different names: {', '.join(variables)}.")

    given = as_terms(given, variables)
    clocks = given.spell([*columns, series.time_name])[-1], "t"
    clock = next((c for c in clocks if c in given.mentions() and c not in variables), "")
    has_times = series.times is not None or series.dt is not None
    return Equations(
        dictionary=given.build([*variables, clock] if has_times and clock else variables),
        coefficients=np.zeros(0),
        names=series.target_names or [*states_among(columns, settings.inputs), *hidden],
        kind="ode" if series.target_names is None else "target",
        columns=columns,
        time_name=clock,
        second_order=second_order_among(columns, settings),
        hidden=hidden,
    )


def _check(model: Equations, settings: Settings, kind: Kind) -> None:
    """Refuse settings and terms that this kind of fit cannot take."""
    check_settings_for(settings, kind)
    delays = getattr(model.dictionary, "delays", {})
    for key, (signal, lag) in delays.items():
        if signal.value not in model.inputs or lag.value in model.dictionary.variables:
            raise InputError(
                f"In {key}, {signal.value} must be one of the inputs, "
                f"and {lag.value} a number or a parameter."
            )
    if delays and kind in (Kind.TARGETS, Kind.FUNCTIONS):
        raise InputError(NEEDS_TIMES if kind == Kind.TARGETS else NEEDS_FORMULAS)
    if kind in FORCES:
        _check_for_a_force(model)


def _check_for_a_force(model: Equations) -> None:
    has_learned_lags = any(lag.names for _, lag in model.signals.values())
    needs = {
        "formulas: Terms, Monomials or a Law": isinstance(model.dictionary, Terms),
        "an equation for some state": bool(model.names),
        f"at most {MOST_RANDOM_STATES} states. Use fewer": len(model.states) <= MOST_RANDOM_STATES,
        "constants that all runs share. Fit each run alone": not model.varying,
        "delays that are numbers": not has_learned_lags,
    }
    for need, is_met in needs.items():
        if not is_met:
            raise InputError(f"A random force needs {need}.")


def _pose_derivatives(
    series: Series,
    settings: Settings,
    model: Equations,
    data: Measurements,
    kind: Kind,
    ranks_runs: bool,
) -> Posed:
    """Estimate the derivatives. A table with too few times for a regression is interpolated.

    That is good only for a first guess, so it is done only where solutions have the last word.
    """
    states = guess_states(model, data)
    lags = guess_delays(model, data, states) if model.learns_delays else {}
    may_grow_in_time = settings.dictionary is None and series.time_name not in model.arguments
    clock = [series.time_name] if may_grow_in_time else []

    warnings = [
        f"{name} has too few values to show its equation. Write what you know of it as a Law."
        for name, count in zip(data.names, np.isfinite(data.values).sum(0))
        if count <= len(data.runs) + 1
    ]
    n_terms = int(model.dictionary.allowed(model.names).sum(0).max())
    n_times = data.distinct_times
    is_short = min(n_terms + 2, _FEWEST_TIMES) <= n_times <= max(2 * n_terms, _FEWEST_TIMES - 1)
    fewest_rows = 0
    if kind == Kind.TERMS and is_short:
        fewest_rows = max(2 * n_terms, _FEWEST_TIMES)
        has_spare_times = n_times > n_terms + 2
        if settings.sparse and n_terms > 3 and not has_spare_times:
            warnings.append(
                f"Measurements at {n_times} times are few for choosing among {n_terms} terms, so "
                "another law may well be true. Write what you know as a Law."
            )

    rows, method, note = estimated_rows(
        model, data, states, settings.derivative, lags, clock, fewest_rows, ranks_runs
    )
    return posed_as_a_regression(
        series,
        settings,
        model,
        rows,
        lags,
        kind=kind,
        derivative=method,
        coordinates=clock,
        notes=[note],
        warnings=warnings,
    )


def _pose_law(series: Series, settings: Settings, is_random: bool) -> Posed:
    law, others = laws.law_in(settings.dictionary)
    assert law is not None
    if law.statements.conservative:
        raise InputError("This is a law of fields. Fit it with PDEFind, or experiment=pde.")
    kind = Kind.LAW_WITH_FORCE if is_random or law.statements.forces else Kind.LAW
    check_settings_for(settings, kind)
    if series.targets and not series.target_names:
        raise InputError(A_LAW_SAYS_SO)
    series = series.with_targets_as_columns()
    model = laws.blank_model(law, others, series, settings.inputs)
    if kind == Kind.LAW_WITH_FORCE:
        _check_for_a_force(model)
    data, warnings = laws.measured(model, series, settings.noise)
    return posed_as_a_law(series, settings, kind, model, data, [*data.warnings, *warnings])
