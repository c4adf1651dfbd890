"""A field's written law, against exact solutions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

from koopdict import Law, PDEFind, SINDy, Terms, load
from koopdict.errors import InputError, KoopdictWarning

COOLED = "u_t = D*u_xx; u_x(x=0) = 0; u_x(x=1) = -h*u; u(0) = 1"
X = np.array([0.1, 0.35, 0.6, 0.9])
T = np.linspace(0.2, 6, 30)


def noisy(clean, level=0.005):
    return clean + np.random.default_rng(0).normal(0, level, clean.shape)


def cooled(x, t, diffusivity=0.1, h=2.0):
    """A slab that cools through one face, by its Fourier series."""
    roots = [
        brentq(lambda k: k * np.tan(k) - h, n * np.pi, (n + 0.4999) * np.pi) for n in range(30)
    ]
    return sum(
        4
        * np.sin(k)
        / (2 * k + np.sin(2 * k))
        * np.cos(k * x)
        * np.exp(-diffusivity * k**2 * t[:, None])
        for k in roots
    )


def fitted(law, u, **grid):
    """One start is enough where the search is not what is tested."""
    return PDEFind(Law(law) if isinstance(law, str) else law, search=False).fit(u, **grid)


@pytest.fixture(scope="module")
def slab():
    return PDEFind(Law(COOLED)).fit(noisy(cooled(X, T)), x=X, t=T)


def test_constants_in_the_law_and_at_an_edge_need_no_guess(slab):
    summary = slab.summary()
    assert slab.parameters_ == pytest.approx({"D": 0.1, "h": 2}, rel=0.03)
    for name, truth in ("D", 0.1), ("h", 2):
        low, high = summary["intervals"][name]
        assert 0.9 * truth < low < slab.parameters_[name] < high < 1.1 * truth
    assert summary["method"] == "field law"
    assert summary["fit"]["verdict"] == "explains"
    assert summary["fit"]["noise"]["u"] == pytest.approx(0.005, rel=0.25)
    assert not summary["warnings"]


def test_printed_law_reads_back_and_a_saved_one_solves_alike(slab, tmp_path):
    assert Law("\n".join(slab.equations())).statements.undefined == ["u_xx"]
    assert slab.equations(1) == ["u_t = 0.1*u_xx", "u_x(x=0) = 0", "u_x(x=1) = -2*u", "u(0) = 1"]
    slab.save(tmp_path / "model.pt")
    exact = cooled(X, T, slab.parameters_["D"], slab.parameters_["h"])
    assert load(tmp_path / "model.pt").simulate(None, T) == pytest.approx(exact, abs=3e-4)


def test_score_is_that_of_the_solution_at_other_places(slab):
    x = np.array([0.2, 0.5, 0.7])
    assert slab.score(cooled(x, T), x=x, t=T) > 0.999
    assert slab.score(cooled(x, T, diffusivity=0.2), x=x, t=T) < 0.9


def test_soil_with_offsets_and_an_outage_follows_its_outermost_sensors():
    depths, t = np.array([0.02, 0.05, 0.1, 0.2, 0.4]), np.arange(150) / 24
    phase = depths * np.sqrt(np.pi / 0.04)
    u = 12 + 8 * np.exp(-phase) * np.sin(2 * np.pi * t[:, None] - phase) + [0, 0.3, -0.2, 0.2, 0]
    u = noisy(u, 0.02)
    u[60:85, 0] = np.nan
    table = pd.DataFrame(u, columns=[f"T{x}m" for x in depths]).assign(t=t)
    model = fitted("T_t = D*T_xx", table)
    assert model.parameters_["D"] == pytest.approx(0.04, rel=0.02)
    notes = " ".join(model.summary()["notes"])
    assert all(words in notes for words in ("offset", "2 stretches", "T follows its readings"))
    with pytest.warns(KoopdictWarning, match="keeps its starting value"):
        model.simulate(u[0], t[:5])
    assert model.simulate(None, t[:60], inputs={"T": u[:60]}) == pytest.approx(u[:60], abs=0.45)


def test_flux_is_conserved_across_a_jump_of_the_material():
    """At rest, the slopes in two layers are inverse to their conductivities."""
    x, t = np.array([0.2, 0.4, 0.7]), np.arange(5.0, 11)
    law = """
        u_t = dx(D*u_x); D = 1 + (k - 1)*(1 + sign(x - 0.5))/2
        u(x=0) = 0; u(x=1) = 1; u(0) = x
    """
    at_rest = np.interp(x, [0, 0.5, 1], [0, 0.8, 1])
    model = fitted(law, noisy(np.tile(at_rest, (6, 1)), 0.002), x=x, t=t)
    assert model.parameters_["k"] == pytest.approx(4, rel=0.05)


def test_hidden_field_on_a_ring_and_an_input_in_time():
    """The hidden v diffuses, and feeds u."""
    x, t = np.linspace(0, 2 * np.pi, 6, endpoint=False), np.linspace(0, 4, 25)
    u = 2 * (1 - np.exp(-0.5 * t[:, None])) * np.sin(x) + 0.3 * np.sin(t[:, None])
    law = "u_t = v + a*w; v_t = D*v_xx; v(0) = sin(x); u(0) = 0; v(x=0) = v(x=2*pi)"
    model = fitted(law, {"u": noisy(u), "w": np.cos(t)}, x=x, t=t)
    assert model.parameters_ == pytest.approx({"a": 0.3, "D": 0.5}, rel=0.02)
    solution = model.simulate(None, t, inputs={"w": np.cos(t)})
    assert solution["v"] == pytest.approx(np.exp(-0.5 * t[:, None]) * np.sin(x), abs=0.01)


def test_second_order_in_time_with_a_fitted_start():
    t = np.linspace(0, 1.5, 30)
    u = np.cos(1.2 * np.pi * t[:, None] + 1) * np.sin(np.pi * X)
    law = Law("u_tt = c^2*u_xx; u(x=0) = 0; u(x=1) = 0", init={"c": 1})
    assert fitted(law, noisy(u), x=X, t=t).parameters_["c"] == pytest.approx(1.2, rel=0.01)


def test_missing_term_is_found():
    u = cooled(X, T) * np.exp(-0.3 * T[:, None])
    law = Law(COOLED.replace("u_xx", "u_xx + ?")) + Terms(["1", "u", "u^2", "u_x"])
    assert fitted(law, noisy(u, 0.002), x=X, t=T).coefficients_ == {
        "u": pytest.approx({"u": -0.3}, rel=0.05)
    }


def test_wrong_law_draws_a_warning():
    with pytest.warns(KoopdictWarning) as caught:
        fitted("u_t = D*u_xx; u_x(x=0) = 0; u(x=1) = 0; u(0) = 1", noisy(cooled(X, T)), x=X, t=T)
    assert any("misfit is far above the noise" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("u(x=0.5) = 0", r'Line 2 .*"u\(x=0.5\) = 0".* no edge.* Put the condition at'),
        ("u(x=1) = 0; u_x(x=2) = 0", "no edge, since line 2"),
        ("u(y=0) = 0", "Line 2 .*no axis y"),
        ("u(x=0) = 0; u_x(x=0) = 0", "Line 2 .*too many.* Remove one"),
        ("u(x=0) = u(x=1); u(x=0) = 0", "too many"),
        ("u_xx(x=0) = 0", "lower derivative"),
        ("v_t = v_xx - u", r"Line 2 .*too few.*not measured.* v_x\(x=0.1\) = 0"),
        ("v_t = -v_xxxx; v(x=0.1) = 0; v(x=0.9) = 0", "Line 2 .*too few"),
        ("v(x=0) = 0", "a field that has an equation"),
        ("u(x=L) = 0", "place of an edge is a number"),
        ("D*u_x(x=0) = 1", "on its left"),
        ("u(x=0) = 1 + u_x", "depends on itself"),
        ("D = 1 + x; y = D_x", r"write dx\(D\)"),
        ("D = ?(q)", "Line 2 .*Choose the argument from"),
        ("per run: D", "share their constants"),
    ],
)
def test_faulty_law_names_its_line_and_the_cure(lines, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        fitted(f"u_t = D*u_xx\n{lines}", cooled(X, T), x=X, t=T)


def test_law_of_an_ode_keeps_its_meaning():
    """To SINDy, u_t and u_x are names like any other."""
    table = pd.DataFrame({"u_x": X, "u_t": noisy(2 * X)})
    assert SINDy(Law("u_t = k*u_x")).fit(table).parameters_["k"] == pytest.approx(2, rel=0.02)
    with pytest.raises(InputError, match="PDEFind"):
        SINDy(Law(COOLED)).fit(table)


def drifting_waves(x, t):
    """A solution of u_t = 0.1 u_xx - u_x."""
    return sum(np.exp(-0.1 * k**2 * t) * np.sin(k * (x - t) + k) for k in (1, 2))


def test_scattered_readings_with_a_law_and_with_none():
    t = np.linspace(0, 2, 24)
    x = np.random.default_rng(1).uniform(0, 2 * np.pi, (24, 50))
    u = noisy(drifting_waves(x, t[:, None]))
    law = Law("u_t = D*u_xx - v*u_x; u(x=0) = u(x=2*pi)", init={"D": 0.2, "v": 0.5})
    assert fitted(law, u, x=x, t=t).parameters_ == pytest.approx({"D": 0.1, "v": 1}, rel=0.02)
    table = pd.DataFrame({"t": t.repeat(50), "x": x.ravel(), "u": u.ravel()})
    found = PDEFind().fit(table).coefficients_["u"]
    assert found == pytest.approx({"u_x": -1, "u_xx": 0.1}, rel=0.05)


def test_weak_form_serves_in_two_dimensions():
    x, y, t = np.linspace(0, 6, 24), np.linspace(0, 5, 20), np.linspace(0, 1.5, 16)
    times, across, along = np.meshgrid(t, x, y, indexing="ij")
    u = noisy(drifting_waves(across, times) + np.exp(-0.1 * times) * np.cos(along))
    model = fitted("u_t = dx(D*u_x) + dy(D*u_y) - v*u_x", u, x=x, y=y, t=t)
    assert model.parameters_ == pytest.approx({"D": 0.1, "v": 1}, rel=0.03)
    summary = model.summary()
    assert summary["fit"]["verdict"] == "explains"
    assert any("not by its solution" in note for note in summary["notes"])
    with pytest.raises(InputError, match=r"Line 2 .*cannot be found"):
        fitted("u_t = D*u_xx\nu_y(y=0) = h*u", u, x=x, y=y, t=t)


def test_front_from_a_fitted_start():
    """Ablowitz and Zeppetella's wave solves u_t = u_xx + u(1 - u). Its tail falls by decades."""
    x, t = np.linspace(-5, 20, 6), np.linspace(0, 12, 40)
    u = (1 + np.exp((x - 5 / np.sqrt(6) * t[:, None]) / np.sqrt(6))) ** -2
    model = fitted("u_t = u_xx + r*u*(1 - u); u(x=-25) = 1; u_x(x=40) = 0", noisy(u), x=x, t=t)
    assert model.parameters_["r"] == pytest.approx(1, rel=0.1)
    assert model.simulate(None, t) == pytest.approx(u, abs=0.02)


