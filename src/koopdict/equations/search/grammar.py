"""The terms that a dictionary may grow, and the moves that lead from one to the next.

A term is a product of factors. A factor is a power of a variable, or a function of a weighted sum
of such products. A move multiplies a term, divides it by a sum, wraps a part in a function, widens
an argument, or undoes one of those.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple


@dataclass(frozen=True)
class Learned:
    """A number to be fitted; NaN if it has no value yet. Terms that differ only in it are equal."""

    value: float = field(default=math.nan, compare=False)


class Summand(NamedTuple):
    product: Product
    weight: float | Learned = 1


class Factor(NamedTuple):
    name: str  # of a variable, of a function, or "" for a sum in brackets
    power: float | Learned = 1
    argument: tuple[Summand, ...] = ()


Product = tuple[Factor, ...]
_NEW = Learned()
# A factor in their argument changes nothing but a coefficient.
_SCALE_FREE = "", "abs", "sign", "log"
_ALIKE = {
    "sin": ["cos", "tanh"],
    "cos": ["sin"],
    "tanh": ["sin", "atan"],
    "abs": ["sign"],
    "sign": ["abs"],
}
_NEARLY = 0.15  # of a simple number: so near, a learned one is tried as that


def multiplied(*factors: Factor) -> Product:
    """Give the product of some factors in its one spelling."""
    merged: list[Factor] = []
    for factor in factors:
        twin = next(
            (f for f in merged if (f.name, f.argument) == (factor.name, factor.argument)), None
        )
        if twin is None or list(numbers((factor._replace(power=1),))):
            merged.append(factor)
        else:
            powers = [
                each.value if isinstance(each, Learned) else each
                for each in (twin.power, factor.power)
            ]
            is_learned = isinstance(twin.power, Learned) or isinstance(factor.power, Learned)
            merged[merged.index(twin)] = twin._replace(
                power=Learned(sum(powers)) if is_learned else sum(powers)
            )
    return tuple(
        sorted(
            (f for f in merged if f.power != 0),
            key=lambda f: (is_derivative(f.name), bool(f.argument), f.name, len(f.argument)),
        )
    )


def is_derivative(name: str) -> bool:
    """Tell whether a variable is a field's derivative in space. Those are written last."""
    return bool(re.search("_[xyz]+$", name))


def numbers(product: Product) -> Iterator[float]:
    """Yield the learned numbers' values, in the order in which `written` names them."""
    for factor in product:
        for summand in factor.argument:
            yield from [summand.weight.value] if isinstance(summand.weight, Learned) else ()
            yield from numbers(summand.product)
        yield from [factor.power.value] if isinstance(factor.power, Learned) else ()


def with_numbers(product: Product, values: Iterator[float]) -> Product:
    """Give the learned numbers other values, in that order."""

    def new(number: float | Learned) -> float | Learned:
        return Learned(next(values)) if isinstance(number, Learned) else number

    def summand(old: Summand) -> Summand:
        weight = new(old.weight)
        return Summand(with_numbers(old.product, values), weight)

    arguments = ((f, tuple(map(summand, f.argument))) for f in product)
    return tuple(Factor(factor.name, new(factor.power), argument) for factor, argument in arguments)


def written(product: Product, names: Iterator[str]) -> str:
    """Write a product as a formula, with these names for its learned numbers."""
    above, below = list[str](), list[str]()
    for factor in product:
        base, power = factor.name, factor.power
        if factor.argument:
            base += f"({_written_sum(factor, names)})"
        if isinstance(power, Learned):
            above.append(f"{base}^{next(names)}")
            continue
        root = f"sqrt{base}" if not factor.name else f"sqrt({base})"
        text = base if abs(power) == 1 else root if abs(power) == 0.5 else f"{base}^{abs(power):g}"
        (above if power > 0 else below).append(text)
    return "/".join(["*".join(above) or "1", *below])


