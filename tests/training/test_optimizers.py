import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from koopdict.numerics.least_squares import Quadratic
from koopdict.training.optimizers import GradientDescent, LevenbergMarquardt


@pytest.mark.parametrize("accelerate", [False, True])
def test_descent_follows_the_papers_recurrence_with_the_step_one_over_lambda_max(accelerate):
    gram, cross = np.diag([50.0, 1, 0.1]), np.ones((3, 1))
    problem = Quadratic(*(torch.tensor(a) for a in (gram[None], cross[None], 0.0)), False, 0.0)
    iterate = torch.zeros(1, 3, 1, dtype=torch.float64, requires_grad=True)
    optimizer = GradientDescent([iterate], 1.0, accelerate)
    x = ahead = np.zeros((3, 1))
    p = 1.0
    for _ in range(15):
        (iterate.grad,) = torch.autograd.grad(problem.loss(iterate), iterate)
        optimizer.step(lambda: problem)
        new, p_next = ahead - (gram @ ahead - cross) / 50, (1 + np.sqrt(1 + 4 * p * p)) / 2
        x, ahead, p = new, new + accelerate * (p - 1) / p_next * (new - x), p_next
    np.testing.assert_allclose(iterate.detach()[0], ahead, rtol=1e-6)


@pytest.mark.parametrize("highest", [np.inf, 0.5])
def test_levenberg_marquardt_agrees_with_scipy_on_rosenbrock(highest):
    w = torch.tensor([-1.2, 1.0], dtype=torch.float64)

    def residual(v):
        return np.array([10 * (v[1] - v[0] ** 2), 1 - v[0]])

    optimizer = LevenbergMarquardt([w], lambda: w[:1].clamp_(max=highest))
    for _ in range(80):
        optimizer.step(lambda: (residual(w.numpy()), np.array([[-20 * w[0].item(), 10], [-1, 0]])))
    expected = least_squares(residual, [-1.2, 1], bounds=(-np.inf, [highest, np.inf])).x
    np.testing.assert_allclose(w, expected, atol=1e-6)
