"""Noise in a regression's terms shrinks their coefficients, however many rows there are.

With the terms Θ and the target y, least squares solves ΘᵀΘ c = Θᵀy. Noise Δ in the terms and δ in
the target adds ΔᵀΔ to the left and Δᵀδ to the right. Adding as much noise again to the data shows
those sums, whatever the smoothing, the stencils and the terms make of it. They are then taken off.
"""

import numpy as np

from koopdict.numerics.least_squares import span

_NEGLIGIBLE = 0.003  # of a coefficient
_MOST_NOISE = 0.9  # of any combination of the terms; to take off more would magnify mere chance


def may_matter(columns: np.ndarray, target: np.ndarray) -> bool:
    """Tell whether the bias could be of note, were the whole residual noise of one (rows, k) term.

    Its relative bias would be the squared residual over what the term alone explains.
    """
    basis, to_coefficients = span(columns)
    if basis.shape[1] < columns.shape[1]:  # the terms are not told apart, even with their noise
        return False
    along_the_basis = target @ basis
    squares = np.square(target - basis @ along_the_basis).sum()
    explained = (to_coefficients @ along_the_basis) ** 2 / np.square(to_coefficients).sum(1)
    return bool(np.any(squares > _NEGLIGIBLE * explained))


def corrected(measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Give (k,) coefficients from (rows, k + 1) terms and target, and a draw of their noise.

    The draw may be too large. But no combination of the columns holds more noise than it has
    size, so only a share is then taken off. That is total least squares, which needs no level.
    """
    columns, target = measured[:, :-1], measured[:, -1]
    basis, to_coefficients = span(columns)
    in_the_basis = noise[:, :-1] @ to_coefficients
    noise_of_terms = np.linalg.norm(in_the_basis, 2) ** 2
    noise_of_all = np.linalg.norm(noise @ span(measured)[1], 2) ** 2
    share = 1 / max(1, noise_of_all, noise_of_terms / _MOST_NOISE)
    left = np.eye(basis.shape[1]) - share * in_the_basis.T @ in_the_basis
    right = target @ basis - share * noise[:, -1] @ in_the_basis
    return to_coefficients @ np.linalg.solve(left, right)
