"""The estimator of Koopman operators."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags, TransformerTags
from sklearn.utils.validation import check_is_fitted
from torch import nn

from koopdict.data.containers import as_series, as_tables, check_rows, is_many, time_index
from koopdict.data.records import Series
from koopdict.dictionaries import Dictionary, Gaussians, Projected, as_dictionary
from koopdict.errors import InputError
from koopdict.koopman.forecasts.export import Eigenfunctions
from koopdict.koopman.learning.eigenvalues import timescales
from koopdict.koopman.learning.features import Features, is_partition
from koopdict.koopman.learning.indicators import Indicators
from koopdict.koopman.learning.objective import Information, Vamp
from koopdict.koopman.output import LabelledOutput
from koopdict.koopman.reduction.encoder import Encoder
from koopdict.koopman.reduction.sizing import RIDGE, judged
from koopdict.koopman.reduction.start import START_SAMPLES, Start, start
from koopdict.koopman.samples import checks
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum import states
from koopdict.koopman.spectrum.description import describe, held_out_score
from koopdict.koopman.spectrum.forecast import Forecast
from koopdict.koopman.spectrum.lags import chapman_kolmogorov, implied_timescales, tested
from koopdict.koopman.spectrum.model import Solution, Spectrum
from koopdict.koopman.spectrum.solution import solution_notes, solve
from koopdict.koopman.spectrum.traces import Traces
from koopdict.storage.model_file import FORMAT_VERSION
from koopdict.training.estimator import Estimator, parameter_notes
from koopdict.training.objective import Problem
from koopdict.training.progress import Progress
from koopdict.training.solver import Solver


@dataclass(frozen=True)
class _Problem(Problem):
    objective: Vamp
    dt: float
    start: Start  # with a copy of the features that stays untrained

    def settled(self, arguments: dict[str, Any]) -> dict[str, Any]:
        given, dictionary = arguments["dictionary"], self.objective.dictionary
        if self.start.reduction:
            return arguments | {"shapes": [tuple(p.shape) for p in dictionary.parameters()]}
        if isinstance(given, Gaussians) and given.n is None:
            return arguments | {"dictionary": copy.deepcopy(given).set_params(n=given.size)}
        return arguments

    def signature(self) -> np.ndarray:
        # Encoded data differ in their rounding from one machine to the next.
        if self.start.reduction is None:
            return super().signature()
        inputs = Pairs.of(self.record, 1)
        return inputs.take(inputs.spread(50))


class EDMD(LabelledOutput, Estimator):
    """Learns a Koopman operator together with its dictionary.

    K = C_xx⁺ C_xy (Williams, Kevrekidis and Rowley, 2015), at the w that maximises VAMP-2.

    Args:
        dictionary: any nn.Module from (samples, variables) to (samples, functions). The constant
            function is added. By default, 25 Gaussians; with a projection, as many as
            cross-validation asks for, and the slow coordinates.
        lag: in samples; or "auto", which chooses it and removes the bias of sensor noise.
        dt: the time between samples, which gives timescales their unit.
        stride: use every so many pairs.
        projection: how many learned directions of the inputs the dictionary sees. None shows it
            the inputs themselves; "auto" projects over four inputs for Gaussians.
        delays: how many earlier samples join the state, or "auto".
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
    _model_classes = Spectrum, Forecast, Features, Encoder, Indicators
    _version = FORMAT_VERSION  # whose choices of sizes `pose` repeats

    def __init__(
        self,
        dictionary: nn.Module | None = None,
        lag: int | str = 1,
        *,
        dt: float | None = None,
        stride: int = 1,
        projection: int | str | None = "auto",
        delays: int | str = 0,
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
        self.projection, self.delays = projection, delays
        self.reversible, self.n_states, self.n_components = reversible, n_states, n_components
        self.solver, self.max_steps, self.batch_size = solver, max_steps, batch_size
        self.validation_fraction, self.seed = validation_fraction, seed

    def fit(self, x: Any, y: Any = None, weights: Any = None) -> Self:
        """Fit to a (samples, variables) trajectory, a list of them, or pairs x and y.

        `weights` has one for each frame of a biased run, and reweights the populations.
        """
        return self.fit_record(self.record(x, y, weights))

    def record(self, x: Any, y: Any = None, weights: Any = None) -> Series:
        """Give the data of `fit` as a record."""
        series = _series(x, y, None)
        series.weights = None if weights is None else checks.as_weights(weights, series)
        is_indexed = time_index(x[0] if isinstance(x, list | tuple) else x) is not None
        if is_indexed and y is None and series.times is None and self.dt is None:
            series.warnings.append(
                "The index is not taken as the time, so timescales and frequencies count samples. "
                "Set dt, or make it a column called t."
            )
        return series

    def pose(self, series: Series) -> _Problem:
        self._check_settings()
        series = checks.mark_gaps(checks.split_at_gaps(series))
        rng, dt = np.random.default_rng(self.seed), checks.time_step(series, self.dt)
        begun = start(self, series, rng, self._version)
        features, rows = copy.deepcopy(begun.features), begun.training
        ridge = _ridge(features.dictionary, len(begun.pairs)) if self._steps else 0.0
        arguments = features, rows.sample(START_SAMPLES), self._solver, ridge, self.reversible
        reduction = begun.reduction
        objective = (
            Information(judged(reduction.rank), *arguments) if reduction else Vamp(*arguments)
        )
        share = self.validation_fraction if ridge else 0
        return _Problem(series, objective, rows, share, rng, dt, begun)

    def resuming(self, state: Mapping[str, Any]) -> Self:
        if (version := state.get("_extra_state", {}).get("version", 1)) == self._version:
            return self
        earlier = copy.copy(self)
        earlier._version = version
        if version == 1 and self.projection == "auto" and not self.delays:
            earlier.projection = None  # it knew no projection
        return earlier

    def _solve(self, problem: _Problem, progress: Progress) -> dict[str, Any]:
        solution, begun, plateau = solve(problem.objective, problem.start, self.lag == "auto")
        model, record = solution.model, problem.record
        summary = describe(solution, begun, plateau, problem.dt, self.n_states, problem.rng)
        self.model_, self.initial_dictionary_ = model, begun.features.dictionary
        dictionary, (gaps, many_gaps) = model.features.dictionary, checks.gap_remarks(record)
        notes = gaps + begun.notes + solution_notes(solution, self.lag == "auto")
        return summary | {
            **self._scores(solution, begun, progress),
            "lag": begun.lag,
            "dt": problem.dt,
            "time_unit": record.time_unit if self.dt is None else None,
            "delays": begun.delays,
            "projection": _directions(dictionary) if model.encoder else None,
            "n_pairs": len(begun.pairs),
            "n_features": len(begun.variables),
            "variables": begun.variables,
            "dictionary": {"functions": dictionary.names(), **dictionary.describe()},
            "notes": notes + summary["notes"] + parameter_notes(dictionary),
            "warnings": many_gaps + checks.record_warnings(record) + summary["warnings"],
        }

    def _scores(self, solution: Solution, begun: Start, progress: Progress) -> dict[str, Any]:
        """Give VAMP-E on all the pairs, and on those held out."""
        model = solution.model
        training, held_out = model.score(solution.blocks.sum(0)), None
        is_changed = solution.kept_the_start or model.features.indicators or model.gap
        if progress.best_state is not None and not (is_changed or model.encoder):
            held_out = progress.best_score
        elif self.validation_fraction:
            held_out = held_out_score(solution, begun, self.validation_fraction)
        best = training if held_out is None else held_out
        return {"score": best, "training_score": training, "held_out_score": held_out}

    def __sklearn_tags__(self) -> Tags:
        may_be_complex = TransformerTags(preserves_dtype=[])
        tags = replace(super().__sklearn_tags__(), transformer_tags=may_be_complex)
        tags.input_tags.allow_nan = True
        return tags

    @property
    def lag_(self) -> int:
        """The lag in samples, as given or chosen."""
        return self.summary_["lag"]

    @property
    def eigenvalues_(self) -> np.ndarray:
        """(r,), by falling modulus; complex if any is."""
        return self.model_.eigenvalues

    @property
    def timescales_(self) -> np.ndarray:
        """(r − 1,) of the eigenvalues after the first; NaN where there is none."""
        return timescales(self.eigenvalues_[1:], self.summary_["lag"] * self.summary_["dt"])

    @property
    def frequencies_(self) -> np.ndarray:
        """(r,) angular frequencies of the eigenvalues, ≥ 0, in radians per unit of `dt`."""
        return np.abs(np.angle(self.eigenvalues_)) / (self.summary_["lag"] * self.summary_["dt"])

    @property
    def modes_(self) -> np.ndarray:
        """(r, variables): x ≈ eigenfunctions · modes. Angles enter as cosines, then sines."""
        return self.model_.modes[:, self.model_.present]

    @property
    def dictionary_(self) -> nn.Module:
        """The trained dictionary, behind its projection if it has one."""
        encoder, dictionary = self.model_.encoder, self.model_.features.dictionary
        if encoder is None:
            return dictionary
        return as_dictionary(nn.Sequential(encoder, dictionary)).build([""] * len(encoder.angles))

    def transform(self, x: Any) -> Any:
        """Give the eigenfunctions at x: (samples, r), complex if any of them is."""
        check_is_fitted(self)
        model = self.model_
        right = model.right[:, : self.n_components]
        right = right if right.imag.any() else right.real
        values = self._map(lambda rows: model.evaluate(model.encode(rows), right), x)
        return list(map(self._labelled, values, x)) if is_many(x) else self._labelled(values, x)

    def fit_transform(self, x: Any, y: Any = None, weights: Any = None) -> Any:
        """Fit, and give the eigenfunctions at x."""
        return self.fit(x, y, weights).transform(x)

    def predict(self, x: Any, steps: int = 1) -> Any:
        """Give the expected state `steps` lags after x: (samples, variables)."""
        if not isinstance(steps, Integral) or steps < 1:
            raise InputError(f"steps counts lags: give a whole number ≥ 1, not {steps!r}.")
        return self._map(lambda rows: self.model_.predict(rows, steps), x)

    def memberships(self, x: Any) -> Any:
        """Give the degree to which x belongs to each metastable state: (samples, states)."""
        return self._map(lambda rows: states.memberships(self.model_, self.model_.encode(rows)), x)

    def score(self, x: Any, y: Any = None) -> float:
        """Give the model's VAMP-E score on other trajectories or pairs; higher is better."""
        pairs = Pairs.of(self._states(x, y), self.summary_["lag"], self.stride)
        return self.model_.score(self.model_.moments(pairs))

    def to_torch(self) -> nn.Module:
        """Give `transform` as a module that can be traced; a complex pair as its two parts."""
        check_is_fitted(self)
        return Eigenfunctions(self.model_, self.n_components)

    def implied_timescales(self, x: Any, lags: Sequence[int] | None = None) -> dict[str, Any]:
        """Give the slowest `timescales` and their `intervals` at a range of `lags`."""
        series, lag = self._states(x), self.summary_["lag"]
        traces = Traces.of(self.model_, series, max([lag, *(() if lags is None else lags)]))
        return implied_timescales(traces, lag, self.summary_["dt"], lags)

    def chapman_kolmogorov(self, x: Any) -> dict[str, Any]:
        """Give the `predicted` and `measured` decay of the slowest trusted eigenfunctions."""
        series, lag = self._states(x), self.summary_["lag"]
        chosen = tested(self.model_, self.summary_["eigenpairs"])
        return chapman_kolmogorov(Traces.of(self.model_, series, lag, chosen), lag, chosen)

    @property
    def _variables(self) -> list[str]:
        check_is_fitted(self)
        return self.summary_["variables"]

    def _states(self, x: Any, y: Any = None) -> Series:
        return self.model_.states_of(_series(x, y, self._variables))

    def _map(self, function: Callable[[np.ndarray], np.ndarray], x: Any) -> Any:
        tables = as_tables(x, "x", self._variables, gaps=True)[0]
        results = [self.model_.along(table, function) for table in tables]
        return results if is_many(x) else results[0]


def _directions(dictionary: Dictionary) -> int:
    return dictionary.directions if isinstance(dictionary, Projected) else len(dictionary.variables)


def _ridge(dictionary: Dictionary, pairs: int) -> float:
    """Give the ridge, in samples, that keeps training from chasing single ones."""
    if not dictionary.learned():
        return 0.0  # plain least squares
    if is_partition(dictionary):
        return RIDGE
    # Localised functions are the ones that can shrink onto a few samples.
    return min(1.0, pairs / 2400) * (1 if any(dictionary.bounded()) else 0.01)


def _series(x: Any, y: Any, expected: list[str] | None) -> Series:
    series = as_series(x, expected, gaps=True)
    if y is not None:
        series.targets, series.times = as_tables(y, "y", series.names, gaps=True)[0], None
        check_rows(series.trajectories, series.targets)
    return series
