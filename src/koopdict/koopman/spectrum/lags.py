"""Tests of a Koopman model against the data at other lags."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from koopdict.data.records import Series
from koopdict.koopman.learning.eigenvalues import timescales
from koopdict.koopman.spectrum import noise
from koopdict.koopman.spectrum.bootstrap import ERRORS, modulus_interval
from koopdict.koopman.spectrum.doubts import matters
from koopdict.koopman.spectrum.evidence import NOISE, widen
from koopdict.koopman.spectrum.model import Spectrum
from koopdict.koopman.spectrum.plateau import PROCESSES, Plateau
from koopdict.koopman.spectrum.traces import Traces, solve_moments
from koopdict.koopman.spectrum.visits import ONE_VISIT

NOT_MARKOV, HIDDEN_CYCLE = "fails at longer lags", "part of an oscillation"
NOT_LEVEL = "still growing with the lag"
_MULTIPLES = (1, 2, 3, 4, 6, 8)
_LADDER = (0.1, 0.2, 0.5, 1, 2, 3, 5, 10)
# A failure must also matter: by this share of the decay, which is as much of the timescale, or by
# this much of the correlation. Below the last figure, rounding and the ends of the data decide.
_OF_THE_DECAY, _OF_THE_CORRELATION, _NEGLIGIBLE = 0.15, 0.05, 2e-4
_LEAST_SWING = 0.2  # of an autocorrelation below 0, to count as an oscillation


def implied_timescales(
    traces: Traces, lag: int, dt: float, lags: Sequence[int] | None = None
) -> dict[str, Any]:
    """Solve again at each lag. A Markovian model's timescales level off.

    Gives `lags`, (lags, processes) `timescales`, and their (lags, 2, processes) `intervals`.
    """
    gap = traces.spectrum.gap
    if lags is None:
        ladder = {max(1, round(lag * factor)) for factor in _LADDER}
        lags = sorted(each for each in ladder if each <= lag or traces.reaches(each, gap))
    limits = np.full((len(lags), 3, PROCESSES), np.nan)
    for row, each in zip(limits, lags):
        moduli = _slowest_moduli(traces.moments(each, gap))
        row[:, : moduli.shape[1]] = timescales(moduli, each * dt)
    return {"lags": list(lags), "timescales": limits[:, 0], "intervals": limits[:, 1:]}


def _slowest_moduli(blocks: np.ndarray) -> np.ndarray:
    """Solve (blocks, 2, p, p) moments. Gives (3, processes) moduli, then their two limits."""
    _, values, scatter = solve_moments(blocks, np.eye(blocks.shape[-1] - 1))
    return np.vstack([np.abs(values), modulus_interval(values, *scatter)])[:, :PROCESSES]


def tested(spectrum: Spectrum, described: list[dict[str, Any]]) -> list[int]:
    """Give the slowest processes that nothing but these tests speaks against.

    After the first, they must outlast the lag: of a faster one nothing is left to compare.
    """
    own = {NOT_MARKOV, HIDDEN_CYCLE, NOT_LEVEL, ONE_VISIT, noise.BIASED}
    trusted = [j for j in matters(spectrum, described) if own.issuperset(described[j]["doubts"])]
    lasting = [j for j in trusted[1:] if abs(spectrum.eigenvalues[j]) > 1 / np.e]
    return [*trusted[:1], *lasting][:PROCESSES]


def chapman_kolmogorov(traces: Traces, lag: int, processes: Sequence[int]) -> dict[str, Any]:
    """Compare λᵏ with how each eigenfunction really persists over k lags (Prinz et al., 2011).

    Gives `lags`, the `eigenpairs` tested, the real parts of (lags, processes) `predicted` and
    `measured`, the (lags, 2, processes) `intervals` around the latter, and whether each
    `passed`, which it does if all its predictions lie within them.
    """
    gap = traces.spectrum.gap
    multiples = np.array([k for k in _MULTIPLES if k == 1 or traces.reaches(k * lag, gap)])
    columns, k = [traces.processes.index(j) for j in processes], multiples[:, None]
    found = np.stack([traces.persistence(each * lag, lag, gap) for each in multiples], axis=1)
    measured, resampled = found[0][:, columns], found[1:, :, columns]
    predicted, powers = traces.spectrum.eigenvalues[list(processes)] ** k, resampled[:, :1] ** k
    # The two sides share their data, so it is their difference that is resampled. On other data
    # than the model's they also differ at the first lag, as far as chance explains that.
    chance = ERRORS * (resampled - powers).real.std(0) + np.minimum(
        np.abs(measured[:1] ** k - predicted), ERRORS * np.sqrt(2) * powers.std(0)
    )
    least = (_OF_THE_DECAY * np.abs(1 - predicted)).clip(_NEGLIGIBLE, _OF_THE_CORRELATION)
    margin, measured, predicted = np.maximum(chance, least), measured.real, predicted.real
    low, high = measured - margin, measured + margin
    return {
        "lags": (multiples * lag).tolist(),
        "eigenpairs": [int(j) + 1 for j in processes],
        "predicted": predicted,
        "measured": measured,
        "intervals": np.stack([low, high], axis=1),
        "passed": ((low <= predicted) & (predicted <= high)).all(0),
    }


def hidden_period(trace: np.ndarray, piece: np.ndarray) -> int:
    """Give the period, in samples, at which (frames,) values swing; 0 if they only relax.

    The autocorrelation must fall below 0 by three of Bartlett's (1946) standard errors,
    √(2 Σρ² / frames), with the sum up to its first zero. Two periods must fit into a typical
    `piece`, since runs that relax alike look periodic once they are joined.
    """
    size = fft.next_fast_len(len(trace) * 5 // 4, real=True)
    power = np.abs(fft.rfft(trace - trace.mean(), size)) ** 2
    rho = fft.irfft(power, size)[: len(trace) // 4]
    if not len(rho) or rho[0] <= 0 or not (zero := int(np.argmax(rho < 0))):
        return 0
    lobe = rho[: 3 * zero + 1] / rho[0]
    error = np.sqrt(2 * np.square(lobe[:zero]).sum() / len(trace))
    period, swings = 2 * int(lobe.argmin()), lobe.min() < -max(3 * error, _LEAST_SWING)
    return period if swings and 2 * period <= np.median(np.bincount(piece)[piece]) else 0


def check_lags(
    spectrum: Spectrum,
    series: Series,
    lag: int,
    dt: float,
    described: list[dict[str, Any]],
    plateau: Plateau | None,
) -> tuple[dict[str, Any], list[str]]:
    """Run the tests, and add their doubts to `described`. Gives the results, and warnings."""
    chosen = tested(spectrum, described)
    traces = Traces.of(spectrum, series, lag, chosen)
    test = chapman_kolmogorov(traces, lag, chosen)
    slowest = traces.processes[0]
    clear = NOISE not in described[slowest]["doubts"]
    damped = sorted({*chosen, *[slowest] * clear})
    warnings = [] if spectrum.gap else noise.along_trajectories(traces, lag, dt, described, damped)
    relaxes = spectrum.eigenvalues[slowest].real > 0 and not spectrum.oscillating[slowest]
    if relaxes and clear and (period := hidden_period(traces.values[1], traces.piece)):
        described[slowest]["doubts"].append(HIDDEN_CYCLE)
        cure = (
            "Set reversible=False" if spectrum.reversible else 'Set delays="auto", or raise delays'
        )
        warnings.append(
            f"The data oscillate with a period near {period * dt:.3g}, which the model takes for a "
            f"decay: its state does not tell the direction of motion. {cure}."
        )
    if failed := [j for j, passed in zip(chosen, test["passed"]) if not passed]:
        numbers, automatic = ", ".join(str(j + 1) for j in failed), 'lag="auto", ' * (not plateau)
        warnings.append(
            f"The Chapman–Kolmogorov test failed for eigenpair {numbers}: the decay over several "
            "lags differs from the model's, so that timescale is off. "
            f'Try {automatic}a longer lag, delays="auto", or more features.'
        )
    for j in failed:
        described[j]["doubts"].append(NOT_MARKOV)
    if plateau and not plateau.is_level:
        described[slowest]["doubts"].append(NOT_LEVEL)
        widen(described[slowest], np.ones(1), lag * dt)
        warnings.append(
            f"The timescales do not level off at lags up to {plateau.rungs[-1].lag} samples, so "
            "the slowest is only a lower limit. The data may drift, or have many timescales and "
            "no slowest. Remove any drift or hum, give a longer record, or try more delays."
        )
    implied = plateau.implied_timescales(dt) if plateau else implied_timescales(traces, lag, dt)
    return {"implied_timescales": implied, "chapman_kolmogorov": test}, warnings
