import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from koopdict import InputError
from koopdict.data.records import Series
from koopdict.koopman.samples.pairs import Pairs


def counted(lengths, lag, stride=1):
    runs = [1000.0 * k + np.arange(length)[:, None] for k, length in enumerate(lengths)]
    return Pairs.of(Series(trajectories=runs, names=["x"]), lag, stride)


def read(pairs):
    found = []
    for points, mask in pairs.chunks(2):
        for block, lane in enumerate(points[:, :, 0].numpy()):
            found += map(tuple, lane.T if mask is None else lane.T[mask[block, 0].numpy()])
    return sorted(found)


@given(st.lists(st.integers(1, 300), max_size=30), st.integers(1, 9), st.integers(1, 4))
def test_every_pair_appears_once_and_stays_in_its_trajectory(lengths, lag, stride):
    lengths = [*lengths, 12]
    starts = [1000 * k + i for k, n in enumerate(lengths) for i in range(0, n - lag, stride)]
    assert read(counted(lengths, lag, stride)) == [(start, start + lag) for start in starts]


def test_held_out_pairs_share_no_sample_with_training():
    training, held_out = counted([900], lag=5).split(0.2)
    assert 0.1 < len(held_out) / 895 < 0.2
    assert not set(np.ravel(read(training))) & set(np.ravel(read(held_out)))


def test_many_trajectories_are_held_out_whole():
    parts = counted(np.random.default_rng(0).integers(50, 90, 60), lag=2).split(0.2)
    first, second = ({x // 1000 for x, _ in read(part)} for part in parts)
    assert not first & second


def test_a_mapped_file_goes_to_another_process_by_reference(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(50_000, 3)))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")[10:, 1:]
    pairs = Pairs.of(Series(trajectories=[mapped], names=["a", "b"]), 7, 2)
    sent = pickle.dumps(pairs)
    assert len(sent) < 5000
    np.testing.assert_array_equal(pickle.loads(sent).sources[0][1], mapped[7::2])


@pytest.mark.parametrize(("lag", "cause"), [(0, "whole number"), (1.5, "whole"), (50, "no pair")])
def test_an_impossible_lag_is_named(lag, cause):
    with pytest.raises(InputError, match=cause):
        counted([50], lag)