def _written_sum(factor: Factor, names: Iterator[str]) -> str:
    parts = []
    for product, weight in factor.argument:
        number = next(names) if isinstance(weight, Learned) else f"{weight:g}"
        text = written(product, names)
        if text == "1" or text.startswith("1/"):
            parts.append(number + text[1:])
        elif not factor.name and len(factor.argument) == 1:  # a scale, as in Hill's (x/K)^n
            parts.append(f"{text}/{number}")
        else:
            parts.append({"1": "", "-1": "-"}.get(number, f"{number}*") + text)
    return " + ".join(parts).replace("+ -", "- ")


def symbols(product: Product) -> float:
    """Count the choices that a term's description takes beyond a monomial's; a function is 1."""
    total = 0.0
    for _, power, argument in product:
        is_plain = power in (1, 2, 3) or (bool(argument) and power in (-1, 0.5))
        is_usual = isinstance(power, Learned) or power in (-1, 0.5)
        total += bool(argument) + (0 if is_plain else 1 if is_usual else 1.3)
        for inner, weight in argument:
            # A weight of 1 presumes the variable's unit.
            total += symbols(inner) + _degree(inner) / 5 + (not isinstance(weight, Learned)) / 5
    return total + max(_degree(product) - 3, 0) / 2


def _degree(product: Product) -> float:
    return sum(1 if isinstance(f.power, Learned) or f.argument else abs(f.power) for f in product)


