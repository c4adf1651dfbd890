"""What a second thread gains. These are times on the clock, so the machine must be idle."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch

from benchmarks import laws
from benchmarks.corpus.composed import composition, network
from benchmarks.corpus.problems import Problem, designed, draw
from benchmarks.corpus.trials import attempt
from benchmarks.laws import drawn, studies
from benchmarks.measure import Row

Fit = Callable[[], list[str]]  # gives the equations


def rows() -> Iterator[Row]:
    problems = [each for each in map(draw, range(7000, 7030)) if not (each.terms or each.hidden)]
    problems += [designed(seed, composition, noise=0.005, runs=3, samples=100) for seed in (0, 7)]
    problems += [designed(seed, network, noise=0.03, runs=3, samples=25) for seed in (0, 7)]
    yield compared("searches with no terms", [search(each) for each in problems])
    cases = [drawn.draw(seed) for seed in range(1000, 1006)]
    yield compared("drawn laws", [law(each.text, each.table) for each in cases])
    table = studies.subjects(np.random.default_rng(0))[0]
    yield compared("12 subjects' profiles", [law(studies.ORAL + "; per run: ka, ke", table)])


def search(problem: Problem) -> Fit:
    return lambda: attempt(replace(problem, terms=None)).equations


def law(text: str, table: object) -> Fit:
    return lambda: laws.fitted(text, table)[0]["equations"]


def compared(case: str, fits: list[Fit]) -> Row:
    seconds = np.zeros((len(fits), 2))
    n_same = 0
    for fit, times in zip(fits, seconds):
        fit()  # which fills the caches for both
        times[0], alone = timed(fit, n_threads=1)
        times[1], together = timed(fit, n_threads=2)
        n_same += alone == together
    gain = seconds[:, 0].sum() / seconds[:, 1].sum()
    worst = (seconds[:, 0] / seconds[:, 1]).min()
    measured = (
        f"{gain:.2f} times as fast as {seconds[:, 0].sum():.1f} s, and at worst {worst:.2f}; "
        f"{n_same} of {len(fits)} the same"
    )
    return f"two threads on {case}", "1.5 times; none slower", measured, gain >= 1.5 and worst >= 1


def timed(fit: Fit, n_threads: int) -> tuple[float, list[str]]:
    before = torch.get_num_threads()
    torch.set_num_threads(n_threads)
    started = time.perf_counter()
    equations = fit()
    seconds = time.perf_counter() - started
    torch.set_num_threads(before)
    return seconds, equations