@pytest.mark.slow
def test_a_layered_soil_with_offset_sensors():
    """Neither the offsets nor the layers pay alone. The truth is periodic, on 200 cells."""
    depths, hours = np.array([2, 4, 8, 16, 32, 50]), np.arange(72.0)
    differences = np.diff(np.eye(201), axis=0)
    diffusivities = np.where(np.arange(200) < 12, 8.0, 24.0)
    conduction = differences.T @ (diffusivities[:, None] * differences)
    rng = np.random.default_rng(0)
    u = rng.normal(12, 0.15, 6) + rng.normal(0, 0.03, (72, 6))
    for period, amplitude in (24, 7), (12, 2j):
        system = 2j * np.pi / period * np.eye(201) + conduction
        system[0] = np.eye(201)[0]
        profile = np.linalg.solve(system, amplitude * np.eye(201)[0])[depths]
        u += np.real(np.exp(2j * np.pi / period * hours[:, None]) * profile)
    model = PDEFind(Law("u_t = dx(D*u_x); D = ?(x)")).fit(u, x=depths, t=hours)
    found = model.summary()["functions"]["D"]
    assert np.interp([5, 22], found["grid"]["x"], found["value"]) == pytest.approx([8, 24], rel=0.2)
    assert min(found["value"]) >= 0
    with pytest.warns(KoopdictWarning, match="so few make those rough"):
        assert np.isfinite(model.predict(u)).all()
