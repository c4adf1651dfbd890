"""The continuation from an easy fit to the real one: the process noise is lowered step by step.

Under a high gain the filter predicts one sample ahead, and the likelihood is nearly quadratic in
the unknowns. Under none it predicts whole runs, which says most but has many local maxima.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from koopdict.equations.likelihood import noise
from koopdict.equations.likelihood.likelihood import Fit
from koopdict.equations.likelihood.maximiser import maximise

CHANCE = 10  # in −2 ln L: more than one more unknown gains by chance


def anneal(fit: Fit, lowest: float | None = None, steps: int = 10) -> Iterator[Fit]:
    """Yield the maxima under the likeliest gain and under ever lower ones, each from the last.

    They end at the `lowest` gain; by default at none, or as low as chaos allows.
    """
    fit = under_likeliest_gain(fit, lowest or 0.0)
    while (fit := maximise(fit, steps)).deviance < math.inf:
        yield fit
        gain, floor = fit.likelihood.gain, fit.least_gain if lowest is None else lowest
        if gain <= floor * (1 if lowest else 1.5):
            return
        fit = fit.under(gain=lower_gain(fit, floor))


def lower_gain(fit: Fit, floor: float | None = None) -> float:
    """Give the next gain. A filter that forgets only once or twice in a run is as good as none."""
    gain, longest = fit.likelihood.gain, fit.likelihood.data.longest
    return max(gain / 10 if gain * longest > 20 else 0, fit.least_gain if floor is None else floor)


def under_likeliest_gain(fit: Fit, lowest: float) -> Fit:
    """Give the same point under the process noise that the data prefer, if they get any."""
    best, floor = fit.under(gain=3.0), max(lowest, 1 / fit.likelihood.data.longest)
    while (gain := best.likelihood.gain / 10) >= max(floor, best.least_gain):
        if (lower := fit.under(gain=gain)).deviance > best.deviance:
            break
        best = lower
    return best


def likeliest(path: Iterable[Fit]) -> Fit | None:
    """Follow an annealing until the data clearly prefer the process noise that it had before."""
    best = last = None
    for last in path:
        if best and last.deviance > best.deviance + CHANCE:
            return best
        best = last if best is None or last.deviance < best.deviance else best
    return last


def freest(path: list[Fit]) -> Fit:
    """Give the last fit of an annealing, unless it leaves the data, as under random forces."""
    return path[-1] if path[-1].is_free and not diverges(path[-1]) else likeliest(path) or path[0]


def explore(guesses: list[Fit], gains: Sequence[float] = (0.1, 0.0), kept: int = 4) -> list[Fit]:
    """Fit many guesses briefly under each gain, and the best few in full. The best come first."""
    ends, budget = [], 20 * len(guesses[0].likelihood.data.times) + 5000
    for gain in gains:
        brief = [maximise(each.under(gain=gain, most_steps=budget), steps=8) for each in guesses]
        for fit in sorted(brief, key=lambda each: each.deviance)[:kept]:
            fit = fit.under(most_steps=max(budget, 10 * fit.steps))
            if gain and (path := list(anneal(fit, steps=40))):
                ends.append(freest(path))
            elif not gain and (fit := maximise(fit, steps=60)).deviance < math.inf:
                ends.append(fit)
    return sorted(ends, key=standing)


def swaps(fit: Fit, names: Collection[str], most: int = 20) -> Iterator[Fit]:
    """Yield a fit with two of its unknowns swapped, as rates in a chain of states often can be."""
    places = [np.flatnonzero(np.array(fit.names) == name) for name in names]
    pairs = (
        (a, b)
        for a, b in itertools.combinations(places, 2)
        if fit.point[a[0]] * fit.point[b[0]] > 0
    )
    for one, other in itertools.islice(pairs, most):
        point = fit.point.copy()
        point[one], point[other] = fit.point[other].mean(), fit.point[one].mean()
        yield replace(fit, point=point.clip(*fit.bounds))


def standing(fit: Fit) -> tuple[bool, bool, float]:
    """Rank fits: first those that follow the measurements, then those that need no help to."""
    return diverges(fit), not fit.is_free, fit.deviance


def follow(fit: Fit) -> Fit:
    """Hold all constants, and correct the solution so gently that a tenth of a run is predicted."""
    ode = replace(fit.ode, known=fit.constants, unknown={})
    held, data = Fit(fit.likelihood, ode, fit.starts.ravel()).under(gain=0.3), fit.likelihood.data
    fit = held.under(gain=max(held.least_gain, min(10 / data.longest, 0.03)))
    is_exact = np.all(fit.misfit < noise.PRECISION * data.spread)
    if not is_exact and np.any(fit.mean_squares > noise.ABOVE_THE_NOISE):
        fit = maximise(fit, steps=3)
    return fit if fit.deviance < math.inf else held


def diverges(fit: Fit) -> bool:
    """Tell whether a solution has lost the measurements."""
    own, data = fit.likelihood, fit.likelihood.data
    allowed = np.maximum(own.astray * data.spread, noise.ABOVE_THE_NOISE * noise.first_levels(data))
    return not np.all(fit.misfit < allowed)
