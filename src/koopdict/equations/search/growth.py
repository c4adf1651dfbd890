"""A beam search over the grammar's terms, for one equation."""

import itertools
import math
from collections.abc import Iterable
from functools import lru_cache, reduce

import numpy as np
import torch
from scipy.stats import qmc

from koopdict.data.records import SPACE_NAMES
from koopdict.dictionaries.priors import find_places, resolved_cycles
from koopdict.equations.search import grammar
from koopdict.equations.search.contexts import Candidate, Contexts, Pick, likeliest
from koopdict.equations.search.criterion import grown_length
from koopdict.equations.search.grammar import Factor, Grammar, Product
from koopdict.equations.search.library import Estimate, Library, Term, degree
from koopdict.formulas.syntax import NUMPY, Node, parse, times
from koopdict.training.progress_bar import tick

_DEPTH, _BEAM = 4, 4
_HALVING = (10_000, 1), (100, 3), (24, 6)  # so many of the best get so many more steps
_MOST_VARIABLES = 4  # in one equation's grown terms; more would have too many pairs
_CYCLES = 3  # of a wave over the range of a state


class Growth:
    """Finds the terms that would lower an equation's cost most."""

    def __init__(self, library: Library, estimate: Estimate, contexts: Contexts) -> None:
        self.library, self.estimate, self.contexts = library, estimate, contexts
        model, variables = library.model, library.variables
        self.coordinates = [
            x for x in [library.clock, *SPACE_NAMES[: len(model.space)]] if x in variables
        ]
        others = [name for name in variables if name not in self.coordinates]
        self.states = model.fields if model.kind == "pde" else others
        # Of a field's many derivatives, those are taken that are in use, or the lowest.
        used = {x for term in estimate.terms(contexts.equation) for x in term.formula.names}
        others = [
            x for x in others if x in used or len(model.space) < 2 or len(x.split("_")[-1]) < 2
        ]
        self.bare = [name for name in others if name not in self.states]
        self.sample = {
            name: torch.from_numpy(np.ascontiguousarray(x))
            for name, x in contexts.response.variables.items()
        }
        self.signed = {name for name, x in self.sample.items() if x.min() < 0}
        self._drawn: dict[Factor, np.ndarray] = {}

    def picks(self) -> list[Pick]:
        """Give the best terms that were met, the cheapest first."""
        own = self.estimate.terms(self.contexts.equation)
        in_use = [
            self._product(entry.term)
            for entry in self.estimate.support
            if entry.term.is_grown or (entry.term in own and degree(entry.term.formula) is not None)
        ]
        states, found = self.states, dict[Product, Pick | None]()
        if len(states) > _MOST_VARIABLES:  # each is tried alone, and then the likeliest together
            alone = (each for name in states for each in Grammar([name], self.signed).moves(()))
            names = [
                n for pick in self._tried(alone, found)[:2] for n in pick.candidate.formula.names
            ]
            names += [name for term in own for name in term.formula.names]
            states = sorted(
                [name for name in dict.fromkeys(names) if name in states][:_MOST_VARIABLES],
                key=states.index,
            )
        moves = Grammar(states, self.signed, self.coordinates, self.bare).moves
        degrees = range(3 if len(states) <= 3 and not self.bare else 2)
        monomials = [
            names
            for k in degrees
            for names in itertools.combinations_with_replacement([*states, *self.bare], k)
        ]
        parents = list(
            dict.fromkeys(
                [*in_use, *(grammar.multiplied(*map(Factor, names)) for names in monomials)]
            )
        )
        ranked, expanded = self._tried(in_use, found), set(parents)
        for depth in range(_DEPTH):
            tick("Rounds of new terms")
            lowest = ranked[0].cost if ranked else math.inf
            ranked = self._tried((child for parent in parents for child in moves(parent)), found)
            if not ranked or (depth and ranked[0].cost > lowest - 1):
                break
            fresh = likeliest(
                [pick for pick in ranked if pick.candidate.source not in expanded], _BEAM
            )
            parents = [
                grammar.with_numbers(p.candidate.source, iter(p.values.tolist())) for p in fresh
            ]
            expanded |= set(parents)
        return ranked

    def _tried(self, products: Iterable[Product], found: dict[Product, Pick | None]) -> list[Pick]:
        """Scan the products that are new, polish the most promising, and rank all that were."""
        contexts = self.contexts
        new = [each for each in dict.fromkeys(products) if each not in found]
        found |= dict.fromkeys(new)
        longest = 1 + contexts.allowance / contexts.price
        candidates = [each for each in map(self._candidate, new) if each and each.length < longest]
        picks = contexts.scan(candidates, [self._draws(each.source) for each in candidates])
        found |= {each.candidate.source: each for each in picks if not each.candidate.names}
        picks = [each for each in picks if each.candidate.names]
        for kept, steps in _HALVING:
            picks = contexts.polish(likeliest(picks, kept), steps)
        found |= {each.candidate.source: each for each in picks}
        return sorted(pick for pick in found.values() if pick and pick.cost < math.inf)

    def _candidate(self, product: Product) -> Candidate | None:
        text, formula, names, symbols = _described(product)
        if not symbols and text in self.library.texts:
            return None
        return Candidate(
            product,
            formula,
            names,
            grown_length(text, symbols, len(names), self.library.clock in formula.names)
            + len(names),
        )

    def _product(self, term: Term) -> Product:
        """Give a term in use with its present numbers. A listed one is a monomial."""
        if term.product is not None:
            names = [each.name for each in term.parameters]
            return grammar.with_numbers(term.product, (self.contexts.known[name] for name in names))
        ones = dict.fromkeys(term.formula.names, 1.0)
        powers = (
            round(math.log2(term.formula.evaluate(ones | {name: 2.0}, NUMPY))) for name in ones
        )
        return grammar.multiplied(*map(Factor, ones, powers))

    def _draws(self, product: Product) -> np.ndarray:
        """Give (draws, numbers): plausible values for the new ones, beside those that are known."""
        columns = []
        for factor in product:
            values = np.array([[*grammar.numbers((factor,))]])
            if np.isnan(values).any():
                is_fresh = np.isnan(values).all()
                values = (
                    self._drawn[factor]
                    if is_fresh and factor in self._drawn
                    else self._plausible(factor, values[0])
                )
                self._drawn |= {factor: values} if is_fresh else {}
            columns.append(values)
        count = max(map(len, columns), default=1)
        return np.hstack(
            [np.zeros((count, 0)), *(np.resize(each, (count, each.shape[1])) for each in columns)]
        )

    def _plausible(self, factor: Factor, values: np.ndarray) -> np.ndarray:
        _, formula, names, _ = _described((factor,))
        new = [name for name, value in zip(names, values) if math.isnan(value)]
        places = find_places([formula], new, self.sample.keys())
        is_wave = any(
            p.role == "frequency" and set(p.product.names) & set(self.coordinates) for p in places
        )
        cycles = (
            max(resolved_cycles(place, self.sample) for place in places) / 2 if is_wave else _CYCLES
        )
        count = 2 ** math.ceil(math.log2(min(max(8 * cycles * is_wave, 4 ** (1 + len(new))), 512)))
        quantiles = qmc.Sobol(len(new), scramble=False).random(count) + 0.5 / count
        known = {name: x[:: len(x) // 100 + 1] for name, x in self.sample.items()}
        known |= {
            name: torch.full((count, 1), value, dtype=torch.float64)
            for name, value in zip(names, values)
            if name not in new
        }
        for place, own in zip(places, torch.from_numpy(quantiles).T):
            drawn = place.draw(own[:, None], known, cycles)[0].nan_to_num(1, 1, 1)
            is_odd = factor.name in ("tanh", "sin", "cos") and len(factor.argument) == 1
            is_steepness = place.role == "exponent" and bool(factor.argument) and factor.power == -1
            known[place.name] = drawn.abs() if is_odd or is_steepness else drawn
        return torch.cat([known[name] for name in names], dim=1).numpy()


@lru_cache(maxsize=20_000)
def _described(product: Product) -> tuple[str, Node, list[str], float]:
    """Give a product's text, its formula, the names of its numbers, and its count of symbols."""
    names = [f"_{k}" for k, _ in enumerate(grammar.numbers(product))]
    numbers = iter(names)
    texts = [grammar.written((factor,), numbers) for factor in product] or ["1"]
    return "*".join(texts), reduce(times, map(_parsed, texts)), names, grammar.symbols(product)


_parsed = lru_cache(maxsize=5000)(parse)


def may_be_series(terms: list[Term]) -> bool:
    """Tell whether an equation has four unknowns on two variables, or three terms on one."""
    used = [set(term.formula.names) & set(term.source.variables) for term in terms]
    for group in map(set, itertools.combinations_with_replacement(set().union(*used), 2)):
        own = [term for term, names in zip(terms, used) if names <= group]
        if sum(1 + len(term.parameters) for term in own) >= 4 or (
            len(group) == 1 and len(own) >= 3
        ):
            return True
    return False
