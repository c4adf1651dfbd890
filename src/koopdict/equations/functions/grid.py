"""The values of a function's arguments at which it is probed and reported."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_KNOTS = {1: 65, 2: 13}  # along each axis, by the number of arguments
_BINS = 512  # in which the values are counted
_DENSEST = 8  # times the even density: a state that rests at one value needs no knots there
_ROUNDING = 1e-9  # of an argument's size: a smaller range is none


@dataclass(frozen=True)
class Grid:
    """Knots over the range that each argument took, closer together where it was more often."""

    axes: dict[str, np.ndarray]  # by argument: rising knots; just one if it never changed
    samples: Mapping[str, np.ndarray]  # by argument: the (samples,) values that it took

    @classmethod
    def over(cls, samples: Mapping[str, np.ndarray]) -> Grid:
        count = _KNOTS[len(samples)]
        return cls({name: _knots(values, count) for name, values in samples.items()}, samples)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def moving(self) -> dict[str, np.ndarray]:
        """The axes of the arguments that changed."""
        return {name: knots for name, knots in self.axes.items() if len(knots) > 1}

    @property
    def ranges(self) -> dict[str, list[float]]:
        """The lowest and the highest value of each argument."""
        return {name: knots[[0, -1]].tolist() for name, knots in self.axes.items()}

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        """The (points,) values of each argument, with the last one changing fastest."""
        meshes = np.meshgrid(*self.axes.values(), indexing="ij")
        return {name: mesh.ravel() for name, mesh in zip(self.axes, meshes)}

    def resolution(self, argument: str, places: np.ndarray) -> np.ndarray:
        """Give the finest detail that both the knots and the samples could show, at some places."""
        knots, distinct = self.axes[argument], np.unique(self.samples[argument])
        of_the_knots = np.interp(places, knots, np.gradient(knots))
        return np.maximum(of_the_knots, np.interp(places, distinct, np.gradient(distinct)) / 2)


def across_axes(matrices: Iterable[np.ndarray]) -> np.ndarray:
    """Give the matrix on a grid's points that acts along each axis as one of these does."""
    product: np.ndarray = np.ones((1, 1))
    for matrix in matrices:
        product = np.kron(product, matrix)
    return product


def _knots(values: np.ndarray, count: int) -> np.ndarray:
    """Spread half of the knots evenly, and half as the distinct values are spread."""
    distinct = np.unique(values)
    if np.ptp(distinct) <= _ROUNDING * np.abs(distinct).max():
        return distinct[:1]
    edges = np.linspace(distinct[0], distinct[-1], _BINS + 1)
    shares = np.diff(np.interp(edges, distinct, np.linspace(0, 1, len(distinct))))
    densities = 1 + np.minimum(shares * _BINS, _DENSEST)
    cumulative = np.append(0, np.cumsum(densities))
    return np.interp(np.linspace(0, cumulative[-1], count), cumulative, edges)
