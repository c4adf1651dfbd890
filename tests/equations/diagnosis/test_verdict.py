"""The misfit beside the noise, and the warnings that follow from it."""

import numpy as np
import pytest
from scipy.linalg import expm

from koopdict import Fourier, Monomials, PDEFind, SINDy, Terms

T = np.arange(0, 12, 0.02)
RNG = np.random.default_rng


def swing(stiffness=4.0, noise=0.0, seed=0):
    flow = np.array([[0, 1], [-stiffness, -0.2]])
    clean = expm(flow * T[:, None, None]) @ [1, 0]
    return clean + RNG(seed).normal(0, noise, clean.shape)


@pytest.mark.parametrize(
    "settings", [{}, {"refine": False}, {"dictionary": Monomials(1) + Fourier(1, False)}]
)
def test_a_right_model_explains_each_state_down_to_its_own_noise(settings):
    model = SINDy(Monomials(1), ["x", "v"]).set_params(**settings)
    summary = model.fit(swing(noise=[0.01, 0.04]), t=T).summary()
    assert summary["fit"]["noise"] == pytest.approx({"x": 0.01, "v": 0.04}, rel=0.2)
    assert summary["fit"]["misfit"] == pytest.approx({"x": 0.01, "v": 0.04}, rel=0.3)
    assert (summary["fit"]["verdict"], summary["fit"]["rivals"], summary["warnings"]) == (
        "explains",
        [],
        [],
    )


def test_the_misfit_is_that_of_a_simulation():
    x = swing(noise=0.01)
    model = SINDy(Terms({"x": ["v"], "v": ["x"]}), ["x", "v"]).fit(x, t=T)
    fit, errors = model.summary()["fit"], model.simulate(model.comparison_.solution[0], T) - x
    assert [*fit["misfit"].values()] == pytest.approx(np.sqrt(np.square(errors).mean(0)), rel=0.01)
    assert [*fit["noise"].values()] == pytest.approx([0.01, 0.01], rel=0.2)
    assert fit["verdict"] != "explains"
    assert "Terms are probably missing" in model.summary()["warnings"][0]


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (swing(noise=0.01)[:, 0], "a state or a force is probably missing"),
        (2 * np.exp(-T) - np.exp(-2 * T), "far above the noise"),
        ([swing(k, 0.01) for k in (3.8, 4.2)], "runs seem to differ"),
    ],
)
def test_the_likely_cause_is_named(x, cause):
    assert cause in SINDy(Monomials(1)).fit(x, t=T).summary()["warnings"][0]


def test_terms_that_the_data_cannot_tell_apart_are_shown():
    x = 0.2 * np.exp(-0.3 * T) + RNG(0).normal(0, 0.005, len(T))
    summary = SINDy(Terms(["x", "sin(x)"]), ["x"]).fit(x, t=T).summary()
    ((rival,),) = summary["fit"]["rivals"]
    assert ("sin" in rival) != ("sin" in summary["equations"][0])
    assert rival in summary["warnings"][0]


@pytest.mark.parametrize(
    ("terms", "verdict"),
    [(["s/(k+s)"], "explains"), (["1", "s", "s^2"], "approximates"), (["s^2"], "fails")],
)
def test_measured_targets(terms, verdict):
    s = RNG(0).uniform(0, 5, 400)
    rate = 2 * s / (1 + s) + RNG(1).normal(0, 0.02, 400)
    summary = SINDy(Terms(terms), ["s"], targets=["rate"]).fit(s, rate).summary()
    assert summary["fit"]["noise"]["rate"] == pytest.approx(0.02, rel=0.2)
    assert (summary["fit"]["verdict"], bool(summary["warnings"])) == (
        verdict,
        verdict != "explains",
    )


@pytest.mark.parametrize("noise", [0, 0.01])
def test_fields(noise):
    x, t = np.linspace(0, 2 * np.pi, 64, endpoint=False), np.linspace(0, 2, 60)[:, None]
    u = sum(np.exp(-0.1 * k * k * t) * np.sin(k * (x - t) + k * k) / k for k in (1, 2, 3))
    u += RNG(0).normal(0, noise, u.shape)
    right, wrong = (
        PDEFind(Terms(terms)).fit(u, x=x, t=t).summary()
        for terms in (["u_x", "u_xx"], ["u_x", "u"])
    )
    assert right["fit"]["noise"]["u"] == pytest.approx(noise, rel=0.1, abs=1e-8)
    assert (right["fit"]["verdict"], right["warnings"]) == ("explains", [])
    assert "far above the noise" in wrong["warnings"][0]
