"""One process in several equations: its ratios, its conserved sums and its reactions."""

import numpy as np
import pytest
from scipy.integrate import odeint

import koopdict
from koopdict import Monomials, SINDy
from koopdict.report.verdict import process_tables

T = np.linspace(0, 5, 25)


def measured(rates, starts, noise, t=T):
    runs = np.array([odeint(rates, start, t, rtol=1e-10, atol=1e-16) for start in starts])
    return list(runs * np.random.default_rng(0).normal(1, noise, runs.shape))


def network(x, _):
    binding, splitting = 0.8 * x[0] * x[1], 0.5 * x[2]
    return [2 * splitting - binding, -binding, binding - splitting]


@pytest.mark.parametrize(("noise", "t"), [(0.02, T), (0, np.linspace(0, 5, 200))])
def test_a_network_is_read_as_reactions(noise, t, tmp_path):
    runs = measured(network, [[2, 1, 0.2], [0.5, 2, 1], [1, 1, 2]], noise, t)
    SINDy(Monomials(2), list("abc")).fit(runs, t=t).save(tmp_path / "model.pt")
    model = koopdict.load(tmp_path / "model.pt")
    summary, found = model.summary(), model.coefficients_
    rates = {row[0]: float(row[1]) for row in process_tables(summary)[0].rows}
    assert rates == pytest.approx({"a + b → c": 0.8, "c → 2 a": 0.5}, rel=0.02)
    assert found["a"]["a*b"] == found["b"]["a*b"] == -found["c"]["a*b"]
    assert summary["conserved"] == ["a + b + 2 c"]
    for path in [model.simulate([1, 2, 3], t), *model.sample([1, 2, 3], t, n=3)]:
        np.testing.assert_allclose(path @ [1, 1, 2], 9, rtol=1e-9)


def test_rates_that_differ_are_not_tied():
    def hunt(x, _):
        return [x[0] - 0.8 * x[0] * x[1], 0.7 * x[0] * x[1] - x[1]]

    model = SINDy(Monomials(2), ["x", "y"]).fit(measured(hunt, [[2, 1], [0.5, 2]], 0.01), t=T)
    assert model.summary()["processes"] == model.summary()["conserved"] == []
    assert model.coefficients_["y"]["x*y"] == pytest.approx(0.7, rel=0.03)


@pytest.mark.slow
def test_robertsons_kinetics_are_singled_out():
    def kinetics(x, _):
        slow, back, fast = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [back - slow, slow - back - fast, fast]

    t = np.r_[0, np.geomspace(1e-5, 1e3, 80)]
    # Once b is at its steady level, a' = -3e7 b² fits too. The third run starts far above that.
    runs = measured(kinetics, [[1, 0, 0], [0.5, 0, 0.3], [0.1, 1e-4, 0.02]], 0.01, t)
    summary = SINDy(variables=list("abc")).fit(runs, t=t).summary()
    reactions = {each.split(" at")[0] for each in summary["reactions"]}
    assert reactions == {"a → b", "b + c → a + c", "2 b → b + c"}
    assert summary["fit"]["singled_out"] and not summary["warnings"]
