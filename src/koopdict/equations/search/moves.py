"""The moves that lead from one term of the `grammar` to the next.

A move multiplies a term by a variable or a function, drops a factor, changes a power or a function,
or changes the sum inside one. Most laws are two or three moves away from a monomial.

A change of units turns each term into a multiple of itself with other numbers. So there is sin(k x)
and log(1 + k x), but no sin(x) and no log(k + x): those spellings are left to the `tidying`.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from koopdict.equations.search.grammar import (
    BRACKETS,
    Factor,
    Learned,
    Product,
    Summand,
    multiplied,
    total_degree,
    value_of,
    variables,
)

Sum = tuple[Summand, ...]

_NEW = Learned()
_CONSTANT = Summand((), _NEW)
_ONE = Summand(())
# A factor in their argument changes nothing but a coefficient.
_SCALE_FREE = BRACKETS, "abs", "sign"
# Over a short range, each of these may pass for the others.
_ALIKE = {
    "sin": ["cos", "tanh"],
    "cos": ["sin"],
    "tanh": ["sin", "atan"],
    "abs": ["sign"],
    "sign": ["abs"],
}
_NEARLY = 0.15  # so near to a simple number, a learned power is tried as that


@dataclass(frozen=True)
class Grammar:
    """The moves for some variables.

    Args:
        states: the variables that any function may take.
        signed: those of them that take negative values.
        coordinates: the time and space, of which a law is a wave, a decay or a polynomial.
        multipliers: further variables that only multiply, as a field's derivatives do.
    """

    states: Sequence[str]
    signed: Collection[str]
    coordinates: Sequence[str] = ()
    multipliers: Sequence[str] = ()

    def moves(self, product: Product) -> Iterator[Product]:
        """Yield the terms that are one move away."""
        names = {factor.name for factor in product}
        for function in self._functions:
            yield multiplied(*product, function)
            # Or it takes the place of one of its own variables, as sin(x) does of x.
            for name in sorted(names & variables((function,))):
                yield multiplied(*product, Factor(name, -1), function)
        yield from self._edits(product)

    @cached_property
    def _functions(self) -> list[Factor]:
        """Each function, of the plainest arguments on which it is not trivial."""
        found: list[Factor] = []
        for name in self.coordinates:
            found += _applied(["exp", "sin", "cos"], (Summand((Factor(name),), _NEW),))
        for name in self.states:
            found += _functions_of_one(name, name in self.signed)
        for first, second in itertools.combinations(self.states, 2):
            found += _functions_of_two(first, second)
        return found

    @cached_property
    def _monomials(self) -> list[Product]:
        """Those of degree 1 and 2 in the states."""
        powers: list[Product] = [(Factor(name, k),) for name in self.states for k in (1, 2)]
        pairs = itertools.combinations(self.states, 2)
        return powers + [multiplied(Factor(first), Factor(second)) for first, second in pairs]

    def _edits(self, product: Product) -> Iterator[Product]:
        """Multiply by a variable, or drop or change one factor."""
        for name in [*self.states, *self.coordinates, *self.multipliers]:
            yield multiplied(*product, Factor(name))
        for place, factor in enumerate(product):
            rest = product[:place] + product[place + 1 :]
            yield rest
            for replacement in self._replacements(factor):
                yield multiplied(*rest, *replacement)

    def _replacements(self, factor: Factor) -> Iterator[Product]:
        """Change a factor's power, its function or its argument."""
        for power in self._other_powers(factor):
            yield (factor._replace(power=power),)
        if not factor.argument or factor.is_scaled_variable:
            return
        for function in _ALIKE.get(factor.name, ()):
            yield (factor._replace(name=function),)
        for argument in [*self._wider_sums(factor), *self._edited_sums(factor)]:
            yield _simplified(factor._replace(argument=argument))

    def _other_powers(self, factor: Factor) -> list[float | Learned]:
        """Round a learned power to halves. Step a fixed one, invert it, or learn it."""
        power = factor.power
        if isinstance(power, Learned):
            rounded = round(2 * power.value) / 2
            return [rounded] if abs(rounded - power.value) < _NEARLY else []
        if factor.name in self.multipliers:
            return []
        is_variable_or_sum = not factor.argument or factor.name == BRACKETS
        powers: list[float | Learned] = []
        if is_variable_or_sum or factor.name in ("sin", "cos"):
            powers += [power - 1, power + 1]
        if is_variable_or_sum or factor.name == "abs":
            powers += [-power, Learned(power)]
        return [each for each in powers if each != 0]

    def _holds_coordinates(self, factor: Factor) -> bool:
        return not variables((factor,)).isdisjoint(self.coordinates)

    def _wider_sums(self, factor: Factor) -> Iterator[Sum]:
        """Add a constant or a monomial to an argument. A wave in time only gains a phase."""
        additions: list[Product] = []
        if factor.name != "exp":  # there, a constant would only change the coefficient
            additions.append(())
        if not self._holds_coordinates(factor):
            additions += self._monomials
        present = [summand.product for summand in factor.argument]
        for product in additions:
            if product not in present:
                yield (*factor.argument, Summand(product, _NEW))

    def _edited_sums(self, factor: Factor) -> Iterator[Sum]:
        """Change one summand of an argument, or drop it if a variable remains."""
        for place, summand in enumerate(factor.argument):
            rest = factor.argument[:place] + factor.argument[place + 1 :]
            other_products = [each.product for each in rest]
            for edited in self._edited_summands(factor, summand):
                if edited == summand or edited.product not in other_products:
                    yield (*rest, edited)
            if any(other_products):
                yield rest

    def _edited_summands(self, factor: Factor, summand: Summand) -> Iterator[Summand]:
        """Edit a summand's product, or learn its fixed weight."""
        product, weight = summand
        holds_states = bool(product) and not self._holds_coordinates(factor)
        # The logarithm of a product is only a sum of logarithms.
        is_lone_logarithm = factor.name == "log" and len(factor.argument) == 1
        if holds_states and not is_lone_logarithm:
            yield from (Summand(edited, _NEW) for edited in self._edits(product) if edited)
        if not isinstance(weight, Learned):
            yield Summand(product, Learned(weight))


