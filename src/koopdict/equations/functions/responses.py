"""How a fit's errors respond, to first order, to any change of one unknown function."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopdict.equations.functions.grid import Grid, across_axes
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.likelihood.fit import UNBOUNDED
from koopdict.equations.likelihood.linearisation import Linearised
from koopdict.formulas.shapes import number_name
from koopdict.numerics.least_squares import span


@dataclass(frozen=True)
class FunctionResponse:
    """errors ≈ of_points · (the function's change on the grid) + of_unknowns · (theirs).

    The rows are compressed, and weighted so that their squares add up as −2 ln L does. The runs'
    starts have been eliminated.
    """

    grid: Grid
    of_points: np.ndarray  # (rows, points)
    of_unknowns: dict[str, np.ndarray]  # (rows,) by each of the fit's unknowns
    errors: np.ndarray  # (rows,)

    def columns(self, unknowns: Sequence[str]) -> np.ndarray:
        """Give the (rows, unknowns) responses to some unknowns."""
        columns = [self.of_unknowns[name] for name in unknowns]
        return np.reshape(columns, (len(unknowns), len(self.errors))).T

    def beside(self, unknowns: Sequence[str]) -> FunctionResponse:
        """Keep what is left of all responses, and of the errors, once some unknowns have moved."""
        basis = span(self.columns(unknowns))[0]

        def left_of(columns: np.ndarray) -> np.ndarray:
            return columns - basis @ (basis.T @ columns)

        others = {x: left_of(column) for x, column in self.of_unknowns.items() if x not in unknowns}
        return FunctionResponse(self.grid, left_of(self.of_points), others, left_of(self.errors))


class Probing:
    """A fit with one more summand of a function for each point of its grid, all with the factor 0.

    The summands are multiquadrics √((a − knot)² + spacing²), or products of two such. They can
    interpolate any values on the grid smoothly, so one pass with their sensitivities gives the
    response to any change. That works wherever the function stands: in a rate, an output, a jump
    or a force.
    """

    def __init__(self, shaped: ShapedFit, function: str) -> None:
        self.grid = shaped.grid(function)
        by_axis = [_multiquadrics(name, knots) for name, knots in self.grid.moving.items()]
        products = list(itertools.product(*by_axis))
        self.factors = [number_name(function, f"probe{k}") for k in range(len(products))]
        summands = ["*".join([name, *each]) for name, each in zip(self.factors, products)]
        shape = shaped.shape(function)
        probed = replace(
            shape,
            summands=[*shape.summands, *summands],
            bounds=shape.bounds | {name: list(UNBOUNDED) for name in self.factors},
        )
        coarse = replace(shaped, fit=shaped.fit.coarsened())
        self.fit = coarse.reshaped(probed, dict.fromkeys(self.factors, 0.0)).fit

    def response(self, linear: Linearised) -> FunctionResponse:
        """Give the response by a linearisation of the `fit`, whose starts follow any change."""
        return self._on_the_grid(linear.triangle, list(self.fit.ode.unknown))

    def response_with_starts(self, linear: Linearised) -> FunctionResponse:
        """Give the same with the start of a single run among the unknowns, as "x(0)"."""
        fit = self.fit
        n_runs, n_starts = fit.starts.shape
        has_splines = len(set(fit.names)) < len(fit.names)  # of a field, which share its name
        if n_runs > 1 or not n_starts or has_splines:
            return self.response(linear)
        starts = [f"{name}({fit.data.times[0]:g})" for name in fit.names[fit.n_unknowns :]]
        below = np.hstack([np.zeros((len(linear.triangle), n_starts)), linear.triangle])
        return self._on_the_grid(np.vstack([linear.factors[0], below]), [*starts, *fit.ode.unknown])

    def _on_the_grid(self, table: np.ndarray, names: list[str]) -> FunctionResponse:
        """Turn (rows, names + 1) columns from the summands' factors to the values on the grid."""
        *columns, errors = table.T
        by_name = dict(zip(names, columns))
        of_factors = np.column_stack([by_name.pop(name) for name in self.factors])
        at_the_knots = [
            np.hypot(knots[:, None] - knots, np.gradient(knots))
            for knots in self.grid.moving.values()
        ]
        to_factors = across_axes(map(np.linalg.inv, at_the_knots))
        return FunctionResponse(self.grid, of_factors @ to_factors, by_name, errors)


def _multiquadrics(argument: str, knots: np.ndarray) -> list[str]:
    pairs = zip(knots.tolist(), np.gradient(knots).tolist())
    return [f"sqrt(({argument} - {knot!r})^2 + {spacing**2!r})" for knot, spacing in pairs]
