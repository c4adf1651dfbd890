"""One column's real record, beside records that the model made at the same times."""

from dataclasses import dataclass

import numpy as np

_SIMULATED_VALUES = 60_000  # in all records together, which bounds the time
FEWEST_RECORDS = 8  # a long record is judged by the size of a difference, so its band may be rough
_MOST_RECORDS = 200
# A coarse sensor's errors follow the signal like a sawtooth. So many times their size is harmless.
OF_THE_ROUNDING = 1.2


def n_records(n_values: float) -> int:
    """Say how many records to simulate, of so many values each."""
    return int(np.clip(_SIMULATED_VALUES / max(n_values, 1), FEWEST_RECORDS, _MOST_RECORDS))


@dataclass(frozen=True)
class Records:
    """The first record is the real one. Gaps are left out, and runs follow each other."""

    column: str
    series: np.ndarray  # (rows,) numbers, which are equal within one run of one sensor
    readings: np.ndarray  # (records, rows); only the real one, if none were simulated
    errors: np.ndarray  # (records, rows) of prediction over their deviations, after a fit
    levels: np.ndarray  # (variables, rows) on which the size of an error might depend
    terms: np.ndarray  # (terms, rows) flexible ones, less what the fit's own unknowns can do
    misfit: float  # the real errors' root mean square, in the column's unit
    harmless: float  # a systematic misfit that would not matter, likewise

    @property
    def harmless_share(self) -> float:
        """The share of the errors' variance that may be systematic; above 1 if all of it may."""
        return (self.harmless / self.misfit) ** 2 if self.misfit else 1.0

    def pairs(self, lag: int) -> np.ndarray:
        """Mark, with 1 among (rows − lag,) zeros, the rows whose series goes on for so long."""
        return (self.series[lag:] == self.series[:-lag]).astype(float)

    @property
    def longest(self) -> int:
        """The number of rows in the longest series."""
        return int(np.bincount(self.series).max())
