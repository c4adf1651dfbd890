"""How many directions a dictionary sees, and how many Gaussians it has: by cross-validation."""

from bisect import bisect
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from scipy.stats import gmean
from torch import Tensor

from koopdict.dictionaries import Coordinates, Dictionary, Gaussians, Partition, Projected
from koopdict.koopman.learning.eigenvalues import oscillating
from koopdict.koopman.learning.features import Features
from koopdict.koopman.learning.moments import block_moments
from koopdict.koopman.learning.scores import EXACT, Covariances, held_out_information, information
from koopdict.koopman.reduction.tica import Reduction
from koopdict.koopman.samples.pairs import FOLDS, Pairs

DIRECTIONS = (1, 2, 3, 4, 6, 8, 12)
_FIRST_DIRECTIONS = 8  # the search starts from TICA's count, up to this
_CYCLE_DIRECTIONS = 4  # they hold a cycle, or a torus
_SIZES = (25, 50, 100, 200)
_SMALL_SIZE = 12  # for data that cannot afford the first
# With fewer cells, states share one. Too few frames then go astray for a subsample to show it, but
# enough to shorten the time between rare events.
_CELLS_PER_STATE = 3
_PAIRS_PER_FUNCTION = 20
_START_SAMPLES, _LINEAR_PAIRS = 2500, 10_000
_LEAST_GAIN = 0.005  # in `information`, for each process: half a percent of its timescale
# A ratio of squared forecast errors. Down to a half, Gaussians may only be removing noise.
_NONLINEAR = 0.4
_LINEAR = 1e-6  # a share of the variance that linear forecasts may miss, and count as exact
# A cycle whose linear forecast misses under this share has its harmonics among the inputs.
# Gaussians would gain at one lag, and lose more over many.
_CLOSED = 1e-4
RIDGE = 0.05  # in samples: enough for an empty cell, and too little to hide a slow process


def judged(rank: int) -> int:
    """Count the processes that a score heeds: the linear ones and two more. The rest add noise."""
    return rank + 2


def forecast_errors(blocks: Tensor, coordinates: int) -> np.ndarray:
    """Give the held-out squared errors in forecasts of the last `coordinates`."""
    missed, last = torch.zeros(()), slice(-coordinates, None)
    for trained, test in _folds(blocks, False, ridge=EXACT):
        slopes = torch.cholesky_solve(trained.xy[:, last], trained.roots[0])
        errors = (slopes * (test.xx @ slopes - 2 * test.xy[:, last])).sum(0)
        missed = missed + (errors + test.yy.diagonal()[last]) / FOLDS
    return missed.clamp_min(EXACT).numpy()


def _folds(
    blocks: Tensor, reversible: bool, ridge: float = RIDGE
) -> list[tuple[Covariances, Covariances]]:
    total, held = blocks.sum(0), [blocks[fold::FOLDS].sum(0) for fold in range(FOLDS)]
    return [
        (
            Covariances.of(total - each, ridge, reversible),
            Covariances.of(each, ridge / FOLDS, reversible),
        )
        for each in held
    ]


