"""The search's far move: a term at any values of its parameters, in place of some of the others.

The same move finds the other optima of a listed term, and grows the library by new ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from koopdict.dictionaries import Terms
from koopdict.equations.search import families
from koopdict.equations.search.contexts import Contexts, Pick, Shape
from koopdict.equations.search.library import Entry, Estimate, Support, Term
from koopdict.equations.search.scan import plausible
from koopdict.equations.search.table import Table
from koopdict.numerics.least_squares import span

_ROUNDS = 4
_OFFERS = 4  # new terms with parameters for an equation in each round, and as many without


class Screening:
    """Proposes guesses from a few of the rows. The `listed` terms take part in every round."""

    def __init__(self, whole: Table, rng: np.random.Generator, listed: Sequence[Term]) -> None:
        self.whole, self.library, self.rng, self.listed = whole, whole.library, rng, listed
        self.screened: list[Support] = []

    @cached_property
    def table(self) -> Table:
        rows = self.whole.rows
        points = 4000 * (1 + 4 * len(self.library.model.space)) if rows.windows else 600
        return Table(self.library, rows.thinned(points, self.rng))

    @cached_property
    def _listed(self) -> list[Shape]:
        return [shape for term in self.listed if (shape := self._shape(term))]

    @cached_property
    def _families(self) -> list[Shape]:
        """All that the listed terms do not span, as they do abs(x) of a positive x."""
        known, shapes = span(self.table.columns(self.library.terms, self.library.values))[0], []
        fixed = np.zeros((len(known), 0))
        for term in families.instances(self.library):
            if not (shape := self._shape(term, known)):
                continue
            if not term.parameters:  # sin(y - x) is there already, as sin(x - y)
                if np.abs(shape.columns.T @ fixed).max(initial=0) > 1 - 1e-14:
                    continue
                fixed = np.hstack([fixed, shape.columns])
            shapes.append(shape)
        self.library.size += len(shapes)
        return shapes

    def _shape(self, term: Term, known: np.ndarray | None = None) -> Shape | None:
        """Give a term at the plausible values where it is defined, and not in the `known` span."""
        assert isinstance(term.source, Terms)
        values: dict[str, np.ndarray] = {}
        if names := [p.name for p in term.parameters if p.role not in ("amplitude", "delay")]:
            sample = self.table.rows.sample(2000)
            drawn, units = plausible(term.source, names, sample, 1024, self.rng)
            values, sizes = dict(zip(names, drawn.T)), dict(zip(names, units.tolist()))
            if term.is_grown:
                parameters = (each._replace(unit=sizes[each.name]) for each in term.parameters)
                term = replace(term, parameters=tuple(parameters))
        # Small batches stay in the processor's cache.
        parts = [slice(first, first + 64) for first in range(0, len(drawn) if names else 1, 64)]
        batches = ({name: own[part, None] for name, own in values.items()} for part in parts)
        columns = np.hstack([self.table.evaluate(term, self.library.values | b) for b in batches])
        columns = columns / np.linalg.norm(columns, axis=0).clip(1e-300)
        novel = columns if known is None else columns - known @ (known.T @ columns)
        if not (usable := np.linalg.norm(novel, axis=0) > 1e-9).any():
            return None
        return Shape(term, {name: own[usable] for name, own in values.items()}, columns[:, usable])

    def propose(
        self, estimate: Estimate, growing: Sequence[int], known_to: float | None = None
    ) -> list[Estimate] | None:
        """Give guesses that promise more than an estimate; None, if there is nothing left to try.

        The `growing` equations are also offered the best new terms, through the library. If the
        estimate fits down to the noise, `known_to` is that relative error. Its own right-hand sides
        then say more than the derivatives do, and serve as the targets.
        """
        is_done = estimate.support in self.screened or len(self.screened) == _ROUNDS
        if is_done or not (growing or self.listed):
            return None
        table = self.table if known_to is None else self.table.imitating(estimate)
        self.screened.append(estimate.support)
        guesses, together = [], estimate
        for equation in range(len(self.library.offers)) if self.listed else growing:
            listed = self.library.listed(equation)
            shapes = [each for each in self._listed if each.term in listed]
            shapes += self._families if equation in growing else []
            contexts = Contexts(table, estimate, equation, known_to or 0)
            self.library.offers[equation] = []
            picks = list(self._promising(estimate, contexts, shapes))
            guesses += [_guess(table, estimate, equation, pick) for pick in picks]
            together = _guess(table, together, equation, picks[0]) if picks else together
        known = [estimate.support, *(each.support for each in guesses)]
        return guesses if together.support in known else [together, *guesses]

    def _promising(
        self, estimate: Estimate, contexts: Contexts, shapes: list[Shape]
    ) -> Iterator[Pick]:
        """Make an equation's offers, and yield the picks that may beat its present terms."""
        library, equation = self.library, contexts.equation
        winners, ranked = contexts.rank(shapes)
        offered: dict[Term, Pick] = {}
        for place, pick in enumerate([*winners, *ranked]):
            alike = sum(bool(term.parameters) == bool(pick.term.parameters) for term in offered)
            has_room = alike < _OFFERS or place < len(winners) or not pick.term.is_grown
            if has_room and pick.term not in offered:
                offered[pick.term] = self._offer(pick, estimate, equation)
        for pick in winners:
            own = offered[pick.term] if pick.term.is_grown else pick
            is_known = {*pick.others, own.term} == set(estimate.terms(equation))
            # The same terms are worth another fit only if they promise a better optimum.
            limit = contexts.present + (-contexts.price if is_known else contexts.price)
            if pick.cost < limit and own.term in library.options(estimate, equation):
                yield replace(own, others=pick.others)

    def _offer(self, pick: Pick, estimate: Estimate, equation: int) -> Pick:
        """Put a pick at the search's disposal; a new one with its family, under fresh names."""
        library, term, values = self.library, pick.term, pick.values
        family = [term]
        if term.is_grown:
            family, values = families.renamed(term, values, library)
            # It may be undefined on rows that were not screened.
            if all(self.whole.evaluate(each, values).any() for each in family):
                library.offers[equation] += family
            term = family[term.index]
        library.values |= {k: v for k, v in values.items() if k not in estimate.parameters}
        return replace(pick, term=term, values=values)


def _guess(table: Table, estimate: Estimate, equation: int, pick: Pick) -> Estimate:
    """Give an estimate in which one equation is the regression on a pick."""
    support = tuple(Entry(equation, term) for term in (*pick.others, pick.term))
    values = estimate.parameters | pick.values
    own = table.fit(support, table.library.values | values, {equation: 1.0}, moving=())
    others = {e: c for e, c in estimate.coefficients.items() if e.equation != equation}
    return Estimate(others | own.coefficients, values, estimate.starts)
