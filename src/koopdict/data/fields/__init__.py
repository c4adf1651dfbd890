"""Fields on a grid: `reader` picks the arrays, and matches their axes to the coordinates."""

from koopdict.data.fields.reader import read_fields as read_fields
