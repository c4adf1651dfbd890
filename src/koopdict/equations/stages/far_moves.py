"""When the search by the likelihood looks for other terms, and in which equations."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from koopdict.equations.diagnosis.causes import late_input
from koopdict.equations.diagnosis.rivals import contenders_in, rival_terms
from koopdict.equations.fields.sparse import FieldFit
from koopdict.equations.likelihood import annealing, noise
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.plan import Plan
from koopdict.equations.search.estimates import Estimate
from koopdict.equations.search.growth import may_be_series
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.points import MOST_POINTS
from koopdict.equations.search.responses import Response, of_likelihood, of_present_terms
from koopdict.equations.search.screening import Screening
from koopdict.equations.search.subsets import LARGE
from koopdict.equations.search.terms import Term
from koopdict.equations.stages.state import LikelihoodSearch

_MOST_GROWING = 4  # equations in one round
_FIRM_GAIN = 0.3  # which keeps each equation's error in its own state


def far_moves(
    plan: Plan, search: LikelihoodSearch, rng: np.random.Generator
) -> Callable[[Estimate], list[Estimate] | None]:
    """Look for terms that explain the misfit; or if there is none, for a shorter way to the law."""
    scorer, library = search.scorer, search.scorer.library
    model = library.model
    has_arbitrary_states = model.hidden and not model.is_written
    if not scorer.selects or has_arbitrary_states or library.is_random:
        return lambda _: None

    # Where the library grows, its polynomials would only crowd out the new terms.
    rescans_plain_terms = not plan.grows and library.size <= LARGE
    listed = [t for t in library.terms if (plan.rescans if t.parameters else rescans_plain_terms)]
    respond = (
        partial(_along_a_field, scorer, rng) if model.space else partial(of_likelihood, scorer)
    )
    screening = Screening(library, respond, rng, listed)
    may_grow = [e for e in range(len(model.names)) if plan.grows and library.listed(e)]

    def propose(best: Estimate) -> list[Estimate] | None:
        fit = scorer.bind(best)
        verdict = fit.verdict
        if fit.deviance == np.inf or (verdict.word != "explains" and late_input(fit)):
            return None  # no term makes up for a delay
        if isinstance(fit, FieldFit) and not fit.resolves_its_misfit:
            return None  # new terms would mimic the grid's error
        is_at_the_noise = not (verdict.is_improvable or scorer.lacks_a_term)
        is_open = not is_at_the_noise
        if may_grow and not (is_open or model.space):
            is_open = bool(rival_terms(library, best, contenders_in(search), fit.variables))
        growing = [each for each in may_grow if is_open or _is_tentative(best.terms(each))]
        if len(growing) > _MOST_GROWING and not (model.hidden or model.space):
            growing = _neediest(growing, fit, best)
        return screening.propose(best, growing, scorer.criterion.price, is_at_the_noise)

    return propose


def _along_a_field(
    scorer: LikelihoodScorer, rng: np.random.Generator, estimate: Estimate, equations: Sequence[int]
) -> list[Response]:
    """Screen terms by how well they redraw a sparse field's present rates along its solution.

    Its readings have no derivatives to regress on. But the listed terms imitate a missing function
    as a series, and the likelihood can finish a guess that has the series' shape.
    """
    fit = scorer.bind(estimate)
    everywhere = fit.pointwise_variables() if isinstance(fit, FieldFit) else fit.variables
    rows = rng.permutation(len(everywhere[fit.ode.time]))[:MOST_POINTS]
    variables = {name: everywhere[name][rows] for name in scorer.library.variables}
    return [
        of_present_terms(scorer.library, estimate, equation, variables) for equation in equations
    ]


def _is_tentative(terms: list[Term]) -> bool:
    """A grown term's numbers may have stood in for a better term, or hide a simpler one."""
    return may_be_series(terms) or any(term.is_grown and term.parameters for term in terms)


def _neediest(equations: list[int], fit: Fit, best: Estimate) -> list[int]:
    """Give the few equations whose errors have the longest memory, or which have most terms."""
    guided = annealing.under_likeliest_gain(fit, 0).under(gain=_FIRM_GAIN)
    memories = [noise.correlation_time(errors[:, None]) for errors in guided.errors.T]
    ranked = sorted(equations, key=lambda e: -len(best.terms(e)) / 10 - memories[e])
    return ranked[:_MOST_GROWING]
