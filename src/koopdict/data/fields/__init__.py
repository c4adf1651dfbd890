"""Fields on a grid: `tables` makes arrays of a table; `reader` matches axes to coordinates.

Readings that are `scattered` get a grid too. `objects` takes fields from Python, and `axes` matches
their named dimensions.
"""

from koopdict.data.fields.reader import read_fields as read_fields
