"""The estimator of Koopman operators."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted
from torch import Tensor, nn

from koopdict.data.containers import as_series, as_tables, check_rows, is_many, looks_like_a_clock
from koopdict.data.records import Series, check_dt
from koopdict.dictionaries import Dictionary, Gaussians, as_dictionary
from koopdict.dictionaries.base import check_size
from koopdict.errors import InputError
from koopdict.koopman import states
from koopdict.koopman.evidence import Subsample, assess, spectrum_warnings
from koopdict.koopman.features import Features
from koopdict.koopman.forecast import Forecast
from koopdict.koopman.lags import chapman_kolmogorov, implied_timescales
from koopdict.koopman.objective import Vamp
from koopdict.koopman.pairs import Pairs
from koopdict.koopman.spectrum import Spectrum, timescales
from koopdict.numerics.shards import held_out_blocks
from koopdict.training.estimator import Estimator, parameter_notes
from koopdict.training.objective import Problem
from koopdict.training.progress import Progress
from koopdict.training.solver import Solver

_START_SAMPLES = 5000
_DETERMINISTIC = 0.1  # the share of the variance that a forecast misses
_CLEARLY_BETTER = 0.7  # a ratio of such shares that sampling error does not reach
_KEPT_THE_START = (
    "The data are nearly deterministic, and the untrained dictionary forecasts them clearly "
    "better, so it was kept."
)


@dataclass(frozen=True)
class _Problem(Problem):
    objective: Vamp
    dt: float
    untrained: Features


class EDMD(Estimator):
    """Learns a Koopman operator together with its dictionary.

    K = C_xx⁺ C_xy (Williams, Kevrekidis and Rowley, 2015), at the w that maximises VAMP-2.

    Args:
        dictionary: any nn.Module from (samples, variables) to (samples, functions). The constant
            function is added. By default, Gaussians(25).
        lag: in samples.
        dt: the time between samples, which gives timescales their unit.
        stride: use every so many pairs.
        reversible: whether to count each pair backwards too, for data at equilibrium.
        n_states: how many metastable states to find. By default, as the spectral gap says.
        n_components: how many eigenfunctions `transform` gives. By default, all.
        solver: a name, or a `Solver`.
        max_steps: by default, the solver's own limit. 0 leaves the dictionary at its start.
        batch_size: None means all the data.
        validation_fraction: the share held out to pick the dictionary and to stop early.
        seed: for starting values and batches.
    """

    model_: Spectrum
    _model_classes = Spectrum, Forecast, Features

    def __init__(
        self,
        dictionary: nn.Module | None = None,
        lag: int = 1,
        *,
        dt: float | None = None,
        stride: int = 1,
        reversible: bool = False,
        n_states: int | None = None,
        n_components: int | None = None,
        solver: str | Solver = "varpro",
        max_steps: int | None = None,
        batch_size: int | None = None,
        validation_fraction: float = 0.2,
        seed: int = 0,
    ) -> None:
        self.dictionary, self.lag, self.dt, self.stride = dictionary, lag, dt, stride
        self.reversible, self.n_states, self.n_components = reversible, n_states, n_components
        self.solver, self.max_steps, self.batch_size = solver, max_steps, batch_size
        self.validation_fraction, self.seed = validation_fraction, seed

    def fit(self, x: Any, y: Any = None) -> Self:
        """Fit to a (samples, variables) trajectory, a list of them, or pairs x and y."""
        return self.fit_record(self.record(x, y))

    def record(self, x: Any, y: Any = None) -> Series:
        """Give the data of `fit` as a record."""
        return _series(x, y, None)

    def pose(self, series: Series) -> _Problem:
        self._check_settings()
        rng, dt = np.random.default_rng(self.seed), _time_step(series, self.dt)
        pairs = Pairs.of(series, self.lag, self.stride)
        features = self._start(series, pairs, rng)
        ridge = _ridge(features.dictionary, len(pairs)) if self._steps else 0.0
        objective = Vamp(
            features, pairs.sample(_START_SAMPLES), self._solver, ridge, self.reversible
        )
        share = self.validation_fraction if ridge else 0
        return _Problem(series, objective, pairs, share, rng, dt, copy.deepcopy(features))

    def _solve(self, problem: _Problem, progress: Progress) -> dict[str, Any]:
        pairs, rng = problem.rows, problem.rng
        model, blocks, weighted = self._estimate(problem)
        kept_the_start = model.features is problem.untrained
        scores = self._scores(model, blocks, Progress() if kept_the_start else progress)
        subsample = Subsample.of(model, pairs)
        eigenpairs = assess(model, weighted, pairs, subsample, self.lag * problem.dt, rng)
        states.find_states(model, eigenpairs, subsample, self.n_states, rng)
        self.model_, self.initial_dictionary_ = model, problem.untrained.dictionary
        dictionary = model.features.dictionary
        return {
            "eigenvalues": [each["eigenvalue"] for each in eigenpairs],
            "timescales": [each["timescale"] for each in eigenpairs[1:]],
            "doubtful": [each["doubtful"] for each in eigenpairs],
            "eigenpairs": eigenpairs,
            "states": states.describe_states(model, subsample) if model.memberships.size else [],
            **scores,
            "lag": self.lag,
            "dt": problem.dt,
            "n_pairs": len(pairs),
            "n_features": pairs.variables,
            "variables": dictionary.variables,
            "dictionary": {"functions": dictionary.names(), **dictionary.describe()},
            "notes": [_KEPT_THE_START] * kept_the_start + parameter_notes(dictionary),
            "warnings": _clock_warnings(problem.record)
            + spectrum_warnings(model, eigenpairs, pairs, subsample),
        }

    def _estimate(self, problem: _Problem) -> tuple[Spectrum, Tensor, Tensor]:
        """As `Spectrum.estimate`, for the trained features unless the start is clearly better.

        With little noise, VAMP-2 rewards any sharp functions, and smooth ones are more accurate.
        """
        trained, ridge, pairs = problem.objective.features, problem.objective.ridge, problem.rows
        settings = self.reversible, self._solver.l1
        solved = Spectrum.estimate(trained, pairs, ridge, *settings)
        localised = ridge and any(trained.dictionary.bounded())
        if localised and (error := solved[0].forecast_error(pairs)) < _DETERMINISTIC:
            with contextlib.suppress(InputError):  # the start may lie off the data
                start = Spectrum.estimate(problem.untrained, pairs, 0.0, *settings)
                return start if start[0].forecast_error(pairs) < _CLEARLY_BETTER * error else solved
        return solved

    def _scores(self, model: Spectrum, blocks: Tensor, progress: Progress) -> dict[str, Any]:
        """Give VAMP-E on all (blocks, 3, N, N) moments, and on those held out."""
        held_out = None if progress.best_state is None else progress.best_score
        if self.validation_fraction and held_out is None:
            held = held_out_blocks(len(blocks), self.validation_fraction)
            held_out = model.score(blocks[held].sum(0), blocks[~held].sum(0))
        training = model.score(blocks.sum(0))
        best = training if held_out is None else held_out
        return {"score": best, "training_score": training, "held_out_score": held_out}

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.n_states == 1:
            raise InputError("n_states must be 2 or more, 0 for none, or None to count them.")

    def _start(self, series: Series, pairs: Pairs, rng: np.random.Generator) -> Features:
        """Place a copy of the dictionary on the data."""
        given = Gaussians() if self.dictionary is None else copy.deepcopy(self.dictionary)
        dictionary = as_dictionary(given)
        dictionary.build(dictionary.spell(series.names), series.angles)
        size = len(dictionary.names())
        check_size(size, "The number of functions in the dictionary")
        if len(pairs) < max(2 * size, pairs.variables + 2, 4):
            raise InputError(
                f"{len(pairs)} pairs of samples in {pairs.variables} dimensions are too few for "
                f"{size} functions. Give more samples (as rows), or use a smaller dictionary."
            )
        sample = pairs.split(self.validation_fraction)[0].sample(_START_SAMPLES)
        dictionary.start(sample, rng)
        dictionary.check_finite(sample)
        features = Features(dictionary)
        features.start(sample)
        return features

    @property
    def eigenvalues_(self) -> np.ndarray:
        """(r,), by falling modulus; complex if any is."""
        return self.model_.eigenvalues

    @property
    def timescales_(self) -> np.ndarray:
        """(r − 1,) of the eigenvalues after the first; NaN where there is none."""
        return timescales(self.eigenvalues_[1:], self.summary_["lag"] * self.summary_["dt"])

    @property
    def modes_(self) -> np.ndarray:
        """(r, variables): x ≈ eigenfunctions · modes. Angles enter as cosines, then sines."""
        return self.model_.modes

    @property
    def dictionary_(self) -> nn.Module:
        """The trained dictionary."""
        return self.model_.features.dictionary

    def transform(self, x: Any) -> Any:
        """Give the eigenfunctions at x: (samples, r), complex if any of them is."""
        check_is_fitted(self)
        right = self.model_.right[:, : self.n_components]
        right = right if right.imag.any() else right.real
        return self._map(lambda table: self.model_.evaluate(table, right), x)

    def fit_transform(self, x: Any, y: Any = None) -> Any:
        """Fit, and give the eigenfunctions at x."""
        return self.fit(x, y).transform(x)

    def predict(self, x: Any, steps: int = 1) -> Any:
        """Give the expected state `steps` lags after x: (samples, variables)."""
        if not isinstance(steps, Integral) or steps < 1:
            raise InputError(f"steps counts lags: give a whole number ≥ 1, not {steps!r}.")
        return self._map(lambda table: self.model_.predict(table, steps), x)

    def memberships(self, x: Any) -> Any:
        """Give the degree to which x belongs to each metastable state: (samples, states)."""
        return self._map(lambda table: states.memberships(self.model_, table), x)

    def score(self, x: Any, y: Any = None) -> float:
        """Give the model's VAMP-E score on other trajectories or pairs; higher is better."""
        pairs = Pairs.of(_series(x, y, self._variables), self.summary_["lag"], self.stride)
        return self.model_.score(self.model_.moments(pairs).sum(0))

    def implied_timescales(self, x: Any, lags: Sequence[int] | None = None) -> dict[str, Any]:
        """Give the slowest `timescales` and their `intervals` at a range of `lags`."""
        series, summary = _series(x, None, self._variables), self.summary_
        return implied_timescales(self.model_, series, summary["lag"], summary["dt"], lags)

    def chapman_kolmogorov(self, x: Any) -> dict[str, Any]:
        """Give the `predicted` and `measured` decay of the slowest trusted eigenfunctions."""
        series, doubtful = _series(x, None, self._variables), self.summary_["doubtful"]
        trusted = [j for j in self.model_.processes if not doubtful[j]]
        return chapman_kolmogorov(self.model_, series, self.summary_["lag"], trusted)

    @property
    def _variables(self) -> list[str]:
        check_is_fitted(self)
        return self.model_.features.dictionary.variables

    def _map(self, function: Callable[[np.ndarray], np.ndarray], x: Any) -> Any:
        results = [function(table) for table in as_tables(x, "x", self._variables)[0]]
        return results if is_many(x) else results[0]


