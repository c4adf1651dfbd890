"""What the regression on derivatives offers to the likelihood: promising terms and parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from koopdict.equations.projection import Projection
from koopdict.equations.search import Group, Search
from koopdict.equations.selection import Selection
from koopdict.equations.subsets import complexity

if TYPE_CHECKING:
    from koopdict.equations.refinement.likelihood import Estimate

_MOST_SLOPES = 2**25  # measured values × terms, in one pass
_LARGEST_POOL = 200
_SHORT = 0.4  # the share of the terms that count as short
_OPTIMA = 2
_DISTINCT = 0.2  # of a parameter's size or unit


@dataclass(frozen=True)
class Proposals:
    projection: Projection
    search: Search | None
    allowed: np.ndarray  # (terms, equations)
    chooses: bool  # whether terms may come and go
    values: int  # how many were measured
    rng: np.random.Generator
    screened: int = 0  # how many more terms were looked at, which raises the price of each
    grown: dict[str, list[int]] = field(default_factory=dict)  # terms, with the equations to try
    lost: set[bytes] = field(default_factory=set)  # estimates that no pull brought to the data

    @property
    def groups(self) -> list[Group]:
        return self.search.groups if self.search else []

    def shorter(self) -> Proposals:
        """Allow only the terms that are short to write, such as monomials of low degree."""
        lengths = complexity(self.projection.dictionary.names())[:, None]
        return replace(self, allowed=self.allowed & (lengths <= np.quantile(lengths, _SHORT)))

    def regress(self, estimate: Estimate) -> Estimate:
        """Choose and solve for the coefficients anew, by regression."""
        support = Selection(self.projection, self.allowed, "significance", None).run(0)
        return replace(estimate, support=support, coefficients=self._solve(support))

    def _solve(self, support: np.ndarray) -> np.ndarray:
        columns = self.projection.columns(support)
        return np.column_stack([columns.fit(e, kept)[0] for e, kept in enumerate(support.T)])

    def pool(self, estimate: Estimate) -> np.ndarray:
        """Mark the terms worth a slope: all, or else those most like the regression's residual."""
        room = max(
            min(_MOST_SLOPES // self.values, _LARGEST_POOL) - estimate.support.sum(),
            self.allowed.shape[1],
        )
        absent = self.allowed & ~estimate.support
        if absent.sum() <= room:
            return self.allowed
        columns, likeness = self.projection.columns(self.allowed), np.zeros(absent.shape)
        for equation, kept in enumerate(estimate.support.T):
            _, residual, basis = columns.fit(equation, kept)
            novel = np.linalg.norm(columns.terms - basis @ (basis.T @ columns.terms), axis=0)
            likeness[:, equation] = np.abs(residual @ columns.terms) / (
                novel * np.linalg.norm(residual) + 1e-300
            )
        return absent & (likeness >= np.sort(likeness[absent])[-room])

    def optima(self, group: Group, best: Estimate) -> Iterator[Estimate]:
        """Yield estimates with a group's terms, at other optima of its parameters than the best's.

        They are searched beside the best's terms, and beside a constant alone, since those terms
        may be imitating the group's.
        """
        assert self.search is not None
        terms, (members, indices), weights = self.search.terms, group, 1 / self.projection.energy
        own = self.allowed & np.isin(np.arange(len(self.allowed)), members)[:, None]
        constant = self.allowed & np.array([not each.names for each in terms.formulas])[:, None]
        known = [best.parameters] if (best.support & own).any() else []
        found = [
            each
            for values in known
            for each in self.search.mirrors(group, torch.from_numpy(values))
        ]
        for others in (best.support, *([] if known else [constant])):
            terms.assign(torch.from_numpy(best.parameters))
            optima = sorted(
                self.search.optima(group, others | own, weights), key=lambda pair: pair[0]
            )
            found += [values for loss, values in optima[:_OPTIMA] if loss < np.inf]
        support, units = best.support | own, terms.units.numpy()
        for candidate in found:
            values = best.parameters.copy()
            values[indices] = candidate.numpy()[indices]
            gaps = (
                np.abs(values - each) / np.minimum(units, np.abs(each) + 1e-300) for each in known
            )
            terms.assign(torch.from_numpy(values))
            columns = self.projection.columns(support)
            if all(each.max() > _DISTINCT for each in gaps) and not support[columns.broken].any():
                known.append(values)
                yield replace(
                    best,
                    support=support,
                    coefficients=self._solve(support),
                    parameters=terms.values.detach().numpy(),
                )
