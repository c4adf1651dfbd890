"""Other equations that the measurements support about as well as the answer."""

from collections.abc import Sequence

import numpy as np

from koopdict.equations.model import Equations
from koopdict.equations.search.criterion import RIVALRY
from koopdict.equations.search.library import Estimate
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.equations.search.search import Search
from koopdict.formulas.syntax import NUMPY

# Relative differences of right-hand sides.
_SAME_LAW, _SMALL_TERM, _OTHER_LAW = 1e-3, 0.02, 0.2


def rivals(search: Search[LikelihoodScorer]) -> list[Estimate]:
    """Give the estimates with other terms that are about as good as the best, closest first."""
    best, scorer, found = search.best, search.scorer, []
    close = [
        e for e in search.estimates.values() if search.cost(e) < search.cost(best) + search.reach
    ]
    variables, values = scorer.bind(best).variables if close[1:] else {}, scorer.library.values

    def difference(other: Estimate, margin: float = 0.0) -> float:
        """Compare the two in the box of the data, widened by so many times its size."""
        rng = np.random.default_rng(0)
        box = {
            name: column.min() + np.ptp(column) * rng.uniform(-margin, 1 + margin, 400)
            for name, column in variables.items()
        }
        sides = np.zeros((2, len(scorer.library.model.names), 400))
        for side, estimate in zip(sides, (best, other)):
            for (equation, term), coefficient in estimate.coefficients.items():
                known = box | values | estimate.parameters
                side[equation] += coefficient * term.formula.evaluate(known, NUMPY)
        gap, size = np.nanquantile(np.abs([sides[0] - sides[1], sides[0]]), 0.8, axis=2)
        return float(np.nan_to_num(gap / size).max())

    for other in sorted(close, key=search.cost)[1:]:
        is_tied = search.cost(other) < search.cost(best) + RIVALRY
        fits_as_well = scorer.criterion.cost(other.deviance - best.deviance, 0) < RIVALRY
        if set(other.support) > set(best.support):
            # A term that trims the discrepancy of a rig makes no other law.
            is_exact = not np.any(scorer.likelihood.discrepancy)
            is_rival = is_tied and is_exact and difference(other) > _SMALL_TERM
        else:  # the same function in another spelling agrees far from the data too
            is_rival = (is_tied and difference(other, margin=1) > _SAME_LAW) or (
                fits_as_well and difference(other) > _OTHER_LAW
            )
        if is_rival:
            found.append(other)
    return found


def rival_warnings(model: Equations, others: Sequence[Equations]) -> list[str]:
    """Show the equations in which the three closest rivals differ."""

    def terms(equations: Equations) -> list[set[str]]:
        names = np.array(equations.dictionary.names())
        return [set(names[column != 0]) for column in equations.coefficients.T]

    shown = [
        " and ".join(
            line for line, a, b in zip(each.strings(), terms(each), terms(model)) if a != b
        )
        for each in others[:3]
    ]
    cure = "Runs from other starts would tell them apart."
    return [f"Other terms fit about as well: {'; or '.join(shown)}. {cure}"] if shown else []
