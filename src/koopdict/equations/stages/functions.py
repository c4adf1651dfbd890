"""The steps for a law's unknown functions: their shapes in the search, and then their curves."""

import math
from dataclasses import replace

import numpy as np

from koopdict.equations.functions.bands import posterior
from koopdict.equations.functions.curves import Curve
from koopdict.equations.functions.gaussians import GaussianSearch, gaussians_of
from koopdict.equations.functions.responses import Probing
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.likelihood import annealing
from koopdict.equations.result import Result
from koopdict.equations.search.library import Library
from koopdict.equations.search.search import Search
from koopdict.equations.search.table import Table
from koopdict.equations.stages.state import State

_MOST_CALIBRATIONS = 3


def shape_functions(state: State) -> None:
    """Give each unknown function its Gaussians, and go on with a search beside those shapes."""
    assert state.search is not None
    scorer, best = state.search.scorer, state.search.best
    if not scorer.library.model.functions:
        return
    shaped = _with_ever_less_process_noise(
        ShapedFit(scorer.library, best.support, scorer.bind(best))
    )
    for _ in range(_MOST_CALIBRATIONS):
        _go_on_from(shaped, state)
        calibrated = shaped.fit.calibrated()
        if calibrated.is_like(shaped.fit.likelihood):
            return
        shaped = _with_best_shapes(replace(shaped, fit=calibrated))
    _go_on_from(shaped, state)


def _go_on_from(shaped: ShapedFit, state: State) -> None:
    assert state.search is not None
    scorer, fit = state.search.scorer, shaped.fit
    # The other optima lack the numbers of these shapes, and take them from the library.
    numbers = {name: fit.constants.get(name, x) for name, x in shaped.model.constants.items()}
    library = shaped.library.of(replace(shaped.model, constants=numbers))
    scorer = replace(scorer, table=Table(library, scorer.table.rows))
    state.go_on_with(Search(scorer, scorer.adopt(fit, shaped.support)))


def _with_ever_less_process_noise(shaped: ShapedFit) -> ShapedFit:
    """A constant in a function's place may lead the solution far astray, so it first gets help."""
    fit = shaped.fit
    if fit.likelihood.can_anneal:
        fit = annealing.likeliest(annealing.anneal(fit)) or fit
    likeliest = shaped = _with_best_shapes(replace(shaped, fit=fit))
    while not shaped.fit.is_unaided:
        fit = shaped.fit
        lower = fit.under(gain=annealing.lower_gain(fit, fit.least_gain), most_steps=None)
        if lower.deviance == math.inf:
            return likeliest
        shaped = _with_best_shapes(replace(shaped, fit=lower).maximised(30))
    return likeliest if shaped.fit.has_strayed else shaped


def _with_best_shapes(shaped: ShapedFit) -> ShapedFit:
    """Search for each function in turn. One may have made up for another, so all get two turns."""
    functions = list(shaped.model.functions)
    for function in functions if len(functions) == 1 else [*functions, *functions]:
        shaped = GaussianSearch(shaped, function).run()
    return shaped


def with_curves(result: Result, library: Library, in_haste: bool) -> Result:
    """Add each function's curve, and widen the other numbers' errors by what it leaves open."""
    if not result.model.functions:
        return result
    assert result.curvature is not None
    curvature, law = result.curvature, result.model.law
    shaped = ShapedFit(library, result.estimate.support, curvature.fit)
    noise = math.sqrt(curvature.limit()) / 1.96
    curves = {}
    for function in result.model.functions:
        probing = Probing(shaped, function)
        response = probing.response()
        values = shaped.values(function, probing.grid)
        others = [name for name in probing.unknowns if law.function_of(name) != function]
        below, above = posterior(response, values, others, noise).reaches(1.96)[:, : len(values)]
        lowest, highest = shaped.shape(function).limits
        value, low, high = np.clip([values, values - below, values + above], lowest, highest)
        curves[function] = Curve(
            probing.grid, value, low, high, len(gaussians_of(shaped, function))
        )
    return replace(result, curves=curves)
