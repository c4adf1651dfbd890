"""A written law in two or three dimensions, where solutions would cost too much to fit.

Its left-hand sides, as the rows of a regression have them, stand for the readings. That is still a
problem of least squares, so the multistart and the profiles of any law serve.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np
import torch

from koopdict.data.records import Series
from koopdict.equations.integration.ode import ODE
from koopdict.equations.integration.signals import Inputs
from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.fit import Fit, Likelihood
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.rows import Regression
from koopdict.equations.verdict import Verdict
from koopdict.formulas.calculus import ZERO, derivative, total
from koopdict.formulas.syntax import NUMPY, Node

_LEAST_MISFIT = 1e-4  # of a left-hand side's size, which differences on a grid seldom beat


@dataclass(frozen=True, kw_only=True)
class Rates(Measurements):
    """The (rows, equations) left-hand sides. The rows of one window in time share their time."""

    regression: Regression
    variables: Mapping[str, np.ndarray]  # (points,)
    driven: list[str]  # the state whose rate each equation gives

    @classmethod
    def of_rows(cls, model: Equations, rows: Regression) -> Rates:
        variables = dict(zip(model.arguments, rows.points.numpy().T))
        clock = variables[model.time_name]
        times = np.linspace(clock.min(), clock.max(), len(rows.values))
        targets = rows.targets.numpy()
        if rows.mask is not None:
            targets = np.where(rows.mask.reshape(-1, 1).numpy(), targets, np.nan)
        times = times.repeat(len(targets) // len(times))
        series = Series(trajectories=[targets], names=model.names, times=[times])
        plain = Measurements.of(series, list(range(len(model.names))), [])
        inherited = {each.name: getattr(plain, each.name) for each in fields(plain)}
        return cls(**inherited, regression=rows, variables=variables, driven=model.driven)


@dataclass(frozen=True, kw_only=True)
class WeakLikelihood(Likelihood):
    """Each equation's rows have a noise of their own."""

    data: Rates

    @classmethod
    def of(cls, data: Rates) -> WeakLikelihood:
        return cls(data=data, inputs=Inputs(data.times, data.inputs, data.runs, {}))

    def fit(self, ode: ODE, values: Mapping[str, float], starts: np.ndarray | None) -> WeakFit:
        return WeakFit(self, ode, np.array([values[name] for name in ode.unknown], float))


@dataclass(frozen=True)
class WeakFit(Fit):
    """A point under that likelihood. It has no starts, and its channels are the equations."""

    likelihood: WeakLikelihood = field(kw_only=False)

    def _on_the_rows(self, by_state: Mapping[int, Node]) -> np.ndarray:
        """Take formulas for some states' rates to (rows, equations)."""
        data = self.likelihood.data
        known = {**self.constants, **data.variables}
        columns = np.empty((len(data.regression.points), len(data.driven)))
        for equation, name in enumerate(data.driven):
            formula = by_state.get(self.ode.states.index(name), ZERO)
            columns[:, equation] = formula.evaluate(known, NUMPY)
        return data.regression.integrate(torch.from_numpy(columns)).numpy()

    @cached_property
    def predictions(self) -> np.ndarray:
        return self._on_the_rows(dict(enumerate(map(total, self.ode.rates))))

    @cached_property
    def errors(self) -> np.ndarray:
        return np.where(self.likelihood.seen, self.unaided_residuals, 0)

    @property
    def unaided_residuals(self) -> np.ndarray:
        return self.data.readings - self.predictions

    @cached_property
    def _misfit(self) -> np.ndarray:
        """(equations,) root mean squares, of which less than the least earns nothing."""
        squares = np.square(self.errors).sum(0) / self.likelihood.seen.sum(0)
        return np.sqrt(squares + (_LEAST_MISFIT * self.data.spread) ** 2)

    @property
    def weights(self) -> np.ndarray:
        return 1 / self._misfit

    @property
    def deviance(self) -> float:
        deviance = float(2 * self.likelihood.seen.sum(0) @ np.log(self._misfit))
        return deviance if math.isfinite(deviance) else math.inf

    @property
    def full_deviance(self) -> float:
        return self.deviance

    @property
    def steps(self) -> int:
        return len(self.data.times)  # none are taken, but a budget must still run out

    def sensitivities(self) -> np.ndarray:
        columns = [
            {
                state: total(derivative(each, name) for each in summands)
                for state, summands in enumerate(self.ode.rates)
            }
            for name in self.ode.unknown
        ]
        for probe in self.ode.probes:
            name, rates = probe.constant, probe.rates
            columns.append({j: derivative(rates[j], name) for j in rates} if name else dict(rates))
        slopes = np.reshape(list(map(self._on_the_rows, columns)), (-1, *self.errors.shape))
        return np.nan_to_num(slopes, posinf=0, neginf=0) * self.likelihood.seen

    def _memory(self, errors: np.ndarray) -> float:
        """Give how many rows count as one. Windows overlap along every axis."""
        on_the_grid = errors.reshape(self.likelihood.data.regression.values.shape)
        axes = range(on_the_grid.ndim - 1)
        return math.prod(noise.correlation_length(on_the_grid, axis) for axis in axes)

    def linearised_for_choice(self) -> tuple[Linearised, float]:
        linear = self.linearised()
        return linear, self._memory(linear.remainder()[0])

    def dispersion(self, steps: np.ndarray, linear: Linearised) -> np.ndarray:
        return math.sqrt(self._memory(self.errors * self.weights)) * np.eye(len(steps))

    def freedom(self, n_determined: int) -> float:
        return max(self.likelihood.n_values - n_determined, 1)

    @property
    def states(self) -> np.ndarray:
        return np.zeros((len(self.data.times), 0))

    @property
    def variables(self) -> dict[str, np.ndarray]:
        return dict(self.likelihood.data.variables)

    @property
    def verdict(self) -> Verdict:
        """Rows cannot tell their noise from a misfit. Solutions give the verdict in the end."""
        data = self.data
        return Verdict(data.names, self._misfit, self._misfit, data.spread, len(data.times))

    def calibrated(self) -> Self:
        return self

    def is_like(self, other: Likelihood) -> bool:
        return True
