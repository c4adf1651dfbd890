"""The points at which two laws are compared.

An imitation fits inside the data and parts from the law outside them. So the points fill a box that
is wider than the data. A random path explores its surroundings itself, and serves as it is.
"""

from collections.abc import Mapping

import numpy as np

from koopdict.equations.integration.ode import ODE
from koopdict.equations.search.order import in_order_of_the_data
from koopdict.formulas.calculus import ZERO, total
from koopdict.formulas.syntax import NUMPY

NEAR, FAR = 0.25, 1.0  # margins on each side, in the range of the data
_POINTS = 400
_COUNTED = 0.95  # of the points: near a pole, the few largest values would rule all others


class Box:
    """Points around some variables, with the right-hand sides that a reference ODE has there."""

    def __init__(
        self, reference: ODE, variables: Mapping[str, np.ndarray], margin: float = NEAR
    ) -> None:
        self.has_a_force = bool(reference.covariance)
        if self.has_a_force:
            rows = np.linspace(0, len(variables[reference.time]) - 1, _POINTS).astype(int)
            self.points = {name: values[rows] for name, values in variables.items()}
        else:
            rng = np.random.default_rng(0)
            names = in_order_of_the_data(variables)
            self.points = {name: _around(variables[name], margin, rng) for name in names}
        self.reference = self._sides(reference, {})
        sizes = np.abs(self.reference)
        self.is_counted = sizes <= np.nanquantile(sizes, _COUNTED, axis=1, keepdims=True)

    def _sides(self, ode: ODE, changed: Mapping[str, float]) -> np.ndarray:
        """Give the (sides, points) rates, and then any variances of the force."""
        formulas = [total(summands) for summands in ode.rates]
        if self.has_a_force:
            formulas += [ode.covariance.get((i, i), ZERO) for i in range(len(ode.states))]
        values = {**ode.known, **changed, **self.points}
        return np.array([each.evaluate(values, NUMPY) + np.zeros(_POINTS) for each in formulas])

    def gaps(self, ode: ODE, changed: Mapping[str, float] = {}) -> np.ndarray:
        """Give the (sides, points) differences from the reference, over the sizes of its sides.

        The ODE's constants are its `known` ones, but for those that are `changed`.
        """
        sizes = np.sqrt(np.square(self.reference).mean(1, where=self.is_counted, keepdims=True))
        gaps = (self._sides(ode, changed) - self.reference) / np.where(sizes > 0, sizes, np.inf)
        return np.where(self.is_counted, np.nan_to_num(gaps), 0)

    def distance(self, ode: ODE, changed: Mapping[str, float] = {}) -> float:
        """Give the relative difference on the side where it is largest."""
        return float(np.sqrt(np.square(self.gaps(ode, changed)).mean(1)).max())


def _around(values: np.ndarray, margin: float, rng: np.random.Generator) -> np.ndarray:
    """Draw points over a wider range. What stays positive in the data does so there too."""
    low, high = values.min(), values.max()
    lowest, highest = low - margin * (high - low), high + margin * (high - low)
    if low > -0.05 * (high - low):
        lowest = max(lowest, low / 2, 0)
    return rng.uniform(lowest, highest, _POINTS)
