"""The first fits of a field's solution, where snapshots or sensors are too few for derivatives."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopdict.equations.fields.sparse import FEW, FieldFit, field_likelihood, is_plain
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.posing.field import is_solvable
from koopdict.equations.result import Result
from koopdict.equations.search.estimates import Entry, Estimate
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.search import Search
from koopdict.equations.stages.state import State

_SCANNED = 6  # diffusivities


def start_a_field(state: State, result: Result) -> None:
    """Descend from all the plain terms, from the regression's, and perhaps from diffusion.

    The plain terms are reactions of low order, transport and diffusion. Diffusion alone is tried in
    a long log of a few sensors, such as a soil's. All this is for fields along one line.

    Many terms can mimic the sensors' offsets and the grid's error. So if diffusion with those
    allowed for beats all the plain terms without, the search begins there and nowhere else.
    """
    fields, plan, library = state.posed.record, state.plan, result.table.library
    is_sparse = min(*map(len, fields.space), max(map(len, fields.times))) <= FEW
    if not (plan.must_solve or (is_sparse and is_solvable(result.model))):
        return
    likelihood, starts = field_likelihood(result.model, fields)
    scorer = LikelihoodScorer(result.table, likelihood, plan.selects_by_likelihood, may_tie=False)
    entries = result.estimate.support
    if scorer.selects:
        entries = tuple(entry for entry in library.entries if is_plain(entry.term))
    # The regression's answer may well blow up, but a field at rest cannot.
    at_rest = dict.fromkeys(entries, 0.0)
    plain = _fitted(scorer, at_rest, starts)
    beginnings = [scorer.read(plain, entries)]
    search = Search(scorer, beginnings[0])

    names = result.model.names
    diffusion = [e for e in entries if e.term.text == f"{names[e.equation]}_xx"]
    if likelihood.is_a_log and diffusion:
        guess = _rough_diffusion(scorer, diffusion, starts)
        if not scorer.selects:
            guess = at_rest | guess
        diffusing = _fitted(scorer, guess, starts)
        calibrated = diffusing.calibrated()
        if calibrated is not diffusing and calibrated.pays_beside(plain):
            state.go_on_with(Search(scorer, scorer.adopt(calibrated, tuple(guess))))
            return
        beginnings.append(search.attempt(scorer.read(diffusing, tuple(guess)), beginnings[0]))

    beginnings.append(search.attempt(replace(result.estimate, starts=starts), beginnings[0]))
    if search.best.deviance < math.inf:
        state.go_on_with(search)
        for beginning in beginnings:
            search.descend(beginning, thorough=False)


def _rough_diffusion(
    scorer: LikelihoodScorer, entries: Sequence[Entry], starts: np.ndarray
) -> dict[Entry, float]:
    """Try diffusivities that cross one step in space in times from a sample to a whole run.

    From 0, the first step of a fit to many periods of a wave may well lead below 0.
    """
    data = scorer.likelihood.data
    step = np.diff(scorer.library.model.space[0]).mean()
    durations = data.step * np.geomspace(1, data.longest, _SCANNED)
    trials = [dict.fromkeys(entries, step**2 / duration) for duration in durations]
    return min(trials, key=lambda trial: scorer.bind(Estimate(trial, {}, starts)).deviance)


def _fitted(
    scorer: LikelihoodScorer, coefficients: dict[Entry, float], starts: np.ndarray
) -> FieldFit:
    fit = maximise(scorer.bind(Estimate(coefficients, {}, starts)))
    assert isinstance(fit, FieldFit)
    return fit
