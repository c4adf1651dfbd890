"""Every kind of fit, crossed with every promise. A cell that does not apply says why."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from koopdict import Coordinates, Fourier, InputError, Law, PDEFind, SINDy, Solver, Terms, load
from koopdict.equations import pipeline
from koopdict.equations.plan import RULES, Kind, Settings
from koopdict.equations.search import search

RNG = np.random.default_rng(0)
SPIKES = [37, 81]

# a turns into b at the rate 0.7, so that a + b is conserved.
T = np.linspace(0, 4, 120)
CLEAN = np.column_stack([2 * np.exp(-0.7 * T), 2.5 - 2 * np.exp(-0.7 * T)])
REACTION = CLEAN + RNG.normal(0, 0.005, CLEAN.shape)
RATES = np.outer(CLEAN[:, 0], [-0.7, 0.7]) + RNG.normal(0, 0.005, CLEAN.shape)
PATH = lfilter([1], [1, -np.exp(-0.2)], RNG.normal(0, 0.4, (700, 1)), axis=0)
X = np.linspace(0, 2 * np.pi, 24, endpoint=False)


def waves(count):
    t = np.linspace(0, 2, count)
    u = sum(np.exp(-0.1 * k * k * t[:, None]) * np.sin(k * (X - t[:, None] / 2)) for k in (1, 2))
    return u + RNG.normal(0, 0.002, u.shape), {"x": X, "t": t}


def waves_in_a_plane():
    t, x, y = np.meshgrid(np.linspace(0, 2, 16), X, X, indexing="ij")
    u = sum(np.exp(-0.1 * (k * k + 1) * t) * np.sin(k * (x - t / 2) + y) for k in (1, 2))
    return u + np.random.default_rng(1).normal(0, 0.002, u.shape), {"x": [X, X], "t": t[:, 0, 0]}


@dataclass(frozen=True)
class Case:
    kind: Kind
    make: Callable
    x: np.ndarray
    data: dict
    exempt: dict = field(default_factory=dict)  # by promise, the reason

    def estimator(self, **settings):
        return self.make().set_params(**settings)

    def fit(self, x=None, **settings):
        return self.estimator(**settings).fit(self.x if x is None else x, **self.data)


def reaction(dictionary, **settings):
    return lambda: SINDy(dictionary, ["a", "b"], **settings)


TERMS, FIELD_TERMS = Terms(["a", "b^2"]), Terms(["u", "u_x", "u_xx"])
NO_TIES = {"conserved": "only solutions tell whether noisy coefficients are tied"}
OF_A_FORCE = {"conserved": "a force on a lone state conserves nothing"}
OF_A_FIELD = {
    "conserved": "sums are conserved by ODEs",
    "outliers": "no reading of a field is set aside",
}
CASES = {
    "targets": Case(
        Kind.TARGETS,
        reaction(TERMS),
        CLEAN,
        {"y": RATES},
        NO_TIES | {"outliers": "rows in no order have no neighbours to stand out from"},
    ),
    "functions": Case(
        Kind.FUNCTIONS,
        reaction(Coordinates() + Fourier(1, trainable=False)),
        REACTION,
        {"t": T},
        NO_TIES | {"checks": "there is no solution to simulate from"},
    ),
    "regression": Case(Kind.REGRESSION, reaction(TERMS, refine=False), REACTION, {"t": T}, NO_TIES),
    "terms": Case(Kind.TERMS, reaction(TERMS), REACTION, {"t": T}),
    "law": Case(
        Kind.LAW,
        reaction(Law("a' = -k*a; b' = k*a")),
        REACTION,
        {"t": T},
        {"limit": "it has no search for terms, and its starts agree"},
    ),
    "law with gaps": Case(Kind.LAW, reaction(Law("a' = ?; b' = ?") + TERMS), REACTION, {"t": T}),
    "force": Case(
        Kind.FORCE,
        lambda: SINDy(Terms(["a", "a^2"]), ["a"], stochastic=True),
        PATH,
        {"t": 0.2},
        OF_A_FORCE,
    ),
    "law with force": Case(
        Kind.LAW_WITH_FORCE,
        lambda: SINDy(Law("a' = ? + s*dW") + Terms(["a", "a^2"]), ["a"]),
        PATH,
        {"t": 0.2},
        OF_A_FORCE,
    ),
    "field": Case(Kind.FIELD, lambda: PDEFind(FIELD_TERMS), *waves(40), OF_A_FIELD),
    "sparse field": Case(Kind.SPARSE_FIELD, lambda: PDEFind(FIELD_TERMS), *waves(9), OF_A_FIELD),
    "field law": Case(
        Kind.FIELD_LAW,
        lambda: PDEFind(Law("u_t = D*u_xx + ?") + Terms(["u", "u_x"])),
        *waves(16),
        OF_A_FIELD | {"outliers": "they are listed by sensor, and not by column"},
    ),
    "weak field law": Case(
        Kind.WEAK_LAW,
        lambda: PDEFind(Law("u_t = D*(u_xx + u_yy) + ?") + Terms(["u", "u_x"])),
        *waves_in_a_plane(),
        OF_A_FIELD,
    ),
}


@cache
def fitted(name):
    return CASES[name].fit()


def crossed(promise=None):
    def marks(case):
        return [pytest.mark.skip(reason=case.exempt[promise])] if promise in case.exempt else []

    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=marks(case)) for name, case in CASES.items()]
    )


def test_the_cases_hold_every_kind():
    assert {case.kind for case in CASES.values()} == set(Kind)


@crossed()
def test_the_summary_has_the_same_keys(name):
    summary, of_terms = fitted(name).summary(), fitted("terms").summary()
    assert summary["method"] == CASES[name].kind
    assert (summary.keys(), summary["fit"].keys()) == (of_terms.keys(), of_terms["fit"].keys())


@crossed("checks")
def test_simulated_records_look_like_the_data(name):
    summary = fitted(name).summary()
    assert {check["column"] for check in summary["checks"]} == set(summary["fit"]["misfit"])
    assert all(check["passed"] for check in summary["checks"])


@crossed("outliers")
def test_outliers_are_listed(name):
    x = CASES[name].x.copy()
    x[SPIKES, 0] = 25
    summary = CASES[name].fit(x).summary()
    assert list(summary["fit"]["outliers"].values()) == [[[0, row] for row in SPIKES]]
    assert "were set aside" in " ".join(summary["notes"])


@crossed()
def test_held_out_data_score_about_as_the_others_do(name):
    summary, usual = CASES[name].fit(validation_fraction=0.2).summary(), fitted(name).summary()
    assert usual["held_out_score"] is None
    assert summary["score"] == summary["held_out_score"] != usual["score"]
    assert summary["score"] == pytest.approx(usual["score"], abs=0.1)


@crossed()
def test_score_agrees_with_the_summary(name):
    model, case = fitted(name), CASES[name]
    assert model.score(case.x, **case.data) == pytest.approx(model.summary()["score"], abs=1e-3)


@crossed("limit")
def test_a_search_that_reaches_its_limit_says_so(name, monkeypatch):
    assert "limit of fits" not in " ".join(fitted(name).summary()["warnings"])
    monkeypatch.setattr(search, "_MOST_FITS", 0)
    summary = CASES[name].fit().summary()
    assert "limit of fits" in " ".join(summary["warnings"])
    assert summary["training"]["status"] == "step limit"


@crossed("conserved")
def test_a_conserved_sum_is_reported(name):
    assert fitted(name).summary()["conserved"] == ["a + b"]


@crossed()
def test_a_saved_model_is_the_same(name, tmp_path):
    model = fitted(name)
    model.save(tmp_path / "model.pt")
    again = load(tmp_path / "model.pt")
    assert again.summary() == model.summary()
    np.testing.assert_array_equal(again.predict(CASES[name].x), model.predict(CASES[name].x))


@crossed()
@pytest.mark.parametrize("stage", ["search", "calibrate"])
def test_ctrl_c_keeps_the_best_answer_so_far(name, stage, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, stage, interrupt)
    case, model = CASES[name], CASES[name].estimator()
    with pytest.raises(KeyboardInterrupt):
        model.fit(case.x, **case.data)
    summary = model.summary()
    assert summary["training"]["status"] == "interrupted"
    assert "Interrupted" in summary["warnings"][-1]
    assert np.isfinite(model.predict(case.x)).all()


@crossed()
def test_training_names_the_optimiser_that_gave_the_answer(name):
    model = fitted(name)
    training = model.summary()["training"]
    assert training["solver"] == ("multistart" if name == "law" else "search")
    assert (training["status"], training["steps"] > 0) == ("converged", True)
    curves = [curve[:, 1] for key, curve in model.history_.items() if key.startswith("search/")]
    assert curves and all(np.all(np.diff(curve) <= 0) for curve in curves)


def test_the_table_holds_every_setting():
    arguments = {name for kind in (SINDy, PDEFind) for name in inspect.signature(kind).parameters}
    assert arguments == set(RULES) == {each.name for each in fields(Settings)}


def _keeps_every_term(model):
    allowed = model.model_.dictionary.allowed(model.model_.names)
    return sum(map(len, model.coefficients_.values())) == allowed.sum()


def _method(*kinds):
    return lambda model: model.summary()["method"] in kinds


def _has_trained(steps):
    return lambda model: 0 < len(model.history_["loss/dictionary"]) <= steps


# Values for the settings that change how a fit is made, and what shows that they were honoured.
# The seed, the names of the columns and validation_fraction take the same way in every kind.
TRIED = {
    "order": ({"order": 2}, lambda model: model.model_.second_order),
    "hidden": ({"hidden": ["h"]}, lambda model: "h" in model.coefficients_),
    "noise": (
        {"noise": {"a": 0.125}},
        lambda model: model.summary()["fit"]["noise"]["a"] == pytest.approx(0.125),
    ),
    "stochastic": ({"stochastic": False}, lambda model: "dW" not in model.equations()[0]),
    "refine": ({"refine": False}, _method("targets", "functions", "regression", "field")),
    "sparse": ({"sparse": False}, _keeps_every_term),
    "search": ({"search": False}, lambda model: len(model.history_["search/deviance"]) == 1),
    "criterion": ({"criterion": "pdefind"}, lambda model: "pdefind" in model.priced_by),
    "derivative": (
        {"derivative": "differences"},
        lambda model: model.summary()["derivative"] == "differences",
    ),
    "training": ({"solver": Solver("adam"), "max_steps": 12, "batch_size": 20}, _has_trained(2)),
}


@crossed()
@pytest.mark.parametrize("setting", TRIED)
def test_a_setting_is_honoured_refused_or_noted(name, setting, monkeypatch):
    case, (settings, is_honoured) = CASES[name], TRIED[setting]
    if not settings.keys() <= case.estimator().get_params().keys():
        pytest.skip("PDEFind has no such setting")
    refusals = [
        rule.reason
        for key, value in settings.items()
        for rule in RULES[key]
        if rule.action == "refuse" and rule.applies(case.kind, value, None)
    ]
    if refusals:
        with pytest.raises(InputError, match=re.escape(refusals[0])):
            case.fit(**settings)
        return

    priced_by, condition = [], np.linalg.cond
    monkeypatch.setattr(np.linalg, "cond", lambda x: priced_by.append("pdefind") or condition(x))
    model = case.fit(**settings)
    model.priced_by = priced_by
    remarks = " ".join([*model.summary()["notes"], *model.summary()["warnings"]])
    assert all(f"{key} was ignored" in remarks for key in settings) or is_honoured(model)
