"""The R² of a result, on its own data and on data that were held out."""

from dataclasses import replace

import numpy as np

from koopdict.equations.fields.sparse import FieldFit
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.model.equations import Equations
from koopdict.equations.result import Result, Scores
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.numerics.shards import BLOCKS, held_out_blocks


def is_scored_on_readings(model: Equations) -> bool:
    """A law may have no derivative that was measured, and a random path has none at all."""
    return model.is_written or model.force is not None


def scores_of(result: Result) -> Scores:
    """Give the scores on the data of the fit, beside any held-out one that the result has."""
    model, fit = result.model, result.fit
    if fit and is_scored_on_readings(model):
        r_squared = dict(zip(model.sensors, fit.explained(fit.likelihood.seen)))
        squares = np.square(fit.unaided_residuals).sum(where=fit.likelihood.seen)
    elif isinstance(fit, FieldFit) and fit.likelihood.grid.outdoes_differences:
        r_squared = dict(zip(model.names, 1 - (fit.verdict.misfit / fit.verdict.spread) ** 2))
        squares = np.square(fit.unaided_residuals).sum(where=fit.likelihood.seen)
    else:
        r_squared = dict(zip(model.names, model.r_squared(result.rows)))
        squares = np.square(result.rows.targets.numpy() - model.fitted(result.rows)).sum()
    return replace(result.scores, r_squared=r_squared, squares=squares)


def held_out_score(result: Result, scorer: LikelihoodScorer, share: float) -> float | None:
    """Fit the numbers again without evenly spaced blocks of the rows, and score them on those."""
    fit = result.fit
    if not share or fit is None:
        return None
    n_samples = len(fit.data.times)
    n_blocks = min(BLOCKS, n_samples)
    is_held = held_out_blocks(n_blocks, share)[np.arange(n_samples) * n_blocks // n_samples]
    refitted = replace(fit, point=maximise(fit.without(is_held[:, None])).point)
    if is_scored_on_readings(result.model):
        return refitted.explained(fit.likelihood.seen & is_held[:, None]).mean()
    model = scorer.library.equations(scorer.read(refitted, result.estimate.support))
    rows = result.rows.split(share)[1]
    assert rows is not None
    return model.r_squared(rows).mean()
