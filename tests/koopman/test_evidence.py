import numpy as np
import pytest
from scipy.signal import lfilter

from koopdict import EDMD, Coordinates, InputError, KoopdictWarning, Monomials, Terms
from koopdict.data.records import Series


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


def test_every_fit_checks_other_lags_and_passed_means_within_the_band():
    # The noise halves a timescale of 500 lags, though it moves no correlation by 0.05.
    rng = np.random.default_rng(0)
    slow = lfilter([1], [1, -0.998], rng.normal(size=30_000))
    with pytest.warns(KoopdictWarning, match=r"Kolmogorov test failed.*longer lag, delays"):
        failing = EDMD(Coordinates()).fit(slow + 0.7 * rng.normal(size=len(slow))).summary()
    assert failing["doubtful"][1]
    for summary, passed in (failing, False), (EDMD(Coordinates()).fit(slow).summary(), True):
        test = summary["chapman_kolmogorov"]
        low, high = np.swapaxes(test["intervals"], 0, 1)
        assert test["passed"] == [passed]
        assert ((low <= test["predicted"]) & (test["predicted"] <= high)).all() == passed
        assert summary["implied_timescales"]["timescales"][0][0] == pytest.approx(
            summary["timescales"][0]
        )


def test_timescales_that_the_dictionary_cannot_resolve_are_flagged():
    x = lfilter([1], [1, -np.exp(-0.1)], np.random.default_rng(0).normal(size=10_000))
    pairs = EDMD(max_steps=5).fit(x).summary()["eigenpairs"]
    assert not pairs[1]["doubtful"]
    for k, pair in enumerate(pairs[1:], 1):
        assert pair["doubtful"] or pair["timescale"] == pytest.approx(10 / k, rel=0.3)


def chain(transitions, frames):
    rng, labels = np.random.default_rng(0), [0]
    for draw in rng.random(frames - 1):
        labels.append(int(np.searchsorted(np.cumsum(transitions[labels[-1]]), draw)))
    return np.array(labels), np.array(labels) + rng.normal(0, 0.08, frames)


def test_passage_times_are_the_waits_in_the_data():
    labels, x = chain([[0.98, 0.02, 0], [0.04, 0.93, 0.03], [0, 0.06, 0.94]], 30_000)
    summary = EDMD(dt=0.5, n_states=3, max_steps=0).fit(x).summary()
    order = [round(state["centre"]["x1"]) for state in summary["states"]]
    for row, source in zip(summary["passage_times"], order):
        for time, target in zip(row, order):
            arrivals = np.flatnonzero(labels == target)
            starts = np.flatnonzero(labels[: arrivals[-1]] == source)
            waits = arrivals[np.searchsorted(arrivals, starts)] - starts
            assert time == pytest.approx(0.5 * waits.mean(), rel=0.15)


def test_weights_change_the_populations_and_not_the_timescales():
    labels, x = chain([[0.97, 0.03], [0.03, 0.97]], 4000)
    weights, model = np.where(labels, 1e-3, 1), EDMD(lag=2, stride=2, max_steps=0)
    unweighted = model.fit(x).timescales_
    with pytest.warns(KoopdictWarning, match="those of the biased run"):
        summary = model.fit([x], weights=[weights]).summary()
    np.testing.assert_array_equal(model.timescales_, unweighted)
    rare = min(summary["states"], key=lambda state: state["population"])
    expected = weights[labels == 1].sum() / weights.sum()
    assert rare["population"] == pytest.approx(expected, rel=0.02)
    assert rare["free_energy"] == pytest.approx(np.log(1 / expected - 1), abs=0.02)
    with pytest.warns(KoopdictWarning, match="rest on about 1 frames"):
        model.fit(x, weights=np.r_[1e9, weights[1:]])
    for bad, cause in (weights[1:], "one number for each frame"), (-weights, "exp"):
        with pytest.raises(InputError, match=cause):
            model.fit(x, weights=bad)


def test_a_record_with_an_infinity_or_a_repeated_time_is_refused(walk):
    series = Series(trajectories=[walk[:50], walk[:50].copy()], names=["a", "b"])
    series.trajectories[1][7, 1] = np.inf
    with pytest.raises(InputError, match=r"b is infinite in row 8 of trajectory 2.*NaN"):
        EDMD(Coordinates()).fit_record(series)
    series = Series(trajectories=[walk[:50]], names=["a", "b"], times=[np.arange(50) // 2])
    with pytest.raises(InputError, match="even ones"):
        EDMD(Coordinates()).fit_record(series)
