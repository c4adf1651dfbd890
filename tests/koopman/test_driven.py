"""Models with inputs, against exact linear plants and SciPy's simulation of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal
from sklearn.base import clone

from koopdict import (
    EDMD,
    Coordinates,
    Gaussians,
    InputError,
    KoopdictWarning,
    Monomials,
    Terms,
    load,
)
from koopdict.systems.driven import forced_van_der_pol, respond
from koopdict.training.callbacks import LastCheckpoint
from koopdict.training.runtime import Runtime

A, B = np.array([[0.9, 0.2], [-0.3, 0.8]]), np.array([[0.1, 0.0], [1.0, -0.5]])


def plant(seed=0, samples=600, a=A, outputs=2, direct=0.0):
    """A table of the plant's outputs and its two inputs."""
    u = np.random.default_rng(seed).normal(size=(samples, 2))
    y = signal.dlsim((a, B, np.eye(2)[:outputs], np.full((outputs, 2), direct), 1), u)[1]
    return np.c_[y, u]


def blanked(x, history, states):
    x = np.array(x)
    x[..., history:, :states] = np.nan
    return x


def closed_loop(dither, samples=2000):
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for _ in range(samples):
        rows.append([*x, u := -0.3 * x[1] + dither * rng.normal()])
        x = A @ x + B[:, 0] * u + 0.1 * rng.normal(size=2)
    return np.array(rows)


@pytest.mark.parametrize("dictionary", [None, Coordinates(), Monomials(2), Terms(["sin(w*x1)"])])
def test_a_linear_plant_comes_out_exact(dictionary):
    x = plant() + np.array([100, 0, 0, -3])
    model = EDMD(dictionary, inputs=["x3", 4], dt=0.5, max_steps=2, delays="auto").fit(x)
    system, summary = model.state_space(), model.summary()
    np.testing.assert_allclose(system.A[1:3, 1:3], A, atol=1e-8)
    np.testing.assert_allclose(system.B[1:3], B, atol=1e-8)
    assert (system.dt, summary["delays"], summary["inputs"]) == (0.5, 0, ["x3", "x4"])
    assert not system.D.any()
    np.testing.assert_allclose(np.sort(model.eigenvalues_[1:]), np.sort(np.linalg.eigvals(A)))
    np.testing.assert_allclose(model.predict(x[:-1]), x[1:, :2], atol=1e-7)
    held = (x[:, :2] - [100, 0]) @ (A @ A).T + (x[:, 2:] + [0, 3]) @ (A @ B + B).T + [100, 0]
    np.testing.assert_allclose(model.predict(x, steps=2), held, atol=1e-7)
    np.testing.assert_allclose(model.transform(x) @ model.modes_, x[:, :2], atol=1e-7)
    assert model.score(x) == pytest.approx(1)


def test_one_output_with_feedthrough_needs_one_delay():
    model = EDMD(Coordinates(), inputs=[2, 3], delays="auto").fit(plant(outputs=1, direct=0.4))
    assert (model.summary()["delays"], model.summary()["feedthrough"]) == (1, True)
    assert model.summary()["warnings"] == []
    test, system = plant(1, outputs=1, direct=0.4), model.state_space()
    np.testing.assert_allclose(system.D, 0.4)
    np.testing.assert_allclose(model.forecast(blanked(test, 2, 1)), test, atol=1e-7)
    simulated = signal.dlsim(system, test[1:, 1:], x0=model.lift(test)[1])[1]
    np.testing.assert_allclose(simulated, test[1:, :1], atol=1e-7)
    with pytest.raises(InputError, match=r"row 2, but .* 2 complete rows. Give more history"):
        model.forecast(blanked(test, 1, 1))


@pytest.mark.parametrize("columns", [2, 4])
def test_separate_pairs_with_or_without_inputs_in_y(columns):
    x, rows = plant(), np.random.default_rng(0).permutation(599)
    model = EDMD(Coordinates(), inputs=[3, 4]).fit(x[rows], x[rows + 1, :columns])
    np.testing.assert_allclose(model.state_space().B[1:], B, atol=1e-8)


@pytest.fixture(scope="module")
def van_der_pol():
    return EDMD(inputs=["x3"], dt=0.05, max_steps=20).fit(forced_van_der_pol(80, 60, seed=0))


