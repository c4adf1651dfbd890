"""Formulas as trees. The text is parsed against a list of operations and never run as code."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from koopdict.errors import InputError
from koopdict.formulas.typeset import is_typeset

MAX_LENGTH = 2000
MAX_DEPTH = 100
_LONGEST_QUOTE = 60  # characters of a formula in a message
_LARGEST_EXACT_INTEGER = 2**53  # that a float holds
# Each function f(a), with its slope in a.
FUNCTIONS = {
    "sin": "cos(a)",
    "cos": "-sin(a)",
    "tan": "1+f^2",
    "asin": "1/sqrt(1-a^2)",
    "acos": "-1/sqrt(1-a^2)",
    "atan": "1/(1+a^2)",
    "sinh": "cosh(a)",
    "cosh": "sinh(a)",
    "tanh": "1-f^2",
    "exp": "f",
    "log": "1/a",
    "sqrt": "0.5/f",
    "abs": "sign(a)",
    "sign": "spike",  # 0, but for a moment where the argument passes through 0
}
BINARY_FUNCTIONS = ("min", "max", "delay")
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SIGNED_NAME = re.compile(rf"(?:(?P<sign>[+-])(?P<gap>\s*))?(?P<name>{_NAME.pattern})")

# What a number and each function mean; the same tree then yields tensors, arrays or symbols.
Algebra = Mapping[str, Callable[..., Any]]
NUMPY: Algebra = {name: getattr(np, name) for name in FUNCTIONS} | {
    "number": np.float64,
    "min": np.minimum,
    "max": np.maximum,
    # Python's own numbers would turn complex, or raise, where NumPy's give NaN or infinity.
    "/": np.divide,
    "^": lambda base, exponent: np.asarray(base) ** exponent,
}


@dataclass(frozen=True, eq=False)
class Node:
    """An operation on its operands, or a leaf: a "name" or a "number" with its value.

    A "delay" has as its value the name under which the delayed input is looked up.
    """

    operation: str
    operands: tuple[Node, ...] = ()
    value: Any = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names below this node, in order of first use."""
        if self.operation == "name":
            return (self.value,)
        return tuple(dict.fromkeys(name for operand in self.operands for name in operand.names))

    @cached_property
    def denominators(self) -> list[Node]:
        """The parts that hold a name, and whose zeros are poles."""
        own = []
        if self.operation == "/":
            own.append(self.operands[1])
        elif self.operation == "^" and self.operands[1].operation == "neg":
            own.append(self.operands[0])
        below = [node for operand in self.operands for node in operand.denominators]
        return [node for node in own if node.names] + below

    @cached_property
    def kinks(self) -> list[Node]:
        """The arguments of abs and sign."""
        own = [self.operands[0]] if self.operation in ("abs", "sign") else []
        return own + [node for operand in self.operands for node in operand.kinks]

    def walk(self) -> Iterator[Node]:
        """Yield this node and all below it."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def replaced(self, formulas: Mapping[str, Node]) -> Node:
        """Put formulas in the place of their names."""
        if self.operation == "name":
            return formulas.get(self.value, self)
        operands = tuple(operand.replaced(formulas) for operand in self.operands)
        return Node(self.operation, operands, self.value)

    def evaluate(self, values: Mapping[str, Any], algebra: Algebra) -> Any:
        """Compute the formula from the values of its names, which broadcast together."""
        if self.operation == "name":
            return values[self.value]
        if self.operation == "number":
            return algebra["number"](self.value)
        operands = [operand.evaluate(values, algebra) for operand in self.operands]
        if self.operation == "delay":  # the data are shifted beforehand, so the lag has no slope
            return values.get(self.value, operands[0]) + 0 * operands[1]
        if self.operation == "^" and self.operands[1].operation == "number":
            operands[1] = self.operands[1].value  # a plain exponent is many times faster
        return (algebra.get(self.operation) or _OPERATORS[self.operation])(*operands)


def named(name: str) -> Node:
    """Give the formula that is just a name."""
    return Node("name", value=name)


def times(factor: Node, other: Node) -> Node:
    """Give the product of two formulas."""
    return Node("*", (factor, other))


def shortened(text: str) -> str:
    """Cut a formula down to what a message can quote."""
    return text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."


def parse(text: str, operators: Collection[str] = ()) -> Node:
    """Read a formula. Every name but the functions, the `operators` and `pi` is an ordinary one."""
    shown = repr(shortened(text))
    if len(text) > MAX_LENGTH:
        raise InputError(f"The term {shown} is longer than {MAX_LENGTH} characters. Split it.")
    try:
        return _tree(text, operators)
    except (RecursionError, MemoryError):
        cause = f"it nests more than {MAX_DEPTH} operations. Split it"
    except InputError as error:
        cause = str(error)
    except (SyntaxError, ValueError, KeyError, OverflowError):
        cause = (
            "use numbers, names, + - * / ^, matching round brackets and functions of one "
            "argument (two for min, max and delay), and write every product with *"
        )
        if is_typeset(text):
            cause += ". Write typeset signs in plain text, as in 10^4 and x^-1"
    raise InputError(f"Cannot read the term {shown}: {cause}.")


def _tree(text: str, operators: Collection[str]) -> Node:
    """Let Python's parser build the tree, with placeholders for names, as it reserves lambda."""
    if "#" in text:  # Python would take the rest as a comment
        raise SyntaxError
    names = dict.fromkeys(_NAME.findall(text))
    placeholders = {name: f"_{index}" for index, name in enumerate(names)}
    source = _NAME.sub(lambda match: placeholders[match[0]], text).replace("^", "**")
    tree = ast.parse(source.strip(), mode="eval").body
    return _convert(tree, {key: name for name, key in placeholders.items()}, operators, depth=0)


