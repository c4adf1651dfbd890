"""From a law and a table to a model without numbers, and its measurements."""

import copy
import math
import textwrap
from dataclasses import replace

import numpy as np
from torch import nn

from koopdict.data.labels import Names, listing, states_among
from koopdict.data.records import Series
from koopdict.dictionaries import Dictionary, Law, Monomials, Sum, Terms
from koopdict.dictionaries.terms import as_terms
from koopdict.equations.integration.signals import PULSES, likely_kind
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.measurements.series_rows import measurements
from koopdict.equations.measurements.stated_noise import StatedNoise, deviation_columns
from koopdict.equations.model.equations import Equations
from koopdict.equations.posing.functions import check_arguments
from koopdict.errors import InputError
from koopdict.formulas.law import Statements
from koopdict.formulas.lines import Line
from koopdict.formulas.syntax import Node
from koopdict.settings import EVERY_EQUATION

# The filter's cost grows with the cube of the states, and the multistart's with the constants.
_MOST_STATES = 100
_MOST_CONSTANTS = 100
# Cubic terms are listed only while a regression can tell them apart.
_MOST_CUBIC_TERMS = 60
_SAMPLES_PER_TERM = 5
_FEWEST_IN_A_POPULATION = 3  # runs; two would tell a median, but hardly a scatter
_LONGEST_LEAD = 3  # in the record's durations; an earlier start is probably on another clock
# Names that are learned as constants, though something else may be meant: what, and its spelling.
_LOOKALIKES = {"time": ("the time", "t"), "π": ("the number", "pi")}


def law_in(dictionary: nn.Module | None) -> tuple[Law | None, list[Dictionary]]:
    """Part a dictionary into its law, if it has one, and the rest."""
    parts = dictionary.parts if isinstance(dictionary, Sum) else [dictionary]
    laws = [part for part in parts if isinstance(part, Law)]
    if len(laws) > 1:
        raise InputError("A dictionary can hold one Law. Join their texts.")
    others = [part for part in parts if isinstance(part, Dictionary) and part not in laws]
    return (laws[0] if laws else None), others


def blank_model(law: Law, others: list[Dictionary], series: Series, inputs: Names) -> Equations:
    """Sort a law's names into states, measured columns, inputs, the time and constants.

    A column that the law defines was measured, and one that it only uses is an input. Any name that
    is left over is a constant. `others` hold the terms that may stand for a ?.
    """
    statements = law.statements
    for_terms = [name for dictionary in others for name in dictionary.mentions()]
    if inputs and statements.open:  # so that a ? may use them
        for_terms += set(series.names) - set(states_among(series.names, inputs))
    undefined = [*statements.undefined, *for_terms]
    defined = {*statements.states, *statements.definitions}
    time_name = _time_name(undefined, series)
    series = _without_blank(series, defined)
    if not defined & set(series.names):
        raise InputError(
            f"The law meets no column: it gives {listing(sorted(defined))}, and the data hold "
            f"{listing(series.names)}. Spell a state as its column is, or say what was measured, "
            f"as in {next(iter(series.names), 'y')} = {next(iter(statements.states), '…')}."
        )
    measured_states = [name for name in series.names if name in statements.rates]
    hidden = [name for name in statements.rates if name not in measured_states]
    names = [*measured_states, *hidden]
    model = Equations(
        dictionary=Terms(["1"]),
        coefficients=np.zeros((1, len(names))),
        names=names,
        kind="ode",
        columns=[name for name in series.names if name in defined or name in undefined],
        time_name=time_name,
        second_order=[name for name in names if name in statements.second_order],
        hidden=hidden,
        text=law.text,
    )
    # A name that is only in a definition which nothing uses has no part in the model.
    used = dict.fromkeys(name for formula in model.formulas for name in formula.names)
    columns = [name for name in model.columns if name in {*defined, *used, *for_terms}]
    constants = [name for name in used if name not in {*defined, *columns, time_name}]
    model = replace(model, columns=columns, constants=dict.fromkeys(constants, 1.0))
    model = with_eulers_number(model, law)
    _check(model, law, series)
    model = replace(model, interpolation=_input_kinds(model, series))
    dictionary = _candidates(model, others, sum(map(len, series.trajectories)))
    coefficients = np.zeros((len(dictionary.texts), len(names)))
    return replace(model, dictionary=dictionary, coefficients=coefficients)


def _time_name(undefined: list[str], series: Series) -> str:
    """Give the name by which the law knows the time, or else one that no column has."""
    spellings = dict.fromkeys(["t", series.time_name])
    used = [name for name in spellings if name in undefined and name not in series.names]
    if len(used) > 1:
        raise InputError(f"The law calls the time both t and {series.time_name}. Keep one.")
    if used:
        return used[0]
    return "(row)" if "t" in series.names else "t"


def _without_blank(series: Series, defined: set[str]) -> Series:
    """Leave out the columns that the law defines and that hold no value: they were not measured."""
    has_values = np.isfinite(np.concatenate(series.trajectories, dtype=float)).sum(0) > 0
    for name, is_measured in zip(series.names, has_values):
        if name in defined and name in series.limits and not is_measured:
            raise InputError(
                f"{name} holds only limits, which tell no noise. Leave the column out."
            )
    kept = [j for j, name in enumerate(series.names) if has_values[j] or name not in defined]
    return series.with_columns(kept)


