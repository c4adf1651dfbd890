"""From a trained dictionary to the spectrum: all the data judge what training has proposed."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from koopdict.dictionaries.observables import as_observables
from koopdict.errors import InputError
from koopdict.koopman.learning import indicators
from koopdict.koopman.learning.features import Features, is_partition
from koopdict.koopman.learning.moments import quick_block_moments
from koopdict.koopman.learning.objective import Vamp
from koopdict.koopman.learning.scores import Covariances
from koopdict.koopman.reduction.start import Start
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.instruments import NoiseFree
from koopdict.koopman.spectrum.model import Solution, Spectrum
from koopdict.koopman.spectrum.plateau import Plateau, find_plateau
from koopdict.koopman.spectrum.traces import Traces

_DETERMINISTIC = 0.1  # the share of the variance that a forecast misses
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
    windows = begun.window_pairs

    def estimate(features: Features, ridge: float = objective.ridge) -> Solution:
        return _estimate(objective, begun, features, ridge)

    def sharpened(solution: Solution) -> Solution:
        is_wanted = begun.is_default and not begun.is_legacy
        found = _indicators(solution.model, begun.pairs) if is_wanted else None
        return estimate(solution.model.features.joined(found)) if found else solution

    trained, untrained = objective.features, begun.features
    solution = sharpened(estimate(trained))
    if trained.dictionary.position().equal(untrained.dictionary.position()):
        return solution
    with contextlib.suppress(InputError):  # the start may lie off the data
        # No function of the start has shrunk onto a few samples, so it needs no cut-off.
        first = cache(lambda: estimate(untrained, objective.ridge if begun.reduction else 0.0))
        # With little noise VAMP-2 rewards any sharp functions, and smooth ones are more accurate.
        is_smooth = any(trained.dictionary.bounded()) and not begun.reduction
        error = solution.model.forecast_error(windows) if is_smooth else 1.0
        if (
            error < _DETERMINISTIC
            and first().model.forecast_error(windows) < _CLEARLY_BETTER * error
        ):
            return replace(sharpened(first()), kept_the_start=True)
        if begun.reduction or not begun.is_legacy:
            sums = quick_block_moments(untrained.evaluator(), begun.pairs).sum(0)
            if sums.isfinite().all() and _is_slower(sums, solution.model, begun.pairs):
                return replace(sharpened(first()), kept_the_start=True)
    return solution


def _is_slower(sums: Tensor, model: Spectrum, pairs: Pairs) -> bool:
    """Tell whether (3, N, N) moments hold longer timescales between states than the model has."""
    c = Covariances.of(sums, reversible=True)
    own, others = indicators.slowest(c.xx.numpy(), c.xy.numpy())[0], _eigenvalues(model)
    count = max(indicators.count_before_last_gap(own), 1)
    gains = indicators.gains(own[:count], others, len(c.xx), pairs)
    return bool((gains.cumsum() > 0).any())


def _eigenvalues(model: Spectrum) -> np.ndarray:
    """Give the `slowest` eigenvalues in the span of the model's eigenfunctions."""
    c = Covariances.of(torch.from_numpy(model.sums), reversible=True)
    span = np.hstack([model.right.real, model.right.imag])[1:]
    xx, xy = (span.T @ each.numpy() @ span for each in (c.xx, c.xy))
    return indicators.slowest(xx, xy)[0]


def _indicators(model: Spectrum, pairs: Pairs) -> indicators.Indicators | None:
    """Give the better of the cells on the states themselves, and on the dictionary's functions.

    Clusters keep their shape in the former. Only the latter see a state that surrounds another.
    """
    linear = partial(as_observables, angles=model.features.dictionary.angles)
    views: list[Callable[[np.ndarray], np.ndarray]] = [linear]
    if not is_partition(model.features.dictionary):  # which is made of cells already
        views.append(lambda x: np.hstack([model.evaluate(x)[:, 1:], linear(x)]))
    rivals = _eigenvalues(model)
    proposals = [indicators.propose(view, pairs, rivals) for view in views]
    return max(proposals, key=lambda proposal: proposal[0])[1]


def solution_notes(solution: Solution, chooses_lag: bool) -> list[str]:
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
    elif chooses_lag:
        notes.append("No longer lag shows a process, so the lag is 1 and any sensor noise stays.")
    return notes
