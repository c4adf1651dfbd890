from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from koopdict import Fourier, InputError, KoopdictWarning, Monomials, SINDy, Solver, Terms
from koopdict.data.tables import read_table
from koopdict.systems import nist
from koopdict.systems.answers import compare
from koopdict.systems.odes import CHUA, LORENZ, PARAMETRIC, chua

X = np.linspace(-2, 3, 200)


def discover(system, record, init=None, **settings):
    summary = SINDy(Terms(system.terms, init), **settings).fit_record(record).summary()
    fit = compare(summary, system.coefficients, system.parameters)
    assert fit.found, summary["equations"]
    return fit, summary


def fit_target(terms, y, x=X, **settings):
    return SINDy(terms, ["x"], targets=["y"], **settings).fit(x, y)


@pytest.mark.parametrize("start", [None, 0.1, 2.5, 5])
def test_chua_from_any_start(start):
    fit, summary = discover(CHUA, chua(), start and {"w1": start})
    assert fit.parameter_error < 1e-6
    assert summary["unused_parameters"] == ["w2"]
    assert not summary["warnings"]


def test_adam_shows_the_papers_local_minimum():
    terms = Terms([term for term in CHUA.terms if term != "1"], {"w1": 2.5, "w2": 1})
    model = SINDy(terms, solver="adam", sparse=False).fit_record(chua())
    assert model.parameters_["w1"] == pytest.approx(2.56, abs=0.02)


@pytest.mark.parametrize("noise", [0.01, 0.05])
@pytest.mark.slow
def test_chua_from_noisy_states(noise):
    fit, summary = discover(CHUA, CHUA.simulate(10_000, noise))
    assert fit.parameter_error < 0.005
    assert summary["derivative"] == "weak"


@pytest.mark.parametrize("name", PARAMETRIC)
def test_parameters_inside_terms(name):
    record = PARAMETRIC[name].simulate(400, exact_derivatives=True)
    assert discover(PARAMETRIC[name], record)[0].parameter_error < 1e-4


@pytest.mark.parametrize(
    ("noise", "error", "method"),
    [(0, 1e-7, "differences"), (0.01, 0.01, "weak"), (0.05, 0.05, "weak")],
)
def test_lorenz_with_the_default_library(noise, error, method):
    summary = SINDy().fit_record(LORENZ.simulate(3000, noise)).summary()
    assert compare(summary, LORENZ.coefficients, {}).coefficient_error < error
    assert summary["derivative"] == method


def test_the_pdefind_criterion():
    assert (
        discover(LORENZ, LORENZ.simulate(2000, 0.01), criterion="pdefind")[0].coefficient_error
        < 0.02
    )


@pytest.mark.parametrize("noise", [0, 0.01])
def test_other_units_rescale_the_same_terms(noise):
    system = PARAMETRIC["oscillator"]
    record = system.simulate(2000, noise)
    record = replace(
        record, trajectories=[record.trajectories[0] * [1e-4, 1]], times=[1000 * record.times[0]]
    )
    rescaled = {"x": {"y": 1e-7}, "y": {"x": -10, "y*cos(w*x)": 1e-4}}
    fit, summary = discover(replace(system, coefficients=rescaled, parameters={"w": 7500}), record)
    assert max(fit.coefficient_error, fit.parameter_error) < 0.03
    assert "0.000 " not in " ".join(summary["equations"])


@pytest.mark.parametrize("noise", [0, 0.01])
def test_uneven_steps_and_unequal_trajectories_with_a_measured_input(noise):
    rng, runs, times = np.random.default_rng(0), [], []

    def drive(t):
        return np.sin(t) + np.cos(2.3 * t)

    def solution(start, t):
        return solve_ivp(
            lambda s, x: 2 * drive(s) - x**3, t[[0, -1]], [start], t_eval=t, rtol=1e-11, atol=1e-12
        ).y.T

    for start, samples in [(1, 1500), (-0.5, 700)]:
        times.append(rng.uniform(0.002, 0.02, samples).cumsum())
        x = solution(start, times[-1])[:, 0] + noise * rng.normal(size=samples)
        runs.append(pd.DataFrame({"u": drive(times[-1]), "x": x}))
    model = SINDy(inputs=["u"]).fit(runs, t=times)
    assert model.coefficients_ == {"x": pytest.approx({"u": 2, "x^3": -1}, rel=0.01)}
    t = np.linspace(0, 5, 300)
    for inputs in (drive, drive(t)):
        np.testing.assert_allclose(model.simulate([0.3], t, inputs), solution(0.3, t), atol=0.02)


