"""Term selection: the support that minimises the residuals plus a price for each term.

An equation's price is what a wrong term could gain from its errors alone, which the residual of
the whole library reveals. Gains and prices scale alike, so the choice is free of units.
"""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from koopdict.equations.projection import ROUNDING, Projection
from koopdict.equations.residuals import Basis, Noise
from koopdict.equations.search import Group, Search
from koopdict.equations.subsets import best_subset, complexity
from koopdict.numerics.least_squares import span
from koopdict.training.optimizers import assign

_ROUNDS = 5
_PDEFIND_EPSILON = 1e-7  # of the penalty ε κ ‖ξ‖₀ (Rudy, Brunton, Proctor and Kutz, 2017)
_CLEAN = 0.1  # by trial: a term must gain 10 times a residual of 1e-6, 1,000 times one of 1e-12
_SMOOTH = 0.3  # the correlation of neighbouring rows, above which their errors are systematic
_SMALL_TERM = 1e-4  # as a share of the targets' energy


@dataclass(frozen=True)
class _Choice:
    cost: float
    support: np.ndarray
    position: Tensor


class Selection:
    """Chooses among the `allowed` (terms, equations), and moves w with the choice."""

    def __init__(
        self, projection: Projection, allowed: np.ndarray, criterion: str, search: Search | None
    ) -> None:
        self.projection, self.allowed = projection, allowed
        self.criterion, self.search = criterion, search
        self.complexity = complexity(projection.dictionary.names())
        self.weights = 1 / self._penalties()

    def run(self, steps: int, start: np.ndarray | None = None) -> np.ndarray:
        """Give the chosen support. Each refit of w takes at most `steps`."""
        self.steps = min(steps, 40)
        if not (self.projection.varying.any() and steps):
            return self._subsets(self.allowed)
        support = self.allowed if start is None else start
        for _ in range(_ROUNDS):
            best = self._prune(support)
            exact = self.projection.refit(best.support, 1 / self.projection.energy, 0, 0)[0] < 1e-16
            for group in self.search.groups if self.search and not exact else []:
                best = self._reconsider(group, best)
            for group in self.search.groups if self.search else []:
                best = self._mirror(group, best)
            self._restore(best)
            before, self.weights = self.weights, 1 / self._penalties()
            if np.array_equal(best.support, support) and (self.weights < 2 * before).all():
                break
            support = best.support
        return best.support

    def _penalties(self) -> np.ndarray:
        """Give each equation's price of a term, as a sum of squares."""
        columns, prices = self.projection.columns(self.allowed, compress=False), []
        compressed = self.projection.columns(self.allowed).terms
        bases: dict[bytes, Basis] = {}
        for equation, (kept, energy) in enumerate(zip(self.allowed.T, self.projection.energy)):
            if self.criterion == "pdefind" and kept.any():
                terms = compressed[:, kept]
                condition = np.linalg.cond(terms / np.linalg.norm(terms, axis=0).clip(1e-300))
                prices.append(min(_PDEFIND_EPSILON * condition, 0.01) * energy)
                continue
            if kept.tobytes() not in bases:  # equations with the same terms share one factor
                values = columns.terms[:, kept] @ span(compressed[:, kept])[1]
                bases = {kept.tobytes(): Basis(values)}
            prices.append(
                self._chance_gain(equation, bases[kept.tobytes()], columns.targets[:, equation])
            )
        return np.maximum(prices, 1e3 * ROUNDING * self.projection.energy)

    def _chance_gain(self, equation: int, basis: Basis, target: np.ndarray) -> float:
        """Give σ² (ln rows + 2 ln terms + 2), the most that a wrong term may gain by chance.

        That is the extended BIC (Chen and Chen, 2008), with σ² along the (rows, rank) basis.
        """
        rows, energy = self.projection.rows, self.projection.energy[equation]
        residual = target - basis.project(target)
        residual -= basis.project(residual)  # the basis is orthonormal only to rounding
        squares, rank = np.square(residual), max(basis.rank, 1)
        noise = Noise.of(residual.reshape(rows.values.shape[:-1]), basis, rows.ordered)
        # Errors that are largest where the terms are count for more.
        unevenness = basis.leverage @ squares / (rank * squares.mean() + 1e-300)
        variance = noise.along(basis) / rank * max(unevenness, 1)
        chance = variance * (math.log(len(rows)) + 2 * math.log(max(self.allowed.sum(), 1)) + 2)
        if rows.truncation is None and noise.smoothness < _SMOOTH:
            return chance
        # Wrong terms can explain most of the differences' error, the more so the cleaner the data.
        # A field has no fit to its measurements that would drop them again.
        share = squares.sum() / energy
        truncation = (
            0 if rows.truncation is None else len(rows) * rows.truncation[equation] / energy
        )
        systematic = max(2 * share, _CLEAN * share ** (2 / 3), truncation)
        return max(chance, energy * min(systematic, _SMALL_TERM))

    def _subsets(self, support: np.ndarray, banned: np.ndarray | None = None) -> np.ndarray:
        """Choose each equation's terms with w held."""
        columns = self.projection.columns(self.allowed)
        options = self.allowed if banned is None else self.allowed & ~banned
        chosen = np.zeros_like(support)
        for equation, own in enumerate(options.T):
            # A term also pays for parameters that no other equation uses.
            elsewhere = np.delete(support | chosen, equation, axis=1).any(1)
            unpaid = ~self.projection.dependence[elsewhere].any(0)
            sharers = self.projection.dependence[own].sum(0).clip(1)
            prices = self.complexity + self.projection.dependence @ (unpaid / sharers)
            target = columns.targets[:, equation] * math.sqrt(self.weights[equation])
            chosen[own, equation] = best_subset(columns.terms[:, own], target, prices[own])
        return chosen

    def _price_of(self, support: np.ndarray) -> float:
        parameters = self.projection.dependence[support.any(1)].any(0).sum()
        return float(self.complexity @ support.sum(1) + parameters)

    def _refit(self, support: np.ndarray) -> _Choice:
        loss = self.projection.refit(support, self.weights, self.steps, 1e-4)[0]
        return _Choice(
            loss + self._price_of(support), support, self.projection.dictionary.position()
        )

    def _restore(self, choice: _Choice) -> None:
        assign(self.projection.dictionary.learned(), choice.position)

    def _prune(self, support: np.ndarray) -> _Choice:
        """Descend from a support by choosing again with w held, and by dropping with w free."""
        best = self._refit(support)
        while True:
            for trial in self._moves(best):
                if not np.array_equal(trial, best.support):
                    choice = self._refit(trial)
                    if choice.cost < best.cost - 1e-3:
                        best = choice
                        break
                    self._restore(best)
            else:
                return best

    def _moves(self, start: _Choice) -> list[np.ndarray]:
        """List the supports worth a refit: the linear choice, then the most promising drops."""
        columns, dependence = (self.projection.columns(self.allowed), self.projection.dependence)
        drops = []
        for term, equation in np.argwhere(start.support):
            if dependence[start.support[:, equation]].any():
                smaller = start.support.copy()
                smaller[term, equation] = False
                residual, jacobian = columns.linearise(smaller, self.weights)
                left = residual @ residual - np.square(span(jacobian)[0].T @ residual).sum()
                drops.append((left + self._price_of(smaller), smaller))
        drops.sort(key=lambda drop: drop[0])
        # A term that only imitates plain ones, such as sin(w*x) for small w, is swapped for them.
        swaps = [
            self._subsets(start.support, banned=dependence[:, [parameter]])
            for parameter in np.flatnonzero(dependence[start.support.any(1)].any(0))[:20]
        ]
        return [self._subsets(start.support), *(each for _, each in drops[:2]), *swaps]

    def _reconsider(self, group: Group, best: _Choice) -> _Choice:
        """Search a group's parameters again: beside the terms left, and with no other group."""
        assert self.search is not None
        varying = self.projection.varying[:, None]
        rivals = np.delete(best.support & varying, group[0], axis=0).any()
        for others in [best.support, *([self.allowed & ~varying] if rivals else [])]:
            self._restore(best)
            support = others.copy()
            support[group[0]] = self.allowed[group[0]]
            self.search.place(group, support, self.weights, math.inf)
            choice = self._prune(support)
            best = choice if choice.cost < best.cost - 1e-3 else best
        return best

    def _mirror(self, group: Group, best: _Choice) -> _Choice:
        """Try the mirror images of a group that is in use, which may need fewer other terms."""
        assert self.search is not None
        self._restore(best)
        terms = self.search.terms
        for values in (
            self.search.mirrors(group, terms.values) if best.support[group[0]].any() else ()
        ):
            terms.assign(values)
            choice = self._refit(self._subsets(best.support))
            best = choice if choice.cost < best.cost - 1e-3 else best
        return best
