"""What SINDy and PDEFind share: search, train, select, and describe."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from koopdict.data.labels import states_among
from koopdict.dictionaries import Dictionary, Terms
from koopdict.equations.candidate import Candidate
from koopdict.equations.growth import rules
from koopdict.equations.growth.offer import Growth
from koopdict.equations.inference import infer
from koopdict.equations.model import Equations
from koopdict.equations.objective import Residual
from koopdict.equations.projection import Projection
from koopdict.equations.regression import Regression
from koopdict.equations.search import Search, prefer_positive
from koopdict.equations.selection import Selection
from koopdict.errors import InputError
from koopdict.formulas.spelling import respell
from koopdict.numerics.least_squares import lasso
from koopdict.training.estimator import Estimator, parameter_notes
from koopdict.training.progress import Progress

_GROWTH_ROUNDS = 3
MAX_DENSE_NUMBERS = 2**28  # points × terms: 2 GiB, of which a fit holds a few copies


class Discovery(Estimator):
    """An estimator whose model is a set of equations."""

    model_: Equations
    _model_classes = (Equations,)
    sparse: bool
    search: bool | None
    criterion: str
    dictionary: Any
    inputs: Sequence[str] | None
    order: int | Mapping[str, int]
    refine: bool | None

    def equations(self, digits: int = 5) -> list[str]:
        """Write the equations, with `digits` significant digits."""
        check_is_fitted(self)
        return self.model_.strings(digits)

    def sympy(self) -> dict[str, Any]:
        """Give each right-hand side as a SymPy expression, by state, field or target."""
        check_is_fitted(self)
        return self.model_.sympy()

    def latex(self, digits: int = 5) -> list[str]:
        """Write the equations in LaTeX."""
        check_is_fitted(self)
        return self.model_.latex(digits)

    @property
    def coefficients_(self) -> dict[str, dict[str, float]]:
        """By state, field or target, then by term; dropped terms are left out."""
        return self.summary()["coefficients"]

    @property
    def parameters_(self) -> dict[str, float]:
        """The parameters of the terms that were kept."""
        return self.summary()["parameters"]

    @property
    def _variables(self) -> list[str]:
        return self.model_.columns

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _pose(
        self,
        record: Any,
        model: Equations,
        rows: Regression,
        remarks: dict[str, Any],
        lags: dict[str, float] | None = None,
        search: bool = True,
    ) -> Candidate:
        """Start and search the dictionary of a model that has no coefficients yet."""
        dictionary, solver, rng = model.dictionary, self._solver, np.random.default_rng(self.seed)
        allowed, training = dictionary.allowed(model.names), rows.split(self.validation_fraction)[0]
        if len(training) <= allowed.sum(0).max():
            raise InputError(
                f"{len(training)} usable samples are too few for {allowed.sum(0).max()} terms in "
                "one equation. Give more samples (as rows), or fewer terms."
            )
        model = replace(model)  # it forgets the parameters that it has read
        dictionary.start(rows.sample(200_000), rng)
        if isinstance(dictionary, Terms) and lags:  # as the rows were shifted
            dictionary.assign(
                dictionary.raw.new_tensor([*(dictionary.describe()["parameters"] | lags).values()])
            )
        dictionary.check_finite(rows.points)
        projection, scan = Projection(dictionary, training), None
        searching = solver.exact if self.search is None else self.search
        searching = searching and search and not model.hidden  # their rows are a mere guess
        if searching and self._steps and isinstance(dictionary, Terms) and dictionary.learned():
            scan = Search(dictionary, training, rng)
            scan.run(allowed, projection)
        posed = record, Residual(projection, allowed, solver), rows, self.validation_fraction, rng
        return Candidate(
            *posed,
            model,
            projection,
            scan,
            allowed,
            1 / projection.energy,
            remarks,
            remarks["notes"],
        )

    def _solve(self, candidate: Candidate, progress: Progress) -> dict[str, Any]:
        # Only formulas have few enough parameters to be refitted hundreds of times.
        refits = isinstance(candidate.model.dictionary, Terms) and progress.status != "interrupted"
        steps = self._steps if refits and (self._selects or self._solver.exact) else 0
        candidate = self._select(candidate, steps, progress)
        candidate = self._regress(candidate)
        candidate = self._judge(candidate, bool(steps), progress)
        if self.dictionary is None and steps and self._selects:
            candidate = self._grow(candidate, steps, progress)
        self.model_, self.rows_ = candidate.model, candidate.rows
        self.comparison_ = candidate.comparison
        return _describe(candidate)

    def _judge(self, candidate: Candidate, may_refit: bool, progress: Progress) -> Candidate:
        """Set the equations against the measurements, and give the candidate its verdict."""
        raise NotImplementedError

    def _widen(self, candidate: Candidate) -> tuple[Equations, Regression]:
        """Give the model and its rows again, with the coordinates among the variables."""
        raise NotImplementedError

    def _grow(self, first: Candidate, steps: int, progress: Progress) -> Candidate:
        """Offer more terms while the misfit is above the noise, or polynomials may mimic one."""
        best, growth = first, None
        for _ in range(_GROWTH_ROUNDS):
            assert best.verdict is not None
            is_poor, is_doubtful = (
                best.verdict.is_improvable,
                rules.is_crowded(best.model) | bool(best.verdict.rivals),
            )
            is_late = best.cause and best.model.inputs  # no term makes up for a delay
            if is_late or progress.status == "interrupted" or not (is_poor or is_doubtful.any()):
                break
            if growth is None:
                wide, rows = self._widen(first)
                growth = Growth(wide, rows, first.rng)
            offer = growth.offer(best.model, is_doubtful | is_poor)
            if offer is None or not (offer.is_promising or (is_poor and best.earlier)):
                break
            if len(rows) * (1 - self.validation_fraction) < 2 * len(offer.support):
                break  # too few samples to tell so many terms apart
            model = replace(wide, dictionary=offer.terms)
            grown = self._pose(
                first.record,
                model,
                rows,
                first.remarks | {"notes": first.first_notes},
                search=False,
            )
            grown = replace(
                grown,
                support=offer.support,
                measurements=first.measurements,
                earlier=best.earlier,
                screened=offer.screened,
                grown=offer.grown,
            )
            if best.earlier:  # the likelihood chooses
                grown.projection.refit(grown.support, grown.weights, steps, 1e-6)
            else:
                grown = self._select(grown, steps, progress)
            grown = self._judge(self._regress(grown), True, progress)
            is_new = bool(set(rules.kept_terms(grown)) - set(best.model.dictionary.names()))
            if progress.status != "interrupted" and rules.is_better(grown, best, is_new):
                best = grown
            if best is not grown or not is_new or rules.is_enough(best):
                break
        return best

    @property
    def _selects(self) -> bool:
        return self.sparse and not self._solver.l1

    def _select(self, candidate: Candidate, steps: int, progress: Progress) -> Candidate:
        """Choose the terms, and move w to suit them."""
        projection, allowed = candidate.projection, candidate.objective.allowed
        if candidate.model.hidden:
            return candidate
        if self._selects:
            selection = Selection(projection, allowed, self.criterion, candidate.search)
            candidate = replace(
                candidate,
                support=selection.run(steps, candidate.support),
                weights=selection.weights,
            )
            settled = projection.refit(candidate.support, candidate.weights, steps, 1e-12)[1]
            if steps and self._solver.exact:  # the whole library may be too degenerate to converge
                progress.status = "converged" if settled else "step limit"
            elif steps and projection.dictionary.learned():
                candidate = candidate.noting(
                    "Term selection refitted the parameters by Levenberg–Marquardt."
                )
        if candidate.search:
            prefer_positive(projection, candidate.support, candidate.weights)
        return candidate

    def _regress(self, candidate: Candidate) -> Candidate:
        """Solve for the coefficients on all rows, after a score on those held out."""
        projection, score = candidate.projection, None
        if (held_out := candidate.rows.split(self.validation_fraction)[1]) is not None:
            trained = _coefficients(projection, candidate.support, self._solver.l1)
            score = replace(candidate.model, coefficients=trained).r_squared(held_out).mean()
            projection = Projection(projection.dictionary, candidate.rows)
        solved = _coefficients(projection, candidate.support, self._solver.l1)
        model = replace(candidate.model, coefficients=solved)
        return replace(candidate, model=model, projection=projection, held_out_score=score)

    def _states(self, columns: Sequence[str]) -> list[str]:
        return states_among(columns, self.inputs)

    def _second_order(self, columns: list[str]) -> list[str]:
        states, order = self._states(columns), self.order
        orders = (
            dict(zip(respell(list(order), states), order.values()))
            if isinstance(order, Mapping)
            else dict.fromkeys(states, order)
        )
        if not set(orders) <= set(states):
            raise InputError(f"order must be by the states {', '.join(states)}, not {order!r}.")
        return [name for name in states if orders.get(name) == 2]


def _describe(candidate: Candidate) -> dict[str, Any]:
    model, allowed, score = candidate.model, candidate.objective.allowed, candidate.held_out_score
    is_solved = candidate.measurements is not None and isinstance(model.dictionary, Terms)
    summary = infer(
        model, candidate.projection, allowed, candidate.weights, candidate.errors, is_solved
    )
    summary |= {"score": summary["score"] if score is None else score, "held_out_score": score}
    assert candidate.verdict is not None
    summary |= {
        "fit": candidate.verdict.summary(),
        "warnings": [*candidate.warnings, *summary["warnings"]],
    }
    if not candidate.screened:
        return summary | candidate.noting(*parameter_notes(model.dictionary)).remarks
    summary["unused_parameters"] = []  # of terms that were only offered
    summary["warnings"] += rules.series_warnings(candidate)
    if model.uses(model.time_name) and len(model.states) == 1 and not (model.inputs or model.space):
        summary["warnings"].append(
            "The forcing in time may stand for a state that was not measured. "
            "For a position, set order=2."
        )
    listed = json.dumps(summary["terms"], separators=(",", ":"), ensure_ascii=False)
    return (
        summary
        | candidate.noting(f"To fit just these terms again: 'dictionary.terms={listed}'").remarks
    )


def check_memory(points: int, dictionary: Dictionary) -> None:
    """Refuse a fit whose table of terms would not fit in memory."""
    terms, learned = len(dictionary.names()), sum(p.numel() for p in dictionary.learned())
    if terms * learned > MAX_DENSE_NUMBERS:
        raise InputError(
            f"{terms:,} terms with {learned:,} learned numbers have too many slopes to hold. "
            "Use fewer terms or variables, or set trainable=False."
        )
    numbers = points * (terms + int(dictionary.dependence().sum()))
    if numbers > MAX_DENSE_NUMBERS:
        raise InputError(
            f"The terms and their slopes at {points:,} points take {numbers / 2**27:.1f} GiB, "
            f"and the limit is {MAX_DENSE_NUMBERS // 2**27} GiB. Use fewer terms, or every "
            f"{math.ceil(numbers / MAX_DENSE_NUMBERS)}th sample."
        )


def _coefficients(projection: Projection, support: np.ndarray, l1: float) -> np.ndarray:
    """Solve for (terms, equations) exactly, by least squares or the lasso."""
    columns = projection.columns(support)
    solved = np.column_stack([columns.fit(e, kept)[0] for e, kept in enumerate(support.T)])
    for equation, kept in enumerate(support.T if l1 else []):
        sizes = np.linalg.norm(columns.terms[:, kept], axis=0).clip(1e-300)
        scale, terms = math.sqrt(projection.energy[equation]), columns.terms[:, kept] / sizes
        moments = terms.T @ terms, terms.T @ columns.targets[:, [equation]] / scale
        shrunk = lasso(torch.from_numpy(moments[0]), torch.from_numpy(moments[1]), l1)
        solved[kept, equation] = shrunk[:, 0].numpy() * scale / sizes
    return solved
