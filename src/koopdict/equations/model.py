"""Found equations: evaluating and printing them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from koopdict.data.records import Fields
from koopdict.dictionaries import Dictionary, Terms
from koopdict.dictionaries.formula import FUNCTIONS, NUMPY, substitute
from koopdict.equations.regression import Regression
from koopdict.equations.variables import Variables


@dataclass(frozen=True)
class Equations:
    """left-hand sides = ψ(variables, w) · coefficients."""

    dictionary: Dictionary
    coefficients: np.ndarray  # (terms, equations); a dropped term's is 0
    names: list[str]  # of each equation's state, field or target
    kind: str  # "ode", "pde", or "target" where the left-hand sides are no derivatives
    columns: list[str]  # of the data: states and inputs, or fields
    time_name: str
    space: list[np.ndarray]  # the grid of a PDE
    periodic: bool  # whether a PDE's field joined up across its ends

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The values of all named parameters, used or not."""
        return self.dictionary.describe().get("parameters", {})

    @cached_property
    def kept(self) -> np.ndarray:
        """The indices of the terms that some equation uses."""
        return np.flatnonzero(self.coefficients.any(1))

    def evaluate(self, variables: Mapping[str, Any]) -> np.ndarray:
        """Give (..., equations) right-hand sides from variables of one shape (...)."""
        shape = np.shape(variables[self.columns[0]])
        values = np.empty((*shape, len(self.kept)))
        if isinstance(self.dictionary, Terms):  # NumPy is many times quicker for an integrator
            known = {**variables, **self.parameters}
            for column, term in enumerate(self.kept):
                values[..., column] = self.dictionary.formulas[term].evaluate(known, NUMPY)
        else:
            columns = [
                np.broadcast_to(variables[name], shape) for name in self.dictionary.variables
            ]
            points = torch.from_numpy(np.stack(columns, -1).reshape(-1, len(columns)))
            values[:] = self.dictionary(points).detach()[:, self.kept].reshape(values.shape).numpy()
        return values @ self.coefficients[self.kept]

    def fitted(self, rows: Regression) -> np.ndarray:
        """Give the (rows, equations) values that stand against the rows' targets."""
        variables = dict(zip(self.dictionary.variables, rows.points.numpy().T))
        return rows.integrate(torch.from_numpy(self.evaluate(variables))).numpy()

    def r_squared(self, rows: Regression) -> np.ndarray:
        """Give the (equations,) share of the targets' variance that the model explains."""
        targets = rows.targets.numpy()
        spread = np.maximum(targets.var(0), 1e-6 * np.square(targets).mean(0) + 1e-300)
        return 1 - np.square(targets - self.fitted(rows)).mean(0) / spread

    def left_sides(self) -> list[str]:
        """Write each equation's left-hand side."""
        return [name + {"ode": "'", "pde": "_t", "target": ""}[self.kind] for name in self.names]

    def rates(self, fields: Fields) -> list[np.ndarray]:
        """Give a PDE's (times, *space, equations) right-hand sides for each run."""
        variables = Variables(self.columns, fields.space, self.time_name, self.dictionary.variables)
        grids = (
            np.moveaxis(variables.evaluate(*each), -1, 0) for each in zip(fields.runs, fields.times)
        )
        return [self.evaluate(dict(zip(variables.names, grid))) for grid in grids]

    def strings(self, digits: int = 5) -> list[str]:
        """Write each equation with `digits` significant digits."""
        numbers = {name: f"{value:.{digits}g}" for name, value in self.parameters.items()}
        terms = [substitute(name, numbers) for name in self.dictionary.names()]
        if isinstance(self.dictionary, Terms):
            loose = [f.operation in ("+", "-") for f in self.dictionary.formulas]
            terms = [f"({t})" if bare or t[0] in "+-" else t for t, bare in zip(terms, loose)]
        lines = []
        for name, coefficients in zip(self.left_sides(), self.coefficients.T):
            summands = [
                f"{'-' if value < 0 else '+'} {abs(value):.{digits}g}"
                + ("" if term == "1" else f"*{term}" if term[0].isdigit() else f" {term}")
                for value, term in zip(coefficients, terms)
                if value
            ]
            total = " ".join(summands) or "+ 0"
            lines.append(f"{name} = {total[0].strip('+')}{total[2:]}")
        return lines

    def sympy(self, digits: int = 17) -> dict[str, Any]:
        """Give each right-hand side as a SymPy expression, by the name of its left-hand side."""
        import sympy

        def number(value: float) -> Any:
            return sympy.pi if value == math.pi else sympy.Number(value)

        def rounded(value: float) -> Any:
            return sympy.Float(f"{value:.{digits}g}", digits)

        symbols = {name: sympy.Symbol(name) for name in self.dictionary.variables}
        if isinstance(self.dictionary, Terms):
            algebra: dict[str, Callable[..., Any]] = {"number": number, "abs": sympy.Abs}
            algebra |= {name: getattr(sympy, name) for name in FUNCTIONS if name != "abs"}
            symbols |= {name: rounded(value) for name, value in self.parameters.items()}
            terms = {j: self.dictionary.formulas[j].evaluate(symbols, algebra) for j in self.kept}
        else:
            terms = {j: sympy.Function(f"psi{j + 1}")(*symbols.values()) for j in self.kept}
        return {
            name: sympy.Add(*(rounded(column[j]) * terms[j] for j in self.kept if column[j]))
            for name, column in zip(self.names, self.coefficients.T)
        }

    def latex(self, digits: int = 5) -> list[str]:
        """Write each equation in LaTeX."""
        import sympy

        form = {"ode": r"\dot{%s}", "pde": r"\partial_t %s", "target": "%s"}[self.kind]
        return [
            f"{form % sympy.latex(sympy.Symbol(name))} = {sympy.latex(expression)}"
            for name, expression in self.sympy(digits).items()
        ]
