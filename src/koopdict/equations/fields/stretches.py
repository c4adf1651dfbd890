"""The verdict on a field's equation: its solutions from measured snapshots, beside the later ones.

A stretch lasts until the field has changed by about its spread. The points at its edges, in gaps
and on unresolved fronts follow their measured values.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from koopdict.data.records import Fields
from koopdict.equations.fields.lines import Lines, highest_orders, orders_in, over_time, rim
from koopdict.equations.fields.rows import Run, noise_and_spread, noisier, prepared, with_rates
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.derivatives import differences, half_width, reach
from koopdict.equations.regression.rows import Regression
from koopdict.equations.regression.weak_form import smoothed, smoothed_alike
from koopdict.equations.verdict import Verdict

# These bound the time that a verdict takes, in one, two and three dimensions.
_MOST_POINTS = 1024, 48, 18  # along each axis
_STRETCHES = 6, 2, 2
_MOST_STEPS = 3000, 400, 200  # in one stretch

_SNAPSHOTS = 24  # that are compared in one stretch
_FEWEST_COMPARED = 2  # snapshots after the start
_MOST_HELD = 0.9  # of the points; with more, too little is left to judge
_UNSURE = 0.25  # of the squared error from the inputs' noise, which one draw of it may miss
_ROUGHEST = 0.02  # of the spread: more error than that is not put down to the grid
# The solver's error in a step stays well below what can be seen.
_STEPS_PER_NOISE, _FINEST_TOLERANCE = 30, 3e-5  # the latter is a share of the spread


@dataclass(frozen=True)
class Advanced:
    """A solution beside the measurements, for the report."""

    times: np.ndarray
    space: list[np.ndarray]
    measured: np.ndarray  # (times, *space, equations)
    solution: np.ndarray  # likewise; NaN where it was held, or could not go on

    @property
    def squares(self) -> np.ndarray:
        """(times − 1, equations) mean squared differences after the start; infinite once lost."""
        shape = len(self.times) - 1, -1, self.measured.shape[-1]
        solution = self.solution[1:].reshape(shape)
        errors = solution - self.measured[1:].reshape(shape)
        squares = np.nansum(errors**2, axis=1) / np.isfinite(errors).sum(1).clip(1)
        is_lost = np.isnan(solution).all(1)
        return np.where(is_lost, np.inf, squares)

    def until(self, end: int) -> Advanced:
        return Advanced(self.times[:end], self.space, self.measured[:end], self.solution[:end])


@dataclass(frozen=True)
class Stretch:
    """Some consecutive snapshots of a run."""

    whole: Run  # as measured
    times: slice
    smooth: np.ndarray  # (times, *space, fields): its part, without most of the noise

    @property
    def run(self) -> Run:
        return self.whole.within(self.times)

    def advance(
        self, model: Equations, tolerances: np.ndarray, coarser: int = 0
    ) -> Advanced | None:
        """Solve from the first snapshot. None: no point is free to move."""
        run = self.run
        held = self._held_points(model)
        if held.all():
            return None
        states = _of_fields(self.smooth, model, model.states)
        course = None
        if held.any():
            course = over_time(run.times, states[:, held], (held.sum(),), degree=3)
        driving = None
        if model.inputs:
            inputs = _of_fields(self.smooth, model, model.inputs)
            driving = over_time(run.times, inputs, held.shape, degree=3)
        lines = Lines(model, run.space, False, held, course, driving, coarser)

        compared = slice(None, None, math.ceil(len(run.times) / _SNAPSHOTS))
        times = run.times[compared]
        path = lines.solve(states[0], times, tolerances, _MOST_STEPS[len(run.space) - 1])
        solution = np.where(held[..., None], np.nan, path[..., : len(model.names)])
        measured = _of_fields(run.values[compared], model, model.names)
        measured = np.where(run.gaps[compared][..., None], np.nan, measured)
        return Advanced(times, run.space, measured, solution)

    def _held_points(self, model: Equations) -> np.ndarray:
        """Mark the (*space) points whose stencils reach an edge, a gap or an unresolved front.

        Where that would be nearly all, as when a front sweeps the grid, the fronts go free.
        """
        run = self.run
        shape = self.smooth.shape[1:-1]
        orders = highest_orders(model, run.space)
        halves = np.array([half_width(n, order) if order else 0 for n, order in zip(shape, orders)])
        widths = np.array(shape) // 5
        # A smoothed input's slopes are poor near its ends, and no solution evens that out.
        if not _differentiates_an_input(model, run.space):
            widths = np.minimum(halves, widths)
        edges = rim(shape, widths * (halves > 0))

        def edges_and_points_near(flaws: np.ndarray) -> np.ndarray:
            return edges | ndimage.maximum_filter(flaws.any(0), 2 * halves + 1)

        held = edges_and_points_near(run.gaps | run.rough)
        return held if held.mean() < _MOST_HELD else edges_and_points_near(run.gaps)


def _differentiates_an_input(model: Equations, space: list[np.ndarray]) -> bool:
    used = orders_in(model, space).values()
    return any(field >= len(model.states) and any(orders) for field, orders in used)


def _of_fields(values: np.ndarray, model: Equations, names: list[str]) -> np.ndarray:
    """Take some of the (..., fields) by name."""
    return values[..., [model.fields.index(name) for name in names]]


class Stretches:
    """The parts of the measurements on which equations are judged.

    Attributes:
        places: those of the states among the fields.
        noise, spread, tolerances: (states,).
    """

    def __init__(self, model: Equations, fields: Fields) -> None:
        runs = prepared(model, fields)
        self.places = [model.fields.index(name) for name in model.states]
        self.noise, self.spread = noise_and_spread(runs, self.places)
        self.tolerances = np.maximum(self.noise / _STEPS_PER_NOISE, _FINEST_TOLERANCE * self.spread)
        count = _STRETCHES[len(fields.space) - 1]
        per_run = max(count // len(runs), 1)
        self.stretches: list[Stretch] = []
        for run in runs[:count]:
            box = run.within(slice(None), *self._liveliest_box(run))
            self.stretches += self._spaced_along(box, model, per_run)

    def judge(self, model: Equations, rows: Regression) -> tuple[Verdict, list[Advanced]]:
        """Give the verdict on a model that was fitted to some rows, and the solutions behind it.

        A misfit above the noise gets a second hearing, which allows for what even the true
        equation would miss: through its noisy start and inputs, the grid, and the rows' error.
        """
        solved = self._solved(model)
        solutions = [solution for _, solution in solved]
        verdict = self._verdict(model, solutions)
        if not (verdict.is_improvable and np.isfinite(verdict.misfit).all()):
            return verdict, solutions

        foreseeable = [self._foreseeable(model, stretch, solution) for stretch, solution in solved]
        solutions = [solution for solution, _ in foreseeable]
        verdict = self._verdict(model, solutions)
        of_start_and_grid = np.mean([squares for _, squares in foreseeable], 0)
        of_the_rates = np.minimum(self._truncation(model, rows), _ROUGHEST) * verdict.spread
        of_inputs = self._from_noisy_inputs(model, solved, solutions)
        allowance = np.sqrt(of_start_and_grid + of_the_rates**2 + _UNSURE * of_inputs)
        # Else an equation could lose to a wrong one just because it heeds its noisy inputs.
        least = np.minimum(verdict.misfit, verdict.noise)
        misfit = np.sqrt(np.maximum(verdict.misfit**2 - of_inputs, least**2))
        return replace(verdict, misfit=misfit, allowance=allowance), solutions

    def _truncation(self, model: Equations, rows: Regression) -> np.ndarray:
        """Give the (equations,) relative error of the rows' rates from too long steps in time.

        The rows measure that as the change from narrower stencils, in which noise shows too. But
        noise averages out, and excuses no misfit. Its part is taken off twice, to be sure of it.
        """
        times = self.stretches[0].whole.times
        half = reach(len(times))
        change = differences(times, 1, half) - differences(times, 1, max(half - 1, 1))
        magnification = np.median(change.power(2).sum(1))
        noise = self.noise[[model.states.index(name) for name in model.driven]]
        rates = rows.targets.square().mean(0).numpy().clip(1e-300)
        return np.sqrt((rows.roughness**2 - 2 * magnification * noise**2 / rates).clip(0))

    def _from_noisy_inputs(
        self, model: Equations, solved: list[tuple[Stretch, Advanced]], compared: list[Advanced]
    ) -> np.ndarray:
        """Give the (equations,) mean squares that the inputs' noise adds to the `compared` misfits.

        Each stretch is solved again with as much noise once more on the inputs.
        """
        inputs = [model.fields.index(name) for name in model.inputs]
        if not inputs:
            return np.zeros(len(model.names))
        rng = np.random.default_rng(0)
        squares = []
        for (stretch, solution), part in zip(solved, compared):
            run = stretch.whole
            twins = [run.values, noisier(run, rng)]
            disturbed = smoothed_alike(twins, [run.times, *run.space], inputs)[1]
            smooth = stretch.smooth.copy()
            smooth[..., inputs] = disturbed[stretch.times][..., inputs]
            twin = replace(stretch, smooth=smooth).advance(model, self.tolerances)
            assert twin is not None
            twin = replace(twin, measured=solution.solution).until(len(part.times))
            squares.append(np.nan_to_num(twin.squares, posinf=0).mean(0))
        return np.asarray(np.mean(squares, 0))

    def _liveliest_box(self, run: Run) -> list[slice]:
        """Choose a box of bounded size in which the field changes most."""
        change = (run.values[..., self.places].var(0) / self.spread**2).sum(-1)
        sizes = np.minimum(change.shape, _MOST_POINTS[change.ndim - 1])
        box_means = ndimage.uniform_filter(change, sizes, mode="constant")
        centre = np.unravel_index(box_means.argmax(), box_means.shape)
        corner = (centre - sizes // 2).clip(0, change.shape - sizes)
        return [slice(first, first + size) for first, size in zip(corner, sizes)]

    def _spaced_along(self, run: Run, model: Equations, count: int) -> list[Stretch]:
        """Give up to so many stretches, whose starts are evenly spaced."""
        smooth = smoothed(run.values, [run.times, *run.space], range(len(model.fields)))
        earliest = reach(len(run.times)) if model.second_order else 0  # a rate is poor at the start
        room = len(run.times) - earliest - _FEWEST_COMPARED
        stretches = []
        for first in np.unique(earliest + np.arange(count) * room // count):
            times = slice(first, self._end(smooth, first))
            stretches.append(Stretch(run, times, smooth[times]))
        return stretches

    def _end(self, smooth: np.ndarray, first: int) -> int:
        """Give the end of the snapshots over which the field changes by its spread."""
        for last in range(first + _FEWEST_COMPARED, len(smooth)):
            change = (smooth[last] - smooth[first])[..., self.places] / self.spread
            if np.square(change).mean() > 1:
                return last + 1
        return len(smooth)

    def _solved(self, model: Equations) -> list[tuple[Stretch, Advanced]]:
        """Solve each stretch. One solution that is lost settles the verdict."""
        solved = []
        for stretch in self.stretches:
            solution = stretch.advance(model, self.tolerances)
            if solution is None:
                continue
            solved.append((stretch, solution))
            if np.isinf(solution.squares).any():
                break
        return solved

    def _verdict(self, model: Equations, solutions: list[Advanced]) -> Verdict:
        count = len(model.names)
        squares = [each.squares.mean(0) for each in solutions] or [np.full(count, np.inf)]
        return Verdict(
            names=model.names,
            noise=self.noise[:count],
            misfit=np.sqrt(np.mean(squares, axis=0)),
            spread=self.spread[:count],
            count=sum(each.measured[1:].size for each in solutions) or 1,
        )

    def _foreseeable(
        self, model: Equations, stretch: Stretch, solution: Advanced
    ) -> tuple[Advanced, np.ndarray]:
        """Cut a solution where the noise and the grid alone would make it diverge, as in chaos.

        A second solution shows that, with more noise and narrower stencils. Also gives the
        (equations,) mean squares by which the two differ until then.
        """
        twin = self._with_more_noise(model, stretch).advance(model, self.tolerances, coarser=1)
        assert twin is not None
        squares = replace(twin, measured=solution.solution).squares
        tolerated = np.maximum(2 * self.noise, _ROUGHEST * self.spread)[: len(model.names)] ** 2
        has_agreed_so_far = np.logical_and.accumulate((squares < tolerated).all(1))
        count = max(int(has_agreed_so_far.sum()), _FEWEST_COMPARED)
        return solution.until(1 + count), np.fmin(squares[:count], tolerated).mean(0)

    def _with_more_noise(self, model: Equations, stretch: Stretch) -> Stretch:
        """Add as much noise again to a stretch's measurements, and smooth them as before."""
        run = stretch.whole
        evolving = self.places[: len(model.names)]
        values = run.values[..., : len(model.columns)].copy()
        normal = np.random.default_rng(0).normal(size=values[..., evolving].shape)
        values[..., evolving] += self.noise[: len(evolving)] * normal
        values = with_rates(model, values, run.times)
        smooth = smoothed(values, [run.times, *run.space], range(len(model.fields)))
        return replace(stretch, smooth=smooth[stretch.times])
