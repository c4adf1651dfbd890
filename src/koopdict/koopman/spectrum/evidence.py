"""How far each eigenpair can be trusted: its interval, its residual and the doubts about it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from koopdict.koopman.learning.eigenvalues import oscillating, timescales
from koopdict.koopman.learning.scores import Covariances, symmetrised
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.model import Spectrum, is_drifting
from koopdict.numerics.least_squares import whitener

_RESAMPLES = 400
# A bootstrap of 20 blocks is too narrow by Student's t over the normal quantile, and √(20 / 19).
_FEW_BLOCKS = 2.093 / 1.96 * math.sqrt(20 / 19)
_NEIGHBOURED_PAIRS = 4000
_NEIGHBOURED_COORDINATES = 4  # of an encoder's; the rest are faster, and would hide the neighbours
_LARGEST_RESIDUAL = 0.2
_FEWEST_SAMPLES = 10
_LARGEST_DISC = 0.9  # with two pairs for each function, the fewest allowed, noise stays below it
_COARSER = 2 / 3  # of the directions, for a model that shows what the dictionary's size does
_LARGEST_SHIFT = 0.3  # of the rates in that model, relative and summed from the slowest on
SEPARATION = 2.5  # between the timescales on either side of a spectral gap
NOISE, UNRESOLVED = "within the noise", "not resolved"


@dataclass(frozen=True)
class Subsample:
    """A sample of the pairs, with the eigenfunctions on it."""

    numbers: np.ndarray  # (samples,) of the pairs
    trajectory: np.ndarray  # (samples,)
    states: np.ndarray  # (2, samples, variables): x and y
    features: np.ndarray  # (samples, N) at x
    functions: np.ndarray  # (samples, r) at x

    @classmethod
    def of(cls, spectrum: Spectrum, pairs: Pairs, count: int = 20_000) -> Subsample:
        """Spread up to `count` samples over the pairs."""
        numbers = pairs.spread(count)
        states = pairs.take(numbers)
        features = spectrum.evaluate(states[0])
        right = np.ascontiguousarray(spectrum.right)
        functions = (features @ right.view(float)).view(right.dtype)
        return cls(numbers, pairs.locate(numbers)[0], states, features, functions)


def correlations(
    blocks: np.ndarray,
    right: np.ndarray,
    left: np.ndarray,
    reversible: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Measure how (N, r) eigenfunctions persist over the lag of (blocks, 3, N, N) moments.

    At the model's own lag that is the eigenvalue, to first order in any change of the data. So
    a block bootstrap needs no eigenvalues matched between resamples. Gives (r,) values for the
    whole data, and (resamples, r).
    """
    sums = (symmetrised(torch.from_numpy(blocks)).numpy() if reversible else blocks)[:, :2]
    products = (sums @ np.ascontiguousarray(right).view(float)).view(right.dtype)
    crossed, means = (products * left).sum(2), products[:, :, 0]
    duals, counts = sums[:, 0, 0] @ left, sums[:, 0, 0, :1]
    draws = rng.multinomial(len(sums), np.full(len(sums), 1 / len(sums)), _RESAMPLES)
    weights = np.vstack([np.ones(len(sums)), draws])
    dual_mean = weights @ duals / (weights @ counts)
    now, later = (weights @ crossed[:, i] - dual_mean * (weights @ means[:, i]) for i in (0, 1))
    ratios = np.divide(later, now, out=np.ones_like(now), where=np.abs(now) > 1e-9)
    ratios[:, ~right[1:].any(0)] = 1  # the constant
    return ratios[0], ratios[1:]


def modulus_interval(centre: np.ndarray, whole: np.ndarray, resampled: np.ndarray) -> np.ndarray:
    """Give (2, r) 95% limits of the modulus, with the bootstrap's scatter laid around `centre`."""
    outward = ((resampled - whole) * np.sign(centre).conj()).real
    return (np.abs(centre) + _FEW_BLOCKS * np.quantile(outward, [0.025, 0.975], axis=0)).clip(0)


def rates(value: complex, limits: np.ndarray, lag_time: float) -> dict[str, Any]:
    """Give an eigenvalue's decay and turning in units of time; `limits` are its modulus's."""
    frequency = abs(np.angle(value)) / lag_time
    return {
        "timescale": float(timescales(np.array(value), lag_time)),
        "timescale_interval": timescales(limits, lag_time),
        "growth_rate": math.log(max(abs(value), 1e-300)) / lag_time,
        "growth_rate_interval": np.log(limits.clip(1e-300)) / lag_time,
        "oscillates": bool(oscillating(np.array(value))),
        "frequency": frequency,
        "period": math.tau / frequency if frequency else None,
    }


