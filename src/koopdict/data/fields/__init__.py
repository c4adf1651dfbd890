"""Fields on a grid: `tables` makes arrays of a table; `reader` matches axes to coordinates."""

from koopdict.data.fields.reader import read_fields as read_fields
