"""From a law and fields to a model without numbers, and its readings."""

from dataclasses import replace

import numpy as np

from koopdict.data.labels import listing, states_among
from koopdict.data.records import SPACE_NAMES, Fields
from koopdict.dictionaries import Dictionary, Law, Terms
from koopdict.equations.fields.laws.domain import (
    HIGH,
    LOW,
    Domain,
    orders_in_space,
    sides_to_follow,
)
from koopdict.equations.fields.laws.first_fit import amounts_among
from koopdict.equations.fields.laws.readings import FieldReadings, readings_of
from koopdict.equations.fields.laws.weak import Rates
from koopdict.equations.fields.library import Standard
from koopdict.equations.fields.outages import of_working_sensors
from koopdict.equations.fields.rows import field_rows
from koopdict.equations.fields.sparse import FEW
from koopdict.equations.model.equations import Equations
from koopdict.equations.plan import Kind, Settings, check_settings_for
from koopdict.equations.posing import law as laws
from koopdict.equations.posing.field import edges_in
from koopdict.equations.posing.functions import check_arguments
from koopdict.equations.posing.posed import Posed, posed_as_a_law
from koopdict.errors import InputError
from koopdict.formulas.fields import as_derivative, derivatives_in
from koopdict.formulas.law import read_law
from koopdict.formulas.syntax import parse

_MOST_PLACES = 256  # more would cost memory, and the mesh could not tell them apart
_MOST_POINTS = 100_000  # of a weak form, at which each trial evaluates the law
_BY_ITS_WEAK_FORM = (
    "In two or three dimensions a law is fitted by its derivatives, not by its solution. Its edges "
    "and its start are not used, here or in simulate, and its intervals leave out the grid's error."
)
_FEWEST_TO_JOIN = 5  # sensors, whose ends can be compared with their neighbours
_FAR = 0.5  # of a dense grid's span: an edge so far beyond it may be a slip


def pose_field_law(fields: Fields, settings: Settings) -> Posed:
    law, others = laws.law_in(settings.dictionary)
    assert law is not None
    check_settings_for(settings, Kind.FIELD_LAW)
    fields = _named_as_in(law, fields)
    model = _blank_model(law, others, fields, settings)
    pose = _on_a_line if len(fields.space) == 1 else _in_its_weak_form
    posed = pose(model, fields, settings)
    notes = list(posed.notes)
    if left_out := [name for name in fields.names if name not in model.columns]:
        notes.append(
            f"The law does not use these fields, so they were left out: {listing(left_out)}."
        )
    return replace(posed, notes=notes)


def _on_a_line(model: Equations, fields: Fields, settings: Settings) -> Posed:
    usable = usable_part(model, fields)
    model = _with_edges(replace(model, space=usable.space), usable)
    data = measured(model, usable)
    model = replace(model, amounts=amounts_among(model, data))
    notes = [*data.notes, Domain.of(model).described()]
    if dropped := sorted(set(fields.space[0].tolist()) - set(usable.space[0].tolist())):
        places = listing([f"{x:g}" for x in dropped])
        notes.append(f"The readings at x = {places} were left out, as too few or too close.")
    warnings = [*data.warnings, *_far_edges(model)]
    return posed_as_a_law(
        fields, settings, Kind.FIELD_LAW, model, replace(data, notes=notes), warnings
    )


def _in_its_weak_form(model: Equations, fields: Fields, settings: Settings) -> Posed:
    """Only the equations themselves count, so all their fields must have been measured."""
    law = model.law
    if unmeasured := [*model.hidden, *model.observed]:
        raise law.line_with(unmeasured[0]).error(
            "in two or three dimensions, each field with an equation must be measured as it is. "
            "Give them all, or fit along a line."
        )
    in_rates = {name for rate in law.rates.values() for name in rate.names}
    if elsewhere := [name for name in model.constants if name not in in_rates]:
        raise law.line_with(law.function_of(elsewhere[0]) or elsewhere[0]).error(
            "in two or three dimensions, a constant at an edge or in the start cannot be found. "
            "Remove the line, or fit along a line."
        )
    columns = list(map(fields.names.index, model.columns))
    fields = replace(fields, runs=[run[..., columns] for run in fields.runs], names=model.columns)
    edges = edges_in(fields, model.names)
    model = replace(model, edges=edges, periodic=edges in ("periodic", "repeated"))
    rows, method, notes = field_rows(model, fields, settings.derivative)
    data = Rates.of_rows(model, rows.thinned(_MOST_POINTS, np.random.default_rng(settings.seed)))
    posed = posed_as_a_law(fields, settings, Kind.WEAK_LAW, model, data, [])
    return replace(posed, derivative=method, notes=[_BY_ITS_WEAK_FORM, *notes])


