"""Ranking new terms by regression, beside every small subset of the terms at hand.

Polynomials imitate any smooth term, so a new one shows its worth only where it may replace them.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.sparse import csr_array
from scipy.stats import qmc

from koopdict.dictionaries import Terms
from koopdict.dictionaries.priors import resolved_cycles
from koopdict.equations.growth.families import POSITIVE, slots_of
from koopdict.equations.regression import Regression
from koopdict.equations.subsets import FORCING
from koopdict.formulas.syntax import NUMPY
from koopdict.numerics.least_squares import span

_INDEPENDENT = 60  # rows, at most: the errors of estimated derivatives are partly systematic
_PRICE = 10.0  # of an unknown, in _INDEPENDENT × the logarithm of the residual
_FLOOR = 1e-9  # of the targets' energy: about what a solver's own errors leave
_ROUNDING = 1e-13  # of a column's novel part, which must not pass for a perfect fit
_LARGE = 4  # subsets of this size and beyond are one class
_PAIRED, _TRIPLED = 20, 10  # so many of the first terms form subsets of two, and of three


class Shape:
    """One term of a family, on the rows, for any values of its parameters."""

    def __init__(
        self, family: list[str], member: int, variables: list[str], rows: Regression, clock: str
    ) -> None:
        self.family, self.member, self.rows, self.slots = family, member, rows, slots_of(family[0])
        names = {slot: f"_{slot}" for slot in self.slots}
        self.terms = Terms(
            [each.format(**names) for each in family],
            bounds=dict.fromkeys(names.values(), (None, None)),
        ).build(variables)
        self.positive = np.array([name[1:] in POSITIVE for name in self.terms.parameter_names])
        self.is_forcing = clock in self.terms.symbols
        self.data = dict(zip(variables, rows.points.numpy().T))

    def candidates(self, rng: np.random.Generator) -> np.ndarray:
        """Spread (candidates, parameters) over the plausible values."""
        if not self.slots:
            return np.zeros((1, 0))
        sample = self.rows.sample(2000)
        self.terms.start(sample, rng)
        if not self.terms.free.all():  # a power of negative numbers
            return np.zeros((0, len(self.slots)))
        data = dict(zip(self.terms.variables, self.rows.points.T))
        cycles = max(resolved_cycles(place, data) for place in self.terms.places)
        count = min(max(256 * 4 ** (len(self.slots) - 1), 4 * cycles), 2048)
        drawn = qmc.Sobol(len(self.slots), rng=rng).random_base2(math.ceil(math.log2(count)))
        values = self.terms.propose(sample, torch.from_numpy(drawn))[0].numpy()
        return np.where(self.positive, np.abs(values), values)

    def columns(self, values: np.ndarray, member: int | None = None) -> np.ndarray:
        """Give (rows, candidates) of norm 1, or 0 where the term has a pole or is undefined."""
        member = self.member if member is None else member
        known = self.data | dict(zip(self.terms.parameter_names, values.T[..., None]))
        table = np.atleast_2d(self.terms.formulas[member].evaluate(known, NUMPY))
        usable = np.isfinite(np.square(table).sum(1)) & ~np.asarray(
            self.terms.has_pole(member, known, NUMPY, fixed=True)
        )
        columns = self.rows.integrate(
            torch.from_numpy(np.where(usable[:, None], table, 0).T.copy())
        ).numpy()
        return columns / np.linalg.norm(columns, axis=0).clip(1e-300)


@dataclass(frozen=True)
class Pick:
    """A new term beside some of those at hand; or those alone."""

    cost: float
    subset: tuple[int, ...]
    shape: Shape | None = None
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of its parameters


class Screen:
    """One equation's target, and the (rows, terms) at hand with their counts of unknowns."""

    def __init__(
        self, terms: np.ndarray, unknowns: np.ndarray, target: np.ndarray, kept: tuple[int, ...]
    ) -> None:
        self.terms, self.target = terms, target / (np.linalg.norm(target) or 1)
        self.count = min(len(target) / 3, _INDEPENDENT)
        self.basis = span(terms)[0]
        self.subsets = _subsets(terms.shape[1], kept)
        sizes = np.array([min(len(subset), _LARGE) for subset in self.subsets])
        self.classes = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        inner, self.inner_target = self.basis.T @ terms, self.basis.T @ self.target
        self.outer_target = self.target - self.basis @ self.inner_target
        frames = [span(inner[:, subset])[0] for subset in self.subsets]
        self.left = np.array(
            [self.inner_target - frame @ (frame.T @ self.inner_target) for frame in frames]
        )
        self.frames = np.hstack(frames)  # all subsets' orthonormal bases, which `members` sums
        self.members = csr_array(block_diag(*(np.ones((1, each.shape[1])) for each in frames)))
        self.squares = np.square(self.left).sum(1) + self.outer_target @ self.outer_target
        self.prices = _PRICE * np.array([unknowns[list(subset)].sum() for subset in self.subsets])

    def _costs(self, squares: np.ndarray) -> np.ndarray:
        return self.count * np.log(squares.clip(0) + _FLOOR) + self.prices

    def without(self) -> Pick:
        """Give the best that the terms at hand can do."""
        costs = self._costs(self.squares)
        return Pick(costs.min(), self.subsets[costs.argmin()])

    def by_size(self, shape: Shape, values: np.ndarray, columns: np.ndarray) -> list[Pick]:
        """Give the best of (rows, candidates) unit columns beside the subsets of each size.

        The sizes are kept apart, since coarse values favour large subsets.
        """
        inner = self.basis.T @ columns
        sizes = np.square(columns).sum(0) - self.members @ np.square(self.frames.T @ inner)
        gains = (self.left @ inner + self.outer_target @ columns) ** 2 / (sizes.clip(0) + _ROUNDING)
        price = _PRICE * (1 + len(shape.slots) + FORCING * shape.is_forcing)
        costs = self._costs(self.squares - gains.max(1)) + price
        best = (among[costs[among].argmin()] for among in self.classes)
        return [Pick(costs[j], self.subsets[j], shape, values[gains[j].argmax()]) for j in best]

    def polish(self, pick: Pick) -> Pick:
        """Fit the parameters beside the pick's subset, and choose the subset again."""
        shape, start = pick.shape, pick.values
        if shape is None or not len(start):
            return pick
        basis, units = span(self.terms[:, pick.subset])[0], shape.terms.units.numpy()
        target = self.target - basis @ (basis.T @ self.target)

        def residual(scaled: np.ndarray) -> np.ndarray:
            column = shape.columns((scaled * units)[None])[:, 0]
            column -= basis @ (basis.T @ column)
            return target - column * (column @ target) / (column @ column + 1e-300)

        values = (
            least_squares(
                residual, start / units, method="lm", max_nfev=20 * len(start), ftol=1e-4
            ).x[None]
            * units
        )
        values = np.where(shape.positive, np.abs(values), values)
        polished = self.by_size(shape, values, shape.columns(values))
        return min([pick, *polished], key=lambda each: each.cost)


def _subsets(count: int, kept: tuple[int, ...]) -> list[tuple[int, ...]]:
    """List all the terms, then those near the `kept` ones, then the small subsets."""
    near = [
        each
        for k in range(2 + (len(kept) < 10))
        for each in itertools.combinations(kept, max(len(kept) - k, 0))
    ]
    near += [tuple(sorted({*kept, j})) for j in range(count)]
    limits = {0: 0, 1: count, 2: min(count, _PAIRED), 3: min(count, _TRIPLED)}
    small = [each for size, n in limits.items() for each in itertools.combinations(range(n), size)]
    return list(dict.fromkeys([tuple(range(count)), *near, *small]))
