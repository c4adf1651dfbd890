import numpy as np
import pytest
from scipy.signal import lfilter

from koopdict import EDMD, Coordinates, InputError, Monomials, Terms


def test_timescale_intervals_cover_the_truth():
    hits, truth = 0, -0.5 / np.log(0.9)
    for seed in range(100):
        x = lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(size=5000))
        summary = EDMD(Coordinates(), lag=3, dt=0.5).fit(x).summary()
        low, high = summary["eigenpairs"][1]["timescale_interval"]
        hits += low < truth < high
    assert 85 <= hits < 100


def test_noise_is_all_variance(stationary_ou):
    pair = EDMD(Coordinates()).fit(*stationary_ou()).summary()["eigenpairs"][1]
    assert pair["residual_from_variance"] == pytest.approx(np.sqrt(1 - np.exp(-1)), abs=0.03)
    assert not pair["doubtful"]


def test_a_false_eigenpair_of_a_deterministic_map_is_flagged():
    x = np.random.default_rng(0).uniform(-1, 1, 2000)
    y = 0.6 * x + 0.5 * np.sin(7 * x)
    model = EDMD(Coordinates()).fit(x, y)
    pair, (now, later) = (
        model.summary()["eigenpairs"][1],
        (model.transform(v)[:, 1] for v in (x, y)),
    )
    expected = np.sqrt(np.mean((later - model.eigenvalues_[1] * now) ** 2) / now.var())
    assert pair["residual"] == pytest.approx(expected)
    assert pair["residual_from_model"] == pytest.approx(expected, rel=0.01)
    assert pair["doubts"] == ["large residual"]
    assert "Doubtful eigenpairs: 2" in model.summary()["warnings"][0]


def test_an_eigenvalue_above_one_is_flagged(walk):
    summary = EDMD(Coordinates()).fit(walk[:, 0], 1.05 * walk[:, 0]).summary()
    assert summary["eigenpairs"][0]["doubts"] == ["above 1 in modulus"]
    assert summary["timescales"] == [None]


def test_a_markov_process_passes_the_checks_at_other_lags(walk):
    model = EDMD(Monomials(2), dt=2).fit(walk)
    implied = model.implied_timescales(walk, [1, 2, 5])
    expected = [-2 * k / np.log(np.corrcoef(walk[:-k, 0], walk[k:, 0])[0, 1]) for k in (1, 2, 5)]
    np.testing.assert_allclose(implied["timescales"][:, 0], expected, rtol=0.03)
    assert not model.summary()["states"]
    assert model.chapman_kolmogorov(walk)["passed"].all()


def test_a_hidden_variable_fails_them(walk):
    seen = walk[:, 0] + 2 * np.random.default_rng(1).normal(size=len(walk))
    model = EDMD(Terms(["x1"])).fit(seen)
    assert not model.chapman_kolmogorov(seen)["passed"].any()
    short, long = model.implied_timescales(seen, [1, 8])["timescales"][:, 0]
    assert long > 2 * short


@pytest.mark.parametrize("count", [2, 4])
def test_metastable_states_of_a_jump_process(count):
    rng = np.random.default_rng(0)
    weights = np.arange(1, count + 1) / np.arange(1, count + 1).sum()
    labels = np.repeat(rng.choice(count, 1000, p=weights), rng.geometric(0.05, 1000))
    x = labels + rng.normal(0, 0.1, len(labels))
    model = EDMD().fit(x)
    populations = [state["population"] for state in model.summary()["states"]]
    np.testing.assert_allclose(populations, np.sort(np.bincount(labels) / len(x))[::-1], atol=0.02)
    assert np.mean(model.memberships(x).argmax(1) == count - 1 - labels) > 0.99
    with pytest.raises(InputError, match="no metastable states"):
        EDMD(Coordinates(), n_states=0).fit(x).memberships(x)
