"""The chunked moments and their hand-written gradient, against plain autograd."""

import numpy as np
import pytest
import torch

from koopdict import Coordinates, Gaussians, Kernel
from koopdict.data.records import Series
from koopdict.dictionaries import Partition, Projected
from koopdict.koopman.learning import moments as moments_module
from koopdict.koopman.learning.features import Features
from koopdict.koopman.learning.moments import moments
from koopdict.koopman.learning.scores import Covariances, vamp2, vamp_e
from koopdict.koopman.samples import frames as frames_module
from koopdict.koopman.samples import pairs as pairs_module
from koopdict.koopman.samples.pairs import Pairs
from koopdict.numerics.shards import Shard


def prepared(dictionary, runs):
    pairs = Pairs.of(Series(trajectories=runs, names=["a", "b"]), lag=3)
    dictionary.build(["a", "b"]).start(pairs.sample(500), np.random.default_rng(0))
    features = Features(dictionary)
    features.start(pairs.sample(500))
    return features, pairs


def plain_sums(features, runs):
    x, y = (
        features(torch.tensor(np.concatenate([run[cut] for run in runs])))
        for cut in (slice(-3), slice(3, None))
    )
    return torch.stack([x.T @ x, x.T @ y, y.T @ y])


@pytest.mark.parametrize("mode", ["resident", "streamed", "recomputed"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: Gaussians(6),
        lambda: Gaussians(6, periodic=[False, True]),
        lambda: Kernel(6),
        lambda: Gaussians(3) + Coordinates(),
        lambda: Projected(Partition(5), 2, 1),
    ],
)
def test_moments_and_gradient_equal_plain_autograd(make, mode, monkeypatch):
    monkeypatch.setattr(pairs_module, "CHUNK_NUMBERS", 1)
    monkeypatch.setattr(pairs_module, "SLAB_NUMBERS", 40_000)
    if mode == "recomputed":
        monkeypatch.setattr(moments_module, "KEPT_NUMBERS", 0)
    rng = np.random.default_rng(1)
    runs = [rng.normal(size=(length, 2)).cumsum(0) / 20 for length in (9001, 2, 57, 6500)]
    features, pairs = prepared(make(), runs)
    pairs = pairs.placed(Shard(), torch.device("cpu")) if mode == "resident" else pairs
    learned, kept = features.dictionary.learned(), []
    for _ in range(2):  # the second pass reuses the first one's memory
        fast, plain = moments(features.differentiable(), pairs, kept), plain_sums(features, runs)
        torch.testing.assert_close(fast, plain, rtol=1e-10, atol=1e-8)
        gradients = [
            torch.autograd.grad(vamp2(Covariances.of(s, 1.0)), learned) for s in (fast, plain)
        ]
        torch.testing.assert_close(*gradients, rtol=1e-6, atol=1e-9)
        learned[0].data += 0.1


def test_scores_equal_the_sum_of_squared_singular_values(walk):
    features, _ = prepared(Gaussians(6), [walk])
    sums = plain_sums(features, [walk]).detach()
    xx, xy, yy = sums.numpy()
    expected = np.trace(np.linalg.solve(xx, xy) @ np.linalg.solve(yy, xy.T))
    c = Covariances.of(sums)
    assert vamp2(c).item() == pytest.approx(expected, rel=1e-7)
    assert vamp_e(c, c).item() == pytest.approx(expected, rel=1e-9)


def test_the_gradient_stays_finite_when_gaussians_leave_the_data(walk):
    features, pairs = prepared(Gaussians(3, [[0, 0], [50, 50], [60, 60]], bandwidth=0.5), [walk])
    score = vamp2(Covariances.of(moments(features.differentiable(), pairs, [])))
    gradients = torch.autograd.grad(score, features.dictionary.learned())
    assert all(each.isfinite().all() and each[0].any() for each in gradients)


def test_a_step_stays_on_its_device(walk):
    """The meta device holds no values, so a copy to the host, or a stray CPU tensor, fails."""
    features, pairs = prepared(Gaussians(4, periodic=[True, False]), [walk])
    features, pairs = features.to("meta"), pairs.placed(Shard(), torch.device("meta"))
    for batch in (pairs, pairs.batch(100, np.random.default_rng(0))):
        score = vamp2(Covariances.of(moments(features.differentiable(), batch, []), 1.0))
        assert all(g.is_meta for g in torch.autograd.grad(score, features.dictionary.learned()))


@pytest.mark.parametrize(
    ("make", "rough"),
    [
        (lambda: Gaussians(6), False),
        (lambda: Gaussians(6), True),
        (lambda: Gaussians(3) + Coordinates(), False),
        (lambda: Projected(Partition(5), 2, 1), False),
    ],
)
def test_frames_evaluated_once_give_the_same(make, rough, monkeypatch):
    monkeypatch.setattr(pairs_module, "CHUNK_NUMBERS", 1)
    monkeypatch.setattr(frames_module, "FEWEST_PAIRS", 0)
    rng = np.random.default_rng(1)
    runs = [rng.normal(size=(length, 2)).cumsum(0) / 20 for length in (5001, 2, 57, 3500)]
    features, pairs = prepared(make(), runs)
    frames = frames_module.Frames.of(pairs.placed(Shard(), torch.device("cpu")))
    fast, plain = moments(features.differentiable(rough), frames, []), plain_sums(features, runs)
    tolerance = 1e-3 if rough else 1e-7
    torch.testing.assert_close(fast, plain, rtol=tolerance / 100, atol=tolerance)
    learned = features.dictionary.learned()
    gradients = [torch.autograd.grad(vamp2(Covariances.of(s, 1.0)), learned) for s in (fast, plain)]
    torch.testing.assert_close(*gradients, rtol=tolerance, atol=tolerance / 100)
