"""Forecasts of systems without inputs: the way of stepping, `forecast` and `state_space`."""

import numpy as np
import pytest
from scipy import signal

from koopdict import EDMD, Coordinates, Gaussians
from koopdict.systems.driven import respond


def duffing(runs, seed):
    def field(x, _):
        return np.c_[x[:, 1], -0.5 * x[:, 1] + x[:, 0] - x[:, 0] ** 3]

    starts = np.random.default_rng(seed).uniform(-2, 2, (runs, 2))
    return respond(field, starts, np.zeros((runs, 60, 0)), 0.1)


def test_a_nonlinear_law_is_lifted_again():
    model, test = EDMD(max_steps=0).fit(duffing(100, seed=0)), duffing(30, seed=1)
    assert model.summary()["free_run"]["stepping"] == "lifted again"
    stepped = test[:, 0]
    for _ in range(20):
        stepped = model.predict(stepped)
    np.testing.assert_allclose(model.predict(test[:, 0], steps=20), stepped)
    assert np.std(stepped - test[:, 20]) < 0.25 * test[:, 20].std()
    given = np.vstack([test[0, :1], np.full((20, 2), np.nan)])
    np.testing.assert_allclose(model.forecast(given)[-1], stepped[0])


def test_a_random_system_keeps_its_expectation():
    kicks, x, path = np.random.default_rng(0).normal(0, 0.25, 20_000), 1.0, []
    for kick in kicks:
        path.append(x := x + 0.1 * (x - x**3) + kick)
    model = EDMD(Gaussians(10), max_steps=0).fit(np.array(path))
    assert model.summary()["free_run"]["stepping"] == "linear"
    assert abs(model.predict([1.0], steps=1000).item()) < 0.2  # it has forgotten its well


@pytest.mark.parametrize(("lag", "delays"), [(1, 0), (3, 0), (2, 1)])
def test_a_forecast_fills_each_row_from_a_whole_number_of_lags_before(walk, lag, delays):
    model, history = EDMD(Coordinates(), lag=lag, delays=delays).fit(walk), lag + delays
    found = model.forecast(np.vstack([walk[:history], np.full((7, 2), np.nan)]))
    for row in range(7):
        expected = model.predict(walk[:history], steps=1 + row // lag)[delays + row % lag]
        np.testing.assert_allclose(found[history + row], expected, atol=1e-9)
    assert model.forecast([walk[:5], walk[:9]])[1].tolist() == walk[:9].tolist()


@pytest.mark.parametrize("dictionary", [Coordinates(), Gaussians(9)])
def test_the_state_space_steps_as_predict_does(walk, dictionary):
    model = EDMD(dictionary, lag=2, dt=0.5, max_steps=0).fit(walk)
    system = model.state_space()
    outputs = signal.dlsim(system, np.zeros((4, 0)), x0=model.lift(walk[5:6])[0])[1]
    assert system.dt == 1
    np.testing.assert_allclose(outputs[:2], [walk[5], model.predict(walk[5])[0]], atol=1e-8)
    np.testing.assert_allclose(outputs[3], model.predict(walk[5], steps=3)[0], atol=1e-8)
