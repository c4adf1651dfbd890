"""Intervals for eigenvalues, by a bootstrap over the blocks of the data."""

import math
from functools import cache

import numpy as np

_RESAMPLES = 400
_LEAST_SHARE = 0.2  # of an eigenfunction's variance
# A bootstrap of 20 blocks is too narrow by Student's t over the normal quantile, and √(20 / 19).
_FEW_BLOCKS = 2.093 / 1.96 * math.sqrt(20 / 19)
ERRORS = 3.4  # Student's t on 20 blocks, at 5% shared among 20 comparisons (Bonferroni)


def correlations(
    sums: np.ndarray, right: np.ndarray, left: np.ndarray, rng: np.random.Generator | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Measure how (N, r) eigenfunctions persist, from their products with ψ now and later.

    Of the (blocks, ≥ 2, N, N) sums, the first two count. At the model's own lag the result is the
    eigenvalue, to first order in any change of the data, so no eigenvalues need to be matched
    between resamples. Gives (r,) values for the whole data, and (resamples, r). Without `rng` the
    resamples are always the same, so that two results can be compared one by one.
    """
    products = (sums[:, :2] @ np.ascontiguousarray(right).view(float)).view(right.dtype)
    crossed, means = (products * left).sum(2), products[:, :, 0]
    duals, counts = sums[:, 0, :, 0] @ left, sums[:, 0, 0, :1]
    weights = _weights(len(sums), rng) if rng else usual_weights(len(sums))
    dual_mean = weights @ duals / (weights @ counts)
    now, later = (weights @ crossed[:, i] - dual_mean * (weights @ means[:, i]) for i in (0, 1))
    whole = np.divide(later[0], now[0], out=np.ones_like(now[0]), where=np.abs(now[0]) > 1e-9)
    # A resample that lacks a rare state says nothing of it, and must not divide by its absence.
    sizes = np.where(np.abs(now) > _LEAST_SHARE * np.abs(now[0]), now, _LEAST_SHARE * now[0])
    ratios = whole + np.divide(later - whole * now, sizes, out=0 * now, where=np.abs(sizes) > 1e-9)
    ratios[:, ~right[1:].any(0)] = 1  # the constant
    return ratios[0], ratios[1:]


def _weights(blocks: int, rng: np.random.Generator) -> np.ndarray:
    """Give how often each block counts: once in the whole data, and then in each resample."""
    return np.vstack([np.ones(blocks), rng.multinomial(blocks, [1 / blocks] * blocks, _RESAMPLES)])


@cache
def usual_weights(blocks: int) -> np.ndarray:
    """As `_weights`, and always the same: (1 + resamples, blocks)."""
    return _weights(blocks, np.random.default_rng(0))


def modulus_interval(centre: np.ndarray, whole: np.ndarray, resampled: np.ndarray) -> np.ndarray:
    """Give (2, r) 95% limits of the modulus, with the bootstrap's scatter laid around `centre`."""
    outward = ((resampled - whole) * np.sign(centre).conj()).real
    return (np.abs(centre) + _FEW_BLOCKS * np.quantile(outward, [0.025, 0.975], axis=0)).clip(0)
