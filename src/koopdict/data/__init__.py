"""From files to records. Nothing here knows a method, or Lightning.

`paths` → `arrays` → `tables`, `fields` or `molecules` → `records`, as from Python's `containers`.
"""
