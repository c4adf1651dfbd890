"""Tests of a Koopman model against the data at other lags.

The slowest eigenfunctions are evaluated once, and every lag is then measured in their span.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import fft

from koopdict.data.records import Series
from koopdict.errors import InputError
from koopdict.koopman.learning.eigenvalues import eigenpairs, timescales
from koopdict.koopman.learning.evaluators import LEAST_WEIGHT
from koopdict.koopman.learning.scores import Covariances
from koopdict.koopman.samples.pairs import RESIDENT_NUMBERS, check_lag
from koopdict.koopman.spectrum.evidence import NOISE, correlations, modulus_interval, rates
from koopdict.koopman.spectrum.model import Spectrum
from koopdict.numerics.least_squares import whitener
from koopdict.numerics.shards import BLOCKS

PROCESSES = 4  # the slowest ones are tested
NOT_MARKOV, HIDDEN_CYCLE = "fails at longer lags", "part of an oscillation"
_SPANNED = 6  # processes, so that the tested ones may change places with others
_MOST_FRAMES = 500_000
_MULTIPLES = (1, 2, 3, 4, 6, 8)
_LADDER = (0.1, 0.2, 0.5, 1, 2, 3, 5, 10)
_ERRORS = 3.4  # Student's t on 20 blocks, at 5% shared among 20 comparisons (Bonferroni)
# A failure must also matter: by this share of the decay, which is as much of the timescale, or by
# this much of the correlation. Below the last figure, rounding and the ends of the data decide.
_OF_THE_DECAY, _OF_THE_CORRELATION, _NEGLIGIBLE = 0.15, 0.05, 2e-4
_LEAST_SWING = 0.2  # of an autocorrelation below 0, to count as an oscillation


@dataclass(frozen=True)
class Traces:
    """The slowest eigenfunctions along trajectories."""

    spectrum: Spectrum
    processes: list[int]
    values: np.ndarray  # (p, frames): the constant, the real parts, then the imaginary ones
    weights: np.ndarray  # (frames,), as the pairs were weighted for K
    piece: np.ndarray  # (frames,): the number of each frame's unbroken stretch
    _known: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, spectrum: Spectrum, series: Series, lag: int, wanted: Sequence[int] = ()) -> Traces:
        """Follow the slowest processes, and the `wanted`, along a series that the features see."""
        if series.targets is not None:
            raise InputError(
                "Other lags need whole trajectories, and these data are separate pairs."
            )
        processes = sorted({*spectrum.processes[:_SPANNED], *wanted})
        right = spectrum.right[:, processes]
        turning = spectrum.eigenvalues[processes].imag > 0
        constant = np.eye(len(right), 1)
        columns = np.hstack(
            [constant, right.real, right.imag[:, turning], spectrum.emphasis[:, None]]
        )
        pieces = _stretches(series, lag)
        piece = np.repeat(np.arange(len(pieces)), [len(x) for x in pieces])
        if len(piece) * len(series.names) <= RESIDENT_NUMBERS:  # they may be many and short
            pieces = [np.concatenate(pieces)]
        values = np.concatenate([spectrum.evaluate(x, columns) for x in pieces]).T.copy()
        return cls(spectrum, processes, values[:-1], values[-1].clip(LEAST_WEIGHT), piece)

    def reaches(self, lag: int) -> bool:
        """Tell whether the data hold enough pairs so far apart."""
        pairs = (np.bincount(self.piece) - lag).clip(0).sum()
        return bool(pairs >= max(10 * lag, 5 * len(self.values)))

    def moments(self, lag: int) -> np.ndarray:
        """Sum the (blocks, 3, p, p) moments at a lag."""
        check_lag(lag, int(np.bincount(self.piece).max()))
        if lag not in self._known:
            root = np.sqrt(self.weights[:-lag]) * (self.piece[:-lag] == self.piece[lag:])
            starts, sums, p = np.flatnonzero(root), [], len(self.values)
            for block in np.array_split(starts, min(BLOCKS, len(starts))):
                first, end = block[0], block[-1] + 1
                both = np.vstack(
                    [self.values[:, first:end], self.values[:, first + lag : end + lag]]
                )
                both *= root[first:end]
                products = both @ both.T
                sums.append([products[:p, :p], products[:p, p:], products[p:, p:]])
            self._known[lag] = np.array(sums)
        return self._known[lag]

    def persistence(self, lag: int, own_lag: int) -> tuple[np.ndarray, np.ndarray]:
        """As `correlations` at `lag`, for each process; the resamples are the same at every lag."""
        count, size = len(self.processes), len(self.values) - 1
        turning = np.flatnonzero(self.spectrum.eigenvalues[self.processes].imag > 0)
        right = np.eye(size, count, dtype=complex)
        right[count + np.arange(len(turning)), turning] = 1j
        c = Covariances.of(
            torch.from_numpy(self.moments(own_lag).sum(0)), 0, self.spectrum.reversible
        )
        left = np.linalg.pinv(c.xx.numpy() @ np.hstack([right, right[:, turning].conj()]))[:count].T
        right, left = (np.pad(each, ((1, 0), (0, 0))) for each in (right, left))
        rng = np.random.default_rng(0)
        return correlations(self.moments(lag), right, left, self.spectrum.reversible, rng)


def _stretches(series: Series, lag: int) -> list[np.ndarray]:
    """Give the trajectories, or evenly spaced stretches of them if they are very long."""
    budget = max(_MOST_FRAMES, 2000 * lag)
    length = budget // BLOCKS
    if (total := sum(map(len, series.trajectories))) <= budget:
        return [x for x in series.trajectories if len(x)]
    parts = [x[i : i + length] for x in series.trajectories for i in range(0, len(x), length)]
    return parts[:: -(-total // budget)]


def implied_timescales(
    traces: Traces, lag: int, dt: float, lags: Sequence[int] | None = None
) -> dict[str, Any]:
    """Solve again at each lag. A Markovian model's timescales level off.

    Gives `lags`, (lags, processes) `timescales`, and their (lags, 2, processes) `intervals`.
    """
    if lags is None:
        ladder = {max(1, round(lag * factor)) for factor in _LADDER}
        lags = sorted(each for each in ladder if each <= lag or traces.reaches(each))
    limits, reversible = np.full((len(lags), 3, PROCESSES), np.nan), traces.spectrum.reversible
    for row, each in zip(limits, lags):
        blocks = traces.moments(each)
        c = Covariances.of(torch.from_numpy(blocks.sum(0)), 0.0, reversible)
        basis = whitener(c.xx)
        values, right, left = eigenpairs(basis.T @ c.xy @ basis, basis, c, reversible)
        slowest = np.flatnonzero(right[1:].any(0))[:PROCESSES]
        values, right, left = values[slowest], right[:, slowest], left[:, slowest]
        scatter = correlations(blocks, right, left, reversible, np.random.default_rng(0))
        moduli = np.vstack([np.abs(values), modulus_interval(values, *scatter)])
        row[:, : len(slowest)] = timescales(moduli, each * dt)
    return {"lags": list(lags), "timescales": limits[:, 0], "intervals": limits[:, 1:]}


def tested(spectrum: Spectrum, described: list[dict[str, Any]]) -> list[int]:
    """Give the slowest processes that nothing but these tests speaks against.

    After the first, they must outlast the lag: of a faster one nothing is left to compare.
    """
    own = {NOT_MARKOV, HIDDEN_CYCLE}
    trusted = [j for j in spectrum.processes if own.issuperset(described[j]["doubts"])]
    lasting = [j for j in trusted[1:] if abs(spectrum.eigenvalues[j]) > 1 / np.e]
    return [*trusted[:1], *lasting][:PROCESSES]


def chapman_kolmogorov(traces: Traces, lag: int, processes: Sequence[int]) -> dict[str, Any]:
    """Compare λᵏ with how each eigenfunction really persists over k lags (Prinz et al., 2011).

    Gives `lags`, the `eigenpairs` tested, the real parts of (lags, processes) `predicted` and
    `measured`, the (lags, 2, processes) `intervals` around the latter, and whether each
    `passed`, which it does if all its predictions lie within them.
    """
    multiples = np.array([k for k in _MULTIPLES if k == 1 or traces.reaches(k * lag)])
    columns, k = [traces.processes.index(j) for j in processes], multiples[:, None]
    wholes, resamples = zip(*(traces.persistence(each * lag, lag) for each in multiples))
    measured, resampled = np.array(wholes)[:, columns], np.stack(resamples, 1)[..., columns]
    predicted, powers = traces.spectrum.eigenvalues[list(processes)] ** k, resampled[:, :1] ** k
    # The two sides share their data, so it is their difference that is resampled. On other data
    # than the model's they also differ at the first lag, as far as chance explains that.
    chance = _ERRORS * (resampled - powers).real.std(0) + np.minimum(
        np.abs(measured[:1] ** k - predicted), _ERRORS * np.sqrt(2) * powers.std(0)
    )
    matters = (_OF_THE_DECAY * np.abs(1 - predicted)).clip(_NEGLIGIBLE, _OF_THE_CORRELATION)
    margin, measured, predicted = np.maximum(chance, matters), measured.real, predicted.real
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
    spectrum: Spectrum, series: Series, lag: int, dt: float, described: list[dict[str, Any]]
) -> tuple[dict[str, Any], list[str]]:
    """Run the tests, and add their doubts to `described`. Gives the results, and warnings."""
    chosen, warnings = tested(spectrum, described), []
    traces = Traces.of(spectrum, series, lag, chosen)
    test = chapman_kolmogorov(traces, lag, chosen)
    _allow_for_noise(traces, lag, dt, described)
    slowest = traces.processes[0]
    relaxes = spectrum.eigenvalues[slowest].real > 0 and not spectrum.oscillating[slowest]
    clear = NOISE not in described[slowest]["doubts"]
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
        numbers = ", ".join(str(j + 1) for j in failed)
        warnings.append(
            f"The Chapman–Kolmogorov test failed for eigenpair {numbers}: the decay over several "
            "lags differs from the model's, so that timescale is off. "
            'Try a longer lag, delays="auto", or more features.'
        )
    for j in failed:
        described[j]["doubts"].append(NOT_MARKOV)
    for j, each in enumerate(described):
        if each["eigenvalue"][1] < 0:  # a conjugate shares its partner's verdict
            partner = np.abs(spectrum.eigenvalues - spectrum.eigenvalues[j].conj()).argmin()
            each |= {key: described[partner][key] for key in each.keys() - {"eigenvalue"}}
        each["doubtful"] = bool(each["doubts"])
    results = {
        "implied_timescales": implied_timescales(traces, lag, dt),
        "chapman_kolmogorov": test,
    }
    return results, warnings


def _allow_for_noise(traces: Traces, lag: int, dt: float, described: list[dict[str, Any]]) -> None:
    """Widen each lasting oscillation's interval to hold its decay between two longer lags.

    Noise on the measurements damps λ, but cancels in a ratio of correlations beyond the delays.
    """
    spectrum = traces.spectrum
    gap = 4 * lag + spectrum.delays
    if not (spectrum.oscillating[traces.processes].any() and traces.reaches(2 * gap)):
        return
    near, far = (np.abs(np.vstack(traces.persistence(each, lag))) for each in (gap, 2 * gap))
    moduli = (far / near.clip(1e-300)) ** (lag / gap)
    limits = modulus_interval(moduli[0], moduli[0], moduli[1:])
    for column, j in enumerate(traces.processes):
        if spectrum.oscillating[j] and far[0, column] > 0.5:
            ends = np.r_[np.exp(described[j]["growth_rate_interval"] * lag * dt), limits[:, column]]
            described[j] |= rates(
                spectrum.eigenvalues[j], np.array([ends.min(), ends.max()]), lag * dt
            )
