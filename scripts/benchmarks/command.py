"""How soon the command answers, reports a mistake, or refuses what is too large."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.measure import ROOT, Row, in_turn, timed
from koopdict import SINDy, Terms

TERMS = ["1", "theta", "omega", "omega^2", "sin(w*theta)"]
MISTAKES = "data.path=swign.csv", "data.time=clock", "estimator.order=3", "dictionary.terms=['x^']"
_CAP = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)\n"
_COMMAND = _CAP + "from koopdict.cli import main; main()"


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield from on_start_up()
        yield on_a_new_machine()
        yield from on_limits()


def until(sign: str, *arguments: str) -> float:
    """Run Python, and give the seconds until it prints `sign`."""
    started, command = time.perf_counter(), [sys.executable, "-u", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        assert process.stdout is not None
        if not any(sign.encode() in line for line in process.stdout):
            raise RuntimeError(f"{shlex.join(command)} did not print {sign!r}.")
        seconds = time.perf_counter() - started
        process.stdout.read()
    return seconds


def importing(module: str) -> float:
    return until("ready", "-c", f"import {module}; print('ready')")


def on_start_up() -> Iterator[Row]:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], {})  # it writes swing.csv
    example = str(ROOT / "train.py"), "experiment=sindy", "data.path=swing.csv", "data.time=t"
    swing = pd.read_csv("swing.csv")
    whole, lightning, fit = in_turn(
        lambda: until("omega' =", *example, f"dictionary.terms={TERMS}"),
        lambda: importing("lightning"),
        lambda: timed(lambda: SINDy(Terms(TERMS)).fit(swing)),
    )
    ratio = whole / (lightning + fit)
    measured = f"{ratio:.2f}× ({whole:.1f} s against {lightning:.1f} + {fit:.1f} s)"
    case = (
        "the README's pendulum with listed terms, up to its answer, beside `import lightning` and "
        "the fit"
    )
    yield case, "within 1.3×", measured, ratio < 1.3
    *reports, torch = in_turn(
        *(lambda mistake=mistake: until("Error:", *example, mistake) for mistake in MISTAKES),
        lambda: importing("torch"),
    )
    measured = f"{', '.join(f'{each:.1f}' for each in reports)} s against {torch:.1f} s"
    case = "a bad path, column, setting and formula, beside `import torch`"
    yield case, "reported sooner", measured, max(reports) < torch


def on_a_new_machine() -> Row:
    """Run the README's first command twice, where Numba's cache begins empty."""
    example = str(ROOT / "train.py"), "experiment=sindy", "data.path=swing.csv"
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        first = until("Report:", *example)
        later = until("Report:", *example)
    measured = f"{first / later:.2f}× ({first:.1f} s against {later:.1f} s)"
    case = "the README's first command with nothing compiled, beside a later one"
    return case, "within 2×", measured, first < 2 * later


def on_limits() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    atoms = (
        f"ATOM  {i:5}  CA  ALA A{i:4}    {3.8 * (i % 99):8.3f}{3.8 * (i // 99):8.3f}{0:8.3f}\n"
        for i in range(1, 9001)
    )
    Path("large.pdb").write_text("".join(atoms) + "END\n")
    np.save("wide.npy", rng.normal(size=(3000, 600)))
    for case, sign, arguments in (
        ("contacts of 9,000 residues", "Error:", "md data.path=large.pdb data.topology=large.pdb"),
        (
            "`SINDy(Gaussians(2000))` on 600 variables",
            "too many",
            "sindy data.path=wide.npy data.dt=1 dictionary=gaussians dictionary.n=2000",
        ),
        (
            "the report of the term `omega+(1/3)^(10^10)`",
            "Report:",
            "sindy data.path=swing.csv dictionary.terms=['omega+(1/3)^(10^10)','sin(theta)']",
        ),
    ):
        seconds = until(sign, "-c", _COMMAND, *f"experiment={arguments}".split())
        outcome = "written" if sign == "Report:" else "refused"
        yield f"{case}, under a 4 GB cap", f"{outcome} in seconds", f"{seconds:.1f} s", seconds < 20
