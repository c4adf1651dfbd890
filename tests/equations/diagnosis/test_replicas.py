"""The check by simulation: right equations pass it, and each statistic catches its own fault."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint
from scipy.signal import lfilter

import koopdict
from koopdict import Law, SINDy
from koopdict.equations.diagnosis.replicas import flexible, statistics
from koopdict.equations.diagnosis.replicas.comparison import compared
from koopdict.equations.diagnosis.replicas.records import Records
from koopdict.equations.stages import check as check_stage
from koopdict.report.verdict import fit_table

N = 600
T = np.linspace(0, 6, N)


def records_of(errors, rng, harmless=0.0):
    everything = np.vstack([errors, rng.normal(size=(60, N))])
    terms = flexible.bumps(T[None])
    return Records("x", np.zeros(N, int), everything[:1], everything, T[None], terms, 1.0, harmless)


def failed(summary):
    return {check["name"] for check in summary["checks"] if not check["passed"]}


def test_white_errors_seldom_fail():
    rng = np.random.default_rng(0)
    trials = [compared([records_of(rng.normal(size=N), rng)], 1) for _ in range(100)]
    assert sum(not all(check.passed for check in checks) for checks in trials) <= 4


FAULTS = {
    statistics.TERM: lambda white: white + 2 * np.exp(-((T - 3) ** 2)),
    statistics.WAVE: lambda white: white + 0.8 * np.sin(23 * T),
    statistics.MEMORY: lambda white: lfilter([1], [1, -0.6], white),
    statistics.SIZE: lambda white: white * (1 + T**2),
    statistics.SPELLS: lambda white: white * np.where(np.arange(N) // 30 % 2, 1, 0.1),
    statistics.TAILS: lambda white: white**5,
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_fails_its_check_unless_it_is_harmless(name):
    rng = np.random.default_rng(1)
    errors = FAULTS[name](rng.normal(size=N))
    assert name in {each.name for each in compared([records_of(errors, rng)], 1) if not each.passed}
    assert all(each.passed for each in compared([records_of(errors, rng, harmless=3.0)], 1))


def test_the_changes_are_measured_within_runs_and_expected_of_a_random_walk():
    walks = np.random.default_rng(2).normal(size=(2, 1000)).cumsum(1) + np.array([[0], [500]])
    summary = SINDy(Law("x' = s*dW"), ["x"]).fit(list(walks), t=1.0).summary()
    (check,) = (each for each in summary["checks"] if each["name"].endswith("lag 4"))
    after_the_first = walks[:, 1:]
    plain = np.square(after_the_first[:, 4:] - after_the_first[:, :-4]).mean()
    assert check["observed"] == pytest.approx(plain)
    assert 2.5 < check["expected"][0] < 4 < check["expected"][1] < 6
    assert not failed(summary) and summary["fit"]["verdict"] == "explains"


def test_a_free_walk_cannot_have_made_a_tethered_path():
    x = lfilter([1], [1, -0.97], np.random.default_rng(3).normal(size=6000))
    summary = SINDy(Law("x' = s*dW"), ["x"]).fit(x, t=1.0).summary()
    assert f"{statistics.CHANGE} 128" in failed(summary)
    assert "x changes less over" in summary["warnings"][0]


def decay(slow, seed):
    t = np.array([0, 1, 2, 4, 7, 14, 28, 56, 100.0])
    noise = np.random.default_rng(seed).normal(0, 0.5, len(t))
    return pd.DataFrame({"t": t, "c": 70 * np.exp(-0.4 * t) + slow * np.exp(-0.01 * t) + noise})


def test_nine_points_show_a_second_phase():
    model = SINDy(Law("c' = -k*c")).fit(decay(20, 0))
    summary = json.loads(json.dumps(model.summary()))
    assert statistics.TERM in failed(summary) and summary["warnings"]
    assert summary["fit"]["verdict"] != "explains" and summary["fit"]["singled_out"] is False
    for check in summary["checks"]:
        lowest, highest = check["expected"]
        assert check["passed"] == (lowest <= check["observed"] <= highest)
    assert "checks" in koopdict.plot(model)


def test_a_whole_law_has_its_constants_determined_and_is_not_singled_out():
    summary = SINDy(Law("c' = -k*c")).fit(decay(0, 0)).summary()
    assert summary["checks"] and not failed(summary)
    assert fit_table(summary).title.endswith("The data determine their constants")


def test_right_counts_seldom_fail():
    t = np.arange(30.0)
    tables = [
        pd.DataFrame({"t": t, "n": np.random.default_rng(seed).poisson(200 * np.exp(-0.2 * t))})
        for seed in range(6)
    ]
    fits = [SINDy(Law("n' = -k*n"), noise="counts").fit(table) for table in tables]
    assert sum(bool(failed(each.summary())) for each in fits) <= 1


def test_a_failed_check_reopens_the_search(monkeypatch):
    """The forcing leaves a misfit of only 6% above the noise, for which nothing would be grown."""
    t = np.linspace(0, 6, 700)
    runs = [odeint(lambda x, t: -0.3 * x + 0.08 * np.sin(4 * t), x0, t) for x0 in (1, -1, 0.5)]
    noisy = list(np.random.default_rng(0).normal(runs, 0.04))
    model = SINDy(stochastic=False).fit(noisy, t=t)
    assert not failed(model.summary())
    assert pytest.approx(4, rel=0.03) in model.parameters_.values()

    monkeypatch.setattr(check_stage, "_with_cheaper_terms", lambda state, result: False)
    assert statistics.WAVE in failed(SINDy(stochastic=False).fit(noisy, t=t).summary())
