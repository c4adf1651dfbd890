"""Work on several threads gives the results of one, and stops when it is no longer wanted."""

import threading

import numpy as np
import pandas as pd
import pytest
import torch

from koopdict import Law, SINDy
from koopdict.equations.likelihood import fit
from koopdict.numerics.threads import side_by_side, stop_if_abandoned


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_pieces_run_at_the_same_time_and_come_back_in_order(set_threads):
    set_threads(3)
    all_have_begun = threading.Barrier(3, timeout=60)

    def square(number):
        all_have_begun.wait()
        return number**2

    assert side_by_side(square, range(6)) == [0, 1, 4, 9, 16, 25]


def test_ctrl_c_ends_the_other_pieces(set_threads):
    set_threads(2)
    has_begun, has_ended = threading.Event(), threading.Event()

    def work(is_interrupted):
        if is_interrupted:
            has_begun.wait(60)
            raise KeyboardInterrupt
        has_begun.set()
        try:
            while not has_ended.wait(0.001):
                stop_if_abandoned()
        finally:
            has_ended.set()

    with pytest.raises(KeyboardInterrupt):
        side_by_side(work, [True, False])
    was_stopped = has_ended.wait(60)
    has_ended.set()
    assert was_stopped


def chain():
    t = np.linspace(0, 8, 40)
    b = 2 * (np.exp(-0.3 * t) - np.exp(-1.1 * t)) + np.random.default_rng(0).normal(0, 0.02, 40)
    law = Law("a' = -k*a; b' = k*a - r*b; b(0) = 0")
    return SINDy(law).fit(pd.DataFrame({"t": t, "b": b}))


def network():
    t = np.linspace(0, 6, 60)
    states = np.c_[2 / (1 + t), 1.5 * np.exp(-0.6 * t)]
    return SINDy().fit(states + np.random.default_rng(0).normal(0, 0.02, states.shape), t=t)


@pytest.mark.parametrize("fitted", [chain, network])
def test_the_number_of_threads_changes_nothing(fitted, set_threads, monkeypatch):
    monkeypatch.setattr(fit, "_HEAVY", 0)
    summaries = []
    for n_threads in 1, 3:
        set_threads(n_threads)
        summaries.append(fitted().summary())
    for key in "equations", "intervals", "deviance", "warnings", "checks":
        assert summaries[0][key] == summaries[1][key]
