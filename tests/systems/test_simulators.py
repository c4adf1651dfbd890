import numpy as np
import pytest
import torch

from koopdict import Terms
from koopdict.systems import diffusions
from koopdict.systems.heat import heat
from koopdict.systems.odes import CHUA, LORENZ, PARAMETRIC


def test_ornstein_uhlenbeck_has_the_exact_transition_density():
    record = diffusions.ornstein_uhlenbeck(20_000, step=5e-3)
    noise = record.targets[0] - np.exp(-0.5) * record.trajectories[0]
    assert noise.std() == pytest.approx(np.sqrt((1 - np.exp(-1)) / 4), rel=0.02)


def test_the_triple_well_force_is_minus_the_gradient():
    x, potential = (
        np.random.default_rng(0).uniform(-2, 2, (2, 50)),
        diffusions.triple_well_potential,
    )
    numeric = [(potential(x - h) - potential(x + h)) / 2e-6 for h in 1e-6 * np.eye(2)[..., None]]
    np.testing.assert_allclose(diffusions.triple_well_force(x), numeric, atol=1e-6)


def test_heat_settles_on_its_steady_state():
    fields = heat(points=30, samples=3, duration=400)
    flux_potential = np.interp(fields.space[0], [1, 3], np.exp([-2, -1]))
    np.testing.assert_allclose(fields.runs[0][-1, :, 0], -np.log(flux_potential), atol=1e-6)


@pytest.mark.parametrize("system", [CHUA, LORENZ, *PARAMETRIC.values()])
def test_each_stated_answer_gives_the_simulated_rates(system):
    record = system.simulate(20, exact_derivatives=True)
    points = torch.tensor(np.c_[record.trajectories[0], record.times[0]])
    for own, rates in zip(system.coefficients.values(), record.targets[0].T):
        terms = Terms(list(own)).build([*record.names, "t"])
        terms.assign(points.new_tensor([system.parameters[p] for p in terms.parameter_names]))
        np.testing.assert_allclose(
            terms(points).detach().numpy() @ list(own.values()), rates, atol=1e-9
        )
        assert len(system.terms) - len(own) >= 5
