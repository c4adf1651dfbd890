"""States that are seldom entered, against the Markov chain that counts the true labels."""

import numpy as np
import pytest
import torch

from koopdict import EDMD, Gaussians, KoopdictWarning, load
from koopdict.systems import sensors
from koopdict.systems.sensors import counted_timescales


def levels(labels, seed=0):
    return 2.0 * labels + 0.15 * np.random.default_rng(seed).normal(size=labels.shape)


@pytest.mark.parametrize(("visits", "inputs"), [(3, 1), (2, 3), (4, 12)])
def test_a_rare_state_has_its_counted_timescale(visits, inputs, tmp_path):
    x, labels = sensors.rare_state(visits, inputs, seed=inputs, samples=20_000)
    x = 1000 + 50 * x
    model = EDMD(max_steps=8).fit(x)
    np.testing.assert_allclose(model.timescales_[:2], counted_timescales(labels, 1), rtol=0.05)
    low, high = model.summary()["eigenpairs"][1]["timescale_interval"]
    assert 2 * low < model.timescales_[0] < high / 2  # so few visits allow no more
    assert ((model.memberships(x).argmax(1) == 2) == (labels == 2)).all()
    model.save(tmp_path / "model.pt")
    np.testing.assert_array_equal(load(tmp_path / "model.pt").transform(x), model.transform(x))
    traced = torch.jit.trace(model.set_params(n_components=3).to_torch(), torch.tensor(x[:2]))
    np.testing.assert_allclose(traced(torch.tensor(x)), model.transform(x), atol=1e-6)
    if inputs <= 4:
        assert type(model.dictionary_) is Gaussians
        centres = np.array(model.dictionary_.describe()["centres"])
        assert centres.shape == (25, inputs)
        assert np.abs(np.median(centres, axis=0) - 1000).max() < 200


def test_a_state_that_no_linear_function_singles_out():
    rng = np.random.default_rng(0)
    labels = sensors.rare_state(2, 1, seed=0, samples=20_000)[1]
    z = (levels(labels) + 2) % 6 * np.exp(2j * np.pi * rng.random(len(labels)))
    model = EDMD().fit(np.c_[z.real, z.imag])
    assert model.timescales_[0] == pytest.approx(counted_timescales(labels, 1)[0], rel=0.1)


@pytest.mark.parametrize("lag", [1, "auto"])
def test_a_single_visit_inside_a_held_out_block_is_found_and_named(lag):
    labels = sensors.switch(np.random.default_rng(0), 20_000, 50)
    labels[2100:2900] = 2
    with pytest.warns(KoopdictWarning, match="State 3 is visited only once"):
        summary = EDMD(lag=lag, max_steps=8).fit(levels(labels)).summary()
    assert summary["timescales"][0] == pytest.approx(counted_timescales(labels, 1)[0], rel=0.05)
    low, high = summary["eigenpairs"][1]["timescale_interval"]
    assert low < 200 and high > 10_000


@pytest.mark.parametrize(("step", "fate"), [(1, "never left"), (-1, "never entered")])
def test_a_one_way_state_has_an_open_interval(step, fate):
    labels = sensors.switch(np.random.default_rng(0), 10_000, 50).reshape(5, -1)
    labels[3, 1000:] = 2
    labels = labels[:, ::step]
    with pytest.warns(KoopdictWarning, match=fate):
        summary = EDMD(max_steps=8).fit(list(levels(labels))).summary()
    assert summary["timescales"][0] == pytest.approx(counted_timescales(labels, 1)[0], rel=0.1)
    assert summary["eigenpairs"][1]["timescale_interval"][1] is None


@pytest.mark.parametrize("seed", range(3))
def test_training_never_shortens_the_slowest_timescale_of_given_gaussians(seed):
    labels = sensors.switch(np.random.default_rng(seed), 10_000, 50)
    labels[1050:1450] = 2  # all of it is held out
    start, trained = (EDMD(Gaussians(25), max_steps=n).fit(levels(labels)) for n in (0, 30))
    assert trained.timescales_[0] > 0.9 * start.timescales_[0]
    assert trained.model_.features.size == 26


def test_given_gaussians_that_miss_a_rare_state_say_so():
    x, labels = sensors.rare_state(2, 3, seed=0, samples=20_000)
    with pytest.warns(KoopdictWarning, match="last much longer than this dictionary shows"):
        model = EDMD(Gaussians(25), max_steps=8).fit(x)
    assert model.timescales_[0] < counted_timescales(labels, 1)[0] / 2
