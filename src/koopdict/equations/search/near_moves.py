"""The supports that a linearised problem suggests: with terms added, dropped, swapped or tied."""

import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from koopdict.equations.search.block import Block
from koopdict.equations.search.criterion import RIVALRY, Criterion
from koopdict.equations.search.estimates import Entry, Estimate, Support, parts, unknowns
from koopdict.equations.search.processes import Processes, may_be_network
from koopdict.equations.search.subsets import Subset, Subsets

_MARKUPS = 4, 16, 64, 256, 1024  # of the price of a term
_LARGEST_RATIO = 3  # of a process
_LIKELIEST = 50  # supports that are looked at for signs of a network

Scored = tuple[Support, float]  # with the squares that it leaves in one block


class NearMoves:
    """The moves from an estimate, within the blocks of its linearisation."""

    def __init__(
        self, estimate: Estimate, blocks: list[Block], criterion: Criterion, seeks_ties: bool = True
    ) -> None:
        self.seeks_ties = seeks_ties
        self.estimate = estimate
        self.support = estimate.support
        self.blocks = blocks
        self.criterion = criterion
        self.price = criterion.price * criterion.discount  # of an unknown, in squares
        # By a block's id. A thorough look goes on from what the quick one has worked out.
        self._processes: dict[int, Processes] = {}
        self._choices: dict[tuple[int, float], Subsets] = {}  # and by the markup

    def promising(self, thorough: bool, with_rivals: bool) -> list[tuple[float, Support]]:
        """List supports by the change of cost that they promise, the best first.

        Each changes one block. Before them all comes the one that takes every block's best.
        """
        promises: list[tuple[float, Support]] = []
        together = set(self.support)
        for block in self.blocks:
            (_, present), *contenders = self._subsets(block, thorough)
            if self.seeks_ties:
                contenders += self._with_ties(block, contenders, thorough)
            if with_rivals and block.may_tie:
                contenders += [(each, block.squares(each)) for each in self._other_ratios()]
            present_cost = self.criterion.cost(present, self.estimate.length)
            costs = {}
            for support, squares in contenders:
                costs[support] = self.criterion.cost(squares, unknowns(support))
                change = costs[support] - present_cost
                margin = self._margin(support, squares - present) if with_rivals else 0
                if change < margin:
                    promises.append((change, support))
            cheapest = min(costs, key=costs.__getitem__, default=self.support)
            elsewhere = self._outside(block)
            together -= set(self.support) - elsewhere
            together |= set(cheapest) - elsewhere
        return [(0.0, tuple(sorted(together))), *sorted(promises)]

    def _margin(self, support: Support, more_squares: float) -> float:
        """Give how much more a rival may seem to cost. A linearised cost is a little off."""
        drops_a_term = not parts(support).keys() >= parts(self.support).keys()
        fits_as_well = self.criterion.cost(more_squares, 0) < RIVALRY
        return self.criterion.reach if drops_a_term and fits_as_well else 1.5 * RIVALRY

    def sparser(self) -> Iterator[Support]:
        """Yield the best support at ever higher prices."""
        for block in self.blocks:
            for markup in _MARKUPS:
                scored = self._subsets(block, thorough=False, markup=markup)
                costs = {each: left + markup * self.price * unknowns(each) for each, left in scored}
                yield min(costs, key=costs.__getitem__)

    def _outside(self, block: Block) -> set[Entry]:
        """Give the entries in use that belong to other blocks."""
        return {
            each for each in self.support if Entry(each.equation, each.term) not in block.places
        }

    def _subsets(self, block: Block, thorough: bool, markup: float = 1) -> list[Scored]:
        """Give the present support, and then those with other promising subsets of a block."""
        tied = [entry for entry in self.support if entry.partners]
        entries = [*block.entries, *tied]
        if (id(block), markup) not in self._choices:
            widths = [1 + len(entry.term.smooth) for entry in entries]
            columns = np.hstack([block.columns, block.of(tied)])
            prices = markup * self.price * self._lengths(entries)
            self._choices[id(block), markup] = Subsets(columns, widths, block.target, prices)
        subsets = self._choices[id(block), markup]

        in_use = set(self.support)
        present = frozenset(j for j, entry in enumerate(entries) if entry in in_use)
        reach = self.criterion.reach * self.criterion.discount if thorough else None
        elsewhere = self._outside(block)
        terms_in_use = {entry.term for entry in self.support}
        familiar = [j for j, entry in enumerate(block.entries) if entry.term in terms_in_use]

        def stand_ins(place: int) -> Subset:
            """A fast equation balances its terms, so in another one each is a sum of the rest."""
            return frozenset(j for j in familiar if entries[j].equation == entries[place].equation)

        return [
            (tuple(sorted(elsewhere | {entries[j] for j in subset})), subsets.squares(subset))
            for subset in [present, *subsets.contenders(present, reach, stand_ins)]
        ]

    def _lengths(self, entries: list[Entry]) -> np.ndarray:
        """Give the unknowns that each entry accounts for, beside the rest of the support.

        A term that another equation holds is shorter. Those who use a parameter share its price,
        and one who joins them pays nothing for it.
        """
        in_use = set(self.support)
        holders = Counter(entry.term for entry in self.support)
        users = Counter(each for entry in self.support for each in entry.term.parameters)
        lengths = []
        for entry in entries:
            term, is_in_use = entry.term, entry in in_use
            if entry.partners:
                length = unknowns((entry,)) - len(term.parameters)
            else:
                is_held_elsewhere = holders[term] > is_in_use
                length = term.share if is_held_elsewhere else term.length
            shares = [is_in_use / users[each] if users[each] else 1 for each in term.parameters]
            lengths.append(length + sum(shares))
        return np.array(lengths)

    def _other_ratios(self) -> Iterator[Support]:
        """Yield the support with one ratio of a process changed by 1. Noise may leave that open."""
        for entry in self.support:
            rest = set(self.support) - {entry}
            for (equation, ratio), step in itertools.product(entry.partners, (-1, 1)):
                if 0 < abs(ratio + step) <= _LARGEST_RATIO:
                    partners = dict(entry.partners) | {equation: ratio + step}
                    yield tuple(sorted(rest | {entry._replace(partners=tuple(partners.items()))}))

    def _with_ties(self, block: Block, contenders: list[Scored], thorough: bool) -> list[Scored]:
        """Give supports with processes, where the likeliest ones without any suggest a network."""
        likeliest = [self.support, *(support for support, _ in contenders[:_LIKELIEST])]
        if not block.may_tie or not any(may_be_network(x, len(block.may_tie)) for x in likeliest):
            return []
        costs = [self.criterion.cost(squares, unknowns(each)) for each, squares in contenders]
        cheapest = contenders[int(np.argmin(costs))][0]
        starts = list(dict.fromkeys([self.support, cheapest]))
        if id(block) not in self._processes:
            self._processes[id(block)] = Processes(block, self.support, self.price)
        found = self._processes[id(block)].descents(starts, thorough)
        return [(support, block.squares(support)) for support in dict.fromkeys(found)]
