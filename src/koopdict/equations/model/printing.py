"""A model as lines of text, which can be read back as a law."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

from koopdict.dictionaries import Terms
from koopdict.formulas.lines import Line
from koopdict.formulas.syntax import substitute

if TYPE_CHECKING:
    from koopdict.equations.model.equations import Equations

# By kind of model: what follows the name in an equation of first order, and in one of second.
_DERIVATIVE_MARKS = {"ode": ("'", "''"), "pde": ("_t", "_tt"), "target": ("", "")}


def left_sides(model: Equations) -> list[str]:
    """Write each equation's left-hand side. A law with no state gives what was measured."""
    first, second = _DERIVATIVE_MARKS[model.kind]
    sides = [name + (second if name in model.second_order else first) for name in model.names]
    return sides or list(model.observed)


def strings(model: Equations, digits: int) -> list[str]:
    """Write each equation, or each line of the law, with `digits` significant digits."""
    found = _found_sides(model, digits)
    if not model.is_written:
        return [f"{left} = {right}" for left, right in zip(left_sides(model), found.values())]
    shared = {name: value for name, value in model.constants.items() if name not in model.varying}
    numbers = {name: f"{value:.{digits}g}" for name, value in shared.items()}
    numbers |= numbers_of_functions(model, digits)
    lines = [_law_line(line, numbers, found) for line in model.law.lines if line.name]
    return lines + _lines_on_runs(model, numbers)


def numbers_of_functions(model: Equations, digits: int) -> dict[str, str]:
    """Write those with as many more digits as cancel, so that the sum has its `digits`."""
    numbers: dict[str, str] = {}
    for shape in model.shapes.values():
        needed = digits + shape.lost_digits(model.constants)
        numbers |= {name: f"{model.constants[name]:.{needed}g}" for name in shape.bounds}
    return numbers


def _found_sides(model: Equations, digits: int) -> dict[str, str]:
    """Write the sum of the found terms and the found force, by the name of the equation."""
    terms = _terms(model, digits)
    forces = model.force.written(digits) if model.force else {}
    sides = {}
    for equation, (name, coefficients) in enumerate(zip(model.names, model.coefficients.T)):
        summands = [
            _summand(coefficient, term, digits)
            for coefficient, term in zip(coefficients, terms)
            if coefficient
        ]
        side = "".join(summands) + forces.get(equation, "")
        sides[name] = _without_leading_plus(side) or "0"
    return sides


def _terms(model: Equations, digits: int) -> list[str]:
    """Write each of the dictionary's terms with its numbers, so that a factor may lead it."""
    numbers = {name: f"{value:.{digits}g}" for name, value in model.parameters.items()}
    terms = [substitute(name, numbers) for name in model.dictionary.names()]
    terms = [re.sub(r"\((-?)1\*(?!\*)", r"(\1", term) for term in terms]  # sin(1*x) is sin(x)
    terms = [re.sub(r"(?<!\w)\((\w+)/1\)", r"\1", term) for term in terms]  # (x/1)^2 is x^2
    if not isinstance(model.dictionary, Terms):
        return terms
    return [
        f"({term})" if formula.operation in ("+", "-") or term[0] in "+-" else term
        for term, formula in zip(terms, model.dictionary.formulas)
    ]


def _summand(coefficient: float, term: str, digits: int) -> str:
    """Write a coefficient and its term as a person would, as in " - 2.5 x"."""
    sign = " - " if coefficient < 0 else " + "
    number = f"{abs(coefficient):.{digits}g}"
    if term == "1" or term.startswith("1/"):
        return sign + number + term[1:]
    if number == "1":
        return sign + term
    return sign + number + ("*" if term[0].isdigit() else " ") + term


def _without_leading_plus(summands: str) -> str:
    """Turn " + a - b" into "a - b", and " - a + b" into "-a + b"."""
    if summands.startswith(" - "):
        return "-" + summands.removeprefix(" - ")
    return summands.removeprefix(" + ")


def _law_line(line: Line, numbers: dict[str, str], found: dict[str, str]) -> str:
    """Write a line of the law with its numbers, and with what was found for its ?."""
    body = line.shape.written(numbers) if line.shape else substitute(line.body, numbers)
    if line.kind == "ring":
        return f"{line.name}({line.mark}) = {line.name}({body})"
    if line.kind in ("start", "edge"):
        return f"{line.name}({line.mark}) = {body}"
    if line.kind == "jump":
        return f"{line.name} {line.mark}= {body}"
    terms = found[line.name] if line.kind == "rate" else "0"
    if body == "0":
        body = terms
    elif terms.startswith("-"):
        body = f"{body} - {terms[1:]}"
    elif terms != "0":
        body = f"{body} + {terms}"
    mark = line.mark
    if line.of_fields and mark:
        mark = _DERIVATIVE_MARKS["pde"][len(mark) - 1]
    return f"{line.name}{mark} = {body}"


def _lines_on_runs(model: Equations, numbers: dict[str, str]) -> list[str]:
    """Write what the law says of the constants that vary by run, which keep their names."""
    if not model.varying:
        return []
    lines = []
    for name in model.varying:
        low, high = model.law.bounds_of(name)
        if low > -math.inf:
            lines.append(f"{name} > {low:g}")
        if high < math.inf:
            lines.append(f"{name} < {high:g}")
    for lower, higher in model.orderings:
        if lower in model.varying or higher in model.varying:
            lines.append(f"{numbers.get(lower, lower)} < {numbers.get(higher, higher)}")
    lists = {"per run": model.per_run, "population": model.population}
    return lines + [f"{how}: {', '.join(names)}" for how, names in lists.items() if names]
