"""Whether the real record stands out among the simulated ones, by enough to matter."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import stdtrit

from koopdict.equations.diagnosis.replicas import statistics
from koopdict.equations.diagnosis.replicas.records import Records
from koopdict.equations.diagnosis.replicas.statistics import Statistic
from koopdict.equations.verdict import Check

ALARM = 0.005  # the chance that right equations fail by some statistic with no emphasis
_ENOUGH_FOR_A_TAIL = 50  # replicas
_TRIES_BY_COLUMN = 8  # neighbouring lags go together, so the statistics count as about so many


def compared(columns: Iterable[Records], n_columns: int, alarm: float = ALARM) -> list[Check]:
    """Check every statistic of every column."""
    alarm_of_one = alarm / (_TRIES_BY_COLUMN * n_columns)
    return [
        _checked(statistic, records.column, alarm_of_one)
        for records in columns
        if records.errors.shape[1] > 1
        for statistic in (*statistics.of_readings(records), *statistics.of_errors(records))
    ]


def _checked(statistic: Statistic, column: str, alarm: float) -> Check:
    """Expect what chance could give, and also what would not matter."""
    simulated = statistic.scale.to(statistic.values[1:])
    lowest, highest = statistic.scale.back(_band(simulated, alarm * statistic.emphasis)).tolist()
    expected = min(lowest, statistic.tolerated[0]), max(highest, statistic.tolerated[1])
    if statistic.tolerated[0] == 0:  # less of this is never a fault
        expected = 0.0, expected[1]
    if not np.isfinite(simulated).all():  # the simulated paths blow up, and the real one did not
        expected = math.inf, math.inf
    return Check(statistic.name, column, float(statistic.values[0]), expected)


def _band(values: np.ndarray, alarm: float) -> np.ndarray:
    """Give the two limits that one more of these values passes with this chance each.

    They are taken for Gaussian. But the statistics of a short record are skewed, and it has enough
    replicas to show that. Their highest tenth is then extended as an exponential tail.
    """
    count = len(values)
    margin = -stdtrit(count - 1, alarm) * values.std(ddof=1) * math.sqrt(1 + 1 / count)
    lowest, highest = values.mean() - margin, values.mean() + margin
    if count >= _ENOUGH_FOR_A_TAIL:
        *tail, threshold = np.sort(values)[::-1][: count // 10 + 1]
        highest = max(highest, threshold + (np.mean(tail) - threshold) * math.log(0.1 / alarm))
    return np.array([lowest, highest])