def _ridge(dictionary: Dictionary, pairs: int) -> float:
    """Give the ridge, in samples, that keeps training from chasing single ones."""
    if not dictionary.learned():
        return 0.0  # plain least squares
    # Localised functions are the ones that can shrink onto a few samples.
    return min(1.0, pairs / 2400) * (1 if any(dictionary.bounded()) else 0.01)


def _series(x: Any, y: Any, expected: list[str] | None) -> Series:
    series = as_series(x, expected)
    if y is not None:
        series.targets, series.times = as_tables(y, "y", series.names)[0], None
        check_rows(series.trajectories, series.targets)
    return series


def _clock_warnings(series: Series) -> list[str]:
    columns = zip(series.names, series.trajectories[0].T) if series.targets is None else []
    return [
        f"{name} rises in even steps, like a clock or a counter, and so fakes slow processes. "
        "Leave it out (data.columns), or name it as the time (data.time)."
        for name, column in columns
        if looks_like_a_clock(column)
    ]


def _time_step(series: Series, given: float | None) -> float:
    """Settle the time between samples, which a lag in samples needs to be even."""
    dt = series.dt if given is None else given
    if series.times is not None:
        steps = np.concatenate([np.diff(times) for times in series.times])
        # Times printed to few digits, or calendar months, are even enough.
        if np.abs(steps / np.median(steps) - 1).max() > 0.25:
            raise InputError(
                f"The time steps range from {steps.min():.4g} to {steps.max():.4g}, but a lag "
                "needs even ones. Resample the data, or split the trajectory at its gaps."
            )
        dt = steps.mean() if dt is None else dt
    check_dt(dt)
    return float(dt or 1)
