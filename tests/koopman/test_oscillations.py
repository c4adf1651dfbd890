"""Delays, frequencies and growth rates."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from koopdict import EDMD, Coordinates, InputError, KoopdictWarning
from koopdict.systems import sensors

PERIOD = 6.6632869  # of van der Pol's cycle at μ = 1


@pytest.fixture(scope="module")
def channel():
    """Its position, 0.1 apart: clean and with 5% noise."""
    t = 30 + 0.1 * np.arange(2000)
    field = lambda _, u: [u[1], (1 - u[0] ** 2) * u[1] - u[0]]  # noqa: E731
    clean = solve_ivp(field, (0, t[-1]), [2, 0], "DOP853", t, rtol=1e-7).y[:1].T
    return clean, clean + 0.07 * np.random.default_rng(0).normal(size=clean.shape)


def test_one_channel_of_a_cycle_with_delays(channel):
    clean, noisy = channel
    model = EDMD(delays="auto", dt=0.1).fit(noisy[:1500])
    summary, delays = model.summary(), model.summary()["delays"]
    assert model.frequencies_[1] == pytest.approx(2 * np.pi / PERIOD, rel=1e-3)
    assert summary["eigenpairs"][1]["period"] == pytest.approx(PERIOD, rel=1e-3)
    low, high = summary["eigenpairs"][1]["growth_rate_interval"]
    assert -0.01 < low < 0 < high < 0.01
    assert summary["states"] == summary["warnings"] == []
    forecast, functions = model.predict(noisy[1500:], 20), model.transform(noisy[1500:])
    assert forecast.shape == (500, 1)
    for values in forecast, functions:
        np.testing.assert_array_equal(np.isnan(values).all(1), np.arange(500) < delays)
    assert np.std(forecast[delays:-20] - clean[1520 + delays :]) < 0.04
    assert np.isnan(model.predict(noisy[:3])).all()
    module = torch.jit.trace(model.to_torch(), torch.tensor(noisy[:2]))
    parts = module(torch.tensor(noisy[1500:])).numpy()
    np.testing.assert_allclose(parts[:, 1] + 1j * parts[:, 2], functions[:, 1], atol=1e-9)


def test_without_delays_it_is_no_pair_of_metastable_states(channel):
    with pytest.warns(KoopdictWarning, match=r"period near 6\.[678].*delays"):
        summary = EDMD(dt=0.1, max_steps=0).fit(channel[1]).summary()
    assert summary["states"] == []
    assert summary["doubtful"][1]


def test_runs_that_relax_alike_are_no_oscillation():
    kicks = np.random.default_rng(0).normal(0, 0.1, (50, 60))
    kicks[:, 0] = 3
    assert (
        EDMD(Coordinates()).fit(list(lfilter([1], [1, -0.95], kicks))).summary()["warnings"] == []
    )


def test_delayed_coordinates_are_an_autoregression(walk):
    model = EDMD(Coordinates(), delays=2).fit([walk[:2], walk])
    past = np.c_[np.ones(len(walk) - 2), walk[:-2], walk[1:-1], walk[2:]]
    expected = past @ np.linalg.lstsq(past[:-1], walk[3:])[0]
    np.testing.assert_allclose(model.predict(walk)[2:], expected, atol=1e-8)
    np.testing.assert_allclose((model.transform(walk) @ model.modes_)[2:], walk[2:], atol=1e-6)
    assert EDMD(Coordinates(), delays="auto").fit(walk).summary()["delays"] == 0
    with pytest.raises(InputError, match="whole trajectories"):
        model.fit(walk[:-1], walk[1:])


@pytest.mark.parametrize("rate", [0, -0.02])
def test_measurement_noise_does_not_pass_for_damping_but_damping_does(rate):
    right = 0
    for seed in range(8):
        noise = np.random.default_rng(seed).normal(size=(5000, 2)) @ [1, 1j]
        damped = lfilter([1], [1, -np.exp(rate + 0.3j)], noise)
        z = damped if rate else np.exp(0.3j * np.arange(5000)) + 0.1 * noise
        pair = EDMD(Coordinates()).fit(np.c_[z.real, z.imag]).summary()["eigenpairs"][1]
        low, high = pair["growth_rate_interval"]
        right += low < rate < high < rate + 0.015
    assert right >= 7


def test_a_week_of_half_hours_and_the_variance_of_its_modes():
    hours = np.arange(12 * 336) / 2
    daily = np.tanh(2 * np.sin(2 * np.pi * hours / 24) + 0.8) + 2.5
    x = daily * np.where(hours % 168 < 120, 1, 0.8)
    x += np.random.default_rng(0).normal(0, 0.02, len(x))
    summary = EDMD(delays="auto", dt=0.5).fit(x).summary()
    power = np.abs(np.fft.rfft(x - x.mean())) ** 2
    found = [pair for pair in summary["eigenpairs"] if pair["eigenvalue"][1] > 0]
    for pair in found:  # the 23rd harmonic, too, which every other sample takes for the first
        expected = power[round(len(x) / 2 / pair["period"])] / power.sum()
        assert pair["variance_share"] == pytest.approx(expected, rel=0.1, abs=0.004)
    assert min(abs(pair["period"] - 168) for pair in found if not pair["doubtful"]) < 1
    assert summary["warnings"] == []


def test_modes_of_noise_claim_no_variance_and_draw_no_warning():
    x = sensors.ring_down(1, 1, noise=0.05)
    summary = EDMD(Coordinates(), delays=30, dt=0.05).fit(x).summary()
    shares = [p["variance_share"] for p in summary["eigenpairs"] if p["eigenvalue"][1] > 0]
    assert shares[0] > 0.99 and sum(shares) <= 1
    assert summary["warnings"] == []
