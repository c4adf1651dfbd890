"""What the stages of a discovery hand on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from koopdict.equations.model import Equations
from koopdict.equations.objective import Residual
from koopdict.equations.projection import Projection
from koopdict.equations.refinement.measurements import Measurements
from koopdict.equations.search import Search
from koopdict.equations.verdict import Verdict, missing
from koopdict.training.objective import Problem


@dataclass(frozen=True)
class Candidate(Problem):
    """Equations on their way through the stages, each of which takes one and returns one."""

    objective: Residual
    model: Equations
    projection: Projection
    search: Search | None
    support: np.ndarray  # (terms, equations)
    weights: np.ndarray  # (equations,) of their squared residuals
    remarks: dict[str, Any]  # for the summary: `derivative` and `notes`
    first_notes: list[str]  # those that hold for any dictionary
    held_out_score: float | None = None
    errors: tuple[np.ndarray, np.ndarray] | None = None  # from a fit to the measurements
    measurements: Measurements | None = None  # of an ODE
    verdict: Verdict | None = None
    warnings: tuple[str, ...] = ()
    earlier: Any = None  # the last fit to the measurements, which new terms must beat
    comparison: Any = None  # the measurements beside the solution, for the report
    cause: str | None = None  # of a misfit, where it is not the terms
    screened: int = 0  # how many terms the growth has looked at
    grown: dict[str, list[int]] = field(default_factory=dict)  # see `Offer`

    def noting(self, *notes: str) -> Candidate:
        return replace(self, remarks=self.remarks | {"notes": [*self.remarks["notes"], *notes]})

    def judged(self, verdict: Verdict, cause: Callable[[], str | None] = lambda: None) -> Candidate:
        """Add a verdict and its warnings. `cause` may know better than the rows why it is poor."""
        found = cause() if verdict.word != "explains" else None
        doubts = verdict.warnings(lambda: found or missing(self.model, self.rows))
        return replace(self, verdict=verdict, cause=found, warnings=(*doubts, *self.warnings))
