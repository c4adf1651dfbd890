"""From a trained dictionary to the spectrum: all the data judge what training has proposed."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch

from koopdict.dictionaries.observables import as_observables
from koopdict.errors import InputError
from koopdict.koopman.learning import indicators
from koopdict.koopman.learning.features import Features, is_partition
from koopdict.koopman.learning.moments import quick_block_moments
from koopdict.koopman.learning.objective import Vamp
from koopdict.koopman.learning.scores import Covariances
from koopdict.koopman.reduction.start import Start
from koopdict.koopman.reduction.tica import MOST_COLUMNS
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.instruments import NoiseFree
from koopdict.koopman.spectrum.model import Solution, Spectrum
from koopdict.koopman.spectrum.plateau import Plateau, find_plateau
from koopdict.koopman.spectrum.traces import Traces

_DETERMINISTIC = 0.1  # the share of the variance that a forecast misses
_MUCH_SLOWER = 0.4  # a gain in the logarithms of the timescales: half as long again
_CLEARLY_BETTER = 0.7  # a ratio of such shares that sampling error does not reach


def solve(
    objective: Vamp, begun: Start, chooses_lag: bool
) -> tuple[Solution, Start, Plateau | None]:
    """Give the spectrum, the start with the pairs of its lag, and what that lag was chosen from."""
    solution = _best_features(objective, begun)
    model, estimate, plateau = solution.model, None, None
    if begun.series.targets is not None or begun.is_legacy:
        return solution, begun, plateau
    if chooses_lag:
        plateau = find_plateau(Traces.white(model, begun.series))
        estimate = plateau.chosen if plateau else None
    elif begun.delays and begun.reduction and not begun.is_cycle:
        # Windows that overlap share their noise, which a learned filter passes off as memory.
        estimate = NoiseFree.of(Traces.white(model, begun.series), begun.lag)
    if estimate is None:
        return solution, begun, plateau
    begun, given = begun.at(estimate.lag), (estimate.basis, estimate.operator)
    clean = _estimate(objective, begun, model.features, objective.ridge, given)
    clean.model.gap, limits = estimate.gap, estimate.limits_of(clean.model.eigenvalues)
    return replace(clean, limits=limits, kept_the_start=solution.kept_the_start), begun, plateau


def _estimate(
    objective: Vamp,
    begun: Start,
    features: Features,
    ridge: float,
    noise_free: tuple[np.ndarray, np.ndarray] | None = None,
) -> Solution:
    encoded = (begun.reduction.encoder, begun.window_pairs) if begun.reduction else None
    settings = ridge, objective.reversible, objective.solver.l1, encoded, noise_free
    solution = Spectrum.estimate(features, begun.pairs, *settings)
    solution.model.delays = begun.delays
    return solution


def _best_features(objective: Vamp, begun: Start) -> Solution:
    """Solve for the trained features, unless the untrained ones are better.

    Training saw only a part of the data, and its score hardly tells 0.998 from 0.999.
    """
    trained, untrained = objective.features, begun.features
    solution = _sharpened(objective, begun, _estimate(objective, begun, trained, objective.ridge))
    if trained.dictionary.position().equal(untrained.dictionary.position()):
        return solution

    @cache
    def first() -> Solution:
        # No Gaussian of the start has shrunk onto a few samples, so they need no cut-off.
        return _estimate(objective, begun, untrained, objective.ridge if begun.reduction else 0.0)

    def forecasts_better() -> bool:
        # With little noise VAMP-2 rewards any sharp functions, and smooth ones are more accurate.
        if begun.reduction or not any(trained.dictionary.bounded()):
            return False
        if (error := solution.model.forecast_error(begun.pairs)) >= _DETERMINISTIC:
            return False
        return first().model.forecast_error(begun.pairs) < _CLEARLY_BETTER * error

    with contextlib.suppress(InputError):  # the start may lie off the data
        if forecasts_better() or _is_slower(begun, solution.model):
            return replace(_sharpened(objective, begun, first()), kept_the_start=True)
    return solution


def _sharpened(objective: Vamp, begun: Start, solution: Solution) -> Solution:
    """Solve again with indicators of the states, if any would lengthen the timescales."""
    if not (found := begun.takes_indicators and _proposal(solution.model, begun.pairs)[1]):
        return solution
    return _estimate(objective, begun, solution.model.features.joined(found), objective.ridge)


def _is_slower(begun: Start, model: Spectrum) -> bool:
    """Tell whether the untrained features hold longer timescales than the model has."""
    if begun.is_legacy and not begun.reduction:
        return False
    sums = quick_block_moments(begun.features.evaluator(), begun.pairs).sum(0)
    if not sums.isfinite().all():
        return False
    c = Covariances.of(sums, reversible=True)
    own, others = indicators.slowest(c.xx.numpy(), c.xy.numpy())[0], _eigenvalues(model)
    count = max(indicators.count_before_last_gap(own), 1)
    gains = indicators.gains(own[:count], others, len(c.xx), begun.pairs)
    return bool((gains.cumsum() > 0).any())


def _eigenvalues(model: Spectrum) -> np.ndarray:
    """Give the `slowest` eigenvalues in the span of the model's eigenfunctions."""
    c = Covariances.of(torch.from_numpy(model.sums), reversible=True)
    span = np.hstack([model.right.real, model.right.imag])[1:]
    xx, xy = (span.T @ each.numpy() @ span for each in (c.xx, c.xy))
    return indicators.slowest(xx, xy)[0]


def _proposal(model: Spectrum, pairs: Pairs) -> tuple[float, indicators.Indicators | None]:
    """Give the better of the cells on the states themselves, and on the dictionary's functions.

    Clusters keep their shape in the former. Only the latter see a state that surrounds another.
    """
    if pairs.variables > MOST_COLUMNS:  # the cells need TICA, which no SVD has prepared for here
        return 0.0, None
    linear = partial(as_observables, angles=model.features.dictionary.angles)
    views: list[Callable[[np.ndarray], np.ndarray]] = [linear]
    if not is_partition(model.features.dictionary):  # which is made of cells already
        views.append(lambda x: np.hstack([model.evaluate(x)[:, 1:], linear(x)]))
    rivals = _eigenvalues(model)
    proposals = [indicators.propose(view, pairs, rivals) for view in views]
    return max(proposals, key=lambda proposal: proposal[0])


def missed_states(model: Spectrum, begun: Start) -> list[str]:
    """Warn if the indicators that a user's own Gaussians do not get would be much slower."""
    dictionary = model.features.dictionary
    if begun.takes_indicators or begun.delays or model.gap:
        return []
    if not (dictionary.learned() and any(dictionary.bounded())):
        return []
    if _proposal(model, begun.pairs)[0] < _MUCH_SLOWER:
        return []
    return [
        "The data hold metastable states that last much longer than this dictionary shows, so its "
        "slowest timescales are too short. The default dictionary resolves them."
    ]


def solution_notes(solution: Solution) -> list[str]:
    """Say where the solution departs from plain EDMD on the trained dictionary."""
    model, notes = solution.model, []
    if solution.kept_the_start:
        notes.append("The untrained dictionary describes all the data better, so it was kept.")
    if model.features.indicators:
        count = len(model.features.indicators.mixtures)
        notes.append(f"Functions that are flat within each state joined the dictionary: {count}.")
    if model.gap:
        notes.append(
            f"The spectrum is free of sensor noise, and holds only the processes that outlast "
            f"{model.gap} sample{'s' * (model.gap > 1)}."
        )
    return notes
