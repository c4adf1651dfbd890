"""A larger dictionary, with the terms that the screening likes best, and a first support."""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch

from koopdict.dictionaries import Terms
from koopdict.equations.growth.families import instances
from koopdict.equations.growth.screening import Pick, Screen, Shape
from koopdict.equations.model import Equations
from koopdict.equations.regression import Regression
from koopdict.equations.subsets import FORCING
from koopdict.numerics.least_squares import span

_POINTS, _WEAK_POINTS = 600, 4000  # the screening looks at no more of the data
_NOVEL = 1e-9  # else the first terms span it already, as with abs(x) of a positive x
_POLISHED, _PICKS = 4, 3
# Offered beside the best: the next best, the best beside few terms, and terms without parameters.
_RUNNERS_UP, _SPARSE, _FIXED = 1, 3, 4


@dataclass(frozen=True)
class Offer:
    terms: Terms
    support: np.ndarray  # (terms, equations)
    is_promising: bool  # whether the regression alone prefers it
    screened: int  # how many terms were looked at
    grown: dict[str, list[int]]  # each term that is no first one, and the equations it is new for


class Growth:
    """Holds every family's columns, for a model whose dictionary is built on all the variables."""

    @np.errstate(all="ignore")
    def __init__(self, model: Equations, rows: Regression, rng: np.random.Generator) -> None:
        self.whole, self.variables = rows, model.dictionary.variables
        self.rows = rows.thinned(
            _WEAK_POINTS * (1 + 4 * len(model.space)) if rows.windows else _POINTS, rng
        )
        self.clock = model.time_name
        self.first = model.dictionary.names()
        known = span(self.rows.integrate(model.dictionary(self.rows.points).detach()).numpy())[0]
        self.table: list[tuple[Shape, np.ndarray, np.ndarray]] = []
        for family in instances(model):
            for member in range(len(family)):
                shape = Shape(family, member, self.variables, self.rows, self.clock)
                values = shape.candidates(rng)
                parts = np.array_split(values, len(values) // 128 + 1)
                columns = np.hstack([shape.columns(part) for part in parts])
                usable = np.linalg.norm(columns - known @ (known.T @ columns), axis=0) > _NOVEL
                if usable.any() and (shape.slots or not self._has(columns[:, 0])):
                    self.table.append((shape, values[usable], columns[:, usable]))

    def _has(self, column: np.ndarray) -> bool:
        """Tell whether a term is there in another spelling, as sin(y - x) for sin(x - y)."""
        fixed = (own[:, 0] for shape, _, own in self.table if not shape.slots)
        return any(np.linalg.norm(column - own * (own @ column)) < _NOVEL for own in fixed)

    @np.errstate(all="ignore")
    def offer(self, model: Equations, wanting: np.ndarray) -> Offer | None:
        """Screen for the (equations,) that are `wanting`. None: nothing new can be offered."""
        old = model.dictionary
        assert isinstance(old, Terms)
        used = [j for j, text in enumerate(old.texts) if text in self.first or j in model.kept]
        texts = [old.texts[j] for j in used]
        values = {name: x for name, x in model.parameters.items() if model.uses(name)}
        chosen = [{old.texts[j] for j in np.flatnonzero(own)} for own in model.coefficients.T]
        known, is_promising = len(texts), False
        wanted: dict[str, list[int]] = defaultdict(list)
        for equation in np.flatnonzero(wanting).tolist():
            for turn in range(_PICKS):
                screen = self._screen(texts, values, chosen[equation], equation)
                without, picks = screen.without(), self._rank(screen)
                is_better = bool(picks) and picks[0].cost < without.cost
                picks = picks if is_better or not turn else []
                chosen[equation] = {texts[j] for j in (picks[0] if is_better else without).subset}
                added = [
                    self._add(pick, texts, values, set(model.parameters))
                    for pick in picks[: 1 if turn else None]
                ]
                for text in added:
                    wanted[text].append(equation)
                if not is_better:
                    break
                chosen[equation].add(added[0])
                is_promising = True
        if len(texts) == known:
            return None
        support = np.array([[text in own for own in chosen] for text in texts])
        terms = Terms(texts, init=values).build(self.variables)
        grown = {text: wanted[text] for text in texts if text not in self.first}
        return Offer(terms, support, is_promising, len(self.table), grown)

    def _screen(
        self, texts: list[str], values: dict[str, float], kept: set[str], equation: int
    ) -> Screen:
        terms = Terms(texts, init=values).build(self.variables)
        terms.assign(
            torch.tensor([values[name] for name in terms.parameter_names], dtype=torch.float64)
        )
        columns = self.rows.integrate(terms(self.rows.points).detach()).numpy()
        indices = tuple(j for j, text in enumerate(texts) if text in kept)
        return Screen(
            columns,
            1
            + terms.dependence().sum(1)
            + FORCING * np.array([self.clock in f.names for f in terms.formulas]),
            self.rows.targets[:, equation].numpy(),
            indices,
        )

    def _rank(self, screen: Screen) -> list[Pick]:
        """Give the picks worth offering, the best first."""
        if not self.table:
            return []
        classes = [screen.by_size(*entry) for entry in self.table]
        for size in range(len(classes[0])):
            learned = [each for each in classes if len(each[size].values)]
            for each in sorted(learned, key=lambda own: own[size].cost)[:_POLISHED]:
                each[size] = screen.polish(each[size])
        ranked = sorted(
            (min(each, key=lambda pick: pick.cost) for each in classes), key=lambda pick: pick.cost
        )
        ranked[:_POLISHED] = sorted(
            map(screen.polish, ranked[:_POLISHED]), key=lambda pick: pick.cost
        )
        # The derivatives' errors blur the ranks, so the winners beside few terms come along too.
        sparse = [
            min(column, key=lambda pick: pick.cost) for column in list(zip(*classes))[:_SPARSE]
        ]
        fixed = [pick for pick in ranked if not len(pick.values)][:_FIXED]
        distinct: dict[int, Pick] = {}
        for pick in [*ranked[: 1 + _RUNNERS_UP], *sparse, *fixed]:
            distinct.setdefault(id(pick.shape), pick)
        return list(filter(self._holds_everywhere, distinct.values()))

    def _holds_everywhere(self, pick: Pick) -> bool:
        """Tell whether a family is defined on all the rows, and not just on those screened."""
        assert pick.shape is not None
        whole = Shape(pick.shape.family, 0, self.variables, self.whole, self.clock)
        return all(
            whole.columns(pick.values[None], member).any() for member in range(len(whole.family))
        )

    def _add(
        self, pick: Pick, texts: list[str], values: dict[str, float], retired: set[str]
    ) -> str:
        """Put a pick's family among the texts, with fresh parameter names. Gives its own term."""
        assert pick.shape is not None
        shape, taken = pick.shape, {*values, *retired, *self.variables}
        names = {
            slot: next(n for k in itertools.count(1) if (n := f"{slot}{k}") not in taken)
            for slot in shape.slots
        }
        found = dict(zip(shape.terms.parameter_names, pick.values.tolist()))
        values |= {name: found[f"_{slot}"] for slot, name in names.items()}
        family = [each.format(**names) for each in shape.family]
        texts += [text for text in family if text not in texts]
        return family[shape.member]
