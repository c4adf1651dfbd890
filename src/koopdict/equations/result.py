"""What any fit found, and its one summary."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from koopdict.data.records import distinct_ids
from koopdict.equations.fields.stretches import Advanced
from koopdict.equations.functions.curves import Curve
from koopdict.equations.likelihood import drift
from koopdict.equations.likelihood.curvature import Curvature
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.profiles import Profile
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.measurements.measurements import Measurements
from koopdict.equations.model.equations import Equations
from koopdict.equations.plan import Kind
from koopdict.equations.regression.rows import Regression
from koopdict.equations.search.estimates import Estimate
from koopdict.equations.search.table import Table
from koopdict.equations.verdict import Check, Verdict

Interval = Sequence[float]  # the lowest and the highest value; infinite where open


@dataclass(frozen=True)
class Stop:
    """How an optimiser ended."""

    solver: str  # "multistart" or "search"
    status: str  # "converged", "step limit" or "interrupted"
    steps: int  # starts, or sets of terms that were fitted
    is_doubtful: bool = False  # whether it may well have missed a better answer

    @classmethod
    def of_a_search(cls, n_fits: int, is_spent: bool) -> Stop:
        return cls("search", "step limit" if is_spent else "converged", n_fits, is_spent)


@dataclass(frozen=True)
class Rival:
    """Other equations that the measurements support about as well."""

    model: Equations
    estimate: Estimate
    distance: float  # from the answer, relative, where it is largest
    matters: bool  # whether it is another law to the user


@dataclass(frozen=True)
class Evidence:
    """Whether the data single equations out. Differences are relative, in a box around the data."""

    ranges: dict[str, list[float]]  # of the states and inputs, over which they were tested
    uncertainty: float = math.nan  # how far the numbers' errors move the right-hand sides
    left_out: float = math.nan  # the misfit on rows that were not fitted, over the usual one
    next_start: dict[str, float] | None = None  # for a run that would tell a rival apart


@dataclass(frozen=True)
class Numbers:
    """How well the data fix each number. Coefficients go by the names of `Equations.places`."""

    errors: Mapping[str, float] = field(default_factory=dict)  # standard errors
    intervals: Mapping[str, Interval] = field(default_factory=dict)  # of the named ones, at 95%
    runs: Sequence[Mapping[str, float]] = ()  # each run's own constants, and its first states
    run_intervals: Sequence[Mapping[str, Interval]] = ()  # of those constants
    profiles: Mapping[int, Profile] = field(default_factory=dict)  # by place in the fit's point


@dataclass(frozen=True)
class Scores:
    """Of the measurements where a model predicts those, and else of the left-hand sides."""

    r_squared: Mapping[str, float] = field(default_factory=dict)
    squares: float = math.nan  # the residuals' sum of them
    held_out: float | None = None  # the mean R² on data that the numbers were not fitted to


@dataclass(frozen=True)
class Result:
    """Equations, with all that is known of them. The stages fill it in."""

    kind: Kind
    model: Equations
    estimate: Estimate  # the same, as the search knows it
    table: Table  # the library on the rows of a regression
    weights: Sequence[float] = ()  # of each equation's squared residuals, if that gave the answer
    data: Measurements | None = None  # of an ODE, with the outliers that were set aside
    verdict: Verdict | None = None
    fit: Fit | None = None  # along the measurements, if a solution was computed
    curvature: Curvature | None = None  # only if the numbers were fitted by that solution
    stretches: Sequence[Advanced] = ()  # of a field: solutions beside the measurements
    numbers: Numbers = field(default_factory=Numbers)
    curves: Mapping[str, Curve] = field(default_factory=dict)  # by unknown function
    scores: Scores = field(default_factory=Scores)
    rivals: Sequence[Rival] = ()
    evidence: Evidence | None = None
    stops: Sequence[Stop] = ()  # the last gave the answer
    checks: Sequence[Check] = ()

    @property
    def rows(self) -> Regression:
        return self.table.rows.of_variables(len(self.model.arguments))

    @property
    def judged(self) -> Verdict:
        """The verdict, once there is one."""
        assert self.verdict is not None
        return self.verdict

    @property
    def parameters(self) -> dict[str, float]:
        """The named numbers that the equations use."""
        every = self.model.parameters.items()
        used = {name: value for name, value in every if name in self.numbers.errors}
        return {name: x for name, x in used.items() if not self.model.law.function_of(name)}

    def summary(self, is_doubted: bool) -> dict[str, Any]:
        """Give this part of result.json. What a check has doubted is not singled out."""
        model, numbers, scores = self.model, self.numbers, self.scores
        terms, parameters = model.dictionary.names(), self.parameters
        coefficients = {name: model.coefficients[place] for name, place in model.places.items()}
        names = dict.fromkeys([*model.parameters, *model.law.undefined])
        used = {*parameters, *model.constants, *model.columns, *model.arguments, model.time_name}
        score = np.mean(list(scores.r_squared.values()))
        return {
            "method": str(self.kind),
            "equations": model.strings(),
            "terms": [terms[j] for j in model.kept],
            "parameters": parameters,
            "unused_parameters": [name for name in names if name not in used],
            "coefficients": model.by_term(coefficients),
            "standard_errors": {
                "parameters": {name: numbers.errors[name] for name in parameters},
                "coefficients": model.by_term(numbers.errors),
            },
            "functions": {name: curve.summary() for name, curve in self.curves.items()},
            "scatter": model.scatter,
            "diffusion": model.diffusion_terms(numbers.errors),
            "intervals": numbers.intervals,
            "runs": numbers.runs,
            "run_ids": distinct_ids(self.data.run_ids) if self.data and numbers.runs else [],
            "run_intervals": numbers.run_intervals or [{} for _ in numbers.runs],
            "residual_sum_of_squares": scores.squares,
            "r_squared": scores.r_squared,
            "score": score if scores.held_out is None else scores.held_out,
            "held_out_score": scores.held_out,
            **self._information_criteria(),
            "fit": self._fit_summary(is_doubted),
            "checks": [asdict(check) | {"passed": check.passed} for check in self.checks],
        }

    def _information_criteria(self) -> dict[str, float | None]:
        if self.fit is None or self.curvature is None or self.kind == Kind.WEAK_LAW:
            return dict.fromkeys(["deviance", "aic", "bic"])
        # The numbers may have been corrected: towards the maximum, or away from it for a bias.
        fit = min(self.fit, self.curvature.fit, key=lambda each: each.full_deviance)
        drifts = list(fit.drifts.values()) if isinstance(fit, SolutionFit) else []
        deviance = fit.full_deviance - sum(each.improvement for each in drifts)
        n_fitted = fit.n_fitted + drift.N_PARAMETERS * len(drifts)
        n_readings = np.isfinite(fit.data.readings).sum() + np.count_nonzero(fit.data.limit_sides)
        return {
            "deviance": deviance,
            "aic": deviance + 2 * n_fitted,
            "bic": deviance + math.log(n_readings) * n_fitted,
        }

    def _fit_summary(self, is_doubted: bool) -> dict[str, Any]:
        verdict, evidence = self.judged, None
        is_rivalled = any(rival.matters for rival in self.rivals)
        if self.evidence:
            rivalry = max((rival.distance for rival in self.rivals), default=0.0)
            evidence = asdict(self.evidence) | {"rivalry": rivalry, "is_rivalled": is_rivalled}
        singled_out = None
        if self.evidence or self.model.is_written:
            singled_out = not (is_doubted or is_rivalled or verdict.word == "fails")
        return {
            "noise": dict(zip(verdict.names, verdict.noise)),
            "misfit": dict(zip(verdict.names, verdict.misfit)),
            "expected": dict(zip(verdict.names, verdict.expected)),
            "verdict": verdict.word,
            "singled_out": singled_out,
            "evidence": evidence,
            "rivals": [rival.model.strings() for rival in self.rivals],
            "outliers": self._outliers(),
        }

    def _outliers(self) -> dict[str, list[list[int]]]:
        data = self.data
        if data is None:
            return {}
        by_column = zip(data.names, data.outliers.T)
        return {
            name: data.locate(np.flatnonzero(marks)) for name, marks in by_column if marks.any()
        }