def waves_in_radians(angles: Sequence[str]) -> list[Factor]:
    """List the waves of each angle x, and of x − y as between coupled phases.

    An angle that keeps turning makes more cycles than a learned frequency could find, and exact
    data leave that too sharp an optimum. So these are the only functions that presume a unit.
    """
    sums: list[Sum] = [(Summand((Factor(name),)),) for name in angles]
    for first, second in itertools.combinations(sorted(angles), 2):
        sums.append((Summand((Factor(first),)), Summand((Factor(second),), -1)))
    return [wave for each in sums for wave in _applied(["sin", "cos"], each)]


def _applied(functions: list[str], argument: Sum) -> list[Factor]:
    return [Factor(function, 1, argument) for function in functions]


def _reciprocal_and_root(argument: Sum) -> list[Factor]:
    return [Factor(BRACKETS, -1, argument), Factor(BRACKETS, 0.5, argument)]


def _functions_of_one(name: str, is_signed: bool) -> list[Factor]:
    """List the functions of one state x. In the comments, k and n are numbers to learn."""
    x = (Factor(name),)
    square = (Factor(name, 2),)
    plain = (Summand(x),)  # x
    scaled = (Summand(x, _NEW),)  # k x
    shifted = (_CONSTANT, Summand(x))  # k + x
    inverse = (Summand((Factor(name, -1),), _NEW),)  # k/x

    if is_signed:
        found = _applied(["abs", "sign"], plain)
    else:
        found = [Factor(name, -1), Factor(name, 0.5), Factor(name, _NEW)]
        found += _applied(["log"], scaled)
        found += _applied(["exp"], inverse)  # Arrhenius
    found += _applied(["exp", "tanh", "sin", "cos"], scaled)
    found += _applied(["abs"], shifted)
    found += _applied(["log"], (_ONE, *scaled))
    for exponent in square, (Factor(BRACKETS, 2, shifted),):  # bells
        found += _applied(["exp"], (Summand(exponent, _NEW),))
    found += _reciprocal_and_root(shifted)
    found += _reciprocal_and_root((_CONSTANT, Summand(square)))

    # Sigmoids 1/(1 + s): Hill's, with (x/k)^n or (k/x)^n, and the logistic one.
    steep = [
        Factor(BRACKETS, _NEW, scaled),
        Factor(BRACKETS, _NEW, inverse),
        Factor("exp", 1, (_CONSTANT, *scaled)),
    ]
    return found + [Factor(BRACKETS, -1, (_ONE, Summand((each,)))) for each in steep]


def _functions_of_two(first: str, second: str) -> list[Factor]:
    """List the functions of two states x and y."""
    x = (Factor(first),)
    y = (Factor(second),)
    linear = Summand(x), Summand(y, _NEW)  # x + k y
    phase = Summand(x, _NEW), Summand(y, _NEW)  # k x + k′ y
    squares = Summand((Factor(first, 2),)), Summand((Factor(second, 2),), _NEW)  # x² + k y²
    return [
        *_applied(["abs"], linear),
        *_applied(["sin", "cos"], phase),
        *_reciprocal_and_root(linear),
        *_reciprocal_and_root(squares),
    ]


def _simplified(factor: Factor) -> Product:
    """Give a factor whose sum was edited in its one spelling, with no redundant number."""
    argument = tuple(sorted(factor.argument, key=_writing_order))
    if factor.name in _SCALE_FREE and all(isinstance(each.weight, Learned) for each in argument):
        argument = with_a_unit_weight(argument)
    if factor.name != BRACKETS or len(argument) > 1:
        return (factor._replace(argument=argument),)

    # Brackets around one product are opened. Learned powers cannot be multiplied out.
    inner = argument[0].product
    if any(isinstance(each.power, Learned) for each in (factor, *inner)):
        return ()
    outer_power = value_of(factor.power)
    return tuple(each._replace(power=value_of(each.power) * outer_power) for each in inner)


def _writing_order(summand: Summand) -> tuple[float, list[str]]:
    return total_degree(summand.product), [factor.name for factor in summand.product]


def with_a_unit_weight(argument: Sum) -> Sum:
    """Divide a sum by the weight of its first summand that holds a variable, and fix that at 1."""
    first = next(summand for summand in argument if summand.product)
    scale = value_of(first.weight) or math.nan
    return tuple(
        Summand(each.product, 1 if each is first else Learned(value_of(each.weight) / scale))
        for each in argument
    )
