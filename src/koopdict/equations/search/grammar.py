"""The terms that a dictionary may grow, as trees: their numbers, their text and their length.

A term is a product of factors. A factor is a power of a variable, or of a function of a weighted
sum of such products. So x/(k + x) is the factor x, times a sum in brackets to the power −1.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import NamedTuple

from koopdict.formulas.syntax import Node, parse, times

BRACKETS = ""  # the name of a factor that is a plain sum

# The length of a description, in symbols. A function is one.
_USUAL_POWER = 1  # a learned one, −1 or 1/2
_UNUSUAL_POWER = 1.3
_SCALE_OF_A_LOGARITHM = 0.8  # which stands for a second term, and so is no cheaper than one
_INNER_FACTORS_PER_SYMBOL = 5  # variables inside a function; a fixed weight counts as one too
_PLAIN_DEGREE = 3  # of a monomial that needs no symbol; each further factor is half of one


@dataclass(frozen=True)
class Learned:
    """A number to be fitted; NaN if it has no value yet. Terms that differ only in it are equal."""

    value: float = field(default=math.nan, compare=False)


class Summand(NamedTuple):
    product: Product  # empty for a constant
    weight: float | Learned = 1


class Factor(NamedTuple):
    name: str  # of a variable, of a function, or BRACKETS
    power: float | Learned = 1
    argument: tuple[Summand, ...] = ()  # empty for a variable

    @property
    def is_scaled_variable(self) -> bool:
        """Whether its brackets hold one summand, whose weight is a scale, as in Hill's (x/K)^n."""
        return self.name == BRACKETS and len(self.argument) == 1

    @property
    def is_scaled_logarithm(self) -> bool:
        """Whether it is a logarithm with only learned weights, whose scale adds a constant."""
        return self.name == "log" and all(isinstance(x.weight, Learned) for x in self.argument)


Product = tuple[Factor, ...]


def value_of(number: float | Learned) -> float:
    return number.value if isinstance(number, Learned) else number


def multiplied(*factors: Factor) -> Product:
    """Give the product of some factors in its one spelling: with powers merged, and sorted."""
    merged: list[Factor] = []
    for factor in factors:
        for place, earlier in enumerate(merged):
            if _have_one_base(earlier, factor):
                merged[place] = earlier._replace(power=_sum_of(earlier.power, factor.power))
                break
        else:
            merged.append(factor)
    return tuple(sorted((factor for factor in merged if factor.power != 0), key=_writing_order))


def _have_one_base(first: Factor, second: Factor) -> bool:
    """Bases with learned numbers may look alike, but each has values of its own."""
    look_alike = first.name == second.name and first.argument == second.argument
    return look_alike and not list(numbers((second._replace(power=1),)))


def _sum_of(first: float | Learned, second: float | Learned) -> float | Learned:
    total = value_of(first) + value_of(second)
    return Learned(total) if isinstance(first, Learned) or isinstance(second, Learned) else total


def _writing_order(factor: Factor) -> tuple[bool, bool, str, int]:
    return is_derivative(factor.name), bool(factor.argument), factor.name, len(factor.argument)


@lru_cache(maxsize=1000)
def is_derivative(name: str) -> bool:
    """Tell whether a variable is a field's derivative in space. Those are written last."""
    return bool(re.search("_[xyz]+$", name))


def variables(product: Product) -> set[str]:
    """Give the names of the variables, at any depth."""
    found = set()
    for factor in product:
        if not factor.argument:
            found.add(factor.name)
        for summand in factor.argument:
            found |= variables(summand.product)
    return found


def numbers(product: Product) -> Iterator[float]:
    """Yield the learned numbers' values, in the order in which `written` names them."""
    for factor in product:
        for summand in factor.argument:
            if isinstance(summand.weight, Learned):
                yield summand.weight.value
            yield from numbers(summand.product)
        if isinstance(factor.power, Learned):
            yield factor.power.value


