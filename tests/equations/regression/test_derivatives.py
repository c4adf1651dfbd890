import numpy as np
import pytest
from scipy.signal import lfilter

from koopdict.equations.regression.derivatives import differences, noise_level, smooth, windows
from koopdict.equations.regression.residuals import Basis, Noise

RNG = np.random.default_rng(0)
EVEN = np.linspace(0, 6, 200)
UNEVEN = EVEN + RNG.uniform(-0.01, 0.01, 200)


@pytest.mark.parametrize("grid", [EVEN, UNEVEN])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_differences_of_a_sine(grid, order):
    expected = np.sin(grid + order * np.pi / 2)
    np.testing.assert_allclose(differences(grid, order) @ np.sin(grid), expected, atol=1e-7)


def test_windows_integrate_by_parts():
    bumps = windows(EVEN, 20).toarray()
    slopes = differences(EVEN, 1) @ bumps.T
    inner = slice(1, -1)  # the outermost windows end at the one-sided stencils
    np.testing.assert_allclose(
        (-np.sin(EVEN) @ slopes)[inner], (bumps @ np.cos(EVEN))[inner], atol=1e-4
    )


def test_noise_is_measured_and_mostly_removed():
    t = np.linspace(0, 20, 4000)
    noisy = np.sin(t) + RNG.normal(0, 0.1, len(t))
    assert noise_level(noisy, t, 0) == pytest.approx(0.1, rel=0.1)
    assert np.std(smooth(noisy, t, 0) - np.sin(t)) < 0.02


def test_the_variance_of_a_mean_of_correlated_errors():
    errors = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=100_000))
    direction = np.full((len(errors), 1), len(errors) ** -0.5)
    variance = Noise.of(errors - errors.mean(), Basis(direction), ordered=True).covariance(
        direction
    )
    assert variance.item() == pytest.approx(1 / (1 - 0.8) ** 2, rel=0.2)
