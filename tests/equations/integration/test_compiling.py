"""Compiling ahead of the first use."""

import importlib
import os

import numpy as np
import pandas as pd

from koopdict import Law, SINDy
from koopdict.equations.integration import compiling, runge_kutta
from koopdict.equations.likelihood import kalman, rehearsal

LOOP = """
from koopdict.equations.integration.compiling import compiled

@compiled
def double(x):
    return 2 * x

if __name__ == "__main__":
    import a_loop
    a_loop.double(1.0)
"""


def test_a_loop_that_another_process_compiles_is_waited_for(tmp_path, monkeypatch):
    (tmp_path / "a_loop.py").write_text(LOOP)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(compiling, "_compilers", [])
    double = importlib.import_module("a_loop").double

    compiling.compile_elsewhere(double, "a_loop")
    assert double(1.5) == 3
    assert double.stats.cache_hits
    assert not double.stats.cache_misses

    compiling._compilers.pop().wait()
    compiling.compile_elsewhere(double, "a_loop")
    assert not compiling._compilers


def test_the_rehearsal_compiles_for_the_types_of_a_real_fit():
    t = np.linspace(0, 3, 30)
    x = np.exp(-t) + np.random.default_rng(0).normal(0, 0.01, 30)
    SINDy(Law("x' = -k*x")).fit(pd.DataFrame({"t": t, "x": x})).simulate([1.0], t)
    loops = kalman._filter, runge_kutta.integrate
    before = [list(loop.signatures) for loop in loops]
    rehearsal.rehearse()
    assert [loop.signatures for loop in loops] == before
