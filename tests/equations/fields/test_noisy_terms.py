"""Noise in a field's terms neither biases their coefficients nor passes for fronts."""

import numpy as np
import pytest

from koopdict import PDEFind, Terms
from koopdict.equations.fields.flaws import unresolved
from koopdict.equations.regression import attenuation

T, X = np.arange(200.0), np.arange(64.0)


def density_and_flux(rng):
    """Waves of many speeds, which obey only rho_t = −q_x."""
    w, k, phases = rng.uniform([0.15, 0.05, 0], [0.35, 0.12, 7], (12, 3)).T
    waves = np.cos(w * T[:, None, None] + k * X[:, None] + phases) / 6**0.5
    return waves.sum(-1), waves @ (-w / k)


@pytest.mark.parametrize("overstated", [1, 2])
def test_the_correction_undoes_attenuation(overstated):
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(50_000, 2)) @ [[1, 0.5], [0, 1]]
    mixing = np.array([[0.8, 0, 0.3], [0, 0.4, 0], [0, 0, 0.5]])
    noise, draw = rng.normal(size=(2, 50_000, 3)) @ mixing
    measured = np.c_[terms, terms @ [2, -1]] + noise
    assert np.linalg.lstsq(measured[:, :2], measured[:, 2])[0][0] < 1.5
    assert attenuation.may_matter(measured[:, :2], measured[:, 2])
    assert attenuation.corrected(measured, overstated * draw) == pytest.approx([2, -1], rel=0.04)
    assert not attenuation.may_matter(terms, terms @ [2, -1] + 1e-3 * noise[:, 2])


def test_a_flux_that_is_as_noisy_as_it_is_large():
    rng = np.random.default_rng(0)
    rho, q = density_and_flux(rng)
    fields = {"rho": rng.normal(rho, 0.5), "q": rng.normal(q, q.std())}
    model = PDEFind(Terms(["q_x"]), inputs=["q"]).fit(fields, x=X, t=T)
    assert model.coefficients_["rho"] == pytest.approx({"q_x": -1}, rel=0.06)
    assert model.summary()["fit"]["verdict"] == "explains"


def by_differences(level):
    t, x = np.linspace(0, 2, 60)[:, None], np.linspace(0, 2 * np.pi, 96, endpoint=False)
    u = sum(np.exp(-0.1 * k * k * t) * np.sin(k * (x - t)) for k in (1, 3))
    u = np.random.default_rng(0).normal(u, level * u.std())
    return PDEFind(Terms(["u_x", "u_xx"]), derivative="differences").fit(u, x=x, t=t.ravel())


def test_differences_of_a_noisy_field():
    assert by_differences(0.003).coefficients_["u"] == pytest.approx(
        {"u_x": -1, "u_xx": 0.1}, rel=0.04
    )


def test_noise_in_the_rates_excuses_no_misfit():
    model = by_differences(0.02)
    is_right = model.coefficients_["u"] == pytest.approx({"u_x": -1, "u_xx": 0.1}, rel=0.05)
    assert is_right or model.summary()["fit"]["verdict"] != "explains"


def test_heavy_tails_are_no_fronts():
    rng = np.random.default_rng(0)
    rho = density_and_flux(rng)[0]
    spikes = 15 * (rng.random(rho.shape) < 0.002)
    assert not unresolved(rng.normal(rho + 0.1 * spikes, 0.1)[..., None], [T, X]).any()


def test_noise_that_grows_with_a_pulse_is_no_front():
    x = np.arange(600.0)
    pulse = np.exp(-(((x - 250 - T[:40, None]) / 30) ** 2))
    u = np.random.default_rng(0).normal(pulse, 0.001 + 0.05 * pulse)
    assert unresolved(u[..., None], [T[:40], x])[pulse > 0.5].mean() < 0.001


@pytest.mark.parametrize("speed", [0, 0.2])
def test_a_front_stands_out_from_the_noise(speed):
    distance = X - 10.5 - speed * T[:, None]
    u = np.random.default_rng(0).normal(distance > 0, 0.01)
    marks = unresolved(u[..., None], [T, X])
    assert marks[np.abs(distance) < 0.6].all()
    assert not marks[np.abs(distance) > 6].any()