def test_training_and_lifting_again_forecast_a_nonlinear_system(van_der_pol, tmp_path):
    test, runs = forced_van_der_pol(30, 40, seed=1), van_der_pol.summary()["free_run"]
    untrained = clone(van_der_pol).set_params(max_steps=0).fit(forced_van_der_pol(80, 60, seed=0))
    trained, fixed = (
        np.std((np.array(model.forecast(blanked(test, 1, 2))) - test)[:, 1:, :2])
        for model in (van_der_pol, untrained)
    )
    assert trained < min(0.03, fixed / 2)
    assert runs["stepping"] == "lifted again"
    assert runs["errors"]["lifted again"][-1] < runs["errors"]["plain linear"][-1] / 5
    van_der_pol.save(tmp_path / "model.pt")
    loaded, given = load(tmp_path / "model.pt"), blanked(test[0], 1, 2)
    np.testing.assert_array_equal(loaded.forecast(given), van_der_pol.forecast(given))
    system = loaded.state_space()
    first = system.C @ (system.A @ loaded.lift(test[0]).T + system.B @ test[0, :, 2:].T)
    np.testing.assert_allclose(first.T, loaded.predict(test[0]), atol=1e-8)


def test_only_eigenpairs_that_hold_with_still_inputs_are_trusted():
    def field(x, u):
        return np.c_[x[:, 1], -4 * x[:, 0] - x[:, 0] ** 3 - x[:, 1] + u[:, 0]]

    t = 0.1 * np.arange(1500)
    u = 2 * np.sin(0.5 * t) + np.random.default_rng(0).normal(0, 1, len(t))
    x = respond(field, np.zeros((1, 2)), u[None, :, None], 0.1)
    pairs = EDMD(inputs=[3], dt=0.1, max_steps=0).fit(x).summary()["eigenpairs"]
    trusted = [p for p in pairs[1:] if not p["doubtful"] and p["variance_share"] > 0.05]
    assert trusted and all(p["frequency"] == pytest.approx(2, rel=0.1) for p in trusted)
    assert any("large residual" in p["doubts"] for p in pairs)


def test_a_forecast_that_leaves_the_data_says_so(van_der_pol):
    given = blanked(forced_van_der_pol(1, 40, seed=1)[0], 1, 2)
    given[20:, 2] = 3
    with pytest.warns(KoopdictWarning, match="leaves the data at row 21: x3 is 3"):
        van_der_pol.forecast(given)


def test_the_gradient_of_the_free_runs_is_that_of_finite_differences():
    estimator = EDMD(Gaussians(3), inputs=[3], delays=1)
    problem = estimator.pose(estimator.record(forced_van_der_pol(6, 12, seed=0)))
    objective, rows = problem.objective, problem.rows.split(0)[0]
    for parameter, slope in zip(objective.dictionary.learned(), objective.gradient(rows, None)):
        losses = []
        for step in 1e-5, -2e-5, 1e-5:
            parameter.data[1, 2] += step
            losses.append(objective.loss(rows, None))
        assert slope[1, 2].item() == pytest.approx((losses[0] - losses[1]) / 2e-5, rel=1e-3)


def test_an_angle_that_goes_round():
    u = np.random.default_rng(0).uniform(0.2, 0.4, 800)
    x = np.c_[(np.r_[0, u[:-1]].cumsum() + np.pi) % (2 * np.pi) - np.pi, u]
    model = EDMD(Gaussians(8, periodic=[True, False]), inputs=[2], max_steps=0).fit(x)
    missed = model.forecast(blanked(x[:40], 1, 1))[:, 0] - x[:40, 0]
    assert np.abs(np.angle(np.exp(1j * missed))).max() < 0.6  # of a turn by 12


def test_measured_values_stay_and_restart_a_run():
    table = pd.DataFrame(plant(), columns=["a", "b", "u", "w"]).assign(t=np.arange(600))
    table.loc[100, "a"] = np.nan
    model = EDMD(Coordinates(), inputs=["u", "w"]).fit(table)
    given = table[["w", "t", "b", "u", "a"]][10:20].copy()
    given.loc[11:, ["a", "b"]] = np.nan
    given.loc[14, "a"] = 2.0
    expected = [table.loc[10, ["a", "b"]].to_numpy()]
    for row in range(11, 20):
        expected.append(A @ expected[-1] + B @ table.loc[row - 1, ["u", "w"]])
        expected[-1][0] = 2.0 if row == 14 else expected[-1][0]
    found = model.forecast(given)
    np.testing.assert_allclose(found[["a", "b"]], expected, atol=1e-7)
    pd.testing.assert_frame_equal(found[["w", "t", "u"]], given[["w", "t", "u"]])


@pytest.mark.parametrize(
    ("x", "doubt"),
    [
        (plant(samples=200, a=1.16 * A), "unstable"),
        (np.c_[plant(), np.full(600, 5.0)], "x5 barely varies"),
        (np.c_[plant(), 5 + 1e-9 * plant(1)[:, 2]], "x5 barely varies"),
        (np.c_[plant(), 2 * plant()[:, 2]], "x5 only follows the other inputs"),
        (closed_loop(dither=0), "closed loop"),
        (np.c_[plant(), np.sin(0.3 * np.arange(600))], "x5 has only one or two frequencies"),
        (plant() + [0.3, 0.3, 0, 0] * plant(1)[:, [2, 3, 2, 3]], "noisy or incomplete"),
    ],
)
def test_doubtful_data_draw_a_warning(x, doubt):
    with pytest.warns(KoopdictWarning, match=doubt):
        EDMD(Coordinates(), inputs=range(3, x.shape[1] + 1)).fit(x)


