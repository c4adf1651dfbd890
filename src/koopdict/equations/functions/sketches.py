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
_FOLLOWED_UP = 3  # new Gaussians, a narrow, a middling and a wide one; and as many spare ones
_FIRST_STEP = 0.2  # of a newcomer's likely height: so far, the linearisation usually holds
_MOST_EVALUATIONS = 25
_SETTLED = 0.1  # a fall of the deviance


class Sketch(NamedTuple):
    gaussians: Gaussians
    log_misfit: float  # of its squared errors over the present ones


class Sketcher:
    """Fits R f + e ≈ R g by Gaussians g, where f is the present function and e the errors.

    R is the response to the function, once the law's other unknowns have followed it.
    """

    def __init__(self, response: FunctionResponse, present: Gaussians, n_values: float) -> None:
        self.n_values = n_values
        self.present = present
        self.of_points = response.of_points
        self.errors = response.errors
        values = present.level + present.bells @ present.heights
        self.target = self.of_points @ values + self.errors
        self._candidates = _candidates(present)
        self._of_candidates = self.of_points @ self._candidates.bells

    def with_one_more(self, gaussians: Gaussians) -> list[Sketch]:
        return [self.fitted(each) for each in self.with_newcomers(gaussians)]

    def with_one_less(self, gaussians: Gaussians) -> list[Sketch]:
        """Fit the few from which the other heights alone can best spare one."""
        every = np.arange(len(gaussians))
        smaller = [gaussians.among(np.delete(every, k)) for k in every]
        smaller.sort(key=lambda each: np.linalg.norm(self._residuals(each)))
        return [self.fitted(each) for each in smaller[:_FOLLOWED_UP]]

    def with_newcomers(self, gaussians: Gaussians) -> Iterator[Gaussians]:
        """Screen many centres and widths, and add the best Gaussian of each size, at the height 0.

        One with the response r, less what the other numbers could do, gains (r · target)² / r².
        """
        basis = span(np.hstack([self._design(gaussians), self._slopes(gaussians)]))[0]
        responses = self._of_candidates - basis @ (basis.T @ self._of_candidates)
        squares = np.square(responses).sum(0)
        gains = np.square(self.target @ responses) / (squares + 1e-12 * squares.max() + 1e-300)
        by_size = np.argsort(self._candidates.widths.prod(1), kind="stable")
        for alike in np.array_split(by_size, _FOLLOWED_UP):
            yield gaussians.joined_by(self._candidates.among(alike[[gains[alike].argmax()]]))

    def on_its_way(self, gaussians: Gaussians) -> Gaussians:
        """Move the level and the heights a part of the way to their best values.

        At the height 0 a newcomer's centre and width have no effect, so a fit could not move them.
        """
        best = self._with_best_heights(gaussians)[0]
        return replace(
            gaussians,
            level=gaussians.level + _FIRST_STEP * (best.level - gaussians.level),
            heights=gaussians.heights + _FIRST_STEP * (best.heights - gaussians.heights),
        )

    def _residuals(self, gaussians: Gaussians) -> np.ndarray:
        """Give the (rows,) errors that the best level and heights would leave."""
        basis = span(self._design(gaussians))[0]
        return basis @ (self.target @ basis) - self.target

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

    def fitted(self, origin: Gaussians) -> Sketch:
        """Move the extents, and solve for the heights at each step: a variable projection.

        A wide Gaussian's height cancels the level, along a valley that plain steps follow slowly.
        """
        units = np.broadcast_to(origin.widths, origin.extents.shape)

        def moved(steps: np.ndarray) -> Gaussians:
            centres, widths = origin.extents + units * steps.reshape(units.shape)
            return replace(origin, centres=centres, widths=widths)

        def jacobian(steps: np.ndarray) -> np.ndarray:
            gaussians, basis = self._with_best_heights(moved(steps))
            slopes = self._slopes(gaussians) * units.ravel()
            return slopes - basis @ (basis.T @ slopes)

        lowest, highest = (((ends - origin.extents) / units).ravel() for ends in origin.bounds)
        steps = np.zeros(units.size).clip(lowest, highest)
        if len(steps):
            steps = least_squares(
                lambda steps: self._residuals(moved(steps)),
                steps,
                jacobian,
                bounds=(lowest, highest),
                ftol=_SETTLED / self.n_values,
                max_nfev=_MOST_EVALUATIONS,
            ).x
        best = self._with_best_heights(moved(steps))[0]
        ratio = np.square(self._residuals(best)).sum() / (np.square(self.errors).sum() + 1e-300)
        return Sketch(best, math.log(ratio + 1e-300))

    def _with_best_heights(self, gaussians: Gaussians) -> tuple[Gaussians, np.ndarray]:
        """Also gives an orthonormal basis of the responses to them."""
        basis, to_heights = span(self._design(gaussians))
        level, *heights = (to_heights @ (self.target @ basis)).tolist()
        return replace(gaussians, level=level, heights=np.array(heights)), basis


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
