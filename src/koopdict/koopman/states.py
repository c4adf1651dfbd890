"""Metastable states from the slow eigenfunctions, by PCCA+ (Deuflhard and Weber, 2005)."""

from typing import Any

import numpy as np
from scipy.cluster.vq import vq
from scipy.optimize import minimize

from koopdict.errors import InputError
from koopdict.koopman.evidence import NOISE, Subsample
from koopdict.koopman.spectrum import Spectrum
from koopdict.numerics.clusters import k_means

_CRISP = 0.72  # the mean degree to which samples belong to their own state
_SEPARATION = 2.5  # between the timescales on either side of a spectral gap


def find_states(
    spectrum: Spectrum,
    described: list[dict[str, Any]],
    subsample: Subsample,
    count: int | None,
    rng: np.random.Generator,
) -> None:
    """Give the model `count` states; by default, those of a spectral gap, if they are distinct."""
    wanted = _count_before_gap(spectrum, described) if count is None else count
    if wanted:
        spectrum.memberships = _find_memberships(spectrum, subsample, wanted, rng)
    if wanted and count is None:
        # A small dictionary can fake a gap, but then cuts one blob into blurred parts.
        degrees = memberships(spectrum, subsample.states[0])
        sizes = np.bincount(degrees.argmax(1), minlength=wanted)
        crispness = np.bincount(degrees.argmax(1), degrees.max(1), wanted) / sizes.clip(1)
        if crispness.mean() < _CRISP:
            spectrum.memberships = spectrum.memberships[:, :0]


def _count_before_gap(spectrum: Spectrum, described: list[dict[str, Any]]) -> int:
    """Count the slow, real eigenvalues before the widest clear gap; 0 if there is none."""
    values = np.r_[spectrum.eigenvalues, 0]
    rates = -np.log(np.abs(values).clip(1e-12, 1 - 1e-12))
    gaps = {0: 0.0}
    for j, each in enumerate(described):
        spurious = {NOISE, "rests on a few samples"} & set(each["doubts"])
        # Noise turns equal eigenvalues into a pair that decays before it can oscillate.
        oscillates = abs(values[j].imag) > 0.5 * rates[j]
        if oscillates or not 0.5 < values[j].real < 1.002 or spurious:
            break
        if j and rates[j + 1] > _SEPARATION * rates[j]:
            gaps[j + 1] = abs(values[j]) - abs(values[j + 1])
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
    points = spectrum.evaluate(subsample.states[0], mixtures)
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
    return feasible(minimize(blur, start, method="Nelder-Mead", options={"maxfev": 3000}).x)


def memberships(spectrum: Spectrum, x: np.ndarray) -> np.ndarray:
    """Give each sample's degree of belonging to each state: (samples, states), rows sum to 1."""
    if not spectrum.memberships.shape[1]:
        raise InputError("The model has no metastable states. Fit it with n_states=2 or more.")
    degrees = spectrum.evaluate(x, spectrum.memberships).clip(0)
    return degrees / degrees.sum(1, keepdims=True)


def describe_states(spectrum: Spectrum, subsample: Subsample) -> list[dict[str, Any]]:
    """Give each state's population at equilibrium, its share of the data, and a central sample."""
    x, names = subsample.states[0], spectrum.features.dictionary.variables
    labels = memberships(spectrum, x).argmax(1)
    weights = spectrum.equilibrium_weights(x)
    populations = np.bincount(labels, weights, spectrum.memberships.shape[1]).clip(0)
    described = []
    for state, population in enumerate(populations / populations.sum()):
        inside = x[labels == state] if (labels == state).any() else x[:1] * np.nan
        offsets = (inside - np.median(inside, axis=0)) / x.std(0).clip(1e-300)
        described.append(
            {
                "name": f"state {state + 1}",
                "population": population,
                "share_of_samples": np.mean(labels == state),
                "centre": dict(zip(names, inside[np.square(offsets).sum(1).argmin()])),
            }
        )
    return described
