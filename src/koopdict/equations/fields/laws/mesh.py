"""The method of lines for a written law: on a mesh, it is an ODE with a state at each point."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial

import numpy as np

from koopdict.equations.fields.laws.domain import HIGH, LOW, SIDES, Domain, edge_signal
from koopdict.equations.fields.laws.stencils import Site, Sites
from koopdict.equations.integration.ode import ODE, Probe
from koopdict.equations.model.equations import Equations
from koopdict.formulas.calculus import ZERO, number, total
from koopdict.formulas.fields import as_derivative
from koopdict.formulas.syntax import Node, named
from koopdict.numerics.threads import cached_property

Inputs = Mapping[str, Mapping[str, float]]  # by input: the place of each of its signals
_MOST_KEPT = 16  # discretised ODEs of one mesh


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points from edge to edge. A field is a state at each, unless a condition gives its value."""

    model: Equations
    inputs: Inputs
    n_intervals: int
    # A search asks for the same equations again and again, and their tape takes long to write.
    _kept: dict[Hashable, ODE] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def domain(self) -> Domain:
        return Domain.of(self.model)

    @cached_property
    def x(self) -> np.ndarray:
        """(points,) places. On a ring, the last is the first again."""
        return self.domain.points(self.n_intervals)

    @cached_property
    def states(self) -> list[tuple[str, int]]:
        """The field and the point of each. Neighbours stay close, so the Jacobian is a band."""
        points = list(range(self.n_intervals + 1))
        if self.domain.is_periodic:  # round both ways at once
            points = sorted(points[:-1], key=lambda point: min(point, self.n_intervals - point))
        states = [(name, point) for point in points for name in self.model.states]
        return [state for state in states if not self._is_held(*state)]

    @cached_property
    def places_of_states(self) -> tuple[list[int], list[int]]:
        """The index that takes the states out of (fields, points) values."""
        fields = [self.model.states.index(name) for name, _ in self.states]
        return fields, [point for _, point in self.states]

    def _is_held(self, name: str, point: int) -> bool:
        """Tell whether a condition gives a field's value, and so its velocity too."""
        side = {0: LOW, self.n_intervals: HIGH}.get(point)
        position = name if name in self.model.names else name.removesuffix("_t")
        return side is not None and 0 in self.domain.conditions(position, side)

    @cached_property
    def signals(self) -> list[str]:
        """The inputs at each of their places, and then the readings that the edges follow."""
        followed = self.domain.followed.items()
        of_edges = [edge_signal(name, side) for name, sides in followed for side in sides]
        return [*(signal for places in self.inputs.values() for signal in places), *of_edges]

    def discretised(self, ode: ODE) -> ODE:
        """Take an ODE in fields and their derivatives, such as u_xx, to one in all the states.

        Each of its outputs becomes one for each point. The result may be an earlier one, whose
        constants have the same names and order, so load its tape with their present values.
        """
        # Each rate is the written part, and then any terms that were found.
        found_terms = [summands[1:] for summands in ode.rates]
        sums = [*found_terms, *ode.outputs, *(list(each.rates.values()) for each in ode.probes)]
        sums.append([*ode.law.conservative.values(), *(x.value for x in ode.law.conditions)])
        key = (
            tuple(tuple(map(_structure, summands)) for summands in sums),
            tuple((*each.rates, each.constant) for each in ode.probes),
            tuple(ode.known),
            tuple(ode.unknown),
        )
        written_out = self._kept.get(key)  # another thread may clear them at any moment
        if written_out is None:
            written_out = self._written_out(ode)
            if len(self._kept) >= _MOST_KEPT:
                self._kept.clear()
            self._kept[key] = written_out
        return written_out

    def _written_out(self, ode: ODE) -> ODE:
        law = ode.law
        local = _LocalFormulas(self, self.domain.under(law))
        places = self.x.tolist()
        # A flux is differentiated as a whole, which conserves it even where the material jumps.
        rates = list(map(total, ode.rates))
        for name, driven in zip(self.model.names, self.model.driven):
            row = ode.states.index(driven)
            _, *found_terms = ode.rates[row]
            rates[row] = total([law.conservative[name], *found_terms])

        def at_all_states(formulas: Mapping[int, Node]) -> dict[int, Node]:
            by_field = {ode.states[index]: formula for index, formula in formulas.items()}
            return {
                row: local.at(by_field[name], places[point])
                for row, (name, point) in enumerate(self.states)
                if name in by_field
            }

        outputs = [total(summands) for summands in ode.outputs]
        return ODE(
            states=[_state_name(*state) for state in self.states],
            rates=[[rate] for rate in at_all_states(dict(enumerate(rates))).values()],
            outputs=[[local.at(output, place)] for output in outputs for place in places],
            signals={name: (name, ZERO) for name in self.signals},
            time=ode.time,
            known=ode.known,
            unknown=ode.unknown,
            probes=[Probe(at_all_states(each.rates), each.constant) for each in ode.probes],
        )

    def with_intervals(self, n_intervals: int) -> Mesh:
        return self if n_intervals == self.n_intervals else replace(self, n_intervals=n_intervals)