def assess(
    spectrum: Spectrum,
    blocks: Tensor,
    pairs: Pairs,
    subsample: Subsample,
    lag_time: float,
    searched: float,
    rng: np.random.Generator,
) -> list[dict[str, Any]]:
    """Describe each eigenpair as result.json does. TICA chose among `searched` directions."""
    values, moduli = spectrum.eigenvalues, np.abs(spectrum.eigenvalues)
    scatter = correlations(blocks.numpy(), spectrum.right, spectrum.left, spectrum.reversible, rng)
    limits = modulus_interval(values, *scatter)
    total, systematic, margin = _squared_residuals(spectrum, pairs, subsample)
    # The eigenvalues of a matrix of pure sampling noise fill a disc of radius √(rank / pairs).
    disc = 1.3 * (math.sqrt(len(values) + searched) + 2) / math.sqrt(len(pairs))
    disc = min(disc, _LARGEST_DISC) if math.isfinite(disc) else disc
    noise = np.maximum(disc, 1.5 * (moduli - limits[0]))
    weights = np.abs(subsample.functions - subsample.functions.mean(0)) ** 2
    share = weights.mean(0) ** 2 / np.square(weights).mean(0).clip(1e-300)
    lags_seen = len(pairs) / max(pairs.overlap, 1)
    shifts = _coarsening_shifts(spectrum, blocks.sum(0), moduli >= noise)
    shifts = shifts.cumsum() * (shifts > 0)  # each eigenfunction inherits the slower ones' errors
    limits[1] *= moduli.clip(1e-300, 1) ** -shifts.clip(max=1)
    unresolved = (shifts > _LARGEST_SHIFT) & (moduli >= noise)
    unresolved[spectrum.processes[0]] = False  # its interval tells
    doubts = {
        "above 1 in modulus": moduli > 1.002,
        NOISE: moduli < noise,
        UNRESOLVED: unresolved,
        "large residual": systematic - margin > _LARGEST_RESIDUAL**2,
        "rests on a few samples": share * len(pairs) < _FEWEST_SAMPLES,
        "slower than the data can show": (np.abs(values - 1) * lags_seen < 2) & (moduli <= 1.002),
    }
    described = []
    for j, value in enumerate(values):
        own = [doubt for doubt, holds in doubts.items() if holds[j] and j != spectrum.constant]
        described.append(
            {
                "eigenvalue": [value.real, value.imag],
                **rates(value, limits[:, j], lag_time),
                "residual": math.sqrt(total[j]),
                "residual_from_variance": math.sqrt(total[j] - systematic[j]),
                "residual_from_model": math.sqrt(systematic[j]),
                "doubtful": bool(own),
                "doubts": own,
            }
        )
    return described


def _coarsening_shifts(spectrum: Spectrum, sums: Tensor, clear: np.ndarray) -> np.ndarray:
    """Give the (r,) shares by which the rates change without the dictionary's weakest directions.

    A finite dictionary shortens every timescale (Noé and Nüske, 2013), the more the further down
    the spectrum. As on a grid, a coarser solution estimates that error. It does not apply to
    oscillations or to processes before a spectral gap, where the weak directions are rare states.
    """
    shifts = np.zeros(len(clear))
    if not any(spectrum.features.dictionary.bounded()):
        return shifts
    c = Covariances.of(sums, 0.0, spectrum.reversible)
    basis, others = whitener(c.xx)[:, 1 - len(clear) :], np.arange(len(clear)) != spectrum.constant
    operator, kept = (basis.T @ c.xy @ basis).numpy(), max(4, int(_COARSER * basis.shape[1]))
    decay = np.full((2, len(clear) - 1), 1e-12)
    for row, matrix in zip(decay, (operator, operator[-kept:, -kept:])):
        row[: len(matrix)] = np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1]
    fine, coarse = -np.log(decay.clip(1e-12, 1 - 1e-12))
    gaps = np.flatnonzero((fine[1:] > SEPARATION * fine[:-1]) & clear[others][:-1])
    shifts[others] = np.abs(coarse / fine - 1) * (np.arange(len(fine)) > gaps.max(initial=-1))
    return shifts * ~spectrum.oscillating


