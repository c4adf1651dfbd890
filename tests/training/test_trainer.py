"""Resuming, interrupting, and training on other processes and devices."""

import signal

import numpy as np
import pytest
import torch
from sklearn.base import clone

from koopdict import EDMD, Gaussians, InputError, SINDy, Terms
from koopdict.data.records import Series
from koopdict.koopman.learning.objective import Vamp
from koopdict.systems.odes import PARAMETRIC
from koopdict.training.callbacks import LastCheckpoint
from koopdict.training.module import Learner
from koopdict.training.runtime import Runtime

OSCILLATOR = PARAMETRIC["oscillator"]


@pytest.fixture
def series(walk):
    return Series(trajectories=[walk[:2900], walk[2900:3101], walk[3101:]], names=["x", "y"])


def saving(folder, every=100, **trainer):
    return Runtime({"callbacks": [LastCheckpoint(folder / "checkpoints", every)], **trainer})


def at_step(monkeypatch, number, action):
    step = Learner._step

    def sabotaged(learner, data):
        if learner.progress.steps == number:
            action()
        step(learner, data)

    monkeypatch.setattr(Learner, "_step", sabotaged)


@pytest.mark.parametrize(
    "model",
    [
        EDMD(Gaussians(6), solver="varpro", max_steps=14),
        EDMD(Gaussians(6), solver="adam", batch_size=300, max_steps=25),
        SINDy(Terms(["y", "sin(w*x)"]), solver="nesterov", sparse=False, max_steps=25),
    ],
)
def test_a_run_that_died_resumes_to_the_same_end(model, series, tmp_path, monkeypatch):
    series.dt = 1
    unbroken = clone(model).fit_record(series).summary()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        at_step(patch, 7, lambda: 1 / 0)
        model.fit_record(series, saving(tmp_path, every=5))
    resume = Runtime(ckpt_path=str(tmp_path / "checkpoints" / "last.ckpt"))
    at_step(monkeypatch, 4, lambda: pytest.fail("the run began again"))
    assert model.fit_record(series, resume).summary() == unbroken
    with pytest.raises(InputError, match="other data or settings"):
        clone(model).set_params(seed=1).fit_record(series, resume)


@pytest.mark.parametrize("max_steps", [4, 200])
def test_resuming_a_finished_run_changes_nothing(series, tmp_path, max_steps):
    model = EDMD(Gaussians(6), max_steps=max_steps)
    finished = model.fit_record(series, saving(tmp_path)).summary()
    resume = Runtime(ckpt_path=str(tmp_path / "checkpoints" / "last.ckpt"))
    assert model.fit_record(series, resume).summary() == finished


def test_ctrl_c_keeps_the_best_model_and_can_be_resumed(series, tmp_path, monkeypatch):
    model = EDMD(Gaussians(6), solver="adam", max_steps=40)
    unbroken = clone(model).fit_record(series).summary()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        at_step(patch, 12, lambda: signal.raise_signal(signal.SIGINT))
        model.fit_record(series, saving(tmp_path))
    assert "Interrupted after 13 steps" in model.summary()["warnings"][-1]
    assert model.summary()["score"] == pytest.approx(
        model.history_["score/held_out"][:, 1].max(), abs=1e-4
    )
    resume = Runtime(ckpt_path=str(tmp_path / "checkpoints" / "last.ckpt"))
    assert model.fit_record(series, resume).summary() == unbroken


def test_a_checkpoint_of_other_targets_is_refused(series, tmp_path):
    model = SINDy(Terms(["sin(w*x)"]), search=False, max_steps=2)
    series.targets = [np.sin(each) for each in series.trajectories]
    model.fit_record(series, saving(tmp_path))
    series.targets = [np.sin(2 * each) for each in series.trajectories]
    with pytest.raises(InputError, match="other data or settings"):
        model.fit_record(series, Runtime(ckpt_path=str(tmp_path / "checkpoints" / "last.ckpt")))


