"""The same terms with other numbers that fit as well, as where two rates can swap."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from koopdict.equations.likelihood.budget import Budget
from koopdict.equations.likelihood.curvature import Curvature
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.likelihood.multistart import gathered, swaps
from koopdict.equations.likelihood.profiles import Profile
from koopdict.equations.model.equations import Equations

_MOST_OPTIMA, _MOST_TRIES = 5, 10
_DIFFERENT = 0.05  # a relative difference between two values of an unknown
_WIDE = 4  # standard errors: beyond them even a skewed likelihood has another optimum
_AS_GOOD = 0.05  # in the deviance
_WORK = 0.15  # of a multistart's: for the swaps, and again for the fits from all guesses


class _Neighbourhood:
    """The values near a fit that its intervals already admit."""

    def __init__(self, curvature: Curvature, profiles: Mapping[int, Profile], model: Equations):
        fit = curvature.fit
        intervals = {place: each.interval for place, each in profiles.items()}
        for place, (name, error) in enumerate(curvature.errors().items()):
            lacks_a_profile = name in model.written_constants and place not in profiles
            if lacks_a_profile or not model.is_written:
                intervals[place] = [fit.point[place] + side * _WIDE * error for side in (-1, 1)]
        self.places = list(intervals)
        self.low, self.high = np.reshape(list(intervals.values()), (-1, 2)).T
        is_a_constant = [fit.names[place] in model.constants for place in self.places]
        self.stays_positive = np.array(is_a_constant, bool) & (fit.point[self.places] > 0)

    def is_new(self, fit: Fit, known: Sequence[Fit]) -> bool:
        """Tell whether a fit lies outside, in some place where it differs from each known one.

        One that needs more negative constants is a mirror image, or makes no sense.
        """
        values = fit.point[self.places]
        if np.any(self.stays_positive & (values <= 0)):
            return False
        is_outside = (values < self.low) | (values > self.high)
        gaps = np.abs([values - each.point[self.places] for each in known])
        return bool((is_outside & (gaps > _DIFFERENT * np.abs(values))).any(1).all())


def other_optima(
    curvature: Curvature, profiles: Mapping[int, Profile], guesses: Sequence[Fit], model: Equations
) -> list[Fit]:
    """Give the optima that are as good as any value in an interval, and yet lie outside one.

    They are looked for from the `guesses`, and from swaps of the rates around hidden states.
    """
    best = curvature.fit
    ceiling = best.deviance + curvature.limit()
    neighbourhood = _Neighbourhood(curvature, profiles, model)
    budgeted = best.under(most_steps=10 * best.steps + 5000)
    tried, found = [best], list[Fit]()
    budget = Budget(best, _WORK)
    for guess in [*_rough_swaps(budgeted, curvature, model), *guesses]:
        if budget.is_spent or len(tried) > _MOST_TRIES:
            break
        if not neighbourhood.is_new(guess, tried):
            continue
        tried.append(guess)
        with budget.charged():
            other = maximise(replace(budgeted, point=guess.point), 30, ceiling)
            if model.per_run:
                other = gathered(other, model.per_run)
        if other.deviance < ceiling and neighbourhood.is_new(other, [best, *found]):
            found.append(other)
    return found[:_MOST_OPTIMA]


def _rough_swaps(best: Fit, curvature: Curvature, model: Equations) -> list[Fit]:
    """Fit each swap briefly, since few guesses may have led to it, and give the promising ones."""
    if not model.hidden:
        return []
    determined = [name for name, error in curvature.errors().items() if error < np.inf]
    names = model.written_constants if model.constants else determined
    rough = replace(best.integrated_loosely(), geometric=frozenset(names))
    budget = Budget(best, _WORK)
    with budget.charged():
        fits = [maximise(each, 10) for each in swaps(rough, names) if not budget.is_spent]
    return [fit for fit in fits if fit.deviance < best.deviance + 3 * curvature.limit()]


def plainer_twin(best: Fit, optima: Sequence[Fit], sizes: Mapping[str, float]) -> Fit | None:
    """Give an optimum that fits just as well, if it is nearer to the natural sizes."""

    def distance(fit: Fit) -> float:
        ratios = [x / sizes[name] for name, x in zip(fit.names, fit.point) if x and name in sizes]
        return np.square(np.log(np.abs(ratios))).sum()

    twins = [each for each in optima if each.deviance < best.deviance + _AS_GOOD]
    nearest = min([best, *twins], key=distance)
    return None if nearest is best else nearest