def _named_as_in(law: Law, fields: Fields) -> Fields:
    """A lone field is called u by default, and a law of one field may call it as it likes."""
    statements = read_law(law.text, fields=())
    states = list(statements.rates)
    is_missed = not set(states) & set(fields.names) and "u" not in statements.names
    if len(states) > 1 or "u" not in fields.names or not is_missed:
        return fields
    names = [states[0] if name == "u" else name for name in fields.names]
    roles = {states[0] if name == "u" else name: role for name, role in fields.roles.items()}
    return replace(fields, names=names, roles=roles)


def _blank_model(
    law: Law, others: list[Dictionary], fields: Fields, settings: Settings
) -> Equations:
    """Sort a law's names into fields, their derivatives, inputs, coordinates and constants."""
    statements = read_law(law.text, fields=tuple(fields.names))
    if not statements.rates:
        raise InputError("A field's law needs an equation, as in u_t = D*u_xx.")
    has_values = [
        any(np.isfinite(run[..., j]).any() for run in fields.runs) for j in range(len(fields.names))
    ]
    read = [name for name, is_read in zip(fields.names, has_values) if is_read]
    defined = {*statements.states, *statements.definitions}
    if not defined & set(read):
        raise InputError(
            f"The law meets no field: it gives {listing(sorted(defined))}, and the data hold "
            f"{listing(fields.names)}. Spell a field as the data do, or say what was measured, as "
            f"in {fields.names[0]} = {statements.states[0]}."
        )
    laws.check_room_for_terms(statements, others)
    measured_fields = [name for name in read if name in statements.rates]
    hidden = [name for name in statements.rates if name not in measured_fields]
    names = [*measured_fields, *hidden]
    model = Equations(
        dictionary=Terms(["1"]),
        coefficients=np.zeros((1, len(names))),
        names=names,
        kind="pde",
        columns=[name for name in read if name in defined],
        time_name="t",
        space=fields.space,
        second_order=[name for name in names if name in statements.second_order],
        hidden=hidden,
        text=law.text,
    )
    # Any other field is an input, if the law or the terms for a ? use it.
    named_inputs = set(fields.names) - set(states_among(fields.names, settings.inputs))
    mentioned = [parse(name) for each in others for name in each.mentions()]
    undefined = [name for name in fields.names if name not in defined]
    used = {each.field for each in derivatives_in([*model.formulas, *mentioned], undefined)}
    used |= named_inputs - defined if statements.open else set()
    model = replace(model, columns=[x for x in fields.names if x in {*model.columns, *used}])

    coordinates = [*SPACE_NAMES[: len(fields.space)], "t"]
    with_derivatives = [*model.states, *model.inputs]
    in_formulas = dict.fromkeys(name for formula in model.formulas for name in formula.names)
    constants = [
        name
        for name in in_formulas
        if name not in coordinates and not as_derivative(name, with_derivatives)
    ]
    model = laws.with_eulers_number(replace(model, constants=dict.fromkeys(constants, 1.0)), law)
    _check(model, law, coordinates)

    terms = Terms(["1"])
    if statements.open:
        driving = [name for name in model.inputs if name in named_inputs]
        axes = "".join(coordinates[:-1])
        standard = Standard(model.names, driving, model.second_order, axes, highest=2, room=0)
        terms = laws.open_terms(model, others or [standard.terms()], model.inputs, 0)
    terms.declared |= model.constants.keys() & set(terms.symbols)
    slopes = derivatives_in([*model.formulas, *terms.formulas], with_derivatives)
    variables = dict.fromkeys([*with_derivatives, *(each.name for each in slopes), *coordinates])
    dictionary = terms.build(list(variables))
    return replace(
        model,
        dictionary=dictionary,
        coefficients=np.zeros((len(dictionary.texts), len(names))),
        interpolation=dict.fromkeys(model.inputs, "smooth"),
    )


def _check(model: Equations, law: Law, coordinates: list[str]) -> None:
    statements = model.law
    check_arguments(model, [*model.columns, *coordinates[:-1]])
    for name in sorted(statements.constrained | set(law.init or ())):
        if name in coordinates or as_derivative(name, [*model.states, *model.columns]):
            raise statements.line_with(name).error(
                f"{name} is a variable of the field, so it takes no bounds or init. Rename the "
                "constant."
            )
    axes = coordinates[:-1]
    for line in statements.lines:
        if lacking := sorted(line.axes_in([*model.states, *model.columns]) - set(axes)):
            raise line.error(
                f"the data have no axis {lacking[0]}, and so no edge or slope along it. Use "
                f"{' or '.join(axes)}."
            )
    for name, start in statements.starts.items():
        slopes = [
            each for each in derivatives_in([start], [*model.states, *model.inputs]) if each.axes
        ]
        if slopes:
            raise statements.line_of(name, "start").error(
                f"a start cannot hold {slopes[0].name}. Write it as a formula in x."
            )


