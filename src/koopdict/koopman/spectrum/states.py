"""Metastable states from the slow eigenfunctions, by PCCA+ (Deuflhard and Weber, 2005)."""

from typing import Any

import numpy as np
from scipy.cluster.vq import vq
from scipy.optimize import minimize

from koopdict.data.records import Series
from koopdict.errors import InputError
from koopdict.koopman.learning.eigenvalues import GROWING, LASTING, SEPARATION
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.evidence import NOISE, Subsample
from koopdict.koopman.spectrum.lags import HIDDEN_CYCLE
from koopdict.koopman.spectrum.model import Spectrum
from koopdict.numerics.clusters import k_means

_CRISP = 0.72  # the mean degree to which samples belong to their own state
_SHARP = 0.9  # memberships this crisp leave an optimisation nothing that moves a boundary


def find_states(
    spectrum: Spectrum,
    described: list[dict[str, Any]],
    subsample: Subsample,
    count: int | None,
    biased: bool,
    rng: np.random.Generator,
) -> None:
    """Give the model `count` states; by default, those of a spectral gap, if they are distinct."""
    wanted = _count_before_gap(spectrum, described, biased) if count is None else count
    if wanted:
        spectrum.memberships = _find_memberships(spectrum, subsample, wanted, rng)
    if wanted and count is None:
        # A small dictionary can fake a gap, but then cuts one blob into blurred parts.
        degrees = _degrees(subsample.features @ spectrum.memberships)
        sizes = np.bincount(degrees.argmax(1), minlength=wanted)
        crispness = np.bincount(degrees.argmax(1), degrees.max(1), wanted) / sizes.clip(1)
        if crispness.mean() < _CRISP:
            spectrum.memberships = spectrum.memberships[:, :0]


def _count_before_gap(spectrum: Spectrum, described: list[dict[str, Any]], biased: bool) -> int:
    """Count the slow, real eigenvalues before the widest clear gap; 0 if there is none.

    A bias spreads the samples up the walls of a basin, across which they then diffuse slowly. So
    there only the gap with the largest ratio of timescales tells basins apart.
    """
    values = np.r_[spectrum.eigenvalues, 0]
    rates = -np.log(np.abs(values).clip(1e-12, 1 - 1e-12))
    gaps = {0: 0.0}
    for j, each in enumerate(described):
        spurious = {NOISE, HIDDEN_CYCLE, "rests on a few samples"} & set(each["doubts"])
        if spectrum.oscillating[j] or not LASTING < values[j].real < GROWING or spurious:
            break
        if j and rates[j + 1] > SEPARATION * rates[j]:
            gaps[j + 1] = rates[j + 1] / rates[j] if biased else abs(values[j]) - abs(values[j + 1])
    return max(gaps, key=gaps.__getitem__)


