"""Where snapshots or sensors are too few for derivatives, a field's solution itself is fitted.

By the method of lines the field is an ODE, with a state and a sensor at each point. That goes to
the same likelihood and the same search as any other ODE.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from koopdict.data.records import Fields, Series
from koopdict.equations.fields.grid import MOST_STATES, Grid
from koopdict.equations.fields.line_fit import LineFit
from koopdict.equations.fields.outages import without_outages
from koopdict.equations.fields.rows import noise_and_spread, prepared
from koopdict.equations.fields.stretches import Advanced
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.signals import Inputs
from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.fit import Likelihood
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.noise_kinds import Constant
from koopdict.equations.likelihood.solution import SolutionLikelihood
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.weak_form import smoothed
from koopdict.equations.search.criterion import Criterion
from koopdict.equations.search.terms import Term, degree
from koopdict.equations.verdict import Verdict
from koopdict.formulas.syntax import NUMPY, named
from koopdict.numerics.threads import cached_property

FEW = 15  # snapshots or points, which make derivatives poor
_FEWEST_TO_NARROW = 5  # points; fewer have the narrowest stencils already
_STEP_ERROR = 0.2  # of the noise
_STEPS = 10  # of a fit that only tests what to allow for
_DISCREPANCY = 0.005  # of the spread: what differences on such a grid are expected to miss


def stride_of(model: Equations) -> int:
    """Give the step, in points of the grid, from one state to the next."""
    return math.ceil(len(model.space[0]) * len(model.names) / MOST_STATES)


def is_plain(term: Term) -> bool:
    """Tell whether a term is a reaction of at most second order, a transport or a diffusion."""
    n_factors = degree(term.formula)
    order = sum(len(name.partition("_")[2]) for name in term.formula.names)
    return n_factors is not None and n_factors <= 2 and order <= 2 and n_factors + order <= 3


def is_a_log(fields: Fields) -> bool:
    """Tell whether a few sensors along a line were read many times."""
    return len(fields.space) == 1 and len(fields.space[0]) <= FEW < max(map(len, fields.times))


@dataclass(frozen=True, kw_only=True)
class FieldLikelihood(SolutionLikelihood):
    """The likelihood of a field's readings on a grid. All points of a field share their noise."""

    grid: Grid
    noise_by_field: np.ndarray  # (fields,) as the readings alone show it
    is_a_log: bool  # then the readings can tell offsets, and what happens between the sensors

    @cached_property
    def tolerance(self) -> np.ndarray:
        """A finer grid is stiff. Its errors in time die out at once, and so do not add up."""
        if self.grid.parts == 1:
            return super().tolerance
        return np.full(len(self.scales), _STEP_ERROR * math.sqrt(self.variances.min()))

    def fit(self, ode: ODE, values: Mapping[str, float], starts: np.ndarray | None) -> FieldFit:
        discretised = self.grid.discretised(ode)
        fit = super().fit(discretised, {**discretised.known, **values}, starts)
        return FieldFit(self, fit.ode, fit.point, pointwise=ode)


