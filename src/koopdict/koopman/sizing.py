"""How many directions a dictionary sees, and how many Gaussians it has: by cross-validation."""

import copy
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from koopdict.dictionaries import Coordinates, Dictionary, Gaussians, Projected
from koopdict.koopman.features import Features
from koopdict.koopman.moments import block_moments
from koopdict.koopman.pairs import FOLDS, Pairs
from koopdict.koopman.scores import Covariances
from koopdict.koopman.spectrum import oscillating

DIRECTIONS = (1, 2, 3, 4, 6, 8, 12)
_SIZES = (12, 25, 50, 100, 200)
_FIRST_SIZE = 25
_PAIRS_PER_FUNCTION = 20
_START_SAMPLES = 2500
_LEAST_GAIN = 0.02  # in `information`: 2% on one slow timescale
_CLEARLY_BETTER = 0.35  # in `forecast_skill`: the squared error falls by 30%
_EXACT = 1e-9  # a share of the variance that is rounding


def information(blocks: Tensor, reversible: bool) -> float:
    """Give −Σ ln(1 − σᵢ²) on held-out folds of (blocks, 3, N, N) moments.

    For Gaussian variables this is twice the mutual information of ψ(x) and ψ(y) (Gelfand and
    Yaglom, 1959). It is VAMP-2 for weak processes, but counts a slow one by the logarithm of its
    timescale, which VAMP-2 hardly feels. 1 − σᵢ² is the held-out share of a trained singular
    function's variance that its forecast misses.
    """
    missed, variance = 0, 0
    for trained, test in _folds(blocks, reversible):
        left, right = (torch.linalg.inv(root).T for root in trained.roots)
        u, sizes, v = torch.linalg.svd(left.T @ trained.xy @ right)
        f, g = left @ u * sizes, right @ v.T
        # The ridge joins both, so that a function which the data do not support scores 0.
        own = (g * (test.yy @ g)).sum(0) * test.count
        missed = missed + own + (f * (test.xx @ f - 2 * test.xy @ g)).sum(0) * test.count
        variance = variance + own
    return -float(torch.as_tensor(missed / variance).clamp_min(_EXACT).log().sum())


def forecast_skill(blocks: Tensor, coordinates: int) -> float:
    """Give the mean of −ln(held-out squared error) in forecasts of the last `coordinates`."""
    missed, last = 0, slice(-coordinates, None)
    for trained, test in _folds(blocks, False, ridge=1e-6):
        slopes = torch.cholesky_solve(trained.xy[:, last], trained.roots[0])
        errors = (slopes * (test.xx @ slopes - 2 * test.xy[:, last])).sum(0)
        missed = missed + (errors + test.yy.diagonal()[last]) / FOLDS
    return -float(torch.as_tensor(missed).clamp_min(_EXACT).log().mean())


def _folds(
    blocks: Tensor, reversible: bool, ridge: float = 1.0
) -> list[tuple[Covariances, Covariances]]:
    total, held = blocks.sum(0), [blocks[fold::FOLDS].sum(0) for fold in range(FOLDS)]
    return [
        (Covariances.of(total - each, ridge, reversible), Covariances.of(each, ridge / FOLDS, reversible))
        for each in held
    ]


def choose_size(
    given: Gaussians, pairs: Pairs, rank: int, directions: int | None, reversible: bool, seed: int
) -> Features:
    """Start the smallest dictionary that cross-validates about as well as any.

    Args:
        given: its `n` is kept, if it has one. If not, `rank` coordinates join the Gaussians.
        pairs: white coordinates, the slowest first, in interleaved blocks.
        rank: how many of them predict anything.
        directions: how many the Gaussians see, if that is settled.
    """
    names, sample = [f"u{i + 1}" for i in range(pairs.variables)], pairs.sample(_START_SAMPLES)
    coordinates = 0 if given.n else rank

    @cache
    def candidate(seen: int, size: int) -> tuple[Features, Tensor]:
        gaussians = copy.deepcopy(given).set_params(n=size, periodic=None)
        dictionary = Projected(gaussians, seen, coordinates, given.trainable)
        features = _started(dictionary, names, sample, seed)
        return features, block_moments(features.evaluator(), pairs)

    @cache
    def score(seen: int, size: int) -> float:
        return information(candidate(seen, size)[1], reversible)

    affordable = [n for n in _SIZES if (n + rank) * _PAIRS_PER_FUNCTION <= len(pairs)]
    sizes = [given.n] if given.n else affordable
    most = min(len(names), DIRECTIONS[-1])
    counts = [directions] if directions else [*(k for k in DIRECTIONS if k < most), most]
    if not given.n:
        linear = _started(Coordinates(), names[:rank], sample[:, :rank], seed)
        blocks = block_moments(linear.evaluator(), pairs.leading(rank))
        if not sizes or (skill := forecast_skill(blocks, rank)) >= -np.log(2 * _EXACT):
            return linear
    sizes = [n for n in sizes if n >= min(_FIRST_SIZE, sizes[-1])]
    if coordinates and _oscillates(Covariances.of(blocks.sum(0))):
        # Every function of a cycle persists, so that score would grow without end.
        skills = {k: forecast_skill(candidate(k, sizes[0])[1], rank) for k in counts[:4]}
        seen = _climb(skills.__getitem__, list(skills))
        return candidate(seen, sizes[0])[0] if skills[seen] > skill + _CLEARLY_BETTER else linear
    seen = _climb(lambda k: score(k, sizes[0]), counts)
    seen = _climb(lambda k: score(k, sizes[0]), [seen, counts[-1]])  # TICA may be blind to it
    size = _climb(lambda n: score(seen, n), sizes)
    if size > sizes[0]:  # more functions may fill more directions
        seen = _climb(lambda k: score(k, size), counts[counts.index(seen) :])
    return candidate(seen, size)[0]


def _started(dictionary: Dictionary, names: list[str], sample: Tensor, seed: int) -> Features:
    dictionary.build(names).start(sample, np.random.default_rng(seed))
    features = Features(dictionary)
    features.start(sample)
    return features


def _climb(score: Callable[[int], float], ladder: Sequence[int]) -> int:
    """Go up for as long as a rung gains enough."""
    for lower, higher in zip(ladder, ladder[1:]):
        if score(higher) < score(lower) + _LEAST_GAIN:
            return lower
    return ladder[-1]


def _oscillates(c: Covariances) -> bool:
    """Tell whether the slowest linear processes are mostly oscillations."""
    values = torch.linalg.eigvals(torch.cholesky_solve(c.xy, c.roots[0])).numpy()
    slowest = np.abs(values) >= 0.99 * np.abs(values).max()
    return bool(oscillating(values[slowest]).mean() > 0.5)
