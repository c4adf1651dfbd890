"""The search's far move: a term at any values of its parameters, in place of some of the others.

The same move finds the other optima of a listed term, and grows the library by new ones. A new term
is tried in all equations at once too, since one process often appears in several.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from koopdict.dictionaries import Terms
from koopdict.equations.search.candidates import Candidate, TermFit
from koopdict.equations.search.contexts import Contexts
from koopdict.equations.search.criterion import RIVALRY
from koopdict.equations.search.estimates import Entry, Estimate, Support
from koopdict.equations.search.growth import Growth
from koopdict.equations.search.library import Library
from koopdict.equations.search.responses import Response
from koopdict.equations.search.scan import plausible
from koopdict.equations.search.term_fits import best_draws, polish
from koopdict.equations.search.terms import Term
from koopdict.numerics.threads import side_by_side

# These counts bound the time that a search takes.
_MOST_ROUNDS = 6  # for an ODE; a field's rounds take longer, so it gets fewer
_MOST_OFFERS = 8  # new terms that the library offers an equation in one round
_MOST_GUESSES = 6  # for an equation in one round, each of which the search will fit
_MOST_ON_THE_FRONT = 4  # of those, which are chosen for being short
_DRAWS = 1024  # of a listed term's parameters
_STEPS_FROM_A_DRAW, _STEPS_FROM_AN_OPTIMUM = 8, 3

_SHORTER = 0.3  # in unknowns: a smaller difference of length is one of spelling
_FAR_BEHIND = 100  # in cost: more than the screening's own errors explain
_REDUCIBLE_NOISE = 0.07  # of a squared residual that is all noise: what other terms could remove

Responder = Callable[[Estimate, list[int]], list[Response]]


class _Rewrite(NamedTuple):
    """One equation, to be replaced by a fitted term and its companions."""

    contexts: Contexts
    fit: TermFit

    @property
    def gain(self) -> float:
        return self.contexts.present_cost - self.fit.cost


class _Move(NamedTuple):
    """The rewrites that bring one term into one equation, or into several."""

    gain: float
    rewrites: list[_Rewrite]


class Screening:
    """Proposes guesses from the equations' responses. The `listed` terms are always tried."""

    def __init__(
        self, library: Library, respond: Responder, rng: np.random.Generator, listed: Sequence[Term]
    ) -> None:
        self.library = library
        self.respond = respond
        self.rng = rng
        self.listed = listed
        self.screened: list[Support] = []

    def propose(
        self,
        estimate: Estimate,
        growing: Sequence[int],
        price: float,
        is_at_the_noise: bool = False,
    ) -> list[Estimate] | None:
        """Give guesses that promise to beat or rival an estimate; None, if nothing is left to try.

        The `growing` equations are also offered the best new terms, through the library.
        """
        library = self.library
        equations = [
            equation
            for equation in range(len(library.offers))
            if equation in growing or self._listed_for(equation)
        ]
        is_spent = len(self.screened) == _MOST_ROUNDS // (1 + len(library.model.space))
        if not equations or is_spent or estimate.untied.support in self.screened:
            return None
        self.screened.append(estimate.untied.support)

        reducible = _REDUCIBLE_NOISE if is_at_the_noise else 1
        everywhere = [
            Contexts(response, library, estimate, equation, price, reducible)
            for equation, response in zip(equations, self.respond(estimate, equations))
        ]
        grown = self._grown(estimate, [each for each in everywhere if each.equation in growing])
        moves: list[_Move] = []
        for contexts in everywhere:
            library.offers[contexts.equation] = []
            if contexts.equation in growing:
                fits = [
                    self._offer(x, estimate, contexts.equation) for x in grown[contexts.equation]
                ]
                shared = [_shared(_Rewrite(contexts, fit), everywhere) for fit in fits]
                moves += [move for move in shared if move is not None]
            else:
                fits = self._refit_listed(contexts)
            rewrites = [_Rewrite(contexts, fit) for fit in fits]
            promising = [each for each in rewrites if _is_promising(each, estimate)]
            moves += [_Move(each.gain, [each]) for each in promising[:_MOST_GUESSES]]
        return _distinct([_guess(estimate, rewrites) for rewrites in _shortlist(moves)])

    def _listed_for(self, equation: int) -> list[Term]:
        allowed = set(self.library.listed(equation))
        return [term for term in self.listed if term in allowed]

    def _refit_listed(self, contexts: Contexts) -> list[TermFit]:
        """Fit each listed term anew, from all plausible values of its parameters."""
        fits = []
        for term in self._listed_for(contexts.equation):
            candidate = _as_candidate(term)
            draws = self._draws(term, candidate.names, contexts.response)
            fits += polish(contexts, best_draws(contexts, [candidate], [draws]), _STEPS_FROM_A_DRAW)
        return sorted(fits)

    def _draws(self, term: Term, names: list[str], response: Response) -> np.ndarray:
        """Give (draws, names) plausible values of some parameters of a listed term."""
        assert isinstance(term.source, Terms)
        if not names:
            return np.zeros((1, 0))
        sample = np.column_stack([response.variables[name] for name in term.source.variables])
        return plausible(term.source, names, torch.from_numpy(sample), _DRAWS, self.rng)

    def _grown(self, estimate: Estimate, growing: list[Contexts]) -> dict[int, list[TermFit]]:
        """Find the best new terms for each of some equations. That leaves the library as it is."""

        def best_terms(contexts: Contexts) -> list[TermFit]:
            fits = Growth(self.library, estimate, contexts).best_terms()
            return _pareto_front_first(fits)[:_MOST_OFFERS]

        return dict(zip([each.equation for each in growing], side_by_side(best_terms, growing)))

    def _offer(self, fit: TermFit, estimate: Estimate, equation: int) -> TermFit:
        """Make a product of the grammar a term of the library. One in use keeps its names."""
        product = fit.candidate.source
        in_use = [term for term in estimate.terms(equation) if term.product == product]
        if in_use:
            term = in_use[0]
        else:
            term = self.library.grown(product, fit.values.tolist())
            self.library.offers[equation].append(term)
        names = [parameter.name for parameter in term.parameters]
        candidate = replace(fit.candidate, source=term, formula=term.formula, names=names)
        return replace(fit, candidate=candidate)


