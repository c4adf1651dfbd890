"""A fitted ODE on other measurements: its states there, its score, and its comparison.

The equations stay as they are. Only what each record has of its own is fitted: its starts, its
constants per run, and the level of its noise. A population's new runs have its scatter and its
noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from koopdict.data.records import Series
from koopdict.dictionaries import Terms
from koopdict.equations.comparisons import compared
from koopdict.equations.diagnosis.scores import is_scored_on_readings
from koopdict.equations.likelihood import annealing
from koopdict.equations.likelihood.first_fits import (
    first_fit_of_a_law,
    first_fit_of_a_population,
    first_fit_of_terms,
)
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.force import ForceLikelihood
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.multistart import Multistart
from koopdict.equations.likelihood.polish import polished
from koopdict.equations.likelihood.reweighting import reweighted
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.measurements.guesses import arguments, guess_states
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.measurements.series_rows import estimated_rows, measurements
from koopdict.equations.measurements.sizes import natural_sizes
from koopdict.equations.model.equations import Equations
from koopdict.equations.plan import Settings
from koopdict.equations.posing import law
from koopdict.equations.regression.rows import Regression
from koopdict.errors import InputError
from koopdict.formulas.calculus import total
from koopdict.formulas.syntax import NUMPY
from koopdict.settings import NOISES

_REWEIGHTINGS = 8  # of a new run, whose weights follow its solution
_BLOW_UP = "The equations' solutions blow up on these data. Check the columns and their units."


@dataclass(frozen=True)
class Application:
    """A model with the settings of its fit, and a series in the model's columns."""

    model: Equations
    settings: Settings
    series: Series

    @cached_property
    def data(self) -> Measurements:
        # The columns that held known deviations need not be among these data.
        noise = self.settings.noise
        if not isinstance(noise, str):
            noise = {name: word for name, word in noise.items() if word in NOISES}
        if not self.model.is_written:
            return measurements(self.model, self.series, noise)
        return law.measured(self.model, self.series, "absolute" if self.model.scatter else noise)[0]

    def states(self) -> list[np.ndarray]:
        """Give each trajectory's (samples, all states), without the noise and the gaps."""
        return self.data.as_given(self._smoothed[:, : len(self.model.states)], self.series)

    def readings(self) -> list[np.ndarray]:
        """Give each trajectory's (samples, sensors): what the sensors would read without noise."""
        fit = self._solution
        values = fit.constants | fit.variables | dict(zip(fit.ode.states, self._smoothed.T))
        outputs = [total(summands).evaluate(values, NUMPY) for summands in fit.ode.outputs]
        columns = np.broadcast_arrays(self.data.times, *outputs)[1:]
        return self.data.as_given(np.column_stack(columns), self.series)

    def sides(self) -> list[np.ndarray]:
        """Give each trajectory's (samples, equations) right-hand sides."""
        model = self.model
        if model.is_written:
            fit = self._solution
            variables = fit.variables | dict(zip(fit.ode.states, self._smoothed.T))
            return self.data.as_given(model.evaluate(variables), self.series)
        data = measurements(model, self.series, as_given=True)
        states = data.readings if model.states == model.measured else self._smoothed
        return data.as_given(model.evaluate(arguments(model, data, states)), self.series)

    @np.errstate(all="ignore")
    def score(self) -> float:
        """Give the mean R², as the summary has it."""
        if not is_scored_on_readings(self.model):
            return float(self.model.r_squared(self.rows).mean())
        fit = self._path if self.model.force else self._solution
        return float(fit.explained(fit.likelihood.seen).mean())

    @cached_property
    def rows(self) -> Regression:
        """The regression on these data's derivatives."""
        model, states = self.model, guess_states(self.model, self.data)
        if model.hidden:
            states[:, -len(model.hidden) :] = self._smoothed[:, -len(model.hidden) :]
        return estimated_rows(model, self.data, states, self.settings.derivative)[0]

    @np.errstate(all="ignore")
    def for_the_report(self) -> dict[str, Any]:
        """Give the estimator's attributes from which the report draws the model on these data."""
        model = self.model
        if is_scored_on_readings(model):
            return {"comparison_": compared(model, self._path if model.force else self._solution)}
        fit = None
        if isinstance(model.dictionary, Terms):
            annealed = list(annealing.anneal(first_fit_of_terms(model, self.data)))
            fit = annealing.least_aided(annealed) if annealed else None
        return {"comparison_": compared(model, fit), "rows_": self.rows}

    @cached_property
    def _smoothed(self) -> np.ndarray:
        return self._solution.smoothed()

    @cached_property
    @np.errstate(all="ignore")
    def _solution(self) -> SolutionFit:
        if not isinstance(self.model.dictionary, Terms):
            raise InputError("reconstruct needs formulas: Terms, Monomials, or their sum.")
        return self._solution_of_a_law() if self.model.is_written else self._solution_of_terms()

    def _solution_of_terms(self) -> SolutionFit:
        fit = first_fit_of_terms(self.model, self.data)
        for _ in range(2):  # the second annealing knows the noise and the outliers
            annealed = annealing.likeliest(annealing.anneal(fit))
            if annealed is None:
                raise InputError(_BLOW_UP)
            fit = reweighted(annealed)
        return fit

    def _solution_of_a_law(self) -> SolutionFit:
        model = replace(self.model, scatter={}, log_normal=[])  # at first, each run is the median
        fitted_sizes = {name: abs(value) or 1 for name, value in model.constants.items()}
        first = first_fit_of_a_law(model, self.data, natural_sizes(model, self.data) | fitted_sizes)
        fit = first.likelihood.fit(replace(first.ode, unknown={}), {}, first.starts)
        multistart = Multistart()
        gains = [0.0, 0.1] if fit.likelihood.can_anneal else [0.0]
        multistart.explore([replace(fit, geometric=frozenset(model.per_run))], gains)
        if not multistart.optima:
            raise InputError(_BLOW_UP)
        best = multistart.optima[0]
        best = self._as_individuals(best) if self.model.scatter else polished(best, model)
        assert isinstance(best, SolutionFit)
        return best

    def _as_individuals(self, median: Fit) -> Fit:
        """Let each run deviate, under the population's noise at that run's own signal."""
        fit = first_fit_of_a_population(self.model, median)
        absolute, relative = np.transpose([self.model.noise_variances[x] for x in self.data.names])
        variances = absolute + relative * fit.predictions**2
        for _ in range(_REWEIGHTINGS):
            # Half a step, since a run that follows a high reading would then discount it.
            variances = np.sqrt(variances * (absolute + relative * fit.predictions**2))
            fit = maximise(fit.under(variances=variances, noise_factors=np.ones(len(absolute))))
        return fit

    @cached_property
    def _path(self) -> Fit:
        """The filter under the model's random force, with the sensors' noise fitted."""
        model, data = self.model, self.data.with_kicks()
        assert model.force is not None
        sizes = natural_sizes(model, data) if model.is_written else {}
        ode = replace(
            model.ode,
            known=model.ode.known | model.force.numbers,
            unknown={},
            covariance=model.by_states(model.covariance),
        )
        fit = maximise(ForceLikelihood.of(model, data, sizes).fit(ode, {}))
        if fit.deviance == np.inf:
            raise InputError(_BLOW_UP)
        return fit.calibrated()
