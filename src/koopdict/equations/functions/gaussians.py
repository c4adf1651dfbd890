"""A function as its level plus Gaussians, whose number the criterion chooses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from koopdict.equations.functions.grid import Grid, across_axes
from koopdict.equations.functions.responses import FunctionResponse, Probing
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.likelihood.fit import UNBOUNDED
from koopdict.equations.search.criterion import Criterion
from koopdict.formulas.shapes import level_name, number_name
from koopdict.training.progress_bar import tick

MOST_GAUSSIANS = 12  # the grid could not show more
# In ranges of an argument. A wide Gaussian that lies outside serves for a slope or an exponential.
_WIDEST, _FARTHEST = 2.0, 1.0
_CENTRES = {1: 97, 2: 13}  # that are screened along each axis, by the number of axes
_WIDTHS = {1: 12, 2: 5}
_SIZES = 3  # narrow, middling and wide: the best new Gaussian of each size gets a fit
_WORTH_A_FIT = 0.3  # of the fall that the best new one promises, or of what it has to gain
_PATIENCE = 2  # Gaussians beyond the best number, since two may pay where one does not
_STEPS = 25  # of a trial


class Extent(NamedTuple):
    """A Gaussian along one argument: exp(−((a − centre) / width)²)."""

    centre: float
    width: float


class Gaussian(NamedTuple):
    height: float
    extents: dict[str, Extent]  # by argument


def gaussians_of(shaped: ShapedFit, function: str) -> list[Gaussian]:
    """Read a function's Gaussians from a fit."""
    shape, values = shaped.shape(function), shaped.fit.constants
    gaussians = []
    for k in range(1, len(shape.summands)):
        extents = {}
        for argument in shaped.model.functions[function]:
            centre, width = _extent_names(shaped, function, k, argument)
            if centre in shape.bounds:
                extents[argument] = Extent(values[centre], values[width])
        gaussians.append(Gaussian(values[number_name(function, f"height{k}")], extents))
    return gaussians


def with_gaussians(
    shaped: ShapedFit, function: str, gaussians: Sequence[Gaussian], grid: Grid
) -> ShapedFit:
    """Undo that. The centres and the widths are bounded by what the grid can show."""
    summands = [level_name(function)]
    bounds = {level_name(function): list(UNBOUNDED)}
    numbers = {}
    for k, gaussian in enumerate(gaussians, 1):
        height = number_name(function, f"height{k}")
        numbers[height] = gaussian.height
        bounds[height] = list(UNBOUNDED)
        squares = []
        for argument, extent in gaussian.extents.items():
            centre, width = names = _extent_names(shaped, function, k, argument)
            squares.append(f"(({argument} - {centre})/{width})^2")
            for name, value, (low, high) in zip(names, extent, _bounds(grid, argument)):
                numbers[name] = value
                bounds[name] = [min(low, value), max(high, value)]  # the grid moves with the fit
        summands.append(f"{height}*exp(-{' - '.join(squares)})")
    shape = replace(shaped.shape(function), summands=summands, bounds=bounds, ranges=grid.ranges)
    return shaped.reshaped(shape, numbers)


def _extent_names(shaped: ShapedFit, function: str, k: int, argument: str) -> tuple[str, str]:
    axis = shaped.model.functions[function].index(argument)
    return number_name(function, f"centre{k}_{axis}"), number_name(function, f"width{k}_{axis}")


def _bounds(grid: Grid, argument: str) -> tuple[tuple[float, float], tuple[float, float]]:
    """Give the lowest and the highest centre, and the same of the width."""
    knots = grid.axes[argument].tolist()
    length = knots[-1] - knots[0]
    centres = knots[0] - _FARTHEST * length, knots[-1] + _FARTHEST * length
    return centres, (grid.resolution(argument), _WIDEST * length)


def cost_of(shaped: ShapedFit, criterion: Criterion) -> float:
    """Give the criterion's cost. A Gaussian is one of as many candidates as fit into its range.

    So a narrow one must gain more, since noise offers it more chances.
    """
    n_places = [
        max(np.ptp(shape.ranges[argument]) / extent.width, 1)
        for function, shape in shaped.model.shapes.items()
        for gaussian in gaussians_of(shaped, function)
        for argument, extent in gaussian.extents.items()
    ]
    return criterion.cost(shaped.fit.deviance, shaped.fit.n_unknowns) + 2 * np.log(n_places).sum()


