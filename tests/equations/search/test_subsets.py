"""The search among subsets of a linear problem, against brute force."""

import itertools

import numpy as np
import pytest

from koopdict.equations.search.subsets import Subsets


def cheapest(subsets, present=frozenset()):
    return sorted(min(subsets.contenders(present, reach=0), key=subsets.cost))


@pytest.mark.parametrize("widths", [[1] * 8, [1, 2, 1, 3, 1, 1, 2]])
@pytest.mark.parametrize("seed", range(10))
def test_the_cheapest_subset_is_that_of_brute_force(seed, widths):
    rng, owners = np.random.default_rng(seed), np.repeat(np.arange(len(widths)), widths)
    columns = rng.normal(size=(40, len(owners))) + 3 * rng.normal(size=(40, 1))
    target = columns[:, :3] @ [1, -1, 0.3] + rng.normal(size=40)
    prices = rng.uniform(2, 4, len(widths))

    def cost(kept):
        chosen = columns[:, np.isin(owners, kept)]
        residual = target - chosen @ np.linalg.lstsq(chosen, target)[0]
        return residual @ residual + prices[list(kept)].sum()

    groups = range(len(widths))
    every = [each for size in range(len(widths)) for each in itertools.combinations(groups, size)]
    subsets = Subsets(columns * 10.0 ** np.arange(len(owners)), widths, target, prices)
    assert cheapest(subsets, frozenset({4, 5})) == list(min(every, key=cost))


def test_a_few_among_hundreds_of_columns():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(500, 300)) + rng.normal(size=(500, 1))
    columns[:, 0] = columns[:, 7] + columns[:, 99] + 0.3 * rng.normal(size=500)  # a decoy
    target = columns[:, [7, 99, 250]] @ [1, 1, 0.2] + 0.1 * rng.normal(size=500)
    assert cheapest(Subsets(columns, [1] * 300, target, np.full(300, 0.2))) == [7, 99, 250]


def test_exact_data_with_twin_columns_and_one_of_zeros():
    x = np.linspace(0, 1, 50)
    columns = np.c_[np.vander(x, 6, increasing=True), 2 * x, 0 * x]
    prices = np.array([1, 1.1, 1, 1, 1, 1, 1.2, 1])
    assert cheapest(Subsets(columns, [1] * 8, 1e9 * (x - x**4), prices)) == [1, 4]


def test_two_terms_that_replace_one_only_together_are_contenders():
    rng = np.random.default_rng(0)
    large, target, *others = rng.normal(size=(6, 40))
    imitations = [target + 0.01 * other for other in others]
    columns = np.column_stack([target, 1e3 * large + target, large, *imitations])
    subsets = Subsets(columns, [1] * 7, 100 * target, np.full(7, 10.0))
    pair = frozenset({1, 2})
    assert pair not in subsets.contenders(frozenset({0}), reach=15)
    assert pair in subsets.contenders(frozenset({0}), reach=15, stand_ins=lambda _: pair)
