"""Projections, and the sizes that the data choose."""

import pickle

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from koopdict import EDMD, Coordinates, Gaussians, InputError, KoopdictWarning, Monomials, load
from koopdict.data.records import Series
from koopdict.dictionaries import Partition, Projected
from koopdict.koopman.reduction import encoder
from koopdict.koopman.samples.pairs import Pairs
from koopdict.systems import mixtures
from koopdict.systems.sensors import counted_timescales
from koopdict.training.callbacks import LastCheckpoint
from koopdict.training.module import Learner
from koopdict.training.runtime import Runtime


@pytest.fixture(scope="module")
def switch():
    """Two states, rotated into 11 fast inputs, and their labels."""
    rng = np.random.default_rng(0)
    labels = (rng.random(6000) < 0.02).cumsum() % 2
    seen = 2 * labels - 1 + 0.25 * rng.normal(size=len(labels))
    return mixtures.rotated([seen[:, None]], 11)[0], labels


def test_a_slow_mix_of_fast_inputs_is_found_saved_and_traced(switch, tmp_path):
    x, labels = switch
    model = EDMD(lag=2).fit(x)
    summary = model.summary()
    assert model.timescales_[0] == pytest.approx(counted_timescales(labels, 2)[0], rel=0.05)
    assert summary["warnings"] == []
    assert abs(np.corrcoef(model.memberships(x).argmax(1), labels)[0, 1]) > 0.99
    correlations = np.abs(np.corrcoef(x.T, labels)[-1, :-1])
    name, size = next(iter(summary["eigenpairs"][1]["inputs"].items()))
    assert size == pytest.approx(correlations[int(name[1:]) - 1], abs=0.04)
    assert size == pytest.approx(correlations.max(), abs=0.04)
    assert model.dictionary_(torch.tensor(x[:3])).shape[1] == len(
        summary["dictionary"]["functions"]
    )
    model.save(tmp_path / "model.pt")
    np.testing.assert_array_equal(load(tmp_path / "model.pt").predict(x), model.predict(x))
    module = torch.jit.trace(model.set_params(n_components=2).to_torch(), torch.tensor(x[:1]))
    np.testing.assert_allclose(module(torch.tensor(x)), model.transform(x), atol=1e-9)
    assert torch.autograd.gradcheck(module, torch.tensor(x[:2], requires_grad=True))


def test_rare_events_in_eight_angles():
    series, labels = mixtures.peptide(runs=6, frames=4000, seed=5)
    model = EDMD(lag=25).fit_record(series)
    np.testing.assert_allclose(model.timescales_[:2], counted_timescales(labels, 25)[:2], rtol=0.15)


def test_what_the_user_gives_is_kept(switch):
    x = switch[0][:1500]
    for dictionary, projection, functions, directions in [
        (Gaussians(30), 2, 30, 2),
        (Monomials(2), 3, 10, 3),
        (Coordinates(), "auto", 12, None),
        (None, None, 25, None),
    ]:
        summary = EDMD(dictionary, projection=projection, max_steps=0).fit(x).summary()
        assert len(summary["dictionary"]["functions"]) == functions
        assert summary["projection"] == directions


def test_training_turns_the_projection_to_what_tica_cannot_see():
    rng = np.random.default_rng(0)
    level = 1 + 2 * ((rng.random(4000) < 0.02).cumsum() % 2)
    # Only the size of x2 persists. Both inputs predict x1, so TICA starts at a mix of them.
    signed = level * rng.choice([-1, 1], 4000) / np.sqrt(5)
    x = np.c_[
        lfilter([0, 0.25], [1, -0.2], signed) + lfilter([1], [1, -0.2], rng.normal(size=4000)),
        signed,
    ]
    start, trained = (EDMD(projection=1, max_steps=n).fit(x) for n in (0, 30))
    assert abs(start.eigenvalues_[1]) < 0.5
    assert trained.eigenvalues_[1] == pytest.approx(0.96, abs=0.02)


def test_linear_dynamics_are_exact_whatever_the_units():
    rng = np.random.default_rng(0)
    rates, mixing = (
        np.linspace(0.95, 0.3, 10),
        rng.normal(size=(10, 10)) * np.geomspace(1e-3, 1e3, 10),
    )
    z = rng.normal(size=(600, 10))
    x, y, far = (np.c_[z * rates**k @ mixing + 5, np.ones(600)] for k in (0, 1, 3))
    model = EDMD().fit(x, y)
    np.testing.assert_allclose(model.eigenvalues_[1:], rates, atol=1e-8)
    np.testing.assert_allclose(model.predict(x, 3), far, atol=1e-6)
    np.testing.assert_allclose(model.transform(x) @ model.modes_, x, atol=1e-6)


