"""Samples in rows: `layout`, `cells` and `text`, or `matrices` → `columns` → `times` → `reader`."""

from koopdict.data.tables.reader import read_table as read_table
