from dataclasses import replace

import numpy as np
import pytest
from omegaconf import OmegaConf

from koopdict import InputError, PDEFind, Terms
from koopdict.cli import CONFIGS
from koopdict.data.fields import read_fields
from koopdict.systems import heat
from koopdict.systems.answers import compare

X, T = np.linspace(0, 2 * np.pi, 64, endpoint=False), np.linspace(0, 2, 60)


def drifting_waves(x=X, t=T):
    """Solves u_t = −u_x + 0.1 u_xx."""
    t = t[:, None]
    return sum(np.exp(-0.1 * k * k * t) * np.sin(k * (x - t) + k * k) / k for k in (1, 2, 3, 4))


def test_heat():
    fields = heat.heat()
    terms = OmegaConf.to_object(
        OmegaConf.load(CONFIGS / "experiment" / "heat.yaml").dictionary.terms
    )
    model = PDEFind(Terms(terms)).fit_record(fields)
    fit = compare(model.summary(), heat.COEFFICIENTS, heat.PARAMETERS)
    assert max(fit.coefficient_error, fit.parameter_error) < 1e-3
    u = fields.runs[0][..., 0]
    np.testing.assert_allclose(model.simulate(u[0], fields.times[0]), u, atol=1e-4)


@pytest.mark.parametrize(("noise", "error"), [(0, 0.005), (0.01, 0.02), (0.1, 0.1)])
@pytest.mark.parametrize(
    ("name", "truth"),
    [("burgers", {"u*u_x": -1, "u_xx": 0.1}), ("kdv", {"u*u_x": -6, "u_xxx": -1})],
)
def test_public_fields(public_data, name, truth, noise, error):
    fields, rng = read_fields(public_data / "pde" / f"{name}.mat"), np.random.default_rng(0)
    noisy = [u + noise * u.std() * rng.normal(size=u.shape) for u in fields.runs]
    summary = PDEFind().fit_record(replace(fields, runs=noisy)).summary()
    assert compare(summary, {"u": truth}, {}).coefficient_error < error


def test_a_periodic_field_is_predicted_and_simulated():
    u = drifting_waves()
    model = PDEFind().fit([u, drifting_waves(t=T[:40] + 1)], x=X, t=[T, T[:40] + 1])
    assert model.coefficients_ == {"u": pytest.approx({"u_x": -1, "u_xx": 0.1}, rel=1e-4)}
    rate = (drifting_waves(t=T + 1e-6) - drifting_waves(t=T - 1e-6)) / 2e-6
    np.testing.assert_allclose(model.predict(u), rate, atol=5e-3)
    np.testing.assert_allclose(model.simulate(u[0], T), u, atol=1e-4)
    assert model.score(u, t=T) > 0.999999


@pytest.mark.parametrize("noise", [0, 0.02])
def test_two_space_dimensions(noise):
    y = np.linspace(0, 5, 40)
    t, xs, ys = np.meshgrid(T, X, y, indexing="ij")
    waves = [(1, 2), (2, -1), (3, 1), (1, 0), (0, 3), (2, 2)]
    u = sum(
        np.exp(-(0.1 * a * a + 0.2 * b * b) * t) * np.sin(a * xs + b * (ys - 0.5 * t) + a)
        for a, b in waves
    )
    u += noise * u.std() * np.random.default_rng(0).normal(size=u.shape)
    found = PDEFind().fit(u, x=X, y=y, t=T).coefficients_
    assert found == {"u": pytest.approx({"u_y": -0.5, "u_xx": 0.1, "u_yy": 0.2}, rel=0.02)}


def test_two_fields_and_a_source_in_space():
    t = T[:, None]
    right, left = np.exp(np.sin(X - t)), np.cos(2 * (X + t))
    fields = {"u": right + left, "v": left - right + np.cos(1.5 * X) / 1.5}
    terms = Terms(["u", "v", "u_x", "v_x", "u*v", "u_xx", "sin(k*x)"])
    model = PDEFind(terms).fit(fields, x=X, t=T)
    assert model.equations(3) == ["u_t = v_x + sin(1.5*x)", "v_t = u_x"]


def test_swapped_axes_and_unknown_derivatives_are_named():
    with pytest.raises(InputError, match="first axis"):
        PDEFind().fit(drifting_waves().T, x=X, t=T)
    with pytest.raises(InputError, match="u_y is not among the variables"):
        PDEFind(Terms(["u_x", "u*u_y"])).fit(drifting_waves(), x=X, t=T)


def noisy(u):
    return u + 0.01 * u.std() * np.random.default_rng(0).normal(size=u.shape)


def test_a_damped_wave():
    def wave(t):
        return sum(
            np.exp(-0.2 * t) * np.cos(np.sqrt(k * k - 0.04) * t) * np.sin(k * X + k)
            for k in (1, 2, 4)
        )

    t = np.linspace(0, 4, 100)
    model = PDEFind(order=2).fit(noisy(wave(t[:, None])), x=X, t=t)
    assert model.coefficients_ == {"u": pytest.approx({"u_xx": 1, "u_t": -0.4}, rel=0.03)}
    assert model.equations()[0].startswith("u_tt = ")
    found = model.simulate({"u": wave(0), "u_t": -0.2 * wave(0)}, t[:20])
    np.testing.assert_allclose(found["u"], wave(t[:20, None]), atol=0.02)


def test_an_input_that_is_constant_in_time():
    rate = 1 + 0.5 * np.sin(X)
    u = (2 + np.cos(3 * X)) * np.exp(-rate * T[:, None])
    model = PDEFind(inputs=["K"]).fit({"u": noisy(u), "K": rate}, x=X, t=T)
    assert model.coefficients_ == {"u": pytest.approx({"K*u": -1}, rel=0.01)}
    np.testing.assert_allclose(model.predict({"u": u, "K": rate}), -rate * u, rtol=0.01)
    np.testing.assert_allclose(model.simulate(u[0], T, True, inputs=rate), u, rtol=0.02)


@pytest.mark.parametrize("measure", [np.array, noisy])
def test_obstacles_and_dropouts(measure):
    u = measure(drifting_waves())
    u[:, 28:34] = u[np.random.default_rng(1).random(u.shape) < 0.01] = np.nan
    summary = PDEFind(Terms(["u", "u_x", "u_xx", "u*u_x"])).fit(u, x=X, t=T).summary()
    assert summary["coefficients"] == {"u": pytest.approx({"u_x": -1, "u_xx": 0.1}, rel=0.02)}
    assert "touch a gap" in " ".join(summary["notes"])


def test_a_step_in_the_first_snapshot():
    x, t, k = np.linspace(0, 1, 60), np.linspace(0, 0.6, 80), np.pi * np.arange(1, 400, 2)
    u = np.einsum("k,kx,kt->tx", 4 / k, np.sin(np.outer(k, x)), np.exp(-0.2 * np.outer(k**2, t)))
    assert PDEFind().fit(noisy(u), x=x, t=t).coefficients_ == {
        "u": pytest.approx({"u_xx": 0.2}, rel=0.03)
    }
