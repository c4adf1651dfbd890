"""Tests of a Koopman model against the data at other lags."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopdict.data.records import Series
from koopdict.errors import InputError
from koopdict.koopman.evidence import correlations, modulus_interval
from koopdict.koopman.pairs import Pairs
from koopdict.koopman.spectrum import Spectrum, timescales

PROCESSES = 4  # the slowest ones are tested
_MOST_PAIRS = 500_000
_MULTIPLES = (1, 2, 3, 4, 6, 8)


def _pairs(series: Series, lag: int) -> Pairs:
    if series.targets is not None:
        raise InputError("Other lags need whole trajectories, and these data are separate pairs.")
    return Pairs.of(series, lag, 1 + sum(map(len, series.trajectories)) // _MOST_PAIRS)


def _long_enough(series: Series, lag: int, spectrum: Spectrum) -> bool:
    pairs = sum(max(len(each) - lag, 0) for each in series.trajectories)
    return pairs >= max(10 * lag, 5 * spectrum.features.size)


def implied_timescales(
    spectrum: Spectrum, series: Series, lag: int, dt: float, lags: Sequence[int] | None
) -> dict[str, Any]:
    """Solve again at each lag, with the same dictionary. A Markovian model's timescales level off.

    Gives `lags`, (lags, processes) `timescales`, and their (lags, 2, processes) `intervals`.
    """
    if lags is None:
        ladder = {max(1, round(lag * factor)) for factor in (0.1, 0.2, 0.5, 1, 2, 3, 5, 10)}
        lags = sorted(
            each for each in ladder if each <= lag or _long_enough(series, each, spectrum)
        )
    limits = np.full((len(lags), 3, PROCESSES), np.nan)
    for row, each in zip(limits, lags):
        model, _, blocks = Spectrum.estimate(
            spectrum.features, _pairs(series, each), spectrum.ridge, spectrum.reversible, 0.0
        )
        scatter = correlations(model, blocks, np.random.default_rng(0))
        moduli = np.vstack(
            [np.abs(model.eigenvalues), modulus_interval(model.eigenvalues, *scatter)]
        )
        slowest = np.delete(moduli, model.constant, axis=1)[:, :PROCESSES]
        row[:, : slowest.shape[1]] = timescales(slowest, each * dt)
    return {"lags": list(lags), "timescales": limits[:, 0], "intervals": limits[:, 1:]}


def chapman_kolmogorov(
    spectrum: Spectrum, series: Series, lag: int, processes: Sequence[int]
) -> dict[str, Any]:
    """Compare λᵏ with how each eigenfunction really persists over k lags (Prinz et al., 2011).

    Gives `lags`, the `eigenpairs` tested, the real parts of (lags, processes) `predicted` and
    `measured`, the latter's (lags, 2, processes) `intervals`, and whether each `passed`.
    """
    multiples = [k for k in _MULTIPLES if k == 1 or _long_enough(series, k * lag, spectrum)]
    chosen, measured, intervals = list(processes)[:PROCESSES], [], []
    for k in multiples:
        blocks = spectrum.moments(_pairs(series, k * lag), weighted=True)
        whole, resampled = correlations(spectrum, blocks, np.random.default_rng(0))
        measured.append(whole[chosen].real)
        intervals.append(np.quantile(resampled.real, [0.025, 0.975], axis=0)[:, chosen])
    predicted = (spectrum.eigenvalues[chosen] ** np.array(multiples)[:, None]).real
    # A failure must be both beyond the scatter and large enough to matter.
    tolerance = np.maximum(np.ptp(intervals, axis=1), 0.05)
    return {
        "lags": [k * lag for k in multiples],
        "eigenpairs": [int(j) + 1 for j in chosen],
        "predicted": predicted,
        "measured": np.array(measured),
        "intervals": np.array(intervals),
        "passed": (np.abs(predicted - measured) <= tolerance).all(0),
    }
