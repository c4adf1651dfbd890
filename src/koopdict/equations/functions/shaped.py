"""A law's fit, with the way to the same fit under another shape of an unknown function."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopdict.equations.functions.grid import Grid
from koopdict.equations.likelihood.fit import UNBOUNDED, Fit
from koopdict.equations.likelihood.maximiser import maximise
from koopdict.equations.model.equations import Equations
from koopdict.equations.search.estimates import Estimate, Support
from koopdict.equations.search.library import Library
from koopdict.formulas.calculus import derivative
from koopdict.formulas.law import Statements
from koopdict.formulas.shapes import Shape, level_name
from koopdict.formulas.syntax import NUMPY, named


@dataclass(frozen=True)
class ShapedFit:
    """The library's model holds the shapes, and the fit their numbers."""

    library: Library
    support: Support  # the terms that were found for any + ?
    fit: Fit

    @property
    def model(self) -> Equations:
        return self.library.model

    def shape(self, function: str) -> Shape:
        """Give a function's present shape. Until it has one, it is its level."""
        if function in self.model.shapes:
            return self.model.shapes[function]
        level = level_name(function)
        law = replace(self.model, shapes={}).law
        low, high = law.bounds_of(level)
        if self.model.space and _is_a_diffusivity(function, law):
            low = max(low, 0.0)
        return Shape(function, [level], {level: list(UNBOUNDED)}, [low, high])

    def n_gaussians(self, function: str) -> int:
        return len(self.shape(function).summands) - 1

    def unknowns_beside(self, function: str) -> list[str]:
        """List the fit's unknowns that are not a function's numbers."""
        law = self.model.law
        return [name for name in self.fit.ode.unknown if law.function_of(name) != function]

    def reshaped(self, shape: Shape, numbers: Mapping[str, float]) -> ShapedFit:
        """Give the fit with another shape. All `numbers` that are not given stay as they are."""
        model, fit = self.model, self.fit
        values = model.constants | fit.constants | dict(numbers)
        others = [x for x in model.constants if model.law.function_of(x) != shape.function]
        reshaped = replace(
            model,
            shapes=model.shapes | {shape.function: shape},
            constants={name: values[name] for name in [*others, *shape.bounds]},
        )
        library = self.library.of(reshaped)
        ode = library.ode(Estimate({entry: values[entry.name] for entry in self.support}, values))
        return ShapedFit(library, self.support, fit.likelihood.fit(ode, ode.known, fit.starts))

    def maximised(self, steps: int) -> ShapedFit:
        """Fit all the numbers. Those that must be positive, as widths are, move by factors."""
        fit = self.fit
        positive = frozenset(name for name, low in zip(fit.names, fit.bounds[0]) if low >= 0)
        return replace(self, fit=maximise(replace(fit, geometric=positive), steps))

    def grid(self, function: str) -> Grid:
        """Lay a grid over the values that a function's arguments take along the fit."""
        definitions = self.model.law.definitions
        known = self.fit.constants | self.fit.variables
        formulas = {x: definitions.get(x, named(x)) for x in self.model.functions[function]}
        return Grid.over({x: formula.evaluate(known, NUMPY) for x, formula in formulas.items()})

    def values(self, function: str, grid: Grid) -> np.ndarray:
        """Give a function's (points,) values, before any bounds cut them off."""
        whole = replace(self.shape(function), limits=list(UNBOUNDED))
        known: dict[str, Any] = self.fit.constants | grid.points
        return whole.formula.evaluate(known, NUMPY) + np.zeros(np.prod(grid.shape))


def _is_a_diffusivity(function: str, law: Statements) -> bool:
    """Tell whether a function alone multiplies a field's highest derivative, the second.

    Below 0 such a law has no solution, though a coarse mesh may not show that.
    """
    levels = np.array([-1.0, 0.0, 1.0])
    known = {level_name(function): levels} | dict.fromkeys(law.functions[function], 1.0)
    for field, rate in law.rates.items():
        factor = derivative(rate, f"{field}_xx")
        may_be = known.keys() >= set(factor.names) and f"{field}_xxxx" not in rate.names
        if may_be and np.all(np.sign(factor.evaluate(known, NUMPY)) == levels):
            return True
    return False
