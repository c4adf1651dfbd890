"""A function as its level plus Gaussians, and the way from those to a law's shape and back."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.functions.grid import Grid
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.likelihood.fit import UNBOUNDED
from koopdict.formulas.shapes import level_name, number_name

MOST_GAUSSIANS = 12  # the grid could not show more
# In ranges of an argument. A wide Gaussian that lies outside serves for a slope or an exponential.
_WIDEST, _FARTHEST = 2.0, 1.0


@dataclass(frozen=True)
class Gaussians:
    """level + Σ height · exp(−Σ_axes ((a − centre) / width)²), over the grid's moving axes."""

    grid: Grid
    level: float
    heights: np.ndarray  # (count,)
    centres: np.ndarray  # (count, axes)
    widths: np.ndarray  # (count, axes)

    @classmethod
    def of(cls, shaped: ShapedFit, function: str, grid: Grid) -> Gaussians:
        """Read them from a fit. Along an argument that had stood still, they are wide."""
        values, count = shaped.fit.constants, shaped.n_gaussians(function)
        centres = np.zeros((count, len(grid.moving)))
        widths = np.zeros(centres.shape)
        for k in range(count):
            for axis, (argument, knots) in enumerate(grid.moving.items()):
                centre, width = _names(function, k, list(grid.axes).index(argument))
                centres[k, axis] = values.get(centre, knots.mean())
                widths[k, axis] = values.get(width, _WIDEST * np.ptp(knots))
        heights = np.array([values[number_name(function, f"height{k}")] for k in range(count)])
        return cls(grid, values[level_name(function)], heights, centres, widths)

    def in_the_law(self, shaped: ShapedFit, function: str) -> ShapedFit:
        """Give the fit in which the function is these Gaussians, moved within their bounds."""
        summands = [level_name(function)]
        bounds = {level_name(function): list(UNBOUNDED)}
        numbers = {level_name(function): self.level}
        limits = self.bounds
        extents = self.extents.clip(*limits)
        for k, height in enumerate(self.heights.tolist()):
            factor = number_name(function, f"height{k}")
            numbers[factor] = height
            bounds[factor] = list(UNBOUNDED)
            squares = []
            for axis, argument in enumerate(self.grid.moving):
                centre, width = names = _names(function, k, list(self.grid.axes).index(argument))
                numbers |= dict(zip(names, extents[:, k, axis].tolist()))
                bounds |= dict(zip(names, limits[:, :, k, axis].T.tolist()))
                squares.append(f"(({argument} - {centre})/{width})^2")
            summands.append(f"{factor}*exp(-{' - '.join(squares)})")
        present = shaped.shape(function)
        shape = replace(present, summands=summands, bounds=bounds, ranges=self.grid.ranges)
        return shaped.reshaped(shape, numbers)

    def __len__(self) -> int:
        return len(self.heights)

    @property
    def n_numbers(self) -> int:
        return 1 + self.heights.size + self.extents.size

    @property
    def extents(self) -> np.ndarray:
        """(2, count, axes): the centres and the widths."""
        return np.array([self.centres, self.widths])

    @property
    def bounds(self) -> np.ndarray:
        """(2, 2, count, axes): the lowest `extents`, and the highest.

        A Gaussian may not be narrower than the grid and the samples can show around its centre.
        """
        lowest, highest = np.zeros((2, *self.extents.shape))
        for axis, (argument, knots) in enumerate(self.grid.moving.items()):
            length = np.ptp(knots)
            lowest[0, :, axis] = knots[0] - _FARTHEST * length
            highest[0, :, axis] = knots[-1] + _FARTHEST * length
            lowest[1, :, axis] = self.grid.resolution(argument, self.centres[:, axis])
            highest[1, :, axis] = _WIDEST * length
        return np.array([lowest, highest])

    @property
    def offsets(self) -> np.ndarray:
        """(points, count, axes): how far the grid's points lie from each centre, in its widths."""
        points = np.column_stack([self.grid.points[argument] for argument in self.grid.moving])
        return (points[:, None] - self.centres) / self.widths

    @property
    def bells(self) -> np.ndarray:
        """(points, count): each on the grid, at the height 1."""
        return np.exp(-np.square(self.offsets).sum(2))

    @property
    def log_places(self) -> float:
        """The sum of the logarithms of how often each would fit into the range."""
        lengths = np.array([np.ptp(knots) for knots in self.grid.moving.values()])
        return float(np.log(np.maximum(lengths / self.widths, 1)).sum())

    def among(self, kept: np.ndarray) -> Gaussians:
        """Keep those with the given indices."""
        return replace(
            self, heights=self.heights[kept], centres=self.centres[kept], widths=self.widths[kept]
        )

    def joined_by(self, others: Gaussians) -> Gaussians:
        return replace(
            self,
            heights=np.append(self.heights, others.heights),
            centres=np.vstack([self.centres, others.centres]),
            widths=np.vstack([self.widths, others.widths]),
        )


def _names(function: str, k: int, axis: int) -> tuple[str, str]:
    return number_name(function, f"centre{k}_{axis}"), number_name(function, f"width{k}_{axis}")