def with_eulers_number(model: Equations, law: Law) -> Equations:
    """Take the e of e^(-k*t) as Euler's number, unless it is a column or declared a constant.

    Elsewhere e is a common name, for an efficiency or an error, and stays one.
    """
    is_declared = "e" in model.law.constrained or "e" in (law.init or {})
    if "e" not in model.constants or is_declared:
        return model
    nodes = [node for formula in model.formulas for node in formula.walk()]
    powers = [node.operands for node in nodes if node.operation == "^"]
    exponents = [exponent for base, exponent in powers if base.value == "e"]
    if not any(exponent.names for exponent in exponents):  # e^2 may well be an eccentricity's
        return model
    if len(exponents) < sum(node.value == "e" for node in nodes):
        raise model.law.line_with("e").error(
            "e is both a constant and the base of an exponential. Write exp(…) for that, or rename "
            "the constant."
        )
    text = f"{textwrap.dedent(model.text).rstrip()}\ne = exp(1)"
    constants = {name: value for name, value in model.constants.items() if name != "e"}
    return replace(model, text=text, constants=constants)


def _check(model: Equations, law: Law, series: Series) -> None:
    statements = model.law
    n_states = len(model.states) + len(model.varying)
    if n_states > _MOST_STATES or len(model.constants) > _MOST_CONSTANTS:
        raise InputError(
            f"A law may have {_MOST_STATES} states and {_MOST_CONSTANTS} constants. Fix some, or "
            "split it."
        )
    check_arguments(model, series.names)
    declared = statements.constrained | set(law.init or ())
    for name in [*series.names, series.time_name]:
        if name in declared:
            raise statements.line_with(name).error(
                f"{name} is a column of the data, so it takes no bounds, init, per run or "
                "population. Rename the constant."
            )
    shared = model.constants.keys() - model.varying
    for key, (name, lag) in model.signals.items():
        if name not in model.inputs or not shared.issuperset(lag.names):
            raise statements.line_with("delay").error(
                f"in {key}, {name} must be an input, and its lag a number or a constant of all "
                "runs."
            )
    needs_times = model.names or model.uses(model.time_name)
    if needs_times and series.times is None and series.dt is None:
        raise InputError("The law needs times. Give t, or data.time=<column> or data.dt=<step>.")


def _input_kinds(model: Equations, series: Series) -> dict[str, str]:
    """Tell how each input moves between its rows. A dose does not."""
    table = np.concatenate(series.trajectories, dtype=float)
    columns = {name: table[:, series.names.index(name)] for name in model.inputs}
    doses = {_dose(line, amount, columns): line for line, amount in model.law.jumps}
    for name in doses.keys() & _names_in_rates(model.law):
        raise doses[name].error(
            f"{name} is a dose, so it cannot be in a rate too. Give that another column."
        )
    return {
        name: PULSES if name in doses else likely_kind(column) for name, column in columns.items()
    }


def _names_in_rates(law: Statements) -> set[str]:
    return {name for rate in law.rates.values() for name in rate.names}


def _dose(line: Line, amount: Node, columns: dict[str, np.ndarray]) -> str:
    """Of the inputs in a jump, such as AMT/weight, take the first that is ever blank or zero."""
    inputs = [name for name in amount.names if name in columns]
    if not inputs:
        raise line.error("a jump needs a column that says in which rows it happens. Name one.")
    occasional = [name for name in inputs if not _is_in_every_row(columns[name])]
    return (occasional or inputs)[0]


def _is_in_every_row(column: np.ndarray) -> bool:
    return bool(np.nan_to_num(column).all())


def _candidates(model: Equations, others: list[Dictionary], n_samples: int) -> Terms:
    """Build the terms that may stand for each ?: those given, or else polynomials."""
    law = model.law
    check_room_for_terms(law, others)
    driving = [name for name in model.inputs if model.interpolation[name] != PULSES]
    terms = open_terms(model, others, driving, n_samples) if law.open else Terms(["1"])
    terms.declared |= model.constants.keys() & set(terms.symbols)
    return terms.build([*model.states, *driving, model.time_name])


def check_room_for_terms(law: Statements, others: list[Dictionary]) -> None:
    if others and not law.open:
        raise InputError(
            "The law leaves no room for terms. Add + ? where they may stand, or leave them out."
        )


