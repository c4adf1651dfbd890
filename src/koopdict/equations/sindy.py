"""The estimator of ordinary differential equations, and of measured left-hand sides."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import RegressorTags, Tags, TargetTags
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
    own_times,
)
from koopdict.data.records import Series
from koopdict.dictionaries import Monomials, Terms, as_dictionary
from koopdict.dictionaries.terms import as_terms
from koopdict.equations.diagnosis.verdict import missing, of_derivatives, of_targets
from koopdict.equations.discovery import Discovery, check_memory, wanting
from koopdict.equations.integration.signals import likely_kind
from koopdict.equations.likelihood.noise import first_levels
from koopdict.equations.model import Equations
from koopdict.equations.regression.guesses import arguments, guess_delays, guess_states
from koopdict.equations.regression.measurements import Measurements
from koopdict.equations.regression.series_rows import estimated_rows, given_rows, measurements
from koopdict.equations.simulation import simulate_ode
from koopdict.equations.stages import Finding, Plan, Posed
from koopdict.errors import InputError
from koopdict.settings import listed
from koopdict.training.progress import Progress
from koopdict.training.solver import Solver

_LARGE = 1e8  # operations in one pass along the measurements


class SINDy(Discovery):
    """Finds sparse equations, and the parameters inside their terms.

    Args:
        dictionary: the candidate terms. By default it grows from monomials up to degree 3, or 2
            for many variables or few samples.
        variables: the names of the columns. By default a DataFrame's own, or x1, x2 and so on.
        inputs: the columns that drive the system and get no equation.
        targets: names for the columns of y, if those are not the states' derivatives.
        order: 2 where the equations are for second derivatives; or by state, as {"y": 2}. The
            velocity y_t is then a variable of the terms.
        hidden: names for states that were not measured.
        refine: whether to fit the solutions to the measurements. By default, where that helps.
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
        order: int | Mapping[str, int] = 1,
        hidden: Sequence[str] | None = None,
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
    ) -> None:
        self.dictionary, self.variables = dictionary, variables
        self.inputs, self.targets = inputs, targets
        self.order, self.hidden, self.refine = order, hidden, refine
        self.sparse, self.search, self.criterion = sparse, search, criterion
        self.derivative, self.solver, self.max_steps = derivative, solver, max_steps
        self.batch_size, self.validation_fraction, self.seed = batch_size, validation_fraction, seed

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
        series = as_series(x, listed(self.variables), gaps=True, needs_time=t is None and y is None)
        trajectories, names = series.trajectories, series.names
        if t is not None:
            series.times = as_times(t, trajectories, repeats=True)
        if y is not None:
            series.targets, labels = as_tables(y, "y", self.targets, gaps=True)
            check_rows(trajectories, series.targets)
            count, states = series.targets[0].shape[1], self._states(names)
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
        self._check_settings()
        model = self._blank_model(series)
        check_memory(sum(map(len, series.trajectories)), model.dictionary)
        if series.targets is not None:
            return self._pose(series, model, given_rows(model, series), "given", [])
        data = measurements(model, series)
        kinds = {name: likely_kind(u) for name, u in zip(model.inputs, data.inputs.T)}
        model = replace(model, interpolation=kinds)
        states = guess_states(model, data)
        lags = guess_delays(model, data, states) if model.learns_delays else {}
        grows = self.dictionary is None and series.time_name not in model.arguments
        clock = [series.time_name] if grows else []
        rows, method, note = estimated_rows(model, data, states, self.derivative, lags, clock)
        posed = self._pose(series, model, rows, method, [*data.notes, note], clock, lags)
        return replace(posed, measurements=data)

    def _blank_model(self, series: Series) -> Equations:
        """Name the states and the inputs, and build a copy of the dictionary on them."""
        hidden, samples = listed(self.hidden) or [], sum(map(len, series.trajectories))
        if hidden and self.dictionary is None:
            raise InputError(
                "Hidden states need terms for each equation, as in "
                'Terms({"y": ["h", "y"], "h": ["u", "h"]}).'
            )

        def unmeasured(columns: list[str]) -> list[str]:
            return [*(f"{name}_t" for name in self._second_order(columns)), *hidden]

        count = len(series.names + unmeasured(series.names))
        given = as_dictionary(copy.deepcopy(self.dictionary or _polynomials(count, samples)))
        columns = given.spell(series.names)
        variables = [*columns, *unmeasured(columns)]
        if len(set(variables)) < len(variables):
            raise InputError(f"The variables need different names: {', '.join(variables)}.")
        given, timed = as_terms(given, variables), series.times is not None or series.dt is not None
        clocks = given.spell([*columns, series.time_name])[-1], "t"
        clock = next((c for c in clocks if c in given.mentions() and c not in variables), None)
        dictionary = given.build([*variables, clock] if timed and clock else variables)
        kind = "ode" if series.target_names is None else "target"
        names = series.target_names or [*self._states(columns), *hidden]
        model = Equations(
            dictionary,
            np.zeros(0),
            names,
            kind,
            columns,
            clock or "",
            [],
            False,
            self._second_order(columns),
            hidden,
        )
        self._check_model(model, series)
        return model

    def _check_model(self, model: Equations, series: Series) -> None:
        delays = getattr(model.dictionary, "delays", {})
        for key, (signal, lag) in delays.items():
            if signal.value not in model.inputs or lag.value in model.dictionary.variables:
                raise InputError(
                    f"In {key}, {signal.value} must be one of the inputs, "
                    f"and {lag.value} a number or a parameter."
                )
        asked = model.second_order or model.hidden or delays or self.refine
        if asked and series.targets is not None:
            raise InputError(
                "order, hidden, delay and refine need states over time. Give t in place of y."
            )
        if asked and not isinstance(model.dictionary, Terms):
            raise InputError(
                "order, hidden, delay and refine need formulas: Terms, Monomials, or their sum."
            )
        if model.hidden and self.refine is False:
            raise InputError(
                "Only a fit to the measurements can find hidden states. Leave refine out."
            )

    def _judge(self, posed: Posed, finding: Finding) -> Finding:
        model, data, rows = finding.model, posed.measurements, finding.rows
        if data is None:
            verdict = of_targets(model, rows)
        elif isinstance(model.dictionary, Terms):
            from koopdict.equations.refinement import judge  # loads Numba

            return judge(finding, data)
        else:
            verdict = of_derivatives(model, rows, first_levels(data), data.spread)
        doubts = verdict.warnings(lambda: missing(model, rows))
        return replace(finding, verdict=verdict, warnings=tuple(doubts))

    def _improve(self, posed: Posed, plan: Plan, finding: Finding, progress: Progress) -> Finding:
        """Fit an ODE's solutions to the measurements, unless that has nothing to gain."""
        model, data, is_asked = finding.model, posed.measurements, self.refine or posed.model.hidden
        may_refine = is_asked or (self.refine is None and plan.refits)
        if data is None or not may_refine or progress.status == "interrupted":
            return super()._improve(posed, plan, finding, progress)
        # A pass costs states² × unknowns for each sample, and a fit makes about a hundred.
        work = len(data.times) * len(model.states) ** 2 * np.count_nonzero(model.coefficients)
        is_large = work > _LARGE and len(model.states) > 6
        if not is_asked and (is_large or (posed.derivative != "weak" and data.is_plain)):
            judged = self._judge(posed, finding)
            assert judged.verdict is not None
            if is_large and judged.verdict.word == "explains":
                return judged
            if judged.verdict.is_clean:  # then the derivatives are good enough to grow by
                judged = self._grow(posed, plan, judged, progress)
                finding = replace(judged, notes=finding.notes, warnings=())
            assert judged.verdict is not None
            is_final = judged.verdict.is_exact and not (plan.grows and wanting(judged))
            if is_final or progress.status == "interrupted":
                return judged
        from koopdict.equations.refinement import refine

        try:
            refined = refine(posed, plan, finding, progress)
        except KeyboardInterrupt:  # the regression's equations are the best so far
            progress.status, refined = "interrupted", None
        return refined or self._judge(posed, finding)

    def predict(self, x: Any, t: Any = None) -> Any:
        """Give the left-hand sides at x: (samples, equations).

        Terms with time or a delay in them need t, and so do states that were not measured.
        """
        series, model = self._series(x, t), self.model_
        if model.kind == "ode" and (
            model.states != model.measured or model.arguments != model.dictionary.variables
        ):
            data = measurements(model, series, as_given=True)
            is_whole = model.states == model.measured
            states = data.readings if is_whole else self._reconstruct(measurements(model, series))
            whole = model.evaluate(arguments(model, data, states))
            results = np.split(whole, data.origins[1:])
        else:
            clocks = series.times or itertools.repeat(None)
            results = [
                model.evaluate(
                    dict(zip(model.columns, np.asarray(table, dtype=float).T))
                    | {model.time_name: times}
                )
                for table, times in zip(series.trajectories, clocks)
            ]
        return results if is_many(x) else results[0]

    def score(self, x: Any, y: Any = None, t: Any = None) -> float:
        """Give the mean R² of the equations, on data as `fit` takes them."""
        series, model = self._series(x, t), self.model_
        if y is not None and (
            model.states != model.measured or model.arguments != model.dictionary.variables
        ):
            raise InputError("With order, hidden or delay, score takes the times t and no y.")
        if y is not None:
            series.targets = as_tables(y, "y", model.names, gaps=True)[0]
            check_rows(series.trajectories, series.targets)
            return float(model.r_squared(given_rows(model, series)).mean())
        data = measurements(model, series)
        states = guess_states(model, data)
        if model.hidden:
            states[:, -len(model.hidden) :] = self._reconstruct(data)[:, -len(model.hidden) :]
        return float(
            model.r_squared(estimated_rows(model, data, states, self.derivative)[0]).mean()
        )

    def reconstruct(self, x: Any, t: Any = None) -> Any:
        """Estimate all states from measurements x at times t: (samples, all states).

        The noise is removed and gaps are filled. Measured states come first, then velocities, then
        hidden states.
        """
        data = measurements(self._ode(), self._series(x, t))
        results = np.split(self._reconstruct(data), data.origins[1:])
        return results if is_many(x) else results[0]

    def _reconstruct(self, data: Measurements) -> np.ndarray:
        from koopdict.equations.reconstruction import reconstruct

        if not isinstance(self.model_.dictionary, Terms):
            raise InputError("reconstruct needs formulas: Terms, Monomials, or their sum.")
        if (states := reconstruct(self.model_, data)) is None:
            raise InputError(
                "The equations' solutions blow up on these data. Check the columns and their units."
            )
        return states

    def _ode(self) -> Equations:
        check_is_fitted(self)
        if self.model_.kind != "ode":
            raise InputError("This model fits measured targets, not derivatives. Use predict.")
        return self.model_

    def _series(self, x: Any, t: Any) -> Series:
        check_is_fitted(self)
        model = self.model_
        tables = as_tables(x, "x", model.columns, gaps=True)[0]
        if t is None:
            t = own_times(x, model.columns, dates=not model.uses(model.time_name))
        if t is None and model.uses(model.time_name):
            raise InputError(f"The terms depend on {model.time_name}. Give the times as t.")
        times = None if t is None else as_times(t, tables, repeats=True)
        return Series(trajectories=tables, names=model.columns, times=times)

    def simulate(self, x0: Any, t: Any, inputs: Callable[[float], Any] | Any = None) -> np.ndarray:
        """Integrate from the (all states,) start x0 at t[0]: (times, all states).

        `inputs` is a function of time, or a (times, inputs) array, interpolated as in the fit.
        """
        model, times = self._ode(), as_axis(t, "t", repeats=True)
        if inputs is not None and not callable(inputs):
            (inputs, *_), _ = as_tables(inputs, "inputs", model.inputs, gaps=True)
            check_rows([times], [inputs])
        start = as_tables(x0, "x0", model.states)[0][0]
        if start.size != len(model.states):
            raise InputError(f"The start needs one value for each of {', '.join(model.states)}.")
        return simulate_ode(model, start.astype(float).ravel(), times, inputs)


def _polynomials(variables: int, samples: int) -> Monomials:
    cubic = math.comb(variables + 3, 3)
    return Monomials(3 if cubic <= min(60, samples / 5) else 2)
