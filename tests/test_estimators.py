"""The estimators as citizens of scikit-learn, and of the user's process."""

import logging
import pickle
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from koopdict import EDMD, Coordinates, Gaussians, InputError, Monomials, PDEFind, SINDy, Terms


@pytest.mark.parametrize(
    "model", [EDMD(Gaussians(7), lag=3), SINDy(Terms(["x"]), ["x"]), PDEFind(seed=2)]
)
def test_clone_keeps_the_settings_and_is_not_fitted(model):
    assert repr(clone(model)) == repr(model)
    assert {"solver", "max_steps", "batch_size", "validation_fraction", "seed"} <= set(
        model.get_params()
    )
    with pytest.raises(NotFittedError):
        model.summary()


def test_grid_search_reaches_into_the_dictionary(walk):
    search = GridSearchCV(EDMD(Gaussians(trainable=False)), {"dictionary__n": [2, 12]}, cv=2)
    assert search.fit(walk).best_params_ == {"dictionary__n": 12}
    search = GridSearchCV(SINDy(Monomials()), {"dictionary__degree": [1, 3]}, cv=2)
    assert search.fit(walk, walk**3).best_params_ == {"dictionary__degree": 3}


def test_pipelines(walk):
    last = make_pipeline(StandardScaler(), EDMD(Coordinates())).fit(walk)
    assert last.score(walk) == pytest.approx(1 + 0.81 + 0.25, abs=0.05)
    slow = make_pipeline(StandardScaler(), EDMD(Coordinates(), n_components=2)).fit_transform(walk)
    assert LinearRegression().fit(slow, walk[:, 0]).score(slow, walk[:, 0]) > 0.99


def test_every_container_gives_the_same_model(walk):
    expected = EDMD(Monomials(2)).fit(walk).eigenvalues_
    frame = pd.DataFrame(walk, columns=["a", "b"])
    for data in (torch.tensor(walk, requires_grad=True), frame, [frame], walk.tolist(), walk[None]):
        np.testing.assert_allclose(EDMD(Monomials(2)).fit(data).eigenvalues_, expected)
    model = EDMD(Monomials(2)).fit(frame)
    np.testing.assert_array_equal(model.predict(frame[["b", "a"]]), model.predict(walk))
    assert [len(each) for each in model.transform([walk[:5], walk[:9]])] == [5, 9]
    with pytest.raises(InputError, match="2 columns"):
        model.predict(np.ones((4, 3)))


def test_a_fit_is_repeatable_and_leaves_no_trace(walk, tmp_path, monkeypatch, capfd):
    def state():
        levels = [logging.getLogger(name).level for name in ("", "lightning.pytorch")]
        generators = (
            random.getstate(),
            np.random.get_bit_generator().state,
            torch.get_rng_state().tolist(),
        )
        return pickle.dumps([generators, levels, str(torch.get_default_dtype())]), signal.getsignal(
            signal.SIGINT
        )

    monkeypatch.chdir(tmp_path)
    dictionary = Gaussians(6)
    model = EDMD(dictionary, solver="adam", batch_size=200, max_steps=15, seed=4)
    first = model.fit(walk).summary()
    before = state()
    assert clone(model).fit(walk).summary() == first
    SINDy(Terms(["sin(w*x1)"])).fit(walk, np.sin(walk))
    assert state() == before
    assert clone(model).set_params(seed=5).fit(walk).summary() != first
    assert not list(dictionary.parameters())
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(walk), model.predict(walk)
    )


def test_a_module_of_ones_own_is_trained(stationary_ou):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))
    model = EDMD(net).fit(*stationary_ou())
    np.testing.assert_allclose(model.eigenvalues_, np.exp([0, -0.5, -1]), atol=0.05)
    assert net[0].weight.dtype == torch.float32


def test_importing_and_loading_do_not_wait_for_lightning():
    code = """
import sys, koopdict.cli
assert "torch" not in sys.modules
koopdict.load(sys.argv[1]).predict([[0.0, 0.0]])
assert "lightning" not in sys.modules
"""
    model = Path(__file__).parent / "storage" / "version_1" / "edmd.pt"
    assert subprocess.run([sys.executable, "-c", code, model]).returncode == 0