def _find_memberships(
    spectrum: Spectrum, subsample: Subsample, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Give (N, count) mixtures of the features that are nearly 1 in one state and 0 elsewhere."""
    if count > len(spectrum.eigenvalues):
        raise InputError(
            f"n_states is {count}, but there are only {len(spectrum.eigenvalues)} eigenvalues. "
            "Lower it, or use a larger dictionary."
        )
    slow = [j for j in range(len(spectrum.eigenvalues)) if j != spectrum.constant][: count - 1]
    # A complex pair spans the same plane as its real and imaginary parts.
    right = spectrum.right[:, slow]
    mixtures = np.where(spectrum.eigenvalues[slow].imag < 0, right.imag, right.real)
    points = subsample.features @ mixtures
    mixtures[0] -= points.mean(0)
    white = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))).T
    mixtures, points = mixtures @ white, (points - points.mean(0)) @ white
    # Small clusters stand for the samples, so that no outlier becomes a corner of the simplex.
    centres = k_means(points[:: len(points) // 4000 + 1], 15 * count, rng)
    sizes = np.bincount(vq(points, centres)[0], minlength=len(centres))
    centres = centres[sizes >= min(5, np.sort(sizes)[-count])]
    rotation = _crispest(np.column_stack([np.ones(len(centres)), centres]))
    rotation = rotation[:, np.argsort(-rotation[0])]
    return np.column_stack([np.eye(len(mixtures), 1), mixtures]) @ rotation


def _crispest(functions: np.ndarray) -> np.ndarray:
    """Rotate (points, k) orthonormal functions, the first of them 1, into memberships."""
    k, rest, corners = functions.shape[1], functions, []
    for _ in range(k):  # the corners of the inner simplex give the start
        corners.append(int(np.linalg.norm(rest, axis=1).argmax()))
        rest = (
            rest
            - np.outer(rest @ rest[corners[-1]], rest[corners[-1]])
            / np.square(rest[corners[-1]]).sum()
        )

    def feasible(free: np.ndarray) -> np.ndarray:
        inner = free.reshape(k - 1, k - 1)
        lower = np.column_stack([-inner.sum(1), inner])
        first = -(functions[:, 1:] @ lower).min(0)
        return np.vstack([first, lower]) / first.sum()

    def blur(free: np.ndarray) -> float:
        rotation = feasible(free)
        return -float((np.square(rotation).sum(0) / rotation[0].clip(1e-12)).sum())

    start = np.linalg.pinv(functions[corners])[1:, 1:].ravel()
    if -blur(start) > _SHARP * k:
        return feasible(start)
    return feasible(minimize(blur, start, method="Nelder-Mead", options={"maxfev": 3000}).x)


def memberships(spectrum: Spectrum, x: np.ndarray) -> np.ndarray:
    """Give each sample's degree of belonging to each state: (samples, states), rows sum to 1."""
    if not spectrum.memberships.shape[1]:
        raise InputError(
            "The model has no metastable states. Fit one without inputs, with n_states=2 or more."
        )
    return _degrees(spectrum.evaluate(x, spectrum.memberships))


def _degrees(mixtures: np.ndarray) -> np.ndarray:
    return mixtures.clip(0) / mixtures.clip(0).sum(1, keepdims=True)


def pair_weights(series: Series, pairs: Pairs) -> np.ndarray | None:
    """Give each of a series' pairs the weight of its first frame, at most 1, if it has weights."""
    if series.weights is None:
        return None
    trajectory, row = pairs.rows(np.arange(len(pairs)))
    firsts = np.cumsum([0, *map(len, series.weights)])
    weights = np.concatenate(series.weights)[firsts[trajectory] + row]
    return weights / weights.max().clip(1e-300)


def describe_states(
    spectrum: Spectrum,
    subsample: Subsample,
    pairs: Pairs,
    inputs: Pairs,
    names: list[str],
    weights: np.ndarray | None,
) -> list[dict[str, Any]]:
    """Give each state's population at equilibrium, its share of the data, and a central sample.

    `pairs` are of states and `inputs` of windows; `weights` is (pairs,), for a biased run.
    """
    x, count = subsample.states[0], spectrum.memberships.shape[1]
    if not count:
        return []
    labels = (subsample.features @ spectrum.memberships).argmax(1)
    if weights is None:
        populations = np.bincount(
            labels, spectrum.equilibrium_weights(subsample.features), count
        ).clip(0)
    else:  # a few frames may carry most of the weight, so no subsample will do
        populations = np.zeros(count)
        for numbers, (states, _) in pairs.stream(np.arange(len(pairs))):
            populations += np.bincount(
                memberships(spectrum, states).argmax(1), weights[numbers], count
            )
    described, spread = [], x.std(0).clip(1e-300)
    for state, population in enumerate(populations / populations.sum()):
        inside, centre = np.flatnonzero(labels == state), np.full(len(names), np.nan)
        if len(inside):
            offsets = (x[inside] - np.median(x[inside], axis=0)) / spread
            number = subsample.numbers[inside[[np.square(offsets).sum(1).argmin()]]]
            centre = inputs.take(number)[0, 0, -len(names) :]
        share = population * populations.sum() / populations.max()
        described.append(
            {
                "name": f"state {state + 1}",
                "population": population,
                "free_energy": abs(np.log(share)) if share else np.inf,
                "share_of_samples": len(inside) / len(x),
                "centre": dict(zip(names, centre)),
            }
        )
    return described


def passage_times(spectrum: Spectrum, subsample: Subsample, lag_time: float) -> np.ndarray:
    """Give the (states, states) mean first passage times, from row to column; NaN if unknown.

    The chain P between the states is the one under which each state's mean memberships evolve as
    K says, so it has the slow eigenvalues however often the boundaries are recrossed. The times t
    to a state solve (I − P) t = τ on the other states (Kemeny and Snell, 1960).
    """
    features, mixtures = subsample.features, spectrum.memberships
    if not (count := mixtures.shape[1]):
        return np.zeros((0, 0))
    both = features @ np.hstack([mixtures, spectrum.matrix @ mixtures])
    inside = (
        np.eye(count)[both[:, :count].argmax(1)]
        * spectrum.equilibrium_weights(features).clip(0)[:, None]
    )
    now, later = np.hsplit(inside.T @ both / inside.sum(0).clip(1e-300)[:, None], 2)
    escape, times = np.eye(count) - later @ np.linalg.pinv(now), np.zeros((count, count))
    for target, others in enumerate(~np.eye(count, dtype=bool)):
        inner = escape[others][:, others]
        steps = np.linalg.pinv(inner).sum(1)
        solved = (steps > 0) & np.isclose(inner @ steps, 1, atol=1e-3) & inside.any(0).all()
        times[others, target] = np.where(solved, lag_time * steps, np.nan)
    return times
