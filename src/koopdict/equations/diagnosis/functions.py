"""Each unknown function's curve, and what its freedom does to the errors of the other numbers."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from koopdict.equations.functions.bands import Posterior, posterior
from koopdict.equations.functions.curves import Curve
from koopdict.equations.functions.naming import Naming
from koopdict.equations.functions.responses import Probing
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.functions.trades import traded_with
from koopdict.equations.likelihood.curvature import Curvature
from koopdict.equations.likelihood.fit import Fit
from koopdict.equations.result import Numbers, Result
from koopdict.equations.search.criterion import Criterion
from koopdict.equations.search.library import Library

_QUANTILE = 1.96  # of a Gaussian, for 95%
_FORMULAS = 10  # for the criterion: about so many terms could take the place of any one


def with_curves(result: Result, library: Library, in_haste: bool) -> Result:
    """Add the curves to a result. One `in_haste` gets no formulas."""
    for function in result.model.functions:
        assert result.curvature is not None
        shaped = ShapedFit(library, result.estimate.support, result.curvature.fit)
        result = _with_curve(result, result.curvature, shaped, function, in_haste)
    return result


def _with_curve(
    result: Result, curvature: Curvature, shaped: ShapedFit, function: str, in_haste: bool
) -> Result:
    """The other functions count with their Gaussians' numbers, as further unknowns."""
    law, fit = result.model.law, shaped.fit
    probing = Probing(shaped, function)
    linear = probing.fit.linearised()
    values = shaped.values(function, probing.grid)

    with_starts = probing.response_with_starts(linear)
    suspects = [name for name in with_starts.of_unknowns if law.function_of(name) != function]
    traded = traded_with(with_starts, values, suspects)

    response = probing.response(linear)
    others = shaped.unknowns_beside(function)
    # This allows for few readings, and for errors that are correlated or have heavy tails.
    widening = curvature.limit() / _QUANTILE**2
    of_the_function, of_the_others = posterior(response, values, others, math.sqrt(widening))
    below, above = of_the_function.reaches(math.inf if traded else _QUANTILE)
    lowest, highest = shaped.shape(function).limits
    value, low, high = np.clip([values, values - below, values + above], lowest, highest)

    formula = None
    if probing.grid.moving and not (traded or in_haste):
        criterion = Criterion(fit.likelihood.n_values, _FORMULAS, correlation_time=widening)
        formula = Naming(shaped, function, response.beside(others), criterion).formula()
    curve = Curve(
        grid=probing.grid,
        value=value,
        low=low,
        high=high,
        n_gaussians=shaped.n_gaussians(function),
        formula=formula,
        partners=list(dict.fromkeys(law.function_of(name) or name for name in traded)),
    )
    numbers = _widened(result.numbers, fit, others, of_the_others, traded)
    shape = replace(shaped.shape(function), ranges=probing.grid.ranges)
    model = replace(result.model, shapes=result.model.shapes | {function: shape})
    return replace(result, model=model, curves={**result.curves, function: curve}, numbers=numbers)


def _widened(
    numbers: Numbers, fit: Fit, names: Sequence[str], known: Posterior, traded: Sequence[str]
) -> Numbers:
    """The profiles let only the Gaussians move, so they may be too narrow, but hardly too wide."""
    errors, intervals = dict(numbers.errors), dict(numbers.intervals)
    for name, deviation, reaches in zip(names, known.deviations, known.reaches(_QUANTILE).T):
        errors[name] = math.inf if name in traded else max(errors[name], float(deviation))
        if name not in intervals:
            continue
        value, (low, high) = fit.constants[name], intervals[name]
        below, above = reaches.tolist()
        lowest, highest = fit.ode.unknown[name]
        ends = [min(low, max(value - below, lowest)), max(high, min(value + above, highest))]
        intervals[name] = [-math.inf, math.inf] if name in traded else ends
    return replace(numbers, errors=errors, intervals=intervals)
