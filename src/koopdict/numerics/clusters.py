"""k-means, which gives the same centres whatever the number of threads."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from sklearn.cluster import kmeans_plusplus


def k_means(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Find (count, dimensions) centres of (points, dimensions); they repeat if points are few."""
    seeds, _ = kmeans_plusplus(points, min(count, len(points)), random_state=rng.integers(2**31))
    with warnings.catch_warnings(action="ignore"):  # an empty cluster keeps its seed
        centres, _ = kmeans2(points, seeds, iter=5, minit="matrix")
    return np.resize(centres, (count, points.shape[1]))