def choose_size(
    given: Gaussians,
    pairs: Pairs,
    total: int,
    rank: int,
    directions: int | None,
    is_cycle: bool,
    reversible: bool,
    seed: int,
) -> Features:
    """Start the smallest dictionary that cross-validates about as well as any.

    Args:
        given: its `n` is kept, if it has one. If not, `rank` coordinates join the Gaussians.
        pairs: white coordinates, the slowest first, in interleaved blocks.
        total: how many pairs those were drawn from.
        rank: how many of them predict anything.
        directions: how many the Gaussians see, if that is settled.
        is_cycle: whether the slowest processes oscillate.
    """
    names, sample = [f"u{i + 1}" for i in range(pairs.variables)], pairs.sample(_START_SAMPLES)
    coordinates = 0 if given.n else rank
    pairs = pairs.placed(pairs.shard, pairs.device)  # read once, for all candidates

    @cache
    def candidate(seen: int, size: int) -> tuple[Features, Tensor]:
        cells = Partition(size, given.per_axis, given.trainable)
        dictionary = Projected(cells, seen, coordinates, given.trainable)
        features = _started(dictionary, names, sample, seed)
        return features, block_moments(features.evaluator(), pairs)

    @cache
    def score(seen: int, size: int) -> float:
        # A fit to m pairs overstates the score by p / m, and loses as much on new ones (Akaike,
        # 1974). The model will be solved on all the pairs, where that loss is smaller.
        blocks = candidate(seen, size)[1]
        held_out = held_out_information(_folds(blocks, reversible), judged(rank))
        fitted = float(information(Covariances.of(blocks.sum(0), RIDGE, reversible), judged(rank)))
        return held_out + (fitted - held_out) / 2 * (1 - len(pairs) / total)

    affordable = [
        n for n in (_SMALL_SIZE, *_SIZES) if (n + rank) * _PAIRS_PER_FUNCTION <= len(pairs)
    ]
    least = _SIZES[1] if _CELLS_PER_STATE * (rank + 1) > _SIZES[0] else _SIZES[0]
    sizes = [given.n] if given.n else [n for n in affordable if n >= least] or affordable[-1:]
    most = min(len(names), DIRECTIONS[-1])
    counts = [directions] if directions else [*(k for k in DIRECTIONS if k < most), most]
    if not given.n:
        linear = _started(Coordinates(), names[:rank], sample[:, :rank], seed)
        blocks = block_moments(linear.evaluator(), pairs.leading(rank))
        if not sizes or (errors := forecast_errors(blocks, rank)).max() < _LINEAR:
            return linear
    if coordinates and is_cycle:
        # Every function of a cycle persists, so that score would grow without end.
        if gmean(errors) < _CLOSED:
            return linear
        seen = directions or min(rank, _CYCLE_DIRECTIONS)
        features, blocks = candidate(seen, sizes[0])
        better = gmean(forecast_errors(blocks, rank) / errors) < _NONLINEAR
        return features if better else linear
    gain = _LEAST_GAIN * judged(rank)
    first = max(bisect(counts, min(rank, _FIRST_DIRECTIONS)) - 1, 0)
    seen = _climb(lambda k: score(k, sizes[0]), counts[first:], gain)
    if seen == counts[first]:
        seen = _climb(lambda k: score(k, sizes[0]), counts[first::-1], -gain)
    if len(names) == most:  # TICA is blind to a slow amplitude, which all directions together show
        seen = _climb(lambda k: score(k, sizes[0]), [seen, counts[-1]], gain)
    size = _climb(lambda n: score(seen, n), sizes, 2 * gain)  # it doubles the cost
    return candidate(seen, size)[0]


def _started(dictionary: Dictionary, names: list[str], sample: Tensor, seed: int) -> Features:
    dictionary.build(names).start(sample, np.random.default_rng(seed))
    features = Features(dictionary)
    features.start(sample)
    return features


def _climb(score: Callable[[int], float], ladder: Sequence[int], gain: float) -> int:
    """Follow a ladder for as long as each rung gains so much."""
    for lower, higher in pairwise(ladder):
        if score(higher) < score(lower) + gain:
            return lower
    return ladder[-1]


def oscillates(reduction: Reduction, lag: int, stride: int) -> bool:
    """Tell whether the slowest linear processes of a reduction are mostly oscillations."""
    pairs = Pairs.of(reduction.series, lag, stride).leading(max(reduction.rank, 1))
    x, y = pairs.take(pairs.spread(_LINEAR_PAIRS))
    values = np.linalg.eigvals(np.linalg.lstsq(x - x.mean(0), y - y.mean(0))[0])
    slowest = np.abs(values) >= 0.99 * np.abs(values).max()
    return bool(oscillating(values[slowest]).mean() > 0.5)
