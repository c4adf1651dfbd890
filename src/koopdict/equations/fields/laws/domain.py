"""The line on which a law is solved: where it ends, and which conditions hold there."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.model.equations import Equations
from koopdict.formulas.fields import HIGHEST_ORDER, Condition, derivatives_in
from koopdict.formulas.law import Statements
from koopdict.formulas.syntax import Node, named

LOW, HIGH = SIDES = 0, 1
_AT_AN_END = 1e-3  # of the line's length: a place that was typed with three digits is so far off
_STEADY = 0.8  # a correlation of the sensors' gaps with their order, which shows a plan
_MOST_GRADING = 12.0  # the longest step of a mesh over its shortest


def edge_signal(field: str, side: int) -> str:
    """Name the readings that a field follows at an edge."""
    return f"{field} at the {('low', 'high')[side]} edge"


@dataclass(frozen=True)
class Domain:
    """An interval of x. Its steps grow by the factor `grading` from one end to the other."""

    ends: tuple[float, float]
    is_periodic: bool
    grading: float
    written: tuple[list[Condition], list[Condition]]  # by side
    followed: Mapping[str, list[int]]  # by field: the sides at which it follows its readings

    @classmethod
    def of(cls, model: Equations) -> Domain:
        """An edge lies at its condition, or else at the outermost sensor."""
        (x,) = model.space
        if model.periodic:
            return cls(_one_period(model), True, 1.0, ([], []), {})
        written = _by_side(model.law.conditions, x)
        low = written[LOW][0].place if written[LOW] else x[0]
        high = written[HIGH][0].place if written[HIGH] else x[-1]
        return cls((float(low), float(high)), False, _grading(x), written, model.followed)

    def under(self, law: Statements) -> Domain:
        """Give the same line with a law's conditions, whose unknown functions may have changed."""
        return replace(self, written=_by_side(law.conditions, np.array(self.ends)))

    @property
    def length(self) -> float:
        return self.ends[HIGH] - self.ends[LOW]

    def points(self, n_intervals: int) -> np.ndarray:
        """Give (n_intervals + 1,) places from end to end."""
        shares = np.linspace(0, 1, n_intervals + 1)
        if self.grading != 1:
            shares = (self.grading**shares - 1) / (self.grading - 1)
        return self.ends[LOW] + self.length * shares

    def inside(self, places: np.ndarray) -> np.ndarray:
        """Bring places onto the line: round the ring, or from just beyond an end."""
        if self.is_periodic:
            return self.ends[LOW] + (places - self.ends[LOW]) % self.length
        return places.clip(*self.ends)

    def conditions(self, field: str, side: int) -> dict[int, Node]:
        """Give the values of a field's derivatives at an edge, by their order."""
        own = [each for each in self.written[side] if each.left.field == field]
        values = {len(each.left.axes): each.value for each in own}
        if side in self.followed.get(field, ()):
            values[0] = named(edge_signal(field, side))
        return values

    def described(self) -> str:
        """Say where the line lies, and what was assumed at its ends."""
        low, high = self.ends
        text = f"The law was solved from x = {low:g} to {high:g}"
        if self.is_periodic:
            return f"{text}, where the ends join."
        clauses = [
            f" At x = {' and '.join(f'{self.ends[side]:g}' for side in sides)}, {field} follows "
            "its readings."
            for field, sides in self.followed.items()
        ]
        return f"{text}.{''.join(clauses)}"


def _one_period(model: Equations) -> tuple[float, float]:
    (x,) = model.space
    if model.law.ring:
        return model.law.ring
    beyond = 0 if model.edges == "repeated" else np.diff(x).mean()
    return float(x[0]), float(x[-1] + beyond)


def _grading(x: np.ndarray) -> float:
    """Where the sensors' gaps grow steadily, as down a borehole, the field's detail fades too."""
    logarithms = np.log(np.diff(x))
    if len(logarithms) < 3 or np.ptp(logarithms) < math.log(2):
        return 1.0
    order = np.linspace(0, 1, len(logarithms))
    if abs(np.corrcoef(order, logarithms)[0, 1]) < _STEADY:
        return 1.0
    grading = math.exp(np.polyfit(order, logarithms, 1)[0])
    return min(max(grading, 1 / _MOST_GRADING), _MOST_GRADING)


