"""The inputs that each process rests on, and the share of their variance that it explains."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from koopdict.dictionaries.observables import as_observables
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.evidence import Subsample
from koopdict.koopman.spectrum.model import Spectrum

_SAMPLES = 2500  # a correlation is then good to 0.02
_NAMED = 5
_DESCRIBED = 30  # eigenpairs, and beyond them all that oscillate, up to ten times as many


def loadings(
    spectrum: Spectrum, inputs: Pairs, subsample: Subsample, names: list[str]
) -> dict[int, dict[str, Any]]:
    """Give the leading eigenpairs' `inputs` and `variance_share`, by index.

    An input's figure is its multiple correlation with the eigenfunction, from 0 to 1. A complex
    eigenfunction counts as its two parts, and an angle as its cosine and sine. A share is what a
    process adds to those that explain more, so modes that resemble each other claim nothing twice.
    """
    lasting = spectrum.oscillating[: 10 * _DESCRIBED].nonzero()[0]
    chosen = [j for j in spectrum.processes if j < _DESCRIBED or j in lasting]
    rows = subsample.thinned(_SAMPLES)
    functions = subsample.functions[rows][:, chosen]
    parts = np.stack([functions.real, functions.imag], axis=2).swapaxes(0, 1)
    basis, sizes, _ = np.linalg.svd(parts - parts.mean(1, keepdims=True), full_matrices=False)
    basis = np.hstack(list(basis * (sizes > 1e-6)[:, None]))  # (samples, 2 r), orthonormal in twos
    angles = spectrum.angles[-len(names) :]
    crossed, variances = _products(basis, inputs, subsample.numbers[rows], angles)

    def shares(products: np.ndarray) -> np.ndarray:
        table = np.vstack([np.square(products).reshape(len(chosen), 2, -1).sum(1), variances])
        table, sines = table[:, : len(names)], table[:, len(names) :]
        table[:, angles] += sines
        return (table[:-1] / table[-1].clip(1e-300)).clip(0, 1)

    alone = shares(crossed)
    order = np.argsort(-alone.mean(1))
    columns = np.arange(2 * len(order)).reshape(-1, 2)[order].ravel()
    gram = basis[:, columns].T @ basis[:, columns] + 1e-9 * np.eye(len(columns))
    added = shares(solve_triangular(np.linalg.cholesky(gram), crossed[columns], lower=True))
    described = {
        j: {
            "variance_share": share.mean(),
            "inputs": {names[i]: np.sqrt(own[i]) for i in np.argsort(-own)[:_NAMED] if own[i]},
        }
        for j, own, share in zip(chosen, alone, added[order.argsort()])
    }
    return described | {spectrum.constant: {"variance_share": 0.0, "inputs": {}}}


def _products(
    basis: np.ndarray, inputs: Pairs, numbers: np.ndarray, angles: list[bool]
) -> tuple[np.ndarray, np.ndarray]:
    """Give the present sample's products with a (samples, k) basis, and its sums of squares."""
    done, origin = 0, None
    crossed, sums, squares = np.zeros((3, 1))
    for _, points in inputs.stream(numbers):
        x = as_observables(points[0, :, -len(angles) :], angles)
        origin = x[0].copy() if origin is None else origin
        x = x - origin
        crossed = crossed + basis[done : done + len(x)].T @ x
        sums, squares, done = sums + x.sum(0), squares + np.square(x).sum(0), done + len(x)
    return crossed, squares - sums**2 / done
