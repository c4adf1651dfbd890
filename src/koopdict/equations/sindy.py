"""The estimator of ordinary differential equations, and of measured left-hand sides."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from sklearn.utils.validation import check_is_fitted
from torch import nn

from koopdict.data.containers import (
    as_axis,
    as_series,
    as_tables,
    as_times,
    check_rows,
    is_many,
    looks_like_a_clock,
    numbered,
)
from koopdict.data.records import Series
from koopdict.dictionaries import Monomials, as_dictionary
from koopdict.dictionaries.spelling import respell
from koopdict.dictionaries.terms import as_terms
from koopdict.equations.differentiation import differentiate
from koopdict.equations.discovery import Candidate, Discovery, check_memory
from koopdict.equations.model import Equations
from koopdict.equations.regression import Regression
from koopdict.equations.simulation import simulate_ode
from koopdict.equations.variables import Variables
from koopdict.errors import InputError
from koopdict.training.solver import Solver


class SINDy(Discovery):
    """Finds sparse equations, and the parameters inside their terms.

    Args:
        dictionary: the candidate terms. By default, monomials up to degree 3, or 2 for many
            variables or few samples.
        variables: the names of the columns. By default a DataFrame's own, or x1, x2 and so on.
        inputs: the columns that drive the system and get no equation.
        targets: names for the columns of y, if those are not the states' derivatives.
        sparse: False keeps every term.
        search: whether to search globally for the parameters. By default, with varpro.
        criterion: "significance", or "pdefind" for that method's condition-number penalty.
        derivative: "differences", "weak", or "auto" to choose by the noise.
        solver, max_steps, batch_size, validation_fraction, seed: as for `EDMD`.
    """

    def __init__(
        self,
        dictionary: nn.Module | None = None,
        variables: Sequence[str] | None = None,
        *,
        inputs: Sequence[str] | None = None,
        targets: Sequence[str] | None = None,
        sparse: bool = True,
        search: bool | None = None,
        criterion: str = "significance",
        derivative: str = "auto",
        solver: str | Solver = "varpro",
        max_steps: int | None = None,
        batch_size: int | None = None,
        validation_fraction: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.dictionary, self.variables = dictionary, variables
        self.inputs, self.targets = inputs, targets
        self.sparse, self.search, self.criterion = sparse, search, criterion
        self.derivative, self.solver, self.max_steps = derivative, solver, max_steps
        self.batch_size, self.validation_fraction, self.seed = batch_size, validation_fraction, seed

    def fit(self, x: Any, y: Any = None, t: Any = None) -> Self:
        """Fit to (samples, variables) states with their times t, or with their derivatives y.

        Several trajectories are a list, with a list for t. A single number for t is the step.
        """
        return self.fit_record(self.record(x, y, t))

    def record(self, x: Any, y: Any = None, t: Any = None) -> Series:
        """Give the data of `fit` as a record."""
        series = as_series(x, self.variables)
        trajectories, names = series.trajectories, series.names
        if t is not None:
            series.times = as_times(t, trajectories)
        if y is not None:
            series.targets, labels = as_tables(y, "y", self.targets)
            check_rows(trajectories, series.targets)
            count, states = series.targets[0].shape[1], _without(names, self.inputs)
            if labels and set(labels) == set(states):
                series.targets = as_tables(y, "y", states)[0]
            elif self.targets or count != len(states):
                series.target_names = list(self.targets or labels or numbered("y", count))
            if (
                count == 1
                and not (self.targets or series.times)
                and looks_like_a_clock(series.targets[0][:, 0])
            ):
                series.warnings.append("y rises in even steps. If it is the time, pass it as t=.")
        return series

    def pose(self, series: Series) -> Candidate:
        self._check_settings()
        samples = sum(map(len, series.trajectories))
        given = as_dictionary(copy.deepcopy(self.dictionary or _polynomials(series.names, samples)))
        given = as_terms(given, given.spell(series.names))
        columns = given.spell(series.names)
        if len(set(columns)) < len(columns):
            raise InputError(f"The variables need different names: {', '.join(columns)}.")
        states = _without(columns, self.inputs)
        timed = series.times is not None or series.dt is not None
        clocks = given.spell([*columns, series.time_name])[-1], "t"
        clock = next((c for c in clocks if c in given.mentions() and c not in columns), None)
        dictionary = given.build([*columns, clock] if timed and clock else columns)
        check_memory(samples, dictionary)
        kind = "ode" if series.target_names is None else "target"
        names = series.target_names or states
        model = Equations(dictionary, np.zeros(0), names, kind, columns, clock or "", [], False)
        rows, method, note = self._rows(model, series)
        return self._pose(series, model, rows, {"derivative": method, "notes": note})

    def _rows(self, model: Equations, series: Series) -> tuple[Regression, str, list[str]]:
        runs = [np.asarray(each, dtype=float) for each in series.trajectories]
        times = series.times or [as_axis(series.dt or 1, "dt", len(run)) for run in runs]
        variables = Variables(model.columns, [], model.time_name, model.dictionary.variables)
        if series.targets is not None:
            points = np.concatenate([variables.evaluate(run, t) for run, t in zip(runs, times)])
            values = torch.from_numpy(np.concatenate(series.targets, dtype=float))
            return (
                Regression(torch.from_numpy(points), values, ordered=model.kind == "ode"),
                "given",
                [],
            )
        if series.times is None and series.dt is None:
            raise InputError(
                "Derivatives need times. Give t (data.time=<column> or data.dt=<step>), or "
                "measured left-hand sides as y (data.targets=[<column>])."
            )
        evolving = [model.columns.index(name) for name in model.names]
        size = len(model.dictionary.names())
        rows, method, note = differentiate(variables, runs, times, evolving, self.derivative, size)
        return rows, method, [note]

    def predict(self, x: Any, t: Any = None) -> Any:
        """Give the left-hand sides at x: (samples, equations). Terms with time in them need t."""
        results = []
        series = self._series(x, t)
        for index, table in enumerate(series.trajectories):
            variables = dict(zip(self.model_.columns, np.asarray(table, dtype=float).T))
            if series.times is not None:
                variables[self.model_.time_name] = series.times[index]
            results.append(self.model_.evaluate(variables))
        return results if is_many(x) else results[0]

    def score(self, x: Any, y: Any = None, t: Any = None) -> float:
        """Give the mean R² of the equations, on data as `fit` takes them."""
        series = self._series(x, t)
        if y is not None:
            series.targets = as_tables(y, "y", self.model_.names)[0]
            check_rows(series.trajectories, series.targets)
        return float(self.model_.r_squared(self._rows(self.model_, series)[0]).mean())

    def _series(self, x: Any, t: Any) -> Series:
        check_is_fitted(self)
        tables = as_tables(x, "x", self.model_.columns)[0]
        if t is None and self.model_.time_name:
            raise InputError(f"The terms depend on {self.model_.time_name}. Give the times as t.")
        times = None if t is None else as_times(t, tables)
        return Series(trajectories=tables, names=self.model_.columns, times=times)

    def simulate(self, x0: Any, t: Any, inputs: Callable[[float], Any] | Any = None) -> np.ndarray:
        """Integrate from the (states,) start x0 at t[0]: (times, states).

        `inputs` is a function of time, or a (times, inputs) array that is interpolated.
        """
        check_is_fitted(self)
        times = as_axis(t, "t")
        if inputs is not None and not callable(inputs):
            table = as_tables(inputs, "inputs", _without(self.model_.columns, self.model_.names))[0]
            check_rows([times], table)
            inputs = make_interp_spline(times, table[0], k=1)
        start = as_tables(x0, "x0", self.model_.names)[0][0]
        return simulate_ode(self.model_, start.astype(float).ravel(), times, inputs)


def _without(names: Sequence[str], inputs: Sequence[str] | None) -> list[str]:
    """Give the names that are not among the inputs, whatever their letter case."""
    dropped = set(respell(inputs or [], names))
    if not dropped < set(names):
        raise InputError(
            f"inputs must name some, but not all, of the columns {', '.join(names)}; "
            f"it is {inputs!r}."
        )
    return [name for name in names if name not in dropped]


def _polynomials(names: Sequence[str], samples: int) -> Monomials:
    cubic = math.comb(len(names) + 3, 3)
    return Monomials(3 if cubic <= min(60, samples / 5) else 2)
