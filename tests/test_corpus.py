"""The benchmark's problems with habits are what they claim to be. Nothing is fitted."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kurtosis

from benchmarks.corpus import scores
from benchmarks.corpus.habits import TURNS, draw_with_habits, sensors, sizes
from benchmarks.forces.systems import Bump, System, values


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def with_habits(monkeypatch):
    def draw(kind, habits):
        monkeypatch.setattr(sizes, "draw_habits", lambda *_: habits)
        return draw_with_habits(TURNS.index(kind))

    return draw


def test_a_lagging_sensor_follows_a_ramp_as_the_exact_solution_does():
    t = np.geomspace(1, 6, 12) - 1
    assert sensors.lagged(t, t, 0.7) == pytest.approx(t - 0.7 * (1 - np.exp(-t / 0.7)))


@pytest.mark.parametrize("habit", ["drift", "offsets"])
def test_baselines_have_their_size_and_leave_the_average_sensor_true(habit, rng):
    readings = np.concatenate(sensors.read([np.zeros((50, 2))] * 3, {habit: 0.1}, 0, 2.0, rng))
    assert readings.mean(axis=0) == pytest.approx([0, 0], abs=1e-12)
    assert readings.std(axis=0) == pytest.approx([0.2, 0.2])


def test_habits_make_sense_and_never_clash(rng):
    drawn = [sizes.draw_habits(rng, ["lag"]) for _ in range(500)]
    assert set().union(*drawn) == set(sizes.SIZES) - {"lag"}
    assert {len(habits) for habits in drawn} == {1, 2}
    assert not any(set(habits) in sizes.CLASHES for habits in drawn)


def test_jumps_keep_the_variance_of_a_force_and_give_it_tails():
    walk = System({"x": {"1": 0}}, {"x": {"1": 0.5}}, 0.1, 50_000, 0, jump_share=0.5, jump_rate=1)
    steps = np.diff(walk.path(0)["x"])
    assert steps.var() == pytest.approx(0.05, rel=0.1)
    assert kurtosis(steps) == pytest.approx(3 * 0.5**2 / 0.1, rel=0.4)


def test_a_bump_moves_a_path_as_its_term_says():
    bump = Bump("x", height=0.5, centre=1.0, width=0.3)
    flow = System({"x": {"1": 1}}, {"x": {"1": 0}}, 0.002, 500, 0)
    path = replace(flow, bump=bump).path(0)
    expected = values({"1": 1, bump.term: 0.5}, path)[:-1]
    assert np.diff(path["x"]) / flow.step == pytest.approx(np.asarray(expected))


@pytest.mark.parametrize("lack", ["lacking term", "lacking state"])
def test_counted_states_move_at_the_rates_that_judge_them(lack, with_habits):
    problem = with_habits("networks", {"counts": 500, lack: 0.3, "dense logging": 3000})
    truth = problem.truth
    run = truth.clean[0]
    states = run[list(truth.law.equations)].to_numpy().T
    rates = np.array(truth.rates(run["t"], *states, None))
    slopes = np.gradient(states, run["t"], axis=1, edge_order=2)
    assert np.abs(slopes - rates).max() < 0.01 * np.abs(rates).max()

    counts = pd.concat(problem.data).drop(columns="t")
    assert "excess" not in counts
    assert counts.eq(counts.round()).all(axis=None)
    assert counts.mean(axis=None) == pytest.approx(500, rel=0.02)


def test_a_counted_force_is_judged_in_counts(monkeypatch, with_habits):
    system = System({"x": {"1": 1, "x": -1}}, {"x": {"x": 0.4}}, 0.1, 200, 0)
    monkeypatch.setattr("benchmarks.corpus.habits.forces.draw_system", lambda _: system)
    truth = with_habits("random forces", {"counts": 100}).truth
    unit = truth.drift["x"]["1"]
    assert 50 < unit < 200
    assert truth.drift["x"]["x"] == -1
    assert truth.variances["x"]["x"] == pytest.approx(0.4 * unit)


def test_a_field_moves_at_the_whole_rate_that_judges_it(with_habits):
    problem = with_habits("fields", {"lacking term": 0.3, "lacking state": 0.3})
    case = problem.truth
    slopes = np.gradient(case.fields["u"], case.grid["t"], axis=0, edge_order=2)
    assert np.linalg.norm(slopes - case.rates["u"]) < 0.05 * np.linalg.norm(slopes)
    assert set(problem.data) <= {"u", "v"}


def test_false_alarms_are_counted_among_the_right_answers():
    outcomes = ["right"] * 8 + ["right but warned"] + ["wrong and warned"] * 11
    trials = [SimpleNamespace(outcome=each, seconds=1) for each in outcomes]
    _, silent, false_alarms = scores.targets("all", trials)
    assert silent[2:] == ("0.0% (0 of 20)", True)
    assert false_alarms[2:] == ("11.1% (1 of 9)", False)
