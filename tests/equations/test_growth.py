"""Laws that are found with no terms given."""

import signal

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

from koopdict import Monomials, PDEFind, SINDy, Terms
from koopdict.equations.search import search
from koopdict.equations.search.growth import Growth
from koopdict.equations.search.screening import Screening
from koopdict.formulas.syntax import substitute

T = np.linspace(0, 8, 200)


def solve(rates, starts, noise, rtol=1e-11):
    runs = np.array([odeint(rates, start, T, rtol=rtol, atol=rtol / 10) for start in starts])
    return list(runs + np.random.default_rng(0).normal(0, noise, runs.shape))


@pytest.mark.parametrize(
    ("rates", "starts", "noise", "law"),
    [
        (lambda x, _: 2 * x / (0.5 + x) - x, [0.05, 4], 0, "x' = -x + 2 x/(0.5 + x)"),
        (lambda x, _: -0.6 * x * np.log(x / 3), [0.02, 9], 0.001, "x' = 0.66 x - 0.6 x*log(x)"),
        (
            lambda x, _: 0.2 + 3 * np.exp(-2 / x) - x / 2,
            [0.3, 8],
            1e-4,
            "x' = 0.2 - 0.5 x + 3 exp(-2/x)",
        ),
        (
            lambda x, _: 2 * np.exp(-((x - 2) ** 2)) - 0.4 * x,
            [0.4, 7],
            1e-4,
            "x' = -0.4 x + 2 exp(-(-2 + x)^2)",
        ),
        (lambda x, t: 2 * np.sin(3 * t) - x, [0, 3], 0.005, "x' = -x + 2 sin(3*t)"),
        (lambda x, _: 0.3 - 0.6 * x**1.4, [6, 0.1], 0.002, "x' = 0.3 - 0.6 x^1.4"),
        (lambda x, _: 3 / (1 + (x / 2) ** 4) - x, [0, 6], 0, "x' = -x + 3/(1 + (x/2)^4)"),
    ],
)
def test_one_state(rates, starts, noise, law):
    model = SINDy(variables=["x"]).fit(solve(rates, starts, noise), t=T)
    assert model.equations(2) == [law]
    assert model.summary()["unused_parameters"] == []


@pytest.mark.parametrize(
    ("rates", "starts", "law"),
    [
        (lambda x, _: 0.3 - np.sin(x), [-2.6, 1.8], "x' = 0.3 - sin(x)"),
        (lambda x, _: 1.5 - 0.3 * x - np.exp(-x), [0, 0.9], "x' = 1.5 - 0.3 x - exp(-x)"),
    ],
)
def test_a_series_that_fits_a_rough_simulation_exactly_yields_to_the_law(rates, starts, law):
    model = SINDy(variables=["x"]).fit(solve(rates, starts, 0, rtol=1e-6), t=T)
    assert model.equations(2) == [law]


@pytest.mark.parametrize(
    ("rates", "law"),
    [
        (lambda x, _: 0.4 - 2 * x / (0.5 + x + x * x), "x' = 0.4 - 2 x/(0.5 + x + x^2)"),
        (lambda x, t: 3 * np.exp(-0.6 * t) - 0.2 * x, "x' = -0.2 x + 3 exp(-0.6*t)"),
    ],
)
def test_a_composed_term(rates, law):
    model = SINDy(variables=["x"]).fit(solve(rates, [0, 3, 6], 0.002), t=T)
    assert model.equations(2) == [law]


def test_dry_friction_is_a_sign():
    def swing(s, _):
        return [s[1], -4 * s[0] - 0.3 * np.tanh(1e5 * s[1])]

    model = SINDy(variables=["x", "v"]).fit(solve(swing, [[2, 0], [0, -3.5]], 0.003, 1e-9), t=T)
    assert model.equations(2) == ["x' = v", "v' = -4 x - 0.3 sign(v)"]


def test_a_conserved_sum_does_not_lead_to_terms_that_cancel():
    def epidemic(x, _):
        s, e, i, _ = x
        return [-2.8 * s * i, 2.8 * s * i - 4.7 * e, 4.7 * e - 3 * i, 3 * i]

    t, starts = np.linspace(0, 1, 500), [[0.6, 0.3, 0.09, 0.01], [0.4, 0.3, 0.25, 0.05]]
    runs = np.array([odeint(epidemic, start, t) for start in starts])
    runs *= np.random.default_rng(0).normal(1, 0.01, runs.shape)
    found = SINDy(variables=list("seir")).fit(list(runs), t=t).coefficients_
    assert list(map(set, found.values())) == [{"s*i"}, {"s*i", "e"}, {"e", "i"}, {"i"}]


@pytest.mark.slow
def test_a_law_that_is_not_found_draws_a_warning():
    runs = solve(lambda x, _: np.sin(3 * np.sin(2 * x)) + 1.3, [0, -3], 0.002)
    model = SINDy(variables=["x"]).fit([run[run[:, 0] < 3.5] for run in runs], t=T[1])
    assert model.summary()["warnings"]


@pytest.mark.slow
def test_the_measured_pendulum(public_data):
    model = SINDy().fit(pd.read_csv(public_data / "pendulum" / "swing_1.csv"))
    assert model.equations(2) == ["theta' = omega", "omega' = -0.057 omega + 64 sin(theta)"]
    assert "delay between the channels" in " ".join(model.summary()["notes"])


@pytest.mark.slow
def test_a_term_beside_a_measured_rate_does_not_mimic_the_damping(public_data):
    model = SINDy().fit(pd.read_csv(public_data / "pendulum" / "swing_3.csv"))
    assert model.equations(2) == ["theta' = omega", "omega' = -0.054 omega + 64 sin(theta)"]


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
    monkeypatch.setattr(Growth, "best_terms", lambda *_: pytest.fail("it grew"))
    assert SINDy().fit(solve(lambda x, _: x - x * x, [0.1, 2], 0.005), t=T).equations(2) == [
        "x1' = x1 - x1^2"
    ]

    def lorenz_96(x, _):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    many = SINDy().fit(solve(lorenz_96, np.random.default_rng(0).normal(size=(3, 5)), 0.01), t=T)
    assert [len(terms) for terms in many.coefficients_.values()] == [4] * 5
    poor = SINDy(Monomials(2)).fit(solve(lambda x, _: -np.sin(x), [3, -2], 0.005), t=T)
    assert poor.summary()["warnings"]


@pytest.mark.parametrize("refine", [None, False])
def test_ctrl_c_in_the_growth_keeps_the_equations_so_far(monkeypatch, refine):
    def propose(_, estimate, growing, *options):
        return signal.default_int_handler(signal.SIGINT, None) if growing else None

    monkeypatch.setattr(Screening, "propose", propose)
    model = SINDy(variables=["x"], refine=refine)
    with pytest.raises(KeyboardInterrupt):
        model.fit(solve(lambda x, _: -np.sin(x), [3, -2], 0.005), t=T)
    assert model.coefficients_["x"]["x"] == pytest.approx(-0.9, abs=0.15)
    assert "Interrupted" in model.summary()["warnings"][-1]


def test_a_search_that_runs_out_of_fits_says_so(monkeypatch):
    monkeypatch.setattr(search, "_MOST_FITS", 2)
    model = SINDy(variables=["x"]).fit(solve(lambda x, _: -np.sin(x), [3, -2], 0.005), t=T)
    assert "limit of fits" in " ".join(model.summary()["warnings"])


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
