"""How many Gaussians a function gets, by the criterion, and where they lie."""

import math
from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.functions.gaussians import MOST_GAUSSIANS, Gaussians
from koopdict.equations.functions.responses import Probing
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.functions.sketches import Sketch, Sketcher
from koopdict.equations.search.criterion import Criterion
from koopdict.training.progress_bar import tick

_PATIENCE = 2  # Gaussians beyond the best number, since two may pay where one does not
_WORTH_A_FIT = 0.4  # of its price: what a new Gaussian must promise to gain
_BORNE_OUT = 0.7  # of a sketch's promise, which shows that the linearisation holds so far
_CLEARLY = 1.0  # in cost
_STEPS = 15  # of a trial


@dataclass(frozen=True)
class _Trial:
    shaped: ShapedFit
    count: int
    log_places: float


class GaussianSearch:
    """Finds the best fit with each number of Gaussians, by a floating search (Pudil et al., 1994).

    A step adds the Gaussian that helps most, and fits all numbers again. If the fit can then spare
    one, and still beats the best of that smaller number, the search goes on from there. So an early
    Gaussian that was only a makeshift does not stay. Each step is sketched on the linearised
    likelihood first, and only the best sketch is fitted.
    """

    def __init__(self, start: ShapedFit, function: str) -> None:
        self.function = function
        self.criterion = Criterion(start.fit.likelihood.n_values, candidates=1)
        # A trial that is far stiffer is not worth its time.
        start = replace(start, fit=start.fit.under(most_steps=5 * start.fit.steps + 1000))
        first = self._trial(start.reshaped(start.shape(function), {}))  # a level is a shape too
        self.by_count = {first.count: first}

    def run(self) -> ShapedFit:
        """Give the fit of the lowest cost."""
        current: _Trial | None = self._best
        for _ in range(3 * MOST_GAUSSIANS):
            tick("Gaussians")
            sketcher = self._sketcher(current.shaped) if current else None
            if not (current and sketcher):
                break
            current = self._smaller(current, sketcher) or self._larger(current, sketcher)
        return self._best.shaped

    @property
    def _best(self) -> _Trial:
        return min(self.by_count.values(), key=self._cost)

    def _trial(self, shaped: ShapedFit) -> _Trial:
        count = shaped.n_gaussians(self.function)
        if not (shaped.fit.deviance < math.inf and count):
            return _Trial(shaped, count, 0.0)
        gaussians = Gaussians.of(shaped, self.function, shaped.grid(self.function))
        return _Trial(shaped, count, gaussians.log_places)

    def _cost(self, trial: _Trial) -> float:
        """A Gaussian is one of as many candidates as fit into the range.

        So a narrow one must gain more, since noise offers it more chances.
        """
        fit = trial.shaped.fit
        deviance = fit.deviance if fit.deviance < math.inf and fit.is_admissible else math.inf
        return self.criterion.cost(deviance, fit.n_unknowns) + 2 * trial.log_places

    def _promised_cost(self, current: _Trial, sketch: Sketch) -> float:
        fit, gaussians = current.shaped.fit, sketch.gaussians
        numbers_in_each = 1 + 2 * len(gaussians.grid.moving)
        n_unknowns = fit.n_unknowns + numbers_in_each * (len(gaussians.heights) - current.count)
        deviance = fit.deviance - _promised_fall(current, sketch)
        return self.criterion.cost(deviance, n_unknowns) + 2 * gaussians.log_places

    def _sketcher(self, shaped: ShapedFit) -> Sketcher | None:
        """Linearise around a fit. None: the function's arguments stand still."""
        probing = Probing(shaped, self.function)
        if not probing.grid.moving:
            return None
        linear, correlation_time = probing.fit.linearised_for_choice()
        if correlation_time:
            self.criterion = replace(self.criterion, correlation_time=correlation_time)
        response = probing.response(linear).beside(shaped.unknowns_beside(self.function))
        return Sketcher(response, Gaussians.of(shaped, self.function, probing.grid))

    def _fitted(self, current: _Trial, gaussians: Gaussians) -> _Trial:
        return self._trial(gaussians.in_the_law(current.shaped, self.function).maximised(_STEPS))

    def _smaller(self, current: _Trial, sketcher: Sketcher) -> _Trial | None:
        """Give a fit with one less, if it beats the known one with so few; or else all others."""
        if not current.count:
            return None
        to_beat = self._cost(self.by_count.get(current.count - 1, self._best)) - _CLEARLY
        sketch = min(sketcher.with_one_less(), key=lambda x: self._promised_cost(current, x))
        if self._promised_cost(current, sketch) > to_beat:
            return None
        smaller = self._fitted(current, sketch.gaussians)
        if not self._cost(smaller) < to_beat:
            return None
        self.by_count[smaller.count] = smaller
        return smaller

    def _larger(self, current: _Trial, sketcher: Sketcher) -> _Trial | None:
        """Give the best fit with one more, unless that is hopeless."""
        if current.count >= min(self._best.count + _PATIENCE, MOST_GAUSSIANS):
            return None
        sketches = sketcher.with_one_more()
        sketch = min(sketches, key=lambda each: self._promised_cost(current, each))
        promise = _promised_fall(current, sketch)
        rise = self._promised_cost(current, sketch) - self._cost(current)
        price = rise * self.criterion.discount + promise  # in the deviance
        if promise < _WORTH_A_FIT * price:
            return None

        trials = [self._fitted(current, sketch.gaussians)]
        fall = current.shaped.fit.deviance - trials[0].shaped.fit.deviance
        if not fall > _BORNE_OUT * promise:  # then the maximiser's own short steps are safer
            trials += [self._fitted(current, each.origin) for each in sketches]
        if current.count + 1 in self.by_count:
            trials.append(self.by_count[current.count + 1])
        larger = min(trials, key=self._cost)
        if self._cost(larger) == math.inf:
            return None
        self.by_count[larger.count] = larger
        return larger


def _promised_fall(current: _Trial, sketch: Sketch) -> float:
    """Give that of the deviance, where the level of the noise follows the misfit."""
    fit = current.shaped.fit
    n_errors = max(np.square(fit.errors * fit.weights).sum(), fit.likelihood.n_values)
    return -float(n_errors) * sketch.log_misfit
