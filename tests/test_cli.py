"""The command line, from arguments to a run's folder."""

import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import mdtraj
import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from koopdict import EDMD, load
from koopdict.cli import CONFIGS
from koopdict.systems import hairpin
from koopdict.systems.odes import CHUA

TRAIN = Path(__file__).parents[1] / "train.py"


def figures(folder="run"):
    return {path.name.removesuffix(".png") for path in Path(folder, "figures").iterdir()}


@pytest.fixture
def swing(tmp_path):
    """A table of x′ = y, y′ = −4x, as a spreadsheet might export it."""
    t = np.linspace(0, 6, 301)
    table = pd.DataFrame({"Time (s)": t, "X [m]": np.sin(2 * t), "y": 2 * np.cos(2 * t)})
    table.to_csv(tmp_path / "swing.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    return "data.path=swing.csv", "data.time=time"


def test_ou_fills_its_folder(command, capfd):
    result = command("experiment=ou")
    assert result["eigenvalues"][1] == pytest.approx([0.6065, 0], abs=0.03)
    assert result["timescales"][0] == pytest.approx(-0.5 / np.log(result["eigenvalues"][1][0]))
    assert result["warnings"] == []
    assert load("run/model.pt").summary() == result
    assert Path("run/checkpoints/last.ckpt").exists()
    assert {"dictionary", "convergence", "eigenvalues", "exact_solution"} <= figures()
    events = EventAccumulator("run").Reload()
    wanted = {"loss/coefficients", "loss/dictionary", "score/vamp2", "eigenvalues/2", "score/final"}
    assert wanted <= set(events.Tags()["scalars"])
    assert len(events.Images("dictionary")) > 2
    assert b"dictionary.n" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    printed = capfd.readouterr()
    assert not printed.err
    assert len(printed.out.splitlines()) < 20


def test_other_loggers_and_callbacks(command):
    settings = "experiment=ou", "figures=null", "data.samples=600"
    result = command(*settings, "logger=csv", "callbacks=early_stopping")
    logged = pd.read_csv("run/logs/metrics.csv")
    assert result["training"]["status"] == "early stop"
    assert logged["score/held_out"].idxmax() + 11 == len(logged) == result["training"]["steps"]
    command(*settings, "trainer.max_steps=2", "logger=none", "callbacks=none", folder="bare")
    assert {path.name for path in Path("bare").glob("[!.]*")} == {
        "figures",
        "model.pt",
        "report.html",
        "result.json",
    }


@pytest.mark.slow
def test_triple_well(command):
    result = command("experiment=triple_well")
    moduli = np.hypot(*np.transpose(result["eigenvalues"]))
    np.testing.assert_allclose(moduli[1:3], [0.9610, 0.6875], atol=0.015)
    assert moduli.max() <= 1.002
    left, right = load("run/model.pt").transform([[-1, 0], [1, 0]])[:, 1].real
    assert left * right < -0.5
    assert {"potential", "dictionary", "eigenfunctions"} <= figures()


@pytest.mark.slow
def test_the_chignolin_stand_in(command, capfd):
    result = command("experiment=chignolin")
    assert result["n_features"] == 28
    assert result["training"]["distance_to_least_squares"] < 1e-3
    assert result["timescales"][0] > 5 * result["timescales"][1]
    assert {"solvers", "folded_structures", "unfolded_contacts", "chapman_kolmogorov"} <= figures()
    folded, unfolded = (
        hairpin.nativeness(mdtraj.load(f"run/figures/{name}.pdb").xyz)
        for name in ("folded", "unfolded")
    )
    assert folded.min() > 0.4 > np.median(unfolded)
    (counts,) = re.findall(r"folds (\d+) times and unfolds (\d+)", " ".join(result["notes"]))
    assert min(map(int, counts)) >= 20
    texts = [Path("run", name).read_text() for name in ("report.html", "figures/folded.pdb")]
    assert all(
        "stand-in" in text for text in [*texts, result["warnings"][0], capfd.readouterr().out]
    )


@pytest.mark.slow
def test_chua_with_adam(command):
    result = command("experiment=chua", "solver=adam")
    assert result["parameters"]["w1"] == pytest.approx(np.pi / 2.6, abs=1e-3)
    for name, found in result["coefficients"].items():
        expected = dict.fromkeys(found, 0) | CHUA.coefficients[name]
        assert len(found) == 8
        assert found == pytest.approx(expected, rel=0.01, abs=1e-3)
    assert {"loss_landscape", "convergence", "orbit"} <= figures()


@pytest.mark.slow
def test_heat_with_adam(command):
    result = command("experiment=heat", "solver=adam")
    assert result["parameters"]["chi"] == pytest.approx(-1, abs=0.02)
    found = [result["coefficients"]["u"][f"exp(chi*u)*{term}"] for term in ("u_x^2", "u_xx")]
    assert found == pytest.approx([-0.1, 0.1], rel=0.03)
    assert {"field", "error_contour", "convergence"} <= figures()


@pytest.mark.slow
def test_the_measured_pendulum(command, public_data):
    data = f"data.path='{public_data}/pendulum/swing_1.csv'", "data.time=t"
    result = command("experiment=sindy", *data, 'dictionary.terms=["omega","sin(w*theta)"]')
    assert result["parameters"]["w"] == pytest.approx(1, rel=0.01)
    assert result["coefficients"]["omega"]["sin(w*theta)"] == pytest.approx(64.1, rel=0.02)


def test_burgers_and_its_application(command, public_data):
    data = (
        f"data.path='{public_data}/pde/burgers.mat'",
        "data.field=usol",
        "data.space=x",
        "data.time=t",
    )
    result = command("experiment=pde", *data, 'dictionary.terms=["u","u*u_x","u_xx"]')
    assert result["coefficients"] == {"u": pytest.approx({"u*u_x": -1, "u_xx": 0.1}, rel=0.01)}
    command("experiment=pde", *data, "apply=run/model.pt", folder="applied")
    assert pd.read_csv("applied/predictions.csv").shape == (101 * 256, 4)


def test_a_spreadsheet_export_is_fitted_and_applied(command, swing):
    result = command("experiment=sindy", *swing, 'dictionary.terms={x:["x","y"],y:["x","x^3"]}')
    assert result["equations"] == ["x' = y", "y' = -4 x"]
    Path("new.csv").write_text("y,x\n1,2\n3,4\n")
    command("apply=run/model.pt", "data.path=new.csv", folder="applied")
    np.testing.assert_allclose(
        pd.read_csv("applied/predictions.csv")[["x'", "y'"]], [[1, -8], [3, -16]]
    )


def test_measured_targets(command):
    s = np.linspace(0.1, 5, 30)
    pd.DataFrame({"s": s, "rate": 2 * s / (0.5 + s)}).to_csv("rates.csv", index=False)
    result = command(
        "experiment=sindy",
        "data.path=rates.csv",
        'data.targets=["rate"]',
        'dictionary.terms=["s/(k+s)"]',
    )
    assert result["equations"] == ["rate = 2 s/(0.5+s)"]


def test_own_experiment_files_and_own_modules(command, walk):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/walk.yaml").write_text(
        "# @package _global_\ndefaults: [edmd, {override /dictionary: custom}, _self_]\n"
        "data: {path: walk.npy}\ndictionary: {_target_: my_layers.Mix, width: 2}\n"
    )
    Path("my_layers.py").write_text(
        "import torch\nclass Mix(torch.nn.Linear):\n"
        "    def __init__(self, width): super().__init__(2, width)\n"
    )
    np.save("walk.npy", walk)
    result = command("--config-dir", "mine", "experiment=walk")
    np.testing.assert_allclose(np.array(result["eigenvalues"])[:, 0], [1, 0.9, 0.5], atol=0.03)
    command("apply=run/model.pt", "data.path=walk.npy", folder="applied")
    forecast = pd.read_csv("applied/predictions.csv")[["x1_next", "x2_next"]]
    np.testing.assert_allclose(forecast, load("run/model.pt").predict(walk))


