"""First fits from afar: from the regression's proposal, or from guesses at hidden states."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from koopdict.equations.refinement.choice import Choice
from koopdict.equations.refinement.guesses import guess_hidden
from koopdict.equations.refinement.likelihood import Estimate, Fit, Likelihood
from koopdict.equations.refinement.proposals import Proposals
from koopdict.equations.refinement.pulls import freest, is_astray, likeliest
from koopdict.equations.refinement.weighing import settle

_HIDDEN_GUESSES, _HIDDEN_KEPT = 20, 4


def place_hidden(
    likelihood: Likelihood, rng: np.random.Generator, tick: Callable[[], None]
) -> Fit | None:
    """Try many guesses at the hidden states briefly, held and free, and the best few in full."""
    model, data = likelihood.model, likelihood.data
    support, brief = (
        likelihood.terms.allowed(model.names),
        replace(likelihood, most_steps=20 * len(data.times) + 5000),
    )
    held, free = [], []
    for coefficients, parameters, states in itertools.islice(
        guess_hidden(model, data, rng), _HIDDEN_GUESSES
    ):
        tick()
        estimate = Estimate(support, coefficients, parameters, states[data.edges[:-1]])
        held.append(replace(brief, pull=0.1).maximise(estimate, steps=8).without_slopes())
        free.append(brief.maximise(estimate, steps=8).without_slopes())
    held, free = (
        sorted(each, key=lambda fit: fit.deviance)[:_HIDDEN_KEPT] for each in (held, free)
    )
    ends = [freest(fits) for fit in held if (fits := likelihood.release(fit.estimate, steps=40))]
    ends += [fit for each in free if not is_astray(fit := likelihood.maximise(each.estimate, 60))]
    return min(ends, key=lambda fit: (not fit.is_released, fit.deviance), default=None)


def track(
    likelihood: Likelihood, estimate: Estimate, proposals: Proposals, tick: Callable[[], None]
) -> Fit | None:
    """Mend the terms while the measurements hold the solution close; then let it go."""
    if not (fits := likelihood.release(estimate)):
        return None
    held, before = likeliest(fits), freest(fits)
    if held is fits[-1] or not proposals.chooses:
        return before
    held = settle(held, tick, release=False)
    choice = Choice(held, proposals, tick)
    choice.descend(held, thorough=False)
    after = freest(held.likelihood.release(choice.best.estimate) or [choice.best])
    return before if before.is_released and not after.is_released else after


def shoot(
    likelihood: Likelihood, estimate: Estimate, proposals: Proposals, tick: Callable[[], None]
) -> Fit | None:
    """Mend the terms on the free solution. A pull hides the fast terms of a stiff system."""
    if (fit := likelihood.maximise(estimate)).deviance == np.inf:
        return None
    choice = Choice(fit, proposals, tick)
    choice.descend(fit, thorough=False)
    return None if is_astray(choice.best) else choice.best
