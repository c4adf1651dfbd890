"""The one criterion by which all sets of terms are compared.

With k unknowns among K candidates, and N values of which τ count as one, a set costs

    −2 ln L / τ + k (ln(N / τ) + 2 ln K) · N / (N − k − 1).

That is the extended BIC (Chen and Chen, 2008) of a quasi-likelihood, with the correction for short
records of Hurvich and Tsai (1989). A term counts for more than one unknown by its `length`.
"""

import math
from dataclasses import dataclass

RIVALRY = 4.0  # a lead in cost that settles nothing; Kass and Raftery (1995) call 6 strong
_GROWN = 0.3  # so a polynomial wins unless it is clearly worse, and the other is its rival
_FORCING = 2  # a term in time can mimic any single orbit


@dataclass(frozen=True)
class Criterion:
    values: float
    candidates: int
    correlation_time: float = 1.0

    @property
    def price(self) -> float:
        """Of one unknown, in a long record."""
        independent = max(self.values / self.correlation_time, math.e)
        return math.log(independent) + 2 * math.log(max(self.candidates, 1))

    def cost(self, deviance: float, unknowns: float) -> float:
        correction = self.values / max(self.values - unknowns - 1, 1e-3)
        return deviance / self.correlation_time + self.price * unknowns * correction


def length(text: str, is_grown: bool, holds_time: bool) -> float:
    """Count a term's coefficient as unknowns. Of two that fit alike, the shorter to write wins."""
    return 1 + 0.1 * len(text) / (10 + len(text)) + is_grown * (_GROWN + _FORCING * holds_time)
