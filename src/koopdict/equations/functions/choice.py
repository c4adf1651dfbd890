"""How many Gaussians a function gets, by the criterion, and where they lie."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from koopdict.equations.functions.gaussians import MOST_GAUSSIANS, Gaussians
from koopdict.equations.functions.responses import Probing
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.functions.sketches import Sketch, Sketcher
from koopdict.equations.search.criterion import Criterion
from koopdict.training.progress_bar import tick

_MOST_ROUNDS = 12
_MOST_NEW = 3  # Gaussians in one round; more would only fit the linearisation's own errors
_PATIENCE = 2  # Gaussians beyond the best number, since two may pay where one does not
_BORNE_OUT = 0.5  # of a sketch's promise, which shows that the linearisation holds so far
_CLEARLY = 1.0  # in cost
_STEPS = 12  # of a trial


class GaussianSearch:
    """Linearises around the present function, sketches the best Gaussians, and fits those, in turn.

    A sketch costs no solution, so all the trying is done there. Where the linearisation does not
    reach as far as a sketch, just one Gaussian is added, and grows by the maximiser's short steps.
    """

    def __init__(self, start: ShapedFit, function: str) -> None:
        self.function = function
        self.criterion = Criterion(start.fit.likelihood.n_values, candidates=1)
        # A trial that is far stiffer is not worth its time.
        start = replace(start, fit=start.fit.under(most_steps=5 * start.fit.steps + 1000))
        self.best = start.reshaped(start.shape(function), {})  # a mere level is a shape too

    def run(self) -> ShapedFit:
        """Give the fit of the lowest cost."""
        for _ in range(_MOST_ROUNDS):
            tick("Gaussians")
            better = min(self._trials(), key=self._cost, default=self.best)
            if not self._cost(better) < self._cost(self.best) - _CLEARLY:
                break
            self.best = better
        return self.best

    def _trials(self) -> list[ShapedFit]:
        """Fit what promises to be better than the best."""
        sketcher = self._sketcher()
        if sketcher is None:
            return []
        present = sketcher.present
        sketch = _floating_search(sketcher, partial(self._promised_cost, present))
        promise = self._cost(self.best) - self._promised_cost(present, sketch)
        if promise < _CLEARLY:
            return []
        trial = self._fitted(sketch.gaussians)
        is_borne_out = self._cost(trial) < self._cost(self.best) - _BORNE_OUT * promise
        if is_borne_out or len(sketch.gaussians) <= len(present):
            return [trial]
        newcomers = map(sketcher.on_its_way, sketcher.with_newcomers(present))
        return [trial, *map(self._fitted, newcomers)]

    def _sketcher(self) -> Sketcher | None:
        """Linearise around the best fit. None: the arguments stand still, or it has no solution."""
        probing = Probing(self.best, self.function)
        if not probing.grid.moving or probing.fit.deviance == math.inf:
            return None
        linear, correlation_time = probing.fit.linearised_for_choice()
        if correlation_time:
            self.criterion = replace(self.criterion, correlation_time=correlation_time)
        response = probing.response(linear).beside(self.best.unknowns_beside(self.function))
        present = Gaussians.of(self.best, self.function, probing.grid)
        return Sketcher(response, present, self.criterion.values)

    def _fitted(self, gaussians: Gaussians) -> ShapedFit:
        return gaussians.in_the_law(self.best, self.function).maximised(_STEPS)

    def _cost(self, shaped: ShapedFit) -> float:
        fit = shaped.fit
        if fit.deviance == math.inf or not fit.is_admissible:
            return math.inf
        gaussians = Gaussians.of(shaped, self.function, shaped.grid(self.function))
        return self._cost_of(fit.deviance, fit.n_unknowns, gaussians)

    def _promised_cost(self, present: Gaussians, sketch: Sketch) -> float:
        """Give the cost of a sketch, where the level of the noise follows its misfit."""
        fit, gaussians = self.best.fit, sketch.gaussians
        n_errors = max(float(np.square(fit.errors * fit.weights).sum()), fit.likelihood.n_values)
        n_unknowns = fit.n_unknowns + gaussians.n_numbers - present.n_numbers
        return self._cost_of(fit.deviance + n_errors * sketch.log_misfit, n_unknowns, gaussians)

    def _cost_of(self, deviance: float, n_unknowns: int, gaussians: Gaussians) -> float:
        """A Gaussian is one of as many candidates as fit into the range.

        So a narrow one must gain more, since noise offers it more chances.
        """
        return self.criterion.cost(deviance, n_unknowns) + 2 * gaussians.log_places


def _floating_search(sketcher: Sketcher, cost: Callable[[Sketch], float]) -> Sketch:
    """Give the cheapest sketch, from the best with each number of Gaussians.

    A step adds the Gaussian that helps most. If the sketch can then spare one, and still beats the
    best of that smaller number, the search goes on from there. So an early Gaussian that was only a
    makeshift does not stay.
    """
    current = sketcher.fitted(sketcher.present)
    by_count = {len(current.gaussians): current}
    most = min(len(sketcher.present) + _MOST_NEW, MOST_GAUSSIANS)
    for _ in range(3 * MOST_GAUSSIANS):
        count = len(current.gaussians)
        best = min(by_count.values(), key=cost)
        smaller = min(sketcher.with_one_less(current.gaussians), key=cost, default=None)
        if smaller and cost(smaller) < cost(by_count.get(count - 1, best)) - _CLEARLY:
            current = by_count[count - 1] = smaller
        elif count < min(len(best.gaussians) + _PATIENCE, most):
            known = [by_count[count + 1]] if count + 1 in by_count else []
            current = min([*known, *sketcher.with_one_more(current.gaussians)], key=cost)
            by_count[count + 1] = current
        else:
            break
    return min(by_count.values(), key=cost)
