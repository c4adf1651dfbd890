"""How well equations explain their measurements: the misfit beside the noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

ABOVE_THE_NOISE = 1.5  # times the noise, which is itself known only to a fifth or so
PRECISION = 3e-5  # of a spread: simulations are seldom better, so less misfit earns nothing
_JUST_ABOVE_THE_NOISE = 1.15  # in a simulation, even that much is a sign of a missing term
_FAILS = 1 / 3  # of a spread, beyond the noise: a tenth of the variance is then unexplained
_SOLVER_ERROR = 1e-3  # of a spread: what a simulation may be off by
_RIG_ERROR = 1e-2  # of a spread: about what any law misses of a real rig
_AS_GOOD = 1.1  # a ratio of misfits that shows no difference


def negligible(noise: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Give the misfit that a real rig's law may leave. Data without noise get no such allowance."""
    return np.minimum(100 * noise, _RIG_ERROR * spread)


@dataclass(frozen=True)
class Verdict:
    """Root mean squares by measured column, field or target, each in its own unit."""

    names: list[str]
    noise: np.ndarray
    misfit: np.ndarray
    spread: np.ndarray  # the standard deviation of the measurements
    count: int  # of the measurements of each
    allowance: np.ndarray | float = 0.0  # the misfit from the way of solving, or a random force
    is_refuted: bool = False  # by a `Check`, whatever the size of the misfit

    @property
    def expected(self) -> np.ndarray:
        """The misfit that right equations would leave."""
        return np.hypot(self.noise, self.allowance)

    @property
    def harmless(self) -> np.ndarray:
        """The systematic misfit that would not matter."""
        of_the_solver = np.maximum(_SOLVER_ERROR * self.spread, self.allowance)
        return np.maximum(negligible(self.noise, self.spread), of_the_solver)

    @property
    def exact(self) -> np.ndarray:
        """The misfit below which nothing is to be gained."""
        return PRECISION * self.spread

    @property
    def _chance(self) -> float:
        """The factor by which chance may raise the misfit of so few measurements."""
        return 1 + 2 / np.sqrt(self.count)

    @property
    def _is_unexplained(self) -> np.ndarray:
        limit = ABOVE_THE_NOISE * self._chance * self.expected
        return ~(self.misfit <= np.maximum(limit, _SOLVER_ERROR * self.spread))

    @property
    def is_alarming(self) -> np.ndarray:
        """Marks each misfit that neither the noise nor the usual faults of a rig explain."""
        return self._is_unexplained & ~(self.misfit < negligible(self.noise, self.spread))

    @property
    def word(self) -> str:
        """One of "explains", "approximates" and "fails"."""
        excess = np.sqrt(np.maximum(self.misfit**2 - self.noise**2, 0))
        is_large = ~(excess < _FAILS * self.spread)
        if (self._is_unexplained & is_large).any():
            return "fails"
        if self._is_unexplained.any() or self.is_refuted:
            return "approximates"
        return "explains"

    @property
    def log_misfit(self) -> float:
        """Its mean, which ranks equations. What the way of solving may cause earns nothing."""
        return float(np.log(np.maximum(self.misfit, self.exact).clip(self.allowance)).mean())

    @property
    def is_clean(self) -> bool:
        """Whether the data have no noise to speak of."""
        return bool(np.all(self.noise < self.exact))

    @property
    def is_exact(self) -> bool:
        return bool(np.all(self.misfit < self.exact))

    def is_better(self, other: Verdict, is_shorter: bool) -> bool:
        """Tell whether equations fit far better than others, or as well if they are shorter."""
        misfit = np.maximum(self.misfit, self.exact)
        other_misfit = np.maximum(other.misfit, other.exact)
        is_as_good = np.all(misfit < _AS_GOOD * other_misfit)
        is_far_better = np.any(ABOVE_THE_NOISE * misfit < other_misfit)
        return bool(is_as_good and (is_shorter or is_far_better))

    @property
    def is_improvable(self) -> bool:
        """Whether more terms are worth a search."""
        is_resolved = self.misfit > 10 * self.exact
        matters = self.misfit > negligible(self.noise, self.spread)
        is_far_above = matters & (self.misfit > ABOVE_THE_NOISE * self.expected)
        is_above = self.misfit > _JUST_ABOVE_THE_NOISE * self._chance * self.expected
        is_just_above = is_above & (self.misfit < 3 * self.noise)
        return bool(np.any(is_resolved & (is_far_above | is_just_above)))

    @property
    def may_matter(self) -> bool:
        """Whether some misfit is more than any law is expected to leave."""
        allowed = np.maximum(negligible(self.noise, self.spread), self.exact)
        return bool(np.any(self.misfit > allowed))


@dataclass(frozen=True)
class Check:
    """A statistic of one measured column, beside what records simulated from the model show."""

    name: str
    column: str
    observed: float
    expected: tuple[float, float]  # all that chance could give, and all that would not matter

    @property
    def passed(self) -> bool:
        return bool(self.expected[0] <= self.observed <= self.expected[1])
