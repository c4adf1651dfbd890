"""What stands for an unknown function `f = ?(a)`: a formula in its arguments, with more constants.

At first that is one constant, the function's *level*. A fit then gives it other shapes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from koopdict.formulas.calculus import number
from koopdict.formulas.syntax import NUMPY, Node, parse, substitute

_OF = "__"  # between a function's name and that of one of its numbers
_POINTS = 20  # along each argument, which show how large a summand gets


def number_name(function: str, role: str) -> str:
    """Name one of a function's numbers among the law's constants."""
    return f"{function}{_OF}{role}"


def level_name(function: str) -> str:
    """Name the constant to which the rest of a function is added."""
    return number_name(function, "level")


def function_of(constant: str, functions: Sequence[str]) -> str | None:
    """Give the function whose number a constant is, if any."""
    owner = constant.rpartition(_OF)[0]
    return owner if owner in functions else None


@dataclass(frozen=True, eq=False)
class Shape:
    """An unknown function as a sum of formulas, cut off at any bounds that the law gives it."""

    function: str
    summands: list[str]
    bounds: dict[str, list[float]]  # by each of its numbers: the lowest and the highest value
    limits: list[float] = field(default_factory=lambda: [-math.inf, math.inf])  # of the sum
    ranges: dict[str, list[float]] = field(default_factory=dict)  # by argument: where it was fitted

    def written(self, numbers: Mapping[str, str]) -> str:
        """Write the formula with these numbers in it, as a line of a law would have it."""
        signed = substitute("".join(f" + {each}" for each in self.summands), numbers)
        text = signed[3:] if signed.startswith(" + ") else f"-{signed[3:]}"
        for cut, limit in self._cuts:
            text = f"{cut}({limit:g}, {text})"
        return text

    def lost_digits(self, numbers: Mapping[str, float]) -> int:
        """Count the digits of its numbers that cancel: between summands, or against an offset."""
        if not self.ranges or len(self.summands) == 1:
            return 0
        axes = [np.linspace(low, high, _POINTS) for low, high in self.ranges.values()]
        known = {**numbers, **dict(zip(self.ranges, np.meshgrid(*axes)))}
        values = [_parsed(each).evaluate(known, NUMPY) for each in self.summands]
        cancelling = max(np.abs(each).max() for each in values) / (np.abs(sum(values)).max() or 1)
        offset = max(np.abs(axis).max() / (np.ptp(axis) or math.inf) for axis in axes)
        return int(math.log10(max(cancelling, 1) * max(offset, 1)))

    @cached_property
    def formula(self) -> Node:
        formula = _sum([_parsed(each) for each in self.summands])
        for cut, limit in self._cuts:
            formula = Node(cut, (number(limit), formula))
        return formula

    @property
    def _cuts(self) -> list[tuple[str, float]]:
        return [pair for pair in zip(["max", "min"], self.limits) if math.isfinite(pair[1])]


def _sum(summands: list[Node]) -> Node:
    """Add by halves, so that a long sum is not nested deeply."""
    if len(summands) == 1:
        return summands[0]
    half = len(summands) // 2
    return Node("+", (_sum(summands[:half]), _sum(summands[half:])))


_parsed = lru_cache(maxsize=1000)(parse)
