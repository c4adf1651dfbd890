"""Valid but unusual use: odd names, odd terminals, reused folders and great sizes."""

import errno
import io
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
import sympy
from matplotlib.figure import Figure
from numba.core.caching import IndexDataCacheFile
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from koopdict import EDMD, Gaussians, InputError, KoopdictWarning, Monomials, SINDy, Terms, load
from koopdict.equations.integration.compiling import compiled
from koopdict.report import board, terminal
from koopdict.report.figures import remove_figures, save_figures

X = np.random.default_rng(0).normal(size=(500, 1))


@pytest.mark.parametrize("unit, origin", [(7, 0), (0.01, 0), (1, 300)])
def test_a_pipeline_that_scales_x_alone_draws_a_warning(unit, origin):
    y = 0.8 * X + 0.6 * np.random.default_rng(1).normal(size=X.shape)
    x, y = unit * X + origin, unit * y + origin
    assert "other scales" not in str(EDMD(Monomials(1)).fit(x, y).summary()["warnings"])
    with pytest.warns(KoopdictWarning, match="other scales"):
        make_pipeline(StandardScaler(), EDMD(Monomials(1))).fit(x, y)


@pytest.mark.parametrize("name, written", [("local", r"\mathrm{local}"), ("theta", r"\theta")])
def test_latex_keeps_a_name(name, written):
    model = SINDy(Terms([name]), [name]).fit(X, 2 * X)
    assert model.latex() == [rf"\dot{{{written}}} = 2.0 {written}"]


def test_a_huge_exponent_is_not_written_out():
    expression = SINDy(Terms(["x1+(1/3)^(10^10)"])).fit(X, 2 * X).sympy()["x1"]
    assert float(expression.subs(sympy.Symbol("x1"), 3)) == pytest.approx(6)


def test_too_many_slopes_are_refused():
    x = np.zeros((30, 600))
    with pytest.raises(InputError, match="too many slopes"):
        SINDy(Gaussians(500)).fit(x, x)


def test_a_label_cannot_steer_the_terminal(capsys):
    terminal.print_remarks(["a\x1b[2Jb"], [])
    assert capsys.readouterr().out == "a\\x1b[2Jb\n"


