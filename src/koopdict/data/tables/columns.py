"""The columns of one file, whatever its format, and their conversion to checked values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from koopdict.data.labels import identifiers
from koopdict.data.records import Record
from koopdict.data.tables import cells
from koopdict.errors import InputError

CHUNK = 2**20  # values that are handled at a time, so that mapped arrays stay on disk


@dataclass(kw_only=True)
class Table(Record):
    """Columns as they were stored: numbers, dates, or strings that are yet to be converted."""

    source: str | Path
    labels: list[str]  # "" where a column has none
    columns: list[np.ndarray]  # (samples,)
    rows: np.ndarray | None = None  # (samples,), as an editor or a spreadsheet numbers them
    matrix: np.ndarray | None = None  # the array of which the leading columns are views
    decimal: str | None = None
    time_first: bool = False  # whether the format puts time in the first column

    @cached_property
    def names(self) -> list[str]:
        return identifiers(self.labels)

    @cached_property
    def titles(self) -> list[str]:
        return [label or name for label, name in zip(self.labels, self.names)]

    def place(self, sample: int) -> str:
        if self.rows is None:
            return f"{self.source}, row {sample + 1} (index {sample})"
        return f"{self.source}, row {self.rows[sample]}"

    def kind(self, index: int) -> Literal["numbers", "dates", "text", "empty", "row numbers"]:
        column = self.columns[index]
        if column.dtype.kind == "M":
            return "dates"
        if column.dtype.kind != "O":
            unnamed = self.labels[index].lower() in ("", "index") and any(self.labels)
            leads = index == 0 and self.rows is not None
            counts = leads and unnamed and column.dtype.kind == "i" and np.diff(column).all()
            return "row numbers" if counts else "numbers"
        filled = [cell for cell in column if cell]
        sample = filled[:: len(filled) // 1000 + 1]
        known = [cell for cell in sample if not cells.MISSING.fullmatch(cell)]
        if not filled:
            return "empty"
        if 2 * sum(map(cells.is_date, known)) > len(known):
            return "dates"
        # A column of numbers with many bad cells must fail, not drop out as text.
        numbers = sum(cells.is_number(cell.strip("()-")) for cell in known)
        return "numbers" if 4 * numbers >= len(known) else "text"

    def numbers(self, index: int) -> np.ndarray:
        """A finite column, (samples,)."""
        return self.blocks([index])[0][:, 0]

    def dates(self, index: int, dayfirst: bool | None) -> np.ndarray:
        column = self.columns[index]
        dates = (
            column if column.dtype.kind == "M" else cells.to_dates(column, dayfirst, self.source)
        )
        if (bad := np.flatnonzero(np.isnat(dates))).size:
            raise self._bad_cell(bad[0], index, "a date")
        return dates

    def blocks(self, indices: Sequence[int]) -> list[np.ndarray]:
        """Finite (samples, k) arrays that, side by side, are these columns; views if possible."""
        first, last = indices[0], indices[-1]
        adjacent = list(indices) == list(range(first, last + 1))
        if self.matrix is not None and adjacent and last < self.matrix.shape[1]:
            return [self._finite(self.matrix[:, first : last + 1], first)]
        return [self._finite(self._converted(index)[:, None], index) for index in indices]

    def _converted(self, index: int) -> np.ndarray:
        column = self.columns[index]
        if column.dtype.kind in "OM":
            return np.array([cells.to_number(str(cell), self.decimal) for cell in column])
        return column

    def _finite(self, block: np.ndarray, first_column: int) -> np.ndarray:
        step = CHUNK // block.shape[1] + 1
        for start in range(0, len(block), step):
            if not (finite := np.isfinite(block[start : start + step])).all():
                sample, offset = np.argwhere(~finite)[0]
                raise self._bad_cell(start + sample, first_column + offset, "a finite number")
        return block

    def _bad_cell(self, sample: int, index: int, expected: str) -> InputError:
        cell = str(self.columns[index][sample])
        problem = f"{cell[:40]!r} is not {expected}" if cell else "the value is missing"
        cure = "Mend or remove the row, or choose other columns with data.columns=[...]."
        if cells.is_number(cell):
            cure = "Check its decimal mark against data.decimal=point or data.decimal=comma."
        return InputError(f"{self.place(sample)}, column {self.titles[index]}: {problem}. {cure}")
