"""Laws that are written down, against exact solutions that SciPy fits."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats
from scipy.integrate import odeint
from scipy.optimize import brentq, curve_fit, least_squares, minimize_scalar
from scipy.signal import lfilter

from koopdict import InputError, Law, SINDy, Terms, load

pytestmark = pytest.mark.filterwarnings("ignore::koopdict.KoopdictWarning")
T = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
ORAL = "gut' = -ka*gut; c' = ka*gut/V - ke*c; gut(0) = 100; c(0) = 0"


def oral(t, ka, ke, volume):
    return 100 / volume * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def noisy(values, size, seed=0):
    return values + np.random.default_rng(seed).normal(0, size, np.shape(values))


def decay(**columns):
    return pd.DataFrame({"t": T, "x": noisy(5 * np.exp(-0.3 * T), 0.1)} | columns)


def warnings_of(model):
    return " ".join(model.summary()["warnings"])


@pytest.fixture(scope="module")
def absorption():
    table = pd.DataFrame({"t": T, "c": noisy(oral(T, 1.6, 0.07, 10), 0.3)})
    return table, SINDy(Law(ORAL), noise="equal").fit(table)


@pytest.mark.parametrize(("hour", "unit"), [(1, 1), (3.6e6, 1e-6), (1e-4, 1e5)])
def test_the_least_squares_optimum_in_any_units(absorption, hour, unit):
    table = absorption[0]
    expected, covariance = curve_fit(oral, T, table.c, [1.6, 0.07, 10])
    law = Law(f"{ORAL}; ke < {0.5 / hour}")
    summary = SINDy(law, noise="equal").fit(table * [hour, unit]).summary()
    factors = {"ka": hour, "ke": hour, "V": unit}
    found, errors = (
        [own[k] * f for k, f in factors.items()]
        for own in (summary["parameters"], summary["standard_errors"]["parameters"])
    )
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal()), rtol=1e-2)
    assert summary["warnings"] == []


def test_swapped_rates_are_rivals(absorption):
    model = absorption[1]
    (rival,) = model.summary()["fit"]["rivals"]
    assert float(rival[0].split("-")[1].split("*")[0]) == pytest.approx(
        model.parameters_["ke"], rel=0.02
    )
    assert "Other constants fit about as well" in warnings_of(model)


@pytest.mark.parametrize("order, rates", [("ka > ke", (1.6, 0.07)), ("ka < ke", (0.07, 1.6))])
def test_an_order_settles_a_swap(absorption, order, rates):
    model = SINDy(Law(f"{ORAL}; {order}"), noise="equal").fit(absorption[0])
    assert (model.parameters_["ka"], model.parameters_["ke"]) == pytest.approx(rates, rel=0.2)
    assert model.summary()["fit"]["rivals"] == []


def test_guesses_that_overflow_do_not_end_a_fit():
    model = SINDy(Law("x = A*b^(-k*t)")).fit(decay())
    assert model.parameters_["k"] * np.log(model.parameters_["b"]) == pytest.approx(0.3, rel=0.05)
    assert "do not" in warnings_of(model)


def test_a_listed_terms_loose_parameter_has_the_interval_of_a_law():
    t = np.linspace(0, 6, 15)
    table = pd.DataFrame({"t": t, "s": odeint(lambda s, _: -s / (2 + s), 3, t)[:, 0]})
    table["s"] = noisy(table.s, 0.03)
    listed = SINDy(Terms(["s/(K + s)"]), noise="equal").fit(table).summary()
    written = SINDy(Law("s' = -top*s/(K + s)"), noise="equal").fit(table).summary()
    assert listed["intervals"]["K"] == pytest.approx(written["intervals"]["K"], rel=0.02)
    low, high = listed["intervals"]["K"]
    assert high - listed["parameters"]["K"] > 1.1 * (listed["parameters"]["K"] - low)


def test_an_interval_is_that_of_the_exact_profile():
    table = decay()

    def squares(k):
        return np.linalg.lstsq(np.exp(-k * T)[:, None], table.x)[1][0]

    best = minimize_scalar(squares, (0.1, 0.5))
    limit = best.fun * (1 + stats.f.ppf(0.95, 1, len(T) - 2) / (len(T) - 2))
    expected = [brentq(lambda k: squares(k) - limit, best.x, end) for end in (0.01, 2)]
    summary = SINDy(Law("x' = -k*x"), noise="equal").fit(table).summary()
    np.testing.assert_allclose(summary["intervals"]["k"], expected, rtol=2e-3)
    assert summary["runs"] == [{"x": pytest.approx(5 * np.exp(-0.3 * T[0]), rel=0.03)}]


@pytest.mark.parametrize(
    ("rate", "said"),
    [("a*b", "They fix b*a"), ("a/b", "They fix b/a"), ("(a + b)", "They fix a + b")],
)
def test_a_combination_that_alone_is_fixed_is_named(rate, said):
    model = SINDy(Law(f"x' = -{rate}*x")).fit(decay())
    assert model.summary()["intervals"]["a"] == [None, None]
    assert said in warnings_of(model)


def test_a_constant_that_is_bounded_on_one_side():
    model = SINDy(Law("x' = -k*x - slow; slow > 0")).fit(decay())
    low, high = model.summary()["intervals"]["slow"]
    assert (low, 0 < high < 0.1) == (None, True)
    assert "bound slow only from above" in warnings_of(model)


@pytest.mark.parametrize("noise", ["equal", "absolute", "relative", {"x": 0.1, "y": "sd"}], ids=str)
@pytest.mark.parametrize("dictionary", ["law", "terms"])
def test_each_kind_of_noise_gives_its_own_optimum(noise, dictionary):
    def solution(p):
        return np.c_[p[2] * np.exp(-p[0] * T), p[3] * np.exp(-p[1] * T)]

    rng, sd = np.random.default_rng(1), np.linspace(1, 4, len(T))
    values = solution([0.1, 0.1, 5, 60]) * rng.normal(1, 0.05, (len(T), 2))
    expand = (lambda p: [p[0], *p]) if dictionary == "law" else (lambda p: p)
    point = np.array([0.1, 0.1, 5, 60][dictionary == "law" :])
    for _ in range(20):
        own = solution(expand(point))
        shape = own if noise == "relative" else 1
        weights = shape * np.sqrt(np.square((own - values) / shape).mean(0))
        weights = 1 if noise == "equal" else np.c_[0.1 + 0 * T, sd] if "x" in noise else weights
        point = least_squares(
            lambda p, w=weights: ((solution(expand(p)) - values) / w).ravel(), point
        ).x
    table = pd.DataFrame({"t": T, "x": values[:, 0], "y": values[:, 1]})
    given = Law("x' = -k*x; y' = -k*y") if dictionary == "law" else Terms({"x": ["x"], "y": ["y"]})
    model = SINDy(given, noise=noise).fit(table.assign(sd=sd) if "x" in noise else table)
    rate = model.parameters_["k"] if dictionary == "law" else -model.coefficients_["y"]["y"]
    assert rate == pytest.approx(expand(point)[1], rel=2e-3)


def dosed(rates, lag=0.0):
    rows = []
    for subject, ke in enumerate(rates):
        for dose in (0, 12):
            rows.append((subject, dose, 100, "."))
            for t in dose + T[:-2]:
                level = oral((t - lag - np.array([0, 12])).clip(0), 1.5, ke, 10).sum()
                rows.append((subject, t, ".", noisy(level, 0.1, len(rows))))
    return pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV"])


DOSED = "gut' = -ka*gut; c' = ka*gut/V - ke*c; gut(0) = 0; c(0) = 0; DV = c; ke < 1; gut += "


def test_subjects_with_doses_and_rates_of_their_own():
    rates = [0.08, 0.12, 0.2, 0.15]
    assert "per run: ke." in warnings_of(SINDy(Law(DOSED + "AMT")).fit(dosed(rates)))
    model = SINDy(Law(DOSED + "AMT; per run: ke")).fit(dosed(rates))
    summary = model.summary()
    assert [run["ke"] for run in summary["runs"]] == pytest.approx(rates, rel=0.03)
    assert all(
        low < run["ke"] < high
        for run, own in zip(summary["runs"], summary["run_intervals"])
        for low, high in [own["ke"]]
    )
    assert model.parameters_ == pytest.approx({"ka": 1.5, "V": 10, "ke": np.mean(rates)}, rel=0.03)
    assert summary["warnings"] == []
    t = np.arange(0, 9.0)
    expected = oral(t, *map(model.parameters_.get, ["ka", "ke", "V"])) / 2
    np.testing.assert_allclose(model.simulate(None, t, 50.0 * (t == 0))[:, 1], expected, atol=1e-7)
    newcomer = dosed([0.3])
    np.testing.assert_allclose(
        model.reconstruct(newcomer)[1:9, 1], oral(T[:-2], 1.5, 0.3, 10), atol=0.15
    )


def test_a_dose_that_acts_late():
    model = SINDy(Law(DOSED + "delay(AMT, lag); lag > 0")).fit(dosed([0.1, 0.1], lag=0.4))
    assert model.parameters_["lag"] == pytest.approx(0.4, abs=0.02)


def test_a_start_from_an_input_and_a_column_that_is_measured_once():
    runs = [
        pd.DataFrame(
            {
                "t": T,
                "A": noisy(a * np.exp(-0.3 * T), 0.05, a),
                "B": np.nan,
                "A0": a,
                "colour": "red",
            }
        )
        for a in (3, 6)
    ]
    runs[0].loc[9, "B"] = 2.1
    model = SINDy(Law("A' = -k*A; B' = f*k*A; A(0) = A0; B(0) = 0; 0 < f < 1")).fit(runs)
    assert model.parameters_ == pytest.approx({"k": 0.3, "f": 0.7}, rel=0.02)
    low, high = model.summary()["intervals"]["f"]
    assert 0.01 < high - low < 0.2


def test_a_law_without_states_is_a_regression():
    s = np.random.default_rng(0).uniform(0.1, 5, 15)
    table = pd.DataFrame({"s": s, "v": noisy(1.5 * s / (0.4 + s), 0.03)})
    model = SINDy(Law("v = top*s/(K + s)"), noise="equal").fit(table)
    top, half = curve_fit(lambda s, a, b: a * s / (b + s), s, table.v)[0]
    assert model.parameters_ == pytest.approx({"top": top, "K": half}, rel=1e-4)
    np.testing.assert_allclose(model.predict(table[["s"]])[:, 0], top * s / (half + s), rtol=1e-4)


def test_a_saved_law_predicts_simulates_and_samples_alike(absorption, tmp_path):
    table, model = absorption
    model.save(tmp_path / "law.pt")
    again, constants = load(tmp_path / "law.pt"), [model.parameters_[k] for k in ("ka", "ke", "V")]
    np.testing.assert_allclose(again.simulate(None, T)[:, 0], oral(T, *constants), rtol=1e-7)
    np.testing.assert_array_equal(again.sample(None, T, n=3), model.sample(None, T, n=3))
    slopes = (oral(T + 1e-6, *constants) - oral(T - 1e-6, *constants)) / 2e-6
    np.testing.assert_allclose(again.predict(table)[:, 0], slopes, rtol=1e-3)
    assert again.score(table) == pytest.approx(model.summary()["score"], rel=1e-5)
    assert again.sympy()["gut"].coeff(sympy.Symbol("gut")) == pytest.approx(-constants[0])
    pasted = SINDy(Law("\n".join(again.equations(12)))).fit(table)
    np.testing.assert_allclose(
        pasted.simulate(None, T), model.simulate(None, T), rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize(
    ("dictionary", "refine"),
    [(Law("x' = -k*x"), None), (Terms(["x"]), None), (Terms(["x"]), False)],
)
def test_samples_spread_as_the_standard_error_says(dictionary, refine):
    t = np.linspace(0, 8, 60)
    model = SINDy(dictionary, ["x"], refine=refine).fit(noisy(5 * np.exp(-0.3 * t), 0.1), t=t)
    errors = model.summary()["standard_errors"]
    paths = model.sample([1.0], [0, 2.0], n=400)
    rates, error = (
        np.log(paths[:, 1, 0]) / 2,
        errors["parameters"].get("k") or errors["coefficients"]["x"]["x"],
    )
    assert (rates.mean(), rates.std()) == (
        pytest.approx(-0.3, abs=0.03),
        pytest.approx(error, rel=0.12),
    )


@pytest.mark.parametrize("drag", [0, 0.2])
@pytest.mark.parametrize("terms", [None, ["1", "theta", "theta_t", "theta_t^3"]])
def test_a_missing_term_is_found_and_no_other(drag, terms):
    t = np.linspace(0, 10, 200)
    angle = odeint(lambda x, _: [x[1], -9.81 * np.sin(x[0]) - drag * x[1]], [2, 0], t)[:, 0]
    law, table = "theta'' = -g*sin(theta)", pd.DataFrame({"t": t, "theta": noisy(angle, 0.02)})
    model = SINDy(Law(law + " + ?") + Terms(terms) if terms else Law(law + " + ?")).fit(table)
    assert model.coefficients_["theta"] == pytest.approx(
        {"theta_t": -drag} if drag else {}, rel=0.02
    )
    assert model.parameters_["g"] == pytest.approx(9.81, rel=0.01)
    if drag and terms:
        assert "theta_t in theta'' would remove" in warnings_of(SINDy(Law(law)).fit(table))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (SINDy(Law("X' = -k*X")), "meets no column.* x = X"),
        (SINDy(Law("x' = -k*x") + Terms(["x^2"])), r"Add \+ \?"),
        (SINDy(Law("x' = -k*x; x += 1")), "Line 1 .*needs a column"),
        (SINDy(Law("x' = -k*u*x; u > 0")), "u is a column"),
        (SINDy(Law("x' = -k*x; x(30) = 1")), "after the last row"),
        (SINDy(Law("x' = -k*x"), order=2), "Leave order"),
        (SINDy(Law("x' = -k*x"), noise={"z": 1}), "noise names z"),
        (SINDy(Law("x' = -k*x"), noise={"x": "u"}), "deviation above 0"),
        (SINDy(Law("x' = -k*x"), noise="poisson"), "noise must be"),
        (SINDy(Law("x' = log(-1 - k^2)")), "no solution"),
    ],
)
def test_a_law_that_does_not_suit_its_data_is_refused(estimator, message):
    with pytest.raises(InputError, match=message):
        estimator.fit(decay(u=0.0))


@pytest.mark.parametrize("path", ["focus_d.csv", "focus_d_long.csv"])
def test_a_measured_pesticide_in_either_layout(public_data, path):
    table, expected = pd.read_csv(public_data / "kinetics" / path), [0.0987, 0.0508, 0.00526]
    law = Law("parent' = -k*parent; m1' = f*parent - j*m1; m1(0) = 0")
    assert [*SINDy(law, noise="equal").fit(table).parameters_.values()] == pytest.approx(
        expected, rel=1e-3
    )
    found = SINDy(Terms({"parent": ["parent"], "m1": ["parent", "m1"]})).fit(table).coefficients_
    assert [abs(c) for own in found.values() for c in own.values()] == pytest.approx(
        expected, rel=0.06
    )


@pytest.mark.slow
def test_measured_ratios_of_eight_hidden_states(public_data):
    law = Law((public_data / "kinetics/boehm.txt").read_text())
    summary = (
        SINDy(law, noise="absolute").fit(pd.read_csv(public_data / "kinetics/boehm.csv")).summary()
    )
    assert [*summary["fit"]["misfit"].values()] == pytest.approx([3.853, 6.591, 3.153], rel=0.01)
    assert {k for k, ends in summary["intervals"].items() if None in ends} == {
        "in_same",
        "out_mixed",
    }


@pytest.mark.parametrize("noise", ["auto", "equal"])
def test_a_rough_law_gets_the_least_squares_optimum(noise):
    t, rng = np.linspace(0.5, 12, 12), np.random.default_rng(0)
    runs = np.array([10 * np.exp(-k * t) for k in (0.07, 0.12, 0.2, 0.35)])
    runs += rng.normal(0, 0.05, runs.shape)
    law = Law("x' = -k*x; x(0) = 10")
    summary = SINDy(law, ["x"], noise=noise).fit(list(runs[..., None]), t=[t] * 4).summary()
    best = least_squares(lambda k: (10 * np.exp(-k * t) - runs).ravel(), 0.1)
    assert summary["parameters"]["k"] == pytest.approx(best.x[0], rel=1e-3)
    assert summary["residual_sum_of_squares"] == pytest.approx(2 * best.cost, rel=1e-3)
    assert summary["score"] == pytest.approx(1 - 2 * best.cost / runs.size / runs.var(), rel=1e-3)


def test_a_law_that_loses_to_the_mean_says_so():
    table = pd.DataFrame({"t": T[:6], "x": [9, 2, 8, 1, 9, 3]})
    model = SINDy(Law("x = 0.5 + k*sin(50*t)")).fit(table)
    assert model.summary()["score"] < -1
    assert "worse than its mean" in warnings_of(model)


def test_a_law_that_is_held_on_track_says_so_and_scores_low():
    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=600))
    summary = SINDy(Law("x' = -k*x"), ["x"]).fit(x, t=1).summary()
    assert summary["parameters"]["k"] == pytest.approx(0.1, rel=0.5)
    assert summary["score"] < 0.4
    assert "fitted to short stretches" in " ".join(summary["warnings"])
