"""Hundreds of drawn problems that guard the equation engine: a rule must help here to be kept.

`laws` draws the systems, `problems` their measurements, and `trials` fits and judges them.
"""

from collections import Counter
from collections.abc import Iterator

from benchmarks.corpus.laws import KINDS
from benchmarks.corpus.problems import draw
from benchmarks.corpus.trials import Trial, attempt
from benchmarks.measure import Row

# The unseen seeds are for the end of a piece of work, and never for tuning.
SEEDS = {"usual": range(420), "quick": range(210), "unseen": range(7000, 7420)}
OUTCOMES = ("right", "right but warned", "wrong and warned", "wrong and silent")


def rows(seeds: str = "usual") -> Iterator[Row]:
    attempt(draw(0))  # the first fit pays for imports and the compiler
    trials = [attempt(draw(seed)) for seed in SEEDS[seeds]]
    for kind in KINDS:
        yield row(kind, [each for each in trials if each.problem.kind == kind])
    for flaw, name in {"gaps": "gaps", "outliers": "outliers", "hidden": "a hidden state"}.items():
        yield row(f"with {name}", [each for each in trials if each.problem.flaw == flaw])
    yield row("terms listed", [each for each in trials if each.problem.terms])
    yield row("no terms", [each for each in trials if not each.problem.terms])
    yield row("all", trials)


def row(case: str, trials: list[Trial]) -> Row:
    counts = Counter(each.outcome for each in trials)
    shares = [f"{counts[name] / max(len(trials), 1):.0%} {name}" for name in OUTCOMES]
    seconds = sum(each.seconds for each in trials)
    return f"{case} ({len(trials)})", "", f"{', '.join(shares)}; {seconds:.0f} s", None
