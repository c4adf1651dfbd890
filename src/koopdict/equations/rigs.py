"""Where no terms reach the noise: allow for a rig's small faults, and drop what mimics them."""

from dataclasses import replace

import numpy as np

from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.calibration import calibrate
from koopdict.equations.likelihood.likelihood import Fit
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.search.library import Entry, Estimate
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.search import Search
from koopdict.equations.search.table import Table

DearSearch = Search[LikelihoodScorer]
_LONGEST_LEAD = 0.1  # radians of a signal's oscillation: so far a shift is its rate times the lead


def _is_poor(fit: Fit) -> bool:
    """Tell whether a misfit is above the noise, and above the error of the integration."""
    least = 0.01 * noise.PRECISION * fit.likelihood.data.spread
    return bool(np.any(fit.misfit > np.maximum(noise.ABOVE_THE_NOISE * fit.noise, least)))


def with_discrepancy(search: DearSearch) -> DearSearch | None:
    """Where no terms reach the noise, drop those that only trim what any law would miss."""
    best, scorer = search.best, search.scorer
    fit, spread = scorer.bind(best), scorer.likelihood.data.spread
    if not (scorer.is_sparse and _is_poor(fit)):
        return None
    # Data without noise still hold the errors of the solver that made them.
    of_a_solver = np.minimum(100 * fit.misfit, 10 * noise.PRECISION * spread)
    discrepancy = np.maximum(noise.negligible(3 * fit.noise, spread), of_a_solver)
    variances = fit.likelihood.variances
    # Where the noise grows with the signal, small readings are no more exact than the law is.
    floors = np.minimum(discrepancy**2, variances.mean(0))
    fit = fit.under(discrepancy=discrepancy, variances=np.maximum(variances, floors))
    tolerant = replace(scorer)
    other = Search(tolerant, tolerant.adopt(maximise(fit), best.support))
    other.descend(other.best)
    if other.best.support == best.support:
        return other
    # Fewer terms may show the noise better, and so need no discrepancy after all.
    if not _is_poor(fit := calibrate(scorer.bind(other.best))):
        other = Search(scorer, scorer.adopt(fit, other.best.support))
        other.run()
    return other


def with_leads(search: DearSearch) -> DearSearch | None:
    """Let the sensors lead or lag the first, if that is cheaper than the terms that mimic it."""
    best, scorer = search.best, search.scorer
    fit, data = scorer.bind(best), scorer.likelihood.data
    if len(data.names) == 1 or scorer.likelihood.gain or not _is_poor(fit):
        return None
    rates = np.abs(np.diff(fit.filtered.outputs, axis=0)) / data.spacing[1:, None]
    longest = (_LONGEST_LEAD * data.spread / (np.quantile(rates, 0.7, axis=0) + 1e-300))[1:]
    scorer = replace(scorer, leads=dict(zip(data.names[1:], longest)))
    # x' = y alone says only that one sensor measures the other's rate, and so has no unknown.
    if (entries := _blurred_rates(scorer, best)) and (
        other := _led(search, *_alone(scorer, best, entries), len(entries) * scorer.criterion.price)
    ):
        return other
    return _led(search, scorer, best)


def _blurred_rates(scorer: LikelihoodScorer, estimate: Estimate) -> list[Entry]:
    """List the entries that say x' = y, in equations that have further terms."""
    return [
        entry
        for entry, coefficient in estimate.untied.coefficients.items()
        if scorer.is_sparse
        and entry.term.text in scorer.likelihood.data.names
        and abs(coefficient - 1) < 0.01
        and len(estimate.terms(entry.equation)) > 1
    ]


def _alone(
    scorer: LikelihoodScorer, estimate: Estimate, entries: list[Entry]
) -> tuple[LikelihoodScorer, Estimate]:
    """Allow the equations of these entries no other term."""
    marks, equations = np.ones_like(scorer.library.allowed), [entry.equation for entry in entries]
    marks[:, equations] = False
    marks[[entry.term.index for entry in entries], equations] = True
    library = scorer.library.among(marks)
    library.offers = [[] for _ in library.offers]
    estimate = estimate.without(equations)
    return (
        replace(scorer, table=Table(library, scorer.table.rows)),
        replace(estimate, coefficients=estimate.coefficients | dict.fromkeys(entries, 1.0)),
    )


def _led(
    search: DearSearch, scorer: LikelihoodScorer, guess: Estimate, credit: float = 0.0
) -> DearSearch | None:
    """Search with leads. None: they do not pay for themselves, or are too long to be linear."""
    other = Search(scorer, scorer.read(maximise(scorer.bind(guess)), guess.support))
    other.descend(other.best, thorough=False)
    gain = search.cost(search.best) - search.cost(other.best)
    if other.best.support != search.best.support:
        # The discrepancy hides what tells a lead from its mimic.
        gain = max(gain, search.cost(_strictly(search)) - search.cost(_strictly(other)))
    price = len(scorer.leads) * replace(search.scorer.criterion, candidates=1).price
    values = other.best.parameters
    is_long = any(abs(values[f"lead of {name}"]) >= most for name, most in scorer.leads.items())
    if is_long or gain + credit < price:
        return None
    other.run()
    return other


def _strictly(search: DearSearch) -> Estimate:
    """Fit a search's best again, with no discrepancy."""
    fit = search.scorer.bind(search.best).under(discrepancy=0.0)
    return search.scorer.read(maximise(fit), search.best.support)
