"""Stochastic equations are found, and a random force is no excuse for a wrong law."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint
from scipy.signal import lfilter

import koopdict
from koopdict import EDMD, InputError, Law, Monomials, SINDy, Terms
from koopdict.equations.search.likelihood_scorer import LikelihoodScorer
from koopdict.systems.diffusions import ornstein_uhlenbeck


def paths(drift, force, start, step, samples, runs=1, substeps=10):
    """Give (runs, samples, states) by Euler steps. Both functions take (states, runs)."""
    rng, h = np.random.default_rng(0), step / substeps
    x, found = np.tile(np.array(start, float)[:, None], runs), []
    for _ in range(samples):
        found.append(x.T)
        for _ in range(substeps):
            x = x + h * np.array(drift(x)) + force(x, rng.normal(0, h**0.5, x.shape))
    return np.swapaxes(found, 0, 1)


def decay(samples, step, seed=0):
    """Give an exact path of x′ = −x + dW."""
    kicks = np.random.default_rng(seed).normal(0, np.sqrt((1 - np.exp(-2 * step)) / 2), samples)
    return lfilter([1], [1, -np.exp(-step)], kicks)


def noisy(x, level):
    return x + np.random.default_rng(1).normal(0, level, np.shape(x))


def check(model, drift, force, tolerance=0.15):
    summary = model.summary()
    for found, law in (
        (summary["coefficients"], drift),
        (summary["diffusion"]["coefficients"], force),
    ):
        assert found == {name: pytest.approx(own, rel=tolerance) for name, own in law.items()}
    assert summary["fit"]["verdict"] == "explains" and summary["warnings"] == []
    return summary


def test_a_double_well_at_long_steps(tmp_path):
    runs = paths(lambda x: x - x**3, lambda _, w: 0.7 * w, [1], 0.4, 300, runs=20, substeps=80)
    SINDy(variables=["x"]).fit(list(noisy(runs, 0.1)), t=0.4).save(tmp_path / "model.pt")
    model = koopdict.load(tmp_path / "model.pt")
    summary = check(model, {"x": {"x": 1, "x^3": -1}}, {"x": {"1": 0.49}})
    assert summary["fit"]["noise"]["x"] == pytest.approx(0.1, rel=0.3)
    np.testing.assert_allclose(model.diffusion([[0], [1]]), np.full((2, 1, 1), 0.49), rtol=0.06)
    drawn, x = model.sample([1], np.arange(500.0), n=40), np.linspace(-3, 3, 601)
    density = np.exp((x**2 - x**4 / 2) / 0.49)
    assert np.mean(drawn**2) == pytest.approx(density @ x**2 / density.sum(), rel=0.06)


@pytest.mark.parametrize("stochastic", [None, True])
def test_ctrl_c_keeps_the_force_so_far(monkeypatch, stochastic):
    def linearise(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(LikelihoodScorer, "linearise", linearise)
    model = SINDy(Monomials(1), stochastic=stochastic)
    with pytest.raises(KeyboardInterrupt):
        model.fit(decay(3000, 0.3)[:, None], t=0.3)
    assert model.diffusion([[0]]).item() == pytest.approx(1, rel=0.15)
    assert "Interrupted" in model.summary()["warnings"][-1]


def test_a_late_input_is_no_random_force():
    u = np.random.default_rng(3).uniform(0, 2, 15).repeat(30)
    x = noisy(lfilter([0, 0, 0, 0.2], [1, -0.9], u), 0.01)
    model = SINDy(Monomials(1), ["x", "u"], inputs=["u"], stochastic=True).fit(np.c_[x, u], t=1)
    assert "a delay is missing" in model.summary()["warnings"][0]


def test_a_coarse_sensors_steps_are_no_random_force():
    t = np.arange(3000.0)
    model = SINDy(variables=["x"]).fit(np.round(40 * np.exp(-t / 900)), t=t)
    assert "dW" not in model.equations()[0]
    assert model.coefficients_["x"]["x"] == pytest.approx(-1 / 900, rel=0.02)


def test_uneven_times_with_gaps():
    rng = np.random.default_rng(2)
    kept = np.flatnonzero(rng.random(100_000) < 0.05)
    x = noisy(decay(100_000, 0.01)[kept], 0.1)
    x[rng.random(len(x)) < 0.1] = np.nan
    check(SINDy(variables=["x"]).fit(x, t=0.01 * kept), {"x": {"x": -1}}, {"x": {"1": 1}})


def test_an_input():
    u = np.repeat(np.random.default_rng(3).normal(size=150), 20)
    x = decay(3000, 0.2) + lfilter([0, 2 * (1 - np.exp(-0.2))], [1, -np.exp(-0.2)], u)
    model = SINDy(inputs=["u"]).fit(pd.DataFrame({"x": noisy(x, 0.1), "u": u}), t=0.2)
    check(model, {"x": {"x": -1, "u": 2}}, {"x": {"1": 1}})
    held = model.sample([0], np.arange(6.0), n=400, inputs=lambda _: 1)[:, -1]
    assert (held.mean(), held.var()) == pytest.approx((2, 0.5), abs=0.15)


def test_many_short_runs():
    runs = noisy(decay(4000, 0.3).reshape(500, 8, 1), 0.1)
    check(SINDy(variables=["x"]).fit(list(runs), t=0.3), {"x": {"x": -1}}, {"x": {"1": 1}})


def test_motion_blur():
    frames = decay(200_000, 0.01).reshape(-1, 25).mean(1)
    summary = check(
        SINDy(variables=["x"]).fit(frames, t=0.25), {"x": {"x": -1}}, {"x": {"1": 1}}, 0.1
    )
    assert "blur was allowed for" in " ".join(summary["notes"])


def test_correlated_forces_can_be_pasted_into_a_law():
    root = np.array([[0.5, 0], [0.3, 0.4]])
    runs = paths(lambda x: -x, lambda _, w: root @ w, [0, 0], 0.2, 300, runs=12)
    model = SINDy(variables=["x", "y"]).fit(list(runs), t=0.2)
    check(
        model,
        {"x": {"x": -1}, "y": {"y": -1}},
        {"x": {"1": 0.25}, "y": {"1": 0.25}, "x, y": {"1": 0.15}},
    )
    again = SINDy(Law("\n".join(model.equations())), ["x", "y"]).fit(list(runs), t=0.2)
    np.testing.assert_allclose(again.diffusion([[0, 0]]), model.diffusion([[0, 0]]), rtol=1e-3)
    ends = model.sample([0, 0], [0, 5], n=2000)[:, -1]
    np.testing.assert_allclose(np.cov(ends.T), root @ root.T / 2, atol=0.02)
    assert r"\dot{W}" in model.latex()[1]


def test_a_law_with_a_force_that_grows_with_the_state():
    runs = paths(
        lambda x: 2 * (3 - x), lambda x, w: 0.8 * np.sqrt(abs(x)) * w, [3], 0.1, 300, runs=10
    )
    model = SINDy(Law("r' = k*(m - r) + s*sqrt(r)*dW"), ["r"]).fit(list(noisy(runs, 0.05)), t=0.1)
    for name, value in {"k": 2, "m": 3, "s": 0.8}.items():
        low, high = model.summary()["intervals"][name]
        assert 0.7 * value < low < high < 1.3 * value
        assert abs(model.parameters_[name] - value) < high - low
    assert model.diffusion([[2.0]]).item() == pytest.approx(2 * model.parameters_["s"] ** 2)
    assert model.simulate([1.0], [0, 9])[-1, 0] == pytest.approx(model.parameters_["m"])


def test_a_law_with_a_hidden_state_and_a_missing_term():
    runs = paths(
        lambda s: [s[1], -4 * s[0] - s[1]], lambda _, w: w * [[0], [1]], [0, 0], 0.2, 300, 10, 100
    )
    model = SINDy(Law("x'' = -k*x + ? + s*dW"), ["x"]).fit(list(noisy(runs[..., :1], 0.02)), t=0.2)
    assert model.parameters_ == pytest.approx({"k": 4, "s": 1}, rel=0.1)
    assert model.coefficients_ == {"x": pytest.approx({"x_t": -1}, rel=0.2)}


@pytest.mark.slow
def test_the_papers_pairs_give_back_their_spectrum():
    pairs = ornstein_uhlenbeck()
    model = SINDy().fit_record(pairs)
    check(model, {"x1": {"x1": -1}}, {"x1": {"1": 0.5}}, 0.05)
    x, y = pairs.trajectories[0], pairs.targets[0]
    of_arrays = SINDy(stochastic=True).fit(x, y, t=0.5)
    assert of_arrays.equations() == model.equations()
    assert of_arrays.score(x, y, t=0.5) == pytest.approx(of_arrays.summary()["score"], abs=0.01)
    drawn = list(model.sample([0], np.arange(4000) * 0.5, n=10))
    of_the_data, of_the_paths = EDMD(Monomials(2)).fit(x, y), EDMD(Monomials(2)).fit(drawn)
    np.testing.assert_allclose(of_the_paths.eigenvalues_, of_the_data.eigenvalues_, atol=0.03)


def test_a_random_walk_has_an_undetermined_drift():
    summary = SINDy(variables=["x"]).fit(noisy(np.zeros(2000), 1).cumsum(), t=1).summary()
    assert summary["coefficients"] == {"x": {}} and "undetermined" in summary["warnings"][0]


def lorenz(t):
    def rates(s, _):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    return odeint(rates, [-8, 7, 27], t)


T = np.arange(1000) * 0.02
SWING = odeint(lambda s, _: [s[1], -9 * np.sin(s[0])], [2.8, 0], T)


@pytest.mark.parametrize(
    ("x", "terms", "is_wrong"),
    [
        (lorenz(T), Monomials(2), False),
        (SWING[:, :1], Monomials(3), True),
        (SWING, Monomials(1), True),
    ],
    ids=["chaos", "a missing state", "a missing term"],
)
def test_a_force_is_no_excuse(x, terms, is_wrong):
    x = noisy(x, 0.05 * x.std())
    model = SINDy(terms).fit(x, t=T)
    assert not model.diffusion(x[:2]).any() and "dW" not in "".join(model.equations())
    assert bool(model.summary()["warnings"]) == is_wrong
    if is_wrong:
        forced = SINDy(terms, stochastic=True).fit(x, t=T).summary()
        assert "not those of a random force" in forced["warnings"][0]
        assert forced["fit"]["verdict"] != "explains"


def test_a_force_can_be_ruled_out():
    model = SINDy(Terms(["x"]), ["x"], stochastic=False).fit(decay(500, 0.1), t=0.1)
    assert "dW" not in model.equations()[0] and model.summary()["warnings"]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("x' = -x + dW^2", {}, "only be a factor"),
        ("x' = -x + dW; x(0) = dW", {}, "belongs in an equation"),
        ("x' = -k*x + dW; per run: k", {}, "all runs share"),
        ("x' = -x + dW", {"stochastic": False}, "Remove its dW"),
    ],
)
def test_what_is_refused(text, settings, message):
    with pytest.raises(InputError, match=message):
        SINDy(Law(text), ["x"], **settings).fit(decay(50, 0.1), t=0.1)
