"""The choice of a lag: the noise-free timescales at lags that double, and where they level off."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from koopdict.koopman.learning.eigenvalues import LASTING, UNDAMPED, timescales
from koopdict.koopman.spectrum.bootstrap import ERRORS
from koopdict.koopman.spectrum.instruments import NoiseFree
from koopdict.koopman.spectrum.traces import Traces

PROCESSES = 4  # the slowest ones are followed over the lags
_TOLERANCE = 0.1  # of a rate; a smaller drift with the lag does not matter
_EARLY = 0.05  # of a timescale
_AS_PRECISE = 1.2  # a shorter lag keeps more processes, so it may have this much more error
_LONGEST_FIRST_LAG = 16
_LARGEST_TURN = 0.8 * math.pi  # in one lag; from π on, a frequency would be mistaken


@dataclass(frozen=True)
class Plateau:
    """The estimate at each lag, the chosen one, and whether the slowest timescale levels off."""

    rungs: list[NoiseFree]
    chosen: NoiseFree
    is_level: bool

    def implied_timescales(self, dt: float) -> dict[str, Any]:
        """Give the rungs as `lags.implied_timescales` does."""
        limits = np.full((len(self.rungs), 3, PROCESSES), np.nan)
        for row, rung in zip(limits, self.rungs):
            moduli = np.vstack([np.abs(rung.eigenvalues), rung.limits])[:, :PROCESSES]
            row[:, : moduli.shape[1]] = timescales(moduli, rung.lag * dt)
        lags = [rung.lag for rung in self.rungs]
        return {"lags": lags, "timescales": limits[:, 0], "intervals": limits[:, 1:]}


def find_plateau(traces: Traces) -> Plateau | None:
    """Choose the most precise lag that no longer one contradicts (after Lepski, 1990).

    Gives None if nothing outlasts the first gap.
    """
    if not (rungs := list(_climb(traces))):
        return None
    changes = [[_differ(rung, later) for later in rungs[i + 1 :]] for i, rung in enumerate(rungs)]
    settled = _after_the_last([any(each.any() for each in own) for own in changes])
    # What was clear at one lag may be just below the noise at the next, and is gone after that.
    first = min(settled + 1, len(rungs) - 1) if settled else 0
    errors = _errors(rungs)[first:]
    chosen = rungs[first + int(np.argmax(errors <= _AS_PRECISE * errors.min()))]
    slowest_settled = _after_the_last([any(each[0] for each in own) for own in changes])
    return Plateau(rungs, chosen, not slowest_settled or _stays_level(rungs[slowest_settled:]))


def _climb(traces: Traces) -> Iterator[NoiseFree]:
    """Double the lag while something persists, and each lasting oscillation is resolved."""
    lag = 1
    # Averaging may bring out a weak process that the shortest lags do not show.
    while not (rung := NoiseFree.of(traces, lag)) and lag < _LONGEST_FIRST_LAG:
        lag *= 2
    while rung:
        yield rung
        if (2 * np.abs(np.angle(rung.eigenvalues[rung.limits[0] > LASTING])) > _LARGEST_TURN).any():
            return
        rung = NoiseFree.of(traces, 2 * rung.lag)


def _differ(rung: NoiseFree, later: NoiseFree) -> np.ndarray:
    """Tell which of the slowest processes have clearly another rate at a later lag."""
    shared = slice(min(len(rung.eigenvalues), len(later.eigenvalues), PROCESSES))
    changes = later.rates[:, shared] - rung.rates[:, shared]
    frequencies = np.abs(np.angle(rung.eigenvalues[shared])) / rung.lag
    matters = _TOLERANCE * np.abs(rung.rates[0, shared]) + UNDAMPED * frequencies
    is_clear = np.abs(changes[0]) > np.maximum(ERRORS * changes[1:].std(0), matters)
    # Noise and fast processes only hasten a decay. One that hastens later has run out of visits.
    is_ending = (changes[0] > 0) & (later.lag * later.rates[0, shared] > _EARLY)
    return is_clear & ~is_ending


def _errors(rungs: list[NoiseFree]) -> np.ndarray:
    """Give each lag's uncertainty of the slowest rate.

    A standard error from 20 blocks is itself uncertain, and its minimum would pick a lucky lag. So
    the scatter of the step to the next lag counts too: it is the part that another lag could avoid.
    """
    rates = np.array([rung.rates[1:, 0] for rung in rungs])
    steps = np.diff(rates, axis=0).std(1)
    return np.hypot(rates.std(1), 2 * np.r_[steps, steps[-1:]] if len(steps) else 0)


def _after_the_last(flags: list[bool]) -> int:
    return max((number + 1 for number, flag in enumerate(flags) if flag), default=0)


def _stays_level(rungs: list[NoiseFree]) -> bool:
    """Tell whether a timescale that has been changing is seen to stop, and not just to blur.

    Without a slowest process it grows like the lag. So over a fourfold lag or more, it must grow
    clearly less than the lag's square root.
    """
    return any(
        np.mean(later.rates[:, 0] > rung.rates[:, 0] * math.sqrt(rung.lag / later.lag)) > 0.9
        for rung, later in combinations(rungs, 2)
        if later.lag >= 4 * rung.lag
    )
