"""The one way from a posed problem to its result, for every kind of equation.

| stage | does |
|---|---|
| pose | matches the dictionary or the law to the data. Training follows it, outside this module |
| start | reaches a first fit: by a regression, or from many starts |
| search | chooses the terms |
| calibrate | allows for the faults of a real rig, and goes to the last maximum |
| assess | measures the errors, the scores and the rivals |
| check | sets simulated records beside the real one, and reopens the search if they differ |
"""

from typing import Any

import numpy as np

from koopdict.equations.diagnosis.checks import warnings_on
from koopdict.equations.diagnosis.networks import structure
from koopdict.equations.diagnosis.notes import notes_on
from koopdict.equations.plan import unused_settings
from koopdict.equations.posing.posed import Posed
from koopdict.equations.result import Result
from koopdict.equations.stages.assess import assess
from koopdict.equations.stages.calibrate import calibrate
from koopdict.equations.stages.check import check
from koopdict.equations.stages.search import search
from koopdict.equations.stages.start import start
from koopdict.equations.stages.state import State
from koopdict.training.progress import Progress


@np.errstate(all="ignore")  # many a trial overflows, and is dropped for it
def discover(posed: Posed, progress: Progress) -> tuple[Result, dict[str, Any]]:
    """Give the result and its summary; after Ctrl-C, those of the best answer so far."""
    state = State(posed, posed.plan(is_interrupted=progress.status == "interrupted"))
    try:
        start(state)
        search(state)
        calibrate(state)
        result = check(state, assess(state))
        doubts = warnings_on(result)
    except KeyboardInterrupt:
        if not state.has_an_answer:
            raise
        progress.status = "interrupted"
        result = assess(state, in_haste=True)
        doubts = warnings_on(result)

    settings = posed.settings
    summary = result.summary(is_doubted=bool(doubts) or progress.status == "interrupted")
    summary |= structure(result, posed.is_positive)
    summary["derivative"] = posed.derivative
    summary["notes"] = [
        *posed.notes,
        *unused_settings(settings, result.kind, posed.model, "note"),
        *state.notes,
        *notes_on(result),
    ]
    summary["warnings"] = [
        *posed.warnings,
        *unused_settings(settings, result.kind, posed.model, "warn"),
        *doubts,
    ]
    return result, summary | _training(state, result, progress)


def _training(state: State, result: Result, progress: Progress) -> dict[str, Any]:
    """Describe the optimiser that gave the answer, unless that was the Trainer's."""
    is_by_regression = result.curvature is None
    was_trained = bool(state.posed.model.dictionary.learned())
    if not result.stops or (is_by_regression and was_trained):
        is_refitted = state.plan.selects and state.plan.refits and state.posed.settings.solver.exact
        if is_refitted and progress.status != "interrupted":
            # The whole library may be too degenerate to converge, and the chosen terms not.
            progress.status = "converged" if result.estimate.is_settled else "step limit"
        return {}
    stop = result.stops[-1]
    status = "interrupted" if progress.status == "interrupted" else stop.status
    training = {"solver": stop.solver, "status": status, "steps": stop.steps}
    # These optimisers solve for their coefficients at every step.
    return {"training": training | {"distance_to_least_squares": 0.0}}
