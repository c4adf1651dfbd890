"""The regression scorer: the squared residuals of the rows, over the variance of their errors.

That variance is what a wrong term could gain from the errors alone, which the residual of the whole
library reveals. Gains and variances scale alike, so the choice is free of units.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from koopdict.equations.regression.projection import ROUNDING
from koopdict.equations.regression.residuals import Basis, Noise
from koopdict.equations.search.block import Block
from koopdict.equations.search.criterion import Criterion
from koopdict.equations.search.estimates import Entry, Estimate, Support
from koopdict.equations.search.table import Table
from koopdict.equations.search.terms import Term
from koopdict.numerics.least_squares import span

_DIFFERENCE_STEP = 1e-5  # of a parameter's telling change, for a central difference
_RECALIBRATION = 2  # a weight must grow by this factor before the search starts over
_SMOOTH = 0.3  # the correlation of neighbouring rows, above which their errors are systematic
_PDEFIND_EPSILON = 1e-7  # of the penalty ε κ ‖ξ‖₀ (Rudy, Brunton, Proctor and Kutz, 2017)
# What a term must gain, as a share of the targets' energy.
_LEAST_THRESHOLD = 1e3 * ROUNDING  # less may be rounding
_MOST_FOR_SYSTEMATIC_ERRORS = 1e-4  # more would hide a small term that is true
_MOST_BY_CONDITION = 0.01  # a singular library would otherwise keep no term


class RegressionScorer:
    """Scores by the rows of a table.

    Args:
        start: the parameters at which the errors are first measured.
        refits: whether the parameters move.
        by_condition: whether a term's price is PDE-FIND's own, from the condition number.
        caution: a term must gain at least so many times the residual of the whole library.
    """

    names_rivals = False
    curve = "search/regression_cost"

    def __init__(
        self,
        table: Table,
        start: Estimate,
        refits: bool = True,
        by_condition: bool = False,
        caution: float = 0.0,
    ) -> None:
        self.table = table
        self.library = table.library
        self.refits = refits
        self.by_condition = by_condition
        self.caution = caution
        self.weights = self._weights(start)
        self._last_linearised: tuple[list[list[Term]], list[float]] | None = None

    @property
    def criterion(self) -> Criterion:
        return Criterion(self.table.targets.size, self.library.size)

    def fit(
        self,
        guess: Estimate,
        rival: Estimate | None = None,
        ceiling: float = 0,
        tolerance: float = 1e-5,
    ) -> Estimate:
        """Fit a guess to the end. That is so quick that the rival and the ceiling go unused."""
        values = self.library.values | guess.parameters
        weights = dict(enumerate(self.weights))
        moving = None if self.refits else ()
        return self.table.fit(guess.support, values, weights, moving, tolerance)

    def is_heavy(self, estimate: Estimate) -> bool:
        return False  # its fits share the table's store of columns

    def linearise(self, estimate: Estimate) -> tuple[list[Block], Callable[[Support], Estimate]]:
        """Give a block for each equation, and a way to a guess for any support.

        One QR decomposition of all terms, slopes and targets shrinks the rows to as many as there
        are columns, and keeps every inner product. The blocks are columns of its triangle.
        """
        values = self.library.values | estimate.parameters
        options = [self.library.options(estimate, e) for e in range(len(self.weights))]
        problem = options, self.weights.tolist()
        if problem == self._last_linearised and not values:
            return [], lambda _: estimate  # without parameters, the last blocks were exact
        self._last_linearised = problem

        step = _DIFFERENCE_STEP if self.refits else 0.0
        terms = dict.fromkeys(term for of_equation in options for term in of_equation)
        groups = [self.table.with_slopes(term, values, step) for term in terms]
        triangle: Any = np.linalg.qr(np.hstack([*groups, self.table.targets]), mode="r")
        offsets = np.cumsum([0, *(group.shape[1] for group in groups)]).tolist()
        places = {term: range(offsets[j], offsets[j + 1]) for j, term in enumerate(terms)}
        targets = triangle[:, offsets[-1] :]

        blocks = []
        for equation, weight in enumerate(self.weights):
            entries = [Entry(equation, term) for term in options[equation]]
            columns = triangle[:, [place for entry in entries for place in places[entry.term]]]
            blocks.append(Block(entries, columns, targets[:, equation] * math.sqrt(weight)))
        return blocks, lambda support: Estimate(dict.fromkeys(support, 0.0), estimate.parameters)

    def calibrate(self, estimate: Estimate) -> Estimate | None:
        """Score anew, if better parameters or new terms show that the errors are much smaller."""
        if not (estimate.parameters or any(self.library.offers)):
            return None
        weights = self._weights(estimate)
        if (weights < _RECALIBRATION * self.weights).all():
            return None
        self.weights = np.maximum(weights, self.weights)
        return self.fit(estimate)

    def _weights(self, estimate: Estimate) -> np.ndarray:
        """Give the (equations,) weights at which a term that just meets its threshold just pays."""
        values = self.library.values | estimate.parameters
        thresholds = []
        factored: list[Term] | None = None
        for equation, energy in enumerate(self.table.energy):
            terms = self.library.options(estimate, equation)
            if terms != factored:  # most equations have the same options
                factored = terms
                columns = self.table.columns(terms, values)
                triangle: Any = np.linalg.qr(columns, mode="r")
                basis = Basis(columns @ span(triangle)[1])
            if self.by_condition and terms:
                thresholds.append(_share_by_condition(triangle) * energy)
            else:
                thresholds.append(self._spurious_gain(equation, basis))
        return self.criterion.price / np.maximum(thresholds, _LEAST_THRESHOLD * self.table.energy)

    def _spurious_gain(self, equation: int, basis: Basis) -> float:
        """Give the most that a wrong term may gain, from the errors along the library's basis.

        Random errors give it their variance along one direction of that basis, times the price of
        an unknown. Systematic errors, as of a difference quotient, may give it much more.
        """
        rows = self.table.rows
        target = self.table.targets[:, equation]
        residual = target - basis.project(target)
        residual -= basis.project(residual)  # the basis is orthonormal only to rounding
        squares = np.square(residual)
        rank = max(basis.rank, 1)
        noise = Noise.of(residual.reshape(rows.values.shape[:-1]), basis, rows.ordered)
        # Errors that are largest where the terms are count for more.
        unevenness = basis.leverage @ squares / (rank * squares.mean() + 1e-300)
        by_chance = self.criterion.price * noise.along(basis) / rank * max(unevenness, 1)
        if rows.truncation is None and noise.smoothness < _SMOOTH:
            return by_chance

        energy = self.table.energy[equation]
        truncation = 0 if rows.truncation is None else rows.truncation[equation] * len(rows)
        share = _share_for_systematic_errors(squares.sum() / energy, truncation / energy)
        return max(by_chance, energy * share, self.caution * squares.sum())


def _share_by_condition(triangle: np.ndarray) -> float:
    """Give PDE-FIND's threshold, from the condition number of the library's unit columns."""
    condition = np.linalg.cond(triangle / np.linalg.norm(triangle, axis=0).clip(1e-300))
    return min(_PDEFIND_EPSILON * condition, _MOST_BY_CONDITION)


def _share_for_systematic_errors(residual: float, truncation: float) -> float:
    """Give what a term must gain, where all three are shares of the targets' energy.

    Wrong terms can explain most of the differences' error, the more so the cleaner the data: a
    term must gain twice a large residual, 10 times one of 1e-6, and 1,000 times one of 1e-12.
    """
    for_clean_data = 0.1 * math.cbrt(residual) ** 2
    return min(max(2 * residual, for_clean_data, truncation), _MOST_FOR_SYSTEMATIC_ERRORS)
