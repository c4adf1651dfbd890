"""What measured paths do: heavy tails, jumps, short tracks, slow sensors and weak pulls."""

import numpy as np
import pytest
from scipy.signal import lfilter

import koopdict
from koopdict import Law, Monomials, SINDy
from koopdict.equations.likelihood.sensors import draw_readings
from koopdict.equations.measurements.measurements import Measurements


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def relaxing(kicks, rate):
    return lfilter([1], [1, -np.exp(-rate)], kicks)


def fitted(x, terms=None, t=1.0, **settings):
    return SINDy(terms or Monomials(1), ["x"], **settings).fit(x, t=t)


def variance(model, *state):
    return model.diffusion([state])[0, -1, -1]


def notes(model):
    return " ".join(model.summary()["notes"])


def walks(rng, sizes, n_rows):
    """Give tracks of x″ = −x′ + √2 · size · dW that lie far apart, read at steps of 0.5."""
    kicks = rng.normal(0, np.sqrt(1 - np.exp(-0.04)), (len(sizes), 300 + 25 * n_rows))
    x = 0.02 * relaxing(kicks * sizes[:, None], 0.02)[:, 300:].cumsum(1)[:, ::25]
    return list(x + rng.normal(0, 0.1, x.shape) + rng.uniform(0, 300, (len(x), 1)))


def test_heavy_tails_leave_the_drift(rng):
    x = 20 + relaxing(rng.standard_t(2.5, 3000), 0.05)
    slope = np.polyfit(x[:-1], np.diff(x), 1)[0]
    assert fitted(x).coefficients_["x"]["x"] == pytest.approx(slope, rel=0.2)


def test_frequent_jumps_keep_their_variance(rng):
    kicks = rng.normal(0, 0.1, 3000) + (rng.random(3000) < 0.02) * rng.normal(0, 2, 3000)
    x = relaxing(kicks, 0.03)
    model = fitted(x, Law("x' = -k*x + s*dW"))
    assert variance(model, 0) == pytest.approx(kicks.var(), rel=0.15)
    assert "part of the random force" in notes(model)
    assert model.score(x, t=1.0) == pytest.approx(model.summary()["score"], abs=0.003)


def test_tracks_in_one_column_are_still_parted(rng):
    tracks = rng.normal(size=(40, 50)).cumsum(1) + rng.permutation(40)[:, None] * 100
    assert variance(fitted(tracks.ravel()), 0) == pytest.approx(1, rel=0.15)


def test_short_tracks_far_apart(rng):
    model = fitted(walks(rng, np.ones(150), 8), t=0.5, order=2, stochastic=True)
    ends = model.simulate([150.0, 1.0], [0, 1])
    assert -np.log(ends[-1, 1]) == pytest.approx(1, rel=0.25)
    assert variance(model, 150, 0) == pytest.approx(2, rel=0.25)


def test_unlike_tracks_are_no_force_that_grows_with_speed(rng):
    model = fitted(walks(rng, np.exp(rng.normal(0, 0.5, 80)), 16), t=0.5, order=2)
    assert set(model.summary()["diffusion"]["coefficients"]["x"]) == {"1"}


@pytest.mark.parametrize("terms", [Monomials(2), Law("x' = -k*x + sqrt(a + b*x)*dW")])
def test_a_variance_is_not_negative_where_there_is_no_force(terms):
    t = np.linspace(0, 5, 60)
    for seed in range(1 if isinstance(terms, Law) else 4):
        x = 3 * np.exp(-0.7 * t) + np.random.default_rng(seed).normal(0, 0.02, 60)
        model = fitted(x, terms, t, stochastic=True, sparse=False)
        assert variance(model, 1) > 0
        assert model.predict([[1.0]]).item() == pytest.approx(-0.7, rel=0.1)


def test_a_short_noisy_index_is_not_at_rest(rng):
    x = relaxing(rng.normal(0, 0.52, 600), 0.2) + rng.normal(0, 0.7, 600)
    assert variance(fitted(x), 0) == pytest.approx(0.33, rel=0.5)


def test_a_drifting_sensor_is_no_force(rng):
    t = np.linspace(0, 8, 900)
    error = relaxing(rng.normal(0, 0.015, 900), 0.1) + rng.normal(0, 0.03, 900)
    assert "dW" not in fitted(5 * np.exp(-0.5 * t) + error, t=t).equations()[0]


def test_a_sensors_memory_is_noise(rng, tmp_path):
    x = lfilter([0.65], [1, -0.35], relaxing(rng.normal(size=6000), 0.02))
    x[rng.random(6000) < 0.05] = np.nan
    fitted(x).save(tmp_path / "model.pt")
    model = koopdict.load(tmp_path / "model.pt")
    assert "of the last one" in notes(model) and not model.summary()["warnings"]
    steps = np.diff(model.sample([0], np.arange(200.0), n=20)[..., 0])
    assert steps.var() == pytest.approx(1, rel=0.15)
    assert model.score(x, t=1.0) == pytest.approx(model.summary()["score"], abs=1e-4)


def test_drawn_readings_are_those_of_a_slow_camera(rng):
    n = 40_000
    fine = rng.normal(0, 20**-0.5, (n, 20)).cumsum().reshape(n, 20)
    filmed = lfilter([0.7], [1, -0.3], fine.mean(1))
    data = Measurements.of(SINDy().record(filmed, t=np.arange(n)), [0], [])
    blur = np.full(n, -(0.7**2) / 6)  # of an exposure that lasts the whole step
    drawn = draw_readings(data, fine[:, -1], blur, 0.3, rng)
    for lag in 1, 2, 4:
        of_drawn, of_filmed = (np.var(x[lag:] - x[:-lag]) for x in (drawn, filmed))
        assert of_drawn == pytest.approx(of_filmed, rel=0.03)


@pytest.mark.parametrize("gain", [5, 17])
def test_a_weak_pull_is_kept_if_a_free_walk_would_not_gain_so_much(rng, gain):
    """The rate is set so that least squares gain this much. The criterion alone would need 20."""
    kicks = rng.normal(size=5000)

    def gain_of(x):
        steps = np.diff(x)
        left = np.polyfit(x[:-1], steps, 1, full=True)[1].item()
        return len(steps) * np.log(steps @ steps / left)

    paths = (50 + relaxing(kicks, rate) for rate in np.linspace(0, 0.02, 100))
    x = min(paths, key=lambda x: abs(gain_of(x) - gain))
    assert ("x" in fitted(x).coefficients_["x"]) == (gain > 13)
