"""Free runs on held-out data: how good a model's forecasts are, and which way of stepping is best.

A lifted state can be stepped by the matrix alone, which gives a random system's expectation. Or the
predicted state can be lifted again at each step, which follows a nonlinear law much further.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from koopdict.data.records import Series
from koopdict.dictionaries import Coordinates
from koopdict.dictionaries.observables import as_observables
from koopdict.koopman.learning.features import Features
from koopdict.koopman.samples.checks import trajectories
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.samples.stretches import halves, stretches
from koopdict.koopman.spectrum.forecast import MOST_CARRIED
from koopdict.koopman.spectrum.model import Spectrum

PLAIN, LINEAR, RELIFTED = "plain linear", "linear", "lifted again"
_HORIZON, _STEPS = 100, 10_000
_CLEARLY_BETTER = 0.9  # the ratio of errors at which the more involved way is taken
_RANDOM = 0.25  # the share of the variance that one step misses; lifting again cannot help then
_REFITTED_PAIRS = 5000
_ROUNDING, _DIVERGED = 1e-7, 1e3  # errors, in standard deviations


def errors(model: Spectrum, windows: np.ndarray) -> np.ndarray:
    """Run along (count, 1 + horizon, columns) windows, and give the (horizon,) errors.

    An error is the root mean square over the runs and the states, in standard deviations.
    """
    inputs = windows[:, 1:, -len(model.is_input) :][..., model.is_input]
    measured = as_observables(windows[:, 1:], model.angles)[..., model.present]
    spread = measured.std((0, 1))
    spread[spread <= 1e-13 * np.abs(measured).max((0, 1))] = np.inf  # a constant has no error
    with np.errstate(all="ignore"):
        found = np.stack(list(model.run(windows[:, 0], inputs.swapaxes(0, 1))), axis=1)
        missed = np.abs(as_observables(found, model.angles)[..., model.present] - measured) / spread
    return np.sqrt(np.square(np.fmin(missed, _DIVERGED)).mean((0, 2)))


def score(model: Spectrum, pairs: Pairs) -> float:
    """Give the share of the states' variance that free runs along these pairs explain."""
    return 1 - float(np.square(errors(model, stretches(pairs, _HORIZON, _STEPS))).mean())


def compare(model: Spectrum, plain: Spectrum, pairs: Pairs, held_out: bool) -> dict[str, Any]:
    """Give `free_run` of result.json: the errors by horizon of each way, and the best way."""
    windows = stretches(pairs, _HORIZON, _STEPS)
    ways = {PLAIN: plain, LINEAR: model, RELIFTED: replace(model, relifts=True)}
    found = {name: errors(each, windows) for name, each in ways.items()}
    # Each horizon counts alike. Squares would heed only the last, where chaos leaves nothing.
    sizes = {name: np.log(each + _ROUNDING).mean() for name, each in found.items()}
    best, *others = list(ways)[0 if model.is_input.any() else 1 :]
    for name in others:
        best = name if sizes[name] < sizes[best] + np.log(_CLEARLY_BETTER) else best
    return {"stepping": best, "held_out": held_out, "errors": found}


def without_inputs(
    model: Spectrum, windows: Series, lag: int, fraction: float
) -> dict[str, Any] | None:
    """As `compare`, with the model solved again on the rest of the data.

    Gives None for separate pairs, very many columns, and plainly random systems.
    """
    if len(model.present) > MOST_CARRIED or not (whole := trajectories(windows, lag)):
        return None
    training, held_out = halves(pairs := Pairs.of(*whole), fraction)
    if model.forecast_error(pairs) > _RANDOM:
        return None
    sample = training.interleaved(_REFITTED_PAIRS)
    sides = [model.encode(side) for side in sample.sources[0]]
    encoded = (model.encoder, sample) if model.encoder else None
    settings = model.ridge, model.reversible, 0.0
    states = replace(sample, sources=[(sides[0], sides[1])])
    again = Spectrum.estimate(model.features, states, *settings, encoded).model
    again = replace(again, delays=model.delays, matrix=model.matrix if model.gap else again.matrix)
    linear = Features(Coordinates().build(windows.names, windows.angles))
    linear.start(torch.from_numpy(sample.sources[0][0]))
    plain = replace(Spectrum.estimate(linear, sample, 0.0, False, 0.0).model, delays=model.delays)
    return compare(again, plain, held_out or pairs, held_out is not None)
