"""The search's move that ties a term's coefficients in several equations to whole ratios.

What one state loses, another gains. Such a process has one rate, so it costs less than its parts.
This file poses a block's terms as a problem in `stoichiometry`, and descends from several starts.
"""

from collections.abc import Iterator

import numpy as np

from koopdict.equations.search.block import Block
from koopdict.equations.search.criterion import is_reaction
from koopdict.equations.search.estimates import Entry, Support, parts
from koopdict.equations.search.stoichiometry import (
    Choice,
    Scored,
    SharedTerm,
    Stoichiometry,
    patterns_for,
)
from koopdict.equations.search.terms import Term

_MOST_EQUATIONS = 5  # that are weighed for one term, since each one multiplies the patterns
_PROCESSES_PER_STATE = 2  # about so many make a network; far more are a series for any misfit


def may_be_network(support: Support, equations: int) -> bool:
    """Tell whether some term is in several equations, and the terms are too few for a series."""
    terms = len({entry.term for entry in support})
    shares_a_term = terms < len(parts(support))
    return shares_a_term and terms <= _PROCESSES_PER_STATE * (equations + 1)


class Processes:
    """Finds supports in which a block's terms are tied across equations.

    Args:
        support: the present one. Its terms with parameters may take part, and its entries that
            cannot take part stay as they are.
        price: of an unknown, in the block's squares.
    """

    def __init__(self, block: Block, support: Support, price: float) -> None:
        self.equations = _equations_by_term(block, support)
        self.terms = list(self.equations)
        self.width = max(map(len, self.equations.values()), default=1)
        self.patterns = patterns_for(self.width)
        self.fixed = [entry for entry in support if not self._takes_part(entry)]
        # The fixed entries and all parameters may readjust, whichever processes are chosen.
        slopes = [block.of([entry])[:, 1:] for entry in support]
        free = np.hstack([block.of(self.fixed), *slopes])
        self.problem = self._posed(block, price).beside(free)

    def descents(self, starts: list[Support], thorough: bool = False) -> Iterator[Support]:
        """Yield where each start leads.

        If `thorough`, also start from scratch, and from the best without each of its terms.
        """
        if not self.terms:
            return
        problem = self.problem
        ends = [problem.descend(self._choice(start)) for start in starts]
        if thorough:
            # Among the few patterns of mass action, fewer imitations lie in the way.
            is_mass_action = np.array([term.is_reaction for term in problem.terms])
            of_reactions = problem.restricted_to(is_mass_action).descend({}).choice
            ends += [problem.descend({}), problem.descend(of_reactions)]
        lowest = np.inf
        while thorough:
            best = min(ends, key=lambda end: end.cost)
            if not (problem.is_progress(best.cost, lowest) and self._is_network(best.choice)):
                break
            lowest = best.cost
            for term in best.choice:
                ends += self._escapes(best.choice, term)
        for end in ends:
            yield self._support(end.choice)

    def _escapes(self, choice: Choice, banned: int) -> list[Scored]:
        """Leave a local minimum: descend with one of its terms banned, and then allow it again."""
        rest = {term: patterns for term, patterns in choice.items() if term != banned}
        replaced = self.problem.descend(rest, banned)
        # Whole ratios are rigid. With that term's coefficients free instead, the others can shift.
        relaxed = self.problem.beside(self.problem.columns[banned].T).descend(rest, banned)
        return [
            replaced,
            self.problem.descend(replaced.choice),
            self.problem.descend(relaxed.choice),
        ]

    def _is_network(self, choice: Choice) -> bool:
        """Tell whether a choice has ties, and is too short for a series."""
        processes = [self.patterns[p] for patterns in choice.values() for p in patterns]
        has_ties = any(np.count_nonzero(ratios) > 1 for ratios in processes)
        return has_ties and len(processes) <= _PROCESSES_PER_STATE * self.width + 1

    def _takes_part(self, entry: Entry) -> bool:
        weighed = self.equations.get(entry.term, [])
        return all(equation in weighed for equation, _ in entry.ratios)

    def _posed(self, block: Block, price: float) -> Stoichiometry:
        """Lay each term's equations side by side, padded with zeros to the same width."""
        shape = len(self.terms), self.width
        columns = np.zeros((*shape, len(block.target)))
        orders = np.zeros(shape)
        absent = np.zeros(shape)
        for j, (term, equations) in enumerate(self.equations.items()):
            entries = [Entry(equation, term) for equation in equations]
            columns[j, : len(equations)] = block.of(entries, slopes=False).T
            orders[j, : len(equations)] = [term.orders[e] for e in equations]
            absent[j, : len(equations)] = [term.absent[e] for e in equations]

        is_mass_action = is_reaction(self.patterns, orders[:, None])
        lengths = np.full(is_mass_action.shape, np.inf)
        shared_terms = []
        for j, (term, equations) in enumerate(self.equations.items()):
            length = term.length + len(term.parameters)
            shared_terms.append(SharedTerm(length, len(equations), orders[j], is_mass_action[j]))
            avoids_padding = ~self.patterns[:, len(equations) :].any(1)
            ratios = self.patterns[avoids_padding, None]
            lengths[j, avoids_padding] = shared_terms[j].length_with(ratios)
        return Stoichiometry(shared_terms, columns, block.target, lengths, absent, price)

    def _choice(self, support: Support) -> Choice:
        """Translate a support. Its fixed entries, and ratios that are no pattern, are left out."""
        choice: Choice = {}
        for entry in support:
            if not self._takes_part(entry):
                continue
            equations = self.equations[entry.term]
            ratios = np.zeros(self.width)
            for equation, ratio in entry.ratios:
                ratios[equations.index(equation)] = ratio
            matches = (self.patterns == ratios).all(1) | (self.patterns == -ratios).all(1)
            if matches.any():
                term = self.terms.index(entry.term)
                choice[term] = (*choice.get(term, ()), int(matches.argmax()))
        return choice

    def _support(self, choice: Choice) -> Support:
        """Translate a choice back, and add the fixed entries."""
        entries = set(self.fixed)
        for term, patterns in choice.items():
            entries.update(self._entry(self.terms[term], self.patterns[p]) for p in patterns)
        return tuple(sorted(entries))

    def _entry(self, term: Term, pattern: np.ndarray) -> Entry:
        """Give a process whose coefficient is that of its first equation with a ratio of ±1."""
        place = int(np.argmax(np.abs(pattern) == 1))
        leader = self.equations[term][place]
        ratios = (pattern * pattern[place]).astype(int).tolist()
        partners = tuple(
            (equation, ratio)
            for equation, ratio in zip(self.equations[term], ratios)
            if ratio and equation != leader
        )
        return Entry(leader, term, partners)


def _equations_by_term(block: Block, support: Support) -> dict[Term, list[int]]:
    """Give the terms that may be tied, each with the equations that are weighed for it.

    In a large system, those are only the equations that hold the term already.
    """
    entries_in_use = parts(support)
    terms_in_use = {entry.term for entry in support}
    is_small_system = len(block.may_tie) <= _MOST_EQUATIONS
    found: dict[Term, list[int]] = {}
    for entry in block.entries:
        is_weighed = is_small_system or entry in entries_in_use
        has_fitted_values = entry.term in terms_in_use or not entry.term.parameters
        if entry.equation in block.may_tie and is_weighed and has_fitted_values:
            found.setdefault(entry.term, []).append(entry.equation)
    return {
        term: sorted(equations)
        for term, equations in found.items()
        if len(equations) <= _MOST_EQUATIONS
    }
