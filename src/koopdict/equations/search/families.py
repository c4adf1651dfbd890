"""The terms that a dictionary may grow, as templates.

{x} and {y} are two different variables, {t} is a coordinate, and {d} a field's derivative. Any
other name in braces is a parameter. Terms joined by ; share their parameters, and come together.
"""

import itertools
import string
from collections.abc import Iterator, Sequence
from dataclasses import replace

from koopdict.dictionaries import Terms
from koopdict.equations.regression.variables import SPACE_NAMES
from koopdict.equations.search.library import Library, Term, terms_of
from koopdict.formulas.syntax import substitute

_POSITIVE = ("w", "g", "n", "K")  # the other sign would give nothing new
_SHAPES = [
    "exp({a}*{x})",
    "log({x})",
    "{x}/({k} + {x})",
    "{x}^2/({k} + {x}^2)",
    "sin({x}); cos({x})",
]
_OF_STATES = [
    *_SHAPES,
    *(f"{{y}}*{shape}".replace("; ", "; {y}*") for shape in _SHAPES),
    # powers
    "{x}^4", "{x}^5", "sqrt({x})", "{x}^{p}", "1/{x}", "{y}/{x}",
    # waves
    "sin({w}*{x}); cos({w}*{x})", "sin({x})*cos({x})", "{x}*sin({x}); {x}*cos({x})",
    "sin({x})*cos({y})", "sin({x})*sin({y})", "cos({x})*cos({y})",
    "sin({x} - {y}); cos({x} - {y})",
    # growth and saturation
    "{x}*log({x})", "{x}*exp({a}*{x})", "tanh({g}*{x})", "1/(1+exp({a}*{x} - {b}))",
    "{x}^{n}/({K}^{n} + {x}^{n})", "1/(1 + ({x}/{K})^{n})",
    # friction
    "sign({x})", "abs({x})", "{x}*abs({x})",
    # forcing
    "{t}", "sin({w}*{t}); cos({w}*{t})",
]  # fmt: skip
_OF_FIELDS = [
    "{t}*{d}", "{t}^2*{d}", "sin({w}*{t})*{d}; cos({w}*{t})*{d}", "exp({a}*{t})*{d}",
    "exp({a}*{x})*{d}", "{x}^{p}*{d}", "{d}^2", "exp({a}*{x})*{d}^2",
]  # fmt: skip
_MOST_PAIRED = 4  # variables; with more, pairs of them would be too many


def instances(library: Library) -> Iterator[Term]:
    """Yield each family's terms for each choice of variables. Parameters are named as _k is."""
    model, variables = library.model, library.variables
    coordinates = [library.clock, *SPACE_NAMES[: len(model.space)]]
    plain = model.fields if model.kind == "pde" else [v for v in variables if v not in coordinates]
    roles = {
        "x": plain,
        "y": plain if len(plain) <= _MOST_PAIRED else [],
        "t": [name for name in coordinates if name in variables],
        "d": [name for name in variables if name not in [*coordinates, *model.inputs]],
    }
    for family in _OF_STATES + _OF_FIELDS * (model.kind == "pde"):
        slots = dict.fromkeys(slot for _, slot, _, _ in string.Formatter().parse(family) if slot)
        choices = {slot: roles.get(slot, [f"_{slot}"]) for slot in slots}
        bounds = {
            f"_{slot}": (0 if slot in _POSITIVE else None, None)
            for slot in slots
            if slot not in roles
        }
        for names in itertools.product(*choices.values()):
            if (bound := dict(zip(slots, names))).get("x", 0) != bound.get("y", 1):
                source = Terms(family.format_map(bound).split("; "), bounds=bounds)
                yield from terms_of(source.build(variables), library.clock, is_grown=True)


def renamed(
    term: Term, values: dict[str, float], library: Library
) -> tuple[list[Term], dict[str, float]]:
    """Give a term's family, and its parameters' values, under names that are not yet taken."""
    taken = {*library.values, *library.variables}
    names = {
        old: next(name for k in itertools.count(1) if (name := f"{old[1:]}{k}") not in taken)
        for old in values
    }
    parameters = tuple(each._replace(name=names[each.name]) for each in term.parameters)
    values = {names[old]: value for old, value in values.items()}
    source = Terms([substitute(text, names) for text in term.source.names()], init=values)
    family = terms_of(source.build(library.variables), library.clock, is_grown=True)
    return [replace(each, parameters=parameters) for each in family], values


def may_be_series(terms: Sequence[Term]) -> bool:
    """Tell whether an equation has four unknowns on two variables, or three terms on one."""
    used = [set(term.formula.names) & set(term.source.variables) for term in terms]
    for group in map(set, itertools.combinations_with_replacement(set().union(*used), 2)):
        own = [term for term, names in zip(terms, used) if names <= group]
        if sum(1 + len(term.parameters) for term in own) >= 4 or (
            len(group) == 1 and len(own) >= 3
        ):
            return True
    return False
