"""A line of points, on which a field's equation becomes an ODE that a likelihood can fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.fields.lines import highest_orders, rim, stencils
from koopdict.equations.integration.ode import ODE, Probe
from koopdict.equations.likelihood.fit import UNBOUNDED
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.variables import Variables
from koopdict.formulas.calculus import ZERO, number, total
from koopdict.formulas.syntax import Node, named, times
from koopdict.numerics.threads import cached_property

MOST_STATES = 48  # a stiff step costs their cube
_FEWEST_FINE_STEPS = 8  # along a refined line, so that most stencils are centred


@dataclass(frozen=True)
class Grid:
    """The points of a line at which a field is a state. Those at its ends follow their readings."""

    model: Equations
    sensor_x: np.ndarray  # (sensors,) where the field is read
    n_held: int  # at each end
    parts: int = 1  # steps from one sensor to the next
    has_offsets: bool = False  # whether each inner sensor reads too high by an unknown constant
    narrowing: int = 0  # of the stencils, in points on each side

    @classmethod
    def of(cls, model: Equations, x: np.ndarray, stride: int) -> "Grid":
        """Unless the field is periodic, hold as many points at each end as any term may need."""
        model = replace(model, periodic=model.edges == "periodic" and len(x) % stride == 0)
        with_all_terms = replace(model, coefficients=np.ones_like(model.coefficients))
        n_held = 0 if model.periodic else max(highest_orders(with_all_terms, [x])[0] // 2, 1)
        return cls(model, x[::stride], n_held)

    def refined(self) -> "Grid | None":
        """Put points between the sensors. None: they would be too many, or would need readings."""
        if self.parts > 1 or self.n_held != 1 or self.model.inputs:
            return None
        parts = max(math.ceil(_FEWEST_FINE_STEPS / (len(self.sensor_x) - 1)), 2)
        finer = replace(self, parts=parts)
        return finer if len(finer.states) <= MOST_STATES else None

    @cached_property
    def x(self) -> np.ndarray:
        """(points,) places. Their steps change gradually, which keeps the stencils stable."""
        if self.parts == 1:
            return self.sensor_x
        gaps = np.diff(self.sensor_x)
        middles = (np.arange(len(gaps) * self.parts) + 0.5) / self.parts
        steps = np.exp(np.interp(middles, np.arange(len(gaps)) + 0.5, np.log(gaps)))
        steps = steps.reshape(len(gaps), self.parts)
        steps *= (gaps / steps.sum(1))[:, None]
        return self.sensor_x[0] + np.r_[0, steps.cumsum()]

    @property
    def inner(self) -> list[int]:
        """The points that are not held."""
        return np.flatnonzero(~rim(self.x.shape, np.array([self.n_held]))).tolist()

    @property
    def inner_sensors(self) -> list[int]:
        """Those of them that are read."""
        return [point for point in self.inner if point % self.parts == 0]

    @property
    def states(self) -> list[str]:
        return [self._at(name, point) for name in self.model.names for point in self.inner]

    @property
    def sensors(self) -> list[str]:
        """The states that are read."""
        return [self._at(name, point) for name in self.model.names for point in self.inner_sensors]

    @property
    def columns(self) -> list[str]:
        """All that is read: the sensors, the held points and the inputs."""
        points = range(0, len(self.x), self.parts)
        return [self._at(name, point) for name in self.model.columns for point in points]

    @property
    def offsets(self) -> dict[str, str]:
        """By sensor, the name of its offset among the unknowns."""
        return {name: f"offset of {name}" for name in self.sensors if self.has_offsets}

    @property
    def outdoes_differences(self) -> bool:
        """Whether it allows for faults that spoil the differences between the sensors."""
        return self.has_offsets or self.parts > 1

    def discretised(self, ode: ODE) -> ODE:
        """Take an ODE in fields and their derivatives, such as u_xx, to one in all the points."""
        states, n_points = self.states, len(self.inner)

        def at_all_points(formulas: Mapping[int, Node]) -> dict[int, Node]:
            return {
                equation * n_points + k: formula.replaced(variables)
                for equation, formula in formulas.items()
                for k, variables in enumerate(self.variables)
            }

        rates = at_all_points(dict(enumerate(map(total, ode.rates))))
        outputs = {name: [named(name)] for name in self.sensors}
        for name, offset in self.offsets.items():
            outputs[name].append(named(offset))
        return ODE(
            states=states,
            rates=[[rate] for rate in rates.values()],
            outputs=list(outputs.values()),
            signals={name: (name, ZERO) for name in self.columns if name not in states},
            time=ode.time,
            known=dict.fromkeys(self.offsets.values(), 0.0) | ode.known,
            unknown=ode.unknown | dict.fromkeys(self.offsets.values(), UNBOUNDED),
            probes=[Probe(at_all_points(each.rates), each.constant) for each in ode.probes],
        )

    @cached_property
    def variables(self) -> list[dict[str, Node]]:
        """For each inner point, the formula of each field and derivative there, and of x."""
        model = self.model
        orders = Variables(model.columns, [self.x], "", model.arguments).orders()
        by_point = [{"x": number(float(self.x[point]))} for point in self.inner]
        for name, (column, (order,)) in orders.items():
            weights = stencils(self.x, order, model.periodic, self.narrowing).toarray()
            for variables, point in zip(by_point, self.inner):
                variables[name] = self._weighted_sum(model.columns[column], weights[point])
        return by_point

    def _at(self, name: str, point: int) -> str:
        """Count in sensors, so that those keep their names on a finer grid."""
        return f"{name} at {point / self.parts:g}"

    def _weighted_sum(self, name: str, weights: np.ndarray) -> Node:
        used = np.flatnonzero(np.abs(weights) > 1e-10 * np.abs(weights).max()).tolist()
        return total(times(number(float(weights[j])), named(self._at(name, j))) for j in used)