def test_slight_damping_is_kept_when_the_noise_is_white():
    t = np.linspace(0, 200, 10_000)
    x = np.exp(-0.005 * t)[:, None] * np.c_[np.cos(2 * t), -np.sin(2 * t)]
    found = SINDy().fit(x + np.random.default_rng(0).normal(0, 0.01, x.shape), t=t).coefficients_
    assert found["x1"].get("x1", 0) + found["x2"].get("x2", 0) == pytest.approx(-0.01, rel=0.05)


def test_a_dataframe_brings_its_time_and_its_labels():
    t = np.linspace(0, 6, 300)
    frame = pd.DataFrame({"Time (s)": t, "x (m)": np.sin(2 * t), "v": 2 * np.cos(2 * t), "c": 3.0})
    model = SINDy(Terms(["1", "x", "v"])).fit(frame)
    assert model.equations() == ["x' = v", "v' = -4 x", "c' = 0"]
    assert not model.summary()["warnings"]
    orbit = model.simulate(pd.Series({"c": 3, "v": 2, "x": 0}), t)
    np.testing.assert_allclose(orbit, frame.iloc[:, 1:], atol=1e-6)
    with pytest.warns(KoopdictWarning, match="pass it as t="):
        SINDy().fit(np.exp(-t), t)


def test_pure_noise_gives_no_equation():
    states = chua().trajectories[0]
    with pytest.warns(KoopdictWarning, match="No term explains"):
        model = SINDy(Terms(CHUA.terms)).fit(
            states, np.random.default_rng(0).normal(size=states.shape)
        )
    assert model.equations() == ["x1' = 0", "x2' = 0", "x3' = 0"]
    assert not model.predict(states).any()


@pytest.mark.parametrize("name", nist.TERMS)
def test_nist_certified_values(public_data, name):
    file = public_data / "nist" / f"{name}.dat"
    model = SINDy(Terms(nist.TERMS[name]), sparse=False).fit_record(read_table(file, targets=["y"]))
    squares, errors = nist.errors_from_certified(model.summary(), file)
    assert squares < 1e-6
    assert errors < 0.01


def test_lynx_and_hare(public_data):
    found = SINDy().fit_record(read_table(public_data / "lynx_hare")).coefficients_
    assert found["Hare"] == pytest.approx({"Hare": 0.55, "Lynx*Hare": -0.028}, rel=0.15)
    assert found["Lynx"] == pytest.approx({"Lynx": -0.8, "Lynx*Hare": 0.024}, rel=0.15)


def test_standard_errors_are_scipys():
    s = np.linspace(0.1, 5, 40)
    rate = 1.5 * s / (0.4 + s) + np.random.default_rng(0).normal(0, 0.05, 40)
    summary = fit_target(Terms(["x/(k+x)"]), rate, s).summary()
    values, covariance = curve_fit(lambda s, v, k: v * s / (k + s), s, rate)
    for result, expected in [
        (summary, values),
        (summary["standard_errors"], np.diag(covariance) ** 0.5),
    ]:
        found = [result["coefficients"]["y"]["x/(k+x)"], result["parameters"]["k"]]
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("refine", [None, False])
@pytest.mark.slow
def test_standard_errors_match_the_scatter(refine):
    clean, scores = LORENZ.simulate(1500), []
    terms = Terms({name: list(own) for name, own in LORENZ.coefficients.items()})
    for rng in map(np.random.default_rng, range(20)):
        noisy = clean.trajectories[0] + rng.normal(0, 0.2, (1500, 3))
        summary = (
            SINDy(terms, clean.names, sparse=False, refine=refine)
            .fit(noisy, t=clean.times[0])
            .summary()
        )
        found, errors = summary["coefficients"], summary["standard_errors"]["coefficients"]
        scores += [
            (found[k][t] - c) / errors[k][t]
            for k, own in LORENZ.coefficients.items()
            for t, c in own.items()
        ]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.parametrize(
    ("terms", "y", "settings", "doubt"),
    [
        (Terms(["x", "2*x", "x^2"]), X, {}, "collinear"),
        (Terms(["a*x"]), X, {}, "cannot determine a"),
        (Terms(["exp(a*x+b)"]), np.exp(X), {}, "cannot determine b"),
        (Terms(["x"]), X + 2 * np.sin(9 * X), {}, "Poor fit"),
        (Terms(["exp(a*x)"], bounds={"a": (0, 0.5)}), np.exp(X), {}, "at its bound"),
        (Terms(["x^p"]), X**3, {}, "only whole values"),
        (
            Terms(["exp(a*x)"]),
            np.exp(X),
            {"solver": "adam", "max_steps": 3, "sparse": False},
            "did not converge",
        ),
    ],
)
def test_doubts_are_voiced(terms, y, settings, doubt):
    with pytest.warns(KoopdictWarning, match=doubt):
        fit_target(terms, y, **settings)


