"""The last stage: it checks a result by simulation, and reopens the search if that fails."""

from dataclasses import replace

from koopdict.equations.diagnosis.replicas.results import checks_of
from koopdict.equations.plan import Kind
from koopdict.equations.result import Result
from koopdict.equations.search.search import Search
from koopdict.equations.stages import forces
from koopdict.equations.stages.assess import assess
from koopdict.equations.stages.calibrate import calibrate
from koopdict.equations.stages.far_moves import far_moves
from koopdict.equations.stages.state import State


def checked(result: Result) -> Result:
    """Give a result its checks. One that fails denies that the equations explain the data."""
    checks = checks_of(result)
    is_refuted = not all(check.passed for check in checks)
    return replace(result, checks=checks, verdict=replace(result.judged, is_refuted=is_refuted))


def check(state: State, result: Result) -> Result:
    """Give the result with its checks; or if it fails them, another one that passes."""
    result = checked(result)
    was_open = result.judged.is_improvable  # a plain misfit has kept the search going all along
    if not result.judged.is_refuted or was_open or state.search is None:
        return result
    for reopen in _with_cheaper_terms, _with_a_force:
        trial = state.branch()
        if not reopen(trial, result):
            continue
        calibrate(trial)
        other = checked(assess(trial))
        if not other.judged.is_refuted:
            vars(state).update(vars(trial))
            return other
    return result


def _with_cheaper_terms(state: State, result: Result) -> bool:
    """Search on, and tell whether the terms have changed.

    The price of a term guards against chance. The failed check has shown that something is missing,
    so a term no longer pays for having been picked among many, and new ones are grown. Nor is the
    residuals' memory discounted, since the missing term should take it away.
    """
    assert state.search is not None
    scorer, best = state.search.scorer, state.search.best
    if not (scorer.selects and scorer.library.size):
        return False
    search = Search(replace(scorer, lacks_a_term=True), best)
    search.run(far_moves(state.plan, search, state.posed.rng))
    state.go_on_with(search)
    return search.best.support != best.support


def _with_a_force(state: State, result: Result) -> bool:
    """Put a random force on trial, if none has been, and tell whether it wins."""
    assert state.search is not None and result.fit is not None
    if result.kind != Kind.TERMS or state.force_on_trial or state.regression is None:
        return False
    state.force_on_trial = forces.if_plausible(
        state.posed, state.plan, state.regression, result.fit
    )
    forces.compete(state)
    return state.search.scorer.library.is_random
