"""Small delays between the channels."""

from dataclasses import replace

import numpy as np

from koopdict.equations.derivatives import differences
from koopdict.equations.refinement.choice import RIVALRY, Choice, strays
from koopdict.equations.refinement.likelihood import Fit

_SLIGHT = 0.1  # radians of a signal's oscillation: so far a shift is its rate times the lag


def align(choice: Choice) -> Fit | None:
    """Give a cheaper fit in which the channels lead or lag the first, if there is one.

    A sensor's filter delays its channel a little, which false terms would otherwise imitate.
    """
    fit = best = choice.best
    data, count = best.likelihood.data, len(best.misfit)
    if (
        count == 1
        or best.likelihood.pull
        or not (np.diff(data.times).all() and np.diff(data.edges).min() > 2)
    ):
        return None
    rates = np.concatenate(
        [
            differences(data.times[run], 1, 1) @ best.filtered.states[run, :count]
            for run in data.runs
        ]
    )
    directions = (
        rates * np.eye(count)[1:, None] * best.likelihood.seen / np.sqrt(best.likelihood.variances)
    )
    leads = np.zeros(count)
    for _ in range(2):
        neighbours = choice.neighbours(fit, list(directions))
        own = fit.estimate.support
        supports = [own, *(neighbours.leaps(choice.prices(fit.estimate)) if choice.rounds else [])]
        supports += neighbours.steps(choice.prices(fit.estimate)) if choice.rounds else []
        estimate = choice.promising(own, neighbours, supports, 0)[0]
        leads[1:] += neighbours.factors(estimate.support)
        if not (np.abs(leads) * rates.std(0) < _SLIGHT * data.spread).all():
            return None
        shifted = replace(data, readings=data.readings - leads * rates, leads=leads.copy())
        fit = replace(best.likelihood, data=shifted).maximise(estimate, steps=10)
        if strays(fit, best):
            return None
    cost = choice.cost(fit) + choice.plain_price * (count - 1)
    return fit if cost < choice.cost(best) - RIVALRY else None
