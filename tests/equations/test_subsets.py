import itertools

import numpy as np
import pytest

from koopdict.equations.subsets import best_subset


@pytest.mark.parametrize("seed", range(5))
def test_the_best_subset_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(40, 8)) + 3 * rng.normal(size=(40, 1))
    target, prices = columns[:, :3] @ [1, -1, 0.3] + rng.normal(size=40), rng.uniform(2, 4, 8)

    def cost(kept):
        chosen = columns[:, list(kept)]
        return np.sum((target - chosen @ np.linalg.lstsq(chosen, target)[0]) ** 2) + prices @ kept

    expected = min(itertools.product([False, True], repeat=8), key=cost)
    assert best_subset(columns * 10.0 ** np.arange(8), target, prices).tolist() == list(expected)