def _convert(node: ast.expr, names: dict[str, str], operators: Collection[str], depth: int) -> Node:
    """Turn Python's tree into ours, refusing all but arithmetic. `names` is by placeholder."""

    def build(operation: str, *operands: ast.expr) -> Node:
        parts = [_convert(each, names, operators, depth + 1) for each in operands]
        built = Node(operation, tuple(parts))
        is_constant = not built.names and operation != "delay"
        with np.errstate(all="ignore"):
            if is_constant and not np.isfinite(built.evaluate({}, NUMPY)):
                raise InputError("a constant in it is not a finite number")
        return built

    if depth > MAX_DEPTH:
        raise RecursionError
    match node:
        case ast.Constant(value=int(value) | float(value)) if math.isfinite(value):
            is_exact = abs(value) < _LARGEST_EXACT_INTEGER
            return Node("number", value=value if is_exact else float(value))
        case ast.Name(id=key) if names[key] == "pi":
            return Node("number", value=math.pi)
        case ast.Name(id=key):
            return Node("name", value=names[key])
        case ast.UnaryOp(op=ast.USub()):
            return build("neg", node.operand)
        case ast.UnaryOp(op=ast.UAdd()):
            return _convert(node.operand, names, operators, depth + 1)
        case ast.BinOp():
            return build(_SIGNS[type(node.op)], node.left, node.right)
        case ast.Call(func=ast.Name(id=key), args=[_, _], keywords=[]) if (
            names[key] in BINARY_FUNCTIONS
        ):
            call = build(names[key], *node.args)
            return _delay(*call.operands) if call.operation == "delay" else call
        case ast.Call(func=ast.Name(id=key), args=[argument], keywords=[]) if (
            names[key] not in BINARY_FUNCTIONS
        ):
            function = _ALIASES.get(names[key], names[key])
            if function not in FUNCTIONS and function not in operators:
                raise InputError(
                    f"{function} is not a function. Choose from {', '.join(FUNCTIONS)}, min, max, "
                    f"delay, or write {function}*(...) for a product. A name that a law defines, "
                    f"as in {function} = ?(x), is used with no brackets"
                )
            return build(function, argument)
    raise SyntaxError


def _delay(signal: Node, lag: Node) -> Node:
    if signal.operation != "name" or lag.operands:
        raise InputError("write delay(u, tau), with an input u, and a number ≥ 0 or a name for tau")
    return Node("delay", (signal, lag), f"delay({signal.value}, {lag.value})")


def substitute(text: str, values: Mapping[str, str]) -> str:
    """Replace names in a formula by the text of numbers, as a person would write them.

    A sign before a negative number takes up its minus: with k = -2, "x - k" gives "x + 2". Where
    there is no such sign, or the number is the base of a power, it gets brackets: "x*(-2)".
    """

    def replace(match: re.Match[str]) -> str:
        sign = match["sign"] or ""
        gap = match["gap"] or ""
        number = values.get(match["name"], match["name"])
        if not number.startswith("-"):
            return sign + gap + number
        before = text[: match.start()].rstrip()
        is_base = text[match.end() :].lstrip().startswith(("^", "**"))
        if is_base:
            return f"{sign}{gap}({number})"
        if sign == "+":
            return "-" + gap + number[1:]
        if sign == "-":
            is_unary = not before or before.endswith(("(", ",", "*", "/", "^", "+", "-"))
            return ("" if is_unary else "+") + gap + number[1:]
        return number if before.endswith(("(", ",")) else f"({number})"

    return _SIGNED_NAME.sub(replace, text)