def test_only_our_own_old_figures_go(tmp_path):
    save_figures({"old": Figure((1, 1))}, tmp_path, None)
    Figure((1, 1)).savefig(tmp_path / "mine.png")
    remove_figures(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.png"]


def test_a_greek_name_on_a_narrow_terminal_and_configs_of_ones_own(command, tmp_path, monkeypatch):
    np.savetxt("a.csv", np.c_[X, 2 * X], delimiter=",", header="θ,r", comments="", encoding="utf-8")
    (tmp_path / "mine").mkdir()
    monkeypatch.setattr(sys, "stdout", screen := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    command("--config-dir=mine", "experiment=sindy", "data.path=a.csv", "data.targets=[r]")
    screen.flush()
    assert rb"r = 2 \u03b8" in screen.buffer.getvalue()
    assert f"--config-dir={tmp_path / 'mine'}" in (tmp_path / "run/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "mistake, cause",
    [
        ("data.path=absent.csv", "absent.csv"),
        ("data.time=clock", "clock"),
        ("data.inputs=[torque]", "inputs must name"),
        ("estimator.sparse=maybe", "true or false"),
        ("solver.name=newton", "no solver"),
        ("ckpt_path=last.ckpt", "no checkpoint"),
        ("dictionary.terms=['2 theta']", "Cannot read"),
        ("dictionary.terms=['sin(w*thetaa)']", "Did you mean theta"),
    ],
)
def test_a_mistake_is_reported_without_torch(tmp_path, mistake, cause):
    (tmp_path / "a.csv").write_text("t,theta\n0,1\n1,2\n2,4\n")
    program = "import sys; sys.modules['torch'] = None; from koopdict.cli import main; main()"
    arguments = [sys.executable, "-c", program, "experiment=sindy", "data.path=a.csv", mistake]
    ended = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert ended.stderr.startswith("Error:")
    assert cause in ended.stderr


def test_a_factor_of_one_is_not_printed():
    model = SINDy(Terms(["sin(w*x1)"])).fit(X, 2 * np.sin(X))
    assert model.equations() == ["x1' = 2 sin(x1)"]


def test_flat_curves_are_not_drawn_and_pictures_follow_the_answer(command, monkeypatch):
    np.savetxt("a.csv", np.c_[X, np.sin(2 * X)], delimiter=",", header="x,r", comments="")
    settings = "experiment=sindy", "data.path=a.csv", "data.targets=[r]"
    settings += ("dictionary.terms=['sin(w*x)']",)
    events = []
    monkeypatch.setattr(board, "_PATIENCE", np.inf)
    monkeypatch.setattr(board, "_add_picture", lambda *_: events.append("picture"))
    monkeypatch.setattr(terminal, "print_summary", lambda _: events.append("answer"))
    command(*settings)  # the search leaves training nothing to do
    assert events[:2] == ["answer", "picture"]
    assert not Path("run/figures/convergence.png").exists()
    command(*settings, "estimator.search=false", "dictionary.init={w:1.7}")
    assert Path("run/figures/convergence.png").exists()


@pytest.mark.parametrize("spelling", ["Drive force", "Drive force (N)", ["drive_force"]])
def test_an_input_is_found_in_any_spelling(spelling):
    frame = pd.DataFrame({"x": X[:, 0], "Drive force (N)": X[::-1, 0]})
    model = SINDy(Monomials(1), inputs=spelling).fit(frame, 2 * X[::-1])
    assert model.equations() == ["x' = 2 Drive_force"]


@pytest.mark.parametrize(("word", "meaning"), [("no", False), ("Off", False), ("yes", True)])
def test_a_word_given_as_a_flag_means_what_it_says(word, meaning, walk):
    worded, plain = (EDMD(Monomials(2), reversible=flag).fit(walk) for flag in (word, meaning))
    np.testing.assert_array_equal(worded.eigenvalues_, plain.eigenvalues_)


def test_the_command_takes_no_for_false_in_every_group(command, walk, monkeypatch):
    monkeypatch.setattr("koopdict.runs._draw", lambda *_: [])
    np.save("x.npy", walk)
    flags = "estimator.reversible=no", "dictionary.trainable=no", "dictionary.n=4"
    command("experiment=edmd", "data.path=x.npy", "logger=none", *flags)
    model = load("run/model.pt")
    assert model.reversible is False
    assert not model.dictionary_.learned()


def test_replicates_at_one_time_can_be_predicted():
    t = np.linspace(0, 5, 200)
    model = SINDy(Terms(["x"]), refine=False).fit(pd.DataFrame({"t": t, "x": np.exp(-t)}))
    rates = model.predict(pd.DataFrame({"t": [0.0, 0, 0, 1, 2], "x": [1.0, 2, 3, 4, 5]}))
    np.testing.assert_allclose(rates[:, 0], -np.arange(1, 6), rtol=1e-3)


def double(x):
    return 2 * x


@pytest.mark.parametrize("fault", ["full", "damaged"])
def test_the_compilers_cache_is_only_a_convenience(fault, tmp_path, monkeypatch):
    def compile_anew():
        monkeypatch.setattr(double, "__qualname__", "double")
        return compiled(double)

    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if fault == "full":
        monkeypatch.setattr(IndexDataCacheFile, "save", refuse)
    assert compile_anew()(1.0) == 2
    files = list(tmp_path.rglob("*.nb?"))
    assert bool(files) == (fault == "damaged")
    for file in files:
        file.write_bytes(file.read_bytes()[:20])
    assert compile_anew()(2.0) == 4
