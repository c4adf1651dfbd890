"""The estimator of ordinary differential equations, and of measured left-hand sides."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils import RegressorTags, Tags, TargetTags
from sklearn.utils.validation import check_is_fitted
from torch import nn

from koopdict.data.containers import (
    as_axis,
    as_tables,
    as_times,
    check_rows,
    has_columns,
    is_many,
    looks_like_a_clock,
    numbered,
)
from koopdict.data.labels import as_list, states_among
from koopdict.data.records import Series
from koopdict.data.tables.choices import Choices
from koopdict.data.tables.frames import read_for_model, read_objects
from koopdict.equations.estimator import EquationEstimator
from koopdict.equations.measurements.series_rows import given_rows
from koopdict.equations.measurements.stated_noise import StatedNoise
from koopdict.equations.model.equations import Equations
from koopdict.equations.model.extrapolation import warn_of_extrapolation
from koopdict.equations.model.simulation import Simulator
from koopdict.equations.posing.law import law_in
from koopdict.equations.posing.posed import Posed
from koopdict.equations.posing.series import pose_series
from koopdict.equations.regression.rows import Regression
from koopdict.errors import InputError
from koopdict.settings import check_settings
from koopdict.training.columns import names_in_use
from koopdict.training.solver import Solver

if TYPE_CHECKING:
    from koopdict.equations.application import Application

_FIRST_VERSION_THAT_RANKS_RUNS = 4  # earlier checkpoints were trained on the runs as given


class SINDy(EquationEstimator):
    """Finds sparse equations, and the parameters inside their terms.

    Args:
        dictionary: the candidate terms, a `Law`, or their sum. By default it grows from
            monomials up to degree 3, or 2 for many variables or few samples.
        variables: the names of the columns. By default a DataFrame's own, or x1, x2 and so on.
        inputs: the columns that drive the system and get no equation.
        targets: names for the columns of y, if those are not the states' derivatives.
        order: 2 where the equations are for second derivatives; or by state, as {"y": 2}. The
            velocity y_t is then a variable of the terms.
        hidden: names for states that were not measured.
        noise: "auto" learns how the noise behaves, and sets outliers aside. "equal" is plain least
            squares. "absolute" and "relative" fit a level for each column. "log" is a constant
            noise in the logarithm, "counts" that of counts, and "totals" that of their running
            total. A dict gives some columns one of these words, or known deviations: each as a
            number or as the name of another column.
        stochastic: whether there is a random force. By default, where the data show one. With
            True, a y holds the states one step t later.
        refine: whether to fit the solutions to the measurements. By default, where that helps.
        sparse: False keeps every term.
        search: whether to search globally for the parameters. By default, with varpro.
        criterion: "significance", or "pdefind" for that method's condition-number penalty.
        derivative: "differences", "weak", or "auto" to choose by the noise.
        solver, max_steps, batch_size, validation_fraction, seed, verbose: as for `EDMD`.

    Example:
        >>> model = SINDy(variables=["theta", "omega"]).fit(states, t=t)  # (samples, 2), (samples,)
        >>> model.equations(), model.summary()["warnings"]
        >>> orbit = model.simulate([1.0, 0.0], t)
    """

    _ranks_runs = True

    def __init__(
        self,
        dictionary: nn.Module | None = None,
        variables: Sequence[str] | None = None,
        *,
        inputs: Sequence[str] | None = None,
        targets: Sequence[str] | None = None,
        order: int | Mapping[str, int] = 1,
        hidden: Sequence[str] | None = None,
        noise: StatedNoise = "auto",
        stochastic: bool | None = None,
        refine: bool | None = None,
        sparse: bool = True,
        search: bool | None = None,
        criterion: str = "significance",
        derivative: str = "auto",
        solver: str | Solver = "varpro",
        max_steps: int | None = None,
        batch_size: int | None = None,
        validation_fraction: float = 0.0,
        seed: int = 0,
        verbose: bool = False,
    ) -> None:
        self.dictionary = dictionary
        self.variables = variables
        self.inputs = inputs
        self.targets = targets
        self.order = order
        self.hidden = hidden
        self.noise = noise
        self.stochastic = stochastic
        self.refine = refine
        self.sparse = sparse
        self.search = search
        self.criterion = criterion
        self.derivative = derivative
        self.solver = solver
        self.max_steps = max_steps
        self.batch_size = batch_size
        self.validation_fraction = validation_fraction
        self.seed = seed
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        tags.target_tags = TargetTags(required=False, multi_output=True, single_output=False)
        return tags

    def fit(self, x: Any, y: Any = None, t: Any = None) -> Self:
        """Fit to (samples, variables) states with their times t, or with their derivatives y.

        Several trajectories are a list, with a list for t. A single number for t is the step.
        NaN marks a value that was not measured.
        """
        return self.fit_record(self.record(x, y, t))

    def record(self, x: Any, y: Any = None, t: Any = None) -> Series:
        """Give the data of `fit` as a record."""
        law = law_in(self.dictionary)[0]
        is_static = law is not None and not law.statements.rates
        is_paired = t is not None or y is not None
        choices = Choices(
            columns=as_list(self.variables),
            used=names_in_use(self.dictionary, self.noise),
            inputs=as_list(self.inputs),
            needs_time=not (is_paired or is_static),
            is_static=is_static,
            keeps_rows=is_paired,
        )
        series = read_objects(x, choices)
        trajectories, names = series.trajectories, series.names
        if t is not None:
            series.times = as_times(t, trajectories, repeats=True)
        if y is not None:
            series.targets, labels = as_tables(y, "y", self.targets, gaps=True)
            check_rows(trajectories, series.targets)
            count, states = series.targets[0].shape[1], states_among(names, self.inputs)
            if labels and set(labels) == set(states):
                series.targets = as_tables(y, "y", states, gaps=True)[0]
            elif self.targets or count != len(states):
                series.target_names = list(self.targets or labels or numbered("y", count))
            if (
                count == 1
                and not (self.targets or series.times)
                and looks_like_a_clock(series.targets[0][:, 0])
            ):
                series.warnings.append("y rises in even steps. If it is the time, pass it as t=.")
        return series

    def pose(self, series: Series) -> Posed:
        return pose_series(series, self._checked_settings(), self._ranks_runs)

    def resuming(self, state: Mapping[str, Any]) -> Self:
        if state.get("_extra_state", {}).get("version", 1) >= _FIRST_VERSION_THAT_RANKS_RUNS:
            return self
        earlier = copy.copy(self)
        earlier._ranks_runs = False
        return earlier

    def predict(self, x: Any, t: Any = None) -> Any:
        """Give the left-hand sides at x: (samples, equations).

        Terms with time or a delay in them need t, and so do states that were not measured.
        """
        series, model = self._series(x, t), self.model_
        if model.needs_whole_runs:
            return _as_given(x, self._applied_to(series).sides())
        sides = []
        for table, times in zip(series.trajectories, series.times or itertools.repeat(None)):
            columns = dict(zip(series.names, np.asarray(table, dtype=float).T))
            sides.append(model.evaluate(columns | {model.time_name: times}))
            warn_of_extrapolation(model, columns | {model.time_name: times})
        return _as_given(x, sides)

    def score(self, x: Any, y: Any = None, t: Any = None) -> float:
        """Give the mean R² that the summary has as its score, on data as in `fit`."""
        series, model = self._series(x, t, keeps_rows=y is not None), self.model_
        if y is None:
            return self._applied_to(series).score()
        if model.force and self.stochastic:  # y then holds the states one step later
            series.targets = as_tables(y, "y", model.columns, gaps=True)[0]
            check_rows(series.trajectories, series.targets)
            return self._applied_to(series.as_short_runs()).score()
        if model.needs_whole_runs or model.is_written:
            raise InputError(
                "With order, hidden, delay or a Law, score takes the times t and no y."
            )
        return float(model.r_squared(self._rows_with_targets(series, y)).mean())

    def reconstruct(self, x: Any, t: Any = None) -> Any:
        """Estimate all states from measurements x at times t: (samples, all states).

        The noise is removed and gaps are filled. Measured states come first, then velocities, then
        hidden states. What a law leaves to each run is fitted anew.
        """
        self._ode()
        return _as_given(x, self._applied_to(self._series(x, t)).states())

    def _laid_over(self, x: Any, t: Any) -> dict[str, Any]:
        model = self.model_
        if model.kind != "target":
            series = self._series(x, t)
            return {"_record": series, "_profiles": [], **self._applied_to(series).for_the_report()}
        if t is None and not has_columns(x, model.names):
            raise InputError(f"Give the measured {', '.join(model.names)} after x.")
        series = self._series(x, None, keeps_rows=True)
        rows = self._rows_with_targets(series, x if t is None else t)
        return {"_record": series, "rows_": rows, "comparison_": None}

    def _rows_with_targets(self, series: Series, y: Any) -> Regression:
        series.targets = as_tables(y, "y", self.model_.names, gaps=True)[0]
        check_rows(series.trajectories, series.targets)
        return given_rows(self.model_, series)

    def _applied_to(self, series: Series) -> Application:
        from koopdict.equations.application import Application  # loads Numba

        return Application(self.model_, self._checked_settings(), series)

    def _ode(self) -> Equations:
        check_is_fitted(self)
        if self.model_.kind != "ode" or not self.model_.names:
            raise InputError("This model fits measured targets, not derivatives. Use predict.")
        return self.model_

    def _series(self, x: Any, t: Any, keeps_rows: bool = False) -> Series:
        check_is_fitted(self)
        model = self.model_
        is_static = model.is_written and not model.names
        choices = Choices(columns=model.columns, is_static=is_static, keeps_rows=keeps_rows)
        enough = model.inputs if is_static else None  # predictions need no measurements
        uses_time = model.uses(model.time_name)
        series = read_for_model(x, t, choices, enough=enough, uses_time=uses_time)
        if series.times is None and uses_time:
            raise InputError(f"The terms depend on {model.time_name}. Give the times as t.")
        return series

    def simulate(self, x0: Any, t: Any, inputs: Callable[[float], Any] | Any = None) -> np.ndarray:
        """Integrate from the (all states,) start x0 at t[0]: (times, all states).

        With a law, x0 may be None for its own start. `inputs` is a function of time, or a
        (times, inputs) array, interpolated as in the fit.
        """
        simulator, start = self._simulator(x0, t, inputs)
        if start is None and self.model_.is_written:
            model = self.model_
            start = np.array([model.start.get(name, 0.0) for name in model.states])
        states = simulator(np.asarray(start))
        simulator.warn_of_extrapolation(states)
        return states

    def sample(
        self,
        x0: Any,
        t: Any,
        n: int = 100,
        inputs: Callable[[float], Any] | Any = None,
        seed: int = 0,
    ) -> np.ndarray:
        """Simulate n times, with numbers drawn from the fit's uncertainty: (n, times, all states).

        Each gets its own course of any random force. None holds the sensors' noise.
        """
        check_settings({"seed": seed})
        if not isinstance(n, Integral) or n < 1:
            raise InputError(f"n must be a whole number ≥ 1, not {n!r}.")
        simulator, start = self._simulator(x0, t, inputs)
        paths = simulator.sample(start, int(n), np.random.default_rng(seed))
        simulator.warn_of_extrapolation(paths[0])
        return paths

    def diffusion(self, x: Any) -> np.ndarray:
        """Give the random force's σσᵀ at (samples, all states): (samples, all states, all states).

        It is zero where there is none. If a law's force holds inputs or the time, x holds those
        after the states.
        """
        model = self._ode()
        names = {name for each in model.covariance.values() for name in each.names}
        columns = [*model.states, *(k for k in [*model.signals, model.time_name] if k in names)]
        return model.diffusion(dict(zip(columns, as_tables(x, "x", columns)[0][0].T)))

    def _simulator(self, x0: Any, t: Any, inputs: Any) -> tuple[Simulator, np.ndarray | None]:
        model, times = self._ode(), as_axis(t, "t", repeats=True)
        if inputs is not None and not callable(inputs):
            (inputs, *_), _ = as_tables(inputs, "inputs", model.inputs, gaps=True)
            check_rows([times], [inputs])
        if x0 is None and model.is_written:
            return Simulator(model, times, inputs, is_own=True), None
        start = np.zeros(0) if x0 is None else as_tables(x0, "x0", model.states)[0][0]
        if start.size != len(model.states):
            raise InputError(f"The start needs one value for each of {', '.join(model.states)}.")
        return Simulator(model, times, inputs), start.astype(float).ravel()


def _as_given(x: Any, trajectories: list[np.ndarray]) -> Any:
    """Give a list where the user gave several trajectories, and else the one."""
    return trajectories if is_many(x) or len(trajectories) > 1 else trajectories[0]
