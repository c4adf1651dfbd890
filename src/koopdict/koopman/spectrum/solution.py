"""From a trained dictionary to the spectrum: all the data judge what training has proposed."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from koopdict.errors import InputError
from koopdict.koopman.learning import indicators
from koopdict.koopman.learning.features import Features, is_partition
from koopdict.koopman.learning.indicators import LASTING, LEAST_GAIN, log_timescales
from koopdict.koopman.learning.moments import quick_block_moments
from koopdict.koopman.learning.objective import Vamp
from koopdict.koopman.learning.scores import Covariances
from koopdict.koopman.reduction.start import Start
from koopdict.koopman.samples.observables import as_observables
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.model import Solution, Spectrum

_DETERMINISTIC = 0.1  # the share of the variance that a forecast misses
_CLEARLY_BETTER = 0.7  # a ratio of such shares that sampling error does not reach


def solve(objective: Vamp, begun: Start, windows: Pairs) -> Solution:
    """Solve for the trained features, unless the untrained ones are better.

    Training saw only a part of the data, and its score hardly tells 0.998 from 0.999.
    """
    encoded = (begun.reduction.encoder, windows) if begun.reduction else None

    def estimate(features: Features, ridge: float = objective.ridge) -> Solution:
        settings = ridge, objective.reversible, objective.solver.l1, encoded
        return Spectrum.estimate(features, begun.pairs, *settings)

    def sharpened(solution: Solution) -> Solution:
        found = _indicators(solution.model, begun.pairs) if begun.is_default else None
        return estimate(solution.model.features.joined(found)) if found else solution

    trained, untrained = objective.features, begun.features
    solution = sharpened(estimate(trained))
    if trained.dictionary.position().equal(untrained.dictionary.position()):
        return solution
    with contextlib.suppress(InputError):  # the start may lie off the data
        # With little noise VAMP-2 rewards any sharp functions, and smooth ones are more accurate.
        is_smooth = any(trained.dictionary.bounded()) and not begun.reduction
        if is_smooth and (error := solution.model.forecast_error(windows)) < _DETERMINISTIC:
            first = estimate(untrained, 0.0)
            if first.model.forecast_error(windows) < _CLEARLY_BETTER * error:
                return replace(sharpened(first), kept_the_start=True)
        sums = quick_block_moments(untrained.evaluator(), begun.pairs).sum(0)
        if sums.isfinite().all() and _is_slower(sums, solution.blocks.sum(0)):
            return replace(sharpened(estimate(untrained)), kept_the_start=True)
    return solution


def _eigenvalues(sums: Tensor) -> np.ndarray:
    c = Covariances.of(sums, reversible=True)
    return indicators.slowest(*((c.count * m).numpy() for m in (c.xx, c.xy)), float(c.count))[0]


def _is_slower(sums: Tensor, other: Tensor) -> bool:
    """Tell whether the slowest few timescales of (3, N, N) moments are longer than the other's."""
    own, others = _eigenvalues(sums), _eigenvalues(other)
    count = min(len(others), int((own > LASTING).sum()))
    gains = (log_timescales(own[:count]) - log_timescales(others[:count])).cumsum()
    return bool((gains > LEAST_GAIN * np.arange(1, count + 1)).any())


def _indicators(model: Spectrum, pairs: Pairs) -> indicators.Indicators | None:
    """Give the better of the cells on the states themselves, and on the dictionary's functions.

    Clusters keep their shape in the former. Only the latter see a state that surrounds another.
    """
    linear = partial(as_observables, angles=model.features.dictionary.angles)
    views: list[Callable[[np.ndarray], np.ndarray]] = [linear]
    if not is_partition(model.features.dictionary):  # which is made of cells already
        views.append(lambda x: np.hstack([model.evaluate(x)[:, 1:], linear(x)]))
    rivals = _eigenvalues(torch.from_numpy(model.sums))
    proposals = [indicators.propose(view, pairs, rivals) for view in views]
    return max(proposals, key=lambda proposal: proposal[0])[1]
