"""The terms that a dictionary may grow, as templates.

{x} and {y} are two different variables, {t} is a coordinate, and {d} a field's derivative. Any
other name in braces is a parameter. Terms joined by ; share their parameters, and come together.
"""

import itertools
import string
from collections.abc import Iterator

from koopdict.equations.model import Equations
from koopdict.equations.variables import SPACE_NAMES

POSITIVE = ("w", "g", "n", "K")  # the other sign would give nothing new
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


def instances(model: Equations) -> Iterator[list[str]]:
    """Yield each family's terms for each choice of variables, with parameters still in braces."""
    variables = model.dictionary.variables
    coordinates = [model.time_name, *SPACE_NAMES[: len(model.space)]]
    plain = model.fields if model.kind == "pde" else [v for v in variables if v not in coordinates]
    roles = {
        "x": plain,
        "y": plain if len(plain) <= _MOST_PAIRED else [],
        "t": [name for name in coordinates if name in variables],
        "d": [name for name in variables if name not in [*coordinates, *model.inputs]],
    }
    for family in _OF_STATES + _OF_FIELDS * (model.kind == "pde"):
        slots = [slot for slot in slots_of(family) if slot in roles]
        for names in itertools.product(*(roles[slot] for slot in slots)):
            bound = dict(zip(slots, names))
            text = family.format_map({slot: f"{{{slot}}}" for slot in slots_of(family)} | bound)
            if bound.get("x", 0) != bound.get("y", 1):
                yield text.split("; ")


def slots_of(template: str) -> list[str]:
    """List the names in braces."""
    return list(dict.fromkeys(slot for _, slot, _, _ in string.Formatter().parse(template) if slot))
