"""Equations typeset as MathML, which a browser draws with no script and no network."""

import copy
import html
import re
from dataclasses import replace
from typing import Any

from koopdict.equations.model.equations import Equations
from koopdict.equations.model.force import Force
from koopdict.equations.model.printing import numbers_of_functions
from koopdict.errors import InputError
from koopdict.formulas.lines import as_formula
from koopdict.formulas.syntax import Node
from koopdict.report.answer import supported

_SUMS = "+", "-", "neg"


class _RoughForce(Force):
    """A force is seldom known to more than three digits."""

    def written(self, digits: int) -> dict[int, str]:
        return super().written(3)


def rounded_equations(model: Equations, summary: dict[str, Any]) -> list[str]:
    """Write the equations with the digits that the standard errors support."""
    errors, coefficients = summary["standard_errors"], model.coefficients.copy()
    terms = model.dictionary.names()
    for j, equation in model.places.values():
        error = errors["coefficients"][model.names[equation]][terms[j]]
        coefficients[j, equation] = float(supported(coefficients[j, equation], error))
    numbers = {
        name: float(supported(value, errors["parameters"].get(name)))
        for name, value in model.parameters.items()
    }
    numbers |= {name: float(text) for name, text in numbers_of_functions(model, 4).items()}
    force = model.force and _RoughForce(**vars(model.force))
    model = copy.copy(replace(model, coefficients=coefficients, force=force))
    vars(model)["parameters"] = numbers
    if model.is_written:
        vars(model)["constants"] = {name: numbers[name] for name in model.constants}
    return model.strings(9)


def typeset(line: str) -> str:
    """Give one line of equations as HTML. Its summands are apart, so that it can wrap."""
    left, sign, right = re.split(r"( [-+]?= |$)", line, maxsplit=1)
    try:
        summands = _summands(as_formula(right, of_fields=True))
    except InputError:  # bounds, or the names of a user's own functions
        return html.escape(line)
    name, primes = re.fullmatch(r"(.*?)('*)", left, re.DOTALL).groups()  # type: ignore[union-attr]
    parts = [
        _name(name)
        + (_tag("mo", "′″"[len(primes) > 1]) if primes else "")
        + _tag("mo", sign.strip())
    ]
    for k, (mark, summand) in enumerate(summands):
        form = "infix" if k else "prefix"
        operator = f'<mo form="{form}">{mark.replace("-", "−")}</mo>' * bool(k or mark == "-")
        parts.append(
            operator
            + (
                _bracketed(_node(summand))
                if summand.operation in _SUMS and operator
                else _node(summand)
            )
        )
    return "<wbr>".join(f'<math displaystyle="true">{each}</math>' for each in parts)


def _summands(node: Node, mark: str = "+") -> list[tuple[str, Node]]:
    other = "+-"[mark == "+"]
    if node.operation == "neg" and node.operands[0].operation not in _SUMS:
        return [(other, node.operands[0])]
    if node.operation in ("*", "/") and node.operands[0].operation not in ("+", "-"):
        ((sign, first),) = _summands(node.operands[0], mark)[:1]  # a leading minus is the sign
        is_plain = first.operation not in _SUMS
        return (
            [(sign, replace(node, operands=(first, node.operands[1])))]
            if is_plain
            else [(mark, node)]
        )
    if node.operation in ("+", "-") and mark == "+":
        left, right = node.operands
        return [
            *_summands(left),
            *(
                [(node.operation, right)]
                if right.operation in _SUMS
                else _summands(right, node.operation)
            ),
        ]
    return [(mark, node)]


def _tag(name: str, *children: str) -> str:
    return f"<{name}>{''.join(children)}</{name}>"


def _name(name: str) -> str:
    """A name stays as it was typed, but for the subscript of a derivative."""
    if parts := re.fullmatch(r"(.+)_([xyzt]+)", name):
        return _tag("msub", _name(parts[1]), _tag("mi", parts[2]))
    return _tag("mi" if name.isidentifier() else "mtext", html.escape(name))


def _number(value: float) -> str:
    digits, _, power = f"{value:.9g}".partition("e")
    if not power:
        return _tag("mi", "π") if digits == "3.14159265" else _tag("mn", digits)
    ten = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(power)).replace("-", "−")))
    return ten if digits == "1" else _tag("mrow", _tag("mn", digits), _tag("mo", "×"), ten)


def _bracketed(*children: str) -> str:
    return _tag("mrow", _tag("mo", "("), *children, _tag("mo", ")"))


def _node(node: Node) -> str:
    operation, operands = node.operation, node.operands
    if operation == "number":
        return _number(node.value)
    if operation == "name":
        return _name(node.value)
    plain = list(map(_node, operands))
    tight = [_bracketed(x) if each.operation in _SUMS else x for each, x in zip(operands, plain)]
    if operation in _SUMS:
        return _tag("mrow", *plain[:-1], _tag("mo", "+" if operation == "+" else "−"), tight[-1])
    if operation == "*":
        between = _tag("mo", "·") if operands[1].operation == "number" else '<mspace width=".2em"/>'
        return _tag("mrow", tight[0], between, tight[1])
    if operation == "^":
        base = plain[0] if operands[0].operation == "name" else _bracketed(plain[0])
        return _tag("msup", base, plain[1])
    if operation == "abs":
        return _tag("mrow", _tag("mo", "|"), *plain, _tag("mo", "|"))
    if operation in ("/", "sqrt"):
        return _tag("mfrac" if operation == "/" else "msqrt", *plain)
    return _tag("mrow", _tag("mi", operation), _bracketed(_tag("mo", ",").join(plain)))
