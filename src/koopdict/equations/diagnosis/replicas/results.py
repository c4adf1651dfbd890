"""The checks by simulation of any result."""

from collections.abc import Iterable

import numpy as np

from koopdict.equations.diagnosis.replicas.comparison import compared
from koopdict.equations.diagnosis.replicas.fields import records_of_a_field
from koopdict.equations.diagnosis.replicas.paths import records_of_a_path
from koopdict.equations.diagnosis.replicas.records import Records
from koopdict.equations.diagnosis.replicas.solutions import SolutionReplicas
from koopdict.equations.diagnosis.replicas.targets import records_of_targets
from koopdict.equations.likelihood.force import ForceFit
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.plan import Kind
from koopdict.equations.result import Result
from koopdict.equations.verdict import Check


def checks_of(result: Result) -> list[Check]:
    """Give none where there is no solution to simulate from."""
    if not np.isfinite(result.judged.misfit).all():
        return []
    return compared(_records(result), len(result.judged.names))


def _records(result: Result) -> Iterable[Records]:
    fit, verdict = result.fit, result.judged
    rng = np.random.default_rng(0)  # so that the same result always gets the same checks
    if isinstance(fit, ForceFit):
        return records_of_a_path(fit, result.model, rng)
    if isinstance(fit, SolutionFit):
        return SolutionReplicas(fit.unaided, rng).records(verdict)
    if result.kind == Kind.TARGETS and not result.rows.windows:
        return records_of_targets(result.model, result.rows, verdict, rng)
    return records_of_a_field(result.stretches, verdict, rng) if result.stretches else ()
