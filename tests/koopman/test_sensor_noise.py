"""The choice of the lag, the removal of sensor noise, and the warnings where it stays."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from koopdict import EDMD, Coordinates, InputError, KoopdictWarning, load
from koopdict.systems import diffusions, sensors
from koopdict.systems.sensors import counted_timescales


def noisy_switch(seed, noise=1.0, samples=20_000):
    rng = np.random.default_rng(seed)
    labels = sensors.switch(rng, samples, 100)
    return 2.0 * labels + noise * rng.normal(size=samples), counted_timescales(labels, 1)[0]


def remark(model, beginning):
    (found,) = [each for each in model.summary()["warnings"] if each.startswith(beginning)]
    return float(re.search(r"about (\S+) without", found)[1])


@pytest.mark.parametrize(
    "settings",
    [
        {"lag": "auto", "max_steps": 0},
        {"lag": "auto", "dictionary": Coordinates(), "reversible": True},
        {"lag": "auto", "delays": "auto"},
        {"delays": "auto"},
    ],
)
def test_two_states_behind_noise(settings):
    x, expected = noisy_switch(0)
    model = EDMD(dt=0.5, **settings).fit(x)
    summary = model.summary()
    assert model.timescales_[0] == pytest.approx(0.5 * expected, rel=0.15)
    assert model.timescales_[0] == pytest.approx(-0.5 * model.lag_ / np.log(model.eigenvalues_[1]))
    low, high = summary["eigenpairs"][1]["timescale_interval"]
    assert 25 < low < 50 < high < 100
    assert summary["warnings"] == []


def test_at_the_shortest_lag_it_is_the_ratio_of_two_covariances():
    x = lfilter([1], [1, -0.3], np.random.default_rng(0).normal(size=20_000))
    model = EDMD(Coordinates(), lag="auto").fit(x)
    near, far = np.cov([x[:-2], x[1:-1], x[2:]])[0, 1:]
    assert model.lag_ == 1
    assert model.eigenvalues_[1] == pytest.approx(far / near)


def test_the_lag_outgrows_a_beads_own_motion():
    x = sensors.force_trace(0, 100_000, timescale=1000, relaxation=5)
    model = EDMD(Coordinates(), lag="auto").fit(x)
    assert model.timescales_[0] == pytest.approx(1000, rel=0.3)
    assert model.summary()["warnings"] == []
    assert model.summary()["implied_timescales"]["timescales"][0][0] < 20


def test_a_noise_free_model_forecasts_the_expectation_and_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    x = lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], rng.normal(size=50_000))
    x += rng.normal(size=len(x))
    EDMD(Coordinates(), lag="auto").fit(x).save(tmp_path / "model.pt")
    model = load(tmp_path / "model.pt")
    slope = np.ptp(model.predict(np.array([0.0, 1.0]), steps=3))
    assert slope == pytest.approx(0.5 * 0.98 ** (3 * model.lag_), rel=0.1)
    assert model.chapman_kolmogorov(x)["passed"].all()
    np.testing.assert_allclose(model.implied_timescales(x, [20, 40])["timescales"][:, 0], 50, 0.25)


@pytest.mark.parametrize(("channels", "delays"), [(1, "auto"), (2, "auto"), (2, 0)])
def test_a_ring_down_behind_noise(channels, delays):
    errors = []
    for seed in [*range(8), 111]:  # in the last, a filter of pure noise seems to grow
        x = sensors.ring_down(seed, channels, noise=0.2)
        summary = EDMD(lag="auto", delays=delays, dt=0.05).fit(x).summary()
        assert summary["eigenpairs"][1]["frequency"] == pytest.approx(2, rel=0.01)
        assert summary["warnings"] == []
        errors.append(summary["eigenpairs"][1]["growth_rate"] / -0.1 - 1)
    assert np.sqrt(np.mean(np.square(errors))) < (0.05 if delays else 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_two_close_modes_of_a_ring_down(seed):
    t, rates = np.arange(1500), np.array([-1 / 200 + 0.3j, -1 / 120 + 0.34j])
    x = np.exp(np.outer(t, rates)).real.sum(1) + np.random.default_rng(seed).normal(0, 0.01, len(t))
    model = EDMD(lag="auto", delays="auto").fit(x)
    np.testing.assert_allclose(model.timescales_[:4:2], [200, 120], rtol=0.1)
    np.testing.assert_allclose(model.frequencies_[1:5:2], [0.3, 0.34], rtol=0.01)


@pytest.mark.parametrize("lag", [1, "auto"])
def test_a_plain_decay_is_no_oscillation_and_no_visit(lag):
    for seed in range(4):
        x = np.exp(-np.arange(400) / 50) + np.random.default_rng(seed).normal(0, 0.02, 400)
        model = EDMD(lag=lag, delays="auto").fit(x)
        assert model.timescales_[0] == pytest.approx(50, rel=0.15)
        assert model.frequencies_[1] == 0
        assert model.summary()["warnings"] == []


def test_flicker_noise_has_no_plateau():
    rng, frequencies = np.random.default_rng(0), np.arange(1, 2**16)
    x = np.fft.irfft(rng.normal(size=(len(frequencies), 2)) @ [1, 1j] / np.sqrt(frequencies))
    with pytest.warns(KoopdictWarning, match="do not level off"):
        summary = EDMD(Coordinates(), lag="auto").fit(x[:20_000]).summary()
    assert summary["eigenpairs"][1]["timescale_interval"][1] is None


def test_without_other_lags_or_any_process_the_lag_stays_one(stationary_ou):
    x, y = stationary_ou()
    for data in (x, y), (x,):
        model, plain = (EDMD(Coordinates(), lag=lag).fit(*data) for lag in ("auto", 1))
        assert model.lag_ == 1
        assert "any sensor noise stays" in model.summary()["warnings"][-1]
        np.testing.assert_array_equal(model.eigenvalues_, plain.eigenvalues_)
    with pytest.raises(InputError, match="or 'auto'"):
        EDMD(lag="best").fit(x)


@pytest.mark.parametrize(("lag", "as_pairs"), [(1, False), (100, False), (30, True)])
def test_a_given_lag_keeps_the_papers_eigenvalue_and_tells_its_bias(lag, as_pairs):
    x, expected = noisy_switch(1)
    model = EDMD(Coordinates(), lag=1 if as_pairs else lag, dt=lag if as_pairs else 1)
    model.fit(*((x[:-lag], x[lag:]) if as_pairs else (x,)))
    assert model.eigenvalues_[1] == pytest.approx(np.polyfit(x[:-lag], x[lag:], 1)[0])
    assert remark(model, "Sensor noise") == pytest.approx(expected, rel=0.25)
    assert model.summary()["eigenpairs"][1]["timescale_interval"][1] > expected


def test_the_bias_of_a_damping_is_told_for_a_trajectory_and_for_separate_pairs():
    model = EDMD(Coordinates(), lag=10, dt=0.05).fit(sensors.ring_down(0, 2, noise=0.2))
    assert remark(model, "Sensor noise") == pytest.approx(-0.1, abs=0.02)
    rng = np.random.default_rng(0)
    z = np.exp((-0.1 + 2j) * (rng.uniform(0, 30, (5000, 1)) + np.array([0, 0.2])))
    x, y = (np.c_[each.real, each.imag] + rng.normal(0, 0.05, (5000, 2)) for each in z.T)
    model = EDMD(Coordinates(), dt=0.2).fit(x, y)
    assert remark(model, "If the scatter") == pytest.approx(-0.1, abs=0.03)


@pytest.mark.parametrize("eigenvalue", [0.98, 0.97 * np.exp(0.3j)])
def test_a_random_force_is_not_taken_for_a_sensor(eigenvalue):
    rng = np.random.default_rng(0)
    z = lfilter([1], [1, -eigenvalue], rng.normal(size=(100_000, 2)) @ [1, 1j])
    x, rows = np.c_[z.real, z.imag], rng.integers(len(z) - 1, size=4000)
    for data in (x,), (x[rows], x[rows + 1]):
        assert EDMD(Coordinates()).fit(*data).summary()["warnings"] == []


@pytest.mark.parametrize("dictionary", [None, Coordinates()])
def test_nor_is_it_in_the_papers_pairs_from_uniform_starts(dictionary):
    model = EDMD(dictionary).fit_record(diffusions.ornstein_uhlenbeck())
    assert model.summary()["warnings"] == []


def test_the_spectrum_experiment_on_a_file_with_blank_cells(command):
    x = sensors.ring_down(0, 1, noise=0.2)[:, 0]
    x[[200, 201, 430]] = np.nan
    pd.DataFrame({"t": 0.05 * np.arange(600), "x": x}).to_csv("ring.csv", index=False)
    result = command("experiment=spectrum", "data.path=ring.csv", "logger=none")
    assert result["eigenpairs"][1]["growth_rate"] == pytest.approx(-0.1, rel=0.1)
    assert result["warnings"] == []
    assert Path("run/figures/implied_timescales.png").exists()
    command("experiment=spectrum", "data.path=ring.csv", "apply=run/model.pt", folder="applied")
    forecasts = pd.read_csv("applied/predictions.csv")["x_next"]
    assert np.isnan(forecasts[430]) and np.isfinite(forecasts[429])