def _as_candidate(term: Term) -> Candidate:
    """Put a listed term on trial. A mere factor needs no fit, and a delay has no response."""
    fitted = [each for each in term.parameters if each.role not in ("amplitude", "delay")]
    return Candidate(
        source=term,
        formula=term.formula,
        names=[each.name for each in fitted],
        length=term.length + len(fitted),
        bounds=np.reshape([each.bounds for each in fitted], (-1, 2)).T,
        is_smooth=np.array([each.has_slope for each in fitted]),
    )


def _pareto_front_first(fits: list[TermFit]) -> list[TermFit]:
    """Of fits that are sorted by cost, put first those that no shorter one beats.

    A long equation also fits the errors of the screening, so its lead may not last.
    """
    front: list[TermFit] = []
    others: list[TermFit] = []
    shortest = math.inf
    for fit in fits:
        length = fit.candidate.length + len(fit.companions)
        if length < shortest - _SHORTER and fit.cost < fits[0].cost + _FAR_BEHIND:
            front.append(fit)
            shortest = length
        else:
            others.append(fit)
    return [*front[:_MOST_ON_THE_FRONT], *others]


def _is_promising(rewrite: _Rewrite, estimate: Estimate) -> bool:
    """Other terms may trail by one price. The same terms must lead by one, at a better optimum."""
    contexts, fit = rewrite
    terms = {*fit.companions, fit.candidate.source}
    has_same_terms = terms == set(estimate.terms(contexts.equation))
    margin = -contexts.price if has_same_terms else contexts.price
    return fit.cost < contexts.present_cost + margin


def _shared(first: _Rewrite, everywhere: list[Contexts]) -> _Move | None:
    """Let the other equations use a new term too, where that pays once it is paid for."""
    values = first.fit.values
    paid_for = replace(first.fit.candidate, length=first.fit.candidate.source.share)
    rewrites = [first]
    for contexts in everywhere:
        if contexts is first.contexts:
            continue
        fits = best_draws(contexts, [paid_for], [values[None]])
        for fit in polish(contexts, fits, _STEPS_FROM_AN_OPTIMUM):
            if fit.cost < contexts.present_cost:
                rewrites.append(_Rewrite(contexts, replace(fit, values=values)))
    if len(rewrites) == 1:
        return None
    return _Move(sum(rewrite.gain for rewrite in rewrites), rewrites)


def _shortlist(moves: list[_Move]) -> list[list[_Rewrite]]:
    """List what to try: the best for all equations at once, shared terms, and then single ones."""
    moves = sorted(moves, key=lambda move: -move.gain)
    best_by_equation: dict[int, _Rewrite] = {}
    for move in reversed(moves):  # so a larger gain overwrites a smaller one
        if move.gain > 0:
            best_by_equation |= {each.contexts.equation: each for each in move.rewrites}
    shared = [move.rewrites for move in moves if len(move.rewrites) > 1 and move.gain > -RIVALRY]
    single = [move.rewrites for move in moves if len(move.rewrites) == 1]
    shortlist = [list(best_by_equation.values()), *shared[:_MOST_GUESSES], *single]
    return [rewrites for rewrites in shortlist if rewrites]


def _guess(estimate: Estimate, rewrites: list[_Rewrite]) -> Estimate:
    """Give an estimate in which some equations are the regressions on their new terms."""
    values = dict(estimate.parameters)
    for _, fit in rewrites:
        values |= dict(zip(fit.candidate.names, fit.values.tolist()))
    coefficients = estimate.without({each.contexts.equation for each in rewrites}).coefficients
    for contexts, fit in rewrites:
        terms = list(dict.fromkeys([*fit.companions, fit.candidate.source]))
        for term, coefficient in zip(terms, contexts.coefficients(terms, values).tolist()):
            coefficients[Entry(contexts.equation, term)] = coefficient
    return Estimate(coefficients, values, estimate.starts)


def _distinct(guesses: list[Estimate]) -> list[Estimate]:
    """Keep the first guess for each support, at the place of its last."""
    by_support = {guess.support: guess for guess in reversed(guesses)}
    return list(reversed(by_support.values()))
