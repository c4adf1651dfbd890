"""The one criterion by which all sets of terms are compared.

With k unknowns among K candidates, and N values of which τ count as one, a set costs

    −2 ln L / τ + k (ln(N / τ) + 2 ln K) · N / (N − k − 1).

That is the extended BIC (Chen and Chen, 2008) of a quasi-likelihood, with the correction for short
records of Hurvich and Tsai (1989). τ is bounded, so that denser readings never use up the
evidence. Unknowns are counted by the length of their description: a long term is a little more
than one, and a term that another equation has paid for is less.
"""

import math
from dataclasses import dataclass

import numpy as np

RIVALRY = 4.0  # a lead in cost that settles nothing; Kass and Raftery (1995) call 6 strong
# A term's further equation must be named, and its further coefficient must be told.
NAMED, TOLD = 0.35, 0.45
_REACTING = 0.15  # in place of NAMED, where a term obeys mass action
DRAINING = 0.5  # for a term that takes from an amount even where none is left
_RATIO = 0.12  # for each step by which a whole ratio exceeds 1
_DEGREE = 0.2  # for each factor of a monomial above two; low degrees are fewer, and more usual
_SYMBOL = 0.55  # a function is one of some fifty; but the first also replaces a monomial
_GROWN = 0.2  # at least: a polynomial wins unless it is clearly worse
_NUMBER = 0.4  # of a number inside a grown term is paid with its symbol
VARYING_FORCE = 0.2  # a force that depends on the state also soaks up the errors of a Gaussian
_FORCING = 2  # a term in time can mimic any single orbit
# A lasting error, such as an offset, makes τ grow with the record. So many values still count, with
# which a term pays once it removes about a third of the squared misfit.
_FEWEST_INDEPENDENT = 20


@dataclass(frozen=True)
class Criterion:
    values: float
    candidates: int
    correlation_time: float = 1.0

    @property
    def discount(self) -> float:
        """How many values count as one: the correlation time, unless that would leave too few."""
        return max(min(self.correlation_time, self.values / _FEWEST_INDEPENDENT), 1.0)

    @property
    def price(self) -> float:
        """Of one unknown, in a long record."""
        independent = max(self.values / self.discount, math.e)
        return math.log(independent) + 2 * math.log(max(self.candidates, 1))

    @property
    def reach(self) -> float:
        """The cost by which a rival may trail: it may have one more term."""
        return RIVALRY + 1.2 * self.price

    def cost(self, deviance: float, unknowns: float) -> float:
        correction = self.values / max(self.values - unknowns - 1, 1e-3)
        return deviance / self.discount + self.price * unknowns * correction


def length(text: str, degree: int | None = None) -> float:
    """Count a term and its coefficient as unknowns. Of two that fit alike, the shorter wins."""
    of_a_monomial = 0 if degree is None else _DEGREE * (min(max(degree, 1), 4) - 2)
    return 1 + of_a_monomial + 0.1 * len(text) / (10 + len(text))


def grown_length(text: str, symbols: float, numbers: int, holds_time: bool) -> float:
    """Give the same for a grown term. Each of its numbers is counted as one more unknown."""
    description = max(_SYMBOL * symbols - 0.45, _GROWN) - _NUMBER * numbers
    return length(text) + description + _FORCING * holds_time


def further_length(ratios: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Give what (..., processes, equations) ratios add to the length of their one term.

    `orders` are the (equations,) powers of their states in the term.
    """
    # The term itself tells what a reaction consumes, and how much.
    sizes, reacts = np.abs(ratios), np.asarray(is_reaction(ratios, orders).all(-1))
    steps = (sizes - np.maximum(reacts[..., None, None] * orders, 1)).clip(0)
    named = np.where(reacts, _REACTING, NAMED) * (sizes.any(-2).sum(-1) - 1)
    return named + TOLD * (ratios.shape[-2] - 1) + _RATIO * steps.sum((-1, -2))


def is_reaction(ratios: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """Mark (..., equations) ratios that take from the term's factors and give to other states."""
    taken = (np.vecdot(ratios, orders) / np.vecdot(orders, orders).clip(1))[..., None]
    fits = np.where(orders > 0, ratios == taken * orders, ratios * taken <= 0)
    return fits.all(-1) & (taken[..., 0] != 0)
