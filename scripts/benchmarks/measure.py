"""How time and memory are measured, and where the public data are."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("KOOPDICT_DATA", ROOT.parent / "shared" / "data"))
MEMORY_LIMIT = 1.5e9

Row = tuple[str, str, str, bool | None]
Part = tuple[str, bool]  # a figure, and whether it meets its target
NO_DATA: Row = ("cases on public data", "", "skipped: see data/README.md", None)

# A process's peak starts from its parent's size, so a small process launches the measured one.
_PRINT_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def timed(work: Callable[[], object]) -> float:
    """The seconds that one call takes."""
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turn(*contestants: Callable[[], float], rounds: int = 5) -> list[float]:
    """The median of each one's seconds. Taking turns makes a busy machine slow all alike."""
    times = [[measure() for measure in contestants] for _ in range(rounds + 1)]
    return [statistics.median(own[1:]) for own in zip(*times)]  # the first round warms up


def race(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """As `in_turn`, for calls that are timed whole."""
    return in_turn(*(lambda work=work: timed(work) for work in works), rounds=rounds)


def step_time(estimator, record, steps: int) -> float:
    """The seconds for one more step of a fit, Lightning included: a long fit less a short one."""

    def fit(count: int) -> float:
        seconds = timed(lambda: estimator.set_params(max_steps=count).fit_record(record))
        assert estimator.summary()["training"]["steps"] == count
        return seconds

    return (fit(1 + steps) - fit(1)) / steps


def peak_memory(*arguments: str) -> int:
    """The most resident bytes that Python holds when run with `arguments`."""
    command = [sys.executable, "-c", _PRINT_PEAK, sys.executable, *arguments]
    peak = int(subprocess.check_output(command, cwd=ROOT))
    return peak if sys.platform == "darwin" else 1024 * peak


def merged(case: str, target: str, parts: Iterable[Part]) -> Row:
    """One row for several figures, in which those that miss their target are bold."""
    texts, met = zip(*parts)
    return case, target, "; ".join(t if ok else f"**{t}**" for t, ok in zip(texts, met)), all(met)


def memory_row(case: str, peak: int, limit: float = MEMORY_LIMIT) -> Row:
    return case, f"under {limit / 1e9:g} GB", f"{peak / 1e9:.2f} GB", peak < limit


def ratio_row(case: str, target: float, ours: float, theirs: float) -> Row:
    wanted = "no slower" if target == 1 else f"{target:g}× as fast"
    measured = f"{theirs / ours:.1f}× ({1e3 * ours:.0f} ms against {1e3 * theirs:.0f} ms)"
    return case, wanted, measured, theirs / ours >= target
