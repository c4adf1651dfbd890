"""Rows that count the outcomes of trials."""

from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Protocol

from benchmarks.measure import Row

OUTCOMES = ("right", "right but warned", "wrong and warned", "wrong and silent")
MOST_SILENT = 0.01  # of all answers
MOST_FALSE_ALARMS = 0.1  # of the right answers


class Judged(Protocol):
    outcome: str
    seconds: float


def row(case: str, trials: Sequence[Judged]) -> Row:
    counts = Counter(each.outcome for each in trials)
    shares = [f"{counts[name] / max(len(trials), 1):.0%} {name}" for name in OUTCOMES]
    seconds = [each.seconds for each in trials]
    times = f"{sum(seconds):.0f} s, median {median(seconds):.1f} s, longest {max(seconds):.0f} s"
    return f"{case} ({len(trials)})", "", f"{', '.join(shares)}; {times}", None


def targets(corpus: str, trials: Sequence[Judged]) -> Iterator[Row]:
    """Give a whole corpus's row, and whether it is seldom silently wrong or needlessly warned."""
    counts = Counter(each.outcome for each in trials)
    silent = counts["wrong and silent"]
    false_alarms = counts["right but warned"]
    right = counts["right"] + false_alarms
    yield row(corpus, trials)
    yield _share(f"{corpus}: wrong and silent", silent, len(trials), MOST_SILENT)
    yield _share(f"{corpus}: right answers warned", false_alarms, right, MOST_FALSE_ALARMS)


def _share(case: str, count: int, total: int, limit: float) -> Row:
    share = count / max(total, 1)
    return case, f"under {limit:.0%}", f"{share:.1%} ({count} of {total})", share < limit
