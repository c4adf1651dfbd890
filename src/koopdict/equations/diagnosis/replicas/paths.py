"""Replicas of a path under a random force.

New paths are drawn from each run's start, and read by the sensors. Their errors of prediction need
no filter: those of right equations are white, whatever the path. The few fitted numbers are not
taken out of them, which only makes the checks of so long a record a little more lenient.
"""

from collections.abc import Iterator

import numpy as np

from koopdict.equations.diagnosis.replicas import flexible
from koopdict.equations.diagnosis.replicas.comparison import ALARM, compared
from koopdict.equations.diagnosis.replicas.records import FEWEST_RECORDS, Records, n_records
from koopdict.equations.diagnosis.replicas.statistics import SPELLS, TAILS
from koopdict.equations.likelihood import bias
from koopdict.equations.likelihood.force import ForceFit
from koopdict.equations.model.equations import Equations
from koopdict.equations.verdict import Check

_MOST_PATHS = 24  # their statistics scatter widely, so they get more records than errors do
_MOST_STEPS = 2e6  # of all paths together, unless that leaves too few
_STEPS_FOR_A_RUN = 1000  # what beginning one costs
_TOO_LONG = 3e6  # steps of one path, beyond which none is drawn


def checks_of_innovations(fit: ForceFit, alarm: float = ALARM) -> list[Check]:
    """Give the checks that need no paths, and so are quick enough for a search."""
    records = records_of_a_path(fit, None, np.random.default_rng(0))
    return compared(records, len(fit.data.names), alarm)


def has_white_innovations(fit: ForceFit, alarm: float = ALARM) -> bool:
    """Tell whether they are those of a random force, which may have jumps and wild spells."""
    checks = checks_of_innovations(fit, alarm)
    return all(check.passed for check in checks if check.name not in (SPELLS, TAILS))


def records_of_a_path(
    fit: ForceFit, model: Equations | None, rng: np.random.Generator
) -> Iterator[Records]:
    """Give each sensor's records. With no `model` to draw paths from, they hold only errors."""
    data = fit.data
    readings = np.array([data.values, *(_paths(fit, model, rng) if model else ())])
    run_of = np.searchsorted(data.edges, np.arange(len(data.times)), "right") - 1
    before = np.roll(np.c_[fit.states, np.nan_to_num(data.inputs)].T, 1, axis=1)
    terms = np.vstack([flexible.bumps(before), flexible.recent_changes(data.inputs.T)])
    for sensor, name in enumerate(data.names):
        rows = np.flatnonzero(fit.likelihood.seen[:, sensor])
        white = rng.standard_normal((n_records(fit.likelihood.n_values), len(rows)))
        errors = np.vstack([fit.innovations[rows, sensor], white])
        yield Records(
            column=name,
            series=run_of[rows],
            readings=readings[:, rows, sensor],
            errors=errors,
            levels=before[:, rows],
            terms=terms[:, rows] - terms[:, rows].mean(1, keepdims=True),
            misfit=float(fit.verdict.misfit[sensor]),
            harmless=0.0,  # a force could excuse any misfit, so it gets no allowance
        )


def _paths(fit: ForceFit, model: Equations, rng: np.random.Generator) -> list[np.ndarray]:
    """Give the (samples, sensors) readings of new paths. Those that blow up are left out."""
    assert model.force is not None
    n_steps = np.diff(fit.data.times).clip(0).sum() / model.force.longest_step
    if n_steps > _TOO_LONG:
        return []
    cost = n_steps + len(fit.data.times) + _STEPS_FOR_A_RUN * len(fit.data.runs)
    count = int(np.clip(_MOST_STEPS / cost, FEWEST_RECORDS, _MOST_PATHS))
    paths = bias.simulated_records(fit, model, count, rng)
    whole = [each for each in paths if np.isfinite(each[fit.likelihood.seen]).all()]
    return whole if 2 * len(whole) > count else paths  # if most do, the check shall fail
