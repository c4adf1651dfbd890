"""Unknown functions in a law, against the curves that made the data."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import odeint, quad

from koopdict import InputError, KoopdictWarning, Law, SINDy, Terms, load
from koopdict.equations.functions.responses import Probing
from koopdict.equations.functions.shaped import ShapedFit
from koopdict.equations.search.library import Library
from koopdict.formulas.shapes import Shape
from koopdict.formulas.syntax import NUMPY, parse

T = np.linspace(0, 10, 60)


def rate(t):
    return 0.1 + 0.5 / (1 + np.exp(5 - t))


def noisy(values, deviation):
    return values + np.random.default_rng(0).normal(0, deviation, np.shape(values))


DECAY = np.array([10 * np.exp(-quad(rate, 0, t)[0]) for t in T])
TABLE = pd.DataFrame({"t": T, "x": noisy(DECAY, 0.01)})


def curve(model, name):
    found = model.summary()["functions"][name]
    return *map(np.array, found["grid"].values()), *(
        np.array(found[key], float) for key in ("value", "low", "high")
    )


@pytest.fixture(scope="module")
def model():
    return SINDy(Law("k = ?(t); x' = -k*x; x(0) = A"), noise="absolute").fit(TABLE)


def test_a_rate_over_time_is_found_within_its_band(model):
    t, value, low, high = curve(model, "k")
    assert np.linalg.norm(value - rate(t)) < 0.03 * np.linalg.norm(rate(t))
    assert np.mean((low < rate(t)) & (rate(t) < high)) > 0.8
    assert np.median(high - low) < 0.05
    summary = model.summary()
    assert list(model.parameters_) == list(summary["intervals"]) == ["A"]
    assert not summary["unused_parameters"] and not summary["warnings"]


def test_its_formula_is_a_sigmoid_beyond_the_data_too(model):
    formula, far = parse(model.summary()["functions"]["k"]["formula"]), np.array([-5.0, 15.0])
    np.testing.assert_allclose(formula.evaluate({"t": far}, NUMPY), rate(far), atol=0.05)


def test_the_printed_law_and_the_saved_model_give_its_solution(model, tmp_path):
    solution = model.simulate(None, T)[:, 0]
    np.testing.assert_allclose(solution, DECAY, atol=0.02)
    printed = parse(model.equations(12)[0].removeprefix("k = "))
    by_scipy = odeint(lambda x, t: -printed.evaluate({"t": t}, NUMPY) * x, solution[0], T)
    np.testing.assert_allclose(by_scipy[:, 0], solution, rtol=1e-5)

    model.save(tmp_path / "model.pt")
    loaded = load(tmp_path / "model.pt")
    np.testing.assert_array_equal(loaded.simulate(None, T)[:, 0], solution)
    assert loaded.equations() == model.equations() and loaded.score(TABLE) > 0.9999
    rates = -printed.evaluate({"t": T}, NUMPY) * TABLE["x"]
    np.testing.assert_allclose(loaded.predict(TABLE)[:, 0], rates, rtol=1e-8)
    assert np.abs(loaded.sample(None, T, n=10)[..., 0] - DECAY).max() < 0.1
    assert loaded.sympy()["x"].free_symbols == set(map(sympy.Symbol, "tx"))


def test_gaussians_that_cancel_are_printed_with_more_digits():
    shape = Shape("f", ["a*exp(-t^2)", "b*exp(-(t/w)^2)"], {}, ranges={"t": [0, 2]})
    assert shape.lost_digits({"a": 2000, "b": -2000, "w": 1.0005}) == 3
    assert shape.lost_digits({"a": 2000, "b": 2000, "w": 1.0005}) == 0


@pytest.mark.slow
def test_a_missing_term_is_found_beside_a_function():
    runs = [odeint(lambda x, t: np.sin(t / 2) + 1 - x - 0.3 * x**2, x0, T[::2]) for x0 in (0, 4)]
    model = SINDy(Law("f = ?(t); x' = f - x + ?") + Terms(["x", "x^2", "x^3"]), ["x"])
    model.fit(list(noisy(runs, 0.005)), t=T[::2])
    assert model.coefficients_["x"] == pytest.approx({"x^2": -0.3}, rel=0.05)


def test_a_simulation_beyond_its_range_draws_a_warning(model):
    with pytest.warns(KoopdictWarning, match="k was learned for t from 0 to 10.*reaches 14"):
        model.simulate(None, [0, 14])


def test_the_response_to_a_change_of_the_function_is_the_exact_one(model):
    fit = model.comparison_.fit
    probing = Probing(ShapedFit(Library(model.model_), (), fit), "k")
    response = probing.response(probing.fit.linearised())
    # A change of k by sin(t) multiplies x by exp(cos(t) − 1), to first order.
    exact = fit.predictions[:, 0] * (np.cos(T) - 1) / np.sqrt(fit.likelihood.variances[:, 0])
    found = response.of_points @ np.sin(probing.grid.points["t"])
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(exact) * fit.weights[0], rel=1e-3)


def test_a_constant_gets_no_gaussian():
    table = pd.DataFrame({"t": T, "x": noisy(10 * np.exp(-0.3 * T), 0.05)})
    found = SINDy(Law("k = ?(x); x' = -k*x")).fit(table).summary()["functions"]["k"]
    assert found["gaussians"] == 0
    assert float(found["formula"]) == pytest.approx(0.3, rel=0.01)


def test_the_band_widens_in_a_gap_and_keeps_within_bounds():
    x = np.r_[np.linspace(0, 2, 30), np.linspace(6, 8, 30)]
    table = pd.DataFrame({"x": x, "y": noisy(1.2 + np.sin(x), 0.02)})
    knots, _, low, high = curve(SINDy(Law("y = ?(x); y > 0.1")).fit(table), "y")
    in_the_gap, at_data = np.interp([4, 1], knots, high - low)
    assert in_the_gap > 5 * at_data and low.min() >= 0.1


def test_a_function_of_two_inputs_has_rows_for_the_first():
    a, b = np.random.default_rng(1).uniform(0, 2, (2, 80))
    table = pd.DataFrame({"a": a, "b": b, "y": noisy(np.exp(-((a - 1) ** 2) - b**2), 0.01)})
    a, b, value, _, _ = curve(SINDy(Law("y = ?(a, b)"), noise="absolute").fit(table), "y")
    np.testing.assert_allclose(value, np.outer(np.exp(-((a - 1) ** 2)), np.exp(-(b**2))), atol=0.05)


@pytest.mark.parametrize("law", ["f = ?(t); x' = -c*f*x", "f = ?(x); x' = f - c*x"])
def test_a_trade_against_a_constant_is_named(law):
    summary = SINDy(Law(law), noise="absolute").fit(TABLE[::2]).summary()
    assert any("f is not determined: it can be traded against c," in x for x in summary["warnings"])
    assert summary["intervals"]["c"] == [None, None]
    assert set(summary["functions"]["f"]["high"]) == {None}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("f = ?(z)", "z is no state, no column and not the time. Choose the argument from x"),
        ("f = ?(t, x, u)", "at most 2 arguments. Drop one"),
        ("f = ?(2*x)", "the arguments are names"),
        ("f = ?()", "the arguments are names"),
        ("f = ?(x, x)", "x is an argument twice"),
        ("f = 2*?(x)", "needs a line of its own"),
        ("f = ?", r"name the arguments .* f = \?\(t\)"),
        ("f = ?(f)", "f depends on itself"),
        ("f = ?(x); per run: f", "all runs share"),
        ("f = ?(x); f > c", "only be bounded by numbers"),
    ],
)
def test_a_faulty_function_gets_its_line_and_a_cure(line, message):
    with pytest.raises(InputError, match=f"Line 2 of the law.*{message}"):
        SINDy(Law(f"x' = -f*x + c\n{line}")).fit(TABLE)


def test_a_listed_term_cannot_hold_a_function():
    with pytest.raises(InputError, match="holds an unknown function"):
        SINDy(Law("f = ?(t); x' = -f + ?") + Terms(["f*x"])).fit(TABLE)
