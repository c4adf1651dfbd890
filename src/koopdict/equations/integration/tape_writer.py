"""Turning formulas into steps of arithmetic on registers, with the steps for their slopes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from koopdict.formulas.calculus import SLOPES
from koopdict.formulas.syntax import NUMPY, Node

_MULTIPLIED_POWERS = range(7)  # for these, products are many times faster than pow
_NEUTRAL = {"+": 0, "*": 1}


class Step(NamedTuple):
    """An operation on two registers. A function of one argument has it in both."""

    operation: str
    a: int
    b: int


class TapeWriter:
    """Gives each distinct value one register, and differentiates in forward mode.

    The first registers are those of the `names`. Any other holds a number, or the result of a step
    on lower registers, so rising order is an order in which they can be computed. Slopes are taken
    in those names that are `sources`.
    """

    def __init__(self, names: Sequence[str], sources: Sequence[str]) -> None:
        self.named = {name: register for register, name in enumerate(names)}
        self.size = len(names)
        self.numbers: dict[int, float] = {}  # by register
        self.steps: dict[int, Step] = {}  # by the register of the result
        self._registers: dict[object, int] = {}  # by what they hold
        self._written: dict[Node, int] = {}  # the parts so far, which many formulas may share
        self._gradients = {
            self.named[name]: {self.named[name]: self._number(1)} for name in sources
        }

    def formula(self, formula: Node) -> int:
        """Give the register of a formula's value."""
        return self._write(formula, self.named, self._written)

    def total(self, summands: Sequence[int]) -> int:
        """Give the register of the sum of some registers."""
        return self._fold("+", summands)

    def spike(self, sign: int) -> int:
        """Give the register that stands for the slope of a sign. It is 0 unless it is set."""
        return self._register(("spike", sign))

    def gradient(self, result: int) -> dict[int, int]:
        """Give the register of the slope of `result`, by that of each source that it depends on."""
        for register in sorted(self.needed([result]) - self._gradients.keys()):
            self._gradients[register] = self._chain_rule(register)
        return self._gradients.get(result, {})

    def needed(self, results: Sequence[int]) -> set[int]:
        """Give the computed registers that these rest on."""
        found = set()
        pending = list(results)
        while pending:
            register = pending.pop()
            if register in self.steps and register not in found:
                found.add(register)
                _, a, b = self.steps[register]
                pending += [a, b]
        return found

    def resting_on(self, names: Sequence[str]) -> set[int]:
        """Give the registers that change when the values of these names do."""
        found = {self.named[name] for name in names}
        for register, (operation, a, b) in self.steps.items():  # in rising order
            if a in found or b in found:
                found.add(register)
                if operation == "sign":
                    found.add(self.spike(register))
        return found

    def _chain_rule(self, register: int) -> dict[int, int]:
        """Write the gradient of f(a, b) as (∂f/∂a) ∇a + (∂f/∂b) ∇b, where those two are known."""
        operation, a, b = self.steps[register]
        in_rules = {"a": a, "b": b, "f": register}
        if operation == "sign":
            in_rules["spike"] = self.spike(register)
        gradient: dict[int, int] = {}
        for operand, rule in zip((a, b), SLOPES[operation]):
            inner_slopes = self._gradients.get(operand)
            if not inner_slopes:
                continue
            outer_slope = self._write(rule, in_rules, {})
            for source, inner_slope in inner_slopes.items():
                slope = self._emit("*", outer_slope, inner_slope)
                if source in gradient:
                    slope = self._emit("+", gradient[source], slope)
                gradient[source] = slope
        return gradient

    def _write(self, node: Node, named: Mapping[str, int], written: dict[Node, int]) -> int:
        if node.operation in ("name", "delay"):
            return named[node.value]
        if node.operation == "number":
            return self._number(node.value)
        if node not in written:
            operands = [self._write(operand, named, written) for operand in node.operands]
            written[node] = self._emit(node.operation, *operands)
        return written[node]

    def _emit(self, operation: str, *operands: int) -> int:
        """Give the register of an operation's result, with no step where numbers settle it."""
        a = operands[0]
        b = operands[-1]
        numbers = [self.numbers.get(operand) for operand in operands]
        if None not in numbers:
            leaves = tuple(Node("number", value=number) for number in numbers)
            with np.errstate(all="ignore"):
                return self._number(Node(operation, leaves).evaluate({}, NUMPY))
        if operation in _NEUTRAL and _NEUTRAL[operation] in numbers:
            return b if numbers[0] == _NEUTRAL[operation] else a
        if operation == "*" and 0 in numbers:
            return self._number(0)
        if operation == "^" and numbers[1] in _MULTIPLIED_POWERS:
            return self._fold("*", [a] * int(self.numbers[b]))
        step = Step(operation, a, b)
        register = self._register(step)
        self.steps[register] = step
        return register

    def _fold(self, operation: str, operands: Sequence[int]) -> int:
        result = self._number(_NEUTRAL[operation])
        for operand in operands:
            result = self._emit(operation, result, operand)
        return result

    def _number(self, value: float) -> int:
        register = self._register(float(value))
        self.numbers[register] = float(value)
        return register

    def _register(self, content: object) -> int:
        if content not in self._registers:
            self._registers[content] = self.size
            self.size += 1
        return self._registers[content]
