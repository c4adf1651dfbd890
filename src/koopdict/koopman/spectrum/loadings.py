"""The inputs that each process rests on."""

from typing import Any

import numpy as np

from koopdict.koopman.samples.observables import as_observables
from koopdict.koopman.samples.pairs import Pairs
from koopdict.koopman.spectrum.evidence import Subsample
from koopdict.koopman.spectrum.model import Spectrum

_SAMPLES = 2500  # a correlation is then good to 0.02
_NAMED = 5
_DESCRIBED = 30  # eigenpairs


def loadings(
    spectrum: Spectrum, inputs: Pairs, subsample: Subsample, names: list[str]
) -> list[dict[str, Any]]:
    """Give each leading eigenpair's `inputs`, and the `variance_share` that it explains.

    An input's figure is its multiple correlation with the eigenfunction, from 0 to 1. A complex
    eigenfunction counts as its two parts, and an angle as its cosine and sine.
    """
    thin = slice(None, None, -(-len(subsample.numbers) // _SAMPLES))
    functions = subsample.functions[thin, :_DESCRIBED]
    parts = np.stack([functions.real, functions.imag], axis=2).swapaxes(0, 1)
    basis, sizes, _ = np.linalg.svd(parts - parts.mean(1, keepdims=True), full_matrices=False)
    basis = np.hstack(list(basis * (sizes > 1e-6)[:, None]))  # (samples, 2 r), orthonormal in twos
    angles, done, origin = spectrum.angles[-len(names) :], 0, None
    crossed, sums, squares = np.zeros(3)
    for _, points in inputs.stream(subsample.numbers[thin]):
        x = as_observables(points[0, :, -len(names) :], angles)
        origin = x[0].copy() if origin is None else origin
        x = x - origin
        crossed = crossed + basis[done : done + len(x)].T @ x
        sums, squares, done = sums + x.sum(0), squares + np.square(x).sum(0), done + len(x)
    explained = np.square(crossed).reshape(-1, 2, x.shape[1]).sum(1)
    table = np.vstack([explained, squares - sums**2 / done])
    table, sines = table[:, : len(names)], table[:, len(names) :]
    table[:, angles] += sines
    shares = (table[:-1] / table[-1].clip(1e-300)).clip(0, 1)
    return [
        {
            "variance_share": share.mean(),
            "inputs": {
                names[i]: np.sqrt(share[i]) for i in np.argsort(-share)[:_NAMED] if share[i]
            },
        }
        for share in shares
    ]
