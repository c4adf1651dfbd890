"""Other Gaussians for a function, fitted to the linearised likelihood, which costs no solution."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from koopdict.equations.functions.gaussians import Gaussians
from koopdict.equations.functions.responses import FunctionResponse
from koopdict.numerics.least_squares import span

_CENTRES = {1: 65, 2: 9}  # that are screened along each axis, by the number of axes
_WIDTHS = {1: 12, 2: 5}
_SIZES = 3  # narrow, middling and wide: the best new Gaussian of each size is followed up
_MOST_EVALUATIONS = 25
_SETTLED = 2e-4  # a relative fall of the squares


class Sketch(NamedTuple):
    gaussians: Gaussians
    log_misfit: float  # of its squared errors over the present ones
    origin: Gaussians  # from which it was fitted


class Sketcher:
    """Fits R f + e ≈ R g by Gaussians g, where f is the present function and e the errors.

    R is the response to the function, once the law's other unknowns have followed it.
    """

    def __init__(self, response: FunctionResponse, present: Gaussians) -> None:
        self.present = present
        self.of_points = response.of_points
        self.errors = response.errors
        values = present.level + present.bells @ present.heights
        self.target = self.of_points @ values + self.errors

    def with_one_more(self) -> list[Sketch]:
        """Begin each from the present function, with a new Gaussian of the height 0."""
        return [self._fitted(self.present.joined_by(new)) for new in self._newcomers()]

    def with_one_less(self) -> list[Sketch]:
        every = np.arange(len(self.present.heights))
        return [self._fitted(self.present.among(np.delete(every, k))) for k in every]

    def _newcomers(self) -> Iterator[Gaussians]:
        """Screen many centres and widths, and yield the best Gaussian of each size.

        One with the response r, less what the present numbers could do, gains (r · e)² / r².
        """
        candidates = _candidates(self.present)
        basis = span(np.hstack([self._design(self.present), self._slopes(self.present)]))[0]
        responses = self.of_points @ candidates.bells
        responses -= basis @ (basis.T @ responses)
        squares = np.square(responses).sum(0)
        gains = np.square(self.errors @ responses) / (squares + 1e-12 * squares.max() + 1e-300)
        by_size = np.argsort(candidates.widths.prod(1), kind="stable")
        for alike in np.array_split(by_size, _SIZES):
            yield candidates.among(alike[[gains[alike].argmax()]])

    def _design(self, gaussians: Gaussians) -> np.ndarray:
        """Give the (rows, 1 + count) responses to the level and the heights."""
        return np.column_stack([self.of_points.sum(1), self.of_points @ gaussians.bells])

    def _slopes(self, gaussians: Gaussians) -> np.ndarray:
        """Give the (rows, 2 × count × axes) responses to the extents."""
        offsets = gaussians.offsets
        in_centres = (
            (gaussians.bells * gaussians.heights)[..., None] * 2 * offsets / gaussians.widths
        )
        slopes = np.stack([in_centres, in_centres * offsets], axis=1)
        return self.of_points @ slopes.reshape(len(slopes), -1)

    def _fitted(self, origin: Gaussians) -> Sketch:
        """Move the extents, and solve for the heights at each step (Kaufman's variable projection).

        A wide Gaussian's height cancels the level, along a valley that plain steps follow slowly.
        """
        lowest, highest = origin.bounds
        units = np.broadcast_to(origin.widths, lowest.shape)

        def solved(steps: np.ndarray) -> tuple[Gaussians, np.ndarray]:
            centres, widths = origin.extents + units * steps.reshape(units.shape)
            moved = replace(origin, centres=centres, widths=widths)
            basis, to_heights = span(self._design(moved))
            level, *heights = to_heights @ (self.target @ basis)
            return replace(moved, level=float(level), heights=np.array(heights)), basis

        def residuals(steps: np.ndarray) -> np.ndarray:
            basis = solved(steps)[1]
            return basis @ (self.target @ basis) - self.target

        def jacobian(steps: np.ndarray) -> np.ndarray:
            gaussians, basis = solved(steps)
            slopes = self._slopes(gaussians) * units.ravel()
            return slopes - basis @ (basis.T @ slopes)

        low, high = (((ends - origin.extents) / units).ravel() for ends in (lowest, highest))
        steps = np.zeros(units.size).clip(low, high)
        if len(steps):
            options = {"ftol": _SETTLED, "gtol": None, "max_nfev": _MOST_EVALUATIONS}
            steps = least_squares(residuals, steps, jacobian, (low, high), **options).x
        ratio = np.square(residuals(steps)).sum() / (np.square(self.errors).sum() + 1e-300)
        return Sketch(solved(steps)[0], math.log(ratio + 1e-300), origin)


def _candidates(present: Gaussians) -> Gaussians:
    """Lay out Gaussians of the height 0 and of all widths, with centres spread as the knots are."""
    grid = present.grid
    by_axis = []
    for argument, knots in grid.moving.items():
        places = np.linspace(0, len(knots) - 1, _CENTRES[len(grid.moving)])
        centres = np.interp(places, np.arange(len(knots)), knots)
        narrowest = 1.5 * grid.resolution(argument, centres)
        widths = np.geomspace(narrowest, np.ptp(knots), _WIDTHS[len(grid.moving)])
        by_axis.append(np.column_stack([np.broadcast_to(centres, widths.shape).flat, widths.flat]))
    pairs = np.array(list(itertools.product(*by_axis)))  # (candidates, axes, 2)
    return Gaussians(grid, 0.0, np.zeros(len(pairs)), pairs[..., 0], pairs[..., 1])