def test_a_controller_with_memory_is_not_passed_off_as_the_system():
    rng, x, total, rows = np.random.default_rng(0), 0.0, 0.0, []
    for _ in range(1000):
        total += x
        rows.append([x, u := -0.5 * x - 0.1 * total])
        x = 0.9 * x + 0.5 * u + rng.normal()
    with pytest.warns(KoopdictWarning, match="controller's inverse"):
        EDMD(Coordinates(), inputs=[2], delays="auto").fit(np.array(rows))


def test_tables_whose_labels_or_times_would_mislead():
    with pytest.raises(InputError, match="numbers as labels"):
        EDMD(inputs=[2]).fit(pd.DataFrame(plant()))
    table = pd.DataFrame(plant(), columns=list("abuw")).assign(t=0.1 * np.arange(600))
    model = EDMD(Coordinates(), inputs=["u", "w"]).fit(table)
    with pytest.warns(KoopdictWarning, match=r"steps by 0\.1 .* by 0\.5"):
        model.forecast(table[::5])


def test_a_hidden_state_draws_the_advice_of_delays():
    with pytest.warns(KoopdictWarning, match='miss by .* delays="auto"'):
        EDMD(Coordinates(), inputs=[2, 3]).fit(plant(outputs=1))


def test_feedback_is_not_taken_for_feedthrough_and_the_intervals_hold():
    model = EDMD(Coordinates(), inputs=[3]).fit(closed_loop(dither=0.1))
    assert not model.summary()["feedthrough"]
    np.testing.assert_allclose(model.state_space().B[1:, 0], B[:, 0], atol=0.06)
    low, high = model.summary()["eigenpairs"][1]["growth_rate_interval"]
    assert high - 0.1 < low < np.log(np.abs(np.linalg.eigvals(A)[0])) < high


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"inputs": ["force"]}, "inputs must name .* x1, x2, x3, x4"),
        ({"inputs": [0]}, "count from 1"),
        ({"lag": 5}, "every 5th row"),
        ({"reversible": True}, "no use for reversible"),
        ({"projection": 2}, "no use for projection"),
        ({"inputs": [2, 3]}, "input x2 is missing in row 8.*Fill it in"),
    ],
)
def test_mistakes_are_named(settings, cause):
    x = plant()
    x[7, 1] = np.nan
    with pytest.raises(InputError, match=cause):
        EDMD(**({"inputs": [3, 4]} | settings)).fit(x)


@pytest.mark.parametrize("settings", [{}, {"solver": "adam", "batch_size": 200}])
def test_a_run_resumes(settings, tmp_path):
    model = EDMD(Gaussians(4), inputs=[3], max_steps=4, **settings)
    record = model.record(forced_van_der_pol(20, 15, seed=0))
    unbroken = clone(model).fit_record(record).history_["loss/dictionary"]
    saving = Runtime({"callbacks": [LastCheckpoint(tmp_path, 1)]})
    clone(model).set_params(max_steps=2).fit_record(record, saving)
    model.fit_record(record, Runtime(ckpt_path=str(tmp_path / "last.ckpt")))
    np.testing.assert_array_equal(model.history_["loss/dictionary"], unbroken)


@pytest.mark.slow
def test_two_processes_agree_with_one():
    model = EDMD(Gaussians(4), inputs=[3], max_steps=4)
    record = model.record(forced_van_der_pol(21, 15, seed=0))
    alone = model.fit_record(record).dictionary_.position()
    together = model.fit_record(record, Runtime({"devices": 2})).dictionary_.position()
    torch.testing.assert_close(together, alone, atol=1e-5, rtol=0)


def test_the_command_fits_reports_and_fills_in(command):
    x = plant()
    pd.DataFrame(x, columns=["a", "b", "u", "w"]).to_csv("rig.csv", index=False)
    pd.DataFrame(blanked(x, 1, 2), columns=["a", "b", "u", "w"]).to_csv("plan.csv", index=False)
    settings = "experiment=edmd", "data.inputs=[u,w]", "dictionary.n=4", "trainer.max_steps=2"
    result = command(*settings, "data.path=rig.csv")
    assert not [each for each in result["warnings"] if "converge" not in each]
    assert "Error of free runs on held-out data" in Path("run/report.html").read_text("utf-8")
    assert Path("run/figures/free_runs.png").exists()
    command(*settings, "data.path=plan.csv", "apply=run/model.pt", folder="applied")
    found = pd.read_csv("applied/predictions.csv")[["a_forecast", "b_forecast"]]
    np.testing.assert_allclose(found, x[:, :2], atol=1e-6)
