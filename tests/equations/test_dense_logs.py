"""The same signal, logged more often, gives the same answer."""

import numpy as np
import pandas as pd
import pytest

from koopdict import PDEFind, SINDy, Terms
from koopdict.equations.likelihood.noise import correlation_length

DIFFUSIVITY = 0.03  # m² a day
DEPTHS = np.array([0.05, 0.1, 0.2, 0.5, 1.0])


def soil(t, periods, amplitudes, z=DEPTHS):
    """Exact waves that sink into the ground, read to 0.1 degree by sensors with offsets."""
    rng = np.random.default_rng(0)
    w = 2 * np.pi / np.array(periods)
    waves = np.exp(1j * (w * t[:, None] + rng.uniform(0, 7, len(w)))) * amplitudes
    u = (waves @ np.exp(-(1 + 1j) * np.sqrt(w / 2 / DIFFUSIVITY)[:, None] * z)).real
    return np.round(10 + u + rng.normal(0, 0.3, len(z)) + rng.normal(0, 0.02, u.shape), 1)


def daily_soil(days, z=DEPTHS):
    t = np.arange(0, days, 1 / 24)
    return t, soil(t, [365, 11, 4.3, 1], [12, 2, 2, 6], z)


@pytest.mark.parametrize("density", [1, 4, 16])
def test_a_yearly_wave_in_the_soil(density):
    t = np.linspace(0, 730, 100 * density)
    model = PDEFind(Terms(["u_xx"])).fit(soil(t, [365], [12]), x=DEPTHS, t=t)
    assert model.coefficients_["u"] == pytest.approx({"u_xx": DIFFUSIVITY}, rel=0.03)
    assert model.summary()["fit"]["verdict"] == "explains"
    assert model.summary()["r_squared"]["u"] > 0.99
    assert any("offset" in note for note in model.summary()["notes"])


@pytest.mark.parametrize("density", [1, 4, 16])
def test_an_oscillator_whose_sensors_are_offset(density):
    t = np.linspace(0, 30, 100 * density)
    noise = np.random.default_rng(0).normal(0, 0.05, (2, len(t)))
    table = pd.DataFrame({"x": np.sin(t) + 0.3 + noise[0], "y": np.cos(t) - 0.3 + noise[1]})
    found = SINDy(Terms(["x", "y"])).fit(table, t=t).coefficients_
    assert found["x"] == pytest.approx({"y": 1}, rel=0.1)
    assert found["y"] == pytest.approx({"x": -1}, rel=0.1)


def test_a_correlation_is_no_longer_than_its_axis():
    offsets = np.tile(np.random.default_rng(0).normal(5, 1, 7), (300, 1))
    assert 250 < correlation_length(offsets, 0) <= 300 + 1e-9
    assert 5 < correlation_length(offsets, 1) <= 7


def test_a_daily_wave_that_dies_out_between_three_sensors():
    t, u = daily_soil(10, DEPTHS[1:4])
    model = PDEFind(Terms(["u_xx"])).fit(u, x=DEPTHS[1:4], t=t)
    assert model.coefficients_["u"] == pytest.approx({"u_xx": DIFFUSIVITY}, rel=0.03)


def test_outages_and_a_dead_sensor():
    z = np.r_[0.02, DEPTHS]
    t, u = daily_soil(30, z)
    u[:, 0] = np.nan
    u[100:150, 1] = np.nan
    u[500:560, 3] = np.nan
    is_logged = (t < 12) | (t > 14.3)
    model = PDEFind().fit(u[is_logged], x=z, t=t[is_logged])
    assert model.coefficients_["u"] == pytest.approx({"u_xx": DIFFUSIVITY}, rel=0.03)
    assert model.summary()["fit"]["verdict"] == "explains"


def test_a_steady_source_is_not_taken_for_offsets():
    t, x = np.linspace(0, 40, 200)[:, None], np.arange(8.0)
    u = np.exp(-0.3 * x) * np.cos(0.36 * t - 0.3 * x) + 0.05 * x * (7 - x)
    u += np.random.default_rng(0).normal(0, 0.005, u.shape)
    model = PDEFind(Terms(["1", "u_xx"])).fit(u, x=x, t=t.ravel())
    assert model.coefficients_["u"] == pytest.approx({"1": 0.2, "u_xx": 2}, rel=0.03)
