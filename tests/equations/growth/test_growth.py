"""Laws that are found with no terms given."""

import numpy as np
import pytest
from scipy.integrate import odeint

from koopdict import Monomials, PDEFind, SINDy, Terms
from koopdict.equations import discovery
from koopdict.formulas.syntax import substitute

T = np.linspace(0, 8, 200)


def solve(rates, starts, noise):
    runs = np.array([odeint(rates, start, T, rtol=1e-11, atol=1e-12) for start in starts])
    return list(runs + np.random.default_rng(0).normal(0, noise, runs.shape))


@pytest.mark.parametrize(
    ("rates", "starts", "noise", "law"),
    [
        (lambda x, _: 2 * x / (0.5 + x) - x, [0.05, 4], 0, "x' = -x + 2 x/(0.5 + x)"),
        (lambda x, _: -0.6 * x * np.log(x / 3), [0.02, 9], 0.001, "x' = 0.66 x - 0.6 x*log(x)"),
        (lambda x, t: 2 * np.sin(3 * t) - x, [0, 3], 0.005, "x' = -x + 2 sin(3*t)"),
    ],
)
def test_one_state(rates, starts, noise, law):
    model = SINDy(variables=["x"]).fit(solve(rates, starts, noise), t=T)
    assert model.equations(2) == [law]
    assert model.summary()["unused_parameters"] == []


def test_a_pendulums_terms_can_be_given_back():
    x = [
        run[:, 0]
        for run in solve(lambda s, _: [s[1], -0.3 * s[1] - 9 * np.sin(s[0])], [[2.8, 0]], 0.003)
    ]
    model = SINDy(variables=["x"], order=2).fit(x, t=T)
    assert model.equations(2) == ["x'' = -0.3 x_t - 9 sin(x)"]
    again = SINDy(Terms(model.summary()["terms"]), ["x"], order=2).fit(x, t=T)
    assert again.equations(3) == model.equations(3)


def test_neither_polynomial_data_nor_a_given_dictionary_grow(monkeypatch):
    monkeypatch.setattr(discovery, "Growth", lambda *_: pytest.fail("it grew"))
    assert SINDy().fit(solve(lambda x, _: x - x * x, [0.1, 2], 0.005), t=T).equations(2) == [
        "x1' = x1 - x1^2"
    ]
    poor = SINDy(Monomials(2)).fit(solve(lambda x, _: -np.sin(x), [3, -2], 0.005), t=T)
    assert poor.summary()["warnings"]


def test_a_coefficient_that_varies_in_space():
    x, k = np.linspace(0, 2 * np.pi, 48, endpoint=False), np.arange(25)
    u = odeint(
        lambda u, _: (0.1 + 0.04 * np.cos(2 * x)) * np.fft.irfft(-k * k * np.fft.rfft(u)),
        np.exp(np.sin(x)),
        T[:50],
        rtol=1e-10,
        atol=1e-12,
    )
    assert PDEFind().fit(u, x=x, t=T[:50]).equations(3) == ["u_t = 0.1 u_xx + 0.04 cos(2*x)*u_xx"]


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("x+a", "x-2"),
        ("exp(b*y - a)", "exp(3*y + 2)"),
        ("exp(-a*t)", "exp(2*t)"),
        ("x-a^2", "x-(-2)^2"),
        ("x^a", "x^(-2)"),
        ("1e-3*a", "1e-3*(-2)"),
    ],
)
def test_negative_parameters_are_written_as_a_person_would(text, written):
    assert substitute(text, {"a": "-2", "b": "3"}) == written
