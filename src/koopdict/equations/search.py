"""The global search for starting values of the parameters in `Terms`.

Parameters that share terms form a group. With the other terms projected out, thousands of
plausible values for one group are scored at once; the best few are polished, and the groups take
turns until none improves.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from koopdict.dictionaries import Terms
from koopdict.dictionaries.algebra import TORCH
from koopdict.dictionaries.priors import resolved_cycles
from koopdict.equations.projection import ROUNDING, Projection
from koopdict.equations.regression import Regression

Group = tuple[list[int], list[int]]  # indices of terms, and of their parameters

_POINTS, _WEAK_POINTS = 1000, 30_000  # the search looks at no more of the data than this
_BATCH_NUMBERS = 2**20
_SCAN_NUMBERS = 2**27
_ATTEMPTS = 3
_SWEEPS = 4


class Search:
    """Searches a thinned copy of the rows."""

    def __init__(self, terms: Terms, rows: Regression, rng: np.random.Generator) -> None:
        self.terms, self.rng, self.groups = terms, rng, terms.groups()
        self.sample = rows.sample(200_000)
        thinned = rows.thinned(_WEAK_POINTS if rows.windows else _POINTS, rng)
        self.projection = Projection(terms, thinned)

    def run(self, allowed: np.ndarray, whole: Projection) -> None:
        """Leave the terms at the best values found, the start included, that suit the `whole`."""
        weights, start = 1 / self.projection.energy, self.terms.values.detach()
        best = self.projection.refit(allowed, weights, 30, 1e-4)[0], self.terms.values.detach()
        previous = math.inf
        for attempt in range(_ATTEMPTS if len(self.groups) > 1 else 1):
            if best[0] < ROUNDING:
                break
            order = self.rng.permutation(len(self.groups)) if attempt else range(len(self.groups))
            loss = self._sweep([self.groups[index] for index in order], allowed, weights)
            if loss < 0.999 * best[0]:
                best = loss, self.terms.values.detach()
            if math.isclose(loss, previous, rel_tol=0.01):
                break
            previous = loss
        self.terms.assign(best[1])
        broken = whole.dependence[whole.columns(allowed).broken].any(0)
        self.terms.assign(start.where(torch.from_numpy(broken), best[1]))

    def _sweep(self, groups: list[Group], allowed: np.ndarray, weights: np.ndarray) -> float:
        """Add the groups one by one, then place each again given all the others."""
        support = allowed.copy()
        support[[term for terms, _ in groups for term in terms]] = False
        loss = math.inf
        for sweep in range(_SWEEPS if len(groups) > 1 else 1):
            before = loss
            for group in groups:
                support[group[0]] = allowed[group[0]]
                loss = self.place(group, support, weights, loss if sweep else math.inf)
                if loss < ROUNDING:
                    return loss
            if loss > 0.98 * before:
                break
        return loss

    def place(self, group: Group, support: np.ndarray, weights: np.ndarray, loss: float) -> float:
        """Move to a group's best optimum if that beats `loss`, and give the loss there."""
        best = self.terms.values.detach()
        for polished, values in self.optima(group, support, weights):
            if polished < 0.999 * loss:
                loss, best = polished, values
        self.terms.assign(best)
        return loss

    def optima(
        self, group: Group, support: np.ndarray, weights: np.ndarray
    ) -> Iterator[tuple[float, Tensor]]:
        """Polish a group's best candidates. Yields each one's loss and (parameters,) values."""
        for candidate in self._scan(group, support):
            self.terms.assign(candidate)
            yield self.projection.refit(support, weights, 25, 1e-3)[0], self.terms.values.detach()

    def mirrors(self, group: Group, values: Tensor) -> list[Tensor]:
        """Flip the sign of an exponent, or of all of a group's parameters if one is a rate.

        A Hill function or a sigmoid is 1 less its mirror image, which fits alike with a constant.
        """
        roles = {self.terms.parameter_names.index(p.name): p.role for p in self.terms.places}
        flips = [[index] for index in group[1] if roles[index] == "exponent"]
        flips += [group[1]] * any(roles[index] == "rate" for index in group[1])
        return [
            values * torch.tensor([-1 if i in flip else 1 for i in range(len(values))])
            for flip in flips
        ]

    @torch.no_grad()
    def _scan(self, group: Group, support: np.ndarray) -> list[Tensor]:
        """Give the few best (parameters,) vectors that differ from each other in this group."""
        terms, indices = group
        others = support.copy()
        others[terms] = False
        columns = self.projection.columns(others, compress=False)
        equations = []
        for equation in np.flatnonzero(support[terms].any(0)).tolist():
            _, residual, basis = columns.fit(equation, others[:, equation])
            size = math.sqrt(residual @ residual + ROUNDING * self.projection.energy[equation])
            frame = torch.from_numpy(np.column_stack([residual / size, basis]))
            equations.append((frame, np.flatnonzero(support[terms, equation])))

        candidates = self._candidates(group)
        batch = max(1, _BATCH_NUMBERS // (len(self.projection.rows.points) * len(terms)))
        scores = torch.cat(
            [self._score(terms, part, equations) for part in candidates.split(batch)]
        )
        chosen: list[Tensor] = []
        while len(chosen) < 2 + len(indices) and scores.min() < math.inf:
            chosen.append(candidates[scores.argmin()])
            gaps = (candidates - chosen[-1]).abs() / self.terms.units
            near = gaps < torch.clamp(0.5 * (chosen[-1] / self.terms.units).abs(), max=0.7) + 1e-9
            scores[near.all(1)] = math.inf
        return chosen

    def _candidates(self, group: Group) -> Tensor:
        """Spread (candidates, parameters) over a group's plausible values; others stay put."""
        terms, indices = group
        names = [self.terms.parameter_names[index] for index in indices]
        data = self.terms.bind(self.sample)
        data = {name: data[name] for name in self.terms.variables}
        cycles = max(resolved_cycles(p, data) for p in self.terms.places if p.name in names)
        wanted = max(128, 8 * cycles) * 8 ** (len(indices) - 1)
        affordable = _SCAN_NUMBERS / (len(self.projection.rows.points) * len(terms))
        sobol = qmc.Sobol(len(indices), rng=self.rng)
        drawn = sobol.random_base2(math.ceil(math.log2(max(128, min(wanted, affordable, 2**17)))))
        quantiles = np.full((len(drawn), len(self.terms.parameter_names)), 0.5)
        quantiles[:, indices] = drawn
        candidates = self.terms.values.repeat(len(drawn), 1)
        proposed = self.terms.propose(self.sample, torch.from_numpy(quantiles))[0]
        candidates[:, indices] = proposed[:, indices]
        return candidates

    def _score(
        self, terms: list[int], candidates: Tensor, equations: list[tuple[Tensor, np.ndarray]]
    ) -> Tensor:
        """Sum, over the equations, the log of the residual's share that each candidate leaves."""
        rows = self.projection.rows
        values = self.terms.bind(rows.points) | dict(
            zip(self.terms.parameter_names, candidates.T[..., None])
        )
        evaluated = [self.terms.formulas[term].evaluate(values, TORCH) for term in terms]
        columns = torch.stack([rows.integrate(each.T).T for each in evaluated], dim=1)
        gram = columns @ columns.mT
        norms = gram.diagonal(dim1=1, dim2=2).sqrt()
        usable = ((norms > 1e-100) & (norms < 1e100)).all(1)
        for term in terms if rows.estimated else ():
            usable &= ~torch.as_tensor(self.terms.has_pole(term, values))
        gram = gram / (norms[:, :, None] * norms[:, None, :])
        score = torch.zeros(len(candidates), dtype=torch.float64)
        for frame, own in equations:
            overlaps = ((columns @ frame) / norms[..., None])[:, own]
            gain, known = overlaps[..., :1], overlaps[..., 1:]
            novel = gram[:, own][:, :, own] - known @ known.mT + 1e-12 * torch.eye(len(own))
            explained = (gain * torch.linalg.solve_ex(novel, gain).result).sum((1, 2))
            score += (1 - explained).clamp(1e-12, 1).log()
        return score.where(usable & score.isfinite(), math.inf)


def prefer_positive(projection: Projection, support: np.ndarray, weights: np.ndarray) -> None:
    """Where a parameter's sign makes no difference, as in cos(w*x), make it positive."""
    terms = projection.dictionary
    assert isinstance(terms, Terms)

    def loss() -> float:
        return float(np.square(projection.linearise(support, weights)[0]).sum())

    for index in (terms.values < 0).nonzero().flatten().tolist():
        values, before = terms.values.detach(), loss()
        terms.assign(values.where(torch.arange(len(values)) != index, -values))
        if not loss() <= before * (1 + 1e-9) + ROUNDING * weights @ projection.energy:
            terms.assign(values)
