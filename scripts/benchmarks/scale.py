"""Time and memory as memory-mapped data grow long, or wide."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.signal import lfilter

from benchmarks.measure import Row, in_turn, memory_row, peak_memory, step_time
from koopdict import EDMD
from koopdict.data.tables import read_table
from koopdict.systems.mixtures import chain_contacts

_FIT_CONTACTS = """
import sys, time, numpy, koopdict.training.trainer
from koopdict import EDMD
from koopdict.data.records import Series
contacts = numpy.load(f"{sys.argv[1]}/contacts.npy", mmap_mode="r")
record = Series(trajectories=[contacts], names=[f"d{i}" for i in range(contacts.shape[1])])
started = time.perf_counter()
model = EDMD(lag=5).fit_record(record)
numpy.savetxt(f"{sys.argv[1]}/result.txt", [time.perf_counter() - started, model.timescales_[0]])
"""


def rows() -> Iterator[Row]:
    yield from many_pairs()
    yield from many_contacts()


def many_contacts(residues: int = 200) -> Iterator[Row]:
    seconds = []
    for frames in 5000, 50_000:
        with TemporaryDirectory() as name:
            shape = frames, (residues - 2) * (residues - 3) // 2
            stored = np.lib.format.open_memmap(f"{name}/contacts.npy", "w+", np.float32, shape)
            for row, distances in zip(stored, chain_contacts(residues, frames)):
                row[:] = distances
            stored.flush()
            peak = peak_memory("-c", _FIT_CONTACTS, name)
            spent, timescale = np.loadtxt(f"{name}/result.txt")
        seconds.append(spent)
        case = f"{shape[1]:,} contacts in {frames:,} frames (timescale {timescale:.0f}, of 100)"
        yield memory_row(case, peak, 2e9)
    few, many = seconds
    measured = f"{many / few:.1f}× ({few:.0f} s to {many:.0f} s)"
    yield "the time of those fits, for 10× the frames", "at most 11×", measured, many <= 11 * few


def many_pairs() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        noise = np.random.default_rng(0).normal(size=(10_000_001, 2))
        walk = lfilter([1], [1, -0.9], noise, axis=0)
        small, large = Path(name) / "small.npy", Path(name) / "large.npy"
        np.save(small, walk[:1_000_001])
        np.save(large, walk)
        estimator = EDMD(solver="adam", validation_fraction=0)
        one, ten = in_turn(
            lambda: step_time(estimator, read_table(small), 20),
            lambda: step_time(estimator, read_table(large), 4),
            rounds=3,
        )
        measured = f"{ten / one:.1f}× ({one:.2f} s to {ten:.2f} s)"
        yield "time per step, from 1 to 10 million pairs", "at most 11×", measured, ten <= 11 * one
        settings = f"data.path='{large}'", "trainer.max_steps=3", f"hydra.run.dir='{name}/run'"
        peak = peak_memory("train.py", "experiment=edmd", *settings)
        yield memory_row(
            "peak memory of a whole run on 10 million pairs, mapped pages included", peak
        )