@pytest.mark.parametrize("dictionary", [None, Coordinates()])
def test_few_snapshots_of_many_columns(dictionary):
    rng, phases = np.random.default_rng(0), np.outer(np.arange(200), [0.3, 0.6, 0.9])
    clean = np.c_[np.cos(phases), np.sin(phases)] @ rng.normal(size=(6, 1500))
    x = clean + 0.1 * rng.normal(size=clean.shape)
    model = EDMD(dictionary, dt=0.5).fit(x[:120])
    np.testing.assert_allclose(np.sort(model.frequencies_[1:7])[::2], [0.6, 1.2, 1.8], rtol=1e-3)
    assert np.std(model.predict(x[120:-5], 5) - clean[125:]) < 0.04
    assert not model.summary()["states"]


@pytest.mark.parametrize("shape", [(3000, 60), (150, 900)])
def test_noise_in_many_inputs_is_no_process(shape):
    with pytest.warns(KoopdictWarning, match="No slow process"):
        EDMD(reversible=True, max_steps=0).fit(np.random.default_rng(0).normal(size=shape))


def test_data_too_large_to_encode_at_once_give_the_same(switch, tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", switch[0])
    mapped, model = np.load(tmp_path / "x.npy", mmap_mode="r"), EDMD(lag=2, max_steps=0)
    expected = model.fit(mapped).eigenvalues_
    monkeypatch.setattr(encoder, "HELD_NUMBERS", 5000)
    np.testing.assert_allclose(model.fit(mapped).eigenvalues_, expected, atol=1e-7)
    sent = pickle.dumps(Pairs.of(model.model_.states_of(model.record(mapped)), 2))
    assert len(sent) < 10_000
    np.testing.assert_allclose(
        pickle.loads(sent).take(np.arange(5))[1], model.model_.encode(mapped[2:7])
    )


def test_a_projected_run_resumes_and_one_of_version_1_stays_unprojected(
    switch, tmp_path, monkeypatch
):
    series = Series(trajectories=[switch[0][:1500]], names=list("abcdefghijkl"))
    resume = Runtime(ckpt_path=str(tmp_path / "last.ckpt"))
    saving = Runtime({"callbacks": [LastCheckpoint(tmp_path, 1)]})
    unbroken = EDMD(Gaussians(None)).fit_record(series).summary()
    EDMD(Gaussians(None), max_steps=2).fit_record(series, saving)
    assert EDMD(Gaussians(None)).fit_record(series, resume).summary() == unbroken

    with monkeypatch.context() as patch:  # write as version 1 did
        patch.setattr("koopdict.koopman.reduction.start.FEW_INPUTS", 99)
        state = Learner.get_extra_state
        patch.setattr(
            Learner,
            "get_extra_state",
            lambda self: {k: v for k, v in state(self).items() if k != "version"},
        )
        EDMD(Gaussians(25), max_steps=2).fit_record(
            series, Runtime({"callbacks": [LastCheckpoint(tmp_path, 1)]})
        )
    summary = EDMD(Gaussians(None), max_steps=3).fit_record(series, resume).summary()
    assert (summary["projection"], summary["training"]["steps"]) == (None, 3)


def test_a_partition_sums_to_one_far_from_the_data():
    x = torch.tensor(np.random.default_rng(0).normal(size=(200, 3)))
    dictionary = Projected(Partition(5), 2, 1).build(["a", "b", "c"])
    dictionary.start(x, np.random.default_rng(0))
    values = dictionary(1000 * x).detach()
    np.testing.assert_allclose(values[:, :5].sum(1), 1)
    np.testing.assert_array_equal(values[:, 5], 1000 * x[:, 0])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"projection": 0}, "projection must be"),
        ({"projection": "tica"}, "projection must be"),
        ({"projection": 9}, "support only 6"),
        ({"delays": -1}, "delays must be"),
        ({"delays": 400}, "leave no pair"),
        ({"dictionary": Gaussians(200)}, "too few"),
    ],
)
def test_impossible_settings_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        EDMD(**settings).fit(np.random.default_rng(0).normal(size=(300, 6)))
