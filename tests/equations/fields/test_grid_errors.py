"""A simulator's own discretisation error adds no terms, and a small true term stays."""

import numpy as np
import pytest

from koopdict import PDEFind, Terms

X = np.linspace(0, 2 * np.pi, 128, endpoint=False)
T = np.linspace(0, 2, 60)
TERMS = Terms(["u", "u_x", "u_xx", "u_xxx", "u_xxxx"])


def waves(growth):
    """Give a field in which the wave of each wavenumber k grows at the complex rate growth(k)."""
    return sum(np.exp(growth(k) * T[:, None] + 1j * k * (X + k)).real / k for k in (1, 2, 3, 4))


def test_central_differences_give_the_law_that_they_stand_for():
    h = X[1]
    u = waves(lambda k: -0.5j * np.sin(k * h) / h + 0.1 * (2 * np.cos(k * h) - 2) / h**2)
    summary = PDEFind(TERMS).fit(u, x=X, t=T).summary()
    assert summary["coefficients"]["u"] == pytest.approx({"u_x": -0.5, "u_xx": 0.1}, rel=0.01)
    assert "simulation's own error" in " ".join(summary["notes"])
    assert not summary["warnings"]


def test_a_true_term_of_a_few_percent_stays():
    u = waves(lambda k: -0.5j * k - 0.1 * k**2 - 0.03)
    found = PDEFind(TERMS).fit(u, x=X, t=T).coefficients_["u"]
    assert found == pytest.approx({"u": -0.03, "u_x": -0.5, "u_xx": 0.1}, rel=1e-3)
