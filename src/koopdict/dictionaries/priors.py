"""Plausible values for a formula's parameter, from its place in the formula and from the data.

In sin(w*x), w is a frequency that the sampling of x bounds. In exp(-k*t), k*t is of order one.
In x - c or k + s, the parameter is of the size of its neighbour. None of this depends on units.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from koopdict.dictionaries.algebra import TORCH
from koopdict.formulas.syntax import Node

_WAVES = ("sin", "cos", "tan")
_SCALE_FREE = ("*", "/", "^", "neg", "abs", "sqrt", "log", "sign", "min", "max")
_CYCLES_OF_A_STATE = 64  # searched over the range of a variable that has no sampling rate
TYPICAL = 0.72  # the quantile at which every role gives a moderate, positive value


@dataclass(frozen=True)
class Place:
    """Where a parameter p stands: in a product p^k·g, among summands, inside an operation."""

    name: str
    role: str  # frequency, phase, exponent, rate, offset, delay, or amplitude (a mere factor)
    product: Node
    powers: tuple[Node, ...]  # k is the product of these
    neighbours: tuple[tuple[int, Node], ...]  # the other summands, signed relative to the product
    base: Node | None  # what an exponent raises

    def draw(
        self, quantiles: Tensor, known: Mapping[str, Tensor], cycles: float
    ) -> tuple[Tensor, Tensor]:
        """Turn (candidates, 1) quantiles into values, each with the size of a telling change.

        `known` holds (samples,) variables and (candidates, 1) parameters drawn before this one.
        """
        one = torch.ones_like(quantiles)
        values = dict.fromkeys(self.product.names, one) | dict(known) | {self.name: one}
        factor = (self.product.evaluate(values, TORCH) * one).nan_to_num(0, 0, 0)
        power = math.prod((node.evaluate(values, TORCH) for node in self.powers), start=one)
        size = factor.square().mean(1, keepdim=True).sqrt()
        spread = factor.std(1, keepdim=True, correction=0)
        upper_half, within_half = quantiles >= 0.5, 2 * quantiles % 1
        decades = 10 ** (4 * within_half - 2)
        signed = decades.where(upper_half | (power != power.round()), -decades)
        if self.role in ("amplitude", "delay"):
            return one, one
        if self.role == "exponent":
            return (8 * quantiles - 4) / size, 1 / size
        if self.role == "phase":
            return math.pi * (2 * quantiles - 1) / size, 1 / size
        if self.role == "frequency":
            highest = math.tau * cycles / (factor.amax(1, True) - factor.amin(1, True))
            low = 10 ** (2.5 * within_half - 1) / spread
            frequency = low.minimum(highest).where(upper_half, within_half * highest)
            return frequency ** (1 / power), spread ** (-1 / power)
        drawn = [(s, node) for s, node in self.neighbours if set(node.names) <= set(known)]
        if self.role == "rate" or not drawn:
            unit = spread.where(spread > 0, size) ** (-1 / power)
            return signed * unit, unit
        rest = (sum(s * node.evaluate(known, TORCH) for s, node in drawn) * one).nan_to_num(0, 0, 0)
        unit = (rest.square().mean(1, keepdim=True).sqrt() / size) ** (1 / power)
        if factor.shape[1] > 1 or rest.shape[1] == 1:
            return signed * unit, unit
        # A location: try every place where the sum passes through zero on the data.
        first, last = (-rest / factor).aminmax(dim=1, keepdim=True)
        inside = first + (last - first) * quantiles / 0.4
        outside = (signed * unit).where(upper_half, -unit * 10 ** (40 * quantiles - 18))
        linear = power == 1
        location = inside.where(linear & (quantiles < 0.4), outside).where(linear, signed * unit)
        return location, ((last - first) / 4).where(linear, unit)


def find_places(
    formulas: Sequence[Node], parameters: Sequence[str], variables: Collection[str]
) -> list[Place]:
    """Find each parameter's most telling place, in an order in which they can be drawn."""
    places = []
    for name in parameters:
        paths = (path for formula in formulas for path in _paths(formula, name))
        found = [_place(name, path, set(variables)) for path in paths]
        places.append(min(found, key=lambda place: place.role == "amplitude"))

    def waits(place: Place) -> tuple[bool, bool]:
        around = [place.product, *(node for _, node in place.neighbours)]
        others = {name for node in around for name in node.names} - {place.name, *variables}
        return bool(others), place.role == "offset"

    return sorted(places, key=waits)


def resolved_cycles(place: Place, data: Mapping[str, Tensor]) -> float:
    """Count the cycles that a frequency can make over its variable: Nyquist's limit on a grid."""
    names = [name for name in place.product.names if name in data]
    if place.role != "frequency" or not names:
        return 0
    column = data[names[0]]
    gaps = column.unique().diff()
    gaps = gaps[gaps > 1e-9 * gaps.sum()]
    on_grid = len(gaps) and (gaps.std(correction=0) < 0.5 * gaps.mean())
    if on_grid or (column.diff() > 0).double().mean() > 0.95:
        return max(len(gaps), 1) / 2
    return min(_CYCLES_OF_A_STATE, len(gaps) / 4 + 1)


def _paths(node: Node, name: str) -> Iterator[list[Node]]:
    """Yield the way from each use of a name up to the root."""
    if node.operation == "name" and node.value == name:
        yield [node]
    for operand in node.operands:
        yield from ([*path, node] for path in _paths(operand, name))


def _summands(node: Node, sign: int = 1) -> list[tuple[int, Node]]:
    if node.operation not in ("+", "-"):
        return [(sign, node)]
    left, right = node.operands
    return _summands(left, sign) + _summands(right, sign if node.operation == "+" else -sign)


def _place(name: str, path: list[Node], variables: set[str]) -> Place:
    product, *above = path
    powers: list[Node] = []
    while above and above[0].operation in ("*", "/", "neg", "^"):
        is_left = above[0].operands[0] is product
        if above[0].operation == "^":
            if not is_left or variables & set(above[0].operands[1].names):
                break
            powers.append(above[0].operands[1])
        elif above[0].operation == "/" and not is_left:
            powers.append(Node("number", value=-1))
        product = above.pop(0)
    whole_sum = product
    while above and above[0].operation in ("+", "-"):
        whole_sum = above.pop(0)
    summands = _summands(whole_sum)
    own_sign = next(sign for sign, node in summands if node is product)
    neighbours = tuple((s * own_sign, node) for s, node in summands if node is not product)

    inside = above[0].operation if above else None
    is_exponent = inside == "^" and above[0].operands[1] is whole_sum
    scales_data = bool(variables & set(product.names))
    if inside in ("min", "max"):  # the kink lies where the two arguments meet
        neighbours += tuple(
            (-own_sign, each) for each in above[0].operands if each is not whole_sum
        )
    if inside == "delay":
        role = "delay"
    elif inside in _WAVES:
        role = "frequency" if scales_data else "phase"
    elif is_exponent:
        role = "rate" if scales_data else "exponent"
    elif neighbours:
        role = "rate" if scales_data and inside and inside not in _SCALE_FREE else "offset"
    else:
        role = "rate" if above else "amplitude"
    base = above[0].operands[0] if role == "exponent" else None
    return Place(name, role, product, tuple(powers), neighbours, base)