def with_numbers(product: Product, values: Iterator[float]) -> Product:
    """Give the learned numbers other values, in that order."""

    def renewed(number: float | Learned) -> float | Learned:
        return Learned(next(values)) if isinstance(number, Learned) else number

    factors = []
    for factor in product:
        argument = []
        for summand in factor.argument:
            weight = renewed(summand.weight)
            argument.append(Summand(with_numbers(summand.product, values), weight))
        factors.append(Factor(factor.name, renewed(factor.power), tuple(argument)))
    return tuple(factors)


def written(product: Product, names: Iterator[str]) -> str:
    """Write a product as a formula, with these names for its learned numbers."""
    numerator: list[str] = []
    denominator: list[str] = []
    for factor in product:
        base = factor.name
        if factor.argument:
            base += f"({_written_sum(factor, names)})"
        if isinstance(factor.power, Learned):
            numerator.append(f"{base}^{next(names)}")
        else:
            side = numerator if factor.power > 0 else denominator
            side.append(_written_power(base, abs(factor.power), factor.name == BRACKETS))
    return "/".join(["*".join(numerator) or "1", *denominator])


def _written_power(base: str, power: float, has_brackets: bool) -> str:
    if power == 1:
        return base
    if power == 0.5:
        return f"sqrt{base}" if has_brackets else f"sqrt({base})"
    return f"{base}^{power:g}"


def _written_sum(factor: Factor, names: Iterator[str]) -> str:
    summands = []
    for product, weight in factor.argument:
        number = next(names) if isinstance(weight, Learned) else f"{weight:g}"
        text = written(product, names)
        if text == "1" or text.startswith("1/"):
            summands.append(number + text.removeprefix("1"))
        elif factor.is_scaled_variable:
            summands.append(f"{text}/{number}")
        elif number in ("1", "-1"):
            summands.append(number.removesuffix("1") + text)
        else:
            summands.append(f"{number}*{text}")
    return " + ".join(summands).replace("+ -", "- ")


def symbols(product: Product) -> float:
    """Count the choices that a term's description takes beyond a monomial's; a function is 1."""
    total = 0.0
    for factor in product:
        total += bool(factor.argument) + _symbols_of_the_power(factor)
        if factor.is_scaled_logarithm:
            total += _SCALE_OF_A_LOGARITHM
        for inner, weight in factor.argument:
            of_variables = total_degree(inner) / _INNER_FACTORS_PER_SYMBOL
            # A fixed weight presumes the variable's unit.
            of_weight = 0 if isinstance(weight, Learned) else 1 / _INNER_FACTORS_PER_SYMBOL
            total += symbols(inner) + of_variables + of_weight
    return total + max(total_degree(product) - _PLAIN_DEGREE, 0) / 2


def _symbols_of_the_power(factor: Factor) -> float:
    if factor.power in (1, 2, 3):
        return 0
    if factor.power in (-1, 0.5):
        return 0 if factor.argument else _USUAL_POWER  # of a sum, that is the function itself
    return _USUAL_POWER if isinstance(factor.power, Learned) else _UNUSUAL_POWER


def total_degree(product: Product) -> float:
    """Add up the sizes of the powers. A function, or a learned power, counts as 1."""
    return sum(
        1 if isinstance(factor.power, Learned) or factor.argument else abs(factor.power)
        for factor in product
    )


class Spelling(NamedTuple):
    """A product as a formula, whose learned numbers have stand-in names."""

    text: str
    formula: Node
    names: list[str]
    symbols: float


@lru_cache(maxsize=20_000)
def spelling(product: Product) -> Spelling:
    """Spell a product. It is parsed factor by factor, since thousands of products share those."""
    names = [f"_{k}" for k, _ in enumerate(numbers(product))]
    unused_names = iter(names)
    texts = [written((factor,), unused_names) for factor in product] or ["1"]
    formula = reduce(times, map(_parsed, texts))
    return Spelling("*".join(texts), formula, names, symbols(product))


_parsed = lru_cache(maxsize=5000)(parse)
