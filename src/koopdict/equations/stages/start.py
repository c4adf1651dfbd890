"""The stage that reaches a first fit: from a regression's terms, or from many starts for a law."""

import copy
import itertools
from dataclasses import replace

import numpy as np

from koopdict.equations.likelihood import annealing, calibration
from koopdict.equations.likelihood.first_fits import first_fit_of_terms
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.multistart import Multistart
from koopdict.equations.likelihood.reweighting import reweighted
from koopdict.equations.likelihood.solution import SolutionFit
from koopdict.equations.measurements.guesses import guess_hidden
from koopdict.equations.plan import LAWS, Kind, Plan
from koopdict.equations.posing.posed import Posed
from koopdict.equations.result import Result, Stop
from koopdict.equations.search.estimates import Estimate
from koopdict.equations.search.library import Library
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.regression_scorer import RegressionScorer
from koopdict.equations.search.search import Search
from koopdict.equations.search.table import Table
from koopdict.equations.stages import force_start, forces, regression
from koopdict.equations.stages.field_start import start_a_field
from koopdict.equations.stages.law_start import start_a_law
from koopdict.equations.stages.state import State
from koopdict.training.progress_bar import tick

_HIDDEN_GUESSES = 20
# A pass costs states² × unknowns for each sample, and a fit makes about a hundred passes.
_MUCH_WORK, _MANY_STATES = 1e8, 6
_SHORT_SHARE = 0.4  # of the terms: those that are too plain to form a power series


def start(state: State) -> None:
    """Begin the search by the likelihood, unless the regression's answer is to stand."""
    posed, plan = state.posed, state.plan
    if posed.kind in LAWS:
        start_a_law(state)
        return
    library = Library(posed.model, posed.coordinates, posed.is_positive, posed.fluxes, posed.order)
    table = Table(library, posed.wide_rows)
    state.regression = regression.select(posed, plan, table, Estimate({}, {}))
    if not plan.may_solve:
        if (
            posed.kind == Kind.TERMS
            and posed.settings.max_steps == 0
            and posed.settings.refine is None
        ):
            state.notes.append("With max_steps=0, the regression's answer stands. See refine.")
        return
    if posed.kind == Kind.FORCE:
        state.go_on_with(force_start.first_search(posed, plan, state.regression))
    elif posed.kind == Kind.FIELD:
        start_a_field(state, state.regression)
    elif plan.must_solve:
        _start_terms(state, state.regression)
    else:
        state.regression, is_final = _best_regression(posed, plan, state.regression)
        if not is_final:
            _start_terms(state, state.regression)


def _best_regression(posed: Posed, plan: Plan, result: Result) -> tuple[Result, bool]:
    """Take a regression as far as it goes, and tell whether solutions then have nothing to gain.

    That is so in a large system whose misfit is at the noise. It is also so on data without noise,
    once the terms are exact and form no power series for a function that could be grown.
    """
    model = result.model
    work = len(posed.data.times) * len(model.states) ** 2 * np.count_nonzero(model.coefficients)
    is_large = work > _MUCH_WORK and len(model.states) > _MANY_STATES
    may_be_exact = posed.derivative != "weak" and posed.data.is_plain
    if not (is_large or may_be_exact):
        return result, False
    result = regression.judged(posed, result)
    if is_large and result.judged.word == "explains":
        return result, True
    if result.judged.is_clean:  # then the derivatives are good enough to grow by
        result = regression.grown(posed, plan, result)
    if not result.judged.is_exact or (plan.grows and regression.wanting_terms(result)):
        return result, False
    tied = regression.tied(result) if plan.selects else None
    if tied:
        tied = regression.judged(posed, tied)
    return (tied if tied and tied.judged.is_exact else result), True


def _start_terms(state: State, result: Result) -> None:
    """Anneal from the regression's equations, as far as the measurements bear that out."""
    tick("First solutions (the first fit ever compiles)")
    posed, selects = state.posed, state.plan.selects_by_likelihood
    first = first_fit_of_terms(result.model, posed.data)
    guess = replace(_without_series(result) if selects else result.estimate, starts=first.starts)
    scorer = LikelihoodScorer(result.table, first.likelihood, selects)
    state.first_guess = copy.copy(scorer), guess  # the scorer itself adopts other likelihoods

    fit: Fit | None
    if posed.model.hidden:
        fit, guess = _among_hidden_courses(state, scorer)
    else:
        fit = annealing.likeliest(annealing.anneal(scorer.bind(guess)))
    if fit is None and not posed.model.hidden:
        # The regression's equations blow up. States at rest cannot, and the search finds the terms.
        at_rest = {} if selects else dict.fromkeys(guess.support, 0.0)
        guess = replace(guess, coefficients=at_rest)
        fit = annealing.likeliest(annealing.anneal(scorer.bind(guess)))
    if isinstance(fit, SolutionFit):
        fit = reweighted(calibration.with_likeliest_inputs(fit))
        state.go_on_with(Search(scorer, scorer.adopt(fit, guess.support)))
        if forces.may_hide_a_force(fit):
            state.force_on_trial = forces.if_plausible(posed, state.plan, result, fit)


def _without_series(result: Result) -> Estimate:
    """Give the regression's estimate. An equation whose terms cancel gets the shorter ones alone.

    Where the states keep a balance, as a conserved sum, long terms that cancel can fit the noise.
    """
    table, nothing = result.table, Estimate({}, {})
    series = np.flatnonzero(table.cancelling(result.estimate)).tolist()
    if not series:
        return result.estimate
    lengths = np.array([[term.length] for term in table.library.terms])
    short_terms = table.library.among(lengths <= np.quantile(lengths, _SHORT_SHARE))
    scorer = RegressionScorer(Table(short_terms, table.rows), nothing)
    short = Search(scorer, scorer.fit(nothing)).run()
    kept = result.estimate.without(series)
    replacing = {entry: c for entry, c in short.coefficients.items() if entry.equation in series}
    return Estimate(kept.coefficients | replacing, short.parameters | kept.parameters)


def _among_hidden_courses(state: State, scorer: LikelihoodScorer) -> tuple[Fit | None, Estimate]:
    """Fit all the terms from many guesses at the hidden states. Also gives one such guess."""
    posed = state.posed
    drawn = itertools.islice(guess_hidden(posed.model, posed.data, posed.rng), _HIDDEN_GUESSES)
    guesses = [
        replace(scorer.library.estimate(coefficients), parameters=parameters, starts=starts)
        for coefficients, parameters, starts in drawn
    ]
    multistart = Multistart()
    multistart.explore(list(map(scorer.bind, guesses)), [annealing.FIRM_GAIN, 0.0])
    state.multistart = Stop("multistart", "converged", multistart.n_starts)
    state.other_optima = [scorer.read(each, guesses[0].support) for each in multistart.optima[1:]]
    return next(iter(multistart.optima), None), guesses[0]