def usable_part(model: Equations, fields: Fields) -> Fields:
    """Leave out the outer sensors that an edge could not follow, and thin a very dense grid."""
    if fields.scattered:
        return fields
    (x,) = fields.space
    has_both_edges = len({each.place for each in model.law.conditions}) > 1 or model.law.ring
    if len(x) > _MOST_PLACES:
        stride = int(np.ceil(len(x) / _MOST_PLACES))
        kept = np.unique(np.r_[0 : len(x) : stride, len(x) - 1])
        return replace(fields, runs=[run[:, kept] for run in fields.runs], space=[x[kept]])
    return fields if has_both_edges else of_working_sensors(fields, model.sensors)


def _with_edges(model: Equations, fields: Fields, may_be_a_ring: bool = True) -> Equations:
    """Settle whether the line is a ring, and else which of its edges follow the readings."""
    law, (x,) = model.law, fields.space
    terms = model.dictionary.formulas if isinstance(model.dictionary, Terms) else []
    orders = orders_in_space(model, list(terms))
    if law.ring:
        _check_ring(model)
        return replace(model, periodic=True, edges="periodic")
    if len(x) == 1 and len({each.place for each in law.conditions} | {x[0]}) == 1:
        raise law.line_of(model.names[0], "rate").error(
            "one sensor does not show where the field ends. Write a condition at each edge, as in "
            "u(x=0) = 1 and u_x(x=1) = 0."
        )
    # A few sensors may seem to join up by chance, and to follow them is never wrong.
    can_follow = all(orders[name] <= (0 if name in model.hidden else 2) for name in model.names)
    is_telling = len(x) > FEW or (len(x) > _FEWEST_TO_JOIN and not can_follow)
    if may_be_a_ring and is_telling and not law.conditions:
        edges = edges_in(fields, model.sensors)
        if edges in ("periodic", "repeated"):
            # Scattered readings come as near to each end as to each other, so no step is missing.
            return replace(model, periodic=True, edges="repeated" if fields.scattered else edges)

    ends = Domain.of(model).ends
    is_at_an_end = np.isclose(ends, x[[0, -1]], rtol=0, atol=1e-3 * np.ptp(ends))
    is_read = {name: [False, False] for name in model.names}
    for name in model.measured:
        outermost = np.concatenate(fields.runs)[:, [0, -1], fields.names.index(name)]
        is_read[name] = (is_at_an_end & np.isfinite(outermost).any(0)).tolist()
    followed = sides_to_follow(model, orders, is_read, _inflow(model, fields))
    return replace(model, followed=followed, edges="moving" if followed else "fixed")


def _check_ring(model: Equations) -> None:
    law, (x,) = model.law, model.space
    assert law.ring is not None
    if law.conditions:
        raise law.conditions[0].line.error(
            "this is one condition too many, since the law joins its ends. Remove one."
        )
    if np.ptp(x) > (1 + 1e-3) * np.ptp(law.ring):
        raise next(line for line in law.lines if line.kind == "ring").error(
            f"these are no edges, since the field was read from x = {x[0]:g} to {x[-1]:g}. Join "
            "places that lie at least so far apart."
        )


def _inflow(model: Equations, fields: Fields) -> int:
    """Give the side from which patterns come: downstream, a sensor's next reading is more alike."""
    run = fields.runs[0][..., fields.names.index(model.sensors[0])]
    onwards = np.nansum(np.square(run[1:, 1:] - run[:-1, :-1]))
    backwards = np.nansum(np.square(run[1:, :-1] - run[:-1, 1:]))
    return LOW if onwards <= backwards else HIGH


def measured(model: Equations, fields: Fields) -> FieldReadings:
    """Give the readings, with each run led by a row at the time of the law's start."""
    data = readings_of(model, fields)
    start = model.law.start_time
    if start is None:
        return data
    data.warnings.extend(laws.slips_of_the_start(data, start))
    from_the_start = laws.from_start(data, start)
    assert isinstance(from_the_start, FieldReadings)
    return from_the_start


def at_other_places(model: Equations, fields: Fields) -> tuple[Equations, FieldReadings]:
    """Give a fitted law on the line of other sensors, and their readings."""
    fields = usable_part(model, fields)
    if not model.periodic:  # a ring keeps its length
        model = _with_edges(replace(model, space=fields.space), fields, may_be_a_ring=False)
    return model, measured(model, fields)


def _far_edges(model: Equations) -> list[str]:
    (x,) = model.space
    places = sorted({each.place for each in model.law.conditions})
    return [
        f"The law puts an edge at x = {place:g}, far from the readings, which reach from {x[0]:g} "
        f"to {x[-1]:g}. If you mean the end of those, write that place."
        for place in places
        if len(x) > FEW and max(x[0] - place, place - x[-1]) > _FAR * np.ptp(x)
    ]
