"""The public modules and DataModules, in a user's own Trainer."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn.exceptions import NotFittedError

from koopdict import EDMD, Coordinates, Gaussians, InputError, Law, Monomials, PDEFind, Terms
from koopdict.lightning import (
    ContactMapDataModule,
    EquationModule,
    KoopmanModule,
    SDEDataModule,
    TrajectoryDataModule,
)
from koopdict.systems.diffusions import ornstein_uhlenbeck
from koopdict.systems.driven import forced_van_der_pol

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def fit(module, data, ckpt_path=None, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(**(quiet | {"accelerator": "cpu", "max_epochs": 300} | options))
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


def test_the_module_gives_the_estimators_own_result_and_logs_it(tmp_path):
    module, logger = KoopmanModule(Gaussians(6), solver="adam"), CSVLogger(tmp_path)
    with pytest.raises(NotFittedError):
        module.estimator()
    trainer = fit(module, SDEDataModule("ou", seed=1, samples=900), max_steps=25, logger=logger)
    expected = EDMD(Gaussians(6), solver="adam", max_steps=25)
    expected.fit_record(ornstein_uhlenbeck(900, seed=1))
    assert trainer.global_step == 25
    assert module.estimator().summary() == expected.summary() == module.estimator().summary()
    logged = pd.read_csv(Path(logger.log_dir) / "metrics.csv")
    for name in ("loss/coefficients", "loss/dictionary", "score/held_out"):
        curve = logged[["step", name]].dropna()
        np.testing.assert_allclose(curve, expected.history_[name][: len(curve)], rtol=1e-6)
        assert len(curve) >= len(expected.history_[name]) - 1


def test_equal_data_keep_the_training():
    module = KoopmanModule(Gaussians(6), solver="adam")
    fit(module, SDEDataModule("ou", seed=1, samples=900), max_steps=5)
    trained = module.estimator().summary()
    assert module.estimator(SDEDataModule("ou", seed=1, samples=900)).summary() == trained
    assert module.estimator().summary()["training"]["steps"] == 5


def test_callbacks_see_a_fresh_score_at_every_step(walk, tmp_path):
    watch = {"monitor": "score/held_out", "mode": "max"}
    best, stop = (
        ModelCheckpoint(tmp_path, **watch),
        EarlyStopping(**watch, patience=3, min_delta=2e-3),
    )
    module = KoopmanModule(Gaussians(4, bandwidth=0.5), solver="adam")
    data = TrajectoryDataModule(walk, lag=2, dt=0.5)
    fit(module, data, callbacks=[best, stop], enable_checkpointing=True)
    summary = module.estimator().summary()
    assert summary["training"]["status"] == "early stop"
    assert 10 < summary["training"]["steps"] < 200
    assert (summary["lag"], summary["dt"]) == (2, 0.5)
    loaded = KoopmanModule.load_from_checkpoint(best.best_model_path)
    assert loaded.estimator(data).summary()["score"] == pytest.approx(summary["score"], abs=0.02)
    with pytest.raises(InputError, match="other data"):
        KoopmanModule.load_from_checkpoint(best.best_model_path).estimator(
            TrajectoryDataModule(2 * walk)
        )


def test_a_checkpoint_resumes_in_a_new_trainer(walk, tmp_path):
    def run(epochs, ckpt_path=None):
        module = KoopmanModule(Gaussians(4), solver="adam")
        trainer = fit(module, TrajectoryDataModule(walk), ckpt_path, max_epochs=epochs)
        return trainer, module.estimator().history_["loss/dictionary"]

    run(5)[0].save_checkpoint(tmp_path / "five.ckpt")
    np.testing.assert_array_equal(run(9, tmp_path / "five.ckpt")[1], run(9)[1])


class CountedSDE(SDEDataModule):
    def prepare_data(self):
        super().prepare_data()
        (self.folder / str(os.getpid())).touch()
        self.simulate = None


@pytest.mark.slow
def test_two_processes_simulate_once_and_agree_with_one(tmp_path):
    alone, together = (KoopmanModule(Gaussians(5)) for _ in range(2))
    data = CountedSDE("ou", samples=1000)
    data.folder = tmp_path
    fit(together, data, devices=2, strategy="ddp_spawn", max_epochs=6)
    fit(alone, SDEDataModule("ou", samples=1000), max_epochs=6)
    assert len(list(tmp_path.iterdir())) == 1
    np.testing.assert_allclose(
        together.estimator().eigenvalues_, alone.estimator().eigenvalues_, atol=1e-6
    )


@pytest.mark.parametrize("diffusion", [0.1, [0.1, 0.2], lambda x: 0.1 * np.cos(x)])
def test_ones_own_sde(diffusion):
    data = SDEDataModule(
        drift=lambda x: -x * [1, 3], diffusion=diffusion, box=[(-1, 1), (0, 2)], samples=2000
    )
    fit(module := KoopmanModule(Coordinates()), data)
    np.testing.assert_allclose(module.estimator().eigenvalues_, np.exp([0, -0.5, -1.5]), atol=0.01)


def test_a_module_with_inputs_gives_the_estimators_result_from_its_checkpoint(tmp_path):
    runs, settings = forced_van_der_pol(20, 15, seed=0), {"inputs": ["x3"], "max_steps": 3}
    data, module = TrajectoryDataModule(runs), KoopmanModule(Gaussians(4), **settings)
    fit(module, data).save_checkpoint(tmp_path / "last.ckpt")
    loaded = KoopmanModule.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True)
    expected = EDMD(Gaussians(4), **settings).fit(runs).state_space().A
    for model in module.estimator(), loaded.estimator(data):
        np.testing.assert_allclose(model.state_space().A, expected, atol=1e-9)


@pytest.mark.slow
def test_contact_maps():
    data = ContactMapDataModule(lag=50, stride=50)
    fit(module := KoopmanModule(Coordinates()), data)
    model = module.estimator()
    assert model.summary()["n_features"] == 28
    assert model.timescales_[0] > 5 * model.timescales_[1]
    assert "stand-in" in model.summary()["label"]


def test_equations_from_samples_and_from_fields():
    t, x = np.linspace(0, 4, 200), np.linspace(0, 6, 50)
    module = EquationModule(Terms(["m", "exp(-k*t)", "m^2"]), variables=["m"])
    fit(module, TrajectoryDataModule(5 * (np.exp(-0.3 * t) - np.exp(-0.7 * t)), t=t))
    assert module.estimator().equations(3) == ["m' = -0.3 m + 2 exp(-0.7*t)"]
    module = EquationModule(Terms(["u", "u_x"]))
    fit(module, TrajectoryDataModule(np.sin(x - 2 * t[:, None]), x=x, t=t))
    assert isinstance(module.estimator(), PDEFind)
    assert module.estimator().equations(3) == ["u_t = -2 u_x"]


def test_mistakes_are_named(walk):
    with pytest.raises(InputError, match="triple_well"):
        SDEDataModule("double_well")
    with pytest.raises(InputError, match="box"):
        SDEDataModule(lambda x: np.c_[x, x], 1.0).prepare_data()
    with pytest.raises(InputError, match="lag means nothing to SINDy"):
        fit(EquationModule(Monomials(1)), TrajectoryDataModule(walk, lag=3, dt=1))
    with pytest.raises(InputError, match="DataModule"):
        fit(KoopmanModule(), torch.utils.data.DataLoader(walk))


def test_a_law_in_a_module_and_its_checkpoint(tmp_path):
    t = np.linspace(0, 5, 12)
    table = pd.DataFrame({"t": t, "x": np.random.default_rng(0).normal(3 * np.exp(-0.7 * t), 0.01)})
    module, data = EquationModule(Law("x' = -k*x"), noise="equal"), TrajectoryDataModule(table)
    trainer = fit(module, data)
    assert module.estimator().parameters_["k"] == pytest.approx(0.7, rel=0.02)
    trainer.save_checkpoint(tmp_path / "law.ckpt")
    loaded = EquationModule.load_from_checkpoint(tmp_path / "law.ckpt")
    assert loaded.estimator(data).parameters_ == module.estimator().parameters_
