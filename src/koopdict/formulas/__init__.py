"""Formulas as text, with no torch: their `syntax`, and the `spelling` of the names in them."""