@dataclass(frozen=True, kw_only=True)
class FieldFit(LineFit):
    """A point under that likelihood."""

    likelihood: FieldLikelihood = field(kw_only=False)
    pointwise: ODE  # the equations before they were discretised

    def _by_field(self, values: np.ndarray) -> np.ndarray:
        """Take (..., sensors) to (..., points, fields)."""
        return values.reshape(*values.shape[:-1], len(self.pointwise.states), -1).mT

    @property
    def correlation_time(self) -> float:
        return max(self._memory(self.errors), super().correlation_time)

    def linearised_for_choice(self) -> tuple[Linearised, float]:
        linear, memory = super().linearised_for_choice()
        if self.likelihood.grid.parts > 1:  # some of its error is left, and does not average out
            memory = max(memory, self.likelihood.n_values / noise.SYSTEMATIC)
        return linear, memory

    def calibrated(self) -> FieldFit:
        """Allow for the grid's error and the sensors' offsets, which terms would else mimic.

        The noise's level needs no step here, since every fit learns it.
        """
        if not self.likelihood.is_a_log or self.deviance == math.inf:
            return self
        # The greater fault may hide the lesser, so offsets are tried on both grids.
        fit = self._with_offsets()
        finer = fit.likelihood.grid.refined()
        if finer is None or fit.resolves_its_misfit:
            return fit
        refined = fit._or_on(finer)
        return fit if refined is fit else refined._with_offsets()

    def _with_offsets(self) -> FieldFit:
        grid = self.likelihood.grid
        return self if grid.has_offsets else self._or_on(replace(grid, has_offsets=True))

    def _or_on(self, grid: Grid) -> FieldFit:
        """Give the maximum on a grid that allows for more, if that pays; or else this fit."""
        other = maximise(self._on(grid), _STEPS)
        return other if other.pays_beside(self) else self

    def pays_beside(self, simpler: FieldFit) -> bool:
        """Tell whether this fit's grid gains its price over another's. Terms count as free."""
        if self.deviance == math.inf:
            return False
        criterion = Criterion(self.likelihood.n_values, 1, self.correlation_time)

        def cost(fit: FieldFit) -> float:
            n_starts = len(fit.likelihood.grid.states)  # with which more points can mimic a term
            return criterion.cost(fit.full_deviance, len(fit.offsets) + n_starts)

        return cost(self) < cost(simpler)

    def _on(self, grid: Grid) -> FieldFit:
        """Give the same point on another grid. New points start on a curve through the old."""
        old = self.likelihood.grid
        starts = self.starts
        if grid.parts != old.parts:
            firsts = self.data.edges[:-1]
            ends = self.data.inputs[firsts].reshape(len(firsts), -1, 2).mT
            profiles = np.concatenate([ends[:, :1], self._by_field(starts), ends[:, 1:]], axis=1)
            curve = make_interp_spline(old.x, profiles, k=2, axis=1)
            starts = curve(grid.x[grid.inner]).mT.reshape(len(firsts), -1)
        scales = self._by_field(self.likelihood.scales)[0].repeat(len(grid.inner))
        likelihood = replace(self.likelihood, grid=grid, scales=scales)
        return likelihood.fit(self.pointwise, self.constants, starts)

    def is_like(self, other: Likelihood) -> bool:
        assert isinstance(other, FieldLikelihood)
        return self.likelihood.grid is other.grid

    @property
    def offsets(self) -> np.ndarray:
        return np.array([self.constants[name] for name in self.likelihood.grid.offsets.values()])

    @cached_property
    def verdict(self) -> Verdict:
        likelihood = self.likelihood
        return Verdict(
            names=self.pointwise.states,
            noise=likelihood.noise_by_field,
            misfit=np.sqrt(np.square(self._by_field(self.misfit)).mean(0)),
            spread=self._by_field(likelihood.scales)[0],
            count=int(likelihood.seen.sum()) // len(self.pointwise.states),
            allowance=self._by_field(np.asarray(likelihood.discrepancy))[0],
        )

    @property
    def resolves_its_misfit(self) -> bool:
        """False if the grid is so coarse that the misfit may be the stencils' own."""
        if len(self.likelihood.grid.x) < _FEWEST_TO_NARROW:
            return False
        from_the_stencils = self.with_narrower_stencils().predictions - self.predictions
        return bool(np.square(from_the_stencils).mean() < np.square(self.misfit).mean())

    def pointwise_variables(self) -> dict[str, np.ndarray]:
        """Give the (samples × points,) fields, derivatives, place and time along the solution."""
        values, clock = self.variables, self.ode.time
        by_point = [{clock: named(clock), **each} for each in self.likelihood.grid.variables]
        zeros = np.zeros(len(self.data.times))
        return {
            name: np.concatenate([each[name].evaluate(values, NUMPY) + zeros for each in by_point])
            for name in by_point[0]
        }

    def stretches(self) -> list[Advanced]:
        grid, data = self.likelihood.grid, self.data
        measured, solution = self._by_field(data.values), self._by_field(self.predictions)
        space = [grid.x[grid.inner_sensors]]
        return [Advanced(data.times[run], space, measured[run], solution[run]) for run in data.runs]

    def with_narrower_stencils(self) -> FieldFit:
        """Give the same point where the derivatives in space are less accurate."""
        return self._on(replace(self.likelihood.grid, narrowing=1))


def field_likelihood(model: Equations, fields: Fields) -> tuple[FieldLikelihood, np.ndarray]:
    """Give the likelihood of a field's readings, and a guess at the (runs, states) starts."""
    is_logged = is_a_log(fields)
    if is_logged and not model.periodic:
        fields = without_outages(fields)
    (x,), runs, stride = fields.space, prepared(model, fields), stride_of(model)
    grid = Grid.of(model, x, stride)
    is_state = np.isin(grid.columns, grid.states)

    def as_table(values: np.ndarray) -> np.ndarray:
        return values[:, ::stride].mT.reshape(len(values), -1)

    tables, starts, all_fields = [], [], range(len(model.columns))
    for run in runs:
        smooth = as_table(smoothed(run.values, [run.times, x], all_fields))
        readings = run.values
        if stride > 1:  # the points that are passed over count through a smoothing along the line
            readings = smoothed(readings.swapaxes(0, 1), [x], all_fields).swapaxes(0, 1)
        readings = as_table(np.where(run.is_missing, np.nan, readings))
        tables.append(np.where(is_state, readings, smooth))
        starts.append(smooth[0, is_state])
    series = Series(trajectories=tables, names=grid.columns, times=[run.times for run in runs])
    sensors, signals = np.flatnonzero(is_state).tolist(), np.flatnonzero(~is_state).tolist()
    data = Measurements.of(series, sensors, signals)

    n_points = len(grid.inner)
    levels, spreads = noise_and_spread(runs, list(map(model.columns.index, model.names)))
    spread = spreads.repeat(n_points)
    deviations = np.maximum(levels.repeat(n_points), _DISCREPANCY * spread)
    kinds = {grid.columns[j]: "smooth" for j in signals}
    likelihood = FieldLikelihood(
        data=data,
        inputs=Inputs(data.times, data.inputs, data.runs, kinds),
        most_steps=20 * len(data.times) + 1000,
        discrepancy=_DISCREPANCY * spread,
        variances=np.tile(deviations**2, (len(data.times), 1)),
        kinds=(Constant(),) * len(sensors),
        levels=np.arange(len(sensors)) // n_points * n_points,
        scales=spread,
        corrections=[],
        n_unknown_starts=len(sensors),
        grid=grid,
        noise_by_field=levels,
        is_a_log=is_logged,
    )
    return likelihood, np.array(starts)
