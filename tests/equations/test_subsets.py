import itertools

import numpy as np
import pytest

from koopdict.equations.subsets import best_subset


@pytest.mark.parametrize("most", [np.inf, 1])
@pytest.mark.parametrize("seed", range(5))
def test_the_best_subset_is_that_of_brute_force(seed, most):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(40, 8)) + 3 * rng.normal(size=(40, 1))
    target, prices = columns[:, :3] @ [1, -1, 0.3] + rng.normal(size=40), rng.uniform(2, 4, 8)

    def cost(kept):
        chosen = columns[:, list(kept)]
        return np.sum((target - chosen @ np.linalg.lstsq(chosen, target)[0]) ** 2) + prices @ kept

    subsets = (each for each in itertools.product([False, True], repeat=8) if sum(each) <= most)
    found = best_subset(columns * 10.0 ** np.arange(8), target, prices, most)
    assert found.tolist() == list(min(subsets, key=cost))


def test_a_few_among_hundreds_of_columns():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(500, 300)) + rng.normal(size=(500, 1))
    columns[:, 0] = (
        columns[:, 7] + columns[:, 99] + 0.3 * rng.normal(size=500)
    )  # a decoy, picked first
    target = columns[:, [7, 99, 250]] @ [1, 1, 0.2] + 0.1 * rng.normal(size=500)
    assert np.flatnonzero(best_subset(columns, target, np.full(300, 0.2))).tolist() == [7, 99, 250]