def _squared_residuals(
    spectrum: Spectrum, pairs: Pairs, subsample: Subsample
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the mean |φ(y) − λφ(x)|², the part that is not variance, and that part's margin.

    The first is ResDMD's (Colbrook and Townsend, 2024).
    Two pairs that start close together share the model's error but not the noise, so the product
    of their errors estimates the former alone.
    """
    values, v = spectrum.eigenvalues, spectrum.right
    xx, xy, yy = (v.conj() * (spectrum.sums @ v)).sum(1) / len(pairs)
    variance = xx.real - np.abs(spectrum.sums[0, 0] @ v / len(pairs)) ** 2
    variance = np.where(variance > 1e-9, variance, 1)  # the constant has none
    total = (yy - 2 * values.conj() * xy + np.abs(values) ** 2 * xx).real.clip(0) / variance
    thin = slice(None, None, math.ceil(len(subsample.numbers) / _NEIGHBOURED_PAIRS))
    (x, y), numbers = subsample.states[:, thin], subsample.numbers[thin]
    errors = spectrum.evaluate(y, v) - values * subsample.functions[thin]
    x = x[:, :_NEIGHBOURED_COORDINATES] if spectrum.encoder else x
    scaled = (x - x.mean(0)) / x.std(0).clip(1e-300)
    neighbours = KDTree(scaled).query(scaled, k=min(6, len(x)))[1]
    independent = np.abs(numbers[neighbours] - numbers[:, None]) >= max(pairs.overlap, 1)
    nearest = neighbours[np.arange(len(x)), independent.argmax(1)]
    products = (errors * errors[nearest].conj()).real * independent.any(1)[:, None] / variance
    return total, products.mean(0).clip(0, total), 4 * products.std(0) / math.sqrt(len(x))


def spectrum_warnings(
    spectrum: Spectrum, described: list[dict[str, Any]], pairs: Pairs, subsample: Subsample
) -> list[str]:
    """Say what the user should know about the spectrum as a whole."""
    others = [(j, each) for j, each in enumerate(described) if j != spectrum.constant]
    trusted = [j for j, each in others if not each["doubtful"]]
    warnings = []
    validated = spectrum.encoder and not any(spectrum.features.dictionary.bounded())
    if len(pairs) < 10 * spectrum.features.size and not validated:
        warnings.append(
            f"{len(pairs)} pairs are few for {spectrum.features.size - 1} functions, so the "
            "spectrum is mostly noise. Give more data, or use a smaller dictionary."
        )
    if all(NOISE in each["doubts"] for _, each in others):
        warnings.append(
            "No slow process was found: every eigenvalue after the first is within the noise. "
            "Try a shorter lag, or more data."
        )
    prominent = [
        f"{j + 1} ({', '.join(each['doubts'])})"
        for j, each in others
        if set(each["doubts"]) - {UNRESOLVED}  # both are normal further down the spectrum
        and NOISE not in each["doubts"]
        and (j < min(trusted, default=j + 1) or abs(spectrum.eigenvalues[j]) > 0.5)
    ]
    if prominent:
        more = f"; and {len(prominent) - 4} more" if len(prominent) > 4 else ""
        warnings.append(f"Doubtful eigenpairs: {'; '.join(prominent[:4])}{more}.")
    if spectrum.reversible and _is_irreversible(Covariances.of(torch.from_numpy(spectrum.sums))):
        warnings.append(
            "The data are not at equilibrium: they drift or circulate, which biases the "
            "reversible estimate. Turn it off."
        )
    if _is_disconnected(spectrum, subsample):
        warnings.append(
            "The trajectories do not connect: some stay in a region that the others never visit. "
            "The time to cross, and the weights of the regions, cannot be learned from them."
        )
    return warnings


def _is_irreversible(c: Covariances) -> bool:
    basis = whitener(c.xx, 20 / c.count)
    circulation = (basis.T @ (c.xy - c.xy.T) @ basis).square().sum()
    return is_drifting(c) or bool(circulation > 0.01 + 6 * basis.shape[1] ** 2 / c.count)


def _is_disconnected(spectrum: Spectrum, subsample: Subsample) -> bool:
    """Look for a gap between the trajectories' ranges in an eigenfunction that never decays."""
    starts = np.flatnonzero(np.diff(subsample.trajectory, prepend=-1))
    for j in np.flatnonzero(np.abs(spectrum.eigenvalues - 1) < 0.05):
        function = subsample.functions[:, j].real
        lows, highs = np.minimum.reduceat(function, starts), np.maximum.reduceat(function, starts)
        order = lows.argsort()
        if (lows[order][1:] > np.maximum.accumulate(highs[order])[:-1] + 0.2).any():
            return True
    return False
