"""Two other forms for the same function, in the same law and under the same likelihood.

Each starts as the true function's mean, with the law's constants and the noise as koopdict found
them, and gets the better of a plain fit and an annealed one.
"""

import numpy as np

from benchmarks.functions.laws import Study
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.likelihood.annealing import anneal
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.search.library import Library
from koopdict.formulas.shapes import Shape, number_name
from koopdict.formulas.syntax import NUMPY

_OVERLAP = 1.5  # a fixed Gaussian's width, over their spacing
_UNITS = 5  # of the network's one hidden layer
_STEPS = 60


def fixed_gaussians(count: int, unit: str) -> tuple[list[str], dict[str, float]]:
    """Give a constant and evenly spaced Gaussians of a `unit` argument, and their numbers."""
    heights = [number_name("f", f"height{k}") for k in range(count + 1)]
    summands = [
        f"{height}*exp(-(({count}*{unit} - {k + 0.5})/{_OVERLAP})^2)"
        for k, height in enumerate(heights[1:])
    ]
    return [heights[0], *summands], dict.fromkeys(heights, 0.0)


def network(unit: str) -> tuple[list[str], dict[str, float]]:
    """Give the same for a layer of tanh units, whose weights and biases are all learned."""
    summands, numbers = [number_name("f", "bias")], {number_name("f", "bias"): 0.0}
    for k in range(_UNITS):
        outer, inner, bias = (number_name("f", f"{role}{k}") for role in ("outer", "inner", "bias"))
        summands.append(f"{outer}*tanh({inner}*{unit} + {bias})")
        numbers |= {outer: 0.0, inner: _UNITS, bias: -k - 0.5}
    return summands, numbers


def errors_of_peers(study: Study, estimator, points: np.ndarray) -> list[float]:
    """Give the errors of as many fixed Gaussians, of as many fixed numbers, and of the network."""
    low, high = map(float, study.visited)
    unit = f"({study.argument} - {low!r})/{high - low!r}"
    count = estimator.summary()["functions"]["f"]["gaussians"]
    model = estimator.model_
    fit = estimator._fitted_to(estimator._record) if model.space else estimator.comparison_.fit
    shaped = ShapedFit(Library(model), (), fit)
    forms = fixed_gaussians(count, unit), fixed_gaussians(3 * count, unit), network(unit)
    return [_error(study, shaped, points, *form) for form in forms]


def _error(
    study: Study, shaped: ShapedFit, points: np.ndarray, summands: list[str], first: dict
) -> float:
    shape = Shape("f", summands, {name: [-np.inf, np.inf] for name in first})
    true = study.function(points)
    start = shaped.reshaped(shape, first | {summands[0]: true.mean()}).fit.under(most_steps=None)
    starts = [start]
    if start.likelihood.can_anneal:
        starts += [each for each in anneal(start) if not each.likelihood.gain]
    best = min((maximise(each, _STEPS) for each in starts), key=lambda each: each.deviance)
    values = shape.formula.evaluate(best.constants | {study.argument: points}, NUMPY)
    return float(np.linalg.norm(values - true) / np.linalg.norm(true))
