"""The law that is found depends on no unit, on no order of columns or runs, and on no rounding."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import odeint

from benchmarks.corpus.invariance import fit_twice
from benchmarks.corpus.problems import draw
from koopdict import SINDy
from koopdict.equations.search.grammar import Factor, Learned, Summand
from koopdict.equations.search.screening import Screening

T = np.linspace(0, 8, 100)


def measured(rates, starts, noise):
    runs = np.array([odeint(rates, start, T, rtol=1e-10, atol=1e-12) for start in starts])
    return runs + np.random.default_rng(0).normal(0, noise, runs.shape)


@pytest.mark.parametrize("seed", range(27, 33))
def test_a_drawn_law_stays_as_it_was(seed):
    pair = fit_twice(replace(draw(seed), terms=None))
    assert pair.is_unchanged, (pair.before.equations(), pair.after.equations())


def test_a_wave_is_found_in_any_unit_and_spelled_plainly_in_radians():
    runs = measured(lambda x, _: 0.3 - np.sin(x), [-2.6, 1.8], 0.001)
    in_radians = SINDy(variables=["x"]).fit(list(runs), t=T)
    in_degrees = SINDy(variables=["x"]).fit(list(np.degrees(runs)), t=T)
    assert in_radians.equations(2) == ["x' = 0.3 - sin(x)"]
    assert in_degrees.equations(2) == ["x' = 17 - 57 sin(0.017*x)"]


def test_a_logarithm_is_found_in_any_unit():
    runs = 1000 * measured(lambda x, _: -0.6 * x * np.log(x / 3), [0.02, 9], 0.001)
    found = SINDy(variables=["x"]).fit(list(runs), t=T).coefficients_["x"]
    assert found == pytest.approx({"x": 0.6 * np.log(3000), "x*log(x)": -0.6}, rel=0.01)


def test_an_angle_that_keeps_turning_is_found_in_radians():
    runs = measured(lambda x, _: 6 - 4 * np.sin(x), [0], 0.01)
    assert SINDy(variables=["x"]).fit(list(runs), t=T).equations(2) == ["x' = 6 - 4 sin(x)"]


def test_a_factor_that_hardly_varies_is_dropped(monkeypatch):
    x = (Factor("x"),)
    saturation = Factor("", -1, (Summand((), Learned(0.5)), Summand(x)))
    nearly_one = Factor("tanh", 1, (Summand((), Learned(65.0)), Summand(x, Learned(1e3))))

    def offer_only_junk(screening, estimate, *_):
        if any(screening.library.offers):
            return None
        junk = screening.library.term_for((*x, saturation, nearly_one))
        screening.library.offers[0].append(junk)
        return []

    monkeypatch.setattr(Screening, "propose", offer_only_junk)
    runs = measured(lambda x, _: 2 * x / (0.5 + x) - x, [0.05, 4], 1e-4)
    assert SINDy(variables=["x"]).fit(list(runs), t=T).equations(2) == ["x' = -x + 2 x/(0.5 + x)"]
