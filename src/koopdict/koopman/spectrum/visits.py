"""How often the data enter and leave each metastable state.

A rate rests on the count of its events. The bootstrap cannot know that when they are few: of one
visit, it sees a single block in which nothing is uncertain.
"""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaincinv

from koopdict.koopman.learning.eigenvalues import timescales
from koopdict.koopman.spectrum.evidence import Subsample, rates, widen
from koopdict.koopman.spectrum.model import Spectrum

ONE_VISIT = "rests on one visit"
_FEW = 10  # visits; with more, the blocks differ enough for the bootstrap
_FLAT = 0.25
_BLURRED = 0.1  # of a timescale; a shorter excursion is noise, and no visit


def check_visits(
    spectrum: Spectrum,
    described: list[dict[str, Any]],
    subsample: Subsample,
    pairs_per_lag: float,
    lag_time: float,
) -> list[str]:
    """Give processes with few visits the intervals of that count, and warn of one at most."""
    if not (count := spectrum.memberships.shape[1]):
        return []
    labels = (subsample.features @ spectrum.memberships).argmax(1)
    spacing = (np.ptp(subsample.numbers) + 1) / len(labels)
    runs = np.flatnonzero(np.diff(subsample.trajectory)) + 1
    warnings: dict[int, str] = {}
    for j in [j for j in spectrum.processes[: count - 1] if not spectrum.oscillating[j]]:
        function = subsample.functions[:, j].real
        state = int(np.bincount(labels, np.square(function - function.mean())).argmax())
        inside, modulus = labels == state, abs(spectrum.eigenvalues[j])
        duration = np.fmin(timescales(modulus, pairs_per_lag) / spacing, inside.sum())
        if inside.sum() > 2 * _FEW * duration:
            continue
        width = max(1, round(_BLURRED * duration))
        if not _is_flat(uniform_filter1d(function, width), inside):
            continue  # a steady decay has no events to count
        entries, exits = np.sum([_crossings(run, width) for run in np.split(inside, runs)], axis=0)
        if not entries + exits or max(entries, exits) > _FEW:
            continue  # runs that do not connect have a warning of their own
        # After n events, a rate lies within quantiles of a gamma distribution (Garwood, 1936).
        events = max(entries, exits)
        factors = gammaincinv([events + 1, events], [0.975, 0.025]) / events
        limits = min(modulus, 1) ** factors
        if not (entries and exits):
            limits[1] = 1  # the way back may never come
        if described[j]["doubts"] or spectrum.gap:  # its interval holds more than that count
            widen(described[j], limits, lag_time)
        else:
            described[j] |= rates(spectrum.eigenvalues[j], limits, lag_time)
        if not (entries and exits) or events == 1:
            described[j]["doubts"].append(ONE_VISIT)
            warnings.setdefault(state, _warning(state, j, entries, exits))
    return list(warnings.values())


def _is_flat(function: np.ndarray, inside: np.ndarray) -> bool:
    """Tell whether (samples,) values vary little inside a state, beside their step out of it."""
    low, middle, high = np.quantile(function[inside], [0.25, 0.5, 0.75])
    return not inside.all() and high - low < _FLAT * abs(middle - np.median(function[~inside]))


def _crossings(inside: np.ndarray, width: int) -> np.ndarray:
    """Count the entries and the exits in one run's (samples,) flags, blurred over `width`."""
    share = uniform_filter1d(inside.astype(float), width, mode="reflect")
    steps = np.diff(share[np.abs(share - 0.5) > 0.25].round())
    return np.array([(steps > 0).sum(), (steps < 0).sum()])


def _warning(state: int, j: int, entries: int, exits: int) -> str:
    if entries and exits:
        return (
            f"State {state + 1} is visited only once, so the timescale of eigenpair {j + 1} is "
            "known only within a factor of ten. Longer or more runs would narrow it."
        )
    return (
        f"State {state + 1} is {'entered but never left' if entries else 'left but never entered'}"
        f", so its population is unknown, and the timescale of eigenpair {j + 1} has no upper "
        "limit. Longer or more runs may show the way back."
    )