@dataclass(frozen=True)
class Grammar:
    """The moves for some variables.

    Args:
        states: the variables that any function may take.
        signed: those of them that take negative values.
        coordinates: the time and space, of which a law is a wave, a decay or a polynomial.
        bare: further variables that only multiply, as a field's derivatives do.
    """

    states: Sequence[str]
    signed: Collection[str]
    coordinates: Sequence[str] = ()
    bare: Sequence[str] = ()

    def moves(self, product: Product) -> Iterator[Product]:
        """Yield the terms that are one move away."""
        for factor in self._factors:
            yield multiplied(*product, factor)
            # Or it takes the place of one of its own variables.
            for name in {f.name for f in product} & _variables((factor,)):
                yield multiplied(*product, Factor(name, -1), factor)
        yield from self._edits(product)

    @cached_property
    def _factors(self) -> list[Factor]:
        """Each function, of the plainest arguments on which it is not trivial."""
        found = []
        for name in self.coordinates:
            found += [
                Factor(f, 1, (Summand((Factor(name),), _NEW),)) for f in ("exp", "sin", "cos")
            ]
        for name in self.states:
            x, square, constant = (Factor(name),), (Factor(name, 2),), Summand((), _NEW)
            alone, scaled, shifted = (Summand(x),), (Summand(x, _NEW),), (constant, Summand(x))
            inverse = (Summand((Factor(name, -1),), _NEW),)
            steep = [Factor("", _NEW, each) for each in (scaled, inverse)]
            steep.append(Factor("exp", 1, (constant, *scaled)))
            sums = [shifted, (constant, Summand(square))]
            if name in self.signed:
                found += [Factor(f, 1, alone) for f in ("abs", "sign", "sin", "cos")]
            else:
                found += [Factor(name, -1), Factor(name, 0.5), Factor(name, _NEW)]
                found += [Factor(f, 1, alone) for f in ("log", "sin", "cos")]
                found.append(Factor("exp", 1, inverse))
            found += [Factor(f, 1, scaled) for f in ("exp", "tanh", "sin", "cos")]
            found += [Factor(f, 1, shifted) for f in ("abs", "log")]
            bells = square, (Factor("", 2, shifted),)
            found += [Factor("exp", 1, (Summand(each, _NEW),)) for each in bells]
            found += [Factor("", power, each) for each in sums for power in (-1, 0.5)]
            found += [Factor("", -1, (Summand(()), Summand((each,)))) for each in steep]
        for a, b in itertools.combinations(self.states, 2):
            linear, squares = (
                (Summand((Factor(a, k),)), Summand((Factor(b, k),), _NEW)) for k in (1, 2)
            )
            difference = linear[0], linear[1]._replace(weight=-1)
            found += [
                Factor("abs", 1, linear),
                Factor("sin", 1, difference),
                Factor("cos", 1, difference),
            ]
            found += [Factor("", power, each) for each in (linear, squares) for power in (-1, 0.5)]
        return found

    def _edits(self, product: Product) -> Iterator[Product]:
        """Multiply by a variable, or drop or change one factor."""
        for name in [*self.states, *self.coordinates, *self.bare]:
            yield multiplied(*product, Factor(name))
        for place, factor in enumerate(product):
            rest = product[:place] + product[place + 1 :]
            yield rest
            for factors in self._changes(factor):
                yield multiplied(*rest, *factors)

    def _changes(self, factor: Factor) -> Iterator[Product]:
        name, power, argument = factor
        if isinstance(power, Learned):
            if abs(round(2 * power.value) / 2 - power.value) < _NEARLY:
                yield (factor._replace(power=round(2 * power.value) / 2),)
        elif name not in self.bare:
            is_base = not (argument and name)
            powers: list[float | Learned] = [power - 1, power + 1] * (
                is_base or name in ("sin", "cos")
            )
            powers += [-power, Learned(power)] * (is_base or name == "abs")
            yield from ((factor._replace(power=each),) for each in powers if each)
        yield from ((factor._replace(name=other),) for other in _ALIKE.get(name, ()) if argument)
        for changed in self._sums(factor) if argument else ():
            yield _simplified(factor._replace(argument=changed))

    def _sums(self, factor: Factor) -> Iterator[tuple[Summand, ...]]:
        """Widen an argument, narrow it, or change one of its summands."""
        argument = factor.argument
        if not factor.name and len(argument) == 1:
            return
        is_timed = bool(_variables((factor,)) & set(self.coordinates))
        is_lone_log = factor.name == "log" and len(argument) == 1
        monomials: list[Product] = [(Factor(x, k),) for x in self.states for k in (1, 2)]
        monomials += [
            multiplied(Factor(a), Factor(b)) for a, b in itertools.combinations(self.states, 2)
        ]
        for product in [(), *monomials * (not is_timed)]:
            is_factor = factor.name == "exp" and not product  # of the coefficient
            if product not in [each.product for each in argument] and not is_factor:
                yield (*argument, Summand(product, _NEW))
        for place, (product, weight) in enumerate(argument):
            rest = argument[:place] + argument[place + 1 :]
            changed = [
                Summand(p, _NEW)
                for p in self._edits(product)
                if p and product and not (is_timed or is_lone_log)
            ]
            if not isinstance(weight, Learned):
                changed.append(Summand(product, Learned(weight)))
            elif product and not is_timed and abs(abs(weight.value) - 1) < _NEARLY:
                changed.append(Summand(product, round(weight.value)))
            yield from (
                (*rest, each)
                for each in changed
                if each == argument[place] or each.product not in [s.product for s in rest]
            )
            yield from [rest] * any(each.product for each in rest)


def _simplified(factor: Factor) -> Product:
    """Sort a factor's sum, and fix one weight where its scale is only that of the coefficient."""
    argument = sorted(
        factor.argument, key=lambda s: (_degree(s.product), [f.name for f in s.product])
    )
    if factor.name in _SCALE_FREE and all(isinstance(each.weight, Learned) for each in argument):
        first = next(each for each in argument if each.product)
        scale = first.weight.value if isinstance(first.weight, Learned) else 1
        argument = [
            Summand(
                each.product,
                1 if each is first else Learned(each.weight.value / (scale or math.nan)),
            )
            for each in argument
            if isinstance(each.weight, Learned)
        ]
    if factor.name or len(argument) > 1:
        return (factor._replace(argument=tuple(argument)),)
    if isinstance(factor.power, Learned) or any(
        isinstance(f.power, Learned) for f in argument[0].product
    ):
        return ()
    return tuple(f._replace(power=f.power * factor.power) for f in argument[0].product)  # type: ignore[operator]


def _variables(product: Product) -> set[str]:
    inner = (_variables(summand.product) for factor in product for summand in factor.argument)
    return {factor.name for factor in product if not factor.argument}.union(*inner)
