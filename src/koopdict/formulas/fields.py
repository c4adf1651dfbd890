"""What only a field's law holds: derivatives in space, and conditions at the edges."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from koopdict.formulas.calculus import derivative, product, total
from koopdict.formulas.lines import NAME, OPERATORS, Line
from koopdict.formulas.syntax import Node, named

HIGHEST_ORDER = 4  # of a law in space
_RATE = re.compile(rf"(?:^|;)\s*{NAME}_tt?\s*=", re.MULTILINE)
_SPACE = re.compile(r"\bd[xyz] ?\(|\( ?[xyz] ?=|\w_xx\b")


class Derivative(NamedTuple):
    """A field, differentiated along some axes, such as "xx"; along none, it is the field itself."""

    field: str
    axes: str = ""

    @property
    def name(self) -> str:
        return f"{self.field}_{self.axes}" if self.axes else self.field

    def along(self, axis: str) -> "Derivative":
        return Derivative(self.field, "".join(sorted(self.axes + axis)))


class Condition(NamedTuple):
    """At a `place`, the derivative on the `left` has a `value`."""

    line: Line
    left: Derivative
    place: float
    value: Node


def speaks_of_space(text: str) -> bool:
    """Tell whether a law's text has an edge, a dx(…) or a second derivative in space."""
    return bool(_SPACE.search(text))


def has_a_fields_rate(text: str) -> bool:
    """Tell whether a line begins with u_t =, which in an ODE's law would define a name."""
    return bool(_RATE.search(text))


def as_derivative(name: str, fields: Collection[str]) -> Derivative | None:
    """Read a name such as u or u_xx. None: it belongs to none of the fields."""
    if name in fields:
        return Derivative(name)
    field, _, axes = name.rpartition("_")
    if field in fields and re.fullmatch("[xyz]+", axes):
        return Derivative(field, axes)
    return None


def derivatives_in(formulas: Iterable[Node], fields: Collection[str]) -> list[Derivative]:
    """List the fields and their derivatives that some formulas hold, each once."""
    names = dict.fromkeys(name for formula in formulas for name in formula.names)
    return [each for name in names if (each := as_derivative(name, fields))]


def expanded(formula: Node, fields: Collection[str]) -> Node:
    """Work each dx(…) out by the chain rule, so that dx(u^2) becomes 2*u*u_x."""
    operands = tuple(expanded(operand, fields) for operand in formula.operands)
    if formula.operation not in OPERATORS:
        is_unchanged = all(new is old for new, old in zip(operands, formula.operands))
        return formula if is_unchanged else Node(formula.operation, operands, formula.value)
    axis = formula.operation.removeprefix("d")
    (inner,) = operands
    through_fields = [
        product(derivative(inner, each.name), named(each.along(axis).name))
        for each in derivatives_in([inner], fields)
    ]
    return total([derivative(inner, axis), *through_fields])


def left_side_of(line: Line, fields: Collection[str]) -> Derivative:
    """Read what a condition is about, where `fields` are those that have an equation."""
    left = as_derivative(line.name, fields)
    if left is None:
        field = next(iter(fields), "u")
        raise line.error(
            f"a condition is on a field that has an equation, or on its derivative in space, as "
            f"in {field}({line.mark}) = … or {field}_x({line.mark}) = …."
        )
    return left


def check_for_fields(lines: Iterable[Line], definitions: Collection[str]) -> None:
    """Refuse what only an ODE's law may say, and a derivative of a name for a formula."""
    for line in lines:
        if line.kind in ("jump", "per run", "population"):
            raise line.error(
                "a field's law has no jumps, and its runs share their constants. Remove the line, "
                "and fit each run alone if they differ."
            )
        if line.kind in ("rate", "definition") and line.name == "x":
            raise line.error("x is the place in a field. Choose another name.")
        if quotient := re.search(r"\bd ?/ ?(d[xyz])\b", line.body):
            raise line.error(f"write {quotient[1]}(…) for the slope of a formula, with no d/.")
        for name in re.findall(NAME, line.body):
            if name == "delay" or re.fullmatch(r"dW\d*", name):
                raise line.error(f"a field's law cannot hold {name}. Remove it.")
            slope = as_derivative(name, definitions)
            if slope and slope.axes:
                raise line.error(
                    f"write d{slope.axes[0]}({slope.field}) for the slope of a formula."
                )