def open_terms(
    model: Equations, others: list[Dictionary], driving: list[str], n_samples: int
) -> Terms:
    """List the terms for each equation with a ?, with the law's names written out in them."""
    law = model.law
    # An input that the law has only in a start, a jump or an output does not act on the rates.
    in_law = {name for formula in model.formulas for name in formula.names}
    outside_rates = in_law - _names_in_rates(law)
    variables = [*model.states, *(name for name in driving if name not in outside_rates)]
    parts = copy.deepcopy(others) or [polynomials(len(variables), n_samples)]
    given = as_terms(Sum(parts), variables)
    if not isinstance(given, Terms):
        raise InputError("Only formulas can stand for a ?. Add Terms or Monomials to the law.")
    if closed := given.by_equation.keys() - {EVERY_EQUATION, *law.open}:
        raise InputError(
            f"There are terms for {listing(sorted(closed))}, where the law has no + ?. Add it."
        )
    if per_run := set(given.symbols) & set(model.varying):
        raise InputError(
            f"{listing(sorted(per_run))} differs by run. Write its terms into the law itself."
        )
    for_all = given.by_equation.get(EVERY_EQUATION, [])
    lists = {
        name: [law.written_out(term) for term in [*for_all, *given.by_equation.get(name, [])]]
        for name in law.open
    }
    return Terms(lists, given.init, given.bounds)


def polynomials(variables: int, samples: int) -> Monomials:
    """Give the terms that a dictionary grows from, for so many variables and samples."""
    n_cubic_terms = math.comb(variables + 3, 3)
    is_affordable = n_cubic_terms <= min(_MOST_CUBIC_TERMS, samples / _SAMPLES_PER_TERM)
    return Monomials(3 if is_affordable else 2)


def measured(
    model: Equations, series: Series, noise: StatedNoise = "auto"
) -> tuple[Measurements, list[str]]:
    """Give the measurements, with each run led by a row at the time of the law's start.

    Also gives warnings about the law, beside those that the measurements carry.
    """
    spare = [name for name in series.names if name not in model.columns]
    ordered = series.with_columns([series.names.index(name) for name in [*model.columns, *spare]])
    data = measurements(model, replace(ordered, dt=series.dt or 1.0), noise)
    deviations = [series.names[j] for j in deviation_columns(series, noise)]
    left_out = [name for name in spare if name not in deviations]
    if left_out:
        data.notes.append(
            f"The law does not use these columns, so they were left out: {listing(left_out)}."
        )
    if model.population and not model.scatter and len(data.runs) < _FEWEST_IN_A_POPULATION:
        raise InputError(
            f"A population needs at least {_FEWEST_IN_A_POPULATION} runs, and the data have "
            f"{len(data.runs)}. Name the column that tells the runs apart ID, or set data.id; or "
            "write per run."
        )
    _check_inputs(model, data)
    warnings = _likely_slips(model, data, left_out)
    start = model.law.start_time
    if start is None:
        return data, warnings
    return from_start(data, start), warnings + slips_of_the_start(data, start)


def slips_of_the_start(data: Measurements, start: float) -> list[str]:
    """Warn of a law's start that lies after some rows, or long before them all."""
    if n_early := np.count_nonzero(data.times < start):
        return [
            f"{n_early} rows lie before the law's start at the time {start:g}, and were left out."
        ]
    first_time = data.times.min()
    if first_time - start > _LONGEST_LEAD * np.ptp(data.times):
        return [
            f"The law starts at the time {start:g}, long before the first row at "
            f"{first_time:g}. If you mean that row, write its time in the start."
        ]
    return []


def _check_inputs(model: Equations, data: Measurements) -> None:
    for name, column in zip(model.inputs, data.inputs.T):
        lacking = [str(x) for x, run in zip(data.run_ids, data.runs) if np.isnan(column[run]).all()]
        if lacking and model.interpolation[name] != PULSES:
            raise InputError(
                f"The input {name} has no value in the runs {listing(lacking)}. Give it at least "
                "one there, or leave those runs out."
            )


def from_start(data: Measurements, start: float) -> Measurements:
    """Begin each run at that time, with a blank row if it has none there."""
    kept = [run.start + np.flatnonzero(data.times[run] >= start) for run in data.runs]
    for rows, run_id in zip(kept, data.run_ids):
        if not len(rows):
            raise InputError(
                f"The law starts at the time {start:g}, after the last row of run {run_id}. Mend "
                "that time."
            )
    leads = [np.array([start] if data.times[rows[0]] > start else []) for rows in kept]
    return data.at(kept, leads)


def _likely_slips(model: Equations, data: Measurements, left_out: list[str]) -> list[str]:
    """Warn where a table is probably not what its law expects."""
    warnings = [
        f"The state {state} is taken as hidden, but there is a column {name}. If that is it, spell "
        "them alike."
        for state in model.hidden
        for name in left_out
        if name.casefold() == state.casefold()
    ]
    for name, column in zip(model.inputs, data.inputs.T):
        if model.interpolation[name] == PULSES and _is_in_every_row(column):
            warnings.append(
                f"{name} is a dose in every row. If it is a single one, write it as a start, as in "
                f"x(0) = {name}."
            )
    if model.per_run and len(data.runs) == 1:
        warnings.append(
            "The law has constants per run, but all the rows were read as one run. Name the column "
            "that tells the runs apart ID, or set data.id."
        )
    for name, (meant, spelling) in _LOOKALIKES.items():
        if name in model.constants and name not in model.law.constrained:
            warnings.append(
                f"{name} was taken as a constant. If you mean {meant}, write {spelling}."
            )
    return warnings
