"""The likelihood of readings along a line, as the solution of a written law plus their noise.

A fit's ODE is the law as it is written, in u and u_xx, and its starts are the heights of splines.
Neither depends on the mesh, so the same point can be put on a finer one.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from koopdict.equations.fields.laws import calibration
from koopdict.equations.fields.laws.mesh import Mesh
from koopdict.equations.fields.laws.readings import FieldReadings
from koopdict.equations.fields.laws.starts import first_inputs, first_states, resampled
from koopdict.equations.fields.laws.stencils import interpolation
from koopdict.equations.fields.line_fit import LineFit
from koopdict.equations.fields.stretches import Advanced
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.outputs import Outputs, outputs_along
from koopdict.equations.likelihood import kalman
from koopdict.equations.likelihood.fit import UNBOUNDED, Likelihood
from koopdict.equations.likelihood.solution import SolutionLikelihood
from koopdict.equations.model.equations import Equations
from koopdict.equations.verdict import Verdict
from koopdict.formulas.syntax import named
from koopdict.numerics.threads import cached_property

_STEP_ERROR = 0.1  # of the noise, for all states together; most errors in a field die out
_WORK_OF_A_STATE = 6  # in a stiff step, over that of a state in an ODE's explicit one
_MOST_VARIABLES = 20_000  # points in space and time, which are enough to show their ranges
_COARSE = 48  # intervals of a mesh, which still show most detail of an unknown function
_ALIKE = 0.02  # of a field's spread: solutions so near have about the same sensitivities
_ABOVE_THE_FLOOR = 4  # times the least variance
_DIFFERENCES = 4  # the order of those that part the noise from a smooth misfit


@dataclass(frozen=True, kw_only=True)
class FieldLawLikelihood(SolutionLikelihood):
    """All sensors of one quantity share their noise. The `scales` are those of the splines."""

    data: FieldReadings
    mesh: Mesh
    sizes: Mapping[str, float]  # by which each state varies
    has_offsets: bool = False  # whether each sensor reads too high by an unknown constant
    noise_notes: tuple[str, ...] = ()
    doubt: str = ""  # about the mesh
    resolution: float = 0.0

    @property
    def n_splines(self) -> int:
        """For each field whose start is unknown."""
        return len(self.scales) // max(len(self.mesh.model.unknown_starts), 1)

    def with_splines(self, count: int) -> Self:
        model = self.mesh.model
        sizes = [1.0 if x in model.amounts else self.sizes[x] for x in model.unknown_starts]
        scales = np.repeat(sizes, count)
        return replace(self, scales=scales, n_unknown_starts=len(scales))

    @property
    def offset_names(self) -> list[str]:
        return [f"offset of {name}" for name in self.data.names if self.has_offsets]

    def fit(self, ode: ODE, values: Mapping[str, float], starts: np.ndarray | None) -> FieldLawFit:
        """The `starts` may be on another number of splines."""
        assert starts is not None
        offsets = self.offset_names
        known = dict.fromkeys(offsets, 0.0) | ode.known
        ode = replace(ode, known=known, unknown=ode.unknown | dict.fromkeys(offsets, UNBOUNDED))
        if starts.size:
            heights = starts.reshape(len(starts), len(self.mesh.model.unknown_starts), -1)
            starts = resampled(self.mesh.domain, heights, self.n_splines)
        values = {**known, **values}
        return FieldLawFit(self, ode, np.append([values[name] for name in ode.unknown], starts))

    @property
    def is_floored(self) -> np.ndarray:
        """A noise that grows with the signal has a floor, which the least readings are below."""
        if not self.noise_notes:
            return super().is_floored
        lowest = np.array([self.variances[:, each].min() for each in self.data.by_quantity])
        highest = np.array([self.variances[:, each].max() for each in self.data.by_quantity])
        limits = np.where(highest > _ABOVE_THE_FLOOR * lowest, _ABOVE_THE_FLOOR * lowest, 0)
        return self.variances < limits[self.data.quantities]

    @cached_property
    def floors(self) -> np.ndarray:
        return np.square(self.discrepancy) / self.variances.mean(0)

    @cached_property
    def tolerance(self) -> np.ndarray:
        spreads = self.data.quantity_spreads[self.data.quantities]
        relative_noise = np.min(np.sqrt(self.variances.mean(0)) / spreads)
        sizes = np.array([self.sizes[name] for name, _ in self.mesh.states])
        return _STEP_ERROR * relative_noise * sizes

    @cached_property
    def to_sensors(self) -> sparse.csr_array:
        """Takes (samples × quantities × points) outputs to (samples × sensors) predictions."""
        data, x = self.data, self.mesh.x
        nearest, weights = interpolation(x, self.mesh.domain.inside(data.places))
        n_quantities = len(self.mesh.model.sensors)
        lines = np.arange(len(data.times))[:, None] * n_quantities + data.quantities
        columns = lines[..., None] * len(x) + nearest
        row_starts = np.arange(0, weights.size + 1, weights.shape[-1])
        shape = data.places.size, len(data.times) * n_quantities * len(x)
        return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), shape)

    @cached_property
    def first_inputs(self) -> dict[str, np.ndarray]:
        return first_inputs(self.mesh, self.inputs)


@dataclass(frozen=True)
class FieldLawFit(LineFit):
    """A point under that likelihood."""

    likelihood: FieldLawLikelihood = field(kw_only=False)

    @property
    def data(self) -> FieldReadings:
        return self.likelihood.data

    @property
    def model(self) -> Equations:
        return self.likelihood.mesh.model

    @property
    def names(self) -> list[str]:
        """Each spline's height goes by the name of its field."""
        count = self.likelihood.n_splines
        of_a_run = [name for name in self.model.unknown_starts for _ in range(count)]
        return [*self.ode.unknown, *of_a_run * len(self.data.runs)]

    @property
    def heights(self) -> np.ndarray:
        """(runs, fields, splines) of the starts that are unknown."""
        shape = len(self.data.runs), len(self.model.unknown_starts), self.likelihood.n_splines
        return self.starts.reshape(shape)

    @property
    def offsets(self) -> np.ndarray:
        return np.array([self.constants[name] for name in self.likelihood.offset_names])

    @property
    def work_of_a_step(self) -> int:
        return self.n_unknowns + _WORK_OF_A_STATE * len(self.likelihood.mesh.states)

    def moved_under(self, likelihood: FieldLawLikelihood) -> FieldLawFit:
        """Give about the same point where the mesh, the splines or the offsets differ."""
        fit = likelihood.fit(self.ode, self.constants, self.starts)
        return replace(fit, geometric=self.geometric)

    # The solution.

    def _solved(self, ode: ODE, with_slopes: bool) -> Outputs:
        """Give the outputs of an ODE with this fit's constants, at all points of the mesh."""
        likelihood = self.likelihood
        on_the_mesh = likelihood.mesh.discretised(ode)
        timeline = likelihood.inputs.timeline(on_the_mesh.lags({}))
        columns = [*ode.unknown, *[None] * len(ode.probes)] if with_slopes else None
        known = self.constants | likelihood.first_inputs
        starts, slopes = first_states(likelihood.mesh, ode.law, known, self.heights, columns)
        return outputs_along(
            tape=on_the_mesh.tape.loaded(self.constants, with_slopes),
            timeline=timeline,
            edges=self.data.edges,
            starts=starts[:, *likelihood.mesh.places_of_states],
            start_slopes=slopes[:, *likelihood.mesh.places_of_states],
            tolerance=likelihood.tolerance,
            budget=likelihood.most_steps or 20 * len(timeline.times) + 20_000,
        )

    def filter(self, lag: float = 0.0, **wanted: bool) -> kalman.Pass:
        """No reading corrects a field, so the filter's pass is the plain solution."""
        likelihood, data = self.likelihood, self.data
        outputs = self._solved(self.ode, wanted.get("with_sensitivities", False))
        shape = data.readings.shape
        n_columns = outputs.slopes.shape[2]
        predictions = (likelihood.to_sensors @ outputs.values.ravel()).reshape(shape)
        slopes = likelihood.to_sensors @ outputs.slopes.reshape(outputs.values.size, n_columns)
        slopes = slopes.T.reshape(n_columns, *shape)
        unknowns = list(self.ode.unknown)
        for sensor, name in enumerate(likelihood.offset_names):
            predictions[:, sensor] += self.constants[name]
            if n_columns:
                slopes[unknowns.index(name), :, sensor] = 1
        filtered = kalman.Filtered.of_predictions(
            data.values, likelihood.variances, predictions, slopes
        )
        return kalman.Pass(filtered, outputs.steps)

    @cached_property
    def variables(self) -> dict[str, np.ndarray]:
        """The (samples × points,) fields, their derivatives, the inputs, the place and the time."""
        names = self.model.arguments
        ode = replace(self.ode, outputs=[[named(name)] for name in names], probes=())
        values = self._solved(ode, with_slopes=False).values
        n_points = len(self.likelihood.mesh.x)
        thinned = values[:: math.ceil(len(values) * n_points / _MOST_VARIABLES)]
        by_name = thinned.reshape(len(thinned), len(names), n_points).swapaxes(0, 1)
        return dict(zip(names, by_name.reshape(len(names), -1)))

    @property
    def passes_a_pole(self) -> bool:
        return False  # on a mesh, some point would come too near one for the integrator

    # How it stands to the readings.

    def _pooled(self, squares: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Give the (quantities,) means of the marked (samples, sensors) squares."""
        sums = np.bincount(self.data.quantities, squares.sum(0, where=counted))
        return sums / np.bincount(self.data.quantities, counted.sum(0)).clip(1)

    @property
    def residuals(self) -> np.ndarray:
        return self.data.readings - self.predictions

    @property
    def correlation_time(self) -> float:
        return self._memory(self.errors * self.weights)

    @cached_property
    def verdict(self) -> Verdict:
        likelihood, data = self.likelihood, self.data
        spread = data.quantity_spreads
        misfit = np.sqrt(self._pooled(self.residuals**2, likelihood.seen) / likelihood.share)
        errors = np.where(likelihood.seen, self.errors, np.nan)
        if self.deviance == math.inf:
            level = np.sqrt(self._pooled(likelihood.variances, likelihood.seen))
            misfit = np.full(len(spread), np.inf)
        else:
            level = misfit * [_white_share(errors[:, sensors]) for sensors in data.by_quantity]
        return Verdict(
            names=self.model.sensors,
            noise=level,
            misfit=misfit,
            spread=spread,
            count=int(likelihood.seen.sum()) // len(spread),
            allowance=calibration.DISCREPANCY * spread,
        )

    @property
    def sensors_by_column(self) -> list[np.ndarray]:
        return self.data.by_quantity

    @property
    def has_strayed(self) -> bool:
        return False  # it could have had no help, so the deviance alone ranks it

    @property
    def least_gain(self) -> float:
        return 0.0

    @property
    def is_close(self) -> bool:
        return False

    def explained(self, readings: np.ndarray) -> np.ndarray:
        return 1 - self._pooled(self.residuals**2, readings) / self.data.quantity_spreads**2

    def stretches(self) -> list[Advanced]:
        data = self.data
        # Scattered readings are drawn by their order, at the mean place of each.
        places = data.places.mean(0) if data.is_scattered else data.places[0]
        x, columns = np.unique(places, return_inverse=True)
        tables = np.full((2, len(data.times), len(x), len(data.by_quantity)), np.nan)
        tables[:, :, columns, data.quantities] = data.values, self.predictions
        return [Advanced(data.times[run], [x], *tables[:, run]) for run in data.runs]

    def calibrated(self) -> Any:
        return calibration.calibrated(self)

    def integrated_closely(self) -> Self:
        return self.under(most_steps=None)

    def coarsened(self) -> Self:
        """Take the coarsest mesh that gives about this solution, and shift the readings with it."""
        mesh, data = self.likelihood.mesh, self.data
        n_intervals = _COARSE
        while 1.3 * n_intervals < mesh.n_intervals:
            coarse = self.under(mesh=mesh.with_intervals(n_intervals))
            shifts = coarse.predictions - self.predictions
            sizes = np.sqrt(self._pooled(shifts**2, self.likelihood.seen))
            if np.all(sizes < _ALIKE * data.quantity_spreads):
                return coarse.under(data=replace(data, readings=data.readings + shifts))
            n_intervals *= 2
        return self

    def is_like(self, other: Likelihood) -> bool:
        assert isinstance(other, FieldLawLikelihood)
        mine = self.likelihood
        return (
            mine.mesh is other.mesh
            and mine.n_splines == other.n_splines
            and mine.has_offsets == other.has_offsets
            and np.array_equal(mine.seen, other.seen)
            and self.weighs_like(other)
        )

    def stored_in(self, model: Equations) -> Equations:
        """Give a model that knows this fit's mesh, and where its first run began."""
        return replace(
            model,
            n_intervals=self.likelihood.mesh.n_intervals,
            start_heights=dict(zip(model.unknown_starts, self.heights[0].tolist())),
            state_sizes=dict(self.likelihood.sizes),
            start_time=float(self.data.times[0]),
        )


def _white_share(errors: np.ndarray) -> float:
    """Give the share of the size of (times, places) errors that is noise. NaN marks a gap.

    High differences cancel a misfit that is smooth along either axis, and keep a white noise.
    """
    squares = [np.nanmean(errors**2)]
    for lines in errors, errors.T:
        differences = [np.diff(line[np.isfinite(line)], _DIFFERENCES) for line in lines]
        if sum(map(len, differences)) > errors.size / 10:
            gain = math.comb(2 * _DIFFERENCES, _DIFFERENCES)
            squares.append(np.mean(np.concatenate(differences) ** 2) / gain)
    return math.sqrt(min(squares) / (squares[0] or 1))
