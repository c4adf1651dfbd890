"""k-means and k-centres, which give the same centres whatever the number of threads."""

import math
import warnings

import numpy as np
from scipy.cluster.vq import kmeans2


def k_means(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Find (count, dimensions) centres of (points, dimensions); they repeat if points are few."""
    seeds = _seeds(points, min(count, len(points)), np.random.RandomState(rng.integers(2**31)))
    with warnings.catch_warnings(action="ignore"):  # an empty cluster keeps its seed
        centres, _ = kmeans2(points, seeds, iter=5, minit="matrix", check_finite=False)
    return np.resize(centres, (count, points.shape[1]))


def k_centres(points: np.ndarray, count: int, fewest: int) -> np.ndarray:
    """Find up to `count` centres of (points, dimensions), each with `fewest` points at least.

    The seeds are the points farthest from all earlier ones (Gonzalez, 1985), so that a small
    cluster gets a centre as surely as a large one. Two steps of k-means follow.
    """
    squares, columns = np.square(points).sum(1), -2 * np.ascontiguousarray(points.T)
    chosen, nearest = [], np.full(len(points), np.inf)
    for _ in range(count):
        chosen.append(last := nearest.argmax())
        np.minimum(nearest, points[last] @ columns + squares + squares[last], out=nearest)
    centres = points[chosen]
    for _ in range(2):
        labels = nearest_centres(points, centres)
        sizes = np.bincount(labels)
        sums = np.column_stack([np.bincount(labels, column) for column in columns / -2])
        kept = sizes >= min(fewest, sizes.max())
        centres = sums[kept] / sizes[kept, None]
    return centres


def nearest_centres(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Number the centre that is nearest to each of (points, dimensions)."""
    closeness = points @ centres.T
    closeness -= np.square(centres).sum(1) / 2
    return closeness.argmax(1)


def _seeds(points: np.ndarray, count: int, rng: np.random.RandomState) -> np.ndarray:
    """Draw as scikit-learn's greedy k-means++ does, whose checks take most of its time here."""
    squares, columns = np.square(points).sum(1), -2 * np.ascontiguousarray(points.T)
    trials = rng.choice(len(points), 1, p=np.full(len(points), 1 / len(points)))
    chosen, nearest = [], np.full(len(points), np.inf)
    for _ in range(count):
        distances = points[trials] @ columns + squares + squares[trials, None]
        np.minimum(np.maximum(distances, 0, out=distances), nearest, out=distances)
        best = distances.sum(1).argmin()
        chosen.append(trials[best])
        nearest = distances[best]
        draws = rng.uniform(size=2 + int(math.log(count))) * nearest.sum()
        trials = np.searchsorted(nearest.cumsum(), draws).clip(max=len(points) - 1)
    return points[chosen]