def test_the_search_survives_overflow_and_negative_bases():
    x = 400 * X
    model = fit_target(
        Terms(["1", "exp(a*x)", "x^p", "exp(b*x^2)"]), np.exp(0.002 * x) + 1e-9 * x**3, x
    )
    assert model.parameters_ == pytest.approx({"a": 0.002, "p": 3})


def test_a_loss_that_turns_nan_stops_the_fit():
    terms = Terms(["sqrt(x-c)"], init={"c": -2.01})
    with pytest.raises(InputError, match="loss became NaN or infinite at step"):
        fit_target(terms, np.sqrt((X + 1).clip(0)), solver=Solver("adam", lr=0.1))


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "gd"},
        {"solver": "nesterov"},
        {"solver": "sgd", "batch_size": 50},
        {"validation_fraction": 0.2},
    ],
)
def test_other_ways_to_train(settings):
    terms = Terms(["1", "sin(w*x)"], init={"w": 1.6})
    model = fit_target(terms, 1 + np.sin(2 * X), sparse=False, **settings)
    assert model.parameters_["w"] == pytest.approx(2, abs=2e-3)
    assert model.summary()["score"] > 0.9999


def test_an_l1_penalty_shrinks_as_the_lasso_does():
    x = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    y = np.sin(x) + 0.01 * np.cos(x)
    model = fit_target(
        Terms(["sin(x)", "cos(x)"]), y, x, solver=Solver("adam", l1=0.2), max_steps=5
    )
    assert model.coefficients_ == {"y": {"sin(x)": pytest.approx(0.9, abs=1e-4)}}


def test_any_dictionary_serves():
    model = fit_target(Fourier(1) + Monomials(1), np.sin(0.7 * X + 1) + X)
    np.testing.assert_allclose(model.predict(X)[:, 0], np.sin(0.7 * X + 1) + X, atol=1e-6)


def test_terms_by_equation_stay_there_inside_a_sum(walk):
    dictionary = Terms({"x1": ["x2"], "x2": ["x1"]}) + Fourier(1, trainable=False)
    found = SINDy(dictionary, sparse=False).fit(walk, walk**2).coefficients_
    assert "x1" not in found["x1"] and "x1" in found["x2"]


def test_simulation_printing_and_export():
    system = PARAMETRIC["decaying source"]
    record = system.simulate(300)
    model = SINDy(Terms(system.terms), ["m"]).fit(record.trajectories, t=record.times)
    t = np.linspace(0, 10, 50)
    np.testing.assert_allclose(
        model.simulate([0], t)[:, 0], 5 * (np.exp(-0.3 * t) - np.exp(-0.7 * t)), atol=1e-6
    )
    assert model.equations() == ["m' = -0.3 m + 2 exp(-0.7*t)"]
    assert model.latex(3) == [r"\dot{m} = - 0.3 m + 2.0 e^{- 0.7 t}"]
    value = model.sympy()["m"].subs({sympy.Symbol("m"): 1, sympy.Symbol("t"): 2})
    assert float(value) == pytest.approx(model.predict([[1.0]], t=[2.0]).item())
    with pytest.raises(InputError, match="Give the times"):
        model.predict([[1.0]])


def test_a_simulation_that_blows_up_says_where():
    with pytest.raises(InputError, match=r"past t = (0\.99|1)"):
        SINDy(Terms(["x1^2"])).fit(X, X**2).simulate([1], [0, 2])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"x": X}, "need times"),
        ({"x": X, "t": X[::-1]}, "must rise"),
        ({"x": X, "t": X[:9]}, "200 values"),
        ({"x": X[:3], "t": 1}, "at least 5 samples"),
        ({"x": X, "y": X[:9]}, "same rows"),
        ({"x": np.r_[X, np.inf], "t": 1}, "row 200"),
        ({"x": np.ma.masked_all(200), "t": 1}, "no measured value"),
        ({"x": [["a", "b"]], "t": 1}, "real numbers"),
    ],
)
def test_bad_data_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        SINDy().fit(**arguments)


def test_a_fit_too_large_for_memory_is_refused_at_once():
    with pytest.raises(InputError, match="GiB"):
        SINDy(Monomials(5)).fit(np.zeros((400_000, 8)), t=1)
