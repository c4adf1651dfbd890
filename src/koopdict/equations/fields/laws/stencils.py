"""Formulas for a quantity's derivatives anywhere on a line, from what is known at some sites."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from koopdict.formulas.calculus import number, total
from koopdict.formulas.syntax import Node, times
from koopdict.numerics.threads import cached_property

_ROUNDING = 1e-10  # of a stencil's largest weight


class Site(NamedTuple):
    """A place at which the derivative of some order is known. Its formula is made on demand."""

    place: float
    order: int
    formula: Callable[[], Node]


@dataclass(frozen=True)
class Sites:
    """All that is known of one quantity, by rising place.

    A slope that is known at an edge comes outermost. It takes the part of a point beyond the edge,
    so a condition holds exactly, however it depends on the field.
    """

    sites: Sequence[Site]
    reach: int = 2  # sites on each side, for a derivative up to the second: that is of fourth order

    @classmethod
    def on_a_ring(cls, sites: Sequence[Site], period: float) -> "Sites":
        """Repeat the sites of one period on both sides."""
        shifts = -period, 0, period
        return cls([each._replace(place=each.place + x) for x in shifts for each in sites])

    @cached_property
    def _places(self) -> list[float]:
        return [site.place for site in self.sites]

    def at(self, place: float, order: int) -> Node:
        """Give the derivative of that order of the polynomial through the nearest sites."""
        first = bisect.bisect_left(self._places, place)
        end = bisect.bisect_right(self._places, place)
        for site in self.sites[first:end]:
            if site.order == order:
                return site.formula()
        reach = self.reach + max(order - 1, 0) // 2
        width = min(2 * reach + (end > first), len(self.sites))
        begin = min(max(first - reach, 0), len(self.sites) - width)
        near = self.sites[begin : begin + width]
        weights = _weights(near, place, order)
        is_used = np.abs(weights) > _ROUNDING * np.abs(weights).max()
        return total(
            times(number(weight), site.formula())
            for weight, site, used in zip(weights.tolist(), near, is_used)
            if used
        )


def _weights(sites: Sequence[Site], place: float, order: int) -> np.ndarray:
    """Give the (sites,) weights that are exact for each power of x − place below their number."""
    unit = (sites[-1].place - sites[0].place) or 1.0
    powers = range(len(sites))
    known = [
        [math.perm(k, x.order) * ((x.place - place) / unit) ** max(k - x.order, 0) for x in sites]
        for k in powers
    ]
    wanted = [math.factorial(order) * (k == order) for k in powers]
    units = [unit ** (site.order - order) for site in sites]
    return np.linalg.solve(known, wanted) * units


def interpolation(points: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the (..., 4) nearest points to (...) places, and their weights in a cubic."""
    first = np.clip(points.searchsorted(places) - 2, 0, len(points) - 4)
    nearest = first[..., None] + np.arange(4)
    weights = np.ones(nearest.shape)
    for shift in 1, 2, 3:  # Lagrange's product over the three other points
        others = points[np.roll(nearest, shift, axis=-1)]
        weights *= (places[..., None] - others) / (points[nearest] - others)
    return nearest, weights