def test_the_report_is_self_contained_and_keeps_text_as_text(command, swing):
    Path("swing.csv").rename("<b>swing.csv")
    command("experiment=sindy", "data.path='<b>swing.csv'")
    page = Path("run/report.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;swing.csv" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert re.findall("<h2>(.*)</h2>", page) == ["Answer", "Warnings", "Figures", "To repeat it"]


def test_a_sweep_ranks_its_runs_and_outlives_a_failure(command, walk):
    np.save("walk.npy", walk)
    with pytest.raises(SystemExit, match="1 of 3 runs failed"):
        command(
            "-m",
            "experiment=edmd",
            "data.path=walk.npy",
            "dictionary=monomials",
            "++dictionary.degree=1,0,2",
        )
    rows = list(csv.DictReader(Path("run/sweep.csv").read_text().splitlines()))
    results = [json.loads(Path("run", row["run"], "result.json").read_text()) for row in rows[:2]]
    assert [float(row["score"]) for row in rows[:2]] == [each["held_out_score"] for each in results]
    assert results[0]["score"] > results[1]["score"]
    assert rows[2]["settings"] == "'++dictionary.degree=0"  # a spreadsheet would run the +
    assert "whole number" in rows[2]["answer"]


def test_ctrl_c_in_a_sweep_leaves_the_table_of_the_finished_runs(command, walk, monkeypatch):
    np.save("walk.npy", walk)
    fit = EDMD.fit_record

    def interrupted(self, *arguments, **options):
        if self.dictionary.degree == 3:
            raise KeyboardInterrupt
        return fit(self, *arguments, **options)

    monkeypatch.setattr(EDMD, "fit_record", interrupted)
    settings = "data.path=walk.npy", "dictionary=monomials", "++dictionary.degree=1,2,3,4"
    with pytest.raises(SystemExit, match="130"):
        command("-m", "experiment=edmd", "figures=null", *settings)
    assert sorted(pd.read_csv("run/sweep.csv").dropna(subset="score")["run"]) == [0, 1]


def in_a_new_process(*arguments):
    done = subprocess.run([sys.executable, TRAIN, *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.slow
def test_two_processes_inside_a_sweep(tmp_path):
    settings = "experiment=chua", "data.samples=1001", "data.noise=0.01", "figures=null"
    printed = in_a_new_process(
        "-m", *settings, "trainer.devices=1,2", f"hydra.sweep.dir={tmp_path}"
    )
    alone, together = (json.loads((tmp_path / n / "result.json").read_text()) for n in "01")
    assert together["parameters"] == pytest.approx(alone["parameters"], abs=1e-6)
    assert together["coefficients"]["x1"] == pytest.approx(alone["coefficients"]["x1"], abs=1e-6)
    assert printed.count("Report:") == 2


@pytest.mark.slow
def test_a_parallel_sweep_gives_each_seed_its_own_result(tmp_path):
    settings = "experiment=chua", "data.noise=0.01", "figures=null", "seed=0,1,0"
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", f"hydra.sweep.dir={tmp_path}"
    assert "best first" in in_a_new_process("-m", *settings, *launcher)
    first, other, again = ((tmp_path / n / "result.json").read_text() for n in "012")
    assert first == again != other


def test_help_has_an_example_of_every_experiment():
    printed = in_a_new_process("--help")
    assert all(f"koopdict experiment={f.stem}" in printed for f in CONFIGS.glob("experiment/*"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "Choose an experiment"),
        ("experiment=nope", "triple_well"),
        ("experiment=ou solver=newton", "varpro"),
        ("experiment=ou dictionary.m=3", "dictionary.m"),
        ("experiment=ou dictionary.n=0", "whole number"),
        ("experiment=ou dictionary.n=many", "dictionary"),
        ("experiment=ou solver.lr=-1", "lr must be"),
        ("experiment=ou solver.lr=fast", "lr must be"),
        ("experiment=ou trainer.devices=0", "trainer"),
        ("experiment=ou ckpt_path=none.ckpt", "no checkpoint file"),
        ("experiment=ou figures=no.such", "figures"),
        ("experiment=edmd", "data.path"),
        ("experiment=edmd data.path=missing.npy", "missing.npy"),
        ("experiment=edmd data.path=swing.csv data.lag=9999", "leaves no pair"),
        ("experiment=edmd data.path=swing.csv dictionary=custom", "_target_"),
        ("experiment=sindy data.path=swing.csv data.time=clock", "clock"),
        ("experiment=sindy data.path=swing.csv data.inputs=[z]", "inputs"),
        ("experiment=sindy data.path=swing.csv data.lag=5", "means nothing to SINDy"),
        ("experiment=heat estimator=sindy", "experiment=edmd"),
        ("apply=swing.csv data.path=swing.csv", "no koopdict model"),
    ],
)
def test_a_mistake_ends_in_one_message(command, swing, capfd, arguments, cause):
    with pytest.raises(SystemExit) as stop:
        command(*arguments.split())
    message = capfd.readouterr().err
    assert stop.value.code == 1
    assert cause in message
    assert "Traceback" not in message


def test_a_law_is_fitted_resumed_reported_and_applied(command):
    t, rng = np.repeat([0, 1, 2, 4, 8, 12.0], 2), np.random.default_rng(0)
    rows = [(k, s, 9 * np.exp(-k / 10 * s) + rng.normal(0, 0.05)) for k in (1, 2, 3) for s in t]
    np.savetxt("assay.csv", rows, delimiter=",", header="ID,t,A", comments="")
    Path("decay.txt").write_text("A' = -k*A  # <b>\r\nA(0) = A0\r\nper run: k", encoding="utf-16")
    arguments = (
        "experiment=sindy",
        "data.path=assay.csv",
        "dictionary=law",
        "dictionary.path=decay.txt",
        "estimator.noise={A:0.05}",
    )
    result = command(*arguments)
    assert [run["k"] for run in result["runs"]] == pytest.approx([0.1, 0.2, 0.3], rel=0.02)
    assert result["intervals"]["A0"] == pytest.approx([9, 9], abs=0.08)
    assert result["warnings"] == []
    assert {"simulation.png", "profiles.png"} <= {f.name for f in Path("run/figures").iterdir()}
    assert "# &lt;b&gt;" in Path("run/report.html").read_text(encoding="utf-8")
    resumed = command(*arguments, "ckpt_path=run/checkpoints/last.ckpt", folder="again")
    assert resumed["parameters"] == result["parameters"]
    command("experiment=sindy", "apply=run/model.pt", "data.path=assay.csv", folder="applied")
    rates = np.loadtxt("applied/predictions.csv", delimiter=",", skiprows=1)[:, -1]
    np.testing.assert_allclose(rates, -result["parameters"]["k"] * np.array(rows)[:, 2])


def test_tensorboard_shows_a_laws_deviance_as_it_falls(command):
    t = np.linspace(0, 5, 12)
    x = 3 * np.exp(-0.5 * t) + np.random.default_rng(0).normal(0, 0.03, len(t))
    np.savetxt("decay.csv", np.c_[t, x], delimiter=",", header="t,x", comments="")
    Path("law.txt").write_text("x' = -k*x")
    result = command(
        "experiment=sindy", "data.path=decay.csv", "dictionary=law", "dictionary.path=law.txt"
    )
    curve = EventAccumulator("run").Reload().Scalars("search/deviance")
    assert curve[-1].step == result["training"]["steps"]
    assert curve[-1].value <= curve[0].value
    assert result["training"]["solver"] == "multistart"