class GaussianSearch:
    """Finds the best fit with each number of Gaussians, by a floating search (Pudil et al., 1994).

    A step adds the Gaussian that helps most, and fits all numbers again. If the fit can then spare
    another one, and still beats the best of that smaller number, the search goes on from there. So
    an early Gaussian that was only a makeshift does not stay.
    """

    def __init__(self, start: ShapedFit, function: str) -> None:
        self.function = function
        self.criterion = Criterion(start.fit.likelihood.n_values, candidates=1)
        start = start.reshaped(start.shape(function), {})  # a mere level is a shape too
        self.by_count = {self._count(start): start}

    @property
    def best(self) -> ShapedFit:
        return min(self.by_count.values(), key=self._cost)

    def run(self) -> ShapedFit:
        """Give the fit of the lowest cost."""
        current = self._without_spare_ones(self.best)
        for _ in range(2 * MOST_GAUSSIANS):
            if self._count(current) >= min(self._count(self.best) + _PATIENCE, MOST_GAUSSIANS):
                break
            tick("Gaussians")
            larger = self._with_one_more(current)
            if larger is None:
                break
            self._keep(larger)
            current = self._without_spare_ones(self.by_count[self._count(larger)])
        return self.best

    def _cost(self, shaped: ShapedFit) -> float:
        return cost_of(shaped, self.criterion)

    def _count(self, shaped: ShapedFit) -> int:
        return len(shaped.shape(self.function).summands) - 1

    def _keep(self, trial: ShapedFit) -> bool:
        """Tell whether a fit is clearly the best with so many Gaussians, and if so keep it."""
        known = self.by_count.get(self._count(trial))
        to_beat = self._cost(known) - 1 if known else math.inf
        if self._cost(trial) >= to_beat:
            return False
        self.by_count[self._count(trial)] = trial
        return True

    def _with_one_more(self, current: ShapedFit) -> ShapedFit | None:
        """Fit the most promising new Gaussians. None: no change of the function could pay."""
        probing = Probing(current, self.function)
        if not probing.grid.moving:
            return None
        linear, correlation_time = probing.fit.linearised_for_choice()
        if correlation_time:
            self.criterion = replace(self.criterion, correlation_time=correlation_time)
        response = probing.response(linear).beside(list(current.fit.ode.unknown))
        offers = sorted(_offers(response), key=lambda offer: -offer.fall)

        n_numbers = 1 + 2 * len(probing.grid.moving)
        price = n_numbers * self.criterion.price * self.criterion.discount
        least_fall = _WORTH_A_FIT * max(offers[0].fall, price)
        present = gaussians_of(current, self.function)
        guesses = [
            with_gaussians(current, self.function, [*present, offer.gaussian], probing.grid)
            for offer in offers
            if offer.fall > least_fall
        ]
        trials = [guess.maximised(_STEPS) for guess in guesses]
        sound = [each for each in trials if each.fit.deviance < math.inf and each.fit.is_admissible]
        return min(sound, key=self._cost, default=None)

    def _without_spare_ones(self, current: ShapedFit) -> ShapedFit:
        """Drop Gaussians for as long as that beats an earlier fit with so few, or all others."""
        while self._count(current):
            smaller = self._with_one_less(current)
            has_a_rival = self._count(smaller) in self.by_count
            if not (self._keep(smaller) and (has_a_rival or smaller is self.best)):
                break
            current = smaller
        return current

    def _with_one_less(self, current: ShapedFit) -> ShapedFit:
        """Drop the Gaussian that the others can best make up for, and let them do so."""
        gaussians, grid = gaussians_of(current, self.function), current.grid(self.function)
        *columns, errors = current.fit.linearised().triangle.T
        by_name = dict(zip(current.fit.ode.unknown, columns))
        heights = [number_name(self.function, f"height{k + 1}") for k in range(len(gaussians))]
        level = level_name(self.function)
        repairs = []
        for height, gaussian in zip(heights, gaussians):
            others = [level, *(name for name in heights if name != height)]
            table = np.column_stack([by_name[name] for name in others])
            lost = gaussian.height * by_name[height] + errors
            changes = np.linalg.lstsq(table, lost)[0]
            numbers = {x: current.fit.constants[x] + dx for x, dx in zip(others, changes.tolist())}
            repairs.append((np.linalg.norm(lost - table @ changes), numbers))
        spare = int(np.argmin([misfit for misfit, _ in repairs]))
        repaired = current.reshaped(current.shape(self.function), repairs[spare][1])
        kept = gaussians_of(repaired, self.function)
        del kept[spare]
        return with_gaussians(repaired, self.function, kept, grid).maximised(_STEPS)


class _Offer(NamedTuple):
    gaussian: Gaussian  # with the height 0, so that the fit begins where it was
    fall: float  # of the deviance, to first order


def _offers(response: FunctionResponse) -> Iterator[_Offer]:
    """Screen many centres and widths, and yield the best Gaussian of each size.

    A Gaussian g with the response r = of_points · g lowers the squared errors e by (r · e)² / r².
    """
    grid = response.grid
    by_axis = {argument: _extents(grid, argument) for argument in grid.moving}
    profiles = [
        np.exp(-np.square((grid.axes[argument] - extents[:, :1]) / extents[:, 1:]))
        for argument, extents in by_axis.items()
    ]
    values = across_axes(profiles)  # (candidates, points)
    responses = values @ response.of_points.T
    squares = np.square(responses).sum(1)
    falls = np.square(responses @ response.errors) / (squares + 1e-12 * squares.max() + 1e-300)

    candidates = list(itertools.product(*(extents.tolist() for extents in by_axis.values())))
    volumes = np.prod(np.array(candidates)[..., 1], axis=1)
    for alike in np.array_split(np.argsort(volumes, kind="stable"), _SIZES):
        best = alike[falls[alike].argmax()]
        extents = {argument: Extent(*each) for argument, each in zip(by_axis, candidates[best])}
        yield _Offer(Gaussian(0.0, extents), falls[best])


def _extents(grid: Grid, argument: str) -> np.ndarray:
    """List (centres × widths, 2) pairs, with the centres spread as the knots are."""
    knots, n_axes = grid.axes[argument], len(grid.moving)
    places = np.linspace(0, len(knots) - 1, _CENTRES[n_axes])
    centres = np.interp(places, np.arange(len(knots)), knots)
    narrowest, widest = _bounds(grid, argument)[1]
    widths = np.geomspace(1.5 * narrowest, widest / 2, _WIDTHS[n_axes]).clip(narrowest, widest)
    return np.array(list(itertools.product(centres, widths)))
