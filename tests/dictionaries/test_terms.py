import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from koopdict import InputError, Monomials, Terms
from koopdict.dictionaries.terms import as_terms
from koopdict.formulas.syntax import NUMPY, parse, substitute


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("2^x^3", 256),
        ("x**-1 + 1e-3*x", 0.502),
        ("S*I/N + E", 1.5 + 7),
        ("lambda*beta - gamma", 19),
        ("sin(pi/x) + ln(x)", 1 + np.log(2)),
        ("θ*x", 6),
    ],
)
def test_formulas_mean_what_a_scientist_writes(text, expected):
    names = ["x", "S", "I", "N", "E", "lambda", "beta", "gamma", "θ"]
    values = dict(zip(names, [2.0, 2, 3, 4, 7, 4, 5, 1, 3]))
    assert parse(text).evaluate(values, NUMPY) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        *("open('made', 'w')", "x.real", "x[0]", "lambda: x", "x if x else x", "'x'", "x < 1"),
        *("2 x", "x(1+x)", "sin(x, x)", "", "x # y", "1j", "x % 2", "9^9^9^9", "1/0", "1e999"),
        *("(" * 500 + "x" + ")" * 500, "-" * 1500 + "x", "x+" * 5000 + "x"),
    ],
    ids=lambda text: text[:20],
)
def test_all_else_is_refused_and_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="term"):
        parse(text)
    assert not list(tmp_path.iterdir())


@given(st.text("xy12.e+-*/^() sincop_,'", max_size=14))
def test_any_text_gives_a_formula_or_a_clear_error(text):
    try:
        formula = parse(text)
    except InputError:
        return
    assert all(name in text for name in formula.names)


@given(st.floats(-9, 9).filter(lambda w: abs(w) > 0.1))
def test_printed_values_keep_the_meaning(w):
    text = "exp(w*x) - w + (w^2*x) + x^w"
    printed = parse(substitute(text, {"w": repr(w)}))
    expected = np.exp(w * 2) - w + w * w * 2 + 2.0**w
    assert printed.evaluate({"x": 2.0}, NUMPY) == pytest.approx(expected)


def test_a_name_in_two_terms_is_one_parameter_within_its_bounds():
    terms = Terms(["sin(w*x)"], init={"w": 1.5}, bounds={"w": (0, 2)}) + Terms(["cos(w*x)"])
    x = torch.linspace(0, 3, 20, dtype=torch.float64)[:, None]
    terms.build(["x"]).start(x, np.random.default_rng(0))
    np.testing.assert_allclose(
        terms(x).detach(), np.c_[np.sin(1.5 * x.numpy()), np.cos(1.5 * x.numpy())]
    )
    terms.assign(torch.tensor([7.0]))
    assert terms.describe() == {"parameters": {"w": 2}}


def test_polynomials_join_terms_as_formulas():
    terms = as_terms(Monomials(2) + Terms({"y": ["sin(x)"]}), ["x", "y"])
    assert terms.names() == ["1", "x", "y", "x^2", "x*y", "y^2", "sin(x)"]
    assert terms.allowed(["x", "y"])[-2:].tolist() == [[True, True], [False, True]]


@pytest.mark.parametrize(
    ("term", "variables", "cause"),
    [
        ("sin(w*thetta)", ["theta"], "Did you mean theta"),
        ("omega*tehta", ["theta", "omega"], "Did you mean theta"),
        ("x1*x4", ["x1", "x2", "x3"], "Did you mean x1"),
        ("u*uxx", ["u", "u_x", "u_xx"], "Did you mean u_xx"),
        ("x*sin(w*t)", ["x"], "no time"),
        ("z", ["x", "y"], "none of the variables"),
    ],
)
def test_a_slip_is_no_new_parameter(term, variables, cause):
    with pytest.raises(InputError, match=cause):
        Terms([term]).build(variables)


def test_a_declared_name_is_a_parameter_however_it_looks():
    terms = Terms(["exp(-omega0*omega)", "beta*theta"], init={"omega0": 1}).build(
        ["omega", "theta"]
    )
    assert terms.parameter_names == ["omega0", "beta"]


@pytest.mark.parametrize(
    "settings",
    [
        {"init": {"v": 1}},
        {"init": {"w": 9}, "bounds": {"w": (0, 5)}},
        {"bounds": {"w": (5, 0)}},
        {"bounds": {"w": 3}},
    ],
)
def test_impossible_starts_and_bounds_are_refused(settings):
    with pytest.raises(InputError, match="bounds"):
        Terms(["sin(w*x)"], **settings).build(["x"])
