"""The examples in the README and the walk-throughs run as they are written."""

import doctest
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lightning import Trainer
from scipy.integrate import odeint

import koopdict
import koopdict.lightning

ROOT = Path(__file__).parents[1]
PUBLIC = {
    name: getattr(module, name)
    for module in (koopdict, koopdict.lightning)
    for name in module.__all__
    if name not in ("InputError", "KoopdictWarning")
}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def follow(page, command):
    """Run a page's Python and its koopdict commands, and give its variables and their results."""
    variables, results = {}, []
    for language, code in blocks(page):
        if language == "python":
            exec(code, variables)
        for line in re.findall(
            r"^(?:koopdict|python train.py) (.*)", code.replace("\\\n", ""), re.MULTILINE
        ):
            folder = re.search(r"hydra.run.dir=(\S+)", line)
            arguments = shlex.split(line.replace(folder[0], "") if folder else line)
            results.append(command(*arguments, folder=folder[1] if folder else "run"))
    return variables, results


def test_the_readme(command):
    variables, (result,) = follow("README.md", command)
    assert ("text", "\n".join(result["equations"]) + "\n") in blocks("README.md")
    assert variables["model"].coefficients_["omega"]["sin(w*theta)"] == pytest.approx(
        -9.81, rel=0.01
    )
    assert variables["swing"].coefficients_["theta"] == pytest.approx({"theta_t": -0.2}, rel=0.01)
    assert variables["orbit"].shape == variables["states"].shape


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_example_in_a_docstring_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t, x = np.arange(0, 15, 0.05), np.linspace(0, 2 * np.pi, 32, endpoint=False)
    states = odeint(lambda s, _: [s[1], -np.sin(s[0])], [2.5, 0], t)
    states += np.random.default_rng(0).normal(0, 0.01, states.shape)
    variables = PUBLIC | {"koopdict": koopdict, "Trainer": Trainer, "t": t, "x": x}
    variables |= {
        "states": states,
        "u": sum(np.exp(-0.05 * k**2 * t[:, None]) * np.sin(k * x) for k in (1, 2)),
        "outbreak": pd.DataFrame({"t": [2, 4, 6, 8, 10, 12], "I": [10, 100, 290, 210, 100, 45]}),
        "model": koopdict.SINDy(koopdict.Monomials(1), refine=False).fit(states, t=t),
    }
    examples = doctest.DocTestParser().get_examples(PUBLIC[name].__doc__)
    assert examples
    for example in examples:
        exec(example.source, variables)


def test_the_api(command):
    variables, _ = follow("docs/api.md", command)
    assert variables["model"].coefficients_["x"] == pytest.approx({"x": 1, "x^2": -1}, rel=0.02)
    assert "<math" in Path("growth.html").read_text(encoding="utf-8")


def test_random_forces(command):
    variables, _ = follow("docs/forces.md", command)
    model = variables["model"]
    assert model.coefficients_["x"] == pytest.approx({"x": 1, "x^3": -1}, rel=0.15)
    assert model.diffusion([[0.0]]).item() == pytest.approx(0.49, rel=0.1)


def test_the_table(command):
    _, (equations, _, spectrum) = follow("docs/walkthrough-table.md", command)
    assert equations["coefficients"]["omega"] == pytest.approx(
        {"omega": -0.2, "sin(w*theta)": -9.81}, rel=0.01
    )
    assert Path("applied/predictions.csv").exists()
    assert spectrum["dt"] == pytest.approx(0.01)


def test_lightning(command):
    variables, _ = follow("docs/lightning.md", command)
    assert variables["model"].eigenvalues_[1] == pytest.approx(0.6065, abs=0.03)
    assert variables["best"].eigenvalues_[1] == pytest.approx(0.6065, abs=0.03)
    assert list(Path("logs").rglob("metrics.csv"))


def test_the_position(command):
    variables, (result,) = follow("docs/walkthrough-position.md", command)
    page = (ROOT / "docs/walkthrough-position.md").read_text(encoding="utf-8")
    assert f"`{variables['model'].equations(2)[0]}`" in page
    assert result["fit"]["outliers"] == {"angle": [[0, 77], [0, 310], [0, 480]]}
    assert (result["fit"]["verdict"], result["warnings"]) == ("explains", [])
    assert variables["states"][0] == pytest.approx([2.5, 0], abs=0.02)
    assert {"simulation.png", "residuals.png"} <= {f.name for f in Path("camera/figures").iterdir()}


def test_the_law(command):
    variables, (pooled,) = follow("docs/walkthrough-law.md", command)
    page, model = (ROOT / "docs/walkthrough-law.md").read_text(encoding="utf-8"), variables["model"]
    assert "per run: ke." in pooled["warnings"][0]
    for name, true in {"ka": 1.2, "ke": 0.142, "V": 20}.items():
        assert model.summary()["intervals"][name][0] < true < model.summary()["intervals"][name][1]
    assert model.summary()["warnings"] == []
    assert f"`{variables['pendulum'].equations(2)[0]}`" in page


def test_the_field(command):
    variables, (result,) = follow("docs/walkthrough-field.md", command)
    assert result["coefficients"]["u"] == pytest.approx({"u_x": -1, "u_xx": 0.1}, rel=0.01)
    assert result["unused_parameters"] == ["chi"]
    assert variables["u"][-1].max() == pytest.approx(0.741, abs=0.01)


@pytest.mark.slow
def test_the_soil_profile(command):
    variables, (even,) = follow("docs/walkthrough-field-law.md", command)
    assert any("far above the noise" in warning for warning in even["warnings"])
    assert variables["model"].summary()["fit"]["verdict"] == "explains"
    low, _, high = variables["at_10_cm"]
    assert 0.9 * 17.3 < low < 17.3 < high < 1.1 * 17.3


@pytest.mark.slow
def test_the_molecule(command, public_data):
    for file in (public_data / "alanine_dipeptide").iterdir():
        shutil.copyfile(file, file.name)
    _, (result, _) = follow("docs/walkthrough-molecule.md", command)
    assert 190 < result["timescales"][0] < 260
    assert 5.5 < result["timescales"][1] < 7.5
    assert len(result["states"]) == 2
    assert {"implied_timescales.png", "state_1.pdb"} <= {
        f.name for f in Path("alanine/figures").iterdir()
    }
    assert json.loads(Path("run/1/result.json").read_text())["score"] == result["score"]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("d*/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", title).replace(" ", "-").lower() for title in titles
            ]


def test_the_controller(command):
    variables, _ = follow("docs/walkthrough-control.md", command)
    assert variables["error"]["x"] < 0.02
    assert variables["model"].summary()["warnings"] == []
    assert variables["state"] == pytest.approx([0.8, 0], abs=0.02)
