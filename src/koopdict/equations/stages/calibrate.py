"""The stage after the choice of terms: it allows for a rig's faults, and settles the numbers."""

from dataclasses import replace

from koopdict.equations.fields.sparse import stride_of
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.polish import polished
from koopdict.equations.likelihood.solution import SolutionLikelihood
from koopdict.equations.plan import Kind
from koopdict.equations.search.tidying import tidy
from koopdict.equations.stages import drifts, field_regression, forces, paths, regression, rigs
from koopdict.equations.stages.search import search_by_regression
from koopdict.equations.stages.state import LikelihoodSearch, State

_CLEARLY_WORSE = 0.05  # a relative difference of misfits


def calibrate(state: State) -> None:
    """Leave the last maximum of the likelihood in the state, if that gives the answer."""
    if state.search is None:
        return
    model = state.posed.model
    if state.posed.kind == Kind.FIELD and not _holds_on_all_points(state):
        state.search = None
        search_by_regression(state)
        return
    if not (model.space or state.search.scorer.library.is_random):
        _allow_for_the_rig(state)
    _tidy(state.search)
    if state.search.scorer.library.is_random:
        paths.join_at_kicks(state)
        paths.offer_a_pull(state.search)
    fit = state.search.scorer.bind(state.search.best)
    state.fit = polished(fit, model) if model.is_written else maximise(fit)


def _allow_for_the_rig(state: State) -> None:
    """Try what else could leave a misfit: a discrepancy, delayed channels, a drift or a force."""
    assert state.search is not None
    likelihood = state.search.scorer.likelihood
    assert isinstance(likelihood, SolutionLikelihood)
    if state.posed.data.has_noise("auto").all() and not likelihood.exact_kinds:
        state.go_on_with(rigs.with_discrepancy(state.search))
        if not state.posed.model.is_written:  # a law says itself what each sensor measures
            state.go_on_with(rigs.with_channel_delays(state.search))
        state.go_on_with(drifts.with_drift(state.search))
    forces.compete(state)


def _tidy(search: LikelihoodSearch) -> None:
    """This follows the allowances, since a rig's faults make every small number look real."""
    scorer = search.scorer
    if not any(entry.term.is_grown for entry in search.best.support):
        return
    is_a_field = bool(scorer.library.model.space)
    variables = scorer.table.variables if is_a_field else scorer.bind(search.best).variables
    tidy(search, scorer.library, variables)


def _holds_on_all_points(state: State) -> bool:
    """Tell whether a fit to only some of a field's points solves as well as the regression's."""
    posed, search, by_regression = state.posed, state.search, state.regression
    assert search is not None and by_regression is not None
    if state.plan.must_solve or stride_of(posed.model) == 1:
        return True
    model = search.scorer.library.equations(search.best)
    fitted = regression.judged(posed, replace(by_regression, model=model))
    pruned = field_regression.pruned(posed, state.plan, by_regression)[1]
    return fitted.judged.log_misfit <= pruned.judged.log_misfit + _CLEARLY_WORSE