def _state_name(name: str, point: int) -> str:
    return f"{name} at the point {point}"


@lru_cache(maxsize=4096)
def _structure(formula: Node) -> Hashable:
    """Give a key that formulas share if they are alike, and not only if they are one object."""
    return formula.operation, formula.value, *map(_structure, formula.operands)


class _LocalFormulas:
    """Writes any formula at any place in terms of the mesh's states and signals."""

    def __init__(self, mesh: Mesh, domain: Domain) -> None:
        self.mesh = mesh
        self.domain = domain
        self.points = mesh.x.tolist()
        self.middles = ((mesh.x[1:] + mesh.x[:-1]) / 2).tolist()
        self.at = cache(self._at)
        self._pending: set[tuple[str, int, int]] = set()  # conditions that are being written
        self._sites = {name: self._of_a_field(name) for name in mesh.model.states}
        self._sites |= {name: _of_an_input(places) for name, places in mesh.inputs.items()}
        self._derivative = cache(lambda name, place, order: self._sites[name].at(place, order))
        self._flux = cache(self._of_a_flux)

    def _at(self, formula: Node, place: float) -> Node:
        if formula.operation == "dx":
            return self._flux(formula.operands[0], place in self.middles).at(place, 1)
        if formula.operation != "name":
            operands = tuple(self.at(operand, place) for operand in formula.operands)
            return Node(formula.operation, operands, formula.value)
        if formula.value == "x":
            return number(place)
        slope = as_derivative(formula.value, self._sites)
        return self._derivative(slope.field, place, len(slope.axes)) if slope else formula

    def _of_a_flux(self, flux: Node, is_wanted_between_points: bool) -> Sites:
        """A flux is taken midway between the places where its slope is wanted, and at the edges."""
        if is_wanted_between_points:
            places = self.points[:-1] if self.domain.is_periodic else self.points
        elif self.domain.is_periodic:
            places = self.middles
        else:
            places = [self.points[0], *self.middles, self.points[-1]]
        return self._joined([Site(place, 0, partial(self.at, flux, place)) for place in places])

    def _of_a_field(self, name: str) -> Sites:
        points = sorted(point for each, point in self.mesh.states if each == name)
        inner = [Site(self.points[j], 0, partial(named, _state_name(name, j))) for j in points]
        low, high = (
            [
                Site(place, order, partial(self._condition, name, side, order))
                for order in sorted(self.domain.conditions(name, side))
            ]
            for side, place in zip(SIDES, [self.points[0], self.points[-1]])
        )
        return self._joined([*reversed(low), *inner, *high])

    def _joined(self, sites: Sequence[Site]) -> Sites:
        return (
            Sites.on_a_ring(sites, self.domain.length) if self.domain.is_periodic else Sites(sites)
        )

    def _condition(self, name: str, side: int, order: int) -> Node:
        key = name, side, order
        if key in self._pending:
            written = next(each for each in self.domain.written[side] if each.left.field == name)
            raise written.line.error(
                f"this condition depends on itself. Solve it for its highest derivative, as in "
                f"{name}_x({written.line.mark}) = h*({name} - 1)."
            )
        self._pending.add(key)
        place = self.points[0 if side == LOW else -1]
        formula = self.at(self.domain.conditions(name, side)[order], place)
        self._pending.remove(key)
        return formula


def _of_an_input(places: Mapping[str, float]) -> Sites:
    """Join an input's signals by lines, which do not overshoot where a material changes."""
    return Sites([Site(place, 0, partial(named, name)) for name, place in places.items()], reach=1)
