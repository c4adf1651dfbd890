"""When to look for more terms, and when to keep what was found."""

from __future__ import annotations

import itertools

import numpy as np

from koopdict.dictionaries import Terms
from koopdict.equations.candidate import Candidate
from koopdict.equations.model import Equations
from koopdict.equations.refinement.noise import ABOVE_THE_NOISE

_CROWDED = 4  # unknowns on two variables; or one term fewer on a single one
_SERIES = 5  # terms in one equation
_ALIKE = 1.1  # a ratio of misfits


def is_crowded(model: Equations) -> np.ndarray:
    """Mark the equations that may hold a series for one family's term, in one or two variables."""
    terms = model.dictionary
    assert isinstance(terms, Terms)
    unknowns = 1 + terms.dependence().sum(1)
    used = [set(formula.names) & set(terms.variables) for formula in terms.formulas]

    def has_series(kept: np.ndarray) -> bool:
        names = set().union(*(used[j] for j in kept))
        for group in map(set, itertools.combinations_with_replacement(names, 2)):
            own = [j for j in kept if used[j] <= group]
            if unknowns[own].sum() >= _CROWDED or (len(group) == 1 and len(own) >= _CROWDED - 1):
                return True
        return False

    return np.array([has_series(np.flatnonzero(column)) for column in model.coefficients.T])


def series_warnings(candidate: Candidate) -> list[str]:
    """Doubt the long equations with several grown terms, which may imitate a law of no family."""
    model, support = candidate.model, candidate.model.coefficients != 0
    grown = np.isin(model.dictionary.names(), list(candidate.grown))
    names = np.array(model.names)[(support.sum(0) >= _SERIES) & (support[grown].sum(0) > 1)]
    doubt = (
        f"The terms for {' and '.join(names)} look like a series for a function that could not be "
        "found, and hold only close to the data. List the terms that you expect."
    )
    return [doubt] if len(names) else []


def kept_terms(candidate: Candidate) -> list[str]:
    """List the terms in use."""
    return [candidate.model.dictionary.names()[j] for j in candidate.model.kept]


def is_better(grown: Candidate, other: Candidate, is_new: bool) -> bool:
    """Tell whether equations fit far better, or as well with fewer terms."""
    assert grown.verdict is not None and other.verdict is not None
    if grown.earlier and other.earlier and not grown.verdict.is_improvable:
        return True  # the likelihood has compared them
    own, theirs = (np.maximum(each.misfit, each.exact) for each in (grown.verdict, other.verdict))
    as_well = np.all(own < np.maximum(_ALIKE * theirs, _tolerated(grown)))
    fewer = np.count_nonzero(grown.model.coefficients) < np.count_nonzero(other.model.coefficients)
    return bool(is_new and as_well and (fewer or np.any(ABOVE_THE_NOISE * own < theirs)))


def is_enough(grown: Candidate) -> bool:
    """Tell whether short equations miss no more than any law does of a real rig."""
    assert grown.verdict is not None
    is_close = np.all(grown.verdict.misfit < _tolerated(grown))
    return bool(is_close and not is_crowded(grown.model).any())


def _tolerated(candidate: Candidate) -> np.ndarray | float:
    """Give the misfit that the likelihood accepted, since no terms reached the noise; or 0."""
    return candidate.earlier.likelihood.tolerated if candidate.earlier else 0.0
