"""What all estimators share: their settings, their one way to train, and their results."""

from __future__ import annotations

import copy
import hashlib
import warnings
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from koopdict.data.pairs import Pairs
from koopdict.data.records import Record
from koopdict.data.regression import Regression
from koopdict.dictionaries import Dictionary
from koopdict.errors import InputError, KoopdictWarning
from koopdict.models.plain import plain
from koopdict.models.storage import write_model
from koopdict.solvers.solver import Solver
from koopdict.training.objectives import Objective
from koopdict.training.progress import Progress
from koopdict.training.runtime import Runtime

_WHOLE_NUMBERS = {"max_steps": 0, "batch_size": 1, "seed": 0, "n_states": 0, "n_components": 1}


class Estimator(BaseEstimator):
    """After a fit, `model_` is the model and `history_` the training curves, as (step, value)."""

    solver: str | Solver
    max_steps: int | None
    batch_size: int | None
    validation_fraction: float
    seed: int
    model_: Any

    def summary(self) -> dict[str, Any]:
        """Give the result as plain values: what result.json holds."""
        check_is_fitted(self)
        return copy.deepcopy(self.summary_)

    def save(self, path: str | Path) -> None:
        """Write the fitted estimator to one file, which `koopdict.load` opens."""
        check_is_fitted(self)
        kind = next(c for c in type(self).__mro__ if c.__module__.startswith("koopdict."))
        settings = {name: getattr(self, name) for name in kind._get_param_names()}  # type: ignore[attr-defined]
        content = {"estimator": kind.__name__, "settings": settings, "model": self.model_}
        write_model(content | {"summary": self.summary_, "history": self.history_}, path)

    def fit_record(self, record: Any, runtime: Runtime | None = None) -> Self:
        """Fit to what a file reader or a simulator returned.

        After Ctrl-C the estimator holds the best model so far, and the interrupt goes on.
        """
        self._check_settings()
        progress, summary = self._fit(
            record, runtime or Runtime(), np.random.default_rng(self.seed)
        )
        self._conclude(record, progress, summary)
        for message in self.summary_["warnings"]:
            warnings.warn(message, KoopdictWarning, stacklevel=3)
        if progress.status == "interrupted":
            raise KeyboardInterrupt
        return self

    def _fit(
        self, record: Any, runtime: Runtime, rng: np.random.Generator
    ) -> tuple[Progress, dict[str, Any]]:
        """Set `model_`, and give the training record and this method's part of the summary."""
        raise NotImplementedError

    @property
    def _solver(self) -> Solver:
        return self.solver if isinstance(self.solver, Solver) else Solver(self.solver)

    @property
    def _steps(self) -> int:
        return self._solver.max_steps if self.max_steps is None else int(self.max_steps)

    def _check_settings(self) -> None:
        for name, lowest in _WHOLE_NUMBERS.items():
            value = getattr(self, name, None)
            if value is not None and not (isinstance(value, Integral) and int(value) >= lowest):
                raise InputError(f"{name} must be a whole number ≥ {lowest}, not {value!r}.")
        fraction: Any = self.validation_fraction
        if not (isinstance(fraction, Real) and 0 <= float(fraction) < 1):
            raise InputError(f"validation_fraction must be ≥ 0 and < 1, not {fraction!r}.")

    def _train(
        self,
        objective: Objective,
        training: Pairs | Regression,
        held_out: Pairs | Regression | None,
        runtime: Runtime,
    ) -> Progress:
        solver, functions = self._solver, objective.shape[1]
        batch_size = solver.batch_size(self.batch_size, functions)
        if not self._steps:
            return Progress(status="not trained")
        if solver.exact and not objective.dictionary.learned() and runtime == Runtime():
            return Progress(status="converged")  # the exact solve that ends every fit is all
        formatwarning = warnings.formatwarning
        from koopdict.data.module import Batches
        from koopdict.training.module import Learner
        from koopdict.training.trainer import train

        warnings.formatwarning = formatwarning  # importing Lightning replaces it
        settings = self.get_params(deep=False) | {"max_steps": None, "pairs": len(training)}
        identity = repr(settings).encode() + training.glimpse().astype(np.float32).tobytes()
        learner = Learner(objective, self._steps, hashlib.sha256(identity).hexdigest())
        batches = Batches(training, held_out, batch_size, self.seed or 0)
        with torch.enable_grad():
            return train(learner, batches, runtime)

    def _conclude(self, record: Record, progress: Progress, summary: dict[str, Any]) -> None:
        doubts = [*([record.label] if record.label else []), *record.warnings, *summary["warnings"]]
        notes = [*record.notes, *summary["notes"]]
        if progress.status == "step limit":
            doubts.append(f"Training did not converge in {progress.steps} steps. Raise max_steps.")
        if progress.status == "interrupted":
            doubts.append(
                f"Interrupted after {progress.steps} steps; this is the best model so far."
            )
        if self.batch_size and self._solver.exact:
            doubts.append("batch_size was ignored: varpro uses all the data, in chunks.")
        if progress.revived:
            notes.append(f"Gaussians re-seeded after leaving the data: {progress.revived}.")
        training = {
            "solver": self._solver.name,
            "status": progress.status,
            "steps": progress.steps,
            "distance_to_least_squares": progress.distance,
        }
        extras = {"training": training, "label": record.label, "notes": notes, "warnings": doubts}
        self.summary_: dict[str, Any] = plain(summary | extras)
        self.history_ = {name: np.array(curve) for name, curve in progress.history.items()}


def parameter_notes(dictionary: Dictionary) -> list[str]:
    """Say which names in the formulas were taken as parameters, if any."""
    named = ", ".join(dictionary.describe().get("parameters", []))
    return [f"Taken as parameters: {named}."] if named else []
