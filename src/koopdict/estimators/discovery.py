"""What SINDy and PDEFind share: search, train, select, and describe."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted

from koopdict.data.differentiation import METHODS
from koopdict.data.regression import Regression
from koopdict.dictionaries import Dictionary, Terms
from koopdict.errors import InputError
from koopdict.estimators.base import Estimator, parameter_notes
from koopdict.models.equations import Equations
from koopdict.models.inference import infer
from koopdict.numerics.least_squares import lasso
from koopdict.solvers.projection import Projection
from koopdict.solvers.reweighting import reweigh
from koopdict.solvers.search import Search, prefer_positive
from koopdict.solvers.selection import CRITERIA, Selection
from koopdict.training.objectives import Residual
from koopdict.training.progress import Progress
from koopdict.training.runtime import Runtime

MAX_DENSE_NUMBERS = 2**28  # points × terms: 2 GiB, of which a fit holds a few copies


class Discovery(Estimator):
    """An estimator whose model is a set of equations."""

    model_: Equations
    sparse: bool
    search: bool | None
    criterion: str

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

    def _discover(
        self,
        model: Equations,
        rows: Regression,
        runtime: Runtime,
        rng: np.random.Generator,
    ) -> tuple[Progress, dict[str, Any]]:
        """Train the dictionary of a model that has no coefficients yet, and set `model_`."""
        dictionary, solver = model.dictionary, self._solver
        allowed = dictionary.allowed(model.names)
        training, held_out = rows.split(self.validation_fraction)
        if len(training) <= allowed.sum(0).max():
            raise InputError(
                f"{len(training)} usable samples are too few for {allowed.sum(0).max()} terms in "
                "one equation. Give more samples (as rows), or fewer terms."
            )
        dictionary.start(rows.sample(200_000), rng)
        dictionary.check_finite(rows.points)
        projection, search = Projection(dictionary, training), None
        searching = solver.exact if self.search is None else self.search
        if searching and self._steps and isinstance(dictionary, Terms) and dictionary.learned():
            search = Search(dictionary, training, rng)
            search.run(allowed, projection)
        progress = self._train(Residual(projection, allowed, solver), training, held_out, runtime)

        notes = parameter_notes(dictionary)
        selecting = self.sparse and not solver.l1
        # Only formulas have few enough parameters to be refitted hundreds of times.
        refitting = isinstance(dictionary, Terms) and progress.status != "interrupted"
        steps = self._steps if refitting and (selecting or solver.exact) else 0
        support, weights = allowed, 1 / projection.energy
        if selecting:
            selection = Selection(projection, allowed, self.criterion, search)
            support, weights = selection.run(steps), selection.weights
            settled = projection.refit(support, weights, steps, 1e-12)[1]
            if steps and solver.exact:  # the whole library may be too degenerate to converge
                progress.status = "converged" if settled else "step limit"
            elif steps and dictionary.learned():
                notes.append("Term selection refitted the parameters by Levenberg–Marquardt.")
        if search:
            prefer_positive(projection, support, weights)

        coefficients, held_out_score = _coefficients(projection, support, solver.l1), None
        if held_out is not None:
            held_out_score = replace(model, coefficients=coefficients).r_squared(held_out).mean()
            projection = Projection(dictionary, rows)
            coefficients = _coefficients(projection, support, solver.l1)
        refined = reweigh(projection, coefficients, allowed & bool(self.sparse)) if steps else None
        coefficients, errors = refined or (coefficients, None)
        self.model_, self.rows_ = replace(model, coefficients=coefficients), rows
        summary = infer(self.model_, projection, allowed, weights, errors)
        if held_out_score is not None:
            summary["score"] = held_out_score
        return progress, summary | {"held_out_score": held_out_score, "notes": notes}

    def _check_settings(self) -> None:
        super()._check_settings()
        for name, choices in {"criterion": CRITERIA, "derivative": METHODS}.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def check_memory(points: int, dictionary: Dictionary) -> None:
    """Refuse a fit whose table of terms would not fit in memory."""
    numbers = points * (len(dictionary.names()) + int(dictionary.dependence().sum()))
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