def test_a_terminated_run_does_not_look_like_a_success(series, monkeypatch):
    at_step(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        EDMD(Gaussians(6)).fit_record(series)


def test_a_slurm_job_around_a_plain_fit_is_ignored(series, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another program")
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)
    assert EDMD(Gaussians(4), max_steps=2).fit_record(series).summary()["training"]["steps"] == 2


@pytest.mark.slow
def test_two_processes_give_the_one_process_spectrum(series):
    model = EDMD(validation_fraction=0.15)  # 17 blocks to train on and 3 held out: unequal shards
    alone = model.fit_record(series).eigenvalues_
    together = model.fit_record(series, Runtime({"devices": 2})).eigenvalues_
    np.testing.assert_allclose(together, alone, atol=1e-6)


@pytest.mark.slow
def test_two_processes_give_the_one_process_equations():
    record = OSCILLATOR.simulate(1001, noise=0.01)
    terms = Terms({"x": ["y"], "y": ["x", "y*cos(w*x)"]}, init={"w": 1})
    model = SINDy(terms, solver="adam", batch_size=101, sparse=False, max_steps=60)
    alone = model.fit_record(record).history_["parameters/w"]
    together = model.fit_record(record, Runtime({"devices": 2})).history_["parameters/w"]
    assert np.ptp(alone[:, 1]) > 0.1
    np.testing.assert_allclose(together, alone, atol=1e-6)


def test_auto_never_picks_mps(series, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr("lightning.pytorch.accelerators.MPSAccelerator.is_available", lambda: True)
    model = EDMD(Gaussians(4), max_steps=2)
    assert (
        model.fit_record(series, Runtime({"accelerator": "auto"})).summary()["training"]["steps"]
        == 2
    )
    for accelerator in ("mps", "gpu"):
        with pytest.raises(InputError, match="float64"):
            model.fit_record(series, Runtime({"accelerator": accelerator}))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA GPU")
@pytest.mark.parametrize("solver", ["varpro", "adam"])
@pytest.mark.parametrize(
    "model", [EDMD(Gaussians(6)), SINDy(Terms(OSCILLATOR.terms), search=False)]
)
def test_a_gpu_gives_the_cpus_result(model, solver, tmp_path):
    record = OSCILLATOR.simulate(2000, noise=0.01)
    model = clone(model).set_params(solver=solver, max_steps=10)
    expected = model.fit_record(record).summary()["score"]
    on_gpu = model.fit_record(record, saving(tmp_path, accelerator="gpu"))
    assert on_gpu.summary()["score"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_two_processes_resume_a_checkpoint(series, tmp_path):
    model = EDMD(Gaussians(6), solver="adam", max_steps=12)
    unbroken = clone(model).fit_record(series).eigenvalues_
    clone(model).set_params(max_steps=5).fit_record(series, saving(tmp_path))
    resume = saving(tmp_path, devices=2).trainer, str(tmp_path / "checkpoints" / "last.ckpt")
    np.testing.assert_allclose(
        model.fit_record(series, Runtime(*resume)).eigenvalues_, unbroken, atol=1e-6
    )


def test_a_warm_up_on_a_subsample_ends_on_all_the_data_and_resumes(series, tmp_path, monkeypatch):
    model = EDMD(Gaussians(4))
    expected = clone(model).fit_record(series).eigenvalues_[1]
    monkeypatch.setattr(Vamp, "warm_up_rows", 500)
    sizes, step = [], Learner._step
    monkeypatch.setattr(
        Learner, "_step", lambda self, data: (sizes.append(len(data.batch)), step(self, data))
    )
    unbroken = clone(model).fit_record(series).summary()
    assert sizes[0] < 520 < 3000 < sizes[-1]
    assert unbroken["eigenvalues"][1][0] == pytest.approx(expected, abs=0.005)
    clone(model).set_params(max_steps=sizes.count(sizes[0]) + 1).fit_record(
        series, saving(tmp_path)
    )
    resume = Runtime(ckpt_path=str(tmp_path / "checkpoints" / "last.ckpt"))
    assert model.fit_record(series, resume).summary() == unbroken
