"""Time and memory as memory-mapped data grow from one to ten million pairs."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.signal import lfilter

from benchmarks.measure import Row, in_turn, memory_row, peak_memory, step_time
from koopdict import EDMD
from koopdict.data.tables import read_table


def rows() -> Iterator[Row]:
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
