"""Replicas of measured left-hand sides. Rows have no order, so they can have no memory."""

from collections.abc import Iterator

import numpy as np

from koopdict.equations.diagnosis.replicas import flexible
from koopdict.equations.diagnosis.replicas.records import Records, n_records
from koopdict.equations.model.equations import Equations
from koopdict.equations.regression.rows import Regression
from koopdict.equations.verdict import Verdict


def records_of_targets(
    model: Equations, rows: Regression, verdict: Verdict, rng: np.random.Generator
) -> Iterator[Records]:
    """Give each target's records. What the fit took is not allowed for, which is lenient."""
    targets = rows.targets.numpy()
    residuals = targets - model.fitted(rows)
    terms = flexible.bumps(rows.points.numpy().T)
    for j, name in enumerate(verdict.names):
        noise = rng.standard_normal((n_records(targets.size), len(targets)))
        yield Records(
            column=name,
            series=np.arange(len(targets)),
            readings=targets[None, :, j],
            errors=np.vstack([residuals[:, j], noise]),
            levels=np.zeros((0, len(targets))),  # the standard errors allow for any sizes
            terms=terms,
            misfit=float(verdict.misfit[j]),
            harmless=float(verdict.harmless[j]),
        )