def _by_side(conditions: list[Condition], x: np.ndarray) -> tuple[list[Condition], list[Condition]]:
    """Part the conditions into those below all the places x, and those above."""
    sides: tuple[list[Condition], list[Condition]] = [], []
    places = [each.place for each in conditions]
    slack = _AT_AN_END * np.ptp([*x, *places])
    for each in conditions:
        may_be_low = each.place <= x[0] + slack
        may_be_high = each.place >= x[-1] - slack
        if not (may_be_low or may_be_high):
            raise each.line.error(
                f"x = {each.place:g} is no edge, since the field was read from x = {x[0]:g} to "
                f"{x[-1]:g}. Put the condition at one of those, or beyond them."
            )
        is_low = may_be_low and not (may_be_high and each.place > min(places))
        side = sides[LOW if is_low else HIGH]
        if side and abs(side[0].place - each.place) > slack:
            raise each.line.error(
                f"x = {each.place:g} is no edge, since line {side[0].line.number} puts that edge "
                f"at {side[0].place:g}, and the field was read from x = {x[0]:g} to {x[-1]:g}. "
                "Give all conditions on one side the same place."
            )
        side.append(each)
    return sides


def orders_in_space(model: Equations, terms: list[Node]) -> dict[str, int]:
    """Give each field's highest derivative, in the law and in the `terms` for its ?."""
    orders = dict.fromkeys(model.names, 0)
    for name, rate in model.law.rates.items():
        formulas = [rate, *terms] if name in model.law.open else [rate]
        for field, axes in derivatives_in(formulas, model.names):
            orders[field] = max(orders[field], len(axes))
            if len(axes) > HIGHEST_ORDER:
                raise model.law.line_of(name, "rate").error(
                    f"a law may hold derivatives up to the order {HIGHEST_ORDER}. List higher ones "
                    "as Terms, with no law."
                )
    return orders


def sides_to_follow(
    model: Equations, orders: Mapping[str, int], is_read: Mapping[str, list[bool]], inflow: int
) -> dict[str, list[int]]:
    """Give, by field, the edges that follow the readings; and refuse too few conditions or many.

    A field whose highest derivative is of the order p needs p conditions, shared between the edges
    as evenly as can be. Fields of the first order may lend each other theirs, as the pressure and
    the speed of a sound do. `is_read` tells whether a field was measured at each edge.
    """
    written = Domain.of(model).written
    of_first_order = [field for field, order in orders.items() if order == 1]
    lent = [each for side in written for each in side if each.left.field in of_first_order]
    if len(lent) > len(of_first_order):
        raise _too_many(lent[-1], "only a first derivative, so one condition, where it flows in")

    followed: dict[str, list[int]] = {}
    for field, order in orders.items():
        own = [[each for each in side if each.left.field == field] for side in written]
        _check_not_too_many(own, order)
        sides = [side for side in SIDES if not own[side]]
        if order == 1:
            is_served = any(own) or len(lent) == len(of_first_order)
            sides = [] if is_served else [inflow]
        elif order == 0:
            sides = []
        counts = [len(own[side]) + (side in sides and is_read[field][side]) for side in SIDES]
        is_short = min(counts) < order // 2 or (order > 1 and sum(counts) < order)
        if is_short or not all(is_read[field][side] for side in sides):
            side = inflow if order == 1 else int(np.argmin(counts))
            raise _too_few(model, field, order, side, is_read[field][side])
        if sides:
            followed[field] = sides
    return followed


def _check_not_too_many(by_side: list[list[Condition]], order: int) -> None:
    for conditions in by_side:
        for count, each in enumerate(conditions, 1):
            if order == 0:
                raise _too_many(each, "no derivative in space, so no condition")
            if each.left in [earlier.left for earlier in conditions[: count - 1]]:
                raise _too_many(each, "that condition already")
            if count > math.ceil(order / 2):
                limit = math.ceil(order / 2)
                raise _too_many(each, f"the order {order} in space, so at most {limit} at an edge")
            if len(each.left.axes) >= order:
                raise each.line.error(
                    f"{each.left.field} has the order {order} in space, so a condition is on a "
                    f"lower derivative, as in {each.left.field}({each.line.mark}) = …."
                )
    conditions = [*by_side[LOW], *by_side[HIGH]]
    if len(conditions) > order > 1:
        raise _too_many(conditions[-1], f"the order {order} in space, so {order} conditions")


def _too_many(condition: Condition, what: str) -> Exception:
    return condition.line.error(
        f"this is one condition too many. {condition.left.field} has {what}. Remove one."
    )


def _too_few(model: Equations, field: str, order: int, side: int, is_read: bool) -> Exception:
    place = Domain.of(model).ends[side]
    cause = "its readings there give only one" if is_read else "it was not measured there"
    return model.law.line_of(field, "rate").error(
        f"{field} has too few conditions at x = {place:g}: it has the order {order} in space, and "
        f"{cause}. Add one, as in {field}_x(x={place:g}) = 0 or {field}(x={place:g}) = …."
    )
